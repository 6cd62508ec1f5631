//! The flow cache as the kernel's `ovs_flow` family gives it. The numbers are those of `linux/openvswitch.h`.

use std::net::IpAddr;

use cemon_core::traffic::{Count, Header, Headers};

use super::entry::{Actions, Effect, Key, Nat, OVN_OPTION, OVN_PORTS, Target, Tunnel};
use crate::netlink::{attributes, attributes_of, find, native};

mod flow {
    pub(super) const KEY: u16 = 1;
    pub(super) const ACTIONS: u16 = 2;
    pub(super) const STATS: u16 = 3;
    pub(super) const MASK: u16 = 7;
}

mod field {
    pub(super) const ENCAP: u16 = 1;
    pub(super) const IN_PORT: u16 = 3;
    pub(super) const ETHERNET: u16 = 4;
    pub(super) const VLAN: u16 = 5;
    pub(super) const ETHERTYPE: u16 = 6;
    pub(super) const IPV4: u16 = 7;
    pub(super) const IPV6: u16 = 8;
    pub(super) const TCP: u16 = 9;
    pub(super) const UDP: u16 = 10;
    pub(super) const ARP: u16 = 13;
    pub(super) const TUNNEL: u16 = 16;
    pub(super) const SCTP: u16 = 17;
    pub(super) const RECIRC_ID: u16 = 20;
}

mod action {
    pub(super) const OUTPUT: u16 = 1;
    pub(super) const USERSPACE: u16 = 2;
    pub(super) const SET: u16 = 3;
    pub(super) const PUSH_VLAN: u16 = 4;
    pub(super) const POP_VLAN: u16 = 5;
    pub(super) const SAMPLE: u16 = 6;
    pub(super) const RECIRC: u16 = 7;
    pub(super) const HASH: u16 = 8;
    pub(super) const PUSH_MPLS: u16 = 9;
    pub(super) const POP_MPLS: u16 = 10;
    pub(super) const SET_MASKED: u16 = 11;
    pub(super) const CT: u16 = 12;
    pub(super) const TRUNC: u16 = 13;
    pub(super) const PUSH_ETH: u16 = 14;
    pub(super) const POP_ETH: u16 = 15;
    pub(super) const CT_CLEAR: u16 = 16;
    pub(super) const METER: u16 = 19;
    pub(super) const CLONE: u16 = 20;
    pub(super) const CHECK_PKT_LEN: u16 = 21;
    pub(super) const ADD_MPLS: u16 = 22;
    pub(super) const DEC_TTL: u16 = 23;
    pub(super) const DROP: u16 = 24;
    pub(super) const PSAMPLE: u16 = 25;
}

const TUNNEL_ID: u16 = 0;
/// The source and the destination, in IPv4 and in IPv6.
const TUNNEL_ENDS: [[u16; 2]; 2] = [[1, 12], [2, 13]];
const TUNNEL_GENEVE_OPTS: u16 = 8;
const USERSPACE_USERDATA: u16 = 2;
/// The start of the data of the action by which `ovs-vswitchd` has packets sent to itself, to forward them.
const SLOW_PATH: [u8; 2] = 2u16.to_ne_bytes();
const SAMPLE_PROBABILITY: u16 = 1;
const SAMPLE_ACTIONS: u16 = 2;
const CHECK_PKT_LEN_BRANCHES: [u16; 2] = [2, 3];
const CT_NAT: u16 = 6;
const NAT_SIDES: [u16; 2] = [1, 2];
const NAT_IP_MIN: u16 = 3;

/// The bytes of a field, and those of its mask. A mask that is too short has zeros for the rest.
#[derive(Clone, Copy)]
struct Masked<'a> {
    value: &'a [u8],
    mask: &'a [u8],
}

const EXACT: &[u8] = &[0xff; 256];

impl Masked<'_> {
    /// So many bytes in network order, and their mask.
    fn wide(self, at: usize, len: usize) -> Option<[u128; 2]> {
        let number = |bytes: &[u8]| bytes.iter().fold(0, |number, &byte| number << 8 | u128::from(byte));
        Some([number(self.value.get(at..at + len)?), self.mask.get(at..at + len).map_or(0, number)])
    }

    fn bits(self, at: usize, len: usize) -> Option<(u64, u64)> {
        self.wide(at, len).map(|[value, mask]| (value as u64, mask as u64))
    }

    fn address(self, at: usize, len: usize) -> Option<[IpAddr; 2]> {
        let address =
            |bits: u128| if len == 4 { (bits as u32).to_be_bytes().into() } else { bits.to_be_bytes().into() };
        Some(self.wide(at, len)?.map(address))
    }

    fn is_exact(self, at: usize, len: usize) -> bool {
        self.mask.get(at..at + len).is_some_and(|mask| mask.iter().all(|&byte| byte == 0xff))
    }

    fn whole_address(self, at: usize, len: usize) -> Option<IpAddr> {
        self.address(at, len).filter(|_| self.is_exact(at, len)).map(|[address, _]| address)
    }

    /// Whether any of these bytes must be other than zero.
    fn is_set(self, places: impl IntoIterator<Item = usize>) -> bool {
        places.into_iter().any(|at| self.bits(at, 1).is_some_and(|(value, mask)| value & mask != 0))
    }
}

