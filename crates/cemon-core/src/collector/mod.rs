//! The collector: sends each round's requests, a few at a time, and follows up on those that fail.

mod budget;
mod census;
mod channel;
mod demand;
mod edge_ports;
mod events;
mod hazards;
mod idle_rules;
mod missing_rules;
mod pace;
mod replies;
mod request;
mod scope;
mod sweep;

use std::time::Duration;

use cemon_openflow::{Aggregate, PortNo};
use cemon_plan::{Costs, Filter, Filters};

use self::channel::{Channel, InFlight, SLOW, WINDOW};
pub(crate) use self::idle_rules::AGGREGATE;
use self::request::Request;
use crate::base::{Fault, Mode, SwitchId, Time, trim};
use crate::network::{Context, Notice, Place};
use crate::scheduler::{Abilities, Scheduler};
use crate::tracker::{Changes, RuleSlot, Tracker};

/// A port's record, and with it a request and a reply's header.
const PORT_RECORD: usize = 112;
pub(crate) const PORT_BYTES: usize = PORT_RECORD + 40;

/// Something that an instance of a cluster may have to tell the others.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Polled {
    /// The switch has had its turn in a round.
    Switch(SwitchId),
    /// The rule has been read.
    Rule(RuleSlot),
}

#[derive(Debug, Default)]
pub(crate) struct Collector {
    channels: Vec<Channel>,
    /// Switches that may have requests to send.
    busy: Vec<SwitchId>,
    deadline: Time,
    pace: pace::Pace,
    demand: demand::Demand,
    /// Switches that have just answered a dump in full.
    dumped: Vec<SwitchId>,
    /// Rules to read beside the plan: to compare them with others, and because their switch has changed them.
    checks: Vec<RuleSlot>,
    verifications: Vec<RuleSlot>,
    /// In a cluster, what has been read since the last call of `take_polled`.
    polled: Vec<Polled>,
    /// The cost of the requests for rules so far: their bytes by the paper's sizes, times their hops.
    pub(crate) paper_bytes: u64,
    /// Like `paper_bytes`, but for the rounds' requests as they were planned, before aggregates replaced any.
    pub(crate) planned_bytes: u64,
    /// The answers to tasks' aggregate requests, by their tokens.
    sums: Vec<(u64, Option<Aggregate>)>,
}

/// A request and its reply by the paper's sizes, times their hops.
fn paper_bytes(cx: &Context, switch: SwitchId, entries: u32, is_aggregate: bool) -> u64 {
    let Costs { request, reply, entry, .. } = Costs::PAPER;
    let bytes = u64::from(request + reply + if is_aggregate { AGGREGATE } else { 0 });
    (bytes + u64::from(entry) * u64::from(entries)) * u64::from(cx.network[switch].own_distance())
}

impl Collector {
    pub(crate) fn deadline(&self) -> Time {
        if self.busy.is_empty() { self.deadline.min(self.pace.deadline) } else { Time::ZERO }
    }

    /// Restarts the timeouts of all requests in flight, so that they run from `until`.
    pub(crate) fn restart_timeouts(&mut self, until: Time) {
        self.channels.iter_mut().for_each(|channel| channel.progress = channel.progress.max(until));
    }

    pub(crate) fn channel(&self, switch: SwitchId) -> Option<&Channel> {
        self.channels.get(switch as usize)
    }

    pub(crate) fn abilities(&self, now: Time, switch: SwitchId) -> Abilities {
        let channel = self.channel(switch);
        let filters = channel.filter(|channel| !channel.only_dumps).map_or(Filters::NONE, |channel| channel.filters);
        Abilities { filters, is_slow: channel.is_some_and(|channel| now < channel.slow_until) }
    }

    /// Notes that another instance of a cluster has had an answer from a switch.
    pub(crate) fn answered_elsewhere(&mut self, switch: SwitchId, when: Time) {
        self.channels[switch as usize].answered = Some(when);
    }

    pub(crate) fn follow(&mut self, changes: &Changes) {
        self.checks.extend(&changes.to_read);
        self.verifications.extend(&changes.to_verify);
        let unmeasured = changes.ended().map(|ending| &ending.description).filter(|it| it.details.is_incomplete);
        for leg in unmeasured.flat_map(|description| description.outline.legs.iter()) {
            self.channels.get_mut(leg.switch as usize).into_iter().for_each(|channel| channel.events.repeats = 0);
        }
    }

    pub(crate) fn take_dumped(&mut self) -> Vec<SwitchId> {
        std::mem::take(&mut self.dumped)
    }

    pub(crate) fn take_polled(&mut self) -> Vec<Polled> {
        std::mem::take(&mut self.polled)
    }

