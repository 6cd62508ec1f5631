//! Delivers alerts to Prometheus's Alertmanager. Each one has a thread, so that nothing waits for it.
//!
//! Alertmanager keeps alerts only in memory, and only until their `endsAt`. So those that are open are sent again and again.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant, SystemTime};

use serde_json::{Value, json};
use ureq::http::Uri;

use crate::base::failure::{Doing, Failure};
use crate::base::output::plain;
use crate::base::{locked, tls};

const RESENT: Duration = Duration::from_secs(10);
/// How long an open alert outlives its last delivery. A restart of CeMon that takes less does not resolve it.
const VALID: Duration = Duration::from_secs(180);
/// The first and the longest wait after a failure.
const RETRIES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(5)];
const TIMEOUT: Duration = Duration::from_secs(5);
/// The alerts that wait for an Alertmanager. With more, the oldest that have ended are dropped.
const MOST_WAITING: usize = 10_000;
const AT_ONCE: usize = 200;

/// An address on the web, without a slash at its end. It may have a user and a password, which are never shown.
#[derive(Clone, PartialEq)]
pub(crate) struct Url(String);

impl FromStr for Url {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim().trim_end_matches('/');
        let text = if text.contains("://") { text.to_owned() } else { format!("http://{text}") };
        let is_good = |uri: Uri| {
            let has_port = uri.authority().is_some_and(|it| it.port().is_some() || it.as_str().ends_with(it.host()));
            matches!(uri.scheme_str(), Some("http" | "https"))
                && uri.host().is_some_and(|host| !host.is_empty())
                && has_port
        };
        let is_good = text.parse().is_ok_and(is_good) && !text.contains(['?', '#']);
        if is_good { Ok(Self(text)) } else { Err("expected a URL such as http://127.0.0.1:9093".to_owned()) }
    }
}

impl std::fmt::Display for Url {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (scheme, rest) = self.0.split_once("://").unwrap_or_default();
        write!(f, "{scheme}://{}", rest.rsplit_once('@').map_or(rest, |(_, host)| host))
    }
}

impl std::fmt::Debug for Url {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        std::fmt::Display::fmt(self, f)
    }
}

/// An alert or an anomaly that has started or ended.
#[derive(Debug, Clone)]
pub(super) struct Notice {
    /// Whether it is an anomaly, and its id.
    pub(super) id: (bool, u64),
    pub(super) labels: Value,
    pub(super) annotations: Value,
    pub(super) link: String,
    /// In seconds since 1970.
    pub(super) started: f64,
    pub(super) ended: Option<f64>,
}

impl Notice {
    /// As Alertmanager takes it: as open, or else as it is.
    fn json(&self, as_open: bool) -> Value {
        let text = |time: SystemTime| humantime::format_rfc3339_millis(time).to_string();
        let time = |seconds: f64| SystemTime::UNIX_EPOCH + Duration::try_from_secs_f64(seconds).unwrap_or_default();
        let ends = self.ended.filter(|_| !as_open).map_or_else(|| SystemTime::now() + VALID, time);
        json!({
            "labels": self.labels,
            "annotations": self.annotations,
            "generatorURL": self.link,
            "startsAt": text(time(self.started)),
            "endsAt": text(ends),
        })
    }
}

#[derive(Debug, Clone)]
pub(super) struct Alertmanager {
    notices: mpsc::Sender<Notice>,
    fault: Arc<Mutex<Option<String>>>,
}

impl Alertmanager {
    pub(super) fn start(url: Url) -> Result<Self, Failure> {
        let roots =
            std::env::var_os("SSL_CERT_FILE").map_or("/etc/ssl/certs/ca-certificates.crt".into(), PathBuf::from);
        let agent = tls::agent(url.0.starts_with("https:").then_some(&*roots), TIMEOUT)?;
        let ((notices, received), fault) = (mpsc::channel(), Arc::default());
        let sender = Sender { url, agent, waiting: BTreeMap::new(), fault: Arc::clone(&fault) };
        std::thread::Builder::new()
            .name("alertmanager".to_owned())
            .spawn(move || sender.run(&received))
            .doing("start a thread")?;
        Ok(Self { notices, fault })
    }

    pub(super) fn send(&self, notice: Notice) {
        self.notices.send(notice).ok();
    }

