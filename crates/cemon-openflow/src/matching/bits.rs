//! Writing single bits of a match's fields, as actions do.

use std::ops::Range;

use smallvec::SmallVec;

use super::field::EXPERIMENTER;
use crate::{Field, FieldMatch, Match};

/// Open vSwitch has 64 bytes of registers, and three sets of fields for them: the class and the number of the first
/// field of each set, and the bytes in a field.
const REGISTERS: [(u16, u8, usize); 3] = [(1, 0, 4), (0x8001, 0, 8), (1, 111, 16)];

fn registers() -> impl Iterator<Item = (Field, Range<usize>)> {
    REGISTERS.into_iter().flat_map(|(class, first, width)| {
        (0..64 / width).map(move |index| (Field::new(class, first + index as u8), index * width..(index + 1) * width))
    })
}

#[doc(hidden)]
impl Field {
    /// Nicira's fields for headers that have no standard one in every version.
    pub const IP_FRAGMENT: Self = Self::new(1, 26);
    pub const IP_TTL: Self = Self::new(1, 29);
    pub const NICIRA_TCP_FLAGS: Self = Self::new(1, 34);
    pub const ONF_TCP_FLAGS: Self = Self::new(EXPERIMENTER, 42);

    pub fn is_register(self) -> bool {
        self.width().is_none() && registers().any(|(field, _)| field == self)
    }

    /// Whether its value is opaque, so that nothing is known of its single bits.
    pub fn is_experimenters(self) -> bool {
        self.class == EXPERIMENTER
    }
}

#[doc(hidden)]
impl Match {
    /// Gives some bits of a field new values, and keeps what is known of the others. A register is written under
    /// each of its names.
    pub fn overwrite(&mut self, new: FieldMatch) {
        let own = registers().take_while(|_| new.field.width().is_none()).find(|(field, _)| *field == new.field);
        let Some((_, own)) = own.filter(|(_, bytes)| bytes.len() == new.value.len()) else {
            return self.combine(new, true);
        };
        let (mut value, mut mask) = ([0; 64], [0; 64]);
        value[own.clone()].copy_from_slice(new.value);
        own.clone().for_each(|at| mask[at] = new.mask_byte(at - own.start));
        for (field, bytes) in registers().filter(|(_, bytes)| mask[bytes.clone()].iter().any(|&byte| byte != 0)) {
            self.combine(FieldMatch { field, value: &value[bytes.clone()], mask: Some(&mask[bytes]) }, true);
        }
    }

    /// Stops matching on the bits that `written` has.
    pub fn remove_bits(&mut self, written: FieldMatch) {
        self.combine(written, false);
    }

    fn combine(&mut self, new: FieldMatch, takes_new: bool) {
        let old = self.get(new.field).filter(|old| old.value.len() == new.value.len());
        let byte = |at: usize| {
            let (value, mask) = old.map_or((0, 0), |old| (old.value[at], old.mask_byte(at)));
            let (written, taken) = (new.mask_byte(at), if takes_new { new.mask_byte(at) } else { 0 });
            (value & !written | new.value[at] & taken, mask & !written | taken)
        };
        let (value, mask): (SmallVec<[u8; 16]>, SmallVec<[u8; 16]>) = (0..new.value.len()).map(byte).unzip();
        if new.field.is_experimenters() {
            self.remove(new.field);
        } else {
            self.set(FieldMatch { field: new.field, value: &value, mask: Some(&mask) });
        }
    }
}

#[test]
fn a_register_is_written_under_each_of_its_names() {
    let (reg1, xreg0, xxreg0) = (Field::new(1, 1), Field::new(0x8001, 0), Field::new(1, 111));
    let mut known = Match::any().with(xreg0, 5u64 << 32 | 6);
    known.overwrite(FieldMatch { field: reg1, value: &[0, 0, 0, 7], mask: None });
    assert_eq!((known.exact(xreg0), known.exact(reg1)), (Some(5 << 32 | 7), Some(7)));
    assert_eq!(known.get(xxreg0).unwrap().value[4..8], [0, 0, 0, 7]);
    assert_eq!(known.fields().count(), 3);
}