    pub(crate) fn take_sums(&mut self) -> Vec<(u64, Option<Aggregate>)> {
        std::mem::take(&mut self.sums)
    }

    /// Asks every switch for the counters of all its ports, groups and meters.
    pub(crate) fn read_counters(&mut self, cx: &Context) {
        for (switch, channel) in (0..).zip(&mut self.channels).filter(|(switch, _)| cx.network[*switch].is_readable()) {
            if !channel.awaits(Request::is_for_counters) {
                let requests = [Request::Ports(PortNo::ANY), Request::Groups, Request::Meters];
                requests
                    .into_iter()
                    .take(if cx.network[switch].is_v10() { 1 } else { 3 })
                    .for_each(|request| channel.push(cx.now, request));
                self.busy.push(switch);
            }
        }
    }

    /// Whether counters of rules or ports are on their way from a switch.
    pub(crate) fn is_asking(&self, switch: SwitchId) -> bool {
        self.channel(switch).is_some_and(|channel| {
            channel.awaits(|request| request.is_for_rules() || matches!(request, Request::Ports(_)))
        })
    }

    /// Asks a switch for the events of a new role, and for all its rules.
    pub(crate) fn start_anew(&mut self, cx: &mut Context, switch: SwitchId) {
        self.choose_events_anew(cx, switch);
        if !std::mem::replace(&mut self.channels[switch as usize].is_newcomer, true) {
            self.pace.newcomers.push_back(switch);
        }
    }

    pub(crate) fn is_reading_counters(&self) -> bool {
        self.channels.iter().any(|channel| channel.awaits(Request::is_for_counters))
    }

    /// Asks again for the events that the configuration needs.
    pub(crate) fn reconfigure(&mut self, cx: &mut Context) {
        for switch in (0..self.channels.len() as SwitchId)
            .filter(|&switch| cx.network[switch].connection.is_some())
            .collect::<Vec<_>>()
        {
            self.choose_events_anew(cx, switch);
            let channel = &mut self.channels[switch as usize];
            if !channel.monitored
                && !channel.budget.is_dumping()
                && !channel.census.is_on()
                && !channel.awaits(|request| matches!(request, Request::Monitor(_)))
            {
                Request::monitors(cx, switch).for_each(|request| channel.push(cx.now, request));
                channel.sweep.hasten(cx.now, Duration::ZERO);
            }
        }
    }

    /// Starts over with a switch that has connected or disconnected.
    pub(crate) fn reset(&mut self, cx: &mut Context, tracker: &Tracker, switch: SwitchId) {
        let v10 = cx.network[switch].is_v10();
        self.channels.resize_with(cx.network.switches.len(), || Channel::new(v10));
        let channel = &mut self.channels[switch as usize];
        let was_newcomer = channel.is_newcomer;
        channel.suspect_in_flight(cx, switch);
        *channel = Channel {
            answered: channel.answered,
            suspects: std::mem::take(&mut channel.suspects),
            ..Channel::new(v10)
        };
        channel.withhold(cx.now);
        if was_newcomer {
            self.pace.newcomers.retain(|&waiting| waiting != switch);
        }
        if cx.network[switch].connection.is_none() {
            return;
        }
        let first =
            if v10 { (cx.config.mode == Mode::Controller).then_some(Request::Config) } else { Some(Request::PortList) };
        // The age of its ports shows whether it has restarted, or has started since another switch went.
        let is_successor = channel.answered.is_some()
            || cx.network.switches.iter().any(|it| it.version.is_some() && it.connection.is_none());
        let ports = (is_successor && !v10).then_some(Request::Ports(PortNo::ANY));
        let requests =
            [first, Some(Request::Description), ports].into_iter().flatten().chain(Request::monitors(cx, switch));
        channel.is_newcomer = true;
        self.pace.newcomers.push_back(switch);
        requests.for_each(|request| channel.push(cx.now, request));
        channel.idle_rules.new_round(cx, tracker, switch);
        channel.next_port_list = cx.now + cx.config.blind_sweep;
        self.choose_events_anew(cx, switch);
        self.read_every_port(cx, switch);
        self.busy.push(switch);
    }

    /// Reads all ports of a switch on which they are all followed, so that their loads count from now on.
    pub(crate) fn read_every_port(&mut self, cx: &Context, switch: SwitchId) {
        if cx.network.reads_every_port(switch) && cx.network[switch].connection.is_some() && cx.config.polls_ports() {
            self.read_port(cx, Place { switch, port: PortNo::ANY });
        }
    }

