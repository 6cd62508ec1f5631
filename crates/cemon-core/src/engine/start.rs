//! Takes in a large network in steps: its rules, then its flows, then their plan, and only then the rounds.
//!
//! Until the last switch has been dumped the flows are in pieces. Showing, planning and polling those would take
//! several times as long as the dumps, and be undone when they are joined.

use std::time::Duration;

use super::Engine;
use crate::base::Time;

/// The last few switches are waited for half as long as all the others took, and at least this long.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Start {
    #[default]
    Over,
    /// Switches are being dumped and their rules joined. Many have waited for their dumps from `since` until `crowded`.
    Dumping {
        since: Time,
        crowded: Time,
    },
    /// The flows that there were at this time are being shown.
    Showing(Time),
    Planning,
}

impl Engine {
    /// Goes on to the next step of the start, if one is done.
    pub(super) fn review_start(&mut self) {
        let (cx, tracker) = (&self.env.context(), &mut self.tracker);
        let (now, is_crowded) = (cx.now, self.collector.has_crowd_of_newcomers(cx, tracker));
        self.start = match self.start {
            Start::Dumping { since, .. } if is_crowded => Start::Dumping { since, crowded: now },
            _ if is_crowded => {
                tracker.hold_new_flows();
                Start::Dumping { since: now, crowded: now }
            }
            Start::Dumping { since, crowded }
                if self.collector.has_dumped_newcomers() && self.joiner.is_idle()
                    || now - crowded > PATIENCE.max((crowded - since) / 2) =>
            {
                tracker.release_new_flows(now);
                Start::Showing(now)
            }
            Start::Showing(due) if !tracker.has_flows_to_show(due) && !self.scheduler.is_busy() => {
                if !self.standing.follows() {
                    self.scheduler.rebuild(cx, tracker);
                }
                Start::Planning
            }
            Start::Planning if !self.scheduler.is_busy() => Start::Over,
            unchanged => unchanged,
        };
        self.collector.hold_turns(self.start != Start::Over);
    }

    /// Joins the rules of a part of a dump at once, while they and their neighbours are still in the processor's cache.
    pub(super) fn join_while_starting(&mut self) {
        if matches!(self.start, Start::Dumping { .. }) && self.router.is_none() {
            self.deliver();
            self.joiner.step(&mut self.env.context(), &mut self.tracker);
        }
    }

    /// When [`review_start`](Self::review_start) is due, unless an input comes first.
    pub(super) fn start_deadline(&self) -> Time {
        match self.start {
            Start::Over => Time::NEVER,
            Start::Dumping { .. } => self.env.now + PATIENCE / 20,
            Start::Showing(_) | Start::Planning => self.env.now,
        }
    }
}
