use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::net::IpAddr;
use std::time::Duration;

use cemon_core::{Endpoint, Time};
use cemon_openflow::{Dpid, Field, PortNo, Version};
use cemon_plan::Topology;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::packet::Frame;
use crate::truth::Truth;
use crate::{FiveTuple, HashMap, Switch};

/// A switch's index and a port.
type Place = (usize, PortNo);

/// How often switches look for rules that have timed out.
const EXPIRY: Duration = Duration::from_millis(250);
/// The links that copies of one frame may cross, which ends a forwarding loop.
const MOST_CROSSINGS: usize = 10_000;

/// Switches, links and hosts. The switch with index `i` has the datapath id `i + 1`.
#[derive(Debug)]
pub struct Network {
    /// The switches, by their index in the topology.
    #[doc(hidden)]
    pub switches: Vec<Switch>,
    links: Vec<[Place; 2]>,
    peers: HashMap<Place, Place>,
    host_ports: Vec<Place>,
    hosts: HashMap<IpAddr, Place>,
    delivered: u64,
    next_expiry: Time,
    /// Keys the hash that places hosts.
    pub(crate) seed: u64,
    /// Chooses the packets that are lost.
    pub(crate) random: ChaCha8Rng,
    pub(crate) truth: Option<Truth>,
}

impl Network {
    /// Builds a topology. Each switch has ports 1 to `host_ports` for hosts, and its links on the ports after those.
    pub fn new(topology: &Topology, version: Version, host_ports: u32) -> Self {
        let count = topology.names().len();
        let mut switches: Vec<_> = (1..=count as u64).map(|dpid| Switch::new(Dpid(dpid), version)).collect();
        let mut last_port = vec![0; count];
        let mut add_port = |switch: usize| {
            last_port[switch] += 1;
            switches[switch].add_port(PortNo(last_port[switch]));
            (switch, PortNo(last_port[switch]))
        };
        let host_ports = (0..host_ports).flat_map(|_| 0..count).map(&mut add_port).collect();
        let links: Vec<_> =
            topology.links().iter().map(|link| link.ends.map(|end| add_port(end.switch as usize))).collect();
        let peers = links.iter().flat_map(|&[a, b]| [(a, b), (b, a)]).collect();
        Self {
            switches,
            links,
            peers,
            host_ports,
            hosts: HashMap::default(),
            delivered: 0,
            next_expiry: Time::ZERO,
            random: ChaCha8Rng::seed_from_u64(0),
            truth: None,
            seed: 0,
        }
    }

    /// The ends of each link, in the topology's order.
    pub fn links(&self) -> impl Iterator<Item = [(Dpid, PortNo); 2]> {
        self.links.iter().map(|link| link.map(|(switch, port)| (self.switches[switch].dpid(), port)))
    }

    /// Takes a link down or brings it up.
    pub fn set_link(&mut self, link: usize, up: bool) {
        self.links.get(link).into_iter().flatten().for_each(|&(switch, port)| self.switches[switch].set_port(port, up));
    }

    /// Puts a host at a port, or moves it there. It announces itself with a broadcast.
    pub fn place_host(&mut self, now: Time, ip: IpAddr, switch: usize, port: PortNo) {
        if switch < self.switches.len() {
            self.hosts.insert(ip, (switch, port));
            Frame::announcement(ip).into_iter().for_each(|frame| self.enter(now, (switch, port), frame));
        }
    }

    /// Puts a host that has no place yet at a port that its address hashes to. Returns whether it was new.
    #[doc(hidden)]
    pub fn meet_host(&mut self, now: Time, ip: IpAddr) -> bool {
        let new = !self.hosts.contains_key(&ip) && !self.host_ports.is_empty();
        if new {
            let hash = foldhash::quality::FixedState::with_seed(self.seed).hash_one(ip);
            let (switch, port) = self.host_ports[(hash % self.host_ports.len() as u64) as usize];
            self.place_host(now, ip, switch, port);
        }
        new
    }

    /// Has a host send a packet. Its source must have a place.
    #[doc(hidden)]
    pub fn send(&mut self, now: Time, flow: &FiveTuple, len: u32) {
        self.send_many(now, flow, len, 1);
    }

