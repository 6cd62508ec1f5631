//! Measurement tasks: the paper's API for applications. See [`Engine::add_task`].

mod auto;
mod conversations;
mod inquiries;
mod members;
mod report;
mod rows;
mod running;
mod taps;
mod task;
mod tuner;

use std::collections::BTreeMap;
use std::time::Duration;

use self::inquiries::{Inquiry, LossProbe};
pub use self::inquiries::{Loss, LossError, QueryId};
pub use self::report::{Group, Report, Row, Source};
use self::running::Running;
pub use self::task::{Function, Key, Operation, Sample, Task, TaskError, TaskId};
pub use self::tuner::Tuner;
use crate::collector::Collector;
use crate::engine::Parts;
use crate::selection::Selector;
use crate::{Engine, Event, Selection, Time};

#[derive(Debug, Default)]
pub(crate) struct Tasks {
    running: BTreeMap<TaskId, Running>,
    inquiries: BTreeMap<QueryId, Inquiry>,
    last_task: u64,
    last_query: u64,
}

impl Tasks {
    /// Takes the tracker's and the collector's news. The scheduler and the watch have yet to see theirs.
    pub(crate) fn follow(&mut self, parts: &mut Parts, collector: &mut Collector) {
        let notices = &mut parts.tracker.notices;
        let (read, ended, rules) =
            (std::mem::take(&mut notices.read), std::mem::take(&mut notices.ended), std::mem::take(&mut notices.rules));
        let (begun, changed) = (notices.begun.len(), notices.changed.len());
        for Running { members, taps, selector, task, .. } in self.running.values_mut() {
            if let Some(taps) = taps {
                rules.iter().for_each(|change| taps.note(change));
                collector.tapped.iter().for_each(|(token, sum)| taps.answered(parts, *token, sum.as_ref()));
            }
            let Some(members) = members else { continue };
            for index in 0..begun + changed {
                let notices = &parts.tracker.notices;
                let flow = if index < begun { notices.begun[index] } else { notices.changed[index - begun] };
                if parts.tracker.exists(flow) {
                    members.review(parts, (task, selector), flow, index < begun);
                }
            }
            for &flow in &read {
                if parts.tracker.exists(flow) {
                    members.read(parts, flow);
                }
            }
            ended.iter().for_each(|ending| members.ended(parts, (task, selector), ending));
            parts.tracker.notices.vacated.iter().for_each(|&(id, _)| members.dismiss(id));
        }
        collector.tapped.clear();
    }

    /// Takes what a flow cache has seen.
    pub(crate) fn follow_cache(&mut self, parts: &Parts, rows: &[crate::traffic::Row]) {
        if self.running.values().all(|running| running.members.is_none()) {
            return;
        }
        for row in rows {
            let outline = conversations::outline(&parts.network, parts.tracker.has_pair_rules, row);
            for Running { members, selector, task, .. } in self.running.values_mut() {
                members.iter_mut().for_each(|members| members.observed(parts, (task, selector), row, &outline));
            }
        }
    }

    /// Asks for what has fallen due.
    pub(crate) fn poll(&mut self, parts: &mut Parts, collector: &mut Collector) {
        self.running.values_mut().for_each(|running| running.poll(parts, collector));
    }

    /// Gives the reports and answers whose readings are in.
    pub(crate) fn conclude(&mut self, parts: &mut Parts, collector: &mut Collector) {
        self.inquiries
            .retain(|&id, inquiry| inquiry.advance(parts, collector, id).map(|event| parts.announce(event)).is_none());
        let is_reading = self.running.values().any(Running::is_closing) && collector.is_reading(parts);
        for (&id, running) in &mut self.running {
            if let Some(report) = running.close(parts, id, is_reading) {
                parts.announce(Event::Report(report));
            }
        }
    }

    pub(crate) fn deadline(&self) -> Time {
        self.running
            .values()
            .map(Running::deadline)
            .chain(self.inquiries.values().map(Inquiry::deadline))
            .fold(Time::NEVER, Time::min)
    }
}

impl Engine {
    /// Starts a task. Each of its intervals ends with an [`Event::Report`]. Tasks share their requests
    /// with each other and with the polling of all flows.
    pub fn add_task(&mut self, now: Time, task: Task) -> Result<TaskId, TaskError> {
        task.check()?;
        self.make_room(now, self.tasks.running.len())?;
        self.tasks.last_task += 1;
        let id = TaskId(self.tasks.last_task);
        self.tasks.running.insert(id, Running::new(self.parts.now, task));
        self.parts.tracker.has_tasks = true;
        Ok(id)
    }

    /// Ends a task, and returns whether there was one.
    pub fn remove_task(&mut self, id: TaskId) -> bool {
        let Some(running) = self.tasks.running.remove(&id) else { return false };
        running.members.into_iter().for_each(|members| members.disband(&mut self.parts));
        self.parts.tracker.has_tasks = !self.tasks.running.is_empty();
        true
    }

    /// The tasks, oldest first.
    pub fn tasks(&self) -> impl Iterator<Item = (TaskId, &Task)> {
        self.tasks.running.iter().map(|(&id, running)| (id, &running.task))
    }

    /// Reads flows at the next [`tick`](Self::tick), by the cheapest plan. An [`Event::Answer`] follows within 3 s.
    pub fn query(&mut self, now: Time, selection: &Selection) -> Result<QueryId, TaskError> {
        self.inquire(now, |parts, collector| Inquiry::query(parts, collector, &Selector::new(selection)))
    }

    /// Reads both ends of a flow's path at the next [`tick`](Self::tick), and again after `window`, which is
    /// from 100 ms to a minute. An [`Event::Loss`] follows.
    pub fn measure_loss(&mut self, now: Time, flow: u64, window: Duration) -> Result<QueryId, TaskError> {
        if !(Duration::from_millis(100)..=Duration::from_secs(60)).contains(&window) {
            return Err(TaskError::Invalid("window must be from 100ms to 1m".to_owned()));
        }
        self.inquire(now, |parts, _| Inquiry::Loss(LossProbe::new(parts.now, flow, window)))
    }

    fn inquire(
        &mut self,
        now: Time,
        inquiry: impl FnOnce(&mut Parts, &mut Collector) -> Inquiry,
    ) -> Result<QueryId, TaskError> {
        self.make_room(now, self.tasks.inquiries.len())?;
        self.tasks.last_query += 1;
        let id = QueryId(self.tasks.last_query);
        self.tasks.inquiries.insert(id, inquiry(&mut self.parts, &mut self.collector));
        Ok(id)
    }

    fn make_room(&mut self, now: Time, taken: usize) -> Result<(), TaskError> {
        self.advance(now);
        let limit = self.parts.config.limits.tasks;
        if taken < limit { Ok(()) } else { Err(TaskError::TooMany(limit)) }
    }
}
