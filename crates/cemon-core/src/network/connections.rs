//! Which connection leads to which switch, and what a switch says about itself on it.

use std::time::Duration;

use cemon_openflow::{Description, Dpid, GroupStats, MeterStats, PortStats, Version};

use super::Network;
use crate::base::{ConnectionId, SwitchId, Time};

/// A switch that has been away for this long is gone. Open vSwitch calls again at least every eight seconds.
const GONE: Duration = Duration::from_secs(30);

impl Network {
    pub(crate) fn switch_on(&self, connection: ConnectionId) -> Option<SwitchId> {
        self.by_connection.get(&connection).copied()
    }

    pub(crate) fn connected_count(&self) -> usize {
        self.by_connection.len()
    }

    pub(crate) fn set_version(&mut self, switch: SwitchId, version: Version) {
        self[switch].version = Some(version);
        if version != Version::V1_0 && std::mem::take(&mut self[switch].hides_fields) {
            self.groups_version += 1;
        }
    }

    /// Gives a switch a new connection, or takes its connection away.
    pub(crate) fn connect(&mut self, now: Time, id: SwitchId, connection: Option<ConnectionId>, is_fenced: bool) {
        let switch = &mut self.switches[id as usize];
        if let Some(old) = std::mem::replace(&mut switch.connection, connection) {
            self.by_connection.remove(&old);
        }
        self.by_connection.extend(connection.map(|connection| (connection, id)));
        (switch.since, switch.stale, switch.dumped, switch.is_fenced) = (now, false, None, is_fenced);
        (switch.is_gone, switch.started) = (false, switch.started.filter(|_| connection.is_none()));
        switch.ports_known &= connection.is_none();
        self.changed = true;
    }

    /// Takes the counters of ports that have come before a switch's first dump. No port is older than its switch.
    pub(crate) fn note_uptime(&mut self, now: Time, id: SwitchId, ports: &[PortStats]) {
        let switch = &mut self[id];
        let oldest = ports.iter().filter_map(|port| port.duration).max().filter(|age| !age.is_zero());
        if let Some(started) = oldest.filter(|_| !switch.rules_known()).map(|age| now.before(age)) {
            switch.started = Some(switch.started.map_or(started, |known| known.min(started)));
        }
    }

    /// Adds a switch that an earlier run had. It is gone unless it connects in time.
    pub(crate) fn remember(&mut self, now: Time, dpid: Dpid) -> SwitchId {
        let id = self.register(dpid);
        (self[id].is_remembered, self[id].since, self.changed) = (true, now, true);
        id
    }

    /// Finds the switches that are gone, and returns all that are.
    pub(crate) fn review_absences(&mut self, now: Time) -> Vec<SwitchId> {
        let is_gone = |&id: &SwitchId| {
            let switch = &self[id];
            (switch.version.is_some() || switch.is_remembered)
                && switch.connection.is_none()
                && (self.is_deleted(id) || now - switch.since >= GONE)
        };
        let gone = Vec::from_iter(self.ids().filter(is_gone));
        for &id in &gone {
            if !std::mem::replace(&mut self[id].is_gone, true) {
                tracing::info!(switch = %self[id].dpid, "it is taken to be gone, so its flows end");
                self.changed = true;
            }
        }
        gone
    }

    /// Takes a switch's description, and returns whether it is of a kind that refreshes its counters often.
    pub(crate) fn set_description(&mut self, switch: SwitchId, description: Description) -> bool {
        let switch = &mut self[switch];
        switch.description = Some(description);
        switch.port_refresh.trusted = switch.is_open_vswitch();
        switch.port_refresh.trusted
    }

    pub(crate) fn count_groups(&mut self, now: Time, switch: SwitchId, groups: &[GroupStats]) {
        self[switch].group_counters.extend(groups.iter().map(|stats| (stats.group, (now, stats.clone()))));
    }

    pub(crate) fn count_meters(&mut self, now: Time, switch: SwitchId, meters: &[MeterStats]) {
        self[switch].meter_counters.extend(meters.iter().map(|stats| (stats.meter, (now, stats.clone()))));
    }
}
