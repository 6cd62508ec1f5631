//! A task's flows, each read when its tuner says so. An interval gets the bytes between the latest
//! readings before its start and before its end, as in the paper.

use std::collections::BTreeMap;

use super::auto::{Auto, Candidate, RateHistory};
use super::conversations::{Conversations, needs_flow};
use super::tuner::{Pace, Waits};
use super::{Task, Tuner};
use crate::base::{Count, HashMap, Time};
use crate::collector::Collector;
use crate::network::Context;
use crate::selection::Selector;
use crate::tracker::outline::Outline;
use crate::tracker::{Changes, Description, Ending, Flow, FlowChange, FlowRef, Tracker};
use crate::traffic::Row;

/// Polls are made at multiples of this share of the interval, so that many fall due together.
const STEPS: u32 = 10;
/// This many flows may leave a task in one interval before `fold` merges them.
const UNFOLDED: usize = 10_000;

#[derive(Debug)]
struct Member {
    flow: FlowRef,
    outline: Outline,
    /// The flow's total at its last reading, and at the last report. `None` until there is a reading to start from.
    totals: Option<[Count; 2]>,
    /// When the tuner last saw it, and its bytes then.
    tuned: (Time, i64),
    pace: Pace,
    history: RateHistory,
    /// Over how many more reports the bytes that are read but not reported are spread.
    spread: u32,
    due: Time,
    /// The time of its entry in the calendar, which may be earlier.
    listed: Time,
    /// Whether it is no longer selected, and stays only for a last reading.
    is_leaving: bool,
}

#[derive(Debug)]
pub(super) struct Members {
    since: Time,
    waits: Waits,
    by_id: HashMap<u64, Member>,
    /// The ids of the flows that fall due at each time. An entry is skipped if its flow has since got an earlier one.
    calendar: BTreeMap<Time, Vec<u64>>,
    /// What the flows that have left carried since the last report.
    left: Vec<(Outline, Count)>,
    /// The length of `left` after it was last folded.
    folded: usize,
    auto: Auto,
    conversations: Conversations,
}

fn takes(cx: &Context, tracker: &Tracker, (task, selector): (&Task, &Selector), flow: &Flow) -> bool {
    let is_needed = || needs_flow(cx.network, task, selector, &tracker.outline(cx.network, flow));
    selector.selects_active(cx.network, tracker, flow) && (!cx.network.has_cache || is_needed())
}

impl Members {
    /// Takes on the flows that a task selects now.
    pub(super) fn select(cx: &Context, tracker: &mut Tracker, task: &Task, selector: &Selector) -> Self {
        let (by_id, calendar, left, conversations) = Default::default();
        let since = cx.now;
        let waits = Waits { tuner: task.tuner, interval: task.interval, range: task.range(), idle: task.idle };
        let mut members = Self { since, waits, by_id, calendar, left, folded: 0, auto: Auto::new(), conversations };
        let flows = tracker.flows().filter(|(_, flow)| takes(cx, tracker, (task, selector), flow));
        for flow in flows.map(|(slot, _)| tracker.reference(slot)).collect::<Vec<_>>() {
            members.admit(cx, tracker, flow, false);
        }
        members
    }

    pub(super) fn release(self, cx: &Context, tracker: &mut Tracker) {
        self.by_id.values().for_each(|member| tracker.watch(cx, member.flow, false));
    }

    pub(super) fn follow(&mut self, cx: &Context, tracker: &mut Tracker, spec: (&Task, &Selector), changes: &Changes) {
        // New flows come before changed ones, so that a flow which is both is admitted as new.
        for (flow, has_just_begun) in
            changes.begun().map(|it| (it, true)).chain(changes.changed().map(|it| (it, false)))
        {
            if tracker.exists(flow) {
                self.review(cx, tracker, spec, flow, has_just_begun);
            }
        }
        for change in &changes.flows {
            match change {
                FlowChange::Read(flow) if tracker.exists(*flow) => self.read(cx, tracker, *flow),
                FlowChange::Ended(ending) => self.ended(cx, spec, ending),
                FlowChange::Removed { id, .. } => self.remove(*id),
                _ => {}
            }
        }
    }

    /// Looks at a flow that is new or has changed. If it `has_just_begun`, all its bytes are yet to be reported.
    fn review(
        &mut self,
        cx: &Context,
        tracker: &mut Tracker,
        spec: (&Task, &Selector),
        flow: FlowRef,
        has_just_begun: bool,
    ) {
        let tracked = tracker.flow(flow.slot);
        match (self.by_id.get_mut(&flow.id), takes(cx, tracker, spec, tracked)) {
            (Some(member), true) => (member.outline, member.is_leaving) = (tracker.outline(cx.network, tracked), false),
            (Some(member), false) => {
                member.is_leaving = true;
                self.schedule(flow.id, cx.now);
            }
            (None, true) => self.admit(cx, tracker, flow, has_just_begun),
            (None, false) => {}
        }
    }

