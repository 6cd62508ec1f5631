//! Match fields: their numbers, names and spellings.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

/// A match field, by its OXM class and number.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Field {
    pub(crate) class: u16,
    pub(crate) number: u8,
}

#[derive(Clone, Copy, PartialEq)]
enum Spelling {
    Number,
    Mac,
    Ip,
}

pub(crate) const BASIC: u16 = 0x8000;
pub(crate) const EXPERIMENTER: u16 = 0xffff;

macro_rules! basic_fields {
    ($($number:literal $constant:ident $name:literal $width:literal $spelling:ident;)*) => {
        impl Field {
            $(
                #[doc = concat!("`", $name, "`")]
                pub const $constant: Self = Self { class: BASIC, number: $number };
            )*

            /// The standard field with this name, such as `ipv4_src`.
            pub fn named(name: &str) -> Option<Self> {
                match name {
                    $($name => Some(Self::$constant),)*
                    _ => None,
                }
            }

            fn facts(self) -> Option<(&'static str, usize, Spelling)> {
                match self {
                    $(Self::$constant => Some(($name, $width, Spelling::$spelling)),)*
                    _ => None,
                }
            }
        }
    };
}

basic_fields! {
    0 IN_PORT "in_port" 4 Number;
    1 IN_PHY_PORT "in_phy_port" 4 Number;
    2 METADATA "metadata" 8 Number;
    3 ETH_DST "eth_dst" 6 Mac;
    4 ETH_SRC "eth_src" 6 Mac;
    5 ETH_TYPE "eth_type" 2 Number;
    6 VLAN_VID "vlan_vid" 2 Number;
    7 VLAN_PCP "vlan_pcp" 1 Number;
    8 IP_DSCP "ip_dscp" 1 Number;
    9 IP_ECN "ip_ecn" 1 Number;
    10 IP_PROTO "ip_proto" 1 Number;
    11 IPV4_SRC "ipv4_src" 4 Ip;
    12 IPV4_DST "ipv4_dst" 4 Ip;
    13 TCP_SRC "tcp_src" 2 Number;
    14 TCP_DST "tcp_dst" 2 Number;
    15 UDP_SRC "udp_src" 2 Number;
    16 UDP_DST "udp_dst" 2 Number;
    17 SCTP_SRC "sctp_src" 2 Number;
    18 SCTP_DST "sctp_dst" 2 Number;
    19 ICMPV4_TYPE "icmpv4_type" 1 Number;
    20 ICMPV4_CODE "icmpv4_code" 1 Number;
    21 ARP_OP "arp_op" 2 Number;
    22 ARP_SPA "arp_spa" 4 Ip;
    23 ARP_TPA "arp_tpa" 4 Ip;
    24 ARP_SHA "arp_sha" 6 Mac;
    25 ARP_THA "arp_tha" 6 Mac;
    26 IPV6_SRC "ipv6_src" 16 Ip;
    27 IPV6_DST "ipv6_dst" 16 Ip;
    28 IPV6_FLABEL "ipv6_flabel" 4 Number;
    29 ICMPV6_TYPE "icmpv6_type" 1 Number;
    30 ICMPV6_CODE "icmpv6_code" 1 Number;
    31 IPV6_ND_TARGET "ipv6_nd_target" 16 Ip;
    32 IPV6_ND_SLL "ipv6_nd_sll" 6 Mac;
    33 IPV6_ND_TLL "ipv6_nd_tll" 6 Mac;
    34 MPLS_LABEL "mpls_label" 4 Number;
    35 MPLS_TC "mpls_tc" 1 Number;
    36 MPLS_BOS "mpls_bos" 1 Number;
    37 PBB_ISID "pbb_isid" 3 Number;
    38 TUNNEL_ID "tunnel_id" 8 Number;
    39 IPV6_EXTHDR "ipv6_exthdr" 2 Number;
    41 PBB_UCA "pbb_uca" 1 Number;
    42 TCP_FLAGS "tcp_flags" 2 Number;
    43 ACTSET_OUTPUT "actset_output" 4 Number;
    44 PACKET_TYPE "packet_type" 4 Number;
}

impl Field {
    /// Any field, known or not. `number` has 7 bits.
    #[inline]
    pub const fn new(class: u16, number: u8) -> Self {
        Self { class, number: number & 0x7f }
    }

