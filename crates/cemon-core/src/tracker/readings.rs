//! What switches say about their rules: entries of replies, and the flow monitor's reports.

use std::time::Duration;

use cemon_openflow::{FlowChange, FlowCounters, FlowEntry, FlowMod, FlowStats, Version};

use super::recognition::Entries;
use super::rule::{self, State};
use super::{Origin, RuleChange, RuleSlot, Tracker};
use crate::base::{Count, Counter, Fault, Rate, Reading, Selection, SwitchId, Time, cookie};
use crate::network::{Context, Network};

/// A rule that is read twice within this time gets a fingerprint. One that only sweeps read is not worth the memory.
const OFTEN: Duration = Duration::from_secs(65);

/// The request that some counters answer.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Answered {
    pub(crate) xid: u32,
    /// The switch read the counters no earlier than this. A reply can be held up, so its arrival does not tell.
    /// `None` if the request is no longer in flight, so that the reply is late or comes a second time.
    pub(crate) sent: Option<Time>,
    /// `None` if it is not known.
    pub(crate) selection: Option<Selection>,
}

impl Answered {
    /// Counters that answer no request of this instance, and were read no earlier than `sent`.
    pub(crate) fn unasked(xid: u32, sent: Time) -> Self {
        Self { xid, sent: Some(sent), selection: None }
    }
}

/// An entry's counters, which the switch has read no earlier than `sent`.
pub(super) fn reading_of(cx: &Context, switch: SwitchId, counters: FlowCounters, sent: Option<Time>) -> Reading {
    // In 1.0 every add resets the counters. A switch that speaks a later version too may have had the add in that one.
    let has_only_v10 = cx.network[switch].is_v10() && cx.config.versions().len() > 1;
    let FlowCounters { packets, bytes, duration, flags } = counters;
    let began_at_zero = has_only_v10 || flags & FlowMod::RESET_COUNTS != 0;
    Reading { packets, bytes, duration, delay: sent.map(|sent| cx.now - sent), began_at_zero, may_be_older: false }
}

impl Tracker {
    /// The rule that an entry stands for. Those of the controller are told apart by their cookies,
    /// because an old and a new one can have the same match. `xid` is that of a reply that is known to come only once.
    fn identify(&self, network: &Network, switch: SwitchId, entry: &FlowStats, xid: Option<u32>) -> Option<RuleSlot> {
        let (in_port, headers) = rule::split(&entry.matching);
        let mut alike =
            self.lookup(switch, entry.priority, in_port, &headers).filter(|(_, rule)| rule.table == entry.table);
        if self.is_ours(entry.cookie) {
            return alike.find(|(_, rule)| rule.cookie == entry.cookie).map(|(slot, _)| slot);
        }
        // 1.0 hides the fields that it cannot express, so there two entries of one reply can be
        // different rules with the same match.
        let twins = network[switch].version == Some(Version::V1_0);
        let open = alike.filter(|(_, rule)| {
            rule.state == State::Live && !self.is_ours(rule.cookie) && !(twins && Some(rule.seen_in) == xid)
        });
        let unlike = |rule: &rule::Rule| {
            (rule.cookie != entry.cookie, **rule.instructions != *entry.instructions, rule.counter.distance(entry))
        };
        let mut open = open.peekable();
        let first = open.next()?;
        Some(if open.peek().is_none() {
            first.0
        } else {
            open.chain([first]).min_by_key(|&(slot, rule)| (unlike(rule), slot))?.0
        })
    }

    /// Starts tracking a rule that another program installed, or a table-miss or probe rule of the controller.
    pub(super) fn discover(&mut self, cx: &mut Context, switch: SwitchId, entry: &FlowStats) -> Option<RuleSlot> {
        if self.rules.len() >= cx.config.limits.rules {
            cx.fault(
                switch,
                Fault::Limit,
                format_args!("rules beyond the limit of {} are not measured", cx.config.limits.rules),
            );
            return None;
        }
        let origin = if self.is_ours(entry.cookie) { Origin::Control } else { Origin::Foreign };
        // A cache has already reported what a rule counted long before it was found.
        let is_awaited = self.has_pair_rules && entry.duration.is_some_and(|age| age < cx.config.rule_lag());
        let is_reported = cx.network[switch].is_cached && entry.packets > Some(0) && !is_awaited;
        // If there are rules for pairs, the rows of the cache wait for theirs.
        let is_unbooked = self.was_added_while_away(cx, switch, entry) && (self.has_pair_rules || !is_reported);
        let flow = self.add_flow(cx.now, origin);
        let slot = self.add_rule(cx, flow, switch, entry, State::Live);
        let has_returned = self.resume_counter(cx.now, slot);
        let tracked = self.flow_mut(flow);
        let is_new = (cx.network[switch].rules_known() || has_returned) && !is_reported;
        (tracked.tally.anchor, tracked.is_new) = (Some(slot), is_new);
        if is_unbooked && !is_new && origin == Origin::Foreign {
            self.await_absence(flow, Count::ZERO);
        }
        if origin == Origin::Foreign && self.owns_cookies {
            self.show(flow);
        }
        Some(slot)
    }

    /// Takes entries of the reply to a request. `each` gets every entry that has a rule, with that rule.
    pub(crate) fn read_entries(
        &mut self,
        cx: &mut Context,
        switch: SwitchId,
        request: Answered,
        entries: &Entries,
        mut each: impl FnMut(&Self, &FlowEntry, RuleSlot),
    ) {
        let mut decoded = entries.decoded.iter();
        for (entry, &known) in entries.all.iter().zip(&entries.rules) {
            let slot = match known {
                Some(slot) if self.is_known_by(slot, entry) => {
                    self.take_counters(cx, slot, request, entry.counters);
                    Some(slot)
                }
                // An earlier entry of this reply has changed the rule.
                Some(_) => entry
                    .decode(&mut Default::default())
                    .ok()
                    .and_then(|it| self.read_entry(cx, switch, request, &it, None)),
                None => decoded.next().and_then(|it| self.read_entry(cx, switch, request, it, Some(entry.fingerprint))),
            };
            if let Some(slot) = slot {
                each(self, entry, slot);
            }
        }
    }

