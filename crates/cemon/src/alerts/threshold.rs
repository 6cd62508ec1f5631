//! Thresholds as the configuration gives them.

use std::time::Duration;

use cemon_plan::input::parse_rate;
use serde::Deserialize;
use serde_json::Value;

use crate::base::output::scaled;
use crate::base::values;

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Subject {
    /// Both directions of every link, host port, uplink and tunnel.
    EveryLink,
    /// A port, as a filter takes it, and whether it is about what comes in there.
    Link(String, bool),
    /// A task, by its name.
    Task(String),
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Level {
    Rate(f64),
    /// Of the capacity, from 0 to 1.
    Share(f64),
}

impl Level {
    fn parse(text: &str) -> Result<Self, String> {
        if let Some(percent) = text.strip_suffix('%') {
            return values::number(percent.trim(), 0.001..=100.0).map(|percent| Self::Share(percent / 100.0));
        }
        if text.parse().is_ok_and(|number: f64| number > 0.0 && number <= 100.0) {
            return Err("this number could be a share or a rate; write it as \"80%\" or as \"80 bit/s\"".to_owned());
        }
        parse_rate(text).map(Self::Rate).map_err(|cause| format!("{cause}, nor a share such as 80%"))
    }

    /// In bits per second. `None` for a share of a capacity that is not known.
    pub(super) fn bps(self, capacity: Option<f64>) -> Option<f64> {
        match self {
            Self::Rate(bps) => Some(bps),
            Self::Share(share) => capacity.map(|capacity| capacity * share),
        }
    }
}

impl std::fmt::Display for Level {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match *self {
            Self::Rate(bps) => f.write_str(&scaled(Some(bps), "bit/s")),
            Self::Share(share) => write!(f, "{}%", (share * 1e5).round() / 1e3),
        }
    }
}

/// One `[[alerts]]` table.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Keys {
    name: Option<String>,
    link: Option<String>,
    ingress: Option<String>,
    task: Option<String>,
    above: Option<Value>,
    below: Option<Value>,
    #[serde(rename = "for")]
    lasting: Option<Value>,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Threshold {
    pub(crate) name: String,
    pub(crate) subject: Subject,
    pub(crate) is_above: bool,
    pub(crate) level: Level,
    /// How long the rate has to be beyond it.
    pub(crate) lasting: Duration,
}

fn read<T>(key: &str, value: &Value, parse: impl Fn(&str) -> Result<T, String>) -> Result<T, String> {
    let text = value.as_str().map_or_else(|| value.to_string(), |text| text.trim().to_owned());
    parse(&text).map_err(|cause| format!("{key}: invalid value {text:?}: {cause}"))
}

impl TryFrom<Keys> for Threshold {
    type Error = String;

    fn try_from(keys: Keys) -> Result<Self, String> {
        let given = |text: Option<String>| text.map(|text| text.trim().to_owned()).filter(|text| !text.is_empty());
        let (subject, place) = match (given(keys.link), given(keys.ingress), given(keys.task)) {
            (Some(link), None, None) if link == "*" => (Subject::EveryLink, "every link".to_owned()),
            (Some(link), None, None) => (Subject::Link(link.clone(), false), format!("link {link}")),
            (None, Some(port), None) if port == "*" => {
                return Err("link = \"*\" has what comes in at every port too".to_owned());
            }
            (None, Some(port), None) => (Subject::Link(port.clone(), true), format!("ingress {port}")),
            (None, None, Some(task)) => (Subject::Task(task.clone()), format!("task {task}")),
            _ => return Err("give just one of link, ingress and task; link = \"*\" is every link".to_owned()),
        };
        let (side, level) = match (&keys.above, &keys.below) {
            (Some(level), None) => ("above", level),
            (None, Some(level)) => ("below", level),
            _ => return Err("give either above or below".to_owned()),
        };
        let level = read(side, level, Level::parse)?;
        let lasting = keys
            .lasting
            .map(|it| read("for", &it, |text| values::within(text, Duration::ZERO..=Duration::from_secs(86_400))));
        let name = given(keys.name).unwrap_or_else(|| format!("{place} {side} {level}"));
        Ok(Self { name, subject, is_above: side == "above", level, lasting: lasting.transpose()?.unwrap_or_default() })
    }
}
