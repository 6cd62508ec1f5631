//! The scheduler: tells the planner about switches and flows, and keeps every flow in the plan.

pub(crate) mod describe;
mod due;
mod on_demand;
mod rebuild;
mod shortcut;

use cemon_plan::{Costs, Filter, Filters, Options, Schedule, Scheme, Site};

pub(crate) use self::due::DueRequest;
use self::on_demand::OnDemand;
pub use self::rebuild::{PlanJob, PlanResult};
use crate::base::{Comparison, Config, Mode, SwitchId};
use crate::network::Context;
use crate::tracker::{Changes, FlowChange, FlowSlot, Placed, Tracker};

/// A slow switch counts as this many times as far away, so that it is asked only for flows that pass no other switch.
const SLOWNESS: u32 = 100;

/// What the collector has found out about a switch.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Abilities {
    /// The filters that it handles right.
    pub(crate) filters: Filters,
    /// Whether it has lately failed to keep up with the rounds.
    pub(crate) is_slow: bool,
}

/// Sums over the flows in the plan, from which the baselines follow.
#[derive(Debug, Default)]
struct Sums {
    flows: u64,
    hops: u64,
    entry_bytes: u64,
    overhead_bytes: u64,
}

impl Sums {
    fn change(&mut self, placed: &Placed, apply: fn(u64, u64) -> u64) {
        let [hops, entry, overhead] = placed.nearest.map(u64::from);
        (self.flows, self.hops) = (apply(self.flows, 1), apply(self.hops, hops));
        self.entry_bytes = apply(self.entry_bytes, entry * hops);
        self.overhead_bytes = apply(self.overhead_bytes, overhead * hops);
    }
}

#[derive(Debug)]
pub(crate) struct Scheduler {
    options: Options,
    schedule: Schedule,
    sites: Vec<Site>,
    pub(crate) on_demand: OnDemand,
    sums: Sums,
    rebuilding: rebuild::Rebuilding,
    /// The rounds so far, and what other schemes would have spent on them.
    pub(crate) rounds: u64,
    pub(crate) paper: Comparison,
    pub(crate) wire: Comparison,
}

impl Scheduler {
    pub(crate) fn new(config: &Config) -> Self {
        let mut options = Options::from(config.scheme);
        options.seed = (config.secret >> 64) as u64 ^ config.secret as u64;
        let (sums, rebuilding, paper, wire) = Default::default();
        Self {
            schedule: Schedule::new(options.clone()),
            options,
            sites: Vec::new(),
            on_demand: OnDemand::default(),
            sums,
            rebuilding,
            rounds: 0,
            paper,
            wire,
        }
    }

    /// Starts over under a new configuration, and keeps its sums of costs.
    pub(crate) fn restart(&mut self, cx: &Context, tracker: &mut Tracker, abilities: impl Fn(SwitchId) -> Abilities) {
        let rebuilding = std::mem::take(&mut self.rebuilding);
        let Self { rounds, paper, wire, on_demand, .. } = *self;
        *self = Self { rounds, paper, wire, on_demand, rebuilding, ..Self::new(cx.config) };
        tracker.clear_plan();
        self.review_switches(cx, tracker, abilities);
        self.rebuilding.start_over();
    }

    pub(crate) fn requests(&self, switch: SwitchId) -> Vec<(Filter, u32)> {
        self.schedule.requests(switch)
    }

    /// The requests that this instance sends in each round.
    pub(crate) fn round(&self, cx: &Context, switch: SwitchId) -> Vec<(Filter, u32)> {
        let is_polled = cx.config.polls_flows() && !cx.network[switch].is_remote();
        if is_polled { self.requests(switch) } else { Vec::new() }
    }

    pub(crate) fn standing(&self) -> Vec<(SwitchId, Filter)> {
        self.schedule.standing()
    }

    fn site(&self, cx: &Context, tracker: &Tracker, switch: SwitchId, abilities: Abilities) -> Site {
        let costs = if self.options.scheme == Scheme::Mcps { Costs::PAPER } else { cx.network[switch].costs() };
        let mut site = Site::new(costs);
        // The few bytes that name an input port are no reason to read flows further from their sources.
        site.costs.port_match = 0;
        let owner = &cx.network[switch];
        site.hops = owner.share.map_or_else(|| owner.hops.clone(), |share| vec![Some(share.hops)]);
        // When another instance's readings stop, the flows that also pass this one's switches are read there.
        site.hops.retain(|_| owner.is_readable() && !owner.is_silent());
        site.filters = abilities.filters;
        if cx.config.mode != Mode::Controller {
            site.filters.cookie_mask = 0;
        }
        if abilities.is_slow && !cx.config.clustered {
            site.hops.iter_mut().flatten().for_each(|hops| *hops *= SLOWNESS);
        }
        site.limit_work(tracker.size_of(switch).0, cx.config.interval);
        site
    }

