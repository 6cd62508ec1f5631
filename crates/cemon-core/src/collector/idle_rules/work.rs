//! How much work a switch may be given, and how many of its rules a request makes it look at.

use cemon_plan::Site;

use super::tree::Alone;
use crate::base::{HashMap, SwitchId};
use crate::collector::scope::Scope;
use crate::network::Context;
use crate::tracker::{RuleSlot, Tracker};

/// The work that has been saved is kept up to the limits of so many rounds.
const MOST_SAVED: f32 = 4.0;
/// Each round forgives a debt by this share of the limit, since plain requests that take all of it cannot repay any.
const FORGIVEN: f32 = 0.01;

/// A switch's processor time, in nanoseconds.
#[derive(Debug, Default)]
pub(super) struct WorkLimit {
    /// What a round may take, and what is left of that.
    pub(super) limit: f32,
    pub(super) left: f32,
    /// What earlier rounds have left over, or below 0 what they have taken beyond their limits.
    saved: f32,
}

impl WorkLimit {
    pub(super) fn new_round(&mut self, cx: &Context, tracker: &Tracker, switch: SwitchId) {
        let mut site = Site::new(cx.network[switch].costs());
        site.limit_work(tracker.size_of(switch).0, cx.config.interval);
        self.limit = site.work_limit.unwrap_or_default().as_nanos() as f32;
        self.saved = (self.saved + self.left + self.limit * FORGIVEN).clamp(-self.limit, self.limit * MOST_SAVED);
        self.left = self.limit;
    }

    /// What a search may still take, so that plain requests with this much work can follow as a last resort.
    ///
    /// In a large table those alone take most of the limit, and no search would fit beside them. There they are paid from
    /// what other rounds save, and no search starts until they have been.
    pub(super) fn for_search(&self, plain: f32) -> f32 {
        let may_borrow = plain > self.limit / 3.0 && self.saved >= 0.0;
        if may_borrow { self.left } else { self.left - plain }
    }
}

/// How Open vSwitch finds the rules of one switch. It looks at those with the request's exact cookie, or else at all in
/// the tables that it names.
pub(super) struct Lookup<'a> {
    cx: &'a Context<'a>,
    tracker: &'a Tracker,
    switch: SwitchId,
    /// How many rules of other programs have each cookie. It is empty if requests cannot name one.
    cookies: HashMap<u64, u32>,
}

impl<'a> Lookup<'a> {
    pub(super) fn new(cx: &'a Context, tracker: &'a Tracker, switch: SwitchId, by_cookie: bool) -> Self {
        let mut cookies = HashMap::default();
        let rules = tracker.rules_on(switch).take_while(|_| by_cookie && tracker.has_foreign_rules(switch));
        for slot in rules.filter(|&slot| !tracker.has_unique_cookie(cx.network, slot)) {
            *cookies.entry(tracker.rule(slot).cookie).or_default() += 1;
        }
        Self { cx, tracker, switch, cookies }
    }

    pub(super) fn walked(&self, scope: &Scope) -> usize {
        match scope.cookie_mask {
            u64::MAX => self.cookies.get(&scope.cookie).map_or(0, |&rules| rules as usize - 1),
            _ => self.tracker.rules_in(self.switch, scope.table),
        }
    }

    pub(super) fn alone(&self, slot: RuleSlot) -> Alone {
        let rule = self.tracker.rule(slot);
        let table = Some(rule.table).filter(|_| !self.cx.network[self.switch].is_v10());
        match self.tracker.has_unique_cookie(self.cx.network, slot) || self.cookies.get(&rule.cookie) == Some(&1) {
            true => Alone::ByCookie,
            false if rule.joint.covered == 0 => Alone::ByMatch(self.tracker.rules_in(self.switch, table) as u32),
            false => Alone::No,
        }
    }
}
