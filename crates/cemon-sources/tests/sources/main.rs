//! The decoders and the following of entries, on dumps that are written here. `lab/tests` has the real switch.
#![allow(clippy::unwrap_used, reason = "the helpers of tests may fail as tests do")]

mod cache;
mod database;
mod decoders;
mod export;
mod pipelines;

use std::collections::BTreeMap;
use std::sync::Arc;

use cemon_core::Endpoint;
use cemon_core::traffic::{Inventory, Observation, PortInfo, PortKind};
use cemon_openflow::{Dpid, PortNo};
use cemon_sources::datapath::{FlowCache, Wiring};
use cemon_sources::ovsdb::Bridges;

/// Port 23 is port 3 of bridge 2, in OpenFlow and in the datapath alike.
fn port(number: u32) -> Endpoint {
    Endpoint { dpid: Dpid((number / 10).into()), port: PortNo(number) }
}

/// Three bridges with nine ports each, after a first dump that was empty.
fn cache(patches: &[[u32; 2]], cables: &[[u32; 2]]) -> FlowCache {
    let numbers = || (11..40).filter(|number| number % 10 > 0);
    let info = |number: u32| {
        let kind = if patches.as_flattened().contains(&number) { PortKind::Patch } else { PortKind::Host };
        (port(number), PortInfo { name: format!("p{number}"), kind, ..PortInfo::default() })
    };
    let inventory = Inventory {
        switches: (1..=3).map(|n| (Dpid(n), format!("s{n}"))).collect(),
        ports: numbers().map(info).collect(),
        links: patches.iter().chain(cables).map(|ends| ends.map(port)).collect(),
        ..Inventory::default()
    };
    let bridges = Bridges { inventory: Arc::new(inventory), ..Bridges::default() };
    let mut cache = FlowCache::default();
    cache.wiring =
        Wiring::new(Arc::new(bridges), &[numbers().map(|number| (number, format!("p{number}"))).collect()], &[]);
    cache.finish(&[0]);
    cache
}

/// The Ethernet addresses of two hosts, of which 0 is masked.
fn eth(src: u8, dst: u8) -> String {
    let hosts = [("src", src), ("dst", dst)].into_iter().filter(|&(_, host)| host > 0);
    let fields: Vec<_> = hosts.map(|(side, host)| format!("{side}=02:00:00:00:00:{host:02x}")).collect();
    format!("eth({}),eth_type(0x0800)", fields.join(","))
}

/// An entry whose packets have 100 bytes.
fn line(in_port: u32, stage: u32, fields: &str, packets: u64, actions: &str) -> String {
    let counts = format!("packets:{packets}, bytes:{}, used:0.1s", packets * 100);
    format!("recirc_id({stage:#x}),in_port({in_port}),{fields}, {counts}, actions:{actions}\n")
}

fn read(cache: &mut FlowCache, lines: &[String]) -> Vec<Observation> {
    cache.list_text(0, &lines.concat());
    cache.finish(&[0]).0.observations
}

/// The packets of each pair of hosts, with 0 for one that is not known.
fn pairs<'a>(observations: impl IntoIterator<Item = &'a Observation>) -> BTreeMap<[u8; 2], i64> {
    let mut sums = BTreeMap::new();
    for seen in observations {
        *sums.entry([0, 1].map(|side| seen.entered.mac(side).map_or(0, |mac| mac.0 as u8))).or_default() +=
            seen.count.packets;
    }
    sums
}

fn counted(observations: &[Observation]) -> Vec<([u8; 2], i64)> {
    pairs(observations.iter().filter(|seen| !seen.is_repeat)).into_iter().collect()
}

fn on_link(observations: &[Observation], number: u32) -> Vec<([u8; 2], i64)> {
    pairs(observations.iter().filter(|seen| seen.route.links.contains(&port(number)))).into_iter().collect()
}
