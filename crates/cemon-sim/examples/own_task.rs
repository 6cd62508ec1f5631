//! A task with an operation of its own: each second, the mean packet size of each destination port.
//! A real program feeds the engine from sockets, and finds the same events in its outputs.
//!
//! `cargo run -p cemon-sim --example own_task`

use std::sync::Arc;
use std::time::Duration;

use cemon_core::tasks::{Key, Operation, Sample, Task, TaskError};
use cemon_core::{Config, Event, Mode, Poll, Time};
use cemon_openflow::Version;
use cemon_sim::{Generator, Network, Simulation, TrafficModel, topologies};

fn mean_size(flows: &[Sample]) -> f64 {
    let sum = |of: fn(&Sample) -> u64| flows.iter().map(of).sum::<u64>() as f64;
    sum(|flow| flow.bytes) / sum(|flow| flow.packets)
}

fn main() -> Result<(), TaskError> {
    let mut config = Config::default();
    (config.mode, config.poll) = (Mode::Controller, Poll::Tasks);
    let mut sim = Simulation::new(config, Network::new(&topologies::abilene(), Version::V1_3, 4));
    sim.run_for(Duration::from_secs(1));

    let mut task = Task::default();
    task.select.protocol = Some(17);
    (task.group_by, task.operation) = (vec![Key::DstPort], Operation::Custom(Arc::new(mean_size)));
    sim.engine.add_task(sim.now(), task)?;

    let end = sim.now() + Duration::from_secs(4);
    Generator::new(TrafficModel::default(), sim.now())
        .take_while(|packet| packet.time < end)
        .for_each(|packet| sim.send(&packet));
    for event in sim.take_events() {
        let Event::Report(report) = event else { continue };
        for row in &report.rows {
            let size = row.value.unwrap_or_default();
            println!(
                "{:?}: {} has {} packets of {size:.0} bytes",
                report.ended - Time::ZERO,
                row.group.matching,
                row.packets
            );
        }
    }
    Ok(())
}
