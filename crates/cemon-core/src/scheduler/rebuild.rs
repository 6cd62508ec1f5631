//! Working the plan out anew: the paper's periodical reconstruction (the second half of DAPR).
//!
//! Flows are copied for the planner a slice at a time, the caller runs the planner wherever it
//! likes, and flows move to the new plan a slice at a time. So polling never waits.

use std::collections::BTreeSet;
use std::ops::Range;
use std::time::Duration;

use cemon_plan::{Filter, Options, Problem, Scheme};

use super::describe::{describe, other_rules};
use super::shortcut::Shortcut;
use super::{Placed, Scheduler};
use crate::base::{Rebuild, SwitchId, Time};
use crate::network::Context;
use crate::tracker::{FETCHED, FlowSlot, Tracker};

/// Flows that are copied or moved in one step.
const SLICE: u32 = 10_000;
/// With more flows than this, the shortcut is tried before the planner.
const MANY: u64 = 50_000;
/// The paper's threshold for ARI.
const ARI: f64 = 0.3;
/// [`Rebuild::Adaptive`] rebuilds when this share of the flows has needed a patch, or when the cost over the floor has grown by as much.
const DRIFT: f64 = 0.03;

/// The planner's work for one rebuild. [`run`](Self::run) it on any thread, and hand the result to
/// [`Engine::adopt`](crate::Engine::adopt). Until then the old plan is repaired and used.
#[derive(Debug)]
pub struct PlanJob {
    problem: Problem,
    options: Options,
    epoch: u64,
}

/// What a [`PlanJob`] found.
#[derive(Debug)]
pub struct PlanResult {
    requests: Vec<(SwitchId, Filter)>,
    epoch: u64,
}

impl PlanJob {
    /// Plans. This can take a while with many flows.
    pub fn run(self) -> PlanResult {
        let plan = self.problem.plan(&self.options);
        let standing = plan.requests.iter().filter(|request| !matches!(request.filter, Filter::Flow(_)));
        PlanResult { requests: standing.map(|request| (request.switch, request.filter)).collect(), epoch: self.epoch }
    }
}

#[derive(Debug, Default)]
enum Stage {
    #[default]
    Idle,
    /// Flows are being added up for the shortcut, from this slot on.
    Checking(Box<Shortcut>, FlowSlot),
    /// Flows are being copied, from this slot on.
    Copying(Box<Problem>, FlowSlot),
    Planning,
}

#[derive(Debug, Default)]
pub(super) struct Rebuilding {
    stage: Stage,
    /// The slot from which on flows are still to be placed again.
    moving: Option<FlowSlot>,
    /// The switches whose flows are to be placed again.
    changed: BTreeSet<SwitchId>,
    outdated: bool,
    /// When the last plan was begun, the last flow id then, its flows, and how many of them have ended.
    begun: Option<Time>,
    last_id: u64,
    planned: u64,
    ended: u64,
    /// New flows since then that needed a request of their own.
    patched: u64,
    /// The bytes spent and the floor as of the last round, and the lowest ratio of a round's since the last plan.
    last_round: (u64, u64),
    best_ratio: Option<f64>,
    count: u64,
    /// Rises when the scheme changes, so that a plan of the old one is not adopted.
    epoch: u64,
}

impl Rebuilding {
    pub(super) fn switch_changed(&mut self, switch: SwitchId) {
        self.changed.insert(switch);
        self.outdated = true;
    }

    pub(super) fn start_over(&mut self) {
        (self.stage, self.moving, self.outdated, self.epoch) = (Stage::Idle, Some(0), true, self.epoch + 1);
    }

    pub(super) fn placed(&mut self, is_new: bool, placed: &Placed) {
        self.patched += u64::from(is_new && matches!(placed.filter, Filter::Flow(_)));
    }
}

