//! The switch, subnet and network totals that each flow counts towards. They are cached, since looking them up each
//! round would take longer than reading the flow.

use super::Subject;
use crate::base::KeyedMap;
use crate::base::prefix::{net_of, shorten};
use crate::network::Context;
use crate::tracker::{Flow, FlowSlot, Tracker};

pub(super) type Origin = [Option<Subject>; 3];

#[derive(Debug, Default)]
pub(super) struct Origins {
    pub(super) all: Vec<Origin>,
    indices: KeyedMap<Origin, u32>,
    /// For each flow's slot: the index of its origin, unless the flow has changed since that was looked up.
    known: Vec<Option<u32>>,
    links_version: u64,
}

/// The totals that a flow counts towards. Only flows that start in table 0 count, since only flows that start in the
/// same table are sure to share no packet.
fn origin(cx: &Context, tracker: &Tracker, flow: &Flow) -> Origin {
    let first = tracker.rule(flow.rules[0]);
    let switch = (first.table == 0).then(|| Subject::Switch(cx.network[first.switch].dpid));
    let enters = first.table == 0 && !cx.network.links.has(first.entrance());
    let subnet = net_of(&first.headers, 0).filter(|_| enters).map(|net| Subject::Subnet(shorten(net, Some(24))));
    [switch, subnet, enters.then_some(Subject::Network)]
}

impl Origins {
    /// Clears the cache if links have changed, or if most origins can no longer have a flow.
    pub(super) fn review(&mut self, cx: &Context, tracker: &Tracker) {
        let links_version = cx.network.links.version;
        if links_version != self.links_version || self.all.len() > 2 * tracker.flow_count() + 1_000 {
            *self = Self { links_version, ..Self::default() };
        }
    }

    pub(super) fn forget(&mut self, slot: FlowSlot) {
        self.known.get_mut(slot as usize).into_iter().for_each(|known| *known = None);
    }

    /// The flow's place in `all`.
    #[inline]
    pub(super) fn of(&mut self, cx: &Context, tracker: &Tracker, slot: FlowSlot, flow: &Flow) -> usize {
        let known = self.known.get(slot as usize).copied().flatten();
        known.unwrap_or_else(|| self.look_up(slot as usize, origin(cx, tracker, flow))) as usize
    }

    fn look_up(&mut self, slot: usize, origin: Origin) -> u32 {
        let index = *self.indices.entry(origin).or_insert_with(|| {
            self.all.push(origin);
            self.all.len() as u32 - 1
        });
        self.known.resize(self.known.len().max(slot + 1), None);
        *self.known[slot].insert(index)
    }
}
