//! What the parts find out about the network, and how the network takes it in.

use super::{Groups, Network, Place};
use crate::base::{Config, SwitchId, Time};

#[derive(Debug)]
pub(crate) enum Notice {
    /// The switch leaves requests for rules unanswered, or answers them again.
    Stale(SwitchId, bool),
    /// The dump that was asked for at this time is complete.
    Dumped(SwitchId, Time),
    /// The switch has a rule that its 1.0 dumps make look wider than it is.
    HidesFields(SwitchId),
    /// The list of ports that was asked for at this time is complete.
    PortsListed(SwitchId, Time),
    /// The counters of groups, or of meters, that were asked for at this time are complete.
    GroupsCounted(SwitchId, Time),
    MetersCounted(SwitchId, Time),
    /// A rule uses a group. The flag says that the group is not known yet.
    UsesGroup(SwitchId, bool),
    /// The switch's groups have been asked for, and then have come.
    GroupsRequested(SwitchId),
    GroupsListed(SwitchId, Groups),
    /// Probes have shown a link, or no longer show the link at a port.
    LinkFound(Place, Place),
    LinkLost(Place),
    /// The links of the configuration exist, whatever probes have shown.
    ConfiguredLinksStand,
    /// Something that plans and routes depend on has changed, such as the filters that a switch can take.
    Changed,
}

impl Network {
    pub(super) fn apply(&mut self, now: Time, config: &Config, notice: Notice) {
        match notice {
            Notice::Stale(switch, stale) => self.changed |= std::mem::replace(&mut self[switch].stale, stale) != stale,
            Notice::Dumped(switch, sent) => self[switch].dumped = Some(sent),
            Notice::HidesFields(switch) => {
                self.groups_version += u64::from(!std::mem::replace(&mut self[switch].hides_fields, true));
            }
            Notice::PortsListed(switch, since) => self.port_list_done(switch, since),
            Notice::GroupsCounted(switch, since) => self[switch].group_counters.retain(|_, (read, _)| *read >= since),
            Notice::MetersCounted(switch, since) => self[switch].meter_counters.retain(|_, (read, _)| *read >= since),
            Notice::UsesGroup(switch, is_unknown) => {
                let due = &mut self[switch].groups_due;
                if is_unknown || *due == Time::NEVER {
                    *due = now.min(*due);
                }
            }
            Notice::GroupsRequested(switch) => self[switch].groups_due = now + config.blind_sweep,
            Notice::GroupsListed(switch, groups) => {
                self.groups_version += u64::from(self[switch].groups != groups);
                self[switch].groups = groups;
            }
            Notice::LinkFound(a, b) => self.links.believe(a, b),
            Notice::LinkLost(place) => self.links.disbelieve(place),
            Notice::ConfiguredLinksStand => self.configure(config),
            Notice::Changed => self.changed = true,
        }
    }
}