    /// The bytes in a standard field's value.
    #[inline]
    pub fn width(self) -> Option<usize> {
        self.facts().map(|(_, width, _)| width)
    }

    /// The source and destination port fields of an IP protocol that has ports.
    pub fn ports_of(ip_proto: u8) -> Option<(Self, Self)> {
        match ip_proto {
            6 => Some((Self::TCP_SRC, Self::TCP_DST)),
            17 => Some((Self::UDP_SRC, Self::UDP_DST)),
            132 => Some((Self::SCTP_SRC, Self::SCTP_DST)),
            _ => None,
        }
    }

    /// Standard fields come first and by number, so a prerequisite precedes the field that needs it.
    pub(crate) fn rank(self) -> u32 {
        u32::from(self.class ^ BASIC) << 8 | u32::from(self.number)
    }
}

impl fmt::Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.facts(), self.class, self.number) {
            (Some((name, ..)), ..) => f.write_str(name),
            (None, 1, register @ 0..16) => write!(f, "reg{register}"),
            (None, class, number) => write!(f, "oxm_{class:04x}_{number}"),
        }
    }
}

/// One field of a [`Match`](crate::Match). It prints as its value: `10.0.0.0/8`, `443`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FieldMatch<'a> {
    /// Which field.
    pub field: Field,
    /// Its big-endian value. For an experimenter's field this is the whole payload, uninterpreted.
    pub value: &'a [u8],
    /// The bits that must agree; `None` for all of them.
    pub mask: Option<&'a [u8]>,
}

impl FieldMatch<'_> {
    /// The value, if the field is an unmasked number and not an address.
    pub fn number(&self) -> Option<u64> {
        let numeric = self.spelling() == Spelling::Number && self.value.len() <= 8;
        (numeric && self.mask.is_none()).then(|| to_number(self.value) as u64)
    }

    /// Its value as an address, and the length of the mask, if that is a prefix.
    #[inline]
    #[doc(hidden)]
    pub fn prefix(&self) -> Option<(IpAddr, u8)> {
        let address = match *self.value {
            [a, b, c, d] => IpAddr::from([a, b, c, d]),
            _ => <[u8; 16]>::try_from(self.value).ok()?.into(),
        };
        Some((address, self.prefix_len()?))
    }

    /// The length of the mask, if it is a prefix.
    #[inline]
    pub fn prefix_len(&self) -> Option<u8> {
        let bits = u8::try_from(self.value.len() * 8).ok().filter(|bits| (1..=128).contains(bits))?;
        let Some(mask) = self.mask else { return Some(bits) };
        let mask = to_number(mask) << (128 - bits);
        (mask.leading_ones() == mask.count_ones()).then_some(mask.leading_ones() as u8)
    }

    pub(crate) fn mask_byte(&self, index: usize) -> u8 {
        self.mask.and_then(|mask| mask.get(index)).copied().unwrap_or(0xff)
    }

    fn spelling(&self) -> Spelling {
        self.field.facts().map_or(Spelling::Number, |(.., spelling)| spelling)
    }

    fn spell(&self, bytes: &[u8], f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.spelling(), bytes) {
            (Spelling::Mac, [a, b, c, d, e, g]) => {
                write!(f, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{g:02x}")
            }
            (Spelling::Ip, [_, _, _, _]) => {
                write!(f, "{}", Ipv4Addr::from(to_number(bytes) as u32))
            }
            (Spelling::Ip, _) if bytes.len() == 16 => {
                write!(f, "{}", Ipv6Addr::from(to_number(bytes)))
            }
            _ => {
                f.write_str("0x")?;
                bytes.iter().try_for_each(|byte| write!(f, "{byte:02x}"))
            }
        }
    }
}

impl fmt::Display for FieldMatch<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(number) = self.number() {
            return write!(f, "{number}");
        }
        self.spell(self.value, f)?;
        match (self.mask, self.prefix_len()) {
            (None, _) => Ok(()),
            (Some(_), Some(len)) if self.spelling() == Spelling::Ip => write!(f, "/{len}"),
            (Some(mask), _) => {
                f.write_str("/")?;
                self.spell(mask, f)
            }
        }
    }
}

/// The last 16 bytes as a big-endian number.
pub(crate) fn to_number(bytes: &[u8]) -> u128 {
    bytes.iter().fold(0, |number, &byte| number << 8 | u128::from(byte))
}