/// Fetches the flows of a range ahead of a walk through it.
fn fetch(tracker: &Tracker, slot: FlowSlot, range: &Range<FlowSlot>) {
    if ((slot - range.start) as usize).is_multiple_of(FETCHED) {
        tracker.fetch_flows((slot..range.end).take(FETCHED));
    }
}

impl Scheduler {
    /// How often the plan has been rebuilt, and when last.
    pub(crate) fn rebuilds(&self) -> (u64, Option<Time>) {
        (self.rebuilding.count, self.rebuilding.begun)
    }

    /// Starts a rebuild now, unless one is under way.
    pub(crate) fn rebuild(&mut self, cx: &Context, tracker: &Tracker) {
        (self.rebuilding.outdated, self.rebuilding.begun) = (true, None);
        self.consider_rebuild(cx, tracker, None, true);
    }

    pub(super) fn flow_ended(&mut self, id: u64) {
        self.rebuilding.ended += u64::from(id <= self.rebuilding.last_id);
    }

    /// Starts a rebuild if one is due. Called once a round, with the collector's bytes so far unless a round is under way.
    pub(crate) fn consider_rebuild(&mut self, cx: &Context, tracker: &Tracker, spent: Option<u64>, is_settled: bool) {
        let state = &mut self.rebuilding;
        let ratio = spent.and_then(|spent| {
            let (last_spent, last_floor) = std::mem::replace(&mut state.last_round, (spent, self.paper.floor));
            // A round in which sweeps stood in for the plan seems to cost less than the floor.
            (self.paper.floor > last_floor)
                .then(|| ((spent - last_spent) as f64 / (self.paper.floor - last_floor) as f64).max(1.0))
        });
        let dearer = ratio.zip(state.best_ratio).is_some_and(|(ratio, best)| ratio > best * (1.0 + DRIFT));
        state.best_ratio = ratio.into_iter().chain(state.best_ratio).reduce(f64::min);

        let (flows, left) = (self.sums.flows, state.planned.saturating_sub(state.ended) as f64);
        // With no flows in the last plan the paper's share is 0/0; any flow then calls for a new one.
        let too_few_left = |share: f64| match state.planned {
            0 => flows > 0,
            planned => left < share * planned as f64,
        };
        let due = match cx.config.rebuild {
            Rebuild::Every(period) => {
                too_few_left(0.0) || state.begun.is_none_or(|begun| cx.now - begun + cx.config.interval / 2 >= period)
            }
            Rebuild::Ari(share) => too_few_left(share),
            Rebuild::AriOfPresent(share) => left < share * flows as f64,
            Rebuild::Adaptive => too_few_left(ARI) || dearer || state.patched as f64 > DRIFT * flows as f64,
        };
        let plans = self.options.scheme.searches() || self.options.scheme == Scheme::Mcps;
        let is_free = matches!(state.stage, Stage::Idle) && state.moving.is_none() && state.changed.is_empty();
        // A large network's plan waits until its rules are known, and is then renewed at most once in `rest`.
        let rest = Duration::from_secs(flows / MANY / 2);
        let may_start = flows < MANY || is_settled && state.begun.is_none_or(|begun| cx.now - begun >= rest);
        if plans && (due || state.outdated && flows > 0) && is_free && may_start {
            state.stage = match flows >= MANY && self.options.scheme == Scheme::Best {
                true => Stage::Checking(Box::default(), 0),
                false => Stage::Copying(Box::new(Problem::new(self.sites.clone())), 0),
            };
            (state.begun, state.last_id, state.planned) = (Some(cx.now), tracker.last_id(), flows);
            (state.ended, state.patched, state.best_ratio, state.outdated) = (0, 0, None, false);
        }
    }

    /// Whether [`step`](Self::step) has work.
    pub(crate) fn is_busy(&self) -> bool {
        let Rebuilding { moving, changed, stage, .. } = &self.rebuilding;
        moving.is_some() || !changed.is_empty() || matches!(stage, Stage::Checking(..) | Stage::Copying(..))
    }