/// Takes the fields of a header that have a place in `headers`. Returns whether some other field is set.
fn header(headers: &mut Headers, kind: u16, bytes: Masked) -> Option<bool> {
    let mut set = |header, at, len| bytes.bits(at, len).map(|(value, mask)| headers.set(header, value, mask));
    match kind {
        field::ETHERNET => set(Header::SrcMac, 0, 6).and(set(Header::DstMac, 6, 6)).map(|()| false),
        field::TCP | field::UDP | field::SCTP => {
            set(Header::SrcPort, 0, 2).and(set(Header::DstPort, 2, 2)).map(|()| false)
        }
        field::IPV4 | field::IPV6 => {
            // Both end with the protocol, the class of service, the time to live, and whether it is a fragment.
            let (len, protocol) = if kind == field::IPV4 { (4, 8) } else { (16, 36) };
            set(Header::Protocol, protocol, 1)?;
            for side in 0..2 {
                let [address, mask] = bytes.address(side * len, len)?;
                headers.set_address(side, address, Some(mask));
            }
            Some(bytes.is_set((2 * len..protocol).chain([protocol + 1, protocol + 3])))
        }
        _ => Some(bytes.is_set(0..bytes.value.len())),
    }
}

fn ovn_ports(options: Masked) -> Option<u32> {
    let mut at = 0;
    while options.bits(at, 2)?.0 != OVN_OPTION.0 || options.bits(at + 2, 1)?.0 != OVN_OPTION.1 {
        at += 4 + 4 * (options.bits(at + 3, 1)?.0 & 0x1f) as usize;
    }
    options.bits(at + 4, 4).filter(|(_, mask)| mask & OVN_PORTS == OVN_PORTS).map(|(it, _)| (it & OVN_PORTS) as u32)
}

/// The mask of an attribute. Without any masks all is exact.
fn mask_of(masks: Option<&[u8]>, kind: u16) -> &[u8] {
    masks.map_or(EXACT, |masks| find(masks, kind).unwrap_or_default())
}

/// Decodes a tunnel. `far` is its far end: the source (0) in a key, and the destination (1) in an action.
fn tunnel(fields: &[u8], masks: Option<&[u8]>, far: usize) -> Tunnel {
    let get = |kind| Some(Masked { value: find(fields, kind)?, mask: mask_of(masks, kind) });
    let mut ends = TUNNEL_ENDS[far].into_iter().zip([4, 16]);
    Tunnel {
        remote: ends.find_map(|(kind, len)| get(kind)?.whole_address(0, len)),
        id: get(TUNNEL_ID).filter(|id| id.is_exact(0, 8)).and_then(|id| id.bits(0, 8)).map(|(id, _)| id),
        ovn_ports: get(TUNNEL_GENEVE_OPTS).and_then(ovn_ports),
    }
}

fn fields(key: &mut Key, values: &[u8], masks: Option<&[u8]>, depth: u8) -> Option<()> {
    for (kind, value) in attributes(values)? {
        let bytes = Masked { value, mask: mask_of(masks, kind) };
        let inner = masks.and(Some(bytes.mask));
        match kind {
            field::IN_PORT => key.in_port = native(value).filter(|_| bytes.is_exact(0, 2))?,
            field::RECIRC_ID => key.recirculation = native(value)?,
            field::TUNNEL => key.tunnel = Some(tunnel(value, inner, 0)),
            field::ETHERTYPE => bytes.bits(0, 2).map(|(value, mask)| key.set_eth_type(value, mask))?,
            field::VLAN => {
                let (tag, mask) = bytes.bits(0, 2)?;
                key.set_vlan(tag, mask);
                key.has_more |= (tag & mask) >> 13 != 0;
            }
            field::ENCAP if depth < 4 => fields(key, value, inner, depth + 1)?,
            field::ARP => (key.arp, key.has_more) = ([0, 4].map(|at| bytes.whole_address(at, 4)), bytes.is_set(0..22)),
            _ => key.has_more |= header(&mut key.headers, kind, bytes)?,
        }
    }
    Some(())
}

