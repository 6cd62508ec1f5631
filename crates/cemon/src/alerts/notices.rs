//! Words alerts and anomalies for Alertmanager.

use serde_json::json;

use super::alertmanager::Notice;
use super::talkers::{self, Filter};
use super::{Level, Threshold};
use crate::base::output::scaled;
use crate::schema::records::{Alert, Anomaly, Talker};

/// The seconds that the page shows before the start and after it.
const AROUND: f64 = 300.0;

#[derive(Debug)]
pub(super) struct Wording {
    pub(super) instance: String,
    /// Where people find the page, without a slash at the end.
    pub(super) page: String,
}

/// Escapes text for a parameter of an address.
fn escaped(text: &str) -> String {
    let escape = |byte: u8| match byte {
        b'0'..=b'9' | b'a'..=b'z' | b'A'..=b'Z' | b'.' | b':' | b'-' | b'_' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    text.bytes().map(escape).collect()
}

fn listed(talkers: &[Talker]) -> String {
    Vec::from_iter(talkers.iter().map(talkers::text)).join("\n")
}

impl Wording {
    fn link(&self, filter: &Filter, started: f64) -> String {
        let filters: String = filter.iter().map(|(name, value)| format!("&{name}={}", escaped(value))).collect();
        format!("{}/#/explore?from={:.0}&to={:.0}{filters}", self.page, started - AROUND, started + AROUND)
    }

    pub(super) fn of_alert(&self, it: &Alert) -> Notice {
        Notice {
            id: (false, it.id),
            labels: json!({ "alertname": it.name, "kind": "threshold", "at": it.at, "instance": self.instance }),
            annotations: json!({ "summary": it.summary, "top_talkers": listed(&it.talkers) }),
            link: self.link(&it.filter, it.started),
            started: it.started,
            ended: it.ended,
        }
    }

    /// `place` is what people call the anomaly's first place.
    pub(super) fn of_anomaly(&self, it: &Anomaly, place: &str, filter: &Filter) -> Option<Notice> {
        let first = it.evidence.first()?;
        let [observed, usual] = [first.observed, first.usual].map(|value| {
            if first.unit == "bps" { scaled(Some(value), "bit/s") } else { format!("{value} {}", first.unit) }
        });
        let summary = format!(
            "A {} at {place}: {observed}, and usually {usual}.{}",
            it.kind,
            cause(&it.talkers, it.kind != "drop")
        );
        Some(Notice {
            id: (true, it.id),
            labels: json!({ "alertname": "anomaly", "kind": it.kind, "at": first.at, "instance": self.instance }),
            annotations: json!({ "summary": summary, "top_talkers": listed(&it.talkers) }),
            link: self.link(filter, it.started),
            started: it.started,
            ended: it.ended,
        })
    }
}

/// Says that a link or a task with this title has a rate beyond a threshold, and who is behind that.
pub(crate) fn summary(threshold: &Threshold, title: &str, bps: f64, talkers: &[Talker]) -> String {
    let (observed, side) = (scaled(Some(bps), "bit/s"), if threshold.is_above { "above" } else { "below" });
    let of = if matches!(threshold.level, Level::Share(_)) { " of its capacity" } else { "" };
    format!(
        "The rate of {title} is {observed}, which is {side} {}{of}.{}",
        threshold.level,
        cause(talkers, threshold.is_above)
    )
}

/// A sentence about the largest talker, with a space before it.
fn cause(talkers: &[Talker], is_rise: bool) -> String {
    let tense = if is_rise { "The largest talker is" } else { "Before, the largest talker was" };
    talkers.first().map(|talker| format!(" {tense} {}.", talkers::text(talker))).unwrap_or_default()
}