    /// Copies or moves one slice of the flows. Returns the job for the planner once all are copied.
    pub(crate) fn step(&mut self, cx: &Context, tracker: &mut Tracker) -> Option<PlanJob> {
        let slots = tracker.flow_slots();
        let slice = |from: FlowSlot| (from..(from + SLICE).min(slots), Some(from + SLICE).filter(|&next| next < slots));
        if let Some(from) = self.rebuilding.moving {
            let (range, next) = slice(from);
            self.rebuilding.moving = next;
            for slot in range.clone() {
                fetch(tracker, slot, &range);
                let stays =
                    |placed: Placed| self.schedule.is_standing(placed.switch, &placed.filter) && !cx.config.clustered;
                if tracker.get_flow(slot).is_some_and(|flow| !flow.placed.is_some_and(stays)) {
                    self.place(cx, tracker, slot);
                }
            }
        }
        let mut flows = Vec::new();
        while let Some(switch) = (flows.len() < SLICE as usize).then(|| self.rebuilding.changed.pop_first()).flatten() {
            flows.extend(tracker.rules_on(switch).map(|rule| tracker.rule(rule).flow));
        }
        flows.sort_unstable();
        flows.dedup();
        flows.into_iter().for_each(|flow| self.place(cx, tracker, flow));
        let (mut job, is_wanted) = (None, |slot| self.on_demand.is_wanted(cx, tracker, tracker.flow(slot)));
        self.rebuilding.stage = match std::mem::take(&mut self.rebuilding.stage) {
            Stage::Checking(mut shortcut, from) => {
                let (range, next) = slice(from);
                range
                    .clone()
                    .inspect(|&slot| fetch(tracker, slot, &range))
                    .filter(|&slot| tracker.get_flow(slot).is_some())
                    .for_each(|slot| shortcut.add(cx, tracker, slot, is_wanted(slot)));
                if let Some(next) = next {
                    Stage::Checking(shortcut, next)
                } else if let Some(requests) = shortcut.requests(cx, tracker, &self.sites, self.sums.entry_bytes) {
                    self.adopt(requests);
                    Stage::Idle
                } else {
                    Stage::Copying(Box::new(Problem::new(self.sites.clone())), 0)
                }
            }
            Stage::Copying(mut problem, from) => {
                let (range, next) = slice(from);
                let mut flow = cemon_plan::Flow::new(Vec::new());
                let slots = range.clone().inspect(|&slot| fetch(tracker, slot, &range));
                for slot in slots.filter(|&slot| tracker.get_flow(slot).is_some()) {
                    let rules = describe(cx, tracker, slot, &mut flow);
                    flow.wanted = is_wanted(slot);
                    other_rules(cx, tracker, slot, &rules).for_each(|(_, other)| _ = problem.add(&other));
                    // A flow without live rules, or on a switch that has just attached, is left to repair.
                    problem.add(&flow).ok();
                }
                match next {
                    Some(next) => Stage::Copying(problem, next),
                    None => {
                        let mut options = self.options.clone();
                        // The search starts from the plan in force, and may run once a round, so it gets a small share of a core.
                        options.effort = (0.02 * cx.config.interval.as_secs_f64()).min(1.0);
                        options.current = self.schedule.standing();
                        job = Some(PlanJob { problem: *problem, options, epoch: self.rebuilding.epoch });
                        Stage::Planning
                    }
                }
            }
            other => other,
        };
        job
    }

    pub(crate) fn finish(&mut self, result: PlanResult) {
        if result.epoch == self.rebuilding.epoch {
            self.adopt(result.requests);
        }
    }

    pub(crate) fn adopt(&mut self, requests: Vec<(SwitchId, Filter)>) {
        self.schedule.adopt(requests);
        self.rebuilding.count += 1;
        (self.rebuilding.stage, self.rebuilding.moving) = (Stage::Idle, Some(0));
    }
}
