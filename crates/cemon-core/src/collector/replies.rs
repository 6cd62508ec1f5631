//! Replies and refusals: counters go to the tracker, and a filter that is mishandled is not used again.

use std::time::Duration;

use cemon_openflow::{
    Aggregate, ErrorMessage, Field, FlowEntries, FlowMonitor, FlowRemoved, FlowUpdate, PortNo, StatsReply, Version,
};
use cemon_plan::Filter;

use super::channel::{Channel, InFlight, MUTE};
use super::{Collector, Polled, Request, hazards, paper_bytes};
use crate::base::{Fault, Purpose, Selection, SwitchId, Time};
use crate::network::{Context, Notice};
use crate::tracker::rule::Rule;
use crate::tracker::{Answered, Tracker};

const LAST_TABLE: u8 = 254;

impl Channel {
    /// Finds a request that the switch is answering. Replies to newer requests do not extend the oldest request's timeout.
    fn note_progress(&mut self, now: Time, xid: u32) -> Option<usize> {
        let index = self.in_flight.iter().position(|pending| pending.xid == xid)?;
        if self.in_flight[index].sent <= self.in_flight[0].sent {
            self.progress = self.progress.max(now);
        }
        Some(index)
    }

    /// Takes a request out of flight.
    fn finish(&mut self, now: Time, xid: u32) -> Option<InFlight> {
        let index = self.note_progress(now, xid)?;
        self.in_flight.remove(index)
    }

    pub(super) fn stop_using(&mut self, request: Request) {
        match request.plan_filter() {
            _ if request.skips_idle_rules() => self.idle_rules.distrust(),
            Filter::Cookie { .. } => self.filters.cookie_mask = 0,
            Filter::Table(_) => self.filters.table = false,
            Filter::OutPort(_) => self.filters.out_port = false,
            Filter::InPort(_) => self.filters.in_port = false,
            Filter::Ports(..) => (self.filters.in_port, self.filters.out_port) = (false, false),
            Filter::Source(_) | Filter::Destination(_) => self.filters.prefix = false,
            _ => self.only_dumps = true,
        }
    }

    /// Stops using a kind of filter on this switch. `misdeed` is what the switch has done wrong, if it is to blame.
    pub(super) fn distrust(&mut self, cx: &mut Context, switch: SwitchId, request: Request, misdeed: Option<&str>) {
        let (before, filter) = ((self.filters, self.only_dumps, self.idle_rules.is_proven()), request.plan_filter());
        self.stop_using(request);
        if before != (self.filters, self.only_dumps, self.idle_rules.is_proven()) {
            let kind = if request.skips_idle_rules() {
                "the requests that skip idle rules".to_owned()
            } else {
                format!("the filter {filter:?}")
            };
            match misdeed {
                Some(what) => {
                    cx.fault(switch, Fault::BadFilter, format_args!("it {what} {kind}, so that kind is no longer used"))
                }
                None => {
                    tracing::info!(switch = %cx.network[switch].dpid, "one of its rules cannot be read by {kind}, so that kind is no longer used")
                }
            }
            cx.notify(Notice::Changed);
            // The rest of this round's requests would fail in the same way, so a dump replaces them.
            self.queue.retain(|(request, _)| !request.is_for_rules());
            self.queue.push_back((Request::Sweep, false));
        }
    }
}

impl Request {
    pub(super) fn plan_filter(self) -> Filter {
        match self {
            Self::Rules(filter, _) | Self::Due(filter, _) => filter,
            Self::Rule(_) => Filter::Flow(0),
            _ => Filter::Everything,
        }
    }
}

/// What a part of a reply holds, as far as that has to fit its request.
#[derive(Debug, Clone, Copy)]
enum Content {
    Entries,
    Sum(Aggregate),
    Other,
}

