//! Dumps of the flow cache, with a NUL byte between them. Each is also taken as the answer to a trace.
#![no_main]

use std::sync::Arc;

use cemon_core::traffic::{Inventory, PortInfo, PortKind};
use cemon_core::{Config, Endpoint, Engine, Time};
use cemon_openflow::{Dpid, PortNo};
use cemon_sources::datapath::{FlowCache, Wiring, control, text};
use cemon_sources::ovsdb::Bridges;

/// Three bridges with a loop of patch ports, and a cable. Port `n` of the datapath is on bridge `n % 3`.
fn bridges() -> Bridges {
    let port = |number: u32| Endpoint { dpid: Dpid((number % 3).into()), port: PortNo(number) };
    let info = |number| {
        let kind = if number > 9 { PortKind::Patch } else { PortKind::Host };
        (port(number), PortInfo { name: number.to_string(), kind, ..PortInfo::default() })
    };
    let inventory = Inventory {
        switches: (0..3).map(|n| (Dpid(n), format!("s{n}"))).collect(),
        ports: (1..16).map(info).collect(),
        links: [[8, 9], [10, 11], [12, 13], [14, 15]].map(|ends| ends.map(port)).into(),
        ..Inventory::default()
    };
    Bridges { inventory: Arc::new(inventory), ..Bridges::default() }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (bridges, mut cache, mut engine) = (bridges(), FlowCache::default(), Engine::new(Config::default()));
    engine.describe(Time::ZERO, Arc::clone(&bridges.inventory));
    cache.wiring = Wiring::new(Arc::new(bridges), &[(1..10).map(|number| (number, number.to_string())).collect()], &[]);
    cache.finish(&[0]);
    for (second, dump) in (1..).zip(String::from_utf8_lossy(data).split('\0')) {
        cache.list_text(0, dump);
        cache.traces().into_iter().for_each(|(entry, _)| cache.traced(entry, dump));
        std::hint::black_box((text::arp_sender(dump), control::size(dump, "x"), control::ports(dump, "x")));
        let batch = engine.observe(Time::ZERO + std::time::Duration::from_secs(second), cache.finish(&[0]).0);
        assert!(batch.rows.iter().all(|row| row.count.packets >= 0 && row.count.bytes >= 0));
    }
});
