//! The collector: sends each round's requests, a few at a time, and follows up on those that fail.

mod ask;
mod channel;
mod demand;
mod doubts;
mod edge_ports;
mod pace;
mod replies;
mod scope;
mod sieve;
mod sweep;
mod thrift;

use std::time::Duration;

use cemon_openflow::{Aggregate, PortNo};
use cemon_plan::{Costs, Filter};

pub(crate) use self::ask::{Ask, has_unique_cookie};
use self::channel::{Asked, Channel, SLOW, WINDOW};
pub(crate) use self::sieve::AGGREGATE;
use crate::engine::Parts;
use crate::scheduler::Scheduler;
use crate::tracker::RuleSlot;
use crate::{Fault, Mode, SwitchId, Time};

/// A port's record, and with it a request and a reply's header.
const PORT_RECORD: usize = 112;
pub(crate) const PORT_BYTES: usize = PORT_RECORD + 40;

#[derive(Debug, Default)]
pub(crate) struct Collector {
    channels: Vec<Channel>,
    /// Switches that may have requests to send.
    busy: Vec<SwitchId>,
    deadline: Time,
    pace: pace::Pace,
    demand: demand::Demand,
    /// Switches that have just answered a dump in full.
    pub(crate) dumped: Vec<SwitchId>,
    /// The requests for rules so far, by the paper's sizes and times their hops.
    pub(crate) paper_bytes: u64,
    /// The same for the requests of the rounds as they were planned, before aggregates stood in for any.
    pub(crate) planned_bytes: u64,
    /// The answers to tasks' aggregate requests, by their tokens.
    pub(crate) tapped: Vec<(u64, Option<Aggregate>)>,
}

/// A request and its reply by the paper's sizes, times their hops.
fn paper_bytes(parts: &Parts, switch: SwitchId, entries: u32, is_aggregate: bool) -> u64 {
    let Costs { request, reply, entry, .. } = Costs::PAPER;
    let bytes = u64::from(request + reply + if is_aggregate { AGGREGATE } else { 0 });
    (bytes + u64::from(entry) * u64::from(entries)) * u64::from(parts.network[switch].own_distance())
}

impl Collector {
    pub(crate) fn deadline(&self) -> Time {
        if self.busy.is_empty() { self.deadline.min(self.pace.deadline) } else { Time::ZERO }
    }

    /// Counts the time that switches take to answer from then on.
    pub(crate) fn excuse(&mut self, until: Time) {
        self.channels.iter_mut().for_each(|channel| channel.progress = channel.progress.max(until));
    }

    pub(crate) fn channel(&self, switch: SwitchId) -> Option<&Channel> {
        self.channels.get(switch as usize)
    }

    pub(crate) fn channel_mut(&mut self, switch: SwitchId) -> &mut Channel {
        &mut self.channels[switch as usize]
    }

    /// Asks every switch for the counters of all its ports, groups and meters.
    pub(crate) fn read_counters(&mut self, parts: &Parts) {
        for (switch, channel) in
            (0..).zip(&mut self.channels).filter(|(switch, _)| parts.network[*switch].is_readable())
        {
            if !channel.awaits(Ask::is_for_counters) {
                let asks = [Ask::Ports(PortNo::ANY), Ask::Groups, Ask::Meters];
                asks.into_iter()
                    .take(if parts.network[switch].is_v10() { 1 } else { 3 })
                    .for_each(|ask| channel.push(parts.now, ask));
                self.busy.push(switch);
            }
        }
    }

    /// Whether counters of rules or ports are on their way from a switch.
    pub(crate) fn is_asking(&self, switch: SwitchId) -> bool {
        self.channel(switch)
            .is_some_and(|channel| channel.awaits(|ask| ask.is_for_rules() || matches!(ask, Ask::Ports(_))))
    }

