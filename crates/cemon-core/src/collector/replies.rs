//! Replies and refusals: counters go to the tracker, and a filter that is mishandled is not used again.

use cemon_openflow::{ErrorMessage, Field, FlowStats, FlowUpdate, PortNo, StatsReply, Version};
use cemon_plan::Filter;

use super::channel::{Asked, Channel, MUTE};
use super::{Ask, Collector, paper_bytes};
use crate::engine::Parts;
use crate::tracker::recognition::BATCH;
use crate::{Fault, Purpose, SwitchId, Time};

impl Channel {
    /// Finds a request that the switch is answering. Answers to later requests buy the oldest no time.
    fn hear(&mut self, now: Time, xid: u32) -> Option<usize> {
        let index = self.in_flight.iter().position(|asked| asked.xid == xid)?;
        if self.in_flight[index].sent <= self.in_flight[0].sent {
            self.progress = self.progress.max(now);
        }
        Some(index)
    }

    /// Takes a request out of flight.
    fn finish(&mut self, now: Time, xid: u32) -> Option<Asked> {
        let index = self.hear(now, xid)?;
        self.in_flight.remove(index)
    }

    /// Stops using a kind of filter on this switch.
    pub(super) fn distrust(&mut self, parts: &mut Parts, switch: SwitchId, ask: Ask, what: &str) {
        let (before, filter) = ((self.filters, self.only_dumps, self.sieve.is_proven()), ask.plan_filter());
        match filter {
            _ if ask.is_sifting() => self.sieve.distrust(),
            Filter::Cookie { .. } => self.filters.cookie_mask = 0,
            Filter::Table(_) => self.filters.table = false,
            Filter::OutPort(_) => self.filters.out_port = false,
            Filter::InPort(_) => self.filters.in_port = false,
            Filter::Ports(..) => (self.filters.in_port, self.filters.out_port) = (false, false),
            Filter::Source(_) | Filter::Destination(_) => self.filters.prefix = false,
            _ => self.only_dumps = true,
        }
        if before != (self.filters, self.only_dumps, self.sieve.is_proven()) {
            let kind = if ask.is_sifting() {
                "the requests that skip idle rules".to_owned()
            } else {
                format!("the filter {filter:?}")
            };
            parts.network.fault(
                switch,
                Fault::BadFilter,
                format_args!("it {what} {kind}, so that kind is no longer used"),
            );
            parts.network.changed = true;
            // The rest of this round would fail in the same way.
            self.queue.retain(|(ask, _)| !ask.is_for_rules());
            self.queue.push_back((Ask::Sweep, false));
        }
    }
}

impl Ask {
    pub(super) fn plan_filter(self) -> Filter {
        match self {
            Self::Rules(filter, _) | Self::Due(filter, _) => filter,
            Self::Rule(_) => Filter::Flow(0),
            _ => Filter::Everything,
        }
    }
}

impl Collector {
    /// Takes one part of a statistics reply.
    pub(crate) fn reply(&mut self, parts: &mut Parts, switch: SwitchId, xid: u32, body: StatsReply, more: bool) {
        let is_rules = matches!(body, StatsReply::Flows(_));
        let sum = if let StatsReply::Aggregate(sum) = body { Some(sum) } else { None };
        match body {
            StatsReply::Flows(entries) => self.entries(parts, switch, xid, &entries),
            StatsReply::Aggregate(sum) => self.channels[switch as usize].sieve.judge_trial(xid, &sum),
            StatsReply::Monitor(updates) => updates.iter().for_each(|update| self.update(parts, switch, xid, update)),
            StatsReply::Ports(ports) => {
                for port in ports {
                    parts.share_port(switch, &port);
                    parts.network.port_counters(parts.now, switch, port, parts.config.interval);
                }
            }
            StatsReply::PortList(ports) => {
                ports.into_iter().for_each(|port| parts.network.list_port(parts.now, switch, port))
            }
            StatsReply::Groups(groups) => {
                parts.network[switch].group_counters.extend(groups.into_iter().map(|it| (it.group, (parts.now, it))))
            }
            StatsReply::Meters(meters) => {
                parts.network[switch].meter_counters.extend(meters.into_iter().map(|it| (it.meter, (parts.now, it))))
            }
            StatsReply::GroupList(groups) => {
                self.channels[switch as usize].groups.extend(groups.into_iter().map(|it| (it.group, it.buckets)))
            }
            StatsReply::Description(description) => {
                let owner = &mut parts.network[switch];
                let prompt = description.hardware == "Open vSwitch";
                (owner.rule_refresh.trusted, owner.port_refresh.trusted, owner.description) =
                    (prompt, prompt, Some(description));
            }
            _ => {}
        }
        let channel = &mut self.channels[switch as usize];
        if let Some(index) = channel.hear(parts.now, xid) {
            let asked = &mut channel.in_flight[index];
            (asked.spent, asked.sum) = (true, sum);
            if asked.ask.is_aggregate() != sum.is_some() || (asked.ask.is_for_rules() && sum.is_none()) != is_rules {
                self.garbled(parts, switch, xid, "a reply is of another kind than its request");
            } else if !more {
                self.answered(parts, switch, xid);
            }
        } else if let Some(index) = channel.doubts.iter().position(|doubt| doubt.xid == xid) {
            channel.doubts.remove(index);
            parts.network.fault(
                switch,
                Fault::StrayReply,
                "a reply went on after its last part, so it removes no flow",
            );
        }
    }

