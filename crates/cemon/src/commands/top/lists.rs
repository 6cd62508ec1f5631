//! Asks the daemon for the list that the terminal shows.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::snapshot::warnings;
use crate::api::{Traffic, TrafficItem};
use crate::base::output::{plain, scaled};
use crate::client::{Client, Fetched};
use crate::commands::places::Places;
use crate::commands::traffic::{estimates, gaps, marked, named, text, unattributed};
use crate::sources::SourceStatus;

/// The largest groups that are fetched.
const MOST: usize = 500;

/// A filter of `/traffic`, and what to call it.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Filter {
    pub(super) dimension: String,
    pub(super) value: String,
    pub(super) title: String,
}

#[derive(Debug, Clone, PartialEq)]
pub(super) struct Query {
    /// `None` for the list of links.
    pub(super) group_by: Option<String>,
    pub(super) filters: Vec<Filter>,
    /// How far back it goes, as in `15m`. `None` for now.
    pub(super) back: Option<&'static str>,
}

#[derive(Debug, Clone)]
pub(super) struct Row {
    /// Its figures, each with its text, and then the columns that say what it is.
    pub(super) figures: [(Option<f64>, String); 3],
    pub(super) names: Vec<String>,
    /// What selects its traffic.
    pub(super) filters: Vec<Filter>,
}

#[derive(Debug, Clone, Default)]
pub(super) struct List {
    pub(super) titles: Vec<String>,
    pub(super) rows: Vec<Row>,
    pub(super) summary: String,
    pub(super) warnings: Vec<String>,
}

fn amount(value: Option<f64>, unit: &str) -> (Option<f64>, String) {
    (value, scaled(value, unit))
}

fn share(value: Option<f64>) -> (Option<f64>, String) {
    (value, value.map_or("-".to_owned(), |share| format!("{:.1}%", share * 100.0)))
}

fn of_links(client: &Client, places: &Places, from: &str) -> Fetched<List> {
    let mut fillers = HashMap::new();
    for dimension in ["link", "ingress"] {
        let query = json!({ "from": from, "group_by": format!("{dimension},src_host,dst_host"), "limit": MOST });
        for item in client.get_with::<Traffic>("traffic", &query)?.items.into_iter().rev() {
            let [port, src, dst] =
                [dimension, "src_host", "dst_host"].map(|name| item.key.get(name).map(text).unwrap_or_default());
            fillers.insert((dimension, port), format!("{src} > {dst}"));
        }
    }
    let rows = places.directions().map(|it| Row {
        figures: [amount(it.bps, "bit/s"), amount(it.bytes.map(|bytes| bytes as f64), "B"), share(it.used)],
        names: vec![plain(&it.title), fillers.get(&it.filter).map(|pair| plain(pair)).unwrap_or_default()],
        filters: vec![Filter { dimension: it.filter.0.to_owned(), value: it.filter.1, title: plain(&it.title) }],
    });
    let connected = places.switches.iter().filter(|switch| switch.connected).count();
    Ok(List {
        titles: ["RATE", "BYTES", "USED", "LINK", "FILLED MOST BY"].map(str::to_owned).into(),
        rows: rows.collect(),
        summary: format!("{connected} of {} switches connected.", places.switches.len()),
        warnings: Vec::new(),
    })
}

fn of_traffic(client: &Client, places: &Places, from: &str, group_by: &str, filters: &[Filter]) -> Fetched<List> {
    let mut query = json!({ "from": from, "group_by": group_by, "limit": MOST });
    filters.iter().for_each(|filter| query[&filter.dimension] = filter.value.clone().into());
    let found: Traffic = client.get_with("traffic", &query)?;
    let row = |item: &TrafficItem| {
        let filter = |(dimension, value): (&String, &Value)| Filter {
            dimension: dimension.clone(),
            value: text(value),
            title: plain(&format!("{dimension}={}", named(places, dimension, value))),
        };
        Row {
            figures: [
                amount(item.bps, "bit/s"),
                amount(Some(item.bytes as f64), "B"),
                (Some(item.packets as f64), item.packets.to_string()),
            ]
            .map(|(value, text)| (value, marked(text, item.sampled))),
            names: item.key.iter().map(|(dimension, value)| plain(&named(places, dimension, value))).collect(),
            filters: item.key.iter().filter(|(_, value)| !value.is_null()).map(filter).collect(),
        }
    };
    let mut summary = format!("{} in {:.0} s.", scaled(Some(found.bytes as f64), "B"), found.to - found.from);
    summary.extend(unattributed(&found));
    summary.extend(estimates(&found.items));
    summary.extend(found.next.as_ref().map(|_| format!(" These are the {MOST} largest.")));
    let titles =
        ["RATE", "BYTES", "PACKETS"].into_iter().chain(group_by.split(',')).map(|title| title.trim().to_uppercase());
    Ok(List {
        titles: titles.collect(),
        rows: found.items.iter().map(row).collect(),
        summary,
        warnings: gaps(&found).collect(),
    })
}

pub(super) fn fetch(client: &Client, query: &Query) -> Fetched<List> {
    let status: Value = client.get("status")?;
    let sources: SourceStatus = serde_json::from_value(status["sources"].clone())?;
    let recent = || format!("-{}s", sources.recent(status["interval"].as_f64().unwrap_or(1.0)));
    let from = query.back.map_or_else(recent, |back| format!("-{back}"));
    let places =
        Places::fetch(client, &json!({ "from": query.back.filter(|_| query.group_by.is_none()).map(|_| &from) }))?;
    let mut list = match &query.group_by {
        Some(group_by) => of_traffic(client, &places, &from, group_by, &query.filters)?,
        None => of_links(client, &places, &from)?,
    };
    list.warnings.extend(warnings(&status));
    Ok(list)
}
