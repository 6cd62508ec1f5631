//! In a cluster, the instances that do not route follow the rules of the one that does.

use std::time::Duration;

use super::Router;
use crate::engine::Parts;
use crate::network::discovery::Discovery;
use crate::tracker::rule::State;
use crate::tracker::{FlowSlot, Origin, RuleSlot};
use crate::{Time, cookie};

/// How long the links that the last leader knew have to answer the probes of a new one.
const LINKS_ON_TRUST: Duration = Duration::from_secs(10);

impl Router {
    /// Stops routing, and forgets what only a router knows. If it is `to_lead`, switches make it their master one by one.
    pub(crate) fn stand_by(&mut self, parts: &mut Parts, to_lead: bool) {
        (self.paths, self.setups, self.parked, self.held_bytes) = Default::default();
        self.discovery = Discovery::new(parts.config.secret);
        self.trusts_links_until = if to_lead { parts.now + LINKS_ON_TRUST } else { Time::NEVER };
        let tracker = &mut parts.tracker;
        // The next dump shows whether they went in.
        let pending = tracker.rules.iter_mut().filter(|(_, rule)| rule.state == State::Pending);
        pending.for_each(|(_, rule)| rule.state = State::Live);
        for (slot, flow) in tracker.flows.iter().filter(|(_, flow)| flow.origin == Origin::Routed) {
            self.adopted.insert(cookie::serial(tracker.rule(flow.rules[0]).cookie), tracker.reference(slot as u32));
        }
    }

    /// Drops the links that were taken on trust, and that no probe has crossed since.
    pub(super) fn doubt_links(&mut self, parts: &mut Parts) {
        if parts.now < self.trusts_links_until {
            return;
        }
        self.trusts_links_until = Time::NEVER;
        let is_unproven = |ends: &[_; 2]| {
            ends.iter()
                .all(|end: &crate::network::Place| self.paths.is_ready(end.switch) && !self.discovery.is_linked(*end))
        };
        let unproven: Vec<_> = parts.network.links.up().map(|link| link.ends).filter(is_unproven).collect();
        unproven.into_iter().for_each(|[end, _]| parts.network.links.disbelieve(end));
        parts.network.configure(&parts.config);
    }

    /// Treats a rule that the leader has just added as the leader does.
    pub(super) fn mirror(parts: &mut Parts, flow: FlowSlot, slot: RuleSlot) {
        if cookie::is_relaid(parts.tracker.rule(slot).cookie) && parts.tracker.flow(flow).shown {
            parts.tracker.start_late(slot);
        }
    }

    /// Takes the rules that a flow's packets no longer reach off its path. They must be in order.
    pub(super) fn retrace(parts: &mut Parts, flow: FlowSlot) {
        let Parts { tracker, network, .. } = parts;
        let rules = tracker.flow(flow).rules.clone();
        let leads_on = |pair: &[RuleSlot]| {
            tracker.rule(pair[0]).exit().and_then(|exit| network.links.peer(exit))
                == Some(tracker.rule(pair[1]).entrance())
        };
        let len = 1 + rules.windows(2).take_while(|pair| leads_on(pair)).count();
        let last = tracker.rule(rules[len - 1]);
        let is_whole = cookie::is_ingress(tracker.rule(rules[0]).cookie)
            && cookie::is_egress(last.cookie)
            && last.exit().is_some_and(|exit| !network.links.has(exit));
        if is_whole {
            rules.iter().enumerate().for_each(|(index, &slot)| tracker.rule_mut(slot).on_path = index < len);
            let is_expiring = rules[..len].iter().any(|&slot| tracker.rule(slot).state == State::Gone);
            tracker.flow_mut(flow).resting &= is_expiring;
            tracker.touch(flow);
        }
    }
}