    /// Asks a switch for the events of a new role, and for all its rules.
    pub(crate) fn start_anew(&mut self, parts: &mut Parts, switch: SwitchId) {
        self.choose_events(parts, switch);
        if !std::mem::replace(&mut self.channels[switch as usize].is_newcomer, true) {
            self.pace.newcomers.push_back(switch);
        }
    }

    pub(crate) fn is_reading_counters(&self) -> bool {
        self.channels.iter().any(|channel| channel.awaits(Ask::is_for_counters))
    }

    /// Asks again for the events that the configuration needs.
    pub(crate) fn reconfigure(&mut self, parts: &mut Parts) {
        for switch in (0..self.channels.len() as SwitchId)
            .filter(|&switch| parts.network[switch].connection.is_some())
            .collect::<Vec<_>>()
        {
            self.choose_events(parts, switch);
            let channel = &mut self.channels[switch as usize];
            if !channel.monitored
                && !channel.thrift.is_dumping()
                && !channel.awaits(|ask| matches!(ask, Ask::Monitor(_)))
            {
                Ask::monitor(parts, switch).into_iter().for_each(|ask| channel.push(parts.now, ask));
                channel.sweep.hasten(parts.now, Duration::ZERO);
            }
        }
    }

    /// Starts over with a switch that has connected or disconnected.
    pub(crate) fn reset(&mut self, parts: &mut Parts, switch: SwitchId) {
        let v10 = parts.network[switch].is_v10();
        self.channels.resize_with(parts.network.switches.len(), || Channel::new(v10));
        let channel = &mut self.channels[switch as usize];
        let was_newcomer = channel.is_newcomer;
        *channel = Channel { answered: channel.answered, ..Channel::new(v10) };
        if was_newcomer {
            self.pace.newcomers.retain(|&waiting| waiting != switch);
        }
        if parts.network[switch].connection.is_none() {
            return;
        }
        let first =
            if v10 { (parts.config.mode == Mode::Controller).then_some(Ask::Config) } else { Some(Ask::PortList) };
        let asks = [first, Some(Ask::Description), Ask::monitor(parts, switch)];
        channel.is_newcomer = true;
        self.pace.newcomers.push_back(switch);
        asks.into_iter().flatten().for_each(|ask| channel.push(parts.now, ask));
        channel.sieve.new_round(parts, switch);
        channel.next_port_list = parts.now + parts.config.blind_sweep;
        self.choose_events(parts, switch);
        self.read_described_ports(parts, switch);
        self.busy.push(switch);
    }

    /// Reads all ports of a switch that a database describes, so that their loads count from now on.
    pub(crate) fn read_described_ports(&mut self, parts: &Parts, switch: SwitchId) {
        if parts.network.is_described(switch)
            && parts.network[switch].connection.is_some()
            && parts.config.polls_ports()
        {
            self.read_port(parts, crate::network::Place { switch, port: PortNo::ANY });
        }
    }

    /// Asks for what no event reports: groups, and for an observer in 1.0 the ports.
    fn poll_facts(&mut self, parts: &mut Parts, switch: SwitchId) {
        let (channel, owner) = (&mut self.channels[switch as usize], &mut parts.network[switch]);
        let unreported = owner.is_v10() && parts.config.mode == Mode::Observer && parts.now >= channel.next_port_list;
        if (!owner.ports_known || unreported) && !channel.awaits(|ask| *ask == Ask::PortList) {
            channel.next_port_list = parts.now + parts.config.blind_sweep;
            channel.push(parts.now, Ask::PortList);
        }
        if parts.now >= owner.groups_due && !owner.is_v10() && !channel.awaits(|ask| *ask == Ask::GroupList) {
            owner.groups_due = parts.now + parts.config.blind_sweep;
            channel.groups.clear();
            channel.push(parts.now, Ask::GroupList);
        }
    }

