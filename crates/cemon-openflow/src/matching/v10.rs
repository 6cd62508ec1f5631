//! The fixed 40-byte match of 1.0, to and from OXM fields.

use super::field::to_number;
use crate::wire::{Decoded, Encoded, Reader, Writer};
use crate::{Field, Match, PortNo};

const IN_PORT: u32 = 1 << 0;
const VLAN: u32 = 1 << 1;
const ETH_SRC: u32 = 1 << 2;
const ETH_DST: u32 = 1 << 3;
const ETH_TYPE: u32 = 1 << 4;
const PROTO: u32 = 1 << 5;
const TP_SRC: u32 = 1 << 6;
const TP_DST: u32 = 1 << 7;
const SRC_SHIFT: u32 = 8;
const DST_SHIFT: u32 = 14;
const PCP: u32 = 1 << 20;
const TOS: u32 = 1 << 21;
const EVERYTHING: u32 = (1 << 22) - 1;

const UNTAGGED: u16 = 0xffff;
/// Set in `vlan_vid` when there is a tag.
pub(crate) const TAGGED: u16 = 0x1000;

/// What 1.0's protocol, source and destination stand for under an Ethernet type.
fn network_fields(eth_type: Option<u64>) -> Option<[Field; 3]> {
    match eth_type? {
        0x0800 => Some([Field::IP_PROTO, Field::IPV4_SRC, Field::IPV4_DST]),
        0x0806 => Some([Field::ARP_OP, Field::ARP_SPA, Field::ARP_TPA]),
        _ => None,
    }
}

fn transport_fields(ip_proto: Option<u64>) -> Option<(Field, Field)> {
    match ip_proto? {
        1 => Some((Field::ICMPV4_TYPE, Field::ICMPV4_CODE)),
        other => Field::ports_of(other as u8),
    }
}

/// A field whose protocol is not matched on is ignored, as 1.0.1 prescribes.
pub(crate) fn read(r: &mut Reader) -> Decoded<Match> {
    let (wildcards, in_port) = (r.u32()?, PortNo::read(r)?);
    let (eth_src, eth_dst) = (to_number(r.take(6)?), to_number(r.take(6)?));
    let (vlan, [pcp, _], eth_type) = (r.u16()?, r.array()?, r.u16()?);
    let [tos, proto, _, _] = r.array()?;
    let (src, dst, tp_src, tp_dst) = (r.u32()?, r.u32()?, r.u16()?, r.u16()?);

    let add = |m: Match, bit: u32, field: Field, value: u128| {
        if wildcards & bit == 0 { m.with(field, value) } else { m }
    };
    let mut m = add(Match::any(), IN_PORT, Field::IN_PORT, in_port.0.into());
    m = add(m, ETH_DST, Field::ETH_DST, eth_dst);
    m = add(m, ETH_SRC, Field::ETH_SRC, eth_src);
    m = add(m, ETH_TYPE, Field::ETH_TYPE, eth_type.into());
    m = add(m, VLAN, Field::VLAN_VID, if vlan == UNTAGGED { 0 } else { (vlan & 0xfff | TAGGED).into() });
    if m.exact(Field::VLAN_VID) != Some(0) {
        m = add(m, PCP, Field::VLAN_PCP, pcp.into());
    }
    let Some([proto_field, src_field, dst_field]) = network_fields(m.exact(Field::ETH_TYPE)) else {
        return Ok(m);
    };
    if proto_field == Field::IP_PROTO {
        m = add(m, TOS, Field::IP_DSCP, (tos >> 2).into());
    }
    m = add(m, PROTO, proto_field, proto.into());
    let mask = |shift: u32| u32::MAX.checked_shl(wildcards >> shift & 0x3f).unwrap_or(0);
    m = m.with_masked(src_field, src, mask(SRC_SHIFT)).with_masked(dst_field, dst, mask(DST_SHIFT));
    if let Some((src_field, dst_field)) = transport_fields(m.exact(Field::IP_PROTO)) {
        m = add(m, TP_SRC, src_field, tp_src.into());
        m = add(m, TP_DST, dst_field, tp_dst.into());
    }
    Ok(m)
}

/// Takes fields out of a match one by one, clearing their wildcard bits.
struct Packer<'a> {
    matching: &'a Match,
    wildcards: u32,
    packed: usize,
}

impl Packer<'_> {
    fn exact(&mut self, field: Option<Field>, bit: u32) -> u64 {
        let Some(value) = field.and_then(|field| self.matching.exact(field)) else { return 0 };
        self.wildcards &= !bit;
        self.packed += 1;
        value
    }

    fn prefix(&mut self, field: Option<Field>, shift: u32) -> u32 {
        let entry = field.and_then(|field| self.matching.get(field)).filter(|entry| entry.value.len() == 4);
        let Some((entry, len)) = entry.and_then(|entry| Some((entry, entry.prefix_len()?))) else {
            return 0;
        };
        self.wildcards = self.wildcards & !(0x3f << shift) | u32::from(32 - len) << shift;
        self.packed += 1;
        to_number(entry.value) as u32
    }
}

pub(crate) fn write(matching: &Match, w: &mut Writer) -> Encoded {
    let mut p = Packer { matching, wildcards: EVERYTHING, packed: 0 };
    let network = network_fields(matching.exact(Field::ETH_TYPE));
    let transport = transport_fields(matching.exact(Field::IP_PROTO));
    let in_port = PortNo(p.exact(Some(Field::IN_PORT), IN_PORT) as u32);
    let eth_src = p.exact(Some(Field::ETH_SRC), ETH_SRC).to_be_bytes();
    let eth_dst = p.exact(Some(Field::ETH_DST), ETH_DST).to_be_bytes();
    let vlan = match p.exact(Some(Field::VLAN_VID), VLAN) as u16 {
        0 if p.wildcards & VLAN == 0 => UNTAGGED,
        vid => vid & 0xfff,
    };
    let pcp = p.exact(Some(Field::VLAN_PCP), PCP) as u8;
    let eth_type = p.exact(Some(Field::ETH_TYPE), ETH_TYPE) as u16;
    let tos = (p.exact(network.map(|_| Field::IP_DSCP), TOS) as u8) << 2;
    let proto = p.exact(network.map(|fields| fields[0]), PROTO) as u8;
    let src = p.prefix(network.map(|fields| fields[1]), SRC_SHIFT);
    let dst = p.prefix(network.map(|fields| fields[2]), DST_SHIFT);
    let tp_src = p.exact(transport.map(|fields| fields.0), TP_SRC) as u16;
    let tp_dst = p.exact(transport.map(|fields| fields.1), TP_DST) as u16;
    if p.packed != matching.fields().count() {
        return w.unsupported("a field or mask of this match");
    }
    in_port.write(w.u32(p.wildcards))?;
    w.bytes(&eth_src[2..]).bytes(&eth_dst[2..]).u16(vlan).bytes(&[pcp, 0]).u16(eth_type);
    w.bytes(&[tos, proto, 0, 0]).u32(src).u32(dst).u16(tp_src).u16(tp_dst);
    Ok(())
}
