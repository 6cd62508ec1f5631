//! What tasks and the matrix need to know of a flow, in a form that outlives its rules.

use std::sync::Arc;

use cemon_openflow::{Match, PortNo};
use smallvec::SmallVec;

use super::{Flow, Origin, Tracker};
use crate::SwitchId;
use crate::network::{Network, Place};

/// A rule on a flow's path, once for each port that it sends to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Leg {
    pub(crate) switch: SwitchId,
    pub(crate) table: u8,
    pub(crate) out_port: Option<PortNo>,
}

#[derive(Debug, Clone)]
pub(crate) struct Outline {
    pub(crate) id: u64,
    pub(crate) headers: Arc<Match>,
    pub(crate) routed: bool,
    pub(crate) legs: SmallVec<[Leg; 4]>,
    /// The switches at which it enters and leaves the network, unless it comes from a link or goes on over one.
    pub(crate) edges: [Option<SwitchId>; 2],
}

/// A table of a switch, or `None` for all flows that the controller routed. Flows that share one never share a packet.
pub(crate) type Vantage = Option<(SwitchId, u8)>;

impl Outline {
    pub(crate) fn vantages(&self) -> SmallVec<[Vantage; 4]> {
        let mut all: SmallVec<_> =
            self.legs.iter().map(|leg| (!self.routed).then_some((leg.switch, leg.table))).collect();
        all.sort_unstable();
        all.dedup();
        all
    }
}

impl Tracker {
    pub(crate) fn legs<'a>(&'a self, flow: &'a Flow) -> impl Iterator<Item = Leg> + 'a {
        self.path(flow).flat_map(|(_, rule)| {
            let mut outputs = rule.outputs();
            let ports = [outputs.next()].into_iter().chain(outputs.map(Some));
            ports.map(|out_port| Leg { switch: rule.switch, table: rule.table, out_port })
        })
    }

    pub(crate) fn outline(&self, network: &Network, flow: &Flow) -> Outline {
        let first = self.rule(flow.rules[0]);
        let edge = |place: Place| (!network.links.has(place)).then_some(place.switch);
        Outline {
            id: flow.id,
            headers: Arc::clone(&first.headers),
            routed: flow.origin == Origin::Routed,
            legs: self.legs(flow).collect(),
            edges: [edge(first.entrance()), self.path(flow).last().and_then(|(_, rule)| edge(rule.exit()?))],
        }
    }
}
