//! What holds between any two calls of the engine. Simulations check it after every step.
//!
//! 1. Every rule is in exactly one flow, and every flow has a rule that is not gone.
//! 2. A flow's total follows rules of that flow. The total of a shown flow never falls.
//! 3. What has been taken of a shown flow, and what is yet to be, add up to its total without its history.
//! 4. A flow is shown once, and is removed once: because it has ended, or has been joined to another.
//! 5. Each switch's index, sizes and counts agree with its rules.
//! 6. No two flows have one id, and an id is never used again.
//! 7. The plan reads a flow only if it is shown, and at one of its own rules that can be read.
//! 8. A rule that is leaving has a time at which it is given up.

use std::collections::BTreeMap;

use super::rule::State;
use super::table::hash_of;
use super::{Changes, Flow, FlowChange, FlowSlot, Tracker};
use crate::base::{Count, HashMap};

/// A broken invariant.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("invariant {number} is broken: {detail}")]
#[doc(hidden)]
pub struct Violation {
    pub number: u8,
    detail: String,
}

macro_rules! require {
    ($number:literal, $holds:expr, $($detail:tt)*) => {
        if !$holds {
            return Err(Violation { number: $number, detail: format!($($detail)*) });
        }
    };
}

/// A shown flow as of the last check: its total, and the sum of what has been taken of it.
#[derive(Debug, Default)]
struct Seen {
    total: Count,
    taken: Count,
}

/// The history that invariants 2 to 4 and 6 are about.
#[derive(Debug, Default)]
pub(super) struct Audit {
    shown: HashMap<u64, Seen>,
    /// The ids of all flows at the last check, and the highest that there had been.
    ids: HashMap<u64, ()>,
    last_id: u64,
    /// The first fault in the batches of changes.
    fault: Option<Violation>,
}

impl Audit {
    pub(super) fn follow(&mut self, changes: &Changes) {
        for change in &changes.flows {
            let detail = match *change {
                FlowChange::Shown { flow, .. } if self.shown.insert(flow.id, Seen::default()).is_some() => {
                    format!("flow {} was shown twice", flow.id)
                }
                FlowChange::Removed { id, was_shown, .. } if self.shown.remove(&id).is_some() != was_shown => {
                    format!("flow {id} was removed twice, or was not announced when it was shown")
                }
                _ => continue,
            };
            self.fault.get_or_insert(Violation { number: 4, detail });
        }
    }

    pub(super) fn taken(&mut self, id: u64, count: Count) {
        self.shown.entry(id).and_modify(|seen| seen.taken = seen.taken.plus(count));
    }

    fn check(&mut self, tracker: &Tracker) -> Result<(), Violation> {
        self.fault.clone().map_or(Ok(()), Err)?;
        let before = std::mem::take(&mut self.ids);
        for (_, flow @ Flow { id, .. }) in tracker.flows() {
            require!(6, self.ids.insert(*id, ()).is_none(), "two flows have the id {id}");
            require!(6, *id > self.last_id || before.contains_key(id), "the id {id} is used again");
            require!(4, self.shown.contains_key(id) == flow.shown, "flow {id} was not announced when it was shown");
            let Some(Seen { total, taken }) = self.shown.get_mut(id) else { continue };
            require!(
                2,
                flow.total().max(*total) == flow.total(),
                "flow {id} fell from {total:?} to {:?}",
                flow.total()
            );
            let (sum, witnessed) = (taken.plus(flow.untaken()), flow.known_total().minus(flow.inherited));
            require!(3, sum == witnessed, "flow {id} has given {sum:?} of {witnessed:?}");
            *total = flow.total();
        }
        require!(4, self.shown.len() as u64 == tracker.shown, "a flow has gone, and was not announced as removed");
        self.last_id = tracker.last_id;
        Ok(())
    }
}

impl Tracker {
    /// Checks the invariants. It walks all rules. Those about history hold from the first call on.
    pub(crate) fn check(&mut self) -> Result<(), Violation> {
        self.flows().try_for_each(|(slot, flow)| self.check_flow(slot, flow))?;
        let listed: usize = self.flows().map(|(_, flow)| flow.rules.len()).sum();
        require!(1, listed == self.rules.len(), "the flows list {listed} of {} rules", self.rules.len());
        let count = |test: fn(&Flow) -> bool| self.flows().filter(|(_, flow)| test(flow)).count() as u64;
        let counted = (count(|flow| flow.shown), count(|flow| flow.is_unread));
        require!(
            5,
            counted == self.shown_counts(),
            "{counted:?} flows are shown and unread, not {:?}",
            self.shown_counts()
        );
        self.check_tables()?;
        let awaited: HashMap<_, _> = self.leaving.iter().map(|&(_, slot)| (slot, ())).collect();
        let stuck = self.rules().find(|(slot, rule)| rule.state == State::Leaving && !awaited.contains_key(slot));
        require!(8, stuck.is_none(), "nothing waits for the end of {stuck:?}");

        let mut audit = self.audit.take().unwrap_or_else(|| {
            let seen =
                |flow: &Flow| Seen { total: flow.total(), taken: flow.taken.max(flow.inherited).minus(flow.inherited) };
            let shown = self.flows().filter(|(_, flow)| flow.shown).map(|(_, flow)| (flow.id, seen(flow)));
            Box::new(Audit { shown: shown.collect(), ..Audit::default() })
        });
        let result = audit.check(self);
        self.audit = Some(audit);
        result
    }

