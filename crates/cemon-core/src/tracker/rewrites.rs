//! Finds the flows whose packets have been counted already, under the addresses that they had before a rewrite.
//!
//! Where the rules before and after a rewrite are joined, their flow has each packet once. Where they are not, the
//! later flow belongs to another pair of hosts, so adding up pairs would count the packet twice.

use cemon_openflow::{Action, Equivalent, Field, Instruction, Match, PortNo};
use smallvec::SmallVec;

use super::joint::Flag;
use super::rule::Rule;
use super::{FlowSlot, Tracker};
use crate::base::{Headers, KeyedMap, SwitchId};
use crate::network::{Network, Place};

/// The most pairs that are remembered. With more, all are forgotten.
const MOST: usize = 100_000;
const PAIRS: [[Field; 2]; 3] =
    [[Field::IPV4_SRC, Field::IPV4_DST], [Field::IPV6_SRC, Field::IPV6_DST], [Field::ETH_SRC, Field::ETH_DST]];

/// A table that has had a rule which rewrites addresses, and the port that this sends to, unless it goes on in the switch.
type Rewriter = (SwitchId, u8, Option<PortNo>);

/// For each pair of addresses that some rule makes of another pair, where such rules are.
#[derive(Debug, Default)]
pub(super) struct Rewrites(KeyedMap<Match, SmallVec<[Rewriter; 1]>>);

/// The source and the destination by which these packets are summed, if the match names both.
fn pair_of(headers: &Match) -> Option<Match> {
    let is_exact = |&field: &Field| headers.get(field).is_some_and(|entry| entry.mask.is_none());
    let fields = PAIRS.into_iter().find(|fields| fields.iter().all(is_exact))?;
    Some(headers.filtered(|field| fields.contains(&field)))
}

impl Rewrites {
    pub(super) fn learn(&mut self, rule: &Rule) {
        let written = |action: &Action| match (action, action.equivalent()) {
            (Action::SetField(values), _) => Some(Match::clone(values)),
            (_, Some(Equivalent::Set(values))) => Some(values),
            _ => None,
        };
        let mut writes = rule.instructions.iter().flat_map(Instruction::actions).filter_map(written).peekable();
        let Some(before) = writes.peek().and_then(|_| pair_of(&rule.headers)) else { return };
        let mut after = Match::clone(&rule.headers);
        writes.for_each(|values| values.fields().for_each(|entry| after.overwrite(entry)));
        let after = after.filtered(|field| before.get(field).is_some());
        if self.0.len() >= MOST {
            self.0.clear();
        }
        if after != before {
            let (known, rewriter) = (self.0.entry(after).or_default(), (rule.switch, rule.table, rule.out_port()));
            known.extend((!known.contains(&rewriter)).then_some(rewriter));
        }
    }
}

impl Tracker {
    /// Whether a rule for one pair of hosts has been seen to give its packets the addresses in these headers.
    pub(crate) fn is_made_by_pair_rule(&self, headers: &Headers) -> bool {
        !self.rewrites.0.is_empty()
            && pair_of(&headers.matching()).is_some_and(|pair| self.rewrites.0.contains_key(&pair))
    }

    /// Marks a flow that may start behind a rule which rewrites other packets to its pair. Packets that had this pair
    /// from the start pass the table of that rule too, and count there.
    #[inline]
    pub(super) fn look_for_rewriter(&mut self, network: &Network, slot: FlowSlot) {
        if self.rewrites.0.is_empty() {
            return;
        }
        let flow = self.flow(slot);
        let (first_slot, first) = (flow.rules[0], self.rule(flow.rules[0]));
        let pair = pair_of(&first.headers).filter(|_| !first.joint.is(Flag::Rewritten));
        let Some(rewriters) = pair.and_then(|pair| self.rewrites.0.get(&pair)) else { return };
        let is_from_host = first.in_port != PortNo::ANY && !network.links.has(first.entrance());
        let may_feed = |&(switch, table, port): &Rewriter| match port {
            Some(port) => !is_from_host && network.links.has(Place { switch, port }),
            None => !is_from_host || switch == first.switch && table < first.table,
        };
        let passes =
            |&(switch, table, _): &Rewriter| self.path(flow).any(|(_, it)| (it.switch, it.table) == (switch, table));
        if rewriters.iter().any(may_feed) && !rewriters.iter().any(passes) {
            self.rule_mut(first_slot).joint.set(Flag::Rewritten, true);
            self.flow_mut(slot).is_described = false;
        }
    }
}
