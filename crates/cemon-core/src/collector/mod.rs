//! The collector: sends each round's requests, a few at a time, and follows up on those that fail.

mod ask;
mod replies;
mod thrift;

use std::collections::VecDeque;
use std::time::Duration;

use cemon_openflow::{FlowFilter, PortNo};
use cemon_plan::{Filter, Filters};

pub(crate) use self::ask::{Ask, has_unique_cookie};
use crate::engine::Parts;
use crate::scheduler::Scheduler;
use crate::tracker::RuleSlot;
use crate::{Fault, Mode, SwitchId, Time, cookie};

/// Requests in flight. Open vSwitch stops reading a connection that has 100 replies queued.
const WINDOW: usize = 64;
/// How long a switch may make no progress on its requests. It doubles with each failure.
const PATIENCE: Duration = Duration::from_secs(2);
const MOST_PATIENCE: Duration = Duration::from_secs(32);
/// How long a reply may go on, however steadily its parts come.
const LONGEST_REPLY: Duration = Duration::from_secs(120);
/// How long a kind of request that a switch leaves unanswered is not sent to it.
const MUTE: Duration = Duration::from_secs(60);

/// How long a switch that cannot keep up with the rounds is spared.
const SLOW: Duration = Duration::from_secs(60);

/// A request in flight.
#[derive(Debug)]
struct Asked {
    ask: Ask,
    xid: u32,
    sent: Time,
    /// Whether it has had its chance: it is a repeat, or its reply has begun.
    spent: bool,
    /// What it asks for, if that is rules.
    filter: FlowFilter,
    /// The entries so far, and how many of them the request was sent for.
    entries: u32,
    awaited: u32,
}

/// Rules that a reply should have held and did not.
#[derive(Debug)]
struct Doubt {
    until: Time,
    xid: u32,
    sent: Time,
    from_dump: bool,
    rules: Vec<RuleSlot>,
}

/// The requests to one switch.
#[derive(Debug)]
pub(crate) struct Channel {
    queue: VecDeque<(Ask, bool)>,
    in_flight: VecDeque<Asked>,
    window: usize,
    /// When a narrowed window is tried at full width again, and how long the next wait is.
    widen: (Time, Duration),
    patience: Duration,
    progress: Time,
    muted: Vec<(Ask, Time)>,
    doubts: VecDeque<Doubt>,
    /// Requests since the channel was last idle that returned fewer rules than planned.
    short: Vec<Asked>,
    /// Rules that filtered requests have missed. If the next dump holds one, the filter is to blame.
    missed: Vec<(RuleSlot, Filter)>,
    /// The groups of a list that is coming in.
    groups: crate::join::effect::Groups,
    thrift: thrift::Thrift,
    next_port_list: Time,
    next_sweep: Time,
    /// Rises by two with each round that is left out and falls by one with each other. And until when the switch counts as slow for that.
    overruns: u32,
    slow_until: Time,
    /// The filters that the switch has not been found to mishandle.
    pub(crate) filters: Filters,
    /// Whether it mishandles even the request for one rule.
    pub(crate) only_dumps: bool,
    pub(crate) monitored: bool,
    /// When it last answered a request for rules.
    pub(crate) answered: Option<Time>,
}

impl Channel {
    fn new(v10: bool) -> Self {
        let mut filters = Filters::MATCH;
        filters.cookie_mask = if v10 { 0 } else { cookie::LABEL_MASK };
        Self {
            queue: VecDeque::new(),
            in_flight: VecDeque::new(),
            window: WINDOW,
            widen: (Time::ZERO, SLOW / 2),
            patience: PATIENCE,
            progress: Time::ZERO,
            muted: Vec::new(),
            doubts: VecDeque::new(),
            short: Vec::new(),
            missed: Vec::new(),
            groups: Default::default(),
            thrift: Default::default(),
            next_port_list: Time::ZERO,
            next_sweep: Time::ZERO,
            overruns: 0,
            slow_until: Time::ZERO,
            filters,
            only_dumps: false,
            monitored: false,
            answered: None,
        }
    }

    /// Has the next round dump the switch.
    pub(crate) fn sweep_soon(&mut self) {
        self.next_sweep = Time::ZERO;
    }

    pub(crate) fn is_slow(&self, now: Time) -> bool {
        now < self.slow_until
    }

    fn pending(&self) -> impl Iterator<Item = &Ask> {
        self.in_flight.iter().map(|asked| &asked.ask).chain(self.queue.iter().map(|(ask, _)| ask))
    }

