//! Three plans that are often as good as any, and that take one pass over the flows to check: read each
//! flow at its labelled rule, at its first rule by input port, or at its last rule by output port.
//!
//! The planner needs a copy of all flows, and several times that for its search. A large network is spared
//! this whenever one of the three comes near the floor.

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

/// The plans, in the order in which they are preferred.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
enum By {
    Label,
    InPort,
    OutPort,
}

#[derive(Debug, Default)]
pub(super) struct Shortcut {
    /// The replies by plan, switch and port, with [`PortNo::ANY`] for the request by label.
    replies: HashMap<(By, SwitchId, PortNo), Reply>,
    /// The wanted flows, and how many of them each plan leaves out.
    flows: u64,
    left_out: [u64; 3],
}

impl Shortcut {
    pub(super) fn add(&mut self, cx: &Context, tracker: &Tracker, slot: FlowSlot, is_wanted: bool) {
        let flow = tracker.flow(slot);
        let (mut is_read, mut is_first) = ([false; 3], true);
        let mut rules = tracker.path(flow).map(|(_, rule)| rule).filter(|rule| rule.is_readable()).peekable();
        while let Some(rule) = rules.next() {
            let is_labelled =
                cx.config.mode == Mode::Controller && rule.cookie & cookie::LABEL_MASK == cookie::LABELLED;
            let is_last = rules.peek().is_none() && rule.out_port().is_some();
            let entrance = (By::InPort, rule.in_port, std::mem::take(&mut is_first) && !tracker.is_unproven(slot));
            let ports = rule.outputs().map(|port| (By::OutPort, port, is_last));
            let ports = ports.chain((rule.in_port != PortNo::ANY).then_some(entrance));
            for (plan, port, reads) in ports.chain(is_labelled.then_some((By::Label, PortNo::ANY, true))) {
                let reply = self.replies.entry((plan, rule.switch, port)).or_default();
                (reply.entries, reply.bytes) = (reply.entries + 1, reply.bytes + u64::from(rule.entry_bytes));
                reply.is_needed |= reads && is_wanted && !rule.joint.is(Flag::Resized);
                is_read[plan as usize] |=
                    reads && !rule.joint.is(Flag::Resized) && cx.network[rule.switch].is_readable();
            }
        }
        self.flows += u64::from(is_wanted);
        (0..3).for_each(|plan| self.left_out[plan] += u64::from(is_wanted && !is_read[plan]));
    }

    /// The requests of the first plan that keeps the switches' limits and is near `floor`.
    pub(super) fn requests(
        &self,
        cx: &Context,
        tracker: &Tracker,
        sites: &[Site],
        floor: u64,
    ) -> Option<Vec<(SwitchId, Filter)>> {
        let is_whole = |plan: &By| self.left_out[*plan as usize] as f64 <= self.flows as f64 * LEFT_OUT;
        [By::Label, By::InPort, By::OutPort].into_iter().filter(is_whole).find_map(|plan| {
            let (mut requests, mut bytes, mut work) = (Vec::new(), 0, vec![0; sites.len()]);
            let own = |&(&(by, ..), reply): &(&(By, _, _), &Reply)| reply.is_needed && by == plan;
            for (&(_, switch, port), reply) in self.replies.iter().filter(own) {
                let Site { costs, filters, work_limit, .. } = sites.get(switch as usize)?;
                let (filter, is_allowed) = match plan {
                    By::Label => {
                        (Filter::Cookie { mask: cookie::LABEL_MASK, value: cookie::LABELLED }, filters.cookie_mask != 0)
                    }
                    By::InPort => (Filter::InPort(port.0), filters.in_port),
                    By::OutPort => (Filter::OutPort(port.0), filters.out_port),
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
