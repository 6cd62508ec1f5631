//! Several engines as one cluster on an emulated network, in virtual time.
//!
//! What the instances of the daemon agree on through NATS is decided here in one place: the first live instance leads,
//! and the switches are dealt out in turn.

use std::collections::BTreeMap;
use std::time::Duration;

use cemon_core::cluster::{Duty, Standing};
use cemon_core::{Config, Engine, Time};

use crate::attachment::{Attachment, Hook};
use crate::{FiveTuple, Network};

/// How often the leader's plan reaches the others.
const HEARTBEAT: Duration = Duration::from_millis(500);

#[derive(Debug)]
struct Instance {
    engine: Engine,
    attachment: Attachment,
    /// The leader's plan as it last had it.
    plan: Vec<u8>,
}

/// Engines that are attached to every switch of one network.
#[derive(Debug)]
pub struct Cluster {
    /// What they monitor.
    pub network: Network,
    /// Whether the readings that they share are lost on the way.
    pub loses_readings: bool,
    config: Config,
    hook: Hook,
    now: Time,
    instances: BTreeMap<usize, Instance>,
    /// The leader, and the number of its lease.
    lease: (Option<usize>, u64),
    starts: u32,
    next_heartbeat: Time,
}

impl Cluster {
    /// A cluster without instances.
    pub fn new(mut config: Config, network: Network, hook: Hook) -> Self {
        config.clustered = true;
        let (now, instances, lease, starts, next_heartbeat) = Default::default();
        Self { network, loses_readings: false, config, hook, now, instances, lease, starts, next_heartbeat }
    }

    /// The virtual time.
    pub fn now(&self) -> Time {
        self.now
    }

    /// The engines that run, by their numbers.
    pub fn engines(&self) -> impl Iterator<Item = (usize, &Engine)> {
        self.instances.iter().map(|(&number, instance)| (number, &instance.engine))
    }

    /// Starts an instance. It polls every switch until the next [`agree`](Self::agree).
    pub fn start(&mut self, number: usize) {
        self.kill(number);
        self.starts += 1;
        let mut config = self.config.clone();
        config.secret += u128::from(self.starts);
        let (mut engine, mut attachment) = (Engine::new(config), Attachment::new(number, &self.network));
        attachment.hook = Some(self.hook);
        (0..self.network.switches.len())
            .for_each(|switch| attachment.connect(self.now, &mut engine, &mut self.network, switch));
        self.instances.insert(number, Instance { engine, attachment, plan: Vec::new() });
    }

    /// Ends an instance. The others do not know of that before the next [`agree`](Self::agree).
    pub fn kill(&mut self, number: usize) {
        self.instances.remove(&number);
        self.network.switches.iter_mut().for_each(|switch| switch.disconnect_from(number));
        self.lease.0.take_if(|leader| *leader == number);
    }

    /// Has the instances that run choose a leader if they have none, and share the switches out.
    pub fn agree(&mut self) {
        if self.lease.0.is_none() {
            self.lease = (self.instances.keys().next().copied(), self.lease.1 + 1);
        }
        let (count, (leader, generation)) = (self.instances.len(), self.lease);
        for (place, (&number, instance)) in self.instances.iter_mut().enumerate() {
            let switches = self.network.switches.iter().enumerate();
            let duties =
                switches.map(|(index, switch)| (switch.dpid(), Duty { is_mine: index % count == place, hops: 1 }));
            let standing = Standing { leads: leader == Some(number), generation, duties: duties.collect() };
            instance.engine.member().agree(self.now, standing);
            instance.plan.clear();
        }
    }

    /// Has a host send a packet. Its source must have a place.
    pub fn send(&mut self, flow: &FiveTuple, len: u32) {
        self.network.send(self.now, flow, len);
        self.settle();
    }

    /// Runs for a while.
    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        loop {
            self.settle();
            let deadlines = self.instances.values().map(|instance| instance.attachment.deadline(&instance.engine));
            let next = deadlines.fold(self.network.deadline().min(self.next_heartbeat), Time::min);
            self.now = self.now.max(next.min(end));
            if next > end {
                return;
            }
            self.network.tick(self.now);
            if self.now >= self.next_heartbeat {
                self.next_heartbeat = self.now + HEARTBEAT;
                self.spread_plan();
            }
            self.instances.values_mut().for_each(|instance| instance.attachment.tick(self.now, &mut instance.engine));
        }
    }

    fn spread_plan(&mut self) {
        let Some((number, leader)) = self.lease.0.and_then(|it| Some((it, self.instances.get_mut(&it)?))) else {
            return;
        };
        let plan = leader.engine.member().plan();
        for (_, instance) in self.instances.iter_mut().filter(|(other, it)| **other != number && it.plan != plan) {
            instance.engine.member().follow(&plan);
            instance.plan.clone_from(&plan);
        }
    }

    /// Passes messages until none are left.
    fn settle(&mut self) {
        loop {
            let (mut active, mut shared) = (false, Vec::new());
            for Instance { engine, attachment, .. } in self.instances.values_mut() {
                active |= attachment.pass(self.now, engine, &mut self.network, &mut Default::default());
                shared.extend(attachment.shared.drain(..).filter(|_| !self.loses_readings));
            }
            for Instance { engine, attachment, .. } in self.instances.values_mut().filter(|_| !shared.is_empty()) {
                shared.iter().for_each(|message| _ = engine.member().hear(self.now, message));
                attachment.tick(self.now, engine);
            }
            if !active {
                return;
            }
        }
    }
}
