//! What a new rule is known to have counted before its first reading.
//!
//! The controller sends a flow's first packets through its first rule, and many flows have no others. So such a rule can
//! be skipped like an idle one. Its flow shows those packets only once an aggregate has confirmed them.

use std::time::Duration;

use super::{RuleSlot, Tracker};
use crate::base::{Count, Time};

/// How long after a rule is confirmed Open vSwitch may still credit it with packets that came before.
const CREDITED: Duration = Duration::from_millis(100);

impl Tracker {
    /// Notes the packets that the controller sends through a rule which has never been read.
    pub(crate) fn expect_first_packets(&mut self, slot: RuleSlot, count: Count) {
        let rule = &mut self.rules[slot as usize];
        if rule.activity.readings() == 0 && !self.tables[rule.switch as usize].misses_first_packets {
            rule.activity.count_reading();
            self.first_packets.insert(slot, count);
        }
    }

    /// The least that a rule's counters can show.
    pub(crate) fn least_count(&self, slot: RuleSlot) -> Count {
        let rule = self.rule(slot);
        let is_expected = rule.activity.readings() == 1 && !self.tables[rule.switch as usize].misses_first_packets;
        is_expected.then(|| self.first_packets.get(&slot).copied()).flatten().unwrap_or(rule.counter.count())
    }

    /// Notes that a rule may well count more than the packets that were expected of it.
    pub(crate) fn expect_more_packets(&mut self, slot: RuleSlot) {
        let activity = &mut self.rule_mut(slot).activity;
        if activity.readings() <= 1 {
            activity.expect_packets();
        }
    }

    /// What a reading has added to a rule beyond the packets that were expected of it. The switch has read the rule no
    /// earlier than `sent`.
    pub(super) fn beyond_first_packets(&mut self, slot: RuleSlot, added: Count, sent: Time) -> Count {
        let rule = &self.rules[slot as usize];
        let expected = (rule.activity.readings() == 1).then(|| self.first_packets.remove(&slot)).flatten();
        let Some(expected) = expected else { return added };
        self.tables[rule.switch as usize].misses_first_packets |= added.max(expected) != added && sent > rule.seen;
        // A rule with just its own first packets has been credited with no other flow's.
        if added == expected && sent - rule.seen >= CREDITED && !rule.late {
            self.clear_doubt(slot);
        }
        added.minus(expected)
    }
}
