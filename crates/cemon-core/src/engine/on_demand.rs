//! With [`Poll::Auto`], reads the rules that a cache stands for only while somebody asks for them.

use std::time::Duration;

use super::{Engine, Parts};
use crate::tracker::Flow;
use crate::traffic::{Headers, names_pair};
use crate::{Poll, Time};

/// A rate takes two readings. After a pause they are this far apart, or an interval if that is less.
const FIRST_RATE: Duration = Duration::from_secs(1);

#[derive(Debug, Default)]
pub(crate) struct OnDemand {
    /// Until when all rules are read in every round.
    until: Option<Time>,
    /// When the second reading after a pause is due, and whether it is under way.
    second: Option<Time>,
    is_reading: bool,
}

impl OnDemand {
    pub(super) fn deadline(&self) -> Time {
        self.until.into_iter().chain(self.second).min().unwrap_or(Time::NEVER)
    }
}

impl Parts {
    /// Whether the rounds leave some flows out because a cache stands for them.
    pub(crate) fn spares_rules(&self) -> bool {
        self.config.poll == Poll::Auto && self.network.has_cache
    }

    /// Whether the plan has to read a flow.
    pub(crate) fn is_wanted(&self, flow: &Flow) -> bool {
        let is_spared = || {
            let first = self.tracker.rule(flow.rules[0]);
            self.on_demand.until.is_none()
                && self.network[first.switch].is_cached
                && !names_pair(&Headers::of(&first.headers))
        };
        let is_polled = self.config.polls_flows() && !(self.spares_rules() && is_spared());
        flow.shown && !flow.resting && (is_polled || flow.watchers > 0)
    }
}

impl Engine {
    /// Says that somebody wants the counters of all rules, which are then read for the next few rounds.
    #[doc(hidden)]
    pub fn want_rules(&mut self, now: Time) {
        self.advance(now);
        let Parts { now, config, on_demand, .. } = &mut self.parts;
        let first_rate = *now + FIRST_RATE.min(config.interval);
        let was_paused = on_demand.until.replace(first_rate + config.interval * 3 / 2).is_none();
        if was_paused && self.parts.spares_rules() {
            self.parts.on_demand.second = Some(first_rate);
            let cached = self.parts.network.switches.iter_mut().filter(|switch| switch.is_cached);
            cached.for_each(|switch| switch.rule_refresh.restart());
            self.read_spared();
        }
    }

    /// Whether the counters that [`want_rules`](Self::want_rules) asked for are still to come.
    #[doc(hidden)]
    pub fn is_refreshing_rules(&self) -> bool {
        self.parts.on_demand.second.is_some() || self.parts.on_demand.is_reading
    }

    /// Has the flows on the switches with a cache placed anew, and read now if they are wanted.
    fn read_spared(&mut self) {
        let parts = &mut self.parts;
        let cached = parts.network.ids().filter(|&switch| parts.network[switch].is_cached);
        for flow in cached.flat_map(|switch| parts.tracker.touch_all_on(switch)) {
            self.collector.want(flow, parts.now);
        }
        self.settle();
    }

    pub(super) fn review_demand(&mut self) {
        let is_reading = self.parts.on_demand.is_reading && self.collector.is_reading(&self.parts);
        let (now, spares) = (self.parts.now, self.parts.spares_rules());
        let OnDemand { until, second, .. } = &mut self.parts.on_demand;
        let [is_over, is_due] = [until, second].map(|time| time.take_if(|time| *time <= now).is_some());
        self.parts.on_demand.is_reading = is_reading || is_due;
        if spares && (is_over || is_due) {
            self.read_spared();
        }
    }
}
