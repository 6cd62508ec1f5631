//! The generic netlink families of the kernel datapath.

use super::{attribute, find, message, name, native};

const CONTROLLER: u16 = 16;
/// `CTRL_CMD_GETFAMILY`, and the command that reads in each of Open vSwitch's families.
const GET: u8 = 3;
const CTRL_ATTR_FAMILY_ID: u16 = 1;
const CTRL_ATTR_FAMILY_NAME: u16 = 2;
const OVS_DP_ATTR_NAME: u16 = 1;
const OVS_DP_ATTR_STATS: u16 = 3;
const OVS_VPORT_ATTR_PORT_NO: u16 = 1;
const OVS_VPORT_ATTR_NAME: u16 = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Family {
    Datapath,
    Port,
    Flow,
}

impl Family {
    /// The request for its id. See [`family_of`].
    pub fn lookup(self) -> Vec<u8> {
        let name: &[u8] = match self {
            Self::Datapath => b"ovs_datapath\0",
            Self::Port => b"ovs_vport\0",
            Self::Flow => b"ovs_flow\0",
        };
        message(CONTROLLER, false, &[&[GET, 1, 0, 0][..], &attribute(CTRL_ATTR_FAMILY_NAME, name)].concat())
    }

    /// The request for all that the family with this `id` has, in the datapath with this `index`.
    pub fn dump(self, id: u16, index: u32) -> Vec<u8> {
        let version = if self == Self::Datapath { 2 } else { 1 };
        message(id, true, &[[GET, version, 0, 0], index.to_ne_bytes()].concat())
    }
}

pub fn family_of(answer: &[u8]) -> Option<u16> {
    find(answer.get(4..)?, CTRL_ATTR_FAMILY_ID)?.first_chunk().map(|&id| u16::from_ne_bytes(id))
}

/// What follows the generic header and the datapath's index.
pub(crate) fn attributes_of(answer: &[u8]) -> Option<&[u8]> {
    answer.get(8..)
}

/// A datapath's name, its index, and how many entries it has.
pub fn datapath_of(answer: &[u8]) -> Option<(String, u32, usize)> {
    let attributes = attributes_of(answer)?;
    let entries = u64::from_ne_bytes(*find(attributes, OVS_DP_ATTR_STATS)?.get(24..)?.first_chunk()?);
    Some((name(find(attributes, OVS_DP_ATTR_NAME)?), native(&answer[4..])?, entries.try_into().ok()?))
}

/// A port's number in the datapath, and its device's name.
pub fn port_of(answer: &[u8]) -> Option<(u32, String)> {
    let attributes = attributes_of(answer)?;
    Some((native(find(attributes, OVS_VPORT_ATTR_PORT_NO)?)?, name(find(attributes, OVS_VPORT_ATTR_NAME)?)))
}