impl Collector {
    /// Takes one part of a statistics reply that has no entries of rules. What it says about ports, groups and meters is for the network.
    pub(crate) fn reply(
        &mut self,
        cx: &mut Context,
        tracker: &mut Tracker,
        switch: SwitchId,
        xid: u32,
        body: StatsReply,
        more: bool,
    ) {
        let body = body.as_nicira_aggregate().map_or(body, StatsReply::Aggregate);
        let content = if let StatsReply::Aggregate(sum) = body { Content::Sum(sum) } else { Content::Other };
        match body {
            StatsReply::Aggregate(sum) => self.channels[switch as usize].idle_rules.judge_trial(xid, &sum),
            StatsReply::Monitor(updates) => {
                updates.iter().for_each(|update| self.update(cx, tracker, switch, xid, update))
            }
            StatsReply::GroupList(groups) => {
                self.channels[switch as usize].groups.extend(groups.into_iter().map(|it| (it.group, it.buckets)))
            }
            _ => {}
        }
        self.note_part(cx, tracker, (switch, xid), content, more);
    }

    /// Notes that a part of a reply has come.
    fn note_part(
        &mut self,
        cx: &mut Context,
        tracker: &mut Tracker,
        (switch, xid): (SwitchId, u32),
        content: Content,
        more: bool,
    ) {
        let is_rules = matches!(content, Content::Entries);
        let sum = if let Content::Sum(sum) = content { Some(sum) } else { None };
        let channel = &mut self.channels[switch as usize];
        if let Some(index) = channel.note_progress(cx.now, xid) {
            let pending = &mut channel.in_flight[index];
            (pending.is_last_try, pending.sum) = (true, sum);
            if pending.request.is_aggregate() != sum.is_some()
                || (pending.request.is_for_rules() && sum.is_none()) != is_rules
            {
                self.garbled(cx, switch, xid, "a reply is of another kind than its request");
            } else if !more {
                self.answered(cx, tracker, switch, xid);
            }
        } else if let Some(index) = channel.missing.iter().position(|missing| missing.xid == xid) {
            channel.missing.remove(index);
            cx.fault(switch, Fault::StrayReply, "a reply went on after its last part, so it removes no flow");
        }
    }

    /// Takes one part of a reply about rules.
    pub(crate) fn entries(
        &mut self,
        cx: &mut Context,
        tracker: &mut Tracker,
        switch: SwitchId,
        xid: u32,
        reply: &FlowEntries,
    ) {
        let entries = match tracker.recognize(switch, reply) {
            Ok(entries) => entries,
            Err(error) => return self.garbled(cx, switch, xid, error),
        };
        let channel = &mut self.channels[switch as usize];
        let mut pending = channel.in_flight.iter_mut().find(|pending| pending.xid == xid);
        let (mut ignored, is_clustered, hides_fields) = (None, cx.config.clustered, cx.network[switch].hides_fields);
        let selection = pending.as_ref().map(|pending| match pending.request {
            Request::Rules(Filter::Everything, _) | Request::Sweep => Selection::All,
            _ if pending.entries as usize + entries.len() > 1 => Selection::Several,
            _ => Selection::One,
        });
        let request = Answered { xid, sent: pending.as_ref().map(|pending| pending.sent), selection };
        tracker.read_entries(cx, switch, request, &entries, |tracker, entry, rule| {
            let Some(pending) = &mut pending else { return };
            self.polled.extend(is_clustered.then_some(Polled::Rule(rule)));
            let awaited = match pending.request {
                Request::Rules(Filter::Everything, _) | Request::Sweep => true,
                Request::Rules(filter, _) => tracker.is_planned(rule, &filter),
                Request::Part(_) => false,
                other => other == Request::Rule(rule),
            };
            pending.awaited = pending.awaited.saturating_add(awaited.into());
            // The entry has the last word, since it can be older than the controller's last change to the rule.
            let is_selected = |rule: &Rule| {
                rule.is_selected_by(&pending.filter)
                    || entry.decode(&mut Default::default()).is_ok_and(|entry| pending.filter.selects(&entry))
            };
            if !awaited && !hides_fields && !is_selected(tracker.rule(rule)) && tracker.rule(rule).is_ordinary() {
                ignored = Some(pending.request);
            }
        });
        if let Some(pending) = pending {
            pending.entries = pending.entries.saturating_add(entries.len() as u32);
        }
        if let Some(request) = ignored {
            channel.distrust(cx, switch, request, Some("ignores"));
        }
        self.note_part(cx, tracker, (switch, xid), Content::Entries, reply.more);
    }