    fn poll_ports(&mut self, parts: &Parts, switch: SwitchId, mut ports: Vec<PortNo>) {
        let owner = &parts.network[switch];
        let last_read = |port: &PortNo| Some(owner.ports.get(port)?.last.as_ref()?.0);
        let is_left_out =
            |port: &PortNo| parts.now - last_read(port).unwrap_or(owner.since) > crate::cluster::patience(parts);
        ports.retain(|port| !owner.is_remote() || is_left_out(port) && !owner.is_silent());
        let channel = &mut self.channels[switch as usize];
        if channel.awaits(|ask| matches!(ask, Ask::Ports(_))) {
            return;
        }
        if parts.network.is_described(switch) && parts.config.polls_ports() {
            ports = edge_ports::due(parts, switch).map_or(vec![PortNo::ANY], |more| [ports, more].concat());
            ports.sort_unstable();
            ports.dedup();
        }
        if ports.len() * PORT_BYTES > PORT_BYTES - PORT_RECORD + owner.ports.len() * PORT_RECORD {
            channel.push(parts.now, Ask::Ports(PortNo::ANY));
        } else {
            ports.into_iter().for_each(|port| channel.push(parts.now, Ask::Ports(port)));
        }
    }

    fn poll_rules(&mut self, parts: &mut Parts, scheduler: &Scheduler, switch: SwitchId) {
        let channel = &mut self.channels[switch as usize];
        let stale = parts.network[switch].stale;
        channel.walks = 0;
        crate::trim(&mut channel.queue);
        channel.in_flight.shrink_to(16);
        channel.sieve.new_round(parts, switch);
        if channel.awaits(Ask::is_dump) || channel.in_round && channel.awaits(Ask::is_for_rules) {
            // After a late round the next may come soon, which is not the switch's fault.
            let had_time = parts.now - channel.last_turn >= parts.config.interval * 3 / 4;
            if channel.in_round && had_time && !stale && channel.answered.is_some() {
                channel.overruns += 2;
                if channel.overruns >= 4 {
                    channel.slow_until = parts.now + SLOW;
                }
                parts.network.fault(
                    switch,
                    Fault::Overrun,
                    "the last round of polls has not ended, so this one is left out",
                );
            }
            return;
        }
        (channel.overruns, channel.last_turn) = (channel.overruns.min(4).saturating_sub(1), parts.now);
        if parts.now >= channel.widen.0 {
            channel.window = WINDOW;
        }
        let requests = scheduler.round(parts, switch);
        let dump = matches!(requests[..], [(Filter::Everything, _)]) || channel.only_dumps && !requests.is_empty();
        let is_due = channel.sweep.claim(parts.now, parts.tracker.size_of(switch).0, &mut self.pace.sweeps);
        // Nothing waits for the rules of a switch whose cache stands for them all.
        let is_spared = parts.spares_rules() && parts.network[switch].is_cached && requests.is_empty();
        if is_spared && channel.thrift.is_dumping() {
            channel.sweep.bring_forward(parts.now + parts.config.blind_sweep);
        }
        let sweep = stale || is_due || channel.thrift.is_dumping() && !is_spared;
        channel.in_round = true;
        if sweep || dump && channel.only_dumps {
            channel.sieve.charge(parts, switch, Ask::Sweep, 0);
            return channel.push(parts.now, if dump { Ask::DUMP } else { Ask::Sweep });
        }
        let asks = requests.into_iter().filter_map(|(filter, flows)| match filter {
            Filter::Flow(flow) => Some(Ask::Rule(parts.tracker.flow(flow).placed?.rule)),
            _ => Some(Ask::Rules(filter, flows)),
        });
        // A dump stands for all of a switch's requests, whichever they were.
        let tracker = &parts.tracker;
        let wanted = |rule, filter: &Filter| match dump {
            true => tracker.flow(tracker.rule(rule).flow).placed.is_some_and(|placed| placed.rule == rule),
            false => tracker.is_planned(rule, filter),
        };
        for ask in channel.sift(parts, switch, asks.collect(), wanted, &mut self.pace.sifting) {
            let entries = match ask {
                Ask::Rules(Filter::Everything, _) => tracker.size_of(switch).0 as u32,
                Ask::Rules(_, flows) => flows,
                _ => 1,
            };
            self.planned_bytes += paper_bytes(parts, switch, entries, false);
        }
        channel.in_round = channel.awaits(Ask::is_for_rules);
    }

