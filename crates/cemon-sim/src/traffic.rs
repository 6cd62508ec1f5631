//! Generated traffic: many short flows and a few long, fast ones, each sending in bursts.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use cemon_core::Time;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{FiveTuple, Packet};

/// How much traffic to generate.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct TrafficModel {
    /// Hosts, with addresses from 10.0.0.1 up, 16 to a /24.
    pub hosts: u32,
    /// New flows a second, up to a million.
    pub arrivals: f64,
    /// The share of the flows that are UDP; the others are TCP.
    pub udp: f64,
    /// The same seed gives the same packets.
    pub seed: u64,
}

impl Default for TrafficModel {
    fn default() -> Self {
        Self { hosts: 64, arrivals: 40.0, udp: 0.2, seed: 0 }
    }
}

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Source {
    next: Time,
    flow: FiveTuple,
    packets_left: u32,
    /// The mean time between the packets of a burst.
    gap: Duration,
    len: u32,
}

/// An endless stream of packets in the order of their times.
#[derive(Debug)]
pub struct Generator {
    model: TrafficModel,
    random: ChaCha8Rng,
    next_arrival: Time,
    sources: BinaryHeap<Reverse<Source>>,
}

impl Generator {
    /// Traffic from `start` on.
    pub fn new(model: TrafficModel, start: Time) -> Self {
        Self { random: ChaCha8Rng::seed_from_u64(model.seed), model, next_arrival: start, sources: BinaryHeap::new() }
    }

    /// The address of every host.
    pub fn hosts(&self) -> impl Iterator<Item = IpAddr> + use<> {
        (0..self.model.hosts.max(2)).map(address)
    }

    fn exponential(&mut self, mean: f64) -> Duration {
        Duration::try_from_secs_f64(-mean * (1.0 - self.random.random::<f64>()).ln()).unwrap_or(Duration::MAX)
    }

    fn arrive(&mut self) {
        let hosts = self.model.hosts.max(2);
        let src = self.random.random_range(0..hosts);
        let dst = (src + self.random.random_range(1..hosts)) % hosts;
        let udp = self.random.random::<f64>() < self.model.udp;
        let services: &[u16] = if udp { &[53, 123, 443, 4789] } else { &[22, 80, 443, 443, 5432, 9092] };
        let (src_port, dst_port) =
            (self.random.random_range(32_768..61_000), services[self.random.random_range(0..services.len())]);
        let flow =
            FiveTuple { src: address(src), dst: address(dst), proto: if udp { 17 } else { 6 }, src_port, dst_port };
        // Sizes follow a Pareto law, and large flows are both faster and longer.
        let packets = (4.0 / (1.0 - self.random.random::<f64>()).powf(1.0 / 0.8)).min(50_000.0);
        let gap = Duration::from_secs_f64(0.3 / packets.powf(0.6));
        let len = if packets > 30.0 { 1500 } else { self.random.random_range(70..900) };
        self.sources.push(Reverse(Source { next: self.next_arrival, flow, packets_left: packets as u32, gap, len }));
        self.next_arrival = self.next_arrival + self.exponential((1.0 / self.model.arrivals).abs().max(1e-6));
    }
}

fn address(host: u32) -> IpAddr {
    Ipv4Addr::from_bits(10 << 24 | (host / 16 % (1 << 16)) << 8 | (host % 16 + 1)).into()
}

impl Iterator for Generator {
    type Item = Packet;

    fn next(&mut self) -> Option<Packet> {
        while self.next_arrival != Time::NEVER
            && self.sources.peek().is_none_or(|Reverse(first)| self.next_arrival <= first.next)
        {
            self.arrive();
        }
        let Reverse(mut source) = self.sources.pop()?;
        let packet = Packet { time: source.next, flow: source.flow, len: source.len };
        source.packets_left = source.packets_left.saturating_sub(1);
        // A burst lasts three seconds on average, and the pause after it two.
        let pause = self.random.random::<f64>() < source.gap.as_secs_f64() / 3.0;
        source.next = source.next + self.exponential(if pause { 2.0 } else { source.gap.as_secs_f64() });
        if source.packets_left > 0 {
            self.sources.push(Reverse(source));
        }
        Some(packet)
    }
}