    /// Asks for what no event reports: groups, and for an observer in 1.0 the ports.
    fn poll_facts(&mut self, cx: &mut Context, switch: SwitchId) {
        let (channel, owner) = (&mut self.channels[switch as usize], &cx.network[switch]);
        let unreported = owner.is_v10() && cx.config.mode == Mode::Observer && cx.now >= channel.next_port_list;
        if (!owner.ports_known || unreported) && !channel.awaits(|request| *request == Request::PortList) {
            channel.next_port_list = cx.now + cx.config.blind_sweep;
            channel.push(cx.now, Request::PortList);
        }
        if cx.now >= owner.groups_due && !owner.is_v10() && !channel.awaits(Request::is_for_buckets) {
            cx.notify(Notice::GroupsRequested(switch));
            channel.groups.clear();
            channel.push(cx.now, Request::GroupSizes);
        }
    }

    fn poll_ports(&mut self, cx: &Context, tracker: &Tracker, switch: SwitchId, mut ports: Vec<PortNo>) {
        let owner = &cx.network[switch];
        let last_read = |port: &PortNo| Some(owner.ports.get(port)?.last.as_ref()?.0);
        let is_left_out =
            |port: &PortNo| cx.now - last_read(port).unwrap_or(owner.since) > cx.config.cluster_patience();
        ports.retain(|port| !owner.is_remote() || is_left_out(port) && !owner.is_silent());
        let channel = &mut self.channels[switch as usize];
        if channel.awaits(|request| matches!(request, Request::Ports(_))) {
            return;
        }
        if cx.network.reads_every_port(switch) && cx.config.polls_ports() {
            ports = edge_ports::due(cx, tracker, switch).map_or(vec![PortNo::ANY], |more| [ports, more].concat());
            ports.sort_unstable();
            ports.dedup();
        }
        if ports.len() * PORT_BYTES > PORT_BYTES - PORT_RECORD + owner.ports.len() * PORT_RECORD {
            channel.push(cx.now, Request::Ports(PortNo::ANY));
        } else {
            ports.into_iter().for_each(|port| channel.push(cx.now, Request::Ports(port)));
        }
    }

    fn poll_rules(&mut self, cx: &mut Context, tracker: &Tracker, scheduler: &Scheduler, switch: SwitchId) {
        let channel = &mut self.channels[switch as usize];
        let stale = cx.network[switch].stale;
        channel.walks = 0;
        trim(&mut channel.queue);
        channel.in_flight.shrink_to(16);
        channel.idle_rules.new_round(cx, tracker, switch);
        if channel.awaits(Request::is_dump) || channel.in_round && channel.awaits(Request::is_for_rules) {
            // After a late round the next may come soon, which is not the switch's fault.
            let had_time = cx.now - channel.last_turn >= cx.config.interval * 3 / 4;
            if channel.in_round && had_time && !stale && channel.answered.is_some() {
                channel.overruns += 2;
                if channel.overruns >= 4 {
                    channel.slow_until = cx.now + SLOW;
                }
                cx.fault(switch, Fault::Overrun, "the last round of polls has not ended, so this one is left out");
            }
            return;
        }
        (channel.overruns, channel.last_turn) = (channel.overruns.min(4).saturating_sub(1), cx.now);
        if cx.now >= channel.widen.0 {
            channel.window = WINDOW;
        }
        let requests = scheduler.round(cx, switch);
        let dump = matches!(requests[..], [(Filter::Everything, _)]) || channel.only_dumps && !requests.is_empty();
        let is_due = channel.sweep.claim(cx.now, tracker.size_of(switch).0, &mut self.pace.sweeps);
        // A switch whose flow cache covers all its flows has no requests, and need not be dumped every round.
        let is_left_to_cache = cx.leaves_rules_to_cache() && cx.network[switch].is_cached && requests.is_empty();
        if is_left_to_cache && channel.budget.is_dumping() {
            channel.sweep.bring_forward(cx.now + cx.config.blind_sweep);
        }
        let sweep = stale || is_due || channel.budget.is_dumping() && !is_left_to_cache;
        channel.in_round = true;
        if sweep || dump && channel.only_dumps {
            channel.idle_rules.charge(cx, tracker, switch, Request::Sweep, 0);
            return channel.push(cx.now, if dump { Request::DUMP } else { Request::Sweep });
        }
        let requests = requests.into_iter().filter_map(|(filter, flows)| match filter {
            Filter::Flow(flow) => Some(Request::Rule(tracker.flow(flow).placed?.rule)),
            _ => Some(Request::Rules(filter, flows)),
        });
        // A dump stands for all of a switch's requests, whichever they were.
        let wanted = |rule, filter: &Filter| match dump {
            true => tracker.flow(tracker.rule(rule).flow).placed.is_some_and(|placed| placed.rule == rule),
            false => tracker.is_planned(rule, filter),
        };
        for request in
            channel.queue_reads(cx, tracker, switch, requests.collect(), wanted, &mut self.pace.search_effort)
        {
            let entries = match request {
                Request::Rules(Filter::Everything, _) => tracker.size_of(switch).0 as u32,
                Request::Rules(_, flows) => flows,
                _ => 1,
            };
            self.planned_bytes += paper_bytes(cx, switch, entries, false);
        }
        channel.in_round = channel.awaits(Request::is_for_rules);
    }

