//! How instances of a cluster name rules to each other, and which of each other's readings they accept.

use std::hash::{Hash, Hasher};

use super::rule::{Rule, State};
use super::{Answered, RuleSlot, Tracker};
use crate::base::{Count, SwitchId, cookie};
use crate::network::{Context, Network};

/// The transaction id that a shared reading stands under.
const SHARED: u32 = u32::MAX;

/// A key for a rule that is the same on every instance. The controller's old and new rules can have one match, so their
/// cookies count.
pub(super) fn key(rule: &Rule) -> u64 {
    let mut hasher = siphasher::sip::SipHasher13::new();
    let cookie = if cookie::is_ours(rule.cookie) { rule.cookie } else { 0 };
    (rule.table, rule.priority, rule.in_port, cookie, rule.headers.key().1).hash(&mut hasher);
    hasher.finish()
}

impl Tracker {
    /// A rule's switch and key, if the plan reads its flow there for the cluster and it has no twin.
    pub(crate) fn shared_key(&self, network: &Network, slot: RuleSlot) -> Option<(SwitchId, u64)> {
        let rule = self.rule(slot);
        let switch = Some(&network[rule.switch]).filter(|switch| switch.share.is_some_and(|share| share.is_mine))?;
        self.flow(rule.flow).placed.filter(|placed| placed.rule == slot)?;
        let has_twin =
            switch.is_v10() && self.lookup(rule.switch, rule.priority, rule.in_port, &rule.headers).count() > 1;
        (!has_twin).then(|| (rule.switch, key(rule)))
    }

    /// Takes a reading that another instance made at `cx.now`, if it plainly continues what is known. A reset or a rule that was added
    /// anew does not, and is left to a reading of this instance's own.
    pub(crate) fn read_shared(&mut self, cx: &mut Context, (switch, key): (SwitchId, u64), count: Count, age: u32) {
        let Some(&slot) = self.tables.get(switch as usize).and_then(|table| table.keys.get(&key)) else { return };
        let Some(rule) = self.rules.get(slot as usize).filter(|rule| rule.switch == switch) else { return };
        let expected = u64::from(rule.counter.age()) + (cx.now - rule.seen).as_secs();
        let is_same = age == 0 || expected.abs_diff(age.into()) <= 2;
        if rule.state == State::Live && rule.seen < cx.now && is_same && count.max(rule.counter.count()) == count {
            self.read_count(cx, slot, Answered::unasked(SHARED, cx.now), count);
        }
    }
}
