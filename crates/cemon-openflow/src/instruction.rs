use crate::Action;
use crate::wire::{Decoded, Encoded, Reader, Writer};

/// A step of a rule. The action list of a 1.0 rule is one [`Apply`](Self::Apply), or none if empty.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Instruction {
    /// Go on in a later table.
    GotoTable(u8),
    /// Set bits of the packet's metadata.
    WriteMetadata {
        /// The new bits.
        value: u64,
        /// Which bits to set.
        mask: u64,
    },
    /// Add actions to the set that runs when the packet leaves the last table.
    Write(Vec<Action>),
    /// Run actions now.
    Apply(Vec<Action>),
    /// Empty the action set.
    Clear,
    /// Pass the packet through a meter, which may drop it.
    Meter(u32),
    /// An instruction that the model does not know. It is encoded as it came.
    Other {
        /// Its type on the wire.
        kind: u16,
        /// What follows its type and length.
        body: Vec<u8>,
    },
}

impl Instruction {
    /// The actions that it applies or writes.
    pub fn actions(&self) -> &[Action] {
        match self {
            Self::Apply(actions) | Self::Write(actions) => actions,
            _ => &[],
        }
    }

    pub(crate) fn read_all(r: &mut Reader) -> Decoded<Vec<Self>> {
        match (r.is_v10(), r.remaining()) {
            (_, 0) => Ok(Vec::new()),
            (true, _) => Ok(vec![Self::Apply(r.list(Action::read)?)]),
            (false, _) => r.list(Self::read),
        }
    }

    fn read(r: &mut Reader) -> Decoded<Self> {
        let mut r = r.record("an instruction", 2, 8)?;
        let (kind, _length) = (r.u16()?, r.u16()?);
        if (2..=4).contains(&kind) {
            r.skip(4)?;
        }
        Ok(match kind {
            1 => Self::GotoTable(r.u8()?),
            2 => Self::WriteMetadata { value: r.u64()?, mask: r.u64()? },
            3 => Self::Write(r.list(Action::read)?),
            4 => Self::Apply(r.list(Action::read)?),
            5 => Self::Clear,
            6 => Self::Meter(r.u32()?),
            _ => Self::Other { kind, body: r.rest().to_vec() },
        })
    }

    pub(crate) fn write_all(instructions: &[Self], w: &mut Writer) -> Encoded {
        match (w.is_v10(), instructions) {
            (true, [Self::Apply(actions)]) => Action::write_all(actions, w),
            (true, [_, ..]) => w.unsupported("instructions other than one list of actions"),
            _ => instructions.iter().try_for_each(|instruction| instruction.write(w)),
        }
    }

    fn write(&self, w: &mut Writer) -> Encoded {
        let start = w.position();
        match self {
            Self::GotoTable(table) => w.u16(1).u16(0).u8(*table),
            Self::WriteMetadata { value, mask } => w.u16(2).zeros(6).u64(*value).u64(*mask),
            Self::Write(_) => w.u16(3).zeros(6),
            Self::Apply(_) => w.u16(4).zeros(6),
            Self::Clear => w.u16(5).u16(0),
            Self::Meter(meter) => w.u16(6).u16(0).u32(*meter),
            Self::Other { kind, body } => w.u16(*kind).u16(0).bytes(body),
        };
        Action::write_all(self.actions(), w)?;
        w.pad(start);
        w.set_length(start + 2, start)
    }
}
