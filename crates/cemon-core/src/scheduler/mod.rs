//! The scheduler: tells the planner about switches and flows, and keeps every flow in the plan.

pub(crate) mod describe;
mod due;
mod rebuild;
mod shortcut;

use cemon_plan::{Costs, Filter, Filters, Options, Schedule, Scheme, Site};

pub use self::rebuild::{PlanJob, PlanResult};
use crate::collector::Collector;
use crate::engine::Parts;
use crate::tracker::{FlowSlot, RuleSlot};
use crate::{Config, Mode, SwitchId, view};

/// A slow switch counts as this many times as far away, so that only flows which pass no other are read there.
const SLOWNESS: u32 = 100;

/// A flow's place in the plan.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Placed {
    pub(crate) rule: RuleSlot,
    pub(crate) switch: SwitchId,
    pub(crate) filter: Filter,
    /// At the flow's nearest switch: the hops, its entry, and the rest of a request for it alone.
    nearest: [u16; 3],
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

    sums: Sums,
    rebuilding: rebuild::Rebuilding,
    /// The rounds so far, and what other schemes would have spent on them.
    pub(crate) rounds: u64,
    pub(crate) paper: view::Comparison,
    pub(crate) wire: view::Comparison,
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

            sums,
            rebuilding,
            rounds: 0,
            paper,
            wire,
        }
    }

    /// Starts over under a new configuration, and keeps the books.
    pub(crate) fn restart(&mut self, parts: &mut Parts, collector: &Collector) {
        let rebuilding = std::mem::take(&mut self.rebuilding);
        *self =
            Self { rounds: self.rounds, paper: self.paper, wire: self.wire, rebuilding, ..Self::new(&parts.config) };
        parts.tracker.flows.iter_mut().for_each(|(_, flow)| flow.placed = None);
        self.review_switches(parts, collector);
        self.rebuilding.start_over();
    }

    pub(crate) fn requests(&self, switch: SwitchId) -> Vec<(Filter, u32)> {
        self.schedule.requests(switch)
    }

    /// The requests that this instance sends in each round.
    pub(crate) fn round(&self, parts: &Parts, switch: SwitchId) -> Vec<(Filter, u32)> {
        let is_polled = parts.config.polls_flows() && !parts.network[switch].is_remote();
        if is_polled { self.requests(switch) } else { Vec::new() }
    }

    pub(crate) fn standing(&self) -> Vec<(SwitchId, Filter)> {
        self.schedule.standing()
    }

    fn site(&self, parts: &Parts, collector: &Collector, switch: SwitchId) -> Site {
        let costs = if self.options.scheme == Scheme::Mcps { Costs::PAPER } else { wire_costs(parts, switch) };
        let mut site = Site::new(costs);
        let owner = &parts.network[switch];
        site.hops = owner.share.map_or_else(|| owner.hops.clone(), |share| vec![Some(share.hops)]);
        // When another instance's readings stop, the flows that also pass this one's switches are read there.
        site.hops.retain(|_| owner.is_readable() && !owner.is_silent());
        site.filters = collector
            .channel(switch)
            .filter(|channel| !channel.only_dumps)
            .map_or(Filters::NONE, |channel| channel.filters);
        if parts.config.mode != Mode::Controller {
            site.filters.cookie_mask = 0;
        }
        if collector.channel(switch).is_some_and(|channel| channel.is_slow(parts.now) && !parts.config.clustered) {
            site.hops.iter_mut().flatten().for_each(|hops| *hops *= SLOWNESS);
        }
        site.limit_work(parts.tracker.size_of(switch).0, parts.config.interval);
        site
    }

    /// Describes the switches anew. If one's reach or filters have changed, its flows are placed again.
    pub(crate) fn review_switches(&mut self, parts: &Parts, collector: &Collector) {
        for switch in parts.network.ids() {
            let site = self.site(parts, collector, switch);

            self.schedule.set_site(switch, site.clone(), parts.tracker.size_of(switch).0);
            match self.sites.get_mut(switch as usize) {
                Some(old) => {
                    if (&old.hops, old.filters) != (&site.hops, site.filters) {
                        self.rebuilding.switch_changed(switch);
                    }
                    *old = site;
                }
                None => {
                    self.sites.push(site);
                    if parts.tracker.size_of(switch).0 > 0 {
                        self.rebuilding.switch_changed(switch);
                    }
                }
            }
        }
    }

    pub(crate) fn vacate(&mut self, placed: &Placed) {
        self.schedule.release(placed.switch, &placed.filter);
        self.sums.change(placed, u64::wrapping_sub);
    }

    /// Finds a flow its place in the plan, at the rule where it is read now unless another is better.
    pub(crate) fn place(&mut self, parts: &mut Parts, slot: FlowSlot) {
        let old = parts.tracker.flow_mut(slot).placed.take();
        if let Some(old) = &old {
            self.vacate(old);
        }
        let mut flow = cemon_plan::Flow::new(Vec::with_capacity(8));
        let rules = describe::describe(parts, slot, &mut flow);
        // A table that has only just been dumped must not be taken for one that is quickly walked.
        flow.hops.iter().for_each(|hop| self.schedule.set_rules(hop.switch, parts.tracker.size_of(hop.switch).0));
        let current = old.map(|old| old.rule).or(parts.tracker.flow(slot).tally.anchor);
        // Instances of a cluster must choose alike, whatever each has seen before.
        let preferred = rules.iter().position(|&rule| Some(rule) == current && !parts.config.clustered);
        let Some(placement) = flow.wanted.then(|| self.schedule.place(slot, &flow, preferred)).flatten() else {
            return;
        };

        let reachable =
            rules.iter().map(|&rule| parts.tracker.rule(rule)).filter(|rule| parts.network[rule.switch].is_readable());
        let nearest = reachable.min_by_key(|rule| parts.network[rule.switch].distance()).map_or([0; 3], |rule| {
            let costs = wire_costs(parts, rule.switch);
            let matching = if flow.hops[placement.hop].unique_cookie { 0 } else { costs.flow_match };
            [parts.network[rule.switch].distance() as u16, rule.entry_bytes, costs.request + matching + costs.reply]
        });
        let placed = Placed { rule: rules[placement.hop], switch: placement.switch, filter: placement.filter, nearest };
        self.sums.change(&placed, u64::wrapping_add);
        self.rebuilding.placed(old.is_none(), &placed);
        parts.tracker.flow_mut(slot).placed = Some(placed);
    }

    /// Books what the baselines would spend on the round that is starting.
    pub(crate) fn count_round(&mut self, parts: &Parts) {
        let paper = Costs::PAPER;
        let (overhead, entry) = (u64::from(paper.request + paper.reply), u64::from(paper.entry));
        self.rounds += 1;
        self.paper.floor += self.sums.hops * entry;
        self.paper.per_flow += self.sums.hops * (overhead + entry);
        self.wire.floor += self.sums.entry_bytes;
        self.wire.per_flow += self.sums.entry_bytes + self.sums.overhead_bytes;
        for switch in parts.network.ids().filter(|&switch| parts.network[switch].is_readable()) {
            let ((rules, bytes), costs) = (parts.tracker.size_of(switch), wire_costs(parts, switch));
            let hops = u64::from(parts.network[switch].distance());
            self.paper.poll_all += (overhead + entry * rules as u64) * hops;
            self.wire.poll_all += (u64::from(costs.request + costs.reply) + bytes) * hops;
        }
    }
}

pub(crate) fn wire_costs(parts: &Parts, switch: SwitchId) -> Costs {
    if parts.network[switch].is_v10() { Costs::OPENFLOW_1_0 } else { Costs::OPENFLOW_1_3 }
}
