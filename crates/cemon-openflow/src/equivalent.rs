//! What the actions that the model does not know come to. One rule is spelled differently in each version: what is an
//! instruction in 1.3 is one of Nicira's actions in 1.0, and a meter is an action in 1.5.

use crate::matching::field::to_number;
use crate::matching::{nicira, split_entry};
use crate::{Action, Field, FieldMatch, Match, PortNo};

const NICIRA: [u8; 4] = [0, 0, 0x23, 0x20];

/// What an [`Action::Other`] does to a packet's headers and its way.
#[derive(Debug, Clone, PartialEq, Eq)]
#[doc(hidden)]
pub enum Equivalent {
    Output(PortNo),
    /// It gives the bits of this match their values.
    Set(Match),
    /// It sets the source (0) or the destination port (1), whatever the protocol.
    SetTransportPort(usize, u16),
    DecrementTtl,
    Meter,
    /// It runs this table for the same input port.
    Resubmit(u8),
    /// It changes neither the headers nor the ports that the packet leaves by.
    Nothing,
}

impl Action {
    /// `None` unless this is an [`Other`](Self::Other) that is understood.
    #[doc(hidden)]
    pub fn equivalent(&self) -> Option<Equivalent> {
        let Self::Other { kind, body } = self else { return None };
        Some(match (kind, &body[..]) {
            (8, [tos, ..]) => Equivalent::Set(Match::any().with(Field::IP_DSCP, tos >> 2)),
            (9 | 10, &[high, low, ..]) => {
                Equivalent::SetTransportPort(usize::from(kind - 9), u16::from_be_bytes([high, low]))
            }
            // After 1.0 this number is that of an action with a shorter body.
            (11, &[high, low, ..]) if body.len() == 12 => {
                Equivalent::Output(PortNo::from_v10(u16::from_be_bytes([high, low])))
            }
            (23, [ttl, ..]) => set(FieldMatch { field: Field::IP_TTL, value: &[*ttl], mask: None })?,
            (29, _) => Equivalent::Meter,
            (0xffff, _) => {
                let (subtype, rest) = body.strip_prefix(&NICIRA)?.split_first_chunk()?;
                of_nicira(u16::from_be_bytes(*subtype), rest)?
            }
            _ => return None,
        })
    }

    /// Whether it is Open vSwitch's `ct`.
    #[doc(hidden)]
    pub fn is_conntrack(&self) -> bool {
        let Self::Other { kind: 0xffff, body } = self else { return false };
        body.strip_prefix(&NICIRA).is_some_and(|rest| rest.starts_with(&[0, 35]))
    }

    /// The port that it sends to, in any spelling.
    #[doc(hidden)]
    pub fn out_port(&self) -> Option<PortNo> {
        match (self, self.equivalent()) {
            (&Self::Output { port, .. }, _) | (_, Some(Equivalent::Output(port))) => Some(port),
            _ => None,
        }
    }
}

fn of_nicira(subtype: u16, body: &[u8]) -> Option<Equivalent> {
    let number = |range: std::ops::Range<usize>| body.get(range).map(to_number);
    Some(match (subtype, body) {
        // These choose a queue, are a note, or send a copy to the controller.
        (4 | 5 | 8 | 20, _) => Equivalent::Nothing,
        (18 | 21, _) => Equivalent::DecrementTtl,
        (14, &[0xff, 0xf8, table, ..]) if table != u8::MAX => Equivalent::Resubmit(table),
        (2, _) => Equivalent::Set(Match::any().with(Field::TUNNEL_ID, number(2..6)?)),
        (9, _) => Equivalent::Set(Match::any().with(Field::TUNNEL_ID, number(6..14)?)),
        (22, _) => Equivalent::Set(Match::any().with_masked(Field::METADATA, number(6..14)?, number(14..22)?)),
        (33, _) => set(split_entry(body)?.0)?,
        // It loads a value into a range of a field's bits.
        (7, &[_, _, high, low, field, width, ..]) => {
            let (offset, bits) = (number(0..2)? >> 6, number(0..2)? % 64 + 1);
            let skip = 16usize.checked_sub(width.into()).filter(|_| offset + bits <= u128::from(width) * 8)?;
            let [value, mask] = [number(6..14)?, (1 << bits) - 1].map(|part| (part << offset).to_be_bytes());
            let field = Field::new(u16::from_be_bytes([high, low]), field >> 1);
            set(FieldMatch { field, value: &value[skip..], mask: Some(&mask[skip..]) })?
        }
        _ => return None,
    })
}

/// Sets a field under its standard name, if it has one.
fn set(entry: FieldMatch) -> Option<Equivalent> {
    let mut values = Match::any();
    values.set(FieldMatch { field: nicira::twin(entry.field).unwrap_or(entry.field), ..entry });
    Some(Equivalent::Set(values))
}
