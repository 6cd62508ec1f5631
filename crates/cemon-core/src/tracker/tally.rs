//! A flow's total, which must not fall or jump when the plan reads the flow at another rule.
//!
//! The rules of a flow do not agree exactly: packets are lost between them, their counters lag,
//! and on Open vSwitch a rule can be born with packets of other flows. So the total follows one
//! rule, the *anchor*. When the plan turns to another rule:
//!
//! 1. If that rule shows the same total, it becomes the anchor. This is the usual case, and free.
//!    It does not hold for a rule whose value was set from the total, as on a new path: one that is
//!    a round behind a steady flow shows the same total too.
//! 2. Otherwise the anchor is read once more, and the two are compared. If they differ while the
//!    flow is busy, lag cannot be told from disagreement, so the new rule only *stands in*, set so
//!    that it cannot be ahead of the anchor.
//! 3. When the flow next rests, or ends, the anchor is read a last time and the total is exact again.

use slab::Slab;

use super::RuleSlot;
use super::rule::Rule;
use crate::base::Count;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Trust {
    /// A reading of the anchor has been requested, to compare. The stand-in's reading covers the whole total only if
    /// the total had `settled` by then.
    Asked { settled: bool },
    /// The stand-in was compared with the anchor while the flow was busy.
    Provisional,
    /// Like `Provisional`, and the anchor has been read since the stand-in last moved.
    Checked,
}

/// How an anchor that was taken over without a comparison relates to the total.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Inheritance {
    /// The flow was at rest, so whatever the new anchor shows beyond the total is disagreement.
    Resting,
    /// The flow may have been moving, so the rules are taken to agree.
    Moving,
}

#[derive(Debug, Default)]
#[repr(C)]
pub(super) struct Tally {
    pub(super) total: Count,
    pub(super) anchor: Option<RuleSlot>,
    pub(super) inherited: Option<Inheritance>,
    stand_in: Option<(RuleSlot, Trust)>,
}

/// What a reading did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    /// The total is up to date.
    Counted,
    /// The total is up to date, but the anchor should be read too.
    CountedCheck(RuleSlot),
    /// The total waits for a reading of the anchor.
    Check(RuleSlot),
    /// The total does not follow this rule.
    Ignored,
}

impl Tally {
    /// Takes a new value of `rule`. `wanted` says that the plan reads the flow there or that the value
    /// is final. `settled` says that the total is so old that every switch's counters have caught up with it.
    pub(super) fn read(
        &mut self,
        rules: &mut Slab<Rule>,
        rule: RuleSlot,
        moved: bool,
        wanted: bool,
        settled: bool,
    ) -> Effect {
        let Some(anchor) = self.anchor.or(wanted.then_some(rule)) else { return Effect::Ignored };
        self.anchor = Some(anchor);
        if rule == anchor {
            self.read_anchor(rules, anchor, settled);
            return Effect::Counted;
        }
        let Rule { value, finished, late, .. } = rules[rule as usize];
        match self.stand_in.filter(|&(stand_in, _)| stand_in == rule).map(|(_, trust)| trust) {
            None | Some(Trust::Asked { .. }) if !wanted || finished => Effect::Ignored,
            None if value == self.total && self.inherited.is_none() && !late => self.hand_over(rules, rule),
            None | Some(Trust::Asked { .. }) => {
                self.stand_in = Some((rule, Trust::Asked { settled }));
                Effect::Check(anchor)
            }
            Some(Trust::Checked) if !moved && !finished && settled => {
                rules[rule as usize].value = rules[anchor as usize].value;
                self.hand_over(rules, rule)
            }
            Some(_) => {
                self.stand_in = Some((rule, Trust::Provisional));
                self.total = self.total.max(value);
                if moved || finished { Effect::Counted } else { Effect::CountedCheck(anchor) }
            }
        }
    }