    /// Describes the switches anew. If one's reach or filters have changed, its flows are placed again.
    pub(crate) fn review_switches(
        &mut self,
        cx: &Context,
        tracker: &Tracker,
        abilities: impl Fn(SwitchId) -> Abilities,
    ) {
        for switch in cx.network.ids() {
            let site = self.site(cx, tracker, switch, abilities(switch));
            self.schedule.set_site(switch, site.clone(), tracker.size_of(switch).0);
            match self.sites.get_mut(switch as usize) {
                Some(old) => {
                    if (&old.hops, old.filters) != (&site.hops, site.filters) {
                        self.rebuilding.switch_changed(switch);
                    }
                    *old = site;
                }
                None => {
                    self.sites.push(site);
                    if tracker.size_of(switch).0 > 0 {
                        self.rebuilding.switch_changed(switch);
                    }
                }
            }
        }
    }

    /// Takes the flows that are gone out of the plan, and places those that have changed.
    pub(crate) fn follow(&mut self, cx: &Context, tracker: &mut Tracker, changes: &Changes) {
        for change in &changes.flows {
            if let FlowChange::Removed { id, was_shown: true, placed } = change {
                placed.iter().for_each(|placed| self.vacate(placed));
                self.flow_ended(*id);
            }
        }
        let mut last = None;
        for flow in changes.changed().filter(|&flow| last.replace(flow) != Some(flow)) {
            if tracker.exists(flow) {
                self.place(cx, tracker, flow.slot);
            }
        }
    }

    fn vacate(&mut self, placed: &Placed) {
        self.schedule.release(placed.switch, &placed.filter);
        self.sums.change(placed, u64::wrapping_sub);
    }

    /// Finds a flow its place in the plan, at the rule where it is read now unless another is better.
    fn place(&mut self, cx: &Context, tracker: &mut Tracker, slot: FlowSlot) {
        let old = tracker.flow(slot).placed;
        if let Some(old) = &old {
            self.vacate(old);
        }
        if !self.on_demand.is_wanted(cx, tracker, tracker.flow(slot)) {
            return tracker.read_at(slot, None, false);
        }
        let mut flow = cemon_plan::Flow::new(Vec::with_capacity(8));
        let rules = describe::describe(cx, tracker, slot, &mut flow);
        // The planner needs each table's present size, or it would take a table that was only just dumped for a small
        // one.
        flow.hops.iter().for_each(|hop| self.schedule.set_rules(hop.switch, tracker.size_of(hop.switch).0));
        let current = old.map(|old| old.rule).or(tracker.flow(slot).anchor());
        // Instances of a cluster must choose alike, whatever each has seen before.
        let preferred = rules.iter().position(|&rule| Some(rule) == current && !cx.config.clustered);
        let Some(placement) = self.schedule.place(slot, &flow, preferred) else {
            return tracker.read_at(slot, None, true);
        };

        let reachable =
            rules.iter().map(|&rule| tracker.rule(rule)).filter(|rule| cx.network[rule.switch].is_readable());
        let nearest = reachable.min_by_key(|rule| cx.network[rule.switch].distance()).map_or([0; 3], |rule| {
            let costs = cx.network[rule.switch].costs();
            let matching = if flow.hops[placement.hop].unique_cookie { 0 } else { costs.flow_match };
            [cx.network[rule.switch].distance() as u16, rule.entry_bytes, costs.request + matching + costs.reply]
        });
        let placed = Placed { rule: rules[placement.hop], switch: placement.switch, filter: placement.filter, nearest };
        self.sums.change(&placed, u64::wrapping_add);
        self.rebuilding.placed(old.is_none(), &placed);
        tracker.read_at(slot, Some(placed), true);
    }

    /// Adds what the baselines would spend on the round that is starting.
    pub(crate) fn count_round(&mut self, cx: &Context, tracker: &Tracker, vanishing: impl Fn(SwitchId) -> (u64, u64)) {
        let paper = Costs::PAPER;
        let (overhead, entry) = (u64::from(paper.request + paper.reply), u64::from(paper.entry));
        self.rounds += 1;
        self.paper.floor += self.sums.hops * entry;
        self.paper.per_flow += self.sums.hops * (overhead + entry);
        self.wire.floor += self.sums.entry_bytes;
        self.wire.per_flow += self.sums.entry_bytes + self.sums.overhead_bytes;
        for switch in cx.network.ids().filter(|&switch| cx.network[switch].is_readable()) {
            let hops = u64::from(cx.network[switch].distance());
            // Rules that have gone from the switch are kept for a moment, but would be in no dump.
            let (rules, bytes) = vanishing(switch);
            self.paper.poll_all += (overhead + entry * (tracker.size_of(switch).0 as u64).saturating_sub(rules)) * hops;
            self.wire.poll_all += tracker.dump_bytes(cx.network, switch).saturating_sub(bytes) * hops;
        }
    }
}
