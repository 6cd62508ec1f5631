//! The metrics of edge ports, of the sources beside OpenFlow, and of traffic.

use std::time::Duration;

use cemon_core::{Engine, Time, view};
use prometheus::proto::MetricFamily;
use prometheus::proto::MetricType::{COUNTER, GAUGE};

use super::families::{Labels, family};
use super::{Problem, Services, copy};
use crate::base::Span;
use crate::base::output::plain;
use crate::live::traffic::{Group, OUTCOMES, Question};
use crate::sources::ExportStatus;

/// The conversations that get a series, and the time that their rates are the mean of.
const CONVERSATIONS: usize = 20;
const MEAN_OF: Duration = Duration::from_secs(60);

fn of_edges(edges: &[view::Edge]) -> [MetricFamily; 3] {
    let place = |edge: &view::Edge| vec![("dpid", edge.port.dpid.to_string()), ("port", edge.port.port.0.to_string())];
    let names = edges.iter().map(|edge| {
        let names = [&*edge.info.name, edge.info.kind.name(), edge.peer.as_deref().unwrap_or_default()].map(plain);
        (place(edge).into_iter().chain(["name", "kind", "peer"].into_iter().zip(names)).collect(), Some(1.0))
    });
    let loads = |value: fn(&view::Load) -> Option<u64>| {
        edges.iter().flat_map(move |edge| {
            let series = move |(direction, load): (&str, _)| -> (Labels, _) {
                ([place(edge), vec![("direction", direction.to_owned())]].concat(), value(load).map(|it| it as f64))
            };
            ["sent", "received"].into_iter().zip(&edge.loads).map(series)
        })
    };
    [
        family(GAUGE, "edge_info", "Always 1, with what a host port, an uplink or a tunnel leads to.", names),
        family(COUNTER, "edge_bytes", "Bytes that the switch has sent or received there.", loads(|it| it.bytes)),
        family(COUNTER, "edge_packets", "Packets that the switch has sent or received there.", loads(|it| it.packets)),
    ]
}

fn of_export(export: Option<&ExportStatus>) -> [MetricFamily; 4] {
    let one = |value: fn(&ExportStatus) -> u64| [(vec![], export.map(|it| value(it) as f64))];
    let refused = export.into_iter().flat_map(|it| &it.refused);
    let refused = refused.map(|(reason, &count)| (vec![("reason", reason.clone())], Some(count as f64)));
    [
        family(GAUGE, "exporters", "Exporters that have lately sent flow export.", one(|it| it.sending.len() as u64)),
        family(
            COUNTER,
            "export_records",
            "Flow records and packet samples that have been taken in.",
            one(|it| it.records),
        ),
        family(
            GAUGE,
            "export_lost",
            "Gaps in the exporters' sequence numbers that no late datagram has filled.",
            one(|it| it.lost),
        ),
        family(COUNTER, "export_refused", "Datagrams of flow export that were not used.", refused),
    ]
}

/// The busiest pairs of hosts. They get series only where a cache is read, since `flow_metrics` has those of rules.
async fn of_conversations(services: &Services, is_cache_read: bool) -> Result<MetricFamily, Problem> {
    let found = if is_cache_read {
        let start = services.clock.millis(Time::ZERO.max(services.clock.now().before(MEAN_OF)));
        services
            .traffic
            .answer(Question::of_pairs(start..Span::ALWAYS.millis().end, CONVERSATIONS, services.instance()))
            .await?
    } else {
        Default::default()
    };
    let seconds = found.seconds();
    // Two names may differ only in characters that are not shown, and a series must not come twice.
    let mut rates = std::collections::BTreeMap::<Labels, f64>::new();
    for Group { key, count, .. } in found.groups.into_iter().filter(|_| seconds > 0.0) {
        let hosts = key.iter().map(|cell| plain(cell.json().as_str().unwrap_or_default()));
        *rates.entry(["src_host", "dst_host"].into_iter().zip(hosts).collect()).or_default() +=
            count.bytes as f64 / seconds;
    }
    let help = "The mean rate over the last minute of the 20 busiest pairs of hosts.";
    Ok(family(GAUGE, "conversation_bytes_per_second", help, rates.into_iter().map(|(labels, it)| (labels, Some(it)))))
}

pub(super) async fn families(services: &Services) -> Result<Vec<MetricFamily>, Problem> {
    let bytes = services.traffic.bytes();
    let status = services.sources.status.borrow().clone();
    let outcomes = OUTCOMES.map(|(name, outcome)| (name, Some(outcome))).into_iter().chain([("unknown", None)]);
    let outcomes = outcomes
        .map(|(name, it)| (vec![("outcome", name.to_owned())], Some(bytes.get(&it).map_or(0.0, |&it| it as f64))));
    let [database, southbound] =
        [&status.database, &status.southbound].map(|it| it.as_ref().map(|it| (it.connected, it.bytes)));
    let sources = [
        ("database", database),
        ("southbound", southbound),
        ("cache", status.cache.as_ref().map(|it| (it.read, it.bytes))),
        ("export", status.export.as_ref().map(|it| (!it.sending.is_empty(), it.bytes))),
    ];
    let per_source =
        |value: fn((bool, u64)) -> f64| sources.map(|(name, it)| (vec![("source", name.to_owned())], it.map(value)));
    let cache = status.cache.as_ref();
    let mut families = vec![
        family(COUNTER, "traffic_bytes", "Bytes that the network has carried, each once.", outcomes),
        family(
            GAUGE,
            "source_up",
            "Whether a source beside OpenFlow is being read.",
            per_source(|(up, _)| u8::from(up).into()),
        ),
        family(COUNTER, "source_bytes", "Bytes that reading it has taken.", per_source(|(_, bytes)| bytes as f64)),
        family(
            GAUGE,
            "cache_entries",
            "Entries in the flow cache.",
            [(vec![], cache.and_then(|it| Some(it.entries? as f64)))],
        ),
        family(
            GAUGE,
            "cache_interval_seconds",
            "The time between its dumps.",
            [(vec![], cache.and_then(|it| it.interval))],
        ),
        family(
            COUNTER,
            "cache_skipped_entries",
            "Entries that were not understood.",
            [(vec![], cache.map(|it| it.skipped as f64))],
        ),
        of_conversations(services, status.is_cache_read()).await?,
    ];
    families.extend(of_export(status.export.as_ref()));
    families.extend(of_edges(&copy(services, Engine::edges).await?));
    Ok(families)
}