pub fn key(values: &[u8], masks: Option<&[u8]>) -> Option<Key> {
    let mut key = Key { in_port: u32::MAX, ..Key::default() };
    fields(&mut key, values, masks, 0)?;
    (key.in_port != u32::MAX).then(|| key.finished())
}

fn set(actions: &mut Actions, nested: &[u8], has_mask: bool) -> Option<()> {
    let (kind, bytes) = attributes(nested)?.next()?;
    if kind == field::TUNNEL {
        actions.set_tunnel(tunnel(bytes, None, 1));
        return Some(());
    }
    let (value, mask) = if has_mask { bytes.split_at(bytes.len() / 2) } else { (bytes, EXACT) };
    let (mut headers, bytes) = (Headers::default(), Masked { value, mask });
    header(&mut headers, kind, bytes)?;
    actions.set(&headers);
    if has_mask && (kind == field::IPV4 && bytes.is_exact(10, 1) || kind == field::IPV6 && bytes.is_exact(38, 1)) {
        actions.set_ttl();
    }
    Some(())
}

fn nat(options: &[u8]) -> Nat {
    match (NAT_SIDES.iter().position(|&side| find(options, side).is_some()), find(options, NAT_IP_MIN)) {
        (Some(side), Some(_)) => Nat::Side(side),
        (Some(0), None) => Nat::SourcePort,
        _ => Nat::Known,
    }
}

fn follow(actions: &mut Actions, list: &[u8]) -> Option<()> {
    for (kind, value) in attributes(list)? {
        match kind {
            action::OUTPUT => actions.send(Target::Port(native(value)?)),
            action::RECIRC => actions.send(Target::Recirculation(native(value)?)),
            action::SET | action::SET_MASKED => set(actions, value, kind == action::SET_MASKED)?,
            action::CT => find(value, CT_NAT).into_iter().for_each(|options| actions.translate(nat(options))),
            action::PUSH_VLAN => actions.push_vlan(Masked { value, mask: EXACT }.bits(2, 2)?.0),
            action::POP_VLAN => actions.pop_vlan(),
            action::PUSH_MPLS | action::ADD_MPLS => actions.mpls(4),
            action::POP_MPLS => actions.mpls(-4),
            action::PUSH_ETH => actions.ethernet(14),
            action::POP_ETH => actions.ethernet(-14),
            action::HASH => actions.effect.hashes = true,
            action::TRUNC => actions.truncate(),
            action::DEC_TTL => actions.set_ttl(),
            action::USERSPACE => {
                actions.effect.is_open |=
                    find(value, USERSPACE_USERDATA).is_some_and(|data| data.starts_with(&SLOW_PATH))
            }
            action::CLONE => actions.copy(true, |copy| follow(copy, value))?,
            action::SAMPLE => {
                let of_all = native(find(value, SAMPLE_PROBABILITY)?)? == u32::MAX;
                actions.copy(of_all, |copy| follow(copy, find(value, SAMPLE_ACTIONS)?))?
            }
            action::CHECK_PKT_LEN => {
                actions.either(CHECK_PKT_LEN_BRANCHES, |branch, kind| follow(branch, find(value, kind)?))?
            }
            action::DROP | action::CT_CLEAR | action::METER | action::PSAMPLE => {}
            _ => return None,
        }
    }
    Some(())
}

pub fn effect(list: &[u8]) -> Option<Effect> {
    let mut actions = Actions::default();
    follow(&mut actions, list)?;
    Some(actions.effect)
}

/// The parts of one answer of a dump.
pub(super) struct Parts<'a> {
    pub(super) key: &'a [u8],
    pub(super) masks: Option<&'a [u8]>,
    pub(super) count: Count,
    /// The kernel leaves out actions that do not fit into a message.
    pub(super) actions: Option<&'a [u8]>,
}

pub(super) fn parts(answer: &[u8]) -> Option<Parts<'_>> {
    let mut parts = Parts { key: &[], masks: None, count: Count::ZERO, actions: None };
    for attribute in attributes(attributes_of(answer)?)? {
        match attribute {
            (flow::KEY, key) => parts.key = key,
            (flow::MASK, masks) => parts.masks = Some(masks),
            (flow::ACTIONS, actions) => parts.actions = Some(actions),
            (flow::STATS, stats) => {
                let count = |at: usize| u64::from_ne_bytes(*stats.get(at..)?.first_chunk()?).try_into().ok();
                parts.count = Count { packets: count(0)?, bytes: count(8)? };
            }
            _ => {}
        }
    }
    Some(parts)
}
