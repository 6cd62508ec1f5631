//! Finds the five-tuple of a captured packet, under whatever tags and tunnels of the link layer.

use etherparse::LaxIpSlice;

use super::Skip;
use crate::FiveTuple;

fn word(data: &[u8], at: usize) -> Result<u16, Skip> {
    data.get(at..).and_then(|rest| rest.first_chunk()).map(|&bytes| u16::from_be_bytes(bytes)).ok_or(Skip::Malformed)
}

fn after(data: &[u8], len: usize) -> Result<&[u8], Skip> {
    data.get(len..).ok_or(Skip::Malformed)
}

/// What follows a header that names this Ethernet type, if it is IP.
fn under(mut kind: u16, mut data: &[u8]) -> Result<&[u8], Skip> {
    loop {
        (kind, data) = match kind {
            0x0800 | 0x86dd => return Ok(data),
            0x8100 | 0x88a8 | 0x9100 => (word(data, 2)?, after(data, 4)?),
            0x8847 | 0x8848 if word(data, 2)? & 0x100 == 0 => (kind, after(data, 4)?),
            0x8847 | 0x8848 => return bare(after(data, 4)?),
            0x8864 if matches!(word(data, 6)?, 0x21 | 0x57) => return after(data, 8),
            // IEEE 802.3 with a SNAP header.
            ..=1500 if data.starts_with(&[0xaa, 0xaa, 3, 0, 0, 0]) => (word(data, 6)?, after(data, 8)?),
            _ => return Err(Skip::NotIp),
        }
    }
}

/// Data that no header names, if they look like IP.
fn bare(data: &[u8]) -> Result<&[u8], Skip> {
    if matches!(word(data, 0)? >> 12, 4 | 6) { Ok(data) } else { Err(Skip::NotIp) }
}

pub(super) fn five_tuple(link_type: i32, data: &[u8]) -> Result<FiveTuple, Skip> {
    let packet = match link_type {
        1 => under(word(data, 12)?, after(data, 14)?)?,
        113 => under(word(data, 14)?, after(data, 16)?)?,
        276 => under(word(data, 0)?, after(data, 20)?)?,
        0 | 108 => bare(after(data, 4)?)?,
        12 | 14 | 101 | 228 | 229 => bare(data)?,
        _ => return Err(Skip::LinkType),
    };
    let (ip, _) = LaxIpSlice::from_slice(packet).map_err(|_| Skip::Malformed)?;
    let (payload, proto) = (ip.payload(), ip.payload().ip_number.0);
    // A switch sees no ports in a fragment.
    let port =
        |at| if matches!(proto, 6 | 17 | 132) && !payload.fragmented { word(payload.payload, at) } else { Ok(0) };
    Ok(FiveTuple { src: ip.source_addr(), dst: ip.destination_addr(), proto, src_port: port(0)?, dst_port: port(2)? })
}