    fn admit(&mut self, cx: &Context, tracker: &mut Tracker, flow: FlowRef, has_just_begun: bool) {
        let tracked = tracker.flow(flow.slot);
        let total = tracked.witnessed();
        let from_here = (tracked.read == cx.now).then_some([total; 2]);
        let totals = if has_just_begun { Some([total, Count::ZERO]) } else { from_here };
        let member = Member {
            flow,
            outline: tracker.outline(cx.network, tracked),
            totals,
            tuned: (cx.now, totals.map_or(0, |[_, reported]| reported.bytes)),
            pace: Pace::new(self.waits),
            history: RateHistory::default(),
            spread: 0,
            due: Time::NEVER,
            listed: Time::NEVER,
            is_leaving: false,
        };
        self.by_id.insert(flow.id, member);
        tracker.watch(cx, flow, true);
        match totals {
            Some(_) => self.schedule_next(flow.id, cx.now),
            None => self.schedule(flow.id, cx.now),
        }
    }

    /// Lets go of a flow, and keeps what it has carried for the next report.
    fn remove(&mut self, id: u64) {
        if let Some(Member { outline, totals: Some([total, reported]), .. }) = self.by_id.remove(&id) {
            self.left.extend((total != reported).then(|| (outline, total.minus(reported))));
        }
    }

    fn ended(&mut self, cx: &Context, (task, selector): (&Task, &Selector), ending: &Ending) {
        let Ending { description: Description { outline, details, .. }, counters, unseen, .. } = ending;
        let total = counters.total.minus(details.inherited);
        if self.by_id.contains_key(&outline.id) {
            self.count(cx.now, outline.id, total);
            self.remove(outline.id);
        } else if *unseen
            && selector.selects_outline(outline, |switch| cx.network[switch].dpid)
            && needs_flow(cx.network, task, selector, outline)
        {
            self.left.push((outline.clone(), total));
        }
    }

    /// Takes a row of a flow cache.
    pub(super) fn observed(&mut self, cx: &Context, spec: (&Task, &Selector), row: &Row, outline: &Outline) {
        self.left.extend(self.conversations.add(cx.network, spec, row, outline));
    }

    /// Takes a reading of a flow, whoever asked for it.
    fn read(&mut self, cx: &Context, tracker: &mut Tracker, flow: FlowRef) {
        self.count(cx.now, flow.id, tracker.flow(flow.slot).witnessed());
        if self.by_id.get(&flow.id).is_some_and(|member| member.is_leaving) {
            self.remove(flow.id);
            tracker.watch(cx, flow, false);
        }
    }

    fn count(&mut self, now: Time, id: u64, total: Count) {
        let Some(member) = self.by_id.get_mut(&id) else { return };
        let (elapsed, bytes) = (now - member.tuned.0, (total.bytes - member.tuned.1).max(0));
        match member.totals.replace([total, member.totals.map_or(total, |[_, reported]| reported)]) {
            None => {}
            // Two readings this close together say nothing about the flow's rate.
            Some(_)
                if elapsed < self.waits.range[0] / 2
                    && now < member.due
                    && !matches!(self.waits.tuner, Tuner::Auto { .. }) =>
            {
                return;
            }
            Some(_) if matches!(self.waits.tuner, Tuner::Auto { .. }) => {
                let intervals = elapsed.div_duration_f32(self.waits.interval);
                self.auto.learn(&mut member.history, intervals, bytes as f32);
                // A budget can leave a flow unread for long, and its bytes would then make a peak that never was.
                if matches!(self.waits.tuner, Tuner::Auto { budget: Some(_) }) {
                    member.spread = member.spread.max(intervals.round() as u32);
                }
            }
            Some(_) => member.pace.tune(self.waits, elapsed, bytes as u64),
        }
        member.tuned = (now, total.bytes);
        self.schedule_next(id, now);
    }

    fn schedule_next(&mut self, id: u64, now: Time) {
        let Some(member) = self.by_id.get(&id) else { return };
        let step = (self.waits.interval / STEPS).min(self.waits.range[0]);
        let due = match self.waits.tuner {
            Tuner::Auto { .. } | Tuner::Flowsense => Time::NEVER,
            Tuner::Fixed => now.next_multiple(member.pace.wait),
            _ => (now + (member.pace.wait - step / 2)).next_multiple(step),
        };
        self.schedule(id, due);
    }

    fn schedule(&mut self, id: u64, due: Time) {
        let Some(member) = self.by_id.get_mut(&id) else { return };
        member.due = due;
        if due < member.listed {
            member.listed = due;
            self.calendar.entry(due).or_default().push(id);
        }
    }

    pub(super) fn deadline(&self) -> Time {
        self.calendar.first_key_value().map_or(Time::NEVER, |(&due, _)| due)
    }

    /// Asks for the flows that have fallen due.
    pub(super) fn poll(&mut self, cx: &Context, collector: &mut Collector) {
        while let Some(entry) = self.calendar.first_entry().filter(|entry| *entry.key() <= cx.now) {
            let (listed, ids) = entry.remove_entry();
            for id in ids {
                let Some(member) = self.by_id.get_mut(&id).filter(|member| member.listed == listed) else { continue };
                let (flow, due) = (member.flow, member.due);
                member.listed = Time::NEVER;
                if due == listed {
                    collector.want(flow, due);
                    // The next poll is scheduled now, in case no reading comes.
                    self.schedule_next(id, cx.now);
                } else {
                    self.schedule(id, due);
                }
            }
        }
    }

