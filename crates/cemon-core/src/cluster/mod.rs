//! Several engines as one monitor. This joins CeMon's own crates, and is not promised to other programs.
//!
//! Every instance follows the rules of the switches that are attached to it. Only the rounds are divided: a switch that
//! several have is polled by one instance, which shares what it reads. So no total depends on a message between instances,
//! and a flow whose readings fail to come can be read directly.

pub(crate) mod plan;
mod readings;
mod roles;

use std::collections::BTreeMap;

use cemon_openflow::Dpid;

pub(crate) use self::readings::SharedReadings;
pub(crate) use self::roles::Roles;
use crate::base::{SwitchId, Time};
use crate::network::{Context, Network};
use crate::tracker::{FlowRef, Tracker};

/// Who polls a switch.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Duty {
    /// Whether this instance polls the switch.
    pub is_mine: bool,
    /// The hops to the switch from the instance that polls it.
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

impl Standing {
    /// Whether the plan comes from another instance.
    pub fn follows(&self) -> bool {
        self.generation != 0 && !self.leads
    }

    /// How many of the switches that it shares this instance gets no readings about.
    pub(crate) fn missing(&self, network: &Network) -> usize {
        let is_heard = |switch: SwitchId| network[switch].is_readable() && !network[switch].is_silent();
        let own = self.duties.keys().filter_map(|&dpid| network.find(dpid)).filter(|&it| network[it].version.is_some());
        own.filter(|&switch| !is_heard(switch)).count()
    }
}

/// The flows that another instance should read, and has been leaving out although its readings come.
pub(crate) fn neglected_flows(cx: &Context, tracker: &Tracker) -> Vec<FlowRef> {
    let (now, patience) = (cx.now, cx.config.cluster_patience());
    let is_heard = |switch| cx.network[switch].share.is_some_and(|it| !it.is_mine && now - it.heard < patience / 2);
    let neglected = tracker.flows().take_while(|_| cx.config.polls_flows()).filter(|(_, flow)| {
        let last = if flow.read == Time::NEVER { flow.started } else { flow.read };
        now - last > patience && flow.placed.is_some_and(|placed| is_heard(placed.switch))
    });
    neglected.map(|(slot, _)| tracker.reference(slot)).collect()
}
