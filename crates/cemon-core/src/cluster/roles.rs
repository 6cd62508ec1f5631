//! In controller mode one instance routes. A switch takes its rules only once it has made that instance its
//! master, and refuses a claim with an older generation than one that it has seen.

use std::time::Duration;

use cemon_openflow::{ErrorMessage, Message, Role, RoleChange, Version};

use super::Member;
use crate::{Engine, Fault, Purpose, SwitchId};

/// A router is due every second. After a longer pause another instance may have taken its place.
const PAUSE: Duration = Duration::from_secs(3);
const ROLE_REQUEST_FAILED: u16 = 11;

#[derive(Debug, Default)]
pub(super) struct Roles {
    claims: bool,
    /// If a switch has turned the claim down, the highest generation that one has named.
    outranked: Option<u64>,
}

impl Engine {
    /// A leader that was frozen asks the switches again before it does anything else.
    pub(crate) fn resume_after(&mut self, pause: Duration) {
        if pause > PAUSE && self.cluster.roles.claims {
            self.take_role(true);
        }
    }

    pub(super) fn take_role(&mut self, claims: bool) {
        let Some(router) = &mut self.router else { return };
        if std::mem::replace(&mut self.cluster.roles, Roles { claims, outranked: None }).claims || claims {
            router.stand_by(&mut self.parts, claims);
        }
        self.parts.network.ids().for_each(|switch| self.claim(switch));
    }

    /// Tells a switch what this instance is to it.
    pub(crate) fn claim(&mut self, switch: SwitchId) {
        if !self.parts.config.clustered || self.router.is_none() {
            return;
        }
        let role = if self.cluster.roles.claims { Role::Master } else { Role::Slave };
        let (generation, network) = (self.cluster.standing.generation, &mut self.parts.network);
        let was_master = !std::mem::replace(&mut network[switch].is_fenced, true);
        if generation != 0 {
            network.send(switch, Purpose::Session, Message::RoleRequest(RoleChange { role, generation }));
        }
        if was_master && network[switch].connection.is_some() {
            self.collector.start_anew(&mut self.parts, switch);
        }
    }

    pub(crate) fn role_reply(&mut self, switch: SwitchId, RoleChange { role, generation }: RoleChange) {
        let roles = &mut self.cluster.roles;
        if roles.claims && role == Role::Master && generation == self.cluster.standing.generation {
            self.parts.network[switch].is_fenced = false;
            self.collector.start_anew(&mut self.parts, switch);
        } else if let Some(highest) = roles.outranked.as_mut().filter(|_| generation != u64::MAX) {
            *highest = generation.max(*highest);
        }
    }

    /// Takes an error if it is about roles, and returns whether it was.
    pub(crate) fn role_refused(&mut self, switch: SwitchId, error: &ErrorMessage) -> bool {
        let is_stale = (error.kind, error.code) == (ROLE_REQUEST_FAILED, 0);
        if !self.parts.config.clustered || error.kind != ROLE_REQUEST_FAILED && !error.is_slave(Version::V1_3) {
            return false;
        }
        if error.kind == ROLE_REQUEST_FAILED && !is_stale {
            self.parts.network.fault(
                switch,
                Fault::RuleRefused,
                "it has no roles, so a cluster cannot route through it",
            );
        } else if self.cluster.roles.claims {
            tracing::warn!(switch = %self.parts.network[switch].dpid, "it has a newer master, so this instance stops routing");
            self.take_role(false);
            self.cluster.roles.outranked = Some(0);
            let question = RoleChange { role: Role::Unchanged, generation: 0 };
            self.parts.network.send(switch, Purpose::Session, Message::RoleRequest(question));
        }
        true
    }
}

impl Member<'_> {
    /// If a switch has turned this instance down as its master: the generation to beat, as far as it is known.
    pub fn outranked(&self) -> Option<u64> {
        self.0.cluster.roles.outranked
    }
}
