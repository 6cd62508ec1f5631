//! Shows that two rules count the same packets, or finds why they may not.
//!
//! Forwards: every packet of the first rule must reach the second. Backwards: every way into the
//! second must lead back to the first. A way in from a host port is ruled out only by the assumption
//! that a source enters the network at one port. Wherever something is not known, the answer is no.

use std::cmp::Reverse;

use cemon_openflow::{Field, Match, PortNo};

use super::effect::{Effect, Target};
use super::index::{Index, is_wide};
use super::{Apart, Facts};
use crate::SwitchId;
use crate::network::{Network, Place};
use crate::tracker::rule::{Rule, State};
use crate::tracker::{RuleSlot, Tracker};

/// Rules that one proof may look at. Beyond that it gives up.
const EFFORT: usize = 200_000;
pub(super) const SOURCES: [Field; 3] = [Field::IPV4_SRC, Field::IPV6_SRC, Field::ETH_SRC];

#[derive(Debug, Clone, Copy)]
pub(super) struct Joint {
    pub(super) next: RuleSlot,
    pub(super) assumed: bool,
    pub(super) resizes: bool,
}

/// Packets by their input port, which may be [`PortNo::ANY`], and their headers.
#[derive(Clone)]
struct Packets {
    in_port: PortNo,
    headers: Match,
}

impl Packets {
    fn of(rule: &Rule) -> Self {
        Self { in_port: rule.in_port, headers: Match::clone(&rule.headers) }
    }

    fn are_all_matched_by(&self, rule: &Rule) -> bool {
        [PortNo::ANY, self.in_port].contains(&rule.in_port) && rule.headers.covers(&self.headers)
    }
}

/// The port that two ports or wildcards have in common.
fn meet(a: PortNo, b: PortNo) -> Option<PortNo> {
    if a == PortNo::ANY { Some(b) } else { [PortNo::ANY, a].contains(&b).then_some(a) }
}

/// Drops what a link does not carry: metadata, registers and fields that are not known.
fn on_the_wire(headers: &Match) -> Match {
    let local = [Field::IN_PHY_PORT, Field::METADATA, Field::TUNNEL_ID, Field::ACTSET_OUTPUT];
    headers.filtered(|field| field.width().is_some() && !local.contains(&field))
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
}

impl<'a> Prover<'a> {
    pub(super) fn new(
        tracker: &'a Tracker,
        network: &'a Network,
        facts: &'a Facts,
        index: &'a mut Index,
        first: RuleSlot,
    ) -> Self {
        Self { tracker, network, facts, index, first, effort: 0, walked: 0 }
    }

    /// The rules that this proof has touched.
    pub(super) fn work(&self) -> usize {
        self.effort + self.walked
    }

    fn effect(&self, rule: &Rule) -> Effect {
        Effect::of(rule, &self.network[rule.switch].groups)
    }

    /// The rules on a switch that overlap these headers, highest priority first.
    fn near(&mut self, switch: SwitchId, headers: &Match) -> Result<Vec<(RuleSlot, &'a Rule)>, Apart> {
        let tracker = self.tracker;
        self.walked += if is_wide(headers) { tracker.size_of(switch).0 } else { 0 };
        let slots = match is_wide(headers) {
            true => tracker
                .rules_on(switch)
                .filter(|&slot| tracker.rule(slot).state == State::Live && tracker.rule(slot).headers.overlaps(headers))
                .collect(),
            false => self.index.overlapping(&tracker.rules, headers, |rule| rule.switch == switch),
        };
        self.spend(slots.len() + 10)?;
        let mut rules: Vec<_> = slots.into_iter().map(|slot| (slot, tracker.rule(slot))).collect();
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
        let mut packets = Packets { in_port: first.in_port, headers: rewrite.after(&first.headers) };
        let (mut unchanged, mut resizes) = (rewrite.fields.is_empty(), rewrite.resizes);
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
                packets = Packets { in_port: peer.port, headers: on_the_wire(&packets.headers) };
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
            (unchanged, resizes) = (unchanged && rewrite.fields.is_empty(), resizes || rewrite.resizes);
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
            // It takes only some. That is no matter if the first rule never gets those.
            let diverted =
                first.headers.intersection(&on_the_wire(&rule.headers)).filter(|_| unchanged).ok_or(Apart::Splits)?;
            let rivals = self.near(first.switch, &diverted)?;
            if !self.is_shadowed(first, &Packets { in_port: first.in_port, headers: diverted }, &rivals)? {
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
            let Some(in_port) = meet(rule.in_port, wanted.in_port).filter(|_| slot != self.first) else { continue };
            let reaches = |exit: Target| match (exit, target) {
                (Target::Flood, Target::Port(_)) | (Target::Port(_), Target::Flood) => true,
                _ => exit == target,
            };
            for (_, rewrite) in self.effect(rule).exits.iter().filter(|(exit, _)| reaches(*exit)) {
                let Some(headers) = rewrite.before(&rule.headers, &wanted.headers) else { continue };
                let packets = Packets { in_port, headers };
                if !self.is_shadowed(rule, &packets, &near)? {
                    senders.push((rule, packets));
                }
            }
        }
        Ok(senders)
    }

    /// Checks that these packets reach a table only from the first rule or from host ports, and returns those from host ports.
    fn ways_in(&mut self, switch: SwitchId, table: u8, packets: &Packets) -> Result<Vec<Packets>, Apart> {
        let mut from_hosts = Vec::new();
        if table > 0 {
            for (sender, packets) in self.senders(switch, Target::Table(table), packets)? {
                from_hosts.extend(self.ways_in(switch, sender.table, &packets)?);
            }
            return Ok(from_hosts);
        }
        if self.facts.is_opaque(switch) {
            return Err(Apart::UnknownActionNearby);
        }
        let links = self.facts.links(switch).iter().filter(|(port, _)| meet(*port, packets.in_port).is_some());
        let sent = Packets { in_port: PortNo::ANY, headers: on_the_wire(&packets.headers) };
        for (_, peer) in links.clone() {
            if !self.senders(peer.switch, Target::Port(peer.port), &sent)?.is_empty() {
                return Err(Apart::Merges);
            }
        }
        from_hosts.extend((packets.in_port == PortNo::ANY || links.count() == 0).then(|| packets.clone()));
        Ok(from_hosts)
    }

    /// Returns whether the assumption is needed to keep these packets from `second`.
    fn rule_out_hosts(&mut self, second: &Rule, from_hosts: &[Packets]) -> Result<bool, Apart> {
        let first = self.tracker.rule(self.first);
        for packets in from_hosts {
            let same_source = |&field: &Field| {
                let source =
                    first.headers.get(field).filter(|source| source.mask.is_none() && !self.facts.is_forged(*source));
                source.is_some() && source == packets.headers.get(field)
            };
            let elsewhere = first.switch != second.switch || meet(first.in_port, packets.in_port).is_none();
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
