//! What the engine does as time passes: rounds of polls, rebuilds of the plan, and the ends of intervals.

use std::time::Duration;

use super::start::Start;
use super::{Engine, Event, Output};
use crate::base::Time;
use crate::router::Router;

/// Beyond a lag of `BEHIND` polls wait. Beyond `STALLED` the timeouts of those in flight start anew.
const BEHIND: Duration = Duration::from_millis(30);
const STALLED: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub(super) struct Rounds {
    pub(super) next: Time,
    /// When the last round began, and how long after the one before, if that one had delayed it.
    last: Time,
    stretched: Option<Duration>,
    /// Whether a rebuild has been considered for the next round.
    is_prepared: bool,
}

impl Engine {
    /// Lets time pass, and sends what has gathered since the last call.
    pub fn tick(&mut self, now: Time) {
        self.advance(now);
        self.expire();
        self.deliver();
        self.route_or_join();
        self.deliver();
        self.review_start();
        self.replan();
        self.poll();
        self.deliver();
        self.conclude();
        self.deliver();
        self.collector.flush(&mut self.env.context(), &self.tracker);
    }

    /// When [`tick`](Self::tick) is next due.
    pub fn deadline(&self) -> Time {
        if self.scheduler.is_busy() || self.collector.has_demand() {
            return self.env.now;
        }
        let next_round = if self.collector.is_in_round() { Time::NEVER } else { self.rounds.next };
        let round = if self.rounds.is_prepared { next_round } else { self.preparation() };
        let observer = || self.joiner.deadline().min(self.overheard.deadline.unwrap_or(Time::NEVER));
        round
            .min(self.router.as_ref().map_or_else(observer, Router::deadline))
            .min(self.collector.deadline())
            .min(if self.env.network.changed { self.next_review } else { Time::NEVER })
            .min(self.tasks.deadline())
            .min(self.scheduler.on_demand.deadline())
            .min(self.shared.deadline())
            .min(self.detector.deadline(&self.env.config))
            .min(self.tracker.deadline())
            .min(self.contests.deadline())
            .min(self.start_deadline())
    }

    /// Says by how much the times that the engine is given trail the clock, because inputs pile up. While it is
    /// behind no further switch is polled, so rounds may take longer than the interval, and no switch is blamed for that.
    pub fn set_lag(&mut self, lag: Duration) {
        self.collector.set_behind(lag > BEHIND);
        if lag > STALLED {
            self.collector.restart_timeouts(self.env.now + lag);
        }
    }

    /// The time between the last two rounds, if overload has made it longer than the interval.
    pub fn stretched(&self) -> Option<Duration> {
        let running = Some(self.env.now - self.rounds.last).filter(|_| self.collector.is_in_round());
        self.rounds.stretched.max(running.filter(|&running| running > self.env.config.interval * 5 / 4))
    }

    /// Gives up on the switches, the rules and the requests whose time is over.
    fn expire(&mut self) {
        self.settle_contests();
        let gone = if self.is_round_due() { self.env.network.review_absences(self.env.now) } else { Vec::new() };
        let cx = &mut self.env.context();
        gone.into_iter().for_each(|switch| self.tracker.give_up_switch(cx, switch));
        self.tracker.tick(cx);
        self.collector.tick(cx, &mut self.tracker);
        if cx.config.clustered {
            self.env.apply_notices();
            self.exchange_readings();
        }
    }

    fn route_or_join(&mut self) {
        let (cx, tracker) = (&mut self.env.context(), &mut self.tracker);
        if let Some(router) = &mut self.router {
            router.tick(cx, tracker);
            router.flush(cx);
        } else {
            self.joiner.step(cx, tracker);
        }
    }

    /// When a rebuild is considered: late enough for the plan to be fresh for its round, and early enough to be ready.
    fn preparation(&self) -> Time {
        self.rounds.next.back((self.env.config.interval / 4).min(Duration::from_millis(250)))
    }

    fn replan(&mut self) {
        let prepares = !self.rounds.is_prepared && self.env.now >= self.preparation();
        if prepares {
            self.rounds.is_prepared = true;
            self.review_switches();
        }
        let (cx, tracker) = (&self.env.context(), &mut self.tracker);
        if prepares && !self.standing.follows() && self.start == Start::Over {
            let is_settled = !self.joiner.is_backlogged() && !self.collector.has_newcomers();
            let spent = Some(self.collector.planned_bytes).filter(|_| !self.collector.is_reading(cx));
            self.scheduler.consider_rebuild(cx, tracker, spent, is_settled);
        }
        self.outputs.extend(self.scheduler.step(cx, tracker).map(|job| Output::Plan(Box::new(job))));
    }

    /// Queues the requests that have fallen due.
    fn poll(&mut self) {
        if self.is_round_due() {
            self.start_round();
        }
        let (cx, tracker) = (&mut self.env.context(), &mut self.tracker);
        self.collector.take_turns(cx, tracker, &self.scheduler, !self.joiner.is_backlogged());
        self.collector.check(cx, tracker);
        self.tasks.poll(cx, tracker, &mut self.collector);
        if self.scheduler.on_demand.tick(cx, || self.collector.is_reading(cx)) {
            self.replan_cached_switches();
        }
    }

    fn is_round_due(&self) -> bool {
        self.env.now >= self.rounds.next && !self.collector.is_in_round()
    }

    fn start_round(&mut self) {
        let (now, interval, rounds) = (self.env.now, self.env.config.interval, &mut self.rounds);
        let gap = now - rounds.last;
        let stretched = Some(gap).filter(|&gap| gap > interval * 5 / 4 && now - rounds.next > interval / 4);
        *rounds =
            Rounds { next: (now + interval / 4).next_multiple(interval), last: now, stretched, is_prepared: false };
        self.detector.round_started(now.last_multiple(interval));
        if self.env.config.clustered {
            self.review_shares();
        }
        let cx = &self.env.context();
        self.traffic.pairs.past.lift_restrictions(cx.network, &self.tracker);
        self.scheduler.count_round(cx, &self.tracker, |switch| self.collector.vanishing(&self.tracker, switch));
        self.collector.start_round(cx, &self.tracker, &self.scheduler, self.rounds.next);
        // Flows whose final counters cannot come are read to their end, even if nobody has asked for them.
        for switch in cx.network.ids().filter(|&switch| !cx.config.polls_flows() && !cx.network[switch].is_readable()) {
            self.tracker.routed_from(switch).for_each(|flow| self.collector.want(flow, now));
        }
    }

    /// Asks for the flows that tasks want, and announces the reports and the round whose readings are in.
    fn conclude(&mut self) {
        let (cx, tracker) = (&self.env.context(), &mut self.tracker);
        self.collector.serve(cx, tracker, &self.scheduler);
        let outcomes = self.tasks.conclude(cx, tracker, &mut self.collector);
        self.outputs.extend(outcomes.into_iter().map(|outcome| Event::of(outcome).into_output()));
        if let Some((round, anomalies)) = self.detector.conclude(cx, tracker, &self.collector) {
            let events = anomalies.into_iter().map(Event::Anomaly).chain([Event::Round(round)]);
            self.outputs.extend(events.map(Event::into_output));
        }
    }
}
