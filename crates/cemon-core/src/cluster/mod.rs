//! Several engines as one monitor. This joins CeMon's own crates, and is not promised to other programs.
//!
//! Every instance is attached to every switch, and follows its rules. Only the rounds are divided: each switch
//! is polled by one instance, which shares what it reads. So no total depends on a message between instances,
//! and a flow whose readings fail to come can be read directly.

mod plan;
mod readings;
mod roles;

use std::collections::BTreeMap;
use std::time::Duration;

use cemon_openflow::Dpid;

pub(crate) use self::readings::Shared;
use crate::engine::Parts;
use crate::network::Share;
use crate::{Engine, Time};

/// Who polls a switch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Duty {
    /// Whether this instance does.
    pub is_mine: bool,
    /// The hops from the one that does.
    pub hops: u32,
}

/// What the instances have agreed on.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Standing {
    /// Whether this instance plans, and in controller mode routes.
    pub leads: bool,
    /// The number of the lease in force. It is 0 until one is known.
    pub generation: u64,
    /// A switch that is not listed is polled by every instance.
    pub duties: BTreeMap<Dpid, Duty>,
}

#[derive(Debug, Default)]
pub(crate) struct Cluster {
    standing: Standing,
    pub(crate) exchange: readings::Exchange,
    roles: roles::Roles,
}

impl Cluster {
    /// Whether the plan comes from another instance.
    pub(crate) fn follows(&self) -> bool {
        self.standing.generation != 0 && !self.standing.leads
    }
}

/// How old another instance's readings may get.
pub(crate) fn patience(parts: &Parts) -> Duration {
    parts.config.interval * 2 + Duration::from_millis(700)
}

/// An engine's side of a cluster.
#[derive(Debug)]
pub struct Member<'a>(&'a mut Engine);

impl Engine {
    #[doc(hidden)]
    pub fn member(&mut self) -> Member<'_> {
        Member(self)
    }

    /// Notes whose readings have stopped, and reads the flows that the others have been leaving out. Called once a round.
    pub(crate) fn review_shares(&mut self) {
        let (patience, parts) = (patience(&self.parts), &mut self.parts);
        for switch in parts.network.ids() {
            let Some(share) = parts.network[switch].share.as_mut().filter(|share| !share.is_mine) else { continue };
            let is_silent = parts.now - share.heard > patience;
            parts.network.changed |= std::mem::replace(&mut share.is_silent, is_silent) != is_silent;
        }
        let Parts { now, config, network, tracker, .. } = &self.parts;
        let is_heard = |switch| network[switch].share.is_some_and(|it| !it.is_mine && *now - it.heard < patience / 2);
        for (slot, flow) in tracker.flows.iter().take_while(|_| config.clustered && config.polls_flows()) {
            let last = if flow.read == Time::NEVER { flow.started } else { flow.read };
            if *now - last > patience && flow.placed.is_some_and(|placed| is_heard(placed.switch)) {
                self.collector.want(tracker.reference(slot as u32), *now);
            }
        }
    }

    /// Gives each switch its duty, if it has one.
    pub(crate) fn assign(&mut self) {
        let Parts { now, network, .. } = &mut self.parts;
        for switch in &mut network.switches {
            let duty = self.cluster.standing.duties.get(&switch.dpid).copied();
            if duty != switch.share.map(|Share { is_mine, hops, .. }| Duty { is_mine, hops }) {
                switch.share =
                    duty.map(|Duty { is_mine, hops }| Share { is_mine, hops, heard: *now, is_silent: false });
                network.changed = true;
            }
        }
    }
}

impl Member<'_> {
    /// The switches that answer this instance, and their hops from it.
    pub fn reach(&self) -> Vec<(Dpid, u32)> {
        let switches = self.0.parts.network.switches.iter().filter(|switch| switch.is_readable());
        switches.map(|switch| (switch.dpid, switch.own_distance())).collect()
    }

    /// The switches of the cluster about which this instance gets no readings.
    pub fn missing(&self) -> usize {
        let network = &self.0.parts.network;
        let is_known =
            |dpid| network.find(dpid).is_some_and(|id| network[id].is_readable() && !network[id].is_silent());
        self.0.cluster.standing.duties.keys().filter(|&&dpid| !is_known(dpid)).count()
    }

    /// Puts an agreement in force.
    pub fn agree(&mut self, now: Time, standing: Standing) {
        let engine = &mut *self.0;
        engine.advance(now);
        let old = std::mem::replace(&mut engine.cluster.standing, standing);
        if (old.leads, old.generation) != (engine.cluster.standing.leads, engine.cluster.standing.generation) {
            engine.take_role(engine.cluster.standing.leads);
        }
        engine.assign();
        engine.settle();
    }
}
