//! Datagrams of flow export from two senders, each after two bytes of its length, on a network of two bridges.
#![no_main]

use cemon_core::Endpoint;
use cemon_openflow::{Dpid, PortNo};
use cemon_sources::export::{Collector, Layout, Machine, Sender, SwitchLayout};

fn layout() -> Layout {
    let ports = (1..4).map(|number| (PortNo(number), (format!("s1p{number}"), false))).collect();
    let switch = SwitchLayout { machine: Some(Machine::Local), is_open_vswitch: true, ports };
    let [near, far] = [1, 2].map(|dpid| Endpoint { dpid: Dpid(dpid), port: PortNo(3) });
    let switches = [(near.dpid, switch.clone()), (far.dpid, switch)].into();
    Layout { switches, links: [(near, far), (far, near)].into(), ..Layout::default() }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let (mut collector, layout, mut rest, mut now) = (Collector::default(), layout(), data, 1_800_000_000_000);
    while let Some((&[high, low], after)) = rest.split_first_chunk() {
        let datagram;
        (datagram, rest) = after.split_at(after.len().min(u16::from_be_bytes([high & 0xf, low]).into()));
        let address = ([127, 0, 0, 1], u16::from(high >> 7)).into();
        collector.receive(now, Sender { address, machine: Machine::Local }, datagram);
        now += i64::from(high >> 4 & 7).pow(7);
        for row in collector.take(now, &layout, rest.is_empty()).rows {
            assert!(row.count.bytes >= 0 && row.during.start <= row.during.end && row.during.end <= now, "{row:?}");
        }
    }
});
