use crate::matching::field::to_number;
use crate::matching::split_entry;
use crate::matching::v10::TAGGED;
use crate::wire::{Decoded, Encoded, Reader, Writer};
use crate::{Field, Match, PortNo};

/// Something that a switch does to a packet.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Action {
    /// Send it out of a port.
    Output {
        /// The port.
        port: PortNo,
        /// How many bytes to send if the port is the controller; 65535 for all.
        max_len: u16,
    },
    /// Hand it to a group.
    Group(u32),
    /// Add a VLAN tag with this Ethernet type.
    PushVlan(u16),
    /// Remove the outer VLAN tag.
    PopVlan,
    /// Give the one field of this match its value.
    SetField(Box<Match>),
    /// Choose the output queue.
    SetQueue(u32),
    /// Lower the IP time to live.
    DecrementTtl,
    /// An action that the model does not know. It is encoded as it came.
    Other {
        /// Its type on the wire.
        kind: u16,
        /// What follows its type and length.
        body: Vec<u8>,
    },
}

/// The rewrites of 1.0 that name one field, by action type, with the bytes of their values.
const REWRITES_V10: [(u16, Field, usize); 6] = [
    (1, Field::VLAN_VID, 2),
    (2, Field::VLAN_PCP, 1),
    (4, Field::ETH_SRC, 6),
    (5, Field::ETH_DST, 6),
    (6, Field::IPV4_SRC, 4),
    (7, Field::IPV4_DST, 4),
];

impl Action {
    /// Sends the whole packet out of `port`.
    pub fn output(port: PortNo) -> Self {
        Self::Output { port, max_len: if port == PortNo::CONTROLLER { u16::MAX } else { 0 } }
    }

    pub(crate) fn read(r: &mut Reader) -> Decoded<Self> {
        let mut r = r.record("an action", 2, 8)?;
        let (kind, _length) = (r.u16()?, r.u16()?);
        let body = r.clone().rest();
        let known = match (r.is_v10(), kind) {
            (_, 0) => Some(Self::Output { port: PortNo::read(&mut r)?, max_len: r.u16()? }),
            (true, 3) | (false, 18) => Some(Self::PopVlan),
            (true, _) => REWRITES_V10.iter().find(|rewrite| rewrite.0 == kind).and_then(|&(_, field, width)| {
                let tagged = if field == Field::VLAN_VID { TAGGED.into() } else { 0 };
                Some(Self::SetField(Match::any().with(field, to_number(body.get(..width)?) | tagged).into()))
            }),
            (false, 17) => Some(Self::PushVlan(r.u16()?)),
            (false, 21) => Some(Self::SetQueue(r.u32()?)),
            (false, 22) => Some(Self::Group(r.u32()?)),
            (false, 24) => Some(Self::DecrementTtl),
            (false, 25) => match split_entry(body) {
                Some((_, padding)) => Some(Match::read_entries(&mut r.part(body.len() - padding.len())?)?),
                None => None,
            }
            .filter(|field| !field.is_any())
            .map(|field| Self::SetField(field.into())),
            (false, _) => None,
        };
        Ok(known.unwrap_or_else(|| Self::Other { kind, body: body.to_vec() }))
    }

    pub(crate) fn write(&self, w: &mut Writer) -> Encoded {
        let start = w.position();
        match (self, w.is_v10()) {
            (Self::Output { port, max_len }, _) => {
                port.write(w.u16(0).u16(0))?;
                w.u16(*max_len)
            }
            (Self::Other { kind, body }, _) => w.u16(*kind).u16(0).bytes(body),
            (Self::PopVlan, v10) => w.u16(if v10 { 3 } else { 18 }).u16(0),
            (Self::SetField(set), true) => {
                let rewrite =
                    REWRITES_V10.iter().find_map(|&(kind, field, width)| Some((kind, set.exact(field)?, width)));
                let Some((kind, value, width)) = rewrite else {
                    return w.unsupported("setting this field");
                };
                let value = if kind == 1 { value & !u64::from(TAGGED) } else { value };
                w.u16(kind).u16(0).bytes(&value.to_be_bytes()[8 - width..])
            }
            (_, true) => return w.unsupported("this action"),
            (Self::PushVlan(eth_type), false) => w.u16(17).u16(0).u16(*eth_type),
            (Self::SetQueue(queue), false) => w.u16(21).u16(0).u32(*queue),
            (Self::Group(group), false) => w.u16(22).u16(0).u32(*group),
            (Self::DecrementTtl, false) => w.u16(24).u16(0),
            (Self::SetField(set), false) => w.u16(25).u16(0).bytes(set.entries()),
        };
        w.pad(start);
        w.set_length(start + 2, start)
    }

    pub(crate) fn write_all(actions: &[Self], w: &mut Writer) -> Encoded {
        actions.iter().try_for_each(|action| action.write(w))
    }
}
