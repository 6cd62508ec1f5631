//! Asks a running daemon.

use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::api::access::Token;
use crate::api::{MOST_ITEMS, Page};
use crate::base::failure::Failure;
use crate::base::output::plain;
use crate::base::tls;

pub(crate) type Fetched<T> = Result<T, Box<dyn std::error::Error>>;

/// Where a command finds the daemon.
#[derive(Debug, clap::Args)]
pub(crate) struct Remote {
    /// Where the daemon serves its API
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8653")]
    http: String,
    /// A file with its token [default: $CEMON_TOKEN]
    #[arg(long, value_name = "FILE")]
    token_file: Option<std::path::PathBuf>,
    /// The authority that has signed its certificate, for an https:// address
    #[arg(long, value_name = "FILE")]
    ca: Option<std::path::PathBuf>,
}

impl Remote {
    pub(crate) fn client(&self) -> Result<Client, Failure> {
        let base = match self.http.contains("://") {
            true => self.http.trim_end_matches('/').to_owned(),
            false => {
                let address = crate::base::values::address(&self.http);
                format!("http://{}", address.map_err(|why| Failure::Input(format!("--http {:?}: {why}", self.http)))?)
            }
        };
        Client::new(base, Token::find(self.token_file.as_deref())?, self.ca.as_deref())
    }
}

/// An answer with an error status.
#[derive(Debug, thiserror::Error)]
#[error("{status}: {why}")]
pub(crate) struct Refusal {
    pub(crate) status: ureq::http::StatusCode,
    pub(crate) why: String,
}

pub(crate) struct Client {
    agent: ureq::Agent,
    base: String,
    token: Option<Token>,
}

/// Adds the likely remedy to the reason why no answer came.
fn explain(error: ureq::Error) -> String {
    let text = error.to_string();
    match error {
        _ if text.contains("CaUsedAsEndEntity") => "its certificate is marked as an authority's; make one with \
             `-addext basicConstraints=CA:FALSE`"
            .to_owned(),
        ureq::Error::Protocol(_) => format!("{text}; if it serves HTTPS, start --http with https://"),
        ureq::Error::Io(cause) if cause.kind() == ErrorKind::ConnectionRefused => {
            "the connection is refused; is `cemon run` running?".to_owned()
        }
        _ => text,
    }
}

impl Client {
    /// `base` is a URL without a path, and `ca` the authority that has signed the daemon's certificate.
    pub(crate) fn new(base: String, token: Option<Token>, ca: Option<&Path>) -> Result<Self, Failure> {
        if base.starts_with("https:") && ca.is_none() {
            return Err(Failure::Input(
                "an https:// address needs --ca, such as /etc/ssl/certs/ca-certificates.crt".to_owned(),
            ));
        }
        Ok(Self { agent: tls::agent(ca, Duration::from_secs(10))?, base, token })
    }

    /// The words for what was being done, for the message of a failure.
    pub(crate) fn asking(&self) -> String {
        format!("ask the daemon at {}", self.base)
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, route: &str) -> Fetched<T> {
        self.get_with(route, &Value::Null)
    }

    /// `query` is an object of parameters. Those that are null are left out.
    pub(crate) fn get_with<T: DeserializeOwned>(&self, route: &str, query: &Value) -> Fetched<T> {
        let given = query.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
        let given = given.map(|(name, value)| (name, value.as_str().map_or_else(|| value.to_string(), str::to_owned)));
        let request = self.agent.get(format!("{}/api/v1/{route}", self.base)).query_pairs(given);
        let response = self
            .token
            .iter()
            .fold(request, |request, Token(token)| request.header("authorization", format!("Bearer {token}")))
            .call()
            .map_err(explain)?;
        let (status, body) = (response.status(), std::io::BufReader::new(response.into_body().into_reader()));
        match status.as_u16() {
            200 => Ok(serde_json::from_reader(body)?),
            401 => Err("it needs its token; give --token-file or set CEMON_TOKEN".into()),
            _ => {
                let problem: Value = serde_json::from_reader(body).unwrap_or_default();
                Err(Refusal { status, why: plain(problem["error"].as_str().unwrap_or("it gives no reason")) }.into())
            }
        }
    }

    /// Every page of a list.
    pub(crate) fn all<T: DeserializeOwned>(&self, route: &str, query: &Value) -> Fetched<Vec<T>> {
        let (mut items, mut query) = (Vec::new(), query.clone());
        query["limit"] = MOST_ITEMS.into();
        loop {
            let page: Page<T> = self.get_with(route, &query)?;
            items.extend(page.items);
            let Some(next) = page.next else { return Ok(items) };
            query["cursor"] = next.into();
        }
    }
}
