//! Shows that two rules count the same packets, or finds why they may not.
//!
//! Forwards: every packet of the first rule must reach the second. Backwards: every way into the
//! second must lead back to the first. A way in from a host port is ruled out only by the assumption
//! that a source enters the network at one port. Wherever something is not known, the answer is no.

use std::cmp::Reverse;

use cemon_openflow::{Field, Match, PortNo};
use smallvec::SmallVec;

use super::Facts;
use super::effect::{Effect, Target};
use super::index::Index;
use crate::base::SwitchId;
use crate::network::{Network, Place};
use crate::tracker::rule::{Rule, State, is_wide};
use crate::tracker::{Apart, Joint, RuleSlot, Tracker};

/// Rules that one proof may look at. Beyond that it gives up.
const EFFORT: usize = 200_000;
pub(super) const SOURCES: [Field; 3] = [Field::IPV4_SRC, Field::IPV6_SRC, Field::ETH_SRC];

/// Packets by their input port, which may be [`PortNo::ANY`], and their headers.
#[derive(Clone)]
struct Packets {
    in_port: PortNo,
    /// A port at which they do not come in.
    not_from: Option<PortNo>,
    headers: Match,
}

impl Packets {
    fn new(in_port: PortNo, headers: Match) -> Self {
        Self { in_port, not_from: None, headers }
    }

    fn of(rule: &Rule) -> Self {
        Self::new(rule.in_port, Match::clone(&rule.headers))
    }

    /// The input port of those of them that come in at a port, or at any.
    fn at(&self, port: PortNo) -> Option<PortNo> {
        meet(port, self.in_port).filter(|&port| Some(port) != self.not_from)
    }

    fn are_all_matched_by(&self, rule: &Rule) -> bool {
        [PortNo::ANY, self.in_port].contains(&rule.in_port) && rule.headers.covers(&self.headers)
    }
}

/// The port that two ports or wildcards have in common.
fn meet(a: PortNo, b: PortNo) -> Option<PortNo> {
    if a == PortNo::ANY { Some(b) } else { [PortNo::ANY, a].contains(&b).then_some(a) }
}

/// The switch that a rule sends to, if it has just one output.
pub(super) fn next_switch(network: &Network, rule: &Rule) -> Option<SwitchId> {
    Some(network.links.peer(rule.exit()?)?.switch)
}

/// Drops what a link does not carry: metadata, registers and fields that are not known.
fn on_the_wire(headers: &Match) -> Match {
    let local = [Field::IN_PHY_PORT, Field::METADATA, Field::TUNNEL_ID, Field::ACTSET_OUTPUT];
    let extra = [Field::IP_FRAGMENT, Field::IP_TTL, Field::NICIRA_TCP_FLAGS, Field::ONF_TCP_FLAGS];
    headers.filtered(|field| field.width().is_some() && !local.contains(&field) || extra.contains(&field))
}

/// Whether the headers need metadata or a register to be set, which no packet has when it comes in.
fn needs_earlier_table(headers: &Match) -> bool {
    headers.fields().any(|entry| {
        (entry.field == Field::METADATA || entry.field.is_register()) && entry.value.iter().any(|&byte| byte != 0)
    })
}

pub(super) struct Prover<'a> {
    tracker: &'a Tracker,
    network: &'a Network,
    facts: &'a Facts,
    index: &'a mut Index,
    first: RuleSlot,
    effort: usize,
    /// Rules that were passed over in walks of whole tables.
    walked: usize,
    /// The first switch other than that of the first rule whose rules it has looked at, and whether there was another.
    beyond: (Option<SwitchId>, bool),
}

/// Rules with their slots.
type Rules<'a> = SmallVec<[(RuleSlot, &'a Rule); 4]>;

impl<'a> Prover<'a> {
    pub(super) fn new(
        tracker: &'a Tracker,
        network: &'a Network,
        facts: &'a Facts,
        index: &'a mut Index,
        first: RuleSlot,
    ) -> Self {
        Self { tracker, network, facts, index, first, effort: 0, walked: 0, beyond: (None, false) }
    }

    /// The rules that this proof has touched.
    pub(super) fn work(&self) -> usize {
        self.effort + self.walked
    }

    /// Whether it has looked only at the first rule's switch, and at the one that this sends to.
    pub(super) fn is_local(&self) -> bool {
        let (other, has_more) = self.beyond;
        !has_more && (other.is_none() || other == next_switch(self.network, self.tracker.rule(self.first)))
    }