    fn update(&mut self, cx: &mut Context, tracker: &mut Tracker, switch: SwitchId, xid: u32, update: &FlowUpdate) {
        let channel = &mut self.channels[switch as usize];
        match update {
            // Open vSwitch reports the rules of its hidden last table, and leaves them out of dumps. On a switch that
            // has no such table, a dump shows the first rule there.
            FlowUpdate::Rule(_, rule)
                if rule.table == LAST_TABLE && tracker.occupancy(switch).all(|(table, _)| table != LAST_TABLE) =>
            {
                channel.sweep.bring_forward(cx.now + cx.config.blind_sweep);
            }
            // A dump of 1.0 shows such a rule without the fields that it cannot express, and only the dump says how.
            FlowUpdate::Rule(_, rule) if cx.network[switch].is_v10() && rule.encoded_len(Version::V1_0).is_none() => {
                channel.sweep.bring_forward(cx.now);
                let is_ipv6 = rule.matching.exact(Field::ETH_TYPE) == Some(0x86dd);
                if !is_ipv6 {
                    cx.notify(Notice::HidesFields(switch));
                }
            }
            // The rules that were there at first are left to the dump, which has their counters.
            FlowUpdate::Rule(..) if channel.in_flight.iter().any(|pending| pending.xid == xid) => {}
            FlowUpdate::Rule(change, rule) => tracker.report(cx, switch, *change, rule),
            FlowUpdate::Paused | FlowUpdate::Resumed => channel.sweep.bring_forward(cx.now),
            _ => {}
        }
    }

    /// Takes a flow-removed message.
    pub(crate) fn removed(&mut self, cx: &mut Context, tracker: &mut Tracker, switch: SwitchId, removed: &FlowRemoved) {
        let channel = &mut self.channels[switch as usize];
        let removal = tracker.removed(cx, switch, removed, channel.monitored);
        channel.events.repeats = if removal.is_repeat { channel.events.repeats.saturating_add(1) } else { 0 };
        if removal.needs_dump {
            channel.sweep.hasten(cx.now, Duration::ZERO);
        }
    }

