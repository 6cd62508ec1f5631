//! Nicira's match fields (NXM), which its flow monitor uses in 1.0, as standard ones.

use super::field::to_number;
use super::v10::TAGGED;
use crate::{Field, FieldMatch, Match, PortNo};

/// The standard field that has the same layout as a Nicira one.
pub(crate) fn twin(field: Field) -> Option<Field> {
    Some(match (field.class, field.number) {
        (0, 1) => Field::ETH_DST,
        (0, 2) => Field::ETH_SRC,
        (0, 3) => Field::ETH_TYPE,
        (0, 6) => Field::IP_PROTO,
        (0, 7) => Field::IPV4_SRC,
        (0, 8) => Field::IPV4_DST,
        (0, 9) => Field::TCP_SRC,
        (0, 10) => Field::TCP_DST,
        (0, 11) => Field::UDP_SRC,
        (0, 12) => Field::UDP_DST,
        (0, 13) => Field::ICMPV4_TYPE,
        (0, 14) => Field::ICMPV4_CODE,
        (0, 15) => Field::ARP_OP,
        (0, 16) => Field::ARP_SPA,
        (0, 17) => Field::ARP_TPA,
        (1, 16) => Field::TUNNEL_ID,
        (1, 17) => Field::ARP_SHA,
        (1, 18) => Field::ARP_THA,
        (1, 19) => Field::IPV6_SRC,
        (1, 20) => Field::IPV6_DST,
        (1, 21) => Field::ICMPV6_TYPE,
        (1, 22) => Field::ICMPV6_CODE,
        (1, 23) => Field::IPV6_ND_TARGET,
        (1, 24) => Field::IPV6_ND_SLL,
        (1, 25) => Field::IPV6_ND_TLL,
        (1, 27) => Field::IPV6_FLABEL,
        (1, 28) => Field::IP_ECN,
        _ => return None,
    })
}

pub(crate) fn to_standard(nicira: &Match) -> Match {
    let mut m = nicira.filtered(|field| field.class != 0 && twin(field).is_none());
    for entry in nicira.fields() {
        let value = to_number(entry.value) as u16;
        match (entry.field.class, entry.field.number, twin(entry.field)) {
            (.., Some(field)) => m.set(FieldMatch { field, ..entry }),
            (0, 0, _) => m = m.with(Field::IN_PORT, PortNo::from_v10(value).0),
            (0, 4, _) => m = with_tci(m, value, entry.mask.map_or(0xffff, |mask| to_number(mask) as u16)),
            (0, 5, _) => m = m.with(Field::IP_DSCP, value >> 2),
            (0, ..) => m.set(entry),
            _ => {}
        }
    }
    m
}

/// Splits a VLAN tag's control information into its id and its priority.
pub(crate) fn with_tci(m: Match, tci: u16, mask: u16) -> Match {
    let id_mask = if mask & 0x1fff == 0x1fff { 0xffff } else { mask & 0x1fff };
    let m = m.with_masked(Field::VLAN_VID, tci & 0x1fff, id_mask);
    if tci & TAGGED != 0 && mask >> 13 == 7 { m.with(Field::VLAN_PCP, tci >> 13) } else { m }
}
