//! In controller mode one instance routes. A switch takes its rules only once it has made that instance its
//! master, and refuses a claim with an older generation than one that it has seen.

use std::time::Duration;

use cemon_openflow::{ErrorMessage, Message, Role, RoleChange, Version};

use crate::base::{Fault, Purpose, SwitchId};
use crate::network::Context;

/// A router is due every second. After a longer pause another instance may have taken its place.
const PAUSE: Duration = Duration::from_secs(3);
const ROLE_REQUEST_FAILED: u16 = 11;

#[derive(Debug, Default)]
pub(crate) struct Roles {
    /// Whether this instance asks to be the master.
    claims: bool,
    /// If a switch has turned the claim down, the highest generation that one has named.
    outranked: Option<u64>,
}

impl Roles {
    pub(crate) fn outranked(&self) -> Option<u64> {
        self.outranked
    }

    /// Whether the engine was frozen for so long that it must ask the switches again before it does anything else.
    pub(crate) fn has_lapsed(&self, pause: Duration) -> bool {
        pause > PAUSE && self.claims
    }

    /// Starts or stops claiming, and returns whether it claimed before.
    pub(crate) fn set_claims(&mut self, claims: bool) -> bool {
        std::mem::replace(self, Self { claims, outranked: None }).claims
    }

    /// Asks a switch for this instance's role: master or slave.
    pub(crate) fn request(&self, cx: &mut Context, switch: SwitchId, generation: u64) {
        let role = if self.claims { Role::Master } else { Role::Slave };
        if generation != 0 {
            cx.send(switch, Purpose::Session, Message::RoleRequest(RoleChange { role, generation }));
        }
    }

    /// Takes a switch's reply, and returns whether it has made this instance its master in the generation in force.
    pub(crate) fn reply(&mut self, RoleChange { role, generation }: RoleChange, in_force: u64) -> bool {
        let is_master = self.claims && role == Role::Master && generation == in_force;
        if let Some(highest) = self.outranked.as_mut().filter(|_| !is_master && generation != u64::MAX) {
            *highest = generation.max(*highest);
        }
        is_master
    }

    pub(crate) fn is_about_roles(error: &ErrorMessage) -> bool {
        error.kind == ROLE_REQUEST_FAILED || error.is_slave(Version::V1_3)
    }

    /// Takes an error about roles, and returns whether this instance must stop routing.
    pub(crate) fn refused(&self, cx: &mut Context, switch: SwitchId, error: &ErrorMessage) -> bool {
        let has_no_roles = error.kind == ROLE_REQUEST_FAILED && error.code != 0;
        if has_no_roles {
            cx.fault(switch, Fault::RuleRefused, "it has no roles, so a cluster cannot route through it");
        }
        self.claims && !has_no_roles
    }

    /// Asks a switch that has turned this instance down for the generation of its master.
    pub(crate) fn ask_for_generation(&mut self, cx: &mut Context, switch: SwitchId) {
        self.outranked = Some(0);
        cx.send(switch, Purpose::Session, Message::RoleRequest(RoleChange { role: Role::Unchanged, generation: 0 }));
    }
}