    /// Reads rules now, beside the plan: one by one, or by a dump where that is cheaper.
    pub(crate) fn check(&mut self, parts: &mut Parts, mut rules: Vec<RuleSlot>) {
        // The answer to one check can call for another, so a flow gets at most two in a round.
        rules.retain(|&rule| {
            let Some(flow) = parts.tracker.rules.get(rule as usize).map(|rule| rule.flow) else { return false };
            let checked = &mut parts.tracker.flow_mut(flow).checked;
            let due = *checked == Time::NEVER || parts.now - *checked >= parts.config.interval / 2;
            *checked = if due { parts.now } else { *checked };
            due
        });
        let parts = &*parts;
        rules.sort_unstable_by_key(|&rule| (parts.tracker.rule(rule).switch, rule));
        rules.dedup();
        for rules in rules.chunk_by(|&a, &b| parts.tracker.rule(a).switch == parts.tracker.rule(b).switch) {
            let switch = parts.tracker.rule(rules[0]).switch;
            let channel = &mut self.channels[switch as usize];
            if !parts.network[switch].is_readable() || channel.awaits(Ask::is_dump) {
                continue;
            }
            let size = parts.tracker.size_of(switch).0;
            channel.walks += rules.iter().filter(|&&rule| !ask::has_unique_cookie(parts, rule)).count();
            // A walk of the table costs a switch about a ninth of a dump, and a quarter of a microsecond a rule.
            if channel.only_dumps || rules.len() * 2 > size + 1 || channel.walks > 9 && channel.walks * size > 40_000 {
                // Dumps of a large network wait for their turns.
                if parts.tracker.rules.len() > pace::MANY_RULES {
                    // A switch that was dumped in every round would keep its flows' totals from settling.
                    channel.sweep.hasten(parts.now, parts.config.interval * 4)
                } else {
                    channel.push(parts.now, Ask::DUMP)
                }
            } else {
                rules.iter().for_each(|&rule| channel.push(parts.now, Ask::Rule(rule)));
            }
            self.busy.push(switch);
        }
    }

    /// Sends what each switch's window has room for.
    pub(crate) fn flush(&mut self, parts: &mut Parts) {
        for switch in std::mem::take(&mut self.busy) {
            let channel = &mut self.channels[switch as usize];
            while channel.in_flight.len() < channel.window {
                let Some((ask, second_try)) = channel.queue.pop_front() else { break };
                let Some((message, filter)) = ask.message(parts, channel, switch) else { continue };
                let Some(xid) = parts.network.send(switch, ask.purpose(), message) else {
                    continue;
                };
                if channel.in_flight.is_empty() {
                    channel.progress = parts.now;
                }
                channel.in_flight.push_back(Asked {
                    ask,
                    xid,
                    sent: parts.now,
                    spent: second_try,
                    filter,
                    entries: 0,
                    awaited: 0,
                    sum: None,
                });
            }
            self.deadline = self.deadline.min(channel.timeout());
        }
    }

    pub(crate) fn tick(&mut self, parts: &mut Parts) {
        if parts.now < self.deadline {
            return;
        }
        self.deadline = Time::NEVER;
        for switch in 0..self.channels.len() as SwitchId {
            if self.channels[switch as usize].timeout() <= parts.now {
                self.channels[switch as usize].time_out(parts, switch);
                self.busy.push(switch);
            }
            self.settle_doubts(parts, switch);
            let channel = &self.channels[switch as usize];
            self.deadline = self
                .deadline
                .min(channel.timeout())
                .min(channel.doubts.front().map_or(Time::NEVER, |doubt| doubt.until));
        }
    }
}
