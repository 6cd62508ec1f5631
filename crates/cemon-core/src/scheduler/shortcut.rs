//! Two plans that are often as good as any, and that take one pass over the flows to check: read each
//! flow at its labelled rule, or at its last rule by output port.
//!
//! The planner needs a copy of all flows, and several times that for its search. A large network is spared
//! this whenever one of the two comes near the floor.

use cemon_openflow::PortNo;
use cemon_plan::{Filter, Site};

use crate::base::{HashMap, Mode, SwitchId, cookie};
use crate::network::Context;
use crate::tracker::joint::Flag;
use crate::tracker::{FlowSlot, Tracker};

/// How far above the floor a plan may be.
const NEAR: f64 = 1.01;
/// The share of the flows that a plan may leave to requests of their own, such as those on a disconnected switch.
const LEFT_OUT: f64 = 0.005;

/// The rules that a request returns, their bytes, and whether some flow is read by it.
#[derive(Debug, Clone, Copy, Default)]
struct Reply {
    entries: u64,
    bytes: u64,
    is_needed: bool,
}

#[derive(Debug, Default)]
pub(super) struct Shortcut {
    /// The replies by switch and output port, with [`PortNo::ANY`] for the request by label.
    replies: HashMap<(SwitchId, PortNo), Reply>,
    /// The wanted flows, and how many of them the two plans leave out.
    flows: u64,
    left_out: [u64; 2],
}

impl Shortcut {
    pub(super) fn add(&mut self, cx: &Context, tracker: &Tracker, slot: FlowSlot, is_wanted: bool) {
        let flow = tracker.flow(slot);
        let mut is_read = [false; 2];
        let mut rules = tracker.path(flow).map(|(_, rule)| rule).filter(|rule| rule.is_readable()).peekable();
        while let Some(rule) = rules.next() {
            let is_labelled =
                cx.config.mode == Mode::Controller && rule.cookie & cookie::LABEL_MASK == cookie::LABELLED;
            let ports = rule.outputs().map(|port| (port, rules.peek().is_none() && rule.out_port().is_some()));
            for (port, reads) in ports.chain(is_labelled.then_some((PortNo::ANY, true))) {
                let reply = self.replies.entry((rule.switch, port)).or_default();
                (reply.entries, reply.bytes) = (reply.entries + 1, reply.bytes + u64::from(rule.entry_bytes));
                reply.is_needed |= reads && is_wanted && !rule.joint.is(Flag::Resized);
                is_read[usize::from(port != PortNo::ANY)] |=
                    reads && !rule.joint.is(Flag::Resized) && cx.network[rule.switch].is_readable();
            }
        }
        self.flows += u64::from(is_wanted);
        (0..2).for_each(|plan| self.left_out[plan] += u64::from(is_wanted && !is_read[plan]));
    }

    /// The requests of the first of the two plans that keeps the switches' limits and is near `floor`.
    pub(super) fn requests(
        &self,
        cx: &Context,
        tracker: &Tracker,
        sites: &[Site],
        floor: u64,
    ) -> Option<Vec<(SwitchId, Filter)>> {
        (0..2).filter(|&plan| self.left_out[plan] as f64 <= self.flows as f64 * LEFT_OUT).find_map(|plan| {
            let (mut requests, mut bytes, mut work) = (Vec::new(), 0, vec![0; sites.len()]);
            let own = |&(&(_, port), reply): &(_, &Reply)| reply.is_needed && plan == usize::from(port != PortNo::ANY);
            for (&(switch, port), reply) in self.replies.iter().filter(own) {
                let Site { costs, filters, work_limit, .. } = sites.get(switch as usize)?;
                let (filter, is_allowed) = match port {
                    PortNo::ANY => {
                        (Filter::Cookie { mask: cookie::LABEL_MASK, value: cookie::LABELLED }, filters.cookie_mask != 0)
                    }
                    port => (Filter::OutPort(port.0), filters.out_port),
                };
                let work = &mut work[switch as usize];
                *work += costs.work.nanos(tracker.size_of(switch).0 as u64, reply.entries);
                if !is_allowed || work_limit.is_some_and(|limit| u128::from(*work) > limit.as_nanos()) {
                    return None;
                }
                let hops = cx.network[switch].distance();
                bytes += (u64::from(costs.request + costs.reply) + reply.bytes) * u64::from(hops);
                requests.push((switch, filter));
            }
            (bytes as f64 <= floor as f64 * NEAR).then_some(requests)
        })
    }
}