    fn push(&mut self, now: Time, ask: Ask) {
        self.muted.retain(|&(_, until)| now < until);
        if !self.muted.iter().any(|(muted, _)| muted.is_like(&ask)) {
            self.queue.push_back((ask, false));
        }
    }

    fn timeout(&self) -> Time {
        self.in_flight
            .front()
            .map_or(Time::NEVER, |first| (self.progress + self.patience).min(first.sent + LONGEST_REPLY))
    }
}

#[derive(Debug, Default)]
pub(crate) struct Collector {
    channels: Vec<Channel>,
    /// Switches that may have requests to send.
    busy: Vec<SwitchId>,
    pub(crate) deadline: Time,
    /// Switches that have just answered a dump in full.
    pub(crate) dumped: Vec<SwitchId>,
    /// The requests for rules so far, by the paper's sizes and times their hops.
    pub(crate) paper_bytes: u64,
}

impl Collector {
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
            if !channel.pending().any(Ask::is_for_counters) {
                let asks = [Ask::Ports(PortNo::ANY), Ask::Groups, Ask::Meters];
                asks.into_iter()
                    .take(if parts.network[switch].is_v10() { 1 } else { 3 })
                    .for_each(|ask| channel.push(parts.now, ask));
                self.busy.push(switch);
            }
        }
    }

    pub(crate) fn is_reading_counters(&self) -> bool {
        self.channels.iter().any(|channel| channel.pending().any(Ask::is_for_counters))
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
                && !channel.pending().any(|ask| matches!(ask, Ask::Monitor(_)))
            {
                Ask::monitor(parts).into_iter().for_each(|ask| channel.push(parts.now, ask));
                channel.sweep_soon();
            }
        }
    }

    /// Starts over with a switch that has connected or disconnected.
    pub(crate) fn reset(&mut self, parts: &mut Parts, switch: SwitchId) {
        let v10 = parts.network[switch].is_v10();
        self.channels.resize_with(parts.network.switches.len(), || Channel::new(v10));
        let channel = &mut self.channels[switch as usize];
        *channel = Channel { answered: channel.answered, ..Channel::new(v10) };
        if parts.network[switch].connection.is_none() {
            return;
        }
        let first =
            if v10 { (parts.config.mode == Mode::Controller).then_some(Ask::Config) } else { Some(Ask::PortList) };
        let asks = [first, Some(Ask::Description), Ask::monitor(parts), Some(Ask::Sweep)];
        asks.into_iter().flatten().for_each(|ask| channel.push(parts.now, ask));
        channel.next_port_list = parts.now + parts.config.blind_sweep;
        self.choose_events(parts, switch);
        self.busy.push(switch);
    }

    /// Queues one round of requests to every switch.
    pub(crate) fn start_round(&mut self, parts: &mut Parts, scheduler: &Scheduler) {
        let mut ports = vec![Vec::new(); self.channels.len()];
        parts.network.links.ports_to_read().for_each(|place| ports[place.switch as usize].push(place.port));
        for (switch, ports) in (0..).zip(ports) {
            if parts.network[switch].connection.is_some() {
                if parts.config.mode == Mode::Observer {
                    self.settle_account(parts, switch);
                }
                self.poll_facts(parts, switch);
                self.poll_ports(parts, switch, ports);
                self.poll_rules(parts, scheduler, switch);
                self.busy.push(switch);
            }
        }
    }

    /// Asks for what no event reports: groups, and for an observer in 1.0 the ports.
    fn poll_facts(&mut self, parts: &mut Parts, switch: SwitchId) {
        let (channel, owner) = (&mut self.channels[switch as usize], &mut parts.network[switch]);
        let unreported = owner.is_v10() && parts.config.mode == Mode::Observer && parts.now >= channel.next_port_list;
        if (!owner.ports_known || unreported) && !channel.pending().any(|ask| *ask == Ask::PortList) {
            channel.next_port_list = parts.now + parts.config.blind_sweep;
            channel.push(parts.now, Ask::PortList);
        }
        if parts.now >= owner.groups_due && !owner.is_v10() && !channel.pending().any(|ask| *ask == Ask::GroupList) {
            owner.groups_due = parts.now + parts.config.blind_sweep;
            channel.groups.clear();
            channel.push(parts.now, Ask::GroupList);
        }
    }

    fn poll_ports(&mut self, parts: &Parts, switch: SwitchId, ports: Vec<PortNo>) {
        let channel = &mut self.channels[switch as usize];
        if channel.pending().any(|ask| matches!(ask, Ask::Ports(_))) {
            return;
        }
        // A request and a reply header are 40 bytes, and a port's record is 112.
        if ports.len() * 152 > 40 + parts.network[switch].ports.len() * 112 {
            channel.push(parts.now, Ask::Ports(PortNo::ANY));
        } else {
            ports.into_iter().for_each(|port| channel.push(parts.now, Ask::Ports(port)));
        }
    }

    fn poll_rules(&mut self, parts: &mut Parts, scheduler: &Scheduler, switch: SwitchId) {
        let channel = &mut self.channels[switch as usize];
        let stale = parts.network[switch].stale;
        if channel.pending().any(Ask::is_for_rules) {
            if !stale && channel.answered.is_some() {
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
        channel.overruns = channel.overruns.min(4).saturating_sub(1);
        if parts.now >= channel.widen.0 {
            channel.window = WINDOW;
        }
        let requests = scheduler.requests(switch);
        let dump = matches!(requests[..], [(Filter::Everything, _)]) || channel.only_dumps && !requests.is_empty();
        if dump {
            channel.push(parts.now, Ask::Rules(Filter::Everything, 0));
        } else if stale || parts.now >= channel.next_sweep || channel.thrift.is_dumping() {
            channel.push(parts.now, Ask::Sweep);
        } else {
            channel.queue.extend(requests.into_iter().filter_map(|(filter, flows)| match filter {
                Filter::Flow(flow) => Some((Ask::Rule(parts.tracker.flow(flow).placed?.rule), false)),
                _ => Some((Ask::Rules(filter, flows), false)),
            }));
        }
    }

    /// Reads rules now, beside the plan: one by one, or by a dump where that is cheaper.
    pub(crate) fn check(&mut self, parts: &Parts, mut rules: Vec<RuleSlot>) {
        rules.retain(|&rule| parts.tracker.rules.contains(rule as usize));
        rules.sort_unstable_by_key(|&rule| (parts.tracker.rule(rule).switch, rule));
        rules.dedup();
        for rules in rules.chunk_by(|&a, &b| parts.tracker.rule(a).switch == parts.tracker.rule(b).switch) {
            let switch = parts.tracker.rule(rules[0]).switch;
            let channel = &mut self.channels[switch as usize];
            let dump = Ask::Rules(Filter::Everything, 0);
            if !parts.network[switch].is_readable() || channel.queue.iter().any(|(ask, _)| ask.is_dump()) {
                continue;
            }
            let size = parts.tracker.size_of(switch).0;
            let walks = rules.iter().filter(|&&rule| !ask::has_unique_cookie(parts, rule)).count();
            // A walk of the table costs a switch about a ninth of a dump, and a quarter of a microsecond a rule.
            if channel.only_dumps || rules.len() * 2 > size + 1 || walks > 9 && walks * size > 40_000 {
                channel.push(parts.now, dump);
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
                let Some((message, filter)) = ask.message(parts, switch) else { continue };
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
                self.time_out(parts, switch);
            }
            self.settle_doubts(parts, switch);
            let channel = &self.channels[switch as usize];
            self.deadline = self
                .deadline
                .min(channel.timeout())
                .min(channel.doubts.front().map_or(Time::NEVER, |doubt| doubt.until));
        }
    }

    fn time_out(&mut self, parts: &mut Parts, switch: SwitchId) {
        let channel = &mut self.channels[switch as usize];
        let lost = std::mem::take(&mut channel.in_flight);
        let detail = format_args!("{} requests got no whole answer in {:?}", lost.len(), channel.patience);
        parts.network.fault(switch, Fault::Timeout, detail);
        self.busy.push(switch);
        // A switch that answered the requests before these may take only one at a time.
        let crowded = channel.window > 1 && lost.iter().any(|asked| asked.sent < channel.progress || asked.spent);
        let mut failed = false;
        for asked in lost.into_iter().rev() {
            if !asked.spent && (crowded || !asked.ask.is_for_rules()) {
                if std::mem::replace(&mut channel.window, 1) > 1 {
                    channel.widen = (parts.now + channel.widen.1, channel.widen.1.saturating_mul(4));
                }
                channel.queue.push_front((asked.ask, true));
            } else if asked.ask.is_for_rules() {
                failed = true;
            } else {
                channel.queue.retain(|(ask, _)| !ask.is_like(&asked.ask));
                channel.muted.push((asked.ask, parts.now + if asked.ask == Ask::PortList { PATIENCE } else { MUTE }));
                channel.window = WINDOW;
            }
        }
        if failed {
            channel.queue.retain(|(ask, _)| !ask.is_for_rules());
            channel.short.clear();
            channel.patience = (channel.patience * 2).min(MOST_PATIENCE);
            parts.network.changed |= !std::mem::replace(&mut parts.network[switch].stale, true);
        }
    }
}
