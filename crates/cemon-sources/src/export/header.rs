//! The header of a datagram, which says whose it is before the rest is decoded.

use std::net::IpAddr;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Protocol {
    NetFlow5,
    NetFlow9,
    Ipfix,
    SFlow,
}

impl Protocol {
    pub fn name(self) -> &'static str {
        match self {
            Self::NetFlow5 => "NetFlow 5",
            Self::NetFlow9 => "NetFlow 9",
            Self::Ipfix => "IPFIX",
            Self::SFlow => "sFlow",
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Header {
    pub(super) protocol: Protocol,
    /// The bytes of the header.
    pub(super) len: usize,
    /// NetFlow 5's engine type and id, NetFlow 9's source id, IPFIX's observation domain, or sFlow's sub-agent.
    pub(super) id: u32,
    /// sFlow's agent.
    pub(super) agent: Option<IpAddr>,
    pub(super) sequence: u32,
    /// The milliseconds since the exporter's start, which IPFIX does not give.
    pub(super) uptime: Option<u32>,
    /// The seconds since 1970 on the exporter's clock, which sFlow does not give.
    pub(super) seconds: u32,
}

pub(super) fn bytes<const N: usize>(data: &[u8], at: usize) -> Option<[u8; N]> {
    data.get(at..)?.first_chunk().copied()
}

pub(super) fn word(data: &[u8], at: usize) -> Option<u32> {
    bytes(data, at).map(u32::from_be_bytes)
}

impl Header {
    pub(super) fn read(data: &[u8]) -> Option<Self> {
        let word = |at| word(data, at);
        let (protocol, len, agent, id, sequence, uptime, seconds) = match bytes::<4>(data, 0)? {
            [0, 5, ..] => (Protocol::NetFlow5, 24, None, word(20)? >> 16, word(16)?, word(4), word(8)?),
            [0, 9, ..] => (Protocol::NetFlow9, 20, None, word(16)?, word(12)?, word(4), word(8)?),
            [0, 10, ..] => (Protocol::Ipfix, 16, None, word(12)?, word(8)?, None, word(4)?),
            [0, 0, 0, 5] => {
                let (agent, at) = match word(4)? {
                    0 => (None, 8),
                    1 => (Some(bytes::<4>(data, 8)?.into()), 12),
                    2 => (Some(bytes::<16>(data, 8)?.into()), 24),
                    _ => return None,
                };
                (Protocol::SFlow, at + 16, agent, word(at)?, word(at + 4)?, word(at + 8), 0)
            }
            _ => return None,
        };
        (len <= data.len()).then_some(Self { protocol, len, id, agent, sequence, uptime, seconds })
    }
}
