//! Keeps an observer's new flows hidden until the rest of their rules have come and been joined.

use std::collections::VecDeque;
use std::time::Duration;

use super::joint::Flag;
use super::{FETCHED, FlowRef, Tracker};
use crate::base::{Time, trim};

/// How long a new flow is hidden.
const SETTLING: Duration = Duration::from_millis(250);
/// The flows that are looked at in one step. They are still in the processor's cache when they are placed.
const SLICE: usize = 2_000;

#[derive(Debug, Default)]
pub(super) struct Settling {
    /// The flows with the time at which to look at them.
    queue: VecDeque<(Time, FlowRef)>,
    /// Whether new flows stay hidden however long they wait. They are then not queued.
    is_held: bool,
}

impl Settling {
    pub(super) fn add(&mut self, now: Time, flow: FlowRef) {
        self.queue.extend((!self.is_held).then_some((now + SETTLING, flow)));
    }

    pub(super) fn deadline(&self) -> Option<Time> {
        self.queue.front().map(|&(when, _)| when)
    }
}

impl Tracker {
    /// Shows no further flow until [`release_new_flows`](Self::release_new_flows).
    pub(crate) fn hold_new_flows(&mut self) {
        self.settling = Settling { is_held: true, ..Settling::default() };
    }

    pub(crate) fn release_new_flows(&mut self, now: Time) {
        let hidden = self.flows().filter(|(_, flow)| !flow.shown && !self.owns_cookies);
        let queue = hidden.map(|(slot, flow)| (now, FlowRef { slot, id: flow.id })).collect();
        self.settling = Settling { queue, is_held: false };
    }

    /// Whether flows that were due by some time have yet to be looked at.
    pub(crate) fn has_flows_to_show(&self, due: Time) -> bool {
        self.settling.deadline().is_some_and(|when| when <= due)
    }

    pub(super) fn show_settled_flows(&mut self, now: Time) {
        for step in 0..SLICE {
            if step % FETCHED == 0 {
                let due = self.settling.queue.iter().take(FETCHED).take_while(|&&(when, _)| when <= now);
                self.fetch_flows(due.map(|(_, flow)| flow.slot));
            }
            let Some(&(_, flow)) = self.settling.queue.front().filter(|&&(when, _)| when <= now) else { break };
            self.settling.queue.pop_front();
            let Some(tracked) = self.exists(flow).then(|| self.flow(flow.slot)) else { continue };
            let mut rules = tracked.rules.iter().map(|&slot| self.rule(slot));
            // A piece that is still being looked at or taken down may yet turn out to be no flow of its own.
            if tracked.resting && tracked.is_split_off()
                || rules.any(|it| it.joint.is(Flag::Queued) && it.is_readable())
            {
                self.settling.add(now, flow);
            } else {
                self.show(flow.slot);
            }
        }
        trim(&mut self.settling.queue);
    }
}