    fn read_anchor(&mut self, rules: &mut Slab<Rule>, anchor: RuleSlot, settled: bool) {
        let before = self.total;
        let value = &mut rules[anchor as usize].value;
        // A new anchor that shows less than the total may only lag. Were it raised, it would count those packets again.
        let may_lag = !settled && value.max(before) != *value;
        match self.inherited.take_if(|_| !may_lag) {
            Some(Inheritance::Resting) => *value = before,
            Some(Inheritance::Moving) => *value = value.max(before),
            None => {}
        }
        let value = *value;
        self.total = before.max(value);
        // While the flow moves, a value that was set can be level with the anchor's by chance.
        let agrees = |other: &Rule| other.value == value && (!other.late || value == before);
        match self.stand_in {
            Some((rule, Trust::Asked { .. })) if agrees(&rules[rule as usize]) => _ = self.hand_over(rules, rule),
            // The stand-in's counter may only be lagging. Until that is ruled out, both rules are read.
            Some((rule, Trust::Asked { settled: false }))
                if rules[rule as usize].value.max(before) != rules[rule as usize].value => {}
            Some((rule, Trust::Asked { settled })) => {
                let Rule { value: theirs, late, .. } = &mut rules[rule as usize];
                let set = if settled { theirs.max(before) } else { *theirs }.min(self.total);
                // The stand-in may have shown new packets first. So if its value is set, the anchor is read again.
                let is_set = std::mem::replace(theirs, set) != set;
                *late |= is_set;
                self.stand_in =
                    Some((rule, if value == before && !is_set { Trust::Checked } else { Trust::Provisional }));
            }
            // An anchor that lags would pass its old value on for good.
            Some((rule, _)) if settled || !rules[rule as usize].late => self.stand_in = Some((rule, Trust::Checked)),
            _ => {}
        }
    }

    /// Lets a rule stand in without a comparison, because the anchor is out of reach. The anchor stays, so that the total
    /// is exact again once it can be read.
    pub(super) fn do_without_anchor(&mut self, rules: &mut Slab<Rule>, rule: RuleSlot, settled: bool) -> Effect {
        let Rule { value, late, .. } = &mut rules[rule as usize];
        if settled && value.max(self.total) != *value {
            (*value, *late) = (value.max(self.total), true);
        }
        // A value that was set from the total may be too high, and nothing can show that now.
        if *late && self.is_untried(rule) {
            *value = value.min(self.total);
        }
        (self.total, self.stand_in) = (self.total.max(*value), Some((rule, Trust::Provisional)));
        Effect::Counted
    }

    fn hand_over(&mut self, rules: &Slab<Rule>, rule: RuleSlot) -> Effect {
        (self.anchor, self.stand_in) = (Some(rule), None);
        self.total = self.total.max(rules[rule as usize].value);
        Effect::Counted
    }

    /// Moves the anchor without a comparison, because the old one is gone.
    pub(super) fn inherit(&mut self, successor: RuleSlot, how: Inheritance) {
        (self.anchor, self.inherited, self.stand_in) = (Some(successor), Some(how), None);
    }

    /// Whether a reading of this rule would have to be compared with the anchor first.
    pub(super) fn is_untried(&self, rule: RuleSlot) -> bool {
        let stands_in = |(stand_in, trust)| stand_in == rule && !matches!(trust, Trust::Asked { .. });
        self.anchor != Some(rule) && !self.stand_in.is_some_and(stands_in)
    }

    /// Whether the total follows this rule and no other, with nothing left to compare.
    pub(super) fn follows_only(&self, rule: RuleSlot) -> bool {
        self.anchor == Some(rule) && self.stand_in.is_none() && self.inherited.is_none()
    }

    /// Whether a stand-in may have shown packets that the anchor has not shown yet.
    pub(super) fn is_provisional(&self) -> bool {
        matches!(self.stand_in, Some((_, Trust::Provisional)))
    }

    /// The rules that the total depends on.
    pub(super) fn sources(&self) -> impl Iterator<Item = RuleSlot> + use<> {
        self.anchor.into_iter().chain(self.stand_in.map(|(rule, _)| rule))
    }