    fn entries(&mut self, parts: &mut Parts, switch: SwitchId, xid: u32, entries: &[FlowStats]) {
        let channel = &mut self.channels[switch as usize];
        let mut asked = channel.in_flight.iter_mut().find(|asked| asked.xid == xid);
        let mut ignored = None;
        let mut known = [None; BATCH];
        for (index, entry) in entries.iter().enumerate() {
            let Parts { now, config, network, tracker, .. } = parts;
            if index % BATCH == 0 && !network[switch].is_v10() {
                known = tracker.recognize(switch, &entries[index..]);
            }
            let rule =
                known[index % BATCH].inspect(|&rule| tracker.take_entry(*now, config, network, rule, xid, entry));
            let rule = rule.or_else(|| tracker.entry(*now, config, network, switch, xid, entry));
            let (Some(asked), Some(rule)) = (&mut asked, rule) else { continue };
            if parts.config.clustered {
                parts.share_rule(rule);
            }
            let awaited = match asked.ask {
                Ask::Rules(Filter::Everything, _) | Ask::Sweep => true,
                Ask::Rules(filter, _) => parts.tracker.is_planned(rule, &filter),
                Ask::Part(_) => false,
                other => other == Ask::Rule(rule),
            };
            asked.awaited = asked.awaited.saturating_add(awaited.into());
            if !awaited && !asked.filter.selects(entry) {
                ignored = Some(asked.ask);
            }
        }
        if let Some(asked) = asked {
            asked.entries = asked.entries.saturating_add(entries.len() as u32);
        }
        if let Some(ask) = ignored {
            channel.distrust(parts, switch, ask, "ignores");
        }
    }

    fn update(&mut self, parts: &mut Parts, switch: SwitchId, xid: u32, update: &FlowUpdate) {
        let channel = &mut self.channels[switch as usize];
        match update {
            // A dump of 1.0 shows such a rule without the fields that it cannot express, and only the dump says how.
            FlowUpdate::Rule(_, rule)
                if parts.network[switch].is_v10() && rule.encoded_len(Version::V1_0).is_none() =>
            {
                channel.sweep.bring_forward(parts.now);
                let is_ipv6 = rule.matching.exact(Field::ETH_TYPE) == Some(0x86dd);
                if !is_ipv6 && !std::mem::replace(&mut parts.network[switch].hides_fields, true) {
                    parts.network.groups_version += 1;
                }
            }
            // The rules that were there at first are left to the dump, which has their counters.
            FlowUpdate::Rule(..) if channel.in_flight.iter().any(|asked| asked.xid == xid) => {}
            FlowUpdate::Rule(change, rule) => {
                parts.tracker.report(parts.now, &parts.config, &mut parts.network, switch, *change, rule)
            }
            FlowUpdate::Paused | FlowUpdate::Resumed => channel.sweep.bring_forward(parts.now),
            _ => {}
        }
    }