    /// Notes that a request has its whole answer.
    pub(crate) fn answered(&mut self, cx: &mut Context, tracker: &mut Tracker, switch: SwitchId, xid: u32) {
        let channel = &mut self.channels[switch as usize];
        let Some(pending) = channel.finish(cx.now, xid) else { return };
        self.busy.push(switch);
        channel.acquit(pending.request);
        match pending.request {
            Request::PortList => cx.notify(Notice::PortsListed(switch, pending.sent)),
            Request::Groups => cx.notify(Notice::GroupsCounted(switch, pending.sent)),
            Request::Meters => cx.notify(Notice::MetersCounted(switch, pending.sent)),
            Request::GroupSizes => {
                hazards::bucket_requests(cx, switch, pending.sent)
                    .into_iter()
                    .for_each(|request| channel.push(cx.now, request));
            }
            Request::Monitor(flags) => channel.monitored |= flags & FlowMonitor::MODIFIED != 0,
            Request::Census { only_own } => channel.take_census(cx.now, only_own, pending.sum),
            Request::Aggregate(token) => self.sums.push((token, pending.sum)),
            _ => {}
        }
        if pending.request.is_for_buckets() && !channel.awaits(Request::is_for_buckets) {
            cx.notify(Notice::GroupsListed(switch, std::mem::take(&mut channel.groups)));
        }
        if pending.request.purpose() == Purpose::Polling {
            let bytes = paper_bytes(cx, switch, pending.entries, pending.sum.is_some());
            self.paper_bytes += bytes;
            self.planned_bytes +=
                if channel.in_round && matches!(pending.request, Request::Rules(..) | Request::Rule(_)) {
                    bytes
                } else {
                    0
                };
        }
        if !pending.request.is_for_rules() {
            return;
        }
        channel.answered = Some(cx.now);
        if cx.network[switch].stale {
            cx.notify(Notice::Stale(switch, false));
        }

        match pending.request {
            _ if pending.request.is_dump() => self.dump_done(cx, tracker, switch, &pending),
            Request::Rules(_, expected) if pending.awaited >= expected => {}
            Request::Rule(_) if pending.awaited > 0 => {}
            Request::Due(..) => {}
            Request::Count { .. } | Request::Probe(_) => {
                let read = channel.take_aggregate(cx, tracker, switch, &pending);
                self.polled.extend(read.into_iter().take_while(|_| cx.config.clustered).map(Polled::Rule));
            }
            Request::Part(node) => {
                let members = channel.idle_rules.members(node).collect();
                self.note_missing(cx, tracker, switch, &pending, members);
            }
            _ => channel.short.push(pending),
        }
        let channel = &mut self.channels[switch as usize];
        if !channel.awaits(Request::is_for_rules) {
            channel.in_round = false;
            channel.idle_rules.try_out(cx, tracker, switch);
            if !channel.short.is_empty() {
                self.note_short_replies(cx, tracker, switch);
            }
        }
    }

    /// Takes an error that answers a request.
    pub(crate) fn refused(
        &mut self,
        cx: &mut Context,
        tracker: &Tracker,
        switch: SwitchId,
        xid: u32,
        error: &ErrorMessage,
    ) {
        let channel = &mut self.channels[switch as usize];
        let Some(pending) = channel.finish(cx.now, xid) else { return };
        self.busy.push(switch);
        if pending.request.is_dump() {
            cx.fault(
                switch,
                Fault::BadFilter,
                format_args!("it refuses a dump, with error {}.{}", error.kind, error.code),
            );
            cx.notify(Notice::Stale(switch, true));
        } else if pending.request.is_for_rules() {
            let is_odd = matches!(pending.request, Request::Rule(rule) | Request::Count { rule, .. } if tracker.get_rule(rule).is_some_and(|rule| !rule.is_ordinary()));
            channel.distrust(cx, switch, pending.request, (!is_odd).then_some("refuses"));
        } else if matches!(pending.request, Request::Ports(port) if port != PortNo::ANY) {
            // That port may just have gone, which says nothing about the others.
            channel.push(cx.now, Request::Ports(PortNo::ANY));
        } else {
            channel.muted.push((pending.request, cx.now + MUTE));
        }
    }

    /// Gives up on a request whose reply cannot be understood. It removes no flow.
    pub(crate) fn garbled(&mut self, cx: &mut Context, switch: SwitchId, xid: u32, why: impl std::fmt::Display) {
        cx.fault(switch, Fault::BadMessage, format_args!("a message was discarded: {why}"));
        let channel = &mut self.channels[switch as usize];
        channel.missing.retain(|missing| missing.xid != xid);
        // A message that answers no request may have been the report of a new rule.
        let request = channel.finish(cx.now, xid).map(|pending| pending.request);
        if request.is_none_or(|request| request.is_dump()) {
            channel.sweep.bring_forward(cx.now);
        }
        request.filter(Request::is_risky).into_iter().for_each(|request| channel.suspect(cx, switch, request, true));
        if request.is_some_and(|request| request.skips_idle_rules()) {
            channel.idle_rules.suspend(cx.now);
        }
        self.busy.push(switch);
    }
}