    /// Takes an entry of the reply to a request, and returns its rule.
    pub(crate) fn read_entry(
        &mut self,
        cx: &mut Context,
        switch: SwitchId,
        request: Answered,
        entry: &FlowStats,
        fingerprint: Option<u64>,
    ) -> Option<RuleSlot> {
        let slot = match self.identify(cx.network, switch, entry, request.sent.and(Some(request.xid))) {
            Some(slot) if self.is_unconfirmed(self.rule(slot)) => self.confirm_restored(cx, slot, request, entry)?,
            Some(slot) => slot,
            None if self.is_ours(entry.cookie) && entry.cookie != cookie::CONTROL => {
                self.changes.rules.push(RuleChange::Untracked(switch, Box::new(entry.clone())));
                return None;
            }
            None => self.discover(cx, switch, entry)?,
        };
        // The controller knows what its own rules do, and a reply may be older than its last change.
        if !self.is_ours(entry.cookie) {
            self.amend(cx.network, slot, entry.cookie, &entry.instructions);
        } else if cx.network[switch].is_fenced {
            self.follow_leader(cx.network, slot, entry);
        }
        let rule = self.rule(slot);
        let is_read_often = rule.activity.readings() > 0 && !self.is_unconfirmed(rule) && cx.now - rule.seen < OFTEN;
        // In 1.0 two rules can have entries that are alike.
        if is_read_often && rule.state == State::Live && !cx.network[switch].is_v10() {
            let is_as_listed = **rule.instructions == *entry.instructions;
            self.set_fingerprint(slot, fingerprint.filter(|_| is_as_listed));
        }
        self.take_counters(cx, slot, request, entry.counters());
        Some(slot)
    }

    #[inline]
    fn take_counters(&mut self, cx: &mut Context, slot: RuleSlot, request: Answered, counters: FlowCounters) {
        let reading = reading_of(cx, self.rule(slot).switch, counters, request.sent);
        self.count(cx, slot, reading, request.sent.unwrap_or(Time::ZERO), request.selection);
        let rule = self.rule_mut(slot);
        (rule.seen, rule.seen_in) = (cx.now, request.xid);
    }

    /// Takes what the instance that routes has made of one of its rules.
    fn follow_leader(&mut self, network: &Network, slot: RuleSlot, entry: &FlowStats) {
        if **self.rule(slot).instructions != *entry.instructions && entry.cookie != cookie::CONTROL {
            self.amend(network, slot, entry.cookie, &entry.instructions);
            self.reorder(network, self.rule(slot).flow);
        }
    }

    /// Takes a rule's counters as the aggregate that answers a request shows them.
    pub(crate) fn read_count(&mut self, cx: &mut Context, slot: RuleSlot, request: Answered, count: Count) {
        let reading =
            Reading { packets: Some(count.packets as u64), bytes: Some(count.bytes as u64), ..Reading::default() };
        self.count(cx, slot, reading, request.sent.unwrap_or(Time::ZERO), request.selection);
        let rule = self.rule_mut(slot);
        (rule.seen, rule.seen_in) = (cx.now, request.xid);
    }

    /// Takes a report of the flow monitor.
    pub(crate) fn report(&mut self, cx: &mut Context, switch: SwitchId, change: FlowChange, entry: &FlowStats) {
        if self.is_ours(entry.cookie) {
            match self.identify(cx.network, switch, entry, None) {
                _ if !cx.network[switch].is_fenced => {}
                Some(slot) if change == FlowChange::Modified => self.changes.to_verify.push(slot),
                Some(slot) => self.follow_leader(cx.network, slot, entry),
                None if change == FlowChange::Modified => {}
                None if entry.cookie == cookie::CONTROL => _ = self.discover(cx, switch, entry),
                None => self.changes.rules.push(RuleChange::Untracked(switch, Box::new(entry.clone()))),
            }
            return;
        }
        match (self.identify(cx.network, switch, entry, None), change) {
            (Some(slot), FlowChange::Removed) => self.retire(cx.now, slot),
            (Some(slot), _) => {
                // Only the report of an add has the instructions.
                if !entry.instructions.is_empty() {
                    self.amend(cx.network, slot, entry.cookie, &entry.instructions);
                }
                // The counters may have been reset. They are read at once, before they can climb past their last values.
                self.changes.to_verify.push(slot);
                self.changes
                    .rules
                    .extend(self.has_tasks.then(|| RuleChange::Uncounted(Box::new(self.rules[slot as usize].clone()))));
                let rule = self.rule_mut(slot);
                rule.counter.grow_older(rule.seen, cx.now);
                rule.counter.note_change();
                (rule.seen, rule.seen_in) = (cx.now, 0);
            }
            (None, FlowChange::Removed) => {}
            (None, _) => {
                if let Some(slot) = self.discover(cx, switch, entry) {
                    self.flow_mut(self.rule(slot).flow).rate = Rate::since(cx.now);
                    if change == FlowChange::Modified {
                        self.changes.to_verify.push(slot);
                    } else if self.rule(slot).counter.is_whole() {
                        self.rule_mut(slot).counter = Counter::new_born();
                    }
                }
            }
        }
    }
}