    /// Has a host send many packets of a flow at once, in about the time that one takes.
    #[doc(hidden)]
    pub fn send_many(&mut self, now: Time, flow: &FiveTuple, len: u32, packets: u32) {
        if let Some((&place, mut frame)) = self.hosts.get(&flow.src).zip(Frame::of(flow, len)) {
            frame.copies = packets;
            self.measure(None, &frame);
            self.enter(now, place, frame);
        }
    }

    pub(crate) fn hosts(&self) -> Vec<(IpAddr, Endpoint)> {
        let mut hosts: Vec<_> = self
            .hosts
            .iter()
            .map(|(&ip, &(switch, port))| (ip, Endpoint { dpid: self.switches[switch].dpid(), port }))
            .collect();
        hosts.sort_unstable();
        hosts
    }

    pub(crate) fn place_of(&self, host: IpAddr) -> Option<Place> {
        self.hosts.get(&host).copied()
    }

    /// Counts a frame that leaves a port, or that a host sends.
    fn measure(&mut self, from: Option<Place>, frame: &Frame) {
        if let Some(truth) = &mut self.truth {
            truth.count(from.map(|(switch, port)| Endpoint { dpid: self.switches[switch].dpid(), port }), frame);
        }
    }

    /// Has a frame arrive at a port.
    #[doc(hidden)]
    pub fn inject(&mut self, now: Time, switch: usize, port: PortNo, frame: &[u8]) {
        if let Some(frame) = Frame::parse(frame).filter(|_| switch < self.switches.len()) {
            self.enter(now, (switch, port), frame);
        }
    }

    /// How many IP packets have reached the port of their destination.
    pub fn delivered(&self) -> u64 {
        self.delivered
    }

    /// Hands bytes from the controller to a switch.
    #[doc(hidden)]
    pub fn control(&mut self, now: Time, switch: usize, bytes: &[u8]) {
        self.control_from(now, 0, switch, bytes);
    }

    pub(crate) fn control_from(&mut self, now: Time, controller: usize, switch: usize, bytes: &[u8]) {
        if let Some(target) = self.switches.get_mut(switch) {
            target.receive(now, controller, bytes);
            self.carry(now, switch);
        }
    }

    /// When [`tick`](Self::tick) is next due.
    #[doc(hidden)]
    pub fn deadline(&self) -> Time {
        self.next_expiry
    }

    /// Lets rules time out.
    #[doc(hidden)]
    pub fn tick(&mut self, now: Time) {
        if now >= self.next_expiry {
            self.next_expiry = now + EXPIRY;
            self.switches.iter_mut().for_each(|switch| switch.expire(now));
        }
    }

    fn enter(&mut self, now: Time, (switch, port): Place, frame: Frame) {
        self.switches[switch].arrive(now, port, frame);
        self.carry(now, switch);
    }

    /// Carries the frames that a switch has emitted as far as they go. Links take no time.
    fn carry(&mut self, now: Time, start: usize) {
        let mut queue: VecDeque<_> =
            self.switches[start].emitted.drain(..).map(|(port, frame)| ((start, port), frame)).collect();
        let mut crossings = MOST_CROSSINGS * queue.len();
        while let Some((from, mut frame)) = queue.pop_front() {
            self.measure(Some(from), &frame);
            let loss = self.switches[from.0].loss;
            if loss > 0.0 && frame.flow.is_some() {
                frame.copies = (0..frame.copies).filter(|_| self.random.random::<f64>() >= loss).count() as u32;
            }
            match self.peers.get(&from) {
                _ if frame.copies == 0 => {}
                Some(_) if crossings == 0 => {}
                Some(&(switch, port)) => {
                    crossings -= 1;
                    self.switches[switch].arrive(now, port, frame);
                    queue.extend(self.switches[switch].emitted.drain(..).map(|(port, frame)| ((switch, port), frame)));
                }
                None => {
                    let to = frame.fields.prefix(Field::IPV4_DST).or_else(|| frame.fields.prefix(Field::IPV6_DST));
                    let has_arrived = to.is_some_and(|(ip, _)| self.hosts.get(&ip) == Some(&from));
                    self.delivered += if has_arrived { frame.copies.into() } else { 0 };
                }
            }
        }
    }
}
