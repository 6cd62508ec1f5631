//! The port metrics of Faucet's Gauge, under its names and labels, so that its dashboards keep working.

use std::collections::BTreeMap;

use cemon_core::{Endpoint, view};
use cemon_openflow::PortStats;
use prometheus::proto::MetricFamily;
use prometheus::proto::MetricType::GAUGE;

use super::families::{Labels, named};

type Value = fn(&view::Port) -> Option<u64>;

/// Gauge gives 0 for a counter that the switch does not keep.
fn counter(port: &view::Port, of: fn(&PortStats) -> Option<u64>) -> Option<u64> {
    port.counters.as_ref().map(|(_, counters)| of(counters).unwrap_or(0))
}

const PORT_METRICS: [(&str, Value); 10] = [
    ("tx_packets", |port| counter(port, |it| it.tx_packets)),
    ("rx_packets", |port| counter(port, |it| it.rx_packets)),
    ("tx_bytes", |port| counter(port, |it| it.tx_bytes)),
    ("rx_bytes", |port| counter(port, |it| it.rx_bytes)),
    ("tx_dropped", |port| counter(port, |it| it.tx_dropped)),
    ("rx_dropped", |port| counter(port, |it| it.rx_dropped)),
    ("tx_errors", |port| counter(port, |it| it.tx_errors)),
    ("rx_errors", |port| counter(port, |it| it.rx_errors)),
    ("state", |port| Some(port.port.state.into())),
    ("curr_speed", |port| Some(port.port.speed_kbps.into())),
];

fn of_switch(switch: &view::Switch) -> Labels {
    let id = format!("{:#x}", switch.dpid.0);
    vec![("dp_id", id.clone()), ("dp_name", switch.name.clone().unwrap_or(id))]
}

pub(super) fn families(switches: &[view::Switch], labels: &BTreeMap<Endpoint, [String; 2]>) -> Vec<MetricFamily> {
    let ports = switches
        .iter()
        .filter(|switch| switch.connected)
        .flat_map(|switch| switch.ports.iter().map(move |port| (switch, port)));
    let of_port = |switch: &view::Switch, port: &view::Port| {
        let given = labels.get(&Endpoint { dpid: switch.dpid, port: port.port.number }).cloned();
        let [name, description] = given.unwrap_or_else(|| [(); 2].map(|()| port.port.number.to_string()));
        [of_switch(switch), vec![("port", name), ("port_description", description)]].concat()
    };
    let family = |(name, value): (&str, Value)| {
        let series = ports.clone().map(|(switch, port)| (of_port(switch, port), value(port).map(|value| value as f64)));
        named(GAUGE, format!("of_port_{name}"), "As Gauge exports it.", series)
    };
    let status = switches.iter().map(|switch| (of_switch(switch), Some(f64::from(u8::from(switch.connected)))));
    PORT_METRICS
        .map(family)
        .into_iter()
        .chain([named(GAUGE, "dp_status".to_owned(), "Whether the switch is attached.", status)])
        .collect()
}