    pub(super) fn read_all(&self, collector: &mut Collector, since: Time) {
        self.by_id.values().for_each(|member| collector.want(member.flow, since));
    }

    /// Has `auto` choose the flows to read at the end of an interval.
    pub(super) fn choose(&mut self, cx: &Context, tracker: &Tracker, collector: &mut Collector, end: Time) {
        let Tuner::Auto { budget } = self.waits.tuner else { return };
        let candidate = |member: &Member| {
            let (placed, waited) = (tracker.flow(member.flow.slot).placed?, end - member.tuned.0);
            let rested = member.history.is_new() || waited + self.waits.interval / 2 >= self.waits.range[0];
            rested.then(|| Candidate {
                id: member.flow.id,
                history: member.history,
                waited: waited.div_duration_f32(self.waits.interval),
                overdue: member.totals.is_none()
                    || member.is_leaving
                    || waited + self.waits.interval * 3 / 4 > self.waits.range[1],
                price: collector.price_alone(cx, tracker, placed.rule) as f32,
            })
        };
        let allowance = budget.map(|budget| (budget * self.waits.interval.as_secs_f64()) as f32);
        for id in self.auto.choose(self.by_id.values().filter_map(candidate).collect(), allowance) {
            collector.want(self.by_id[&id].flow, end);
        }
    }

    /// Whether the task has followed its flows since `start`.
    pub(super) fn covers(&self, start: Time) -> bool {
        self.since <= start + self.waits.interval / 2
    }

    /// How many flows it has, and how many of them cannot be read or have no reading to start from.
    pub(super) fn flow_counts(&self, tracker: &Tracker) -> (usize, usize) {
        let is_unread = |member: &&Member| {
            let flow = tracker.flow(member.flow.slot);
            member.totals.is_none() || flow.placed.is_none() && !flow.resting
        };
        (self.by_id.len(), self.by_id.values().filter(is_unread).count())
    }

    /// Keeps the flows that have left from piling up in a long interval.
    pub(super) fn fold(&mut self, cx: &Context, task: &Task) {
        if self.left.len() > UNFOLDED + 2 * self.folded {
            super::rows::fold(cx.network, task, &mut self.left);
            self.folded = self.left.len();
        }
    }

    /// What each flow has carried since the last call, if anything.
    pub(super) fn take_carried(&mut self) -> Vec<(Outline, Count)> {
        let mut carried = std::mem::take(&mut self.left);
        self.folded = 0;
        for member in self.by_id.values_mut() {
            if let Some([total, reported]) = member.totals.as_mut().filter(|[total, reported]| total != reported) {
                let (Count { packets, bytes }, parts) = (total.minus(*reported), i64::from(member.spread.max(1)));
                let part = Count { packets: (packets + parts - 1) / parts, bytes: (bytes + parts - 1) / parts };
                *reported = reported.plus(part);
                carried.push((member.outline.clone(), part));
            }
            member.spread = member.spread.saturating_sub(1);
        }
        self.auto.note_load(carried.iter().map(|(_, count)| count.bytes as f32).sum());
        carried.sort_unstable_by_key(|(flow, _)| flow.id);
        carried.extend(self.conversations.take());
        carried
    }
}

#[test]
fn a_flow_that_is_put_off_again_and_again_keeps_one_entry_in_the_calendar() {
    use std::time::Duration;

    let (tuner, interval, at) = (Tuner::Fixed, Duration::from_secs(1), |s| Time::ZERO + Duration::from_secs(s));
    let (since, waits) = (Time::ZERO, Waits { tuner, interval, range: [interval; 2], idle: None });
    let member = Member {
        flow: FlowRef { slot: 0, id: 7 },
        outline: Outline {
            id: 7,
            headers: Default::default(),
            routed: true,
            from_cache: false,
            is_repeat: false,
            in_port: cemon_openflow::PortNo::ANY,
            fate: crate::tracker::outline::Fate::Sent,
            legs: [].as_slice().into(),
            edges: [None; 2],
        },
        totals: None,
        tuned: (since, 0),
        pace: Pace::new(waits),
        history: RateHistory::default(),
        spread: 0,
        due: Time::NEVER,
        listed: Time::NEVER,
        is_leaving: false,
    };
    let (by_id, (calendar, left, conversations)) = (HashMap::from_iter([(7, member)]), Default::default());
    let mut members = Members { since, waits, by_id, calendar, left, folded: 0, auto: Auto::new(), conversations };
    (10..1000).for_each(|second| members.schedule(7, at(second)));
    assert_eq!((&members.calendar, members.by_id[&7].due), (&BTreeMap::from([(at(10), vec![7])]), at(999)));
    members.schedule(7, at(5));
    assert_eq!(members.deadline(), at(5));
}
