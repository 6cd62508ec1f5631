//! In a cluster, the instances that do not route follow the rules of the one that does.

use std::time::Duration;

use super::Router;
use super::discovery::Discovery;
use crate::base::Time;
use crate::network::{Context, Notice, Place};
use crate::tracker::Tracker;

/// How long the links that the last leader knew have to answer the probes of a new one.
const LINKS_ON_TRUST: Duration = Duration::from_secs(10);

impl Router {
    /// Stops routing, and forgets what only a router knows. If it is `to_lead`, switches make it their master one by one.
    pub(crate) fn stand_by(&mut self, cx: &mut Context, tracker: &mut Tracker, to_lead: bool) {
        (self.paths, self.setups, self.parked, self.held_bytes) = Default::default();
        self.discovery = Discovery::new(cx.config.secret);
        self.trusts_links_until = if to_lead { cx.now + LINKS_ON_TRUST } else { Time::NEVER };
        tracker.confirm_all();
        self.adopt_tracked(tracker);
    }

    /// Drops the links that were taken on trust, and that no probe has crossed since.
    pub(super) fn drop_unproven_links(&mut self, cx: &mut Context) {
        if cx.now < self.trusts_links_until {
            return;
        }
        self.trusts_links_until = Time::NEVER;
        let is_unproven = |ends: &[_; 2]| {
            ends.iter().all(|end: &Place| self.paths.is_ready(end.switch) && !self.discovery.is_linked(*end))
        };
        let unproven: Vec<_> = cx.network.links.up().map(|link| link.ends).filter(is_unproven).collect();
        unproven.into_iter().for_each(|[end, _]| cx.notify(Notice::LinkLost(end)));
        cx.notify(Notice::ConfiguredLinksStand);
    }
}