    /// Why alerts are not delivered just now.
    pub(super) fn fault(&self) -> Option<String> {
        locked(&self.fault).clone()
    }
}

struct Sender {
    url: Url,
    agent: ureq::Agent,
    /// The open ones and those whose end is not delivered, each with whether it has been delivered as open.
    waiting: BTreeMap<(bool, u64), (Notice, bool)>,
    fault: Arc<Mutex<Option<String>>>,
}

impl Sender {
    fn run(mut self, notices: &mpsc::Receiver<Notice>) {
        let (mut due, mut retry) = (Instant::now() + RESENT, None);
        loop {
            match notices.recv_timeout(due.saturating_duration_since(Instant::now())) {
                Ok(first) => [first].into_iter().chain(notices.try_iter()).for_each(|notice| self.take(notice)),
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
            }
            let is_due = due <= Instant::now();
            if !is_due && retry.is_some() {
                continue;
            }
            let result = self.deliver(is_due);
            retry = result.is_err().then(|| retry.map_or(RETRIES[0], |last: Duration| RETRIES[1].min(last * 2)));
            if is_due || retry.is_some() {
                due = Instant::now() + retry.unwrap_or(RESENT);
            }
            self.report(result);
        }
    }

    fn take(&mut self, notice: Notice) {
        let was_delivered = self.waiting.get(&notice.id).is_some_and(|&(_, was_delivered)| was_delivered);
        self.waiting.insert(notice.id, (notice, was_delivered));
        let ended =
            self.waiting.iter().take_while(|_| self.waiting.len() > MOST_WAITING).find(|(_, it)| it.0.ended.is_some());
        if let Some(&id) = ended.map(|(id, _)| id) {
            self.waiting.remove(&id);
        }
    }

    /// Alertmanager tells alerts apart by their labels alone, so the end of one must not follow the start of the next.
    fn deliver(&mut self, resends: bool) -> Result<(), String> {
        let missed = self.waiting.values().filter(|(it, was_delivered)| it.ended.is_some() && !was_delivered);
        self.post(missed.map(|(it, _)| it.json(true)))?;
        self.post(self.waiting.values().filter(|(it, _)| it.ended.is_some()).map(|(it, _)| it.json(false)))?;
        self.waiting.retain(|_, (it, _)| it.ended.is_none());
        self.post(
            self.waiting.values().filter(|(_, was_delivered)| resends || !was_delivered).map(|(it, _)| it.json(true)),
        )?;
        self.waiting.values_mut().for_each(|(_, was_delivered)| *was_delivered = true);
        Ok(())
    }

    fn post(&self, alerts: impl Iterator<Item = Value>) -> Result<(), String> {
        let url = format!("{}/api/v2/alerts", self.url.0.trim_end_matches("/api/v2/alerts"));
        for some in Vec::from_iter(alerts).chunks(AT_ONCE) {
            let request = self.agent.post(&url).content_type("application/json");
            let mut response = request.send(Value::from(some).to_string()).map_err(|error| error.to_string())?;
            let said = response.body_mut().with_config().limit(10_000).read_to_string().unwrap_or_default();
            if !response.status().is_success() {
                return Err(format!(
                    "it answers {} {}",
                    response.status(),
                    plain(&said.trim().chars().take(100).collect::<String>())
                ));
            }
        }
        Ok(())
    }

    fn report(&self, result: Result<(), String>) {
        let fault = result
            .err()
            .map(|why| format!("Alerts cannot be delivered to {}: {}. They are tried again.", self.url, why.trim()));
        match (std::mem::replace(&mut *locked(&self.fault), fault.clone()), fault) {
            (None, Some(fault)) => tracing::warn!("{fault}"),
            (Some(_), None) => tracing::info!("alerts are delivered to {} again", self.url),
            _ => {}
        }
    }
}

#[test]
fn a_url_is_checked_and_never_shows_its_password() {
    let shown = |text: &str| text.parse::<Url>().ok().map(|url| url.to_string());
    assert_eq!(shown("https://me:secret@example.org/alerts/").as_deref(), Some("https://example.org/alerts"));
    assert_eq!(shown("127.0.0.1:9093").as_deref(), Some("http://127.0.0.1:9093"));
    for text in
        ["", "ftp://example.org", "http://", "http://a b", "http://example.org:port", "http://example.org/#/alerts"]
    {
        assert_eq!(shown(text), None, "{text}");
    }
}
