//! Trials: traffic through a network that the engine routes and measures, judged against what was really sent.

mod outcome;
mod run;

use std::sync::{Arc, mpsc};
use std::time::Duration;

use cemon_core::Config;
use cemon_core::tasks::{Task, TaskError};
use cemon_openflow::Version;
use cemon_plan::Topology;
use rand::SeedableRng;
use rand::seq::index::sample;
use rand_chacha::ChaCha8Rng;

pub use self::outcome::{Outcome, Step};
use self::run::Trial;
use crate::{Network, Packet};

/// Packets that go to the trials' threads at once.
const CHUNK: usize = 4_096;

/// What a trial runs.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Setting {
    /// The switches and links.
    pub topology: Topology,
    /// What they speak: 1.0 or 1.3.
    pub version: Version,
    /// Each switch's ports for hosts. A host gets the one that its address hashes to.
    pub host_ports: u32,
    /// The share of the switches that lose packets.
    pub lossy: f64,
    /// The share of the packets that each of those loses, after counting them.
    pub loss: f64,
    /// How often the counters of rules are brought up to date; zero for at once.
    pub lag: Duration,
    /// Seeds the places of hosts, and the choice of lossy switches, and of lost packets.
    pub seed: u64,
    /// The engine's configuration. Its mode is taken as controller.
    pub config: Config,
    /// The task whose reports are judged, by the sum of their rows. Its interval is taken as the configuration's.
    pub task: Task,
}

impl Setting {
    /// Faultless switches of OpenFlow 1.3 with four host ports, all of whose flows are polled and summed.
    pub fn new(topology: Topology) -> Self {
        let (config, task) = Default::default();
        Self {
            topology,
            version: Version::V1_3,
            host_ports: 4,
            lossy: 0.0,
            loss: 0.0,
            lag: Duration::ZERO,
            seed: 0,
            config,
            task,
        }
    }

    /// Its network, without any connection.
    pub fn network(&self) -> Network {
        let mut network = Network::new(&self.topology, self.version, self.host_ports);
        let (count, mut random) = (network.switches.len(), ChaCha8Rng::seed_from_u64(self.seed));
        let lossy = ((self.lossy * count as f64).round() as usize).min(count);
        sample(&mut random, count, lossy).into_iter().for_each(|switch| network.switches[switch].loss = self.loss);
        network.switches.iter_mut().for_each(|switch| switch.lag = self.lag);
        (network.random, network.seed) = (random, self.seed);
        network
    }
}

/// Runs the same packets, whose times start at zero, through each setting on a thread of its own.
/// The trials last at least `duration`, and to the end of the last packet's interval.
pub fn compare(
    settings: &[Setting],
    packets: impl IntoIterator<Item = Packet>,
    duration: Duration,
) -> Result<Vec<Outcome>, TaskError> {
    settings.iter().try_for_each(|setting| Trial::task(setting).check())?;
    std::thread::scope(|scope| {
        let start = |setting| {
            let (sender, chunks) = mpsc::sync_channel::<Arc<Vec<Packet>>>(4);
            let run = move || {
                let mut trial = Trial::new(setting)?;
                chunks.iter().for_each(|chunk| chunk.iter().for_each(|packet| trial.send(packet)));
                Ok(trial.finish(duration))
            };
            (sender, scope.spawn(run))
        };
        let (senders, threads): (Vec<_>, Vec<_>) = settings.iter().map(start).unzip();
        let mut packets = packets.into_iter().peekable();
        while packets.peek().is_some() {
            let chunk = Arc::new(packets.by_ref().take(CHUNK).collect::<Vec<_>>());
            senders.iter().for_each(|sender| _ = sender.send(Arc::clone(&chunk)));
        }
        drop(senders);
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    })
}
