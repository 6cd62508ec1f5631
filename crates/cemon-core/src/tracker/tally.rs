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
use crate::meter::Count;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Trust {
    /// The anchor has been asked for, to compare. Only if the total had settled when the stand-in was read
    /// has that reading seen all of it.
    Asked { settled: bool },
    /// It was compared while the flow was busy.
    Provisional,
    /// The same, and the anchor has been read since the stand-in last moved.
    Checked,
}

/// How an anchor that was taken over without a comparison relates to the total.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Inheritance {
    /// The flow was at rest, so whatever the new anchor shows beyond the total is disagreement.
    Resting,
    /// The flow may have been moving, so the rules are taken to agree.
    Moving,
}

#[derive(Debug, Default)]
pub(crate) struct Tally {
    pub(crate) total: Count,
    pub(crate) anchor: Option<RuleSlot>,
    pub(crate) inherited: Option<Inheritance>,
    stand_in: Option<(RuleSlot, Trust)>,
}

/// What a reading did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Effect {
    /// The total is up to date.
    Counted,
    /// The same, but the anchor should be read too.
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
            self.read_anchor(rules, anchor);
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

    fn read_anchor(&mut self, rules: &mut Slab<Rule>, anchor: RuleSlot) {
        let before = self.total;
        let value = &mut rules[anchor as usize].value;
        match self.inherited.take() {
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
            // It may only be late. Until that is ruled out, both rules are read.
            Some((rule, Trust::Asked { settled: false }))
                if rules[rule as usize].value.max(before) != rules[rule as usize].value => {}
            Some((rule, Trust::Asked { settled })) => {
                let Rule { value: theirs, late, .. } = &mut rules[rule as usize];
                let set = if settled { theirs.max(before).min(value) } else { theirs.min(value) };
                *late |= std::mem::replace(theirs, set) != set;
                self.stand_in = Some((rule, if value == before { Trust::Checked } else { Trust::Provisional }));
            }
            Some((rule, _)) => self.stand_in = Some((rule, Trust::Checked)),
            None => {}
        }
    }

    fn hand_over(&mut self, rules: &Slab<Rule>, rule: RuleSlot) -> Effect {
        (self.anchor, self.stand_in) = (Some(rule), None);
        self.total = self.total.max(rules[rule as usize].value);
        Effect::Counted
    }

    /// Moves the anchor without a comparison, because the old one is gone or out of reach.
    pub(super) fn inherit(&mut self, heir: RuleSlot, how: Inheritance) {
        (self.anchor, self.inherited, self.stand_in) = (Some(heir), Some(how), None);
    }

    /// Whether a reading of this rule would have to be compared with the anchor first.
    pub(super) fn is_untried(&self, rule: RuleSlot) -> bool {
        let stands_in = |(stand_in, trust)| stand_in == rule && !matches!(trust, Trust::Asked { .. });
        self.anchor != Some(rule) && !self.stand_in.is_some_and(stands_in)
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

#[test]
fn a_stand_in_is_not_raised_to_a_total_that_was_read_after_it() {
    let mut parts = crate::engine::Parts::new(Default::default());
    let flow = parts.tracker.add_flow(parts.now, super::Origin::Foreign);
    let [anchor, other] = [1, 2].map(|dpid| {
        let switch = parts.network.register(cemon_openflow::Dpid(dpid));
        parts.tracker.add_rule(parts.now, &parts.network, flow, switch, &Default::default(), super::rule::State::Live)
    });
    let mut tally = Tally { anchor: Some(anchor), ..Tally::default() };
    // Both rules count alike, and show 100, 90, 110, 200, 300, 310 and 400.
    let readings = [(anchor, 100, true), (other, 90, false), (anchor, 10, false), (anchor, 90, true)];
    for (rule, packets, settled) in
        readings.into_iter().chain([(other, 210, true), (anchor, 110, false), (other, 100, false)])
    {
        parts.tracker.rule_mut(rule).value.packets += packets;
        tally.read(&mut parts.tracker.rules, rule, true, true, settled);
    }
    assert_eq!(tally.total.packets, 400);
}
