//! Where each flow counts, apart from its links. It is remembered, since looking it up each round would take
//! longer than reading the flow.

use super::Subject;
use crate::KeyedMap;
use crate::engine::Parts;
use crate::prefix::net_of;
use crate::prefix::shorten;
use crate::tracker::{Flow, RuleSlot};

pub(super) type Origin = [Option<Subject>; 3];

#[derive(Debug, Default)]
pub(super) struct Origins {
    pub(super) all: Vec<Origin>,
    indices: KeyedMap<Origin, u32>,
    /// For each flow's slot: the low bits of its id, its first rule, and the index of its origin.
    known: Vec<(u32, RuleSlot, u32)>,
    links_version: u64,
}

/// Only flows that start in one table are sure to share no packet.
fn origin(parts: &Parts, flow: &Flow) -> Origin {
    let first = parts.tracker.rule(flow.rules[0]);
    let switch = (first.table == 0).then(|| Subject::Switch(parts.network[first.switch].dpid));
    let enters = first.table == 0 && !parts.network.links.has(first.entrance());
    let subnet = net_of(&first.headers, 0).filter(|_| enters).map(|net| Subject::Subnet(shorten(net, Some(24))));
    [switch, subnet, enters.then_some(Subject::Network)]
}

impl Origins {
    /// Forgets all if links have changed, or if most origins can no longer have a flow.
    pub(super) fn review(&mut self, parts: &Parts) {
        let links_version = parts.network.links.version;
        if links_version != self.links_version || self.all.len() > 2 * parts.tracker.flows.len() + 1_000 {
            *self = Self { links_version, ..Self::default() };
        }
    }

    /// The flow's place in `all`.
    pub(super) fn of(&mut self, parts: &Parts, slot: usize, flow: &Flow) -> usize {
        if self.known.len() <= slot {
            self.known.resize(slot + 1, (0, RuleSlot::MAX, 0));
        }
        let (id, first, index) = &mut self.known[slot];
        if (*id, *first) != (flow.id as u32, flow.rules[0]) {
            (*id, *first) = (flow.id as u32, flow.rules[0]);
            *index = *self.indices.entry(origin(parts, flow)).or_insert_with_key(|&origin| {
                self.all.push(origin);
                self.all.len() as u32 - 1
            });
        }
        *index as usize
    }
}
