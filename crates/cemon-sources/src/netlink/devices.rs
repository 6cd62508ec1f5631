//! The machine's network devices, from rtnetlink.

use super::{attribute, find, message, name, native};

const RTM_GETLINK: u16 = 18;
/// The bytes of `struct ifinfomsg`.
const HEADER: usize = 16;
const IFLA_IFNAME: u16 = 3;
const IFLA_LINK: u16 = 5;
const IFLA_LINKINFO: u16 = 18;
const IFLA_EXT_MASK: u16 = 29;
const IFLA_LINK_NETNSID: u16 = 37;
const IFLA_INFO_KIND: u16 = 1;
const RTEXT_FILTER_SKIP_STATS: u32 = 1 << 3;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Device {
    pub index: u32,
    pub name: String,
    /// Its driver, such as `veth`. A network card gives none.
    pub kind: Option<String>,
    /// The other end of a veth, unless that is in another namespace.
    pub peer: Option<u32>,
}

impl Device {
    /// The request for all of them.
    pub fn request() -> Vec<u8> {
        let filter = attribute(IFLA_EXT_MASK, &RTEXT_FILTER_SKIP_STATS.to_ne_bytes());
        message(RTM_GETLINK, true, &[&[0; HEADER][..], &filter].concat())
    }

    pub fn decode(answer: &[u8]) -> Option<Self> {
        let (header, rest) = answer.split_at_checked(HEADER)?;
        let kind = find(rest, IFLA_LINKINFO).and_then(|info| find(info, IFLA_INFO_KIND)).map(name);
        let has_peer = kind.as_deref() == Some("veth") && find(rest, IFLA_LINK_NETNSID).is_none();
        let peer = find(rest, IFLA_LINK).filter(|_| has_peer).and_then(native);
        Some(Self { index: native(&header[4..])?, name: name(find(rest, IFLA_IFNAME)?), kind, peer })
    }

    /// Whether it leads to a container or a virtual machine, and not to a wire.
    pub(crate) fn is_virtual(&self) -> bool {
        self.kind.as_deref().is_some_and(|kind| ["veth", "tun", "openvswitch", "dummy", "netkit"].contains(&kind))
    }
}