    fn effect(&self, rule: &Rule) -> Effect {
        Effect::of(rule, &self.network[rule.switch].groups)
    }

    /// The rules on a switch that overlap these headers, highest priority first.
    fn near(&mut self, switch: SwitchId, headers: &Match) -> Result<Rules<'a>, Apart> {
        let tracker = self.tracker;
        if switch != tracker.rule(self.first).switch {
            self.beyond.1 |= *self.beyond.0.get_or_insert(switch) != switch;
        }
        let with_rule = |slot| (slot, tracker.rule(slot));
        let mut rules: Rules = if is_wide(headers) {
            self.walked += tracker.size_of(switch).0;
            let all = tracker.rules_on(switch).map(with_rule);
            all.filter(|(_, rule)| rule.state == State::Live && rule.headers.overlaps(headers)).collect()
        } else {
            self.index.overlapping(tracker, headers, |rule| rule.switch == switch).map(with_rule).collect()
        };
        self.spend(rules.len() + 10)?;
        rules.sort_unstable_by_key(|&(slot, rule)| (Reverse(rule.priority), slot));
        Ok(rules)
    }

    fn spend(&mut self, rules: usize) -> Result<(), Apart> {
        self.effort += rules;
        if self.effort > EFFORT { Err(Apart::TooIntricate) } else { Ok(()) }
    }

    /// Whether a rule of higher priority takes all these packets from `rule`.
    fn is_shadowed(&mut self, rule: &Rule, packets: &Packets, others: &[(RuleSlot, &Rule)]) -> Result<bool, Apart> {
        let above = &others[..others.partition_point(|(_, other)| other.priority > rule.priority)];
        self.spend(above.len())?;
        Ok(above.iter().any(|(_, other)| other.table == rule.table && packets.are_all_matched_by(other)))
    }

    /// How many other rules a request for the first rule's match returns too.
    pub(super) fn covered(&mut self) -> usize {
        let first = self.tracker.rule(self.first);
        if is_wide(&first.headers) {
            return usize::MAX;
        }
        let near = self.near(first.switch, &first.headers).unwrap_or_default();
        near.iter()
            .filter(|&&(slot, other)| {
                slot != self.first && other.table == first.table && Packets::of(other).are_all_matched_by(first)
            })
            .count()
    }

    /// The next rule that counts just the first rule's packets.
    pub(super) fn follow(&mut self) -> Result<Joint, Apart> {
        let first = self.tracker.rule(self.first);
        let effect = self.effect(first);
        let (target, rewrite) = effect.sole()?;
        let mut packets = Packets::new(first.in_port, rewrite.after(&first.headers));
        let (mut unchanged, mut resizes) = (rewrite.is_none(), rewrite.resizes);
        let (switch, mut table) = match *target {
            Target::Table(table) => (first.switch, table),
            Target::Flood => return Err(Apart::Copies),
            Target::Port(port) => {
                let peer = self.network.links.peer(Place { switch: first.switch, port }).ok_or(Apart::Leaves)?;
                // Packets that came in at that port would be counted, and not sent back.
                if first.in_port == PortNo::ANY {
                    let back =
                        self.ways_in(first.switch, first.table, &Packets { in_port: port, ..Packets::of(first) });
                    back.map_err(|why| if why == Apart::Merges { Apart::Splits } else { why })?;
                }
                packets = Packets::new(peer.port, on_the_wire(&packets.headers));
                (peer.switch, 0)
            }
        };
        loop {
            let (slot, rule) = self.taker(switch, table, &packets, unchanged)?;
            let hidden = |rule: &Rule| {
                let switch = &self.network[rule.switch];
                switch.hides_fields || switch.is_v10() && rule.headers.exact(Field::ETH_TYPE) == Some(0x86dd)
            };
            if hidden(first) || hidden(rule) {
                return Err(Apart::HiddenFields);
            }
            let why = match self
                .ways_in(switch, table, &Packets::of(rule))
                .and_then(|from_hosts| self.rule_out_hosts(rule, &from_hosts))
            {
                Ok(assumed) => return Ok(Joint { next: slot, assumed, resizes }),
                Err(why) => why,
            };
            // A rule that counts more may still pass everything on to one that does not.
            let effect = self.effect(rule);
            let Ok((Target::Table(next), rewrite)) = effect.sole() else { return Err(why) };
            (table, packets.headers) = (*next, rewrite.after(&packets.headers));
            (unchanged, resizes) = (unchanged && rewrite.is_none(), resizes || rewrite.resizes);
        }
    }

    /// The one rule of a table that takes all these packets.
    fn taker(
        &mut self,
        switch: SwitchId,
        table: u8,
        packets: &Packets,
        unchanged: bool,
    ) -> Result<(RuleSlot, &'a Rule), Apart> {
        let first = self.tracker.rule(self.first);
        let mut taker: Option<(RuleSlot, &Rule)> = None;
        let near = self.near(switch, &packets.headers)?;
        for (slot, rule) in
            near.into_iter().filter(|(_, rule)| rule.table == table && meet(rule.in_port, packets.in_port).is_some())
        {
            if taker.is_some_and(|(_, taker)| taker.priority > rule.priority) {
                break;
            }
            if taker.is_none() && packets.are_all_matched_by(rule) {
                taker = Some((slot, rule));
                continue;
            }
            // This rule takes only some of the packets. That does not matter if the first rule never gets those.
            let diverted =
                first.headers.intersection(&on_the_wire(&rule.headers)).filter(|_| unchanged).ok_or(Apart::Splits)?;
            let rivals = self.near(first.switch, &diverted)?;
            if !self.is_shadowed(first, &Packets::new(first.in_port, diverted), &rivals)? {
                return Err(Apart::Splits);
            }
        }
        taker.ok_or(Apart::NoRule)
    }

    /// The rules on a switch, but the first, that can send packets with these headers to `target`, each with those of its packets.
    fn senders(
        &mut self,
        switch: SwitchId,
        target: Target,
        wanted: &Packets,
    ) -> Result<Vec<(&'a Rule, Packets)>, Apart> {
        if self.facts.is_opaque(switch) {
            return Err(Apart::UnknownActionNearby);
        }
        let stable = self.facts.stable(&wanted.headers);
        let mut near = self.near(switch, if is_wide(&stable) { &wanted.headers } else { &stable })?;
        if is_wide(&stable) {
            // Only a rule that rewrites can send these packets without matching them.
            let rewriters =
                self.facts.rewriters.get(&switch).into_iter().flatten().map(|&slot| (slot, self.tracker.rule(slot)));
            near.extend(rewriters.filter(|(_, rule)| !rule.headers.overlaps(&wanted.headers)));
            near.sort_unstable_by_key(|&(slot, rule)| (Reverse(rule.priority), slot));
            self.spend(near.len())?;
        }
        let mut senders = Vec::new();
        for &(slot, rule) in &near {
            let Some(in_port) = wanted.at(rule.in_port).filter(|_| slot != self.first) else { continue };
            let reaches = |exit: Target| match (exit, target) {
                (Target::Flood, Target::Port(_)) | (Target::Port(_), Target::Flood) => true,
                _ => exit == target,
            };
            for (_, rewrite) in self.effect(rule).exits.iter().filter(|(exit, _)| reaches(*exit)) {
                let Some(headers) = rewrite.before(&rule.headers, &wanted.headers) else { continue };
                let packets = Packets { in_port, headers, ..*wanted };
                if !self.is_shadowed(rule, &packets, &near)? {
                    senders.push((rule, packets));
                }
            }
        }
        Ok(senders)
    }

    /// Those of these packets that a table may have no rule for.
    fn missed(&mut self, switch: SwitchId, table: u8, packets: &Packets) -> Result<Option<Packets>, Apart> {
        let near = self.near(switch, &packets.headers)?;
        let wide_enough = near.iter().filter(|(_, rule)| rule.table == table && rule.headers.covers(&packets.headers));
        if wide_enough.clone().any(|(_, rule)| packets.are_all_matched_by(rule)) {
            return Ok(None);
        }
        let port = wide_enough.min_by_key(|&&(slot, _)| slot != self.first).map(|(_, rule)| rule.in_port);
        Ok(Some(Packets { not_from: packets.not_from.or(port), ..packets.clone() }))
    }

    /// Checks that these packets reach a table only from the first rule or from host ports, and returns those from host ports.
    fn ways_in(&mut self, switch: SwitchId, table: u8, packets: &Packets) -> Result<Vec<Packets>, Apart> {
        let mut from_hosts = Vec::new();
        if table > 0 {
            for (sender, packets) in self.senders(switch, Target::Table(table), packets)? {
                from_hosts.extend(self.ways_in(switch, sender.table, &packets)?);
            }
            // No request shows whether a table drops the packets that it has no rule for, or hands them to the next.
            if let Some(missed) = self.missed(switch, table - 1, packets)? {
                from_hosts.extend(self.ways_in(switch, table - 1, &missed)?);
            }
            return Ok(from_hosts);
        }
        if self.facts.is_opaque(switch) {
            return Err(Apart::UnknownActionNearby);
        }
        if needs_earlier_table(&packets.headers) {
            return Ok(from_hosts);
        }
        let links = self.facts.links(switch).iter().filter(|(port, _)| packets.at(*port).is_some());
        let sent = Packets::new(PortNo::ANY, on_the_wire(&packets.headers));
        for (_, peer) in links.clone() {
            if !self.senders(peer.switch, Target::Port(peer.port), &sent)?.is_empty() {
                return Err(Apart::Merges);
            }
        }
        from_hosts.extend((packets.in_port == PortNo::ANY || links.count() == 0).then(|| packets.clone()));
        Ok(from_hosts)
    }

    /// Checks that these packets from host ports cannot reach `second`. Returns whether that rests on the assumption
    /// that a source enters the network at one port.
    fn rule_out_hosts(&mut self, second: &Rule, from_hosts: &[Packets]) -> Result<bool, Apart> {
        let first = self.tracker.rule(self.first);
        for packets in from_hosts {
            let same_source = |&field: &Field| {
                let source =
                    first.headers.get(field).filter(|source| source.mask.is_none() && !self.facts.is_forged(*source));
                source.is_some() && source == packets.headers.get(field)
            };
            let elsewhere = first.switch != second.switch || packets.at(first.in_port).is_none();
            if !(elsewhere && SOURCES.iter().any(same_source)) {
                return Err(Apart::Merges);
            }
            // The source could be on this very switch, if another rule sends some of its packets round to the first.
            if first.switch != second.switch {
                let before_rewrites = Packets { headers: self.facts.stable(&packets.headers), ..*packets };
                let others = self.senders(second.switch, Target::Flood, &before_rewrites)?;
                let is_later = |rule: &Rule| std::ptr::eq(rule, second) || rule.table > second.table;
                if !others.iter().all(|(rule, _)| is_later(rule)) {
                    return Err(Apart::Merges);
                }
            }
        }
        Ok(!from_hosts.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use cemon_openflow::{Action, FlowStats, Instruction};

    use super::*;
    use crate::join::Joiner;
    use crate::tracker::fixture::{Fixture, entry, ip};

    fn pair(in_port: u32) -> Match {
        ip(&[(Field::IPV4_SRC, "10.0.0.1"), (Field::IPV4_DST, "10.0.0.2")]).with(Field::IN_PORT, in_port)
    }

    fn anywhere() -> Match {
        pair(0).filtered(|field| field != Field::IN_PORT)
    }

    fn udp(matching: Match) -> Match {
        matching.with(Field::IP_PROTO, 17u8)
    }

    fn above(entry: FlowStats) -> FlowStats {
        FlowStats { priority: 20, ..entry }
    }

    fn with(instructions: Vec<Instruction>, entry: FlowStats) -> FlowStats {
        FlowStats { instructions: instructions.into(), ..entry }
    }

    /// The proof for the first of these rules on two switches: the index of its next rule, and whether that is assumed.
    fn prove(rules: Vec<(SwitchId, FlowStats)>) -> Result<(RuleSlot, bool), Apart> {
        let (mut fixture, mut joiner) = (Fixture::line(2), Joiner::default());
        rules.into_iter().for_each(|(switch, entry)| _ = fixture.read(switch, entry));
        let (cx, tracker) = (&mut fixture.env.context(), &mut fixture.tracker);
        let changes = tracker.take_changes().unwrap();
        joiner.follow(cx, tracker, &changes);
        joiner.review_network(cx, tracker);
        let joint = Prover::new(tracker, cx.network, &joiner.facts, &mut joiner.index, 0).follow()?;
        Ok((joint.next, joint.assumed))
    }

    fn prove_with(more: impl IntoIterator<Item = (SwitchId, FlowStats)>) -> Result<(RuleSlot, bool), Apart> {
        prove([(0, entry(pair(1), &[3])), (1, entry(pair(2), &[1]))].into_iter().chain(more).collect())
    }

    #[test]
    fn only_a_next_rule_that_hosts_could_reach_needs_the_assumption() {
        assert_eq!(prove_with([]), Ok((1, false)));
        assert_eq!(prove(vec![(0, entry(pair(1), &[3])), (1, entry(anywhere(), &[1]))]), Ok((1, true)));
        let any_source = ip(&[(Field::IPV4_DST, "10.0.0.2")]);
        assert_eq!(prove(vec![(0, entry(pair(1), &[3])), (1, entry(any_source, &[1]))]), Err(Apart::Merges));
    }

    #[test]
    fn a_rule_that_takes_some_of_the_packets_splits_them_unless_they_never_come() {
        let narrower = (1, above(entry(udp(pair(2)), &[1])));
        assert_eq!(prove_with([narrower.clone()]), Err(Apart::Splits));
        assert_eq!(prove_with([narrower, (0, above(entry(udp(pair(1)), &[])))]), Ok((1, false)));
        assert_eq!(prove_with([(1, FlowStats { priority: 5, ..entry(udp(pair(2)), &[1]) })]), Ok((1, false)));
    }

    #[test]
    fn another_rule_that_can_send_to_the_next_merges_unless_it_is_shadowed() {
        let rival = (0, entry(pair(4), &[3]));
        assert_eq!(prove_with([rival.clone()]), Err(Apart::Merges));
        assert_eq!(prove_with([rival, (0, above(entry(pair(4), &[])))]), Ok((1, false)));
        assert_eq!(prove_with([(0, entry(pair(4), &[PortNo::FLOOD.0]))]), Err(Apart::Merges));
    }

    #[test]
    fn a_rule_that_rewrites_other_packets_into_the_flow_merges() {
        let other = ip(&[(Field::IPV4_SRC, "10.0.0.1"), (Field::IPV4_DST, "10.0.0.9")]);
        let rewrite = |to| {
            let set = Action::SetField(Match::any().with_text(Field::IPV4_DST, to).unwrap().into());
            (0, with(vec![Instruction::Apply(vec![set, Action::output(PortNo(3))])], entry(other.clone(), &[])))
        };
        assert_eq!(prove_with([rewrite("10.0.0.2")]), Err(Apart::Merges));
        assert_eq!(prove_with([rewrite("10.0.0.8")]), Ok((1, false)));
    }

    #[test]
    fn a_shared_table_is_passed_through_to_a_rule_of_the_flow() {
        let shared = (1, with(vec![Instruction::GotoTable(1)], entry(Match::any(), &[])));
        let own = (1, FlowStats { table: 1, ..entry(pair(2), &[1]) });
        assert_eq!(prove(vec![(0, entry(pair(1), &[3])), shared, own]), Ok((2, false)));
    }

    #[test]
    fn packets_that_miss_a_table_may_reach_the_next() {
        let first = (0, with(vec![Instruction::GotoTable(1)], entry(udp(pair(1)), &[])));
        let second = |matching| (0, FlowStats { table: 1, ..entry(matching, &[4]) });
        let miss = (0, FlowStats { priority: 0, ..entry(Match::any(), &[]) });
        assert_eq!(prove(vec![first.clone(), second(udp(pair(1)))]), Ok((1, false)));
        assert_eq!(prove(vec![first.clone(), second(udp(anywhere()))]), Ok((1, true)));
        assert_eq!(prove(vec![first.clone(), second(pair(1))]), Err(Apart::Merges));
        assert_eq!(prove(vec![first, second(pair(1)), miss]), Ok((1, false)));
    }

    #[test]
    fn a_register_that_is_set_under_one_name_is_matched_under_another() {
        let xreg0 = |reg0: u64| pair(1).with_masked(Field::new(0x8001, 0), reg0 << 32, u64::MAX << 32);
        let mut reg0 = Match::any();
        reg0.set(cemon_openflow::FieldMatch { field: Field::new(1, 0), value: &[0, 0, 0, 1], mask: None });
        let steps = vec![Instruction::Apply(vec![Action::SetField(reg0.into())]), Instruction::GotoTable(1)];
        let later = |reg0| (0, FlowStats { table: 1, ..entry(xreg0(reg0), &[4]) });
        assert_eq!(prove(vec![(0, with(steps, entry(xreg0(0), &[]))), later(0), later(1)]), Ok((2, false)));
    }

    #[test]
    fn a_rule_without_one_known_way_on_says_why() {
        let alone = |ports: &[u32]| prove(vec![(0, entry(pair(1), ports))]);
        let reasons = [Apart::Stops, Apart::Leaves, Apart::Copies, Apart::NoRule];
        assert_eq!([alone(&[]), alone(&[4]), alone(&[3, 4]), alone(&[3])], reasons.map(Err));
    }
}