    /// Notes that a request has its whole answer.
    pub(crate) fn answered(&mut self, parts: &mut Parts, switch: SwitchId, xid: u32) {
        let channel = &mut self.channels[switch as usize];
        let Some(asked) = channel.finish(parts.now, xid) else { return };
        self.busy.push(switch);
        match asked.ask {
            Ask::PortList => parts.network.port_list_done(switch, asked.sent),
            Ask::Groups => parts.network[switch].group_counters.retain(|_, (read, _)| *read >= asked.sent),
            Ask::Meters => parts.network[switch].meter_counters.retain(|_, (read, _)| *read >= asked.sent),
            Ask::GroupList if parts.network[switch].groups != channel.groups => {
                parts.network[switch].groups = std::mem::take(&mut channel.groups);
                parts.network.groups_version += 1;
            }
            Ask::Monitor(_) => channel.monitored = true,
            Ask::Tap(token) => self.tapped.push((token, asked.sum)),
            _ => {}
        }
        if asked.ask.purpose() == Purpose::Polling {
            let bytes = paper_bytes(parts, switch, asked.entries, asked.sum.is_some());
            self.paper_bytes += bytes;
            self.planned_bytes +=
                if channel.in_round && matches!(asked.ask, Ask::Rules(..) | Ask::Rule(_)) { bytes } else { 0 };
        }
        if !asked.ask.is_for_rules() {
            return;
        }
        channel.answered = Some(parts.now);
        parts.network.set_stale(switch, false);

        match asked.ask {
            _ if asked.ask.is_dump() => self.dump_done(parts, switch, &asked),
            Ask::Rules(_, expected) if asked.awaited >= expected => {}
            Ask::Rule(_) if asked.awaited > 0 => {}
            Ask::Due(..) => {}
            Ask::Count(_) | Ask::Probe(_) => channel.sifted(parts, switch, &asked),
            Ask::Part(node) => {
                let members = channel.sieve.members(node).collect();
                self.doubt(parts, switch, &asked, members);
            }
            _ => channel.short.push(asked),
        }
        let channel = &mut self.channels[switch as usize];
        if !channel.awaits(Ask::is_for_rules) {
            channel.in_round = false;
            channel.sieve.try_out(parts, switch);
            if !channel.short.is_empty() {
                self.doubt_the_missing(parts, switch);
            }
        }
    }

    /// Takes an error that answers a request.
    pub(crate) fn refused(&mut self, parts: &mut Parts, switch: SwitchId, xid: u32, error: &ErrorMessage) {
        let channel = &mut self.channels[switch as usize];
        let Some(asked) = channel.finish(parts.now, xid) else { return };
        self.busy.push(switch);
        if asked.ask.is_dump() {
            parts.network.fault(
                switch,
                Fault::BadFilter,
                format_args!("it refuses a dump, with error {}.{}", error.kind, error.code),
            );
            parts.network.set_stale(switch, true);
        } else if asked.ask.is_for_rules() {
            channel.distrust(parts, switch, asked.ask, "refuses");
        } else if matches!(asked.ask, Ask::Ports(port) if port != PortNo::ANY) {
            // That port may just have gone, which says nothing about the others.
            channel.push(parts.now, Ask::Ports(PortNo::ANY));
        } else {
            channel.muted.push((asked.ask, parts.now + MUTE));
        }
    }

    /// Gives up on a request whose reply cannot be understood. It removes no flow.
    pub(crate) fn garbled(&mut self, parts: &mut Parts, switch: SwitchId, xid: u32, why: impl std::fmt::Display) {
        parts.network.fault(switch, Fault::BadMessage, format_args!("a message was discarded: {why}"));
        let channel = &mut self.channels[switch as usize];
        channel.doubts.retain(|doubt| doubt.xid != xid);
        // Unasked, it may have been the report of a new rule.
        let ask = channel.finish(parts.now, xid).map(|asked| asked.ask);
        if ask.is_none_or(|ask| ask.is_dump()) {
            channel.sweep.bring_forward(parts.now);
        }
        if ask.is_some_and(|ask| ask.is_sifting()) {
            channel.sieve.doubt(parts.now);
        }
        self.busy.push(switch);
    }
}
