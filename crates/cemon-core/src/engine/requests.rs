//! What a caller can have read beside the rounds: tasks, queries, losses, and counters that no round needs.

use std::time::Duration;

use super::Engine;
#[cfg(doc)]
use super::Event;
use crate::base::Time;
use crate::selection::Selection;
use crate::tasks::{QueryId, Task, TaskError, TaskId};

impl Engine {
    /// Starts a task. Each of its intervals ends with an [`Event::Report`]. Tasks share their requests
    /// with each other and with the polling of all flows.
    pub fn add_task(&mut self, now: Time, task: Task) -> Result<TaskId, TaskError> {
        task.check()?;
        self.advance(now);
        self.tasks.add(&self.env.context(), &mut self.tracker, task)
    }

    /// Ends a task, and returns whether there was one.
    pub fn remove_task(&mut self, id: TaskId) -> bool {
        let was_there = self.tasks.remove(&self.env.context(), &mut self.tracker, id);
        self.deliver();
        was_there
    }

    /// Reads flows at the next [`tick`](Self::tick), by the cheapest plan. An [`Event::Answer`] follows within 3 s.
    pub fn query(&mut self, now: Time, selection: &Selection) -> Result<QueryId, TaskError> {
        self.advance(now);
        let id = self.tasks.query(&self.env.context(), &mut self.tracker, &mut self.collector, selection);
        self.deliver();
        id
    }

    /// Reads both ends of a flow's path at the next [`tick`](Self::tick), and again after `window`, which is
    /// from 100 ms to a minute. An [`Event::Loss`] follows.
    pub fn measure_loss(&mut self, now: Time, flow: u64, window: Duration) -> Result<QueryId, TaskError> {
        self.advance(now);
        self.tasks.measure_loss(&self.env.context(), flow, window)
    }

    /// Reads the counters of all ports, groups and meters, unless that was done within half an interval.
    /// No round needs them, so they cost nothing until somebody asks.
    pub fn read_counters(&mut self, now: Time) {
        self.advance(now);
        if self.counters_asked.is_none_or(|asked| now - asked >= self.env.config.interval / 2) {
            self.counters_asked = Some(now);
            self.collector.read_counters(&self.env.context());
        }
    }

    /// Whether a switch has yet to answer [`read_counters`](Self::read_counters).
    pub fn is_reading_counters(&self) -> bool {
        self.collector.is_reading_counters()
    }

    /// Says that somebody wants the counters of all rules, which are then read for the next few rounds.
    #[doc(hidden)]
    pub fn want_rules(&mut self, now: Time) {
        self.advance(now);
        if self.scheduler.on_demand.want_rules(&self.env.context()) {
            let cached = self.env.network.ids().filter(|&switch| self.env.network[switch].is_cached);
            cached.for_each(|switch| self.tracker.resume_reading(switch));
            self.replan_cached_switches();
            self.deliver();
        }
    }

    /// Whether the counters that [`want_rules`](Self::want_rules) asked for are still to come.
    #[doc(hidden)]
    pub fn is_refreshing_rules(&self) -> bool {
        self.scheduler.on_demand.is_refreshing()
    }

    /// Has the flows on the switches with a cache placed anew, and read now if they are wanted.
    pub(super) fn replan_cached_switches(&mut self) {
        let cached = self.env.network.ids().filter(|&switch| self.env.network[switch].is_cached);
        for flow in cached.flat_map(|switch| self.tracker.replan_switch(switch)) {
            self.collector.want(flow, self.env.now);
        }
    }
}
