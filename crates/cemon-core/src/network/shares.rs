//! In a cluster: which instance polls each switch, and whether its readings still come.

use std::time::Duration;

use cemon_openflow::Dpid;

use super::Network;
use crate::base::{SwitchId, Time};

/// How a switch is polled in a cluster.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Share {
    pub(crate) is_mine: bool,
    /// The hops to the switch from the instance that polls it.
    pub(crate) hops: u32,
    /// If another instance polls the switch: when its readings last came, and whether that is too long ago.
    pub(crate) heard: Time,
    pub(crate) is_silent: bool,
}

impl Network {
    /// Gives each switch its share. `duty` says whether this instance polls a switch, and the hops from the one that does.
    pub(crate) fn assign_shares(&mut self, now: Time, duty: impl Fn(Dpid) -> Option<(bool, u32)>) {
        for switch in &mut self.switches {
            let duty = duty(switch.dpid);
            if duty != switch.share.map(|share| (share.is_mine, share.hops)) {
                switch.share = duty.map(|(is_mine, hops)| Share { is_mine, hops, heard: now, is_silent: false });
                self.changed = true;
            }
        }
    }

    /// Notes when another instance has last read a switch.
    pub(crate) fn hear_share(&mut self, switch: SwitchId, taken: Time) {
        self[switch].share.iter_mut().for_each(|share| share.heard = share.heard.max(taken));
    }

    /// Says whether this instance must send a switch no rules or packets. Returns whether that is a change.
    pub(crate) fn set_fenced(&mut self, switch: SwitchId, is_fenced: bool) -> bool {
        std::mem::replace(&mut self[switch].is_fenced, is_fenced) != is_fenced
    }

    /// Marks the switches whose readings have stopped, or have come again.
    pub(crate) fn review_shares(&mut self, now: Time, patience: Duration) {
        for share in self.switches.iter_mut().filter_map(|switch| switch.share.as_mut()).filter(|it| !it.is_mine) {
            let is_silent = now - share.heard > patience;
            self.changed |= std::mem::replace(&mut share.is_silent, is_silent) != is_silent;
        }
    }
}
