//! Lets a controller do without the flow monitor while it adds many rules.
//!
//! The monitor is there to report other programs' rules, but it also acknowledges each of the controller's own changes.
//! On a switch that has no rule of another program, two aggregates do the same for less. They count the controller's
//! rules and all rules, and the switch is dumped if there are more of the second.

use std::time::Duration;

use cemon_openflow::Aggregate;

use super::Request;
use super::channel::Channel;
use crate::base::{Purpose, SwitchId, Time, Traffic};
use crate::network::Context;
use crate::tracker::Tracker;

/// The bytes of a census, and how many the monitor's reports may cost beyond one in each round.
const BYTES: u64 = 200;
const OVERDRAFT: u64 = 2_048;
/// The monitor is started again after a round in which the controller has sent no more messages than this.
const CALM: u64 = 4;
/// A census takes at most one part in so many of a switch's time, unless it would then be rarer than a blind sweep.
const SHARE: u64 = 500;
/// A switch that has left so many in a row unanswered is not asked again.
const TRIES: u8 = 2;

#[derive(Debug, Default)]
pub(super) struct Census {
    /// When the next is due, while they stand in for the monitor.
    due: Option<Time>,
    overdraft: u64,
    /// The controller's messages to the switch in this round.
    sent: u64,
    /// The controller's rules, as the switch has just counted them.
    own: Option<u32>,
    unanswered: u8,
}

impl Census {
    pub(super) fn is_on(&self) -> bool {
        self.due.is_some()
    }

    pub(super) fn stop(&mut self) {
        self.due = None;
    }
}

impl Channel {
    /// Cancels a controller's monitor if its reports cost more than counting the rules would.
    pub(super) fn charge_reports(&mut self, cx: &mut Context, tracker: &Tracker, switch: SwitchId, traffic: &Traffic) {
        let census = &mut self.census;
        census.overdraft += traffic.events - traffic.removals;
        census.sent += traffic.on(Purpose::Routing).sent_messages;
        // The instances of a cluster that do not route learn of each new rule from their monitors.
        let may_count = !cx.config.clustered && census.unanswered < TRIES && !tracker.has_foreign_rules(switch);
        if census.overdraft > OVERDRAFT && self.monitored && may_count {
            (census.due, census.sent) = (Some(cx.now), census.sent.max(CALM + 1));
            self.cancel_monitors(cx, switch);
        }
    }

    /// Asks for a census if one is due, and goes back to the monitor if that is better now.
    pub(super) fn poll_census(&mut self, cx: &Context, tracker: &Tracker, switch: SwitchId) {
        let census = &mut self.census;
        census.overdraft = census.overdraft.min(OVERDRAFT).saturating_sub(BYTES);
        let is_calm = std::mem::take(&mut census.sent) <= CALM;
        let Some(due) = census.due else { return };
        let is_useless = census.unanswered >= TRIES || tracker.has_foreign_rules(switch);
        let rules = tracker.size_of(switch).0 as u64;
        let work = Duration::from_nanos(cx.network[switch].costs().work.nanos(4 * rules, 0) * SHARE);
        if is_calm || is_useless {
            (census.due, census.overdraft) = (None, 0);
            Request::monitors(cx, switch).for_each(|request| self.push(cx.now, request));
        } else if cx.now >= due {
            census.due = Some(cx.now + work.min(cx.config.blind_sweep).saturating_sub(cx.config.interval / 2));
        } else {
            return;
        }
        // A monitor that is started again does not report what it has missed.
        if is_useless {
            self.sweep.bring_forward(cx.now);
        } else {
            (self.census.own, self.census.unanswered) = (None, self.census.unanswered + 1);
            for only_own in [true, false] {
                self.idle_rules.charge(cx, tracker, switch, Request::Census { only_own }, 0);
                self.push(cx.now, Request::Census { only_own });
            }
        }
    }

    /// Takes one of the two answers. Rules that expire between them can hide another program's only until the next.
    pub(super) fn take_census(&mut self, now: Time, only_own: bool, sum: Option<Aggregate>) {
        let rules = sum.and_then(|sum| sum.rules);
        if only_own {
            return self.census.own = rules;
        }
        let counts = self.census.own.take().zip(rules);
        if counts.is_none_or(|(own, all)| all > own) {
            self.sweep.bring_forward(now);
        }
        self.census.unanswered *= u8::from(counts.is_none());
    }
}