    /// Reads the rules that the tracker has asked for, beside the plan: one by one, or by a dump where that is cheaper.
    pub(crate) fn check(&mut self, cx: &mut Context, tracker: &mut Tracker) {
        let mut rules = std::mem::take(&mut self.checks);
        rules.retain(|&rule| tracker.claim_check(cx, rule));
        let verifies = !self.verifications.is_empty();
        rules.extend(self.verifications.drain(..).filter(|&rule| tracker.get_rule(rule).is_some()));
        rules.sort_unstable_by_key(|&rule| (tracker.rule(rule).switch, rule));
        rules.dedup();
        for rules in rules.chunk_by(|&a, &b| tracker.rule(a).switch == tracker.rule(b).switch) {
            let switch = tracker.rule(rules[0]).switch;
            let channel = &mut self.channels[switch as usize];
            let is_dumped_anyway = channel.budget.is_dumping() && !cx.leaves_rules_to_cache();
            if !cx.network[switch].is_readable() || channel.awaits(Request::is_dump) || is_dumped_anyway {
                continue;
            }
            let size = tracker.size_of(switch).0;
            channel.walks += rules.iter().filter(|&&rule| !tracker.has_unique_cookie(cx.network, rule)).count();
            // A walk of the table costs a switch about a ninth of a dump, and a quarter of a microsecond a rule.
            if channel.only_dumps || rules.len() * 2 > size + 1 || channel.walks > 9 && channel.walks * size > 40_000 {
                // Dumps of a large network wait for their turns.
                if tracker.rule_count() > pace::MANY_RULES {
                    // A switch that was dumped in every round would keep its flows' totals from settling.
                    channel.sweep.hasten(cx.now, cx.config.interval * 4)
                } else {
                    channel.push(cx.now, Request::DUMP)
                }
            } else {
                for &rule in rules {
                    // Only an entry shows whether a rule has been reset. To compare counters, an aggregate is shorter.
                    let is_counted = channel.idle_rules.is_proven()
                        && tracker.has_unique_cookie(cx.network, rule)
                        && !tracker.rule(rule).counter.may_be_reset();
                    let count = Request::Count { rule, by_cookie: true };
                    channel.push(cx.now, if is_counted && !verifies { count } else { Request::Rule(rule) });
                }
            }
            self.busy.push(switch);
        }
    }

    /// Sends what each switch's window has room for.
    pub(crate) fn flush(&mut self, cx: &mut Context, tracker: &Tracker) {
        for switch in std::mem::take(&mut self.busy) {
            let channel = &mut self.channels[switch as usize];
            while channel.in_flight.len() < channel.window {
                let Some((request, second_try)) = channel.queue.pop_front() else { break };
                let Some((message, filter)) = request.message(cx, tracker, channel, switch) else { continue };
                let Some(xid) = cx.send(switch, request.purpose(), message) else {
                    continue;
                };
                if channel.in_flight.is_empty() {
                    channel.progress = cx.now;
                }
                channel.in_flight.push_back(InFlight {
                    request,
                    xid,
                    sent: cx.now,
                    is_last_try: second_try,
                    filter,
                    entries: 0,
                    awaited: 0,
                    sum: None,
                });
            }
            self.deadline = self.deadline.min(channel.timeout());
        }
    }

    pub(crate) fn tick(&mut self, cx: &mut Context, tracker: &mut Tracker) {
        if cx.now < self.deadline {
            return;
        }
        self.deadline = Time::NEVER;
        for switch in 0..self.channels.len() as SwitchId {
            if self.channels[switch as usize].timeout() <= cx.now {
                self.channels[switch as usize].time_out(cx, switch);
                self.busy.push(switch);
            }
            self.review_missing(cx, tracker, switch);
            let channel = &self.channels[switch as usize];
            self.deadline = self
                .deadline
                .min(channel.timeout())
                .min(channel.missing.front().map_or(Time::NEVER, |missing| missing.until));
        }
    }
}