    fn check_flow(&self, slot: FlowSlot, flow @ Flow { id, rules, .. }: &Flow) -> Result<(), Violation> {
        for (index, &rule) in rules.iter().enumerate() {
            let is_own = self.get_rule(rule).is_some_and(|rule| rule.flow == slot) && !rules[..index].contains(&rule);
            require!(1, is_own, "flow {id} lists rule {rule} twice, or lists a rule that is not its own");
        }
        require!(1, rules.iter().any(|&rule| self.rule(rule).state != State::Gone), "flow {id} has no rule left");
        require!(2, flow.tally.sources().all(|rule| rules.contains(&rule)), "flow {id} follows a rule of another");
        if let Some(placed) = flow.placed {
            let rule = rules.contains(&placed.rule).then(|| self.rule(placed.rule));
            let can_be_read = rule.is_some_and(|rule| rule.is_readable() && rule.switch == placed.switch);
            require!(7, flow.shown && can_be_read, "flow {id} is read at {placed:?}");
        }
        Ok(())
    }

    fn check_tables(&self) -> Result<(), Violation> {
        let mut sums = vec![(0, 0, 0, BTreeMap::<u8, u32>::new()); self.tables.len()];
        for (slot, rule) in self.rules().filter(|(_, rule)| rule.state != State::Gone) {
            let index = &self.tables[rule.switch as usize].index;
            let is_indexed = index.find(hash_of(&self.hasher, rule), |&other| other == slot).is_some();
            require!(5, is_indexed, "rule {slot} cannot be found on its switch");
            let known = &self.tables[rule.switch as usize].known;
            let is_known = |it: std::num::NonZeroU64| known.find(it.get(), |&other| other == slot).is_some();
            let may_have_one = |it| rule.state == State::Live && is_known(it);
            require!(5, rule.fingerprint.is_none_or(may_have_one), "rule {slot} has a fingerprint that is of no use");
            let (indexed, rules, bytes, occupancy) = &mut sums[rule.switch as usize];
            *indexed += 1;
            if rule.state != State::Leaving {
                (*rules, *bytes) = (*rules + 1, *bytes + u64::from(rule.entry_bytes));
                *occupancy.entry(rule.table).or_default() += 1;
            }
        }
        let known: usize = self.tables.iter().map(|table| table.known.len()).sum();
        let have_one = self.rules().filter(|(_, rule)| rule.fingerprint.is_some()).count();
        require!(5, known == have_one, "{known} fingerprints are known, and {have_one} rules have one");
        for ((switch, table), sum) in (0..).zip(&self.tables).zip(sums) {
            let kept = (table.index.len(), table.rules, table.bytes, self.occupancy(switch).collect());
            require!(5, kept == sum, "switch {switch} has the sizes {kept:?}, and its rules have {sum:?}");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tracker::Placed;
    use crate::tracker::fixture::{Fixture, entry, ip};

    /// The invariant that is broken once `damage` is done to two shown flows of one rule and 5 packets each.
    fn broken_by(damage: impl FnOnce(&mut Tracker)) -> Option<u8> {
        let mut fixture = Fixture::line(2);
        for switch in [0, 1] {
            fixture.read(switch, cemon_openflow::FlowStats { packets: Some(5), ..entry(ip(&[]), &[1]) });
            fixture.tracker.show(switch);
        }
        fixture.tracker.take_changes();
        fixture.tracker.check().unwrap();
        damage(&mut fixture.tracker);
        fixture.tracker.take_changes();
        fixture.tracker.check().err().map(|violation| violation.number)
    }

    #[test]
    fn each_invariant_can_fail() {
        let elsewhere = Placed { rule: 1, switch: 1, filter: cemon_plan::Filter::Table(0), nearest: [0; 3] };
        assert_eq!(broken_by(|_| ()), None);
        assert_eq!(broken_by(|tracker| tracker.flow_mut(0).rules.push(1)), Some(1));
        assert_eq!(broken_by(|tracker| tracker.flow_mut(0).tally.total.packets = 4), Some(2));
        assert_eq!(broken_by(|tracker| tracker.flow_mut(0).taken.packets = 9), Some(3));
        let show_again = |tracker: &mut Tracker| {
            tracker.changes.flows.push(FlowChange::Shown { flow: tracker.reference(0), is_new: true });
        };
        assert_eq!(broken_by(show_again), Some(4));
        assert_eq!(broken_by(|tracker| tracker.tables[0].bytes += 1), Some(5));
        assert_eq!(broken_by(|tracker| tracker.flow_mut(1).id = tracker.flow(0).id), Some(6));
        assert_eq!(broken_by(|tracker| tracker.flow_mut(0).placed = Some(elsewhere)), Some(7));
        let forget = |tracker: &mut Tracker| {
            tracker.retire(crate::base::Time::ZERO, 0);
            tracker.leaving.clear();
        };
        assert_eq!(broken_by(forget), Some(8));
    }
}
