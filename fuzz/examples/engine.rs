//! The whole engine, on switches whose messages are damaged on the way. No flow's total may fall.
//!
//! The first byte chooses the mode and the version. Each three after it say how many bytes pass, and what replaces the next.
#![no_main]

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use cemon_core::tasks::Task;
use cemon_core::view::{FlowState, Grain, Rank};
use cemon_core::{Config, LinkConfig, Mode};
use cemon_openflow::{PortNo, Version};
use cemon_sim::{FiveTuple, Network, Packet, Simulation, topologies};

const STEP: Duration = Duration::from_millis(700);

fn host(switch: u8) -> IpAddr {
    IpAddr::from([10, 0, switch, 1])
}

fn send(sim: &mut Simulation, flows: u8) {
    for index in 0..flows {
        let (src, dst) = (host(index % 3), host((index + 1) % 3));
        let flow = FiveTuple { src, dst, proto: 17, src_port: index.into(), dst_port: 9 };
        sim.send(&Packet { time: sim.now(), flow, len: 100 });
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Some((&choice, damage)) = bytes.split_first() else { return };
    let network = Network::new(&topologies::ring(3, 0), [Version::V1_0, Version::V1_3][usize::from(choice & 1)], 1);
    let mut config = Config::default();
    (config.mode, config.idle_timeout) = (Mode::Controller, 2);
    config.links = network.links().map(|ends| LinkConfig::new(ends.map(|(dpid, port)| (dpid, Some(port))))).collect();
    let mut sim = Simulation::new(config.clone(), network);
    sim.run_for(STEP);
    (0..3).for_each(|switch| sim.network.place_host(sim.now(), host(switch), switch.into(), PortNo(1)));
    send(&mut sim, 12);
    sim.run_for(STEP);

    sim.damage =
        damage.as_chunks().0.iter().map(|&[high, low, byte]| (u16::from_be_bytes([high & 15, low]), byte)).collect();
    config.mode = [Mode::Controller, Mode::Observer][usize::from(choice >> 1 & 1)];
    sim.restart(config);
    sim.engine.add_task(sim.now(), Task::default()).ok();
    let mut totals = BTreeMap::new();
    for flows in [12, 14, 3, 3, 3, 0, 0, 0] {
        send(&mut sim, flows);
        sim.run_for(STEP);
        let engine = &mut sim.engine;
        for flow in engine.top_flows(&FlowState::All.into(), Rank::Bps, 100) {
            assert!(totals.insert(flow.id, flow.bytes).is_none_or(|before| before <= flow.bytes), "{flow:?}");
        }
        std::hint::black_box((engine.matrix(Grain::Switch), engine.take_update(), engine.sizes(FlowState::All)));
        std::hint::black_box((engine.links(), engine.switches(), engine.cost(), engine.plan()));
    }
});