    /// Stops using a rule as a stand-in.
    pub(super) fn drop_stand_in(&mut self, rule: RuleSlot) {
        self.stand_in.take_if(|(stand_in, _)| *stand_in == rule);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tracker::fixture::{Fixture, entry, ip};

    const ANCHOR: RuleSlot = 0;
    const OTHER: RuleSlot = 1;

    /// A flow with two rules, whose total follows the first.
    struct TwoRules(Fixture, Tally);

    impl TwoRules {
        fn new() -> Self {
            let mut fixture = Fixture::line(2);
            assert_eq!([0, 1].map(|switch| fixture.read(switch, entry(ip(&[]), &[3]))), [ANCHOR, OTHER]);
            Self(fixture, Tally { anchor: Some(ANCHOR), ..Tally::default() })
        }

        /// Takes a reading that adds `packets` to a rule, and returns the total.
        fn read(&mut self, rule: RuleSlot, packets: i64, settled: bool) -> i64 {
            self.0.tracker.rule_mut(rule).value.packets += packets;
            self.1.read(&mut self.0.tracker.rules, rule, packets > 0, true, settled);
            self.1.total.packets
        }
    }

    #[test]
    fn a_rule_that_agrees_becomes_the_anchor_at_once() {
        let mut flow = TwoRules::new();
        assert_eq!([flow.read(ANCHOR, 10, true), flow.read(OTHER, 10, true), flow.read(OTHER, 5, true)], [10, 10, 15]);
        assert_eq!(flow.1.anchor, Some(OTHER));
    }

    #[test]
    fn a_stand_in_is_not_raised_to_a_total_that_was_read_after_it() {
        let mut flow = TwoRules::new();
        // Both rules count alike, and show 100, 90, 110, 200, 300, 310 and 400.
        let readings = [(ANCHOR, 100, true), (OTHER, 90, false), (ANCHOR, 10, false), (ANCHOR, 90, true)];
        let readings = readings.into_iter().chain([(OTHER, 210, true), (ANCHOR, 110, false), (OTHER, 100, false)]);
        let totals = Vec::from_iter(readings.map(|(rule, packets, settled)| flow.read(rule, packets, settled)));
        assert_eq!(totals, [100, 100, 110, 200, 200, 310, 400]);
    }

    #[test]
    fn an_anchor_that_lags_does_not_pass_its_old_value_on() {
        let mut flow = TwoRules::new();
        // Nine packets show at the other rule first. The anchor is read twice before it shows them.
        let readings = [(OTHER, 9, true), (ANCHOR, 0, true), (ANCHOR, 0, false), (OTHER, 0, true), (ANCHOR, 9, true)];
        assert_eq!(readings.map(|(rule, packets, settled)| flow.read(rule, packets, settled)), [0, 0, 0, 0, 9]);
        assert_eq!([flow.read(OTHER, 0, true), flow.read(OTHER, 4, true)], [9, 13]);
    }

    #[test]
    fn a_total_is_exact_again_when_an_anchor_comes_back_within_reach() {
        let mut flow = TwoRules::new();
        flow.read(ANCHOR, 20, true);
        // The other rule has lost six packets of the first 20, and shows four new ones.
        flow.read(OTHER, 18, false);
        flow.1.do_without_anchor(&mut flow.0.tracker.rules, OTHER, false);
        assert_eq!([flow.read(OTHER, 10, false), flow.read(ANCHOR, 14, false)], [28, 34]);
    }

    #[test]
    fn a_new_anchor_that_lags_does_not_count_its_packets_again() {
        let mut flow = TwoRules::new();
        flow.read(ANCHOR, 20, true);
        flow.1.inherit(OTHER, Inheritance::Moving);
        assert_eq!([flow.read(OTHER, 12, false), flow.read(OTHER, 8, true), flow.read(OTHER, 3, true)], [20, 20, 23]);
    }
}
