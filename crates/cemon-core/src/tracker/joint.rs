//! How a rule stands to the next one. There is one of these for each rule, so its flags are bits.

use crate::join::Apart;

#[derive(Debug, Clone, Copy)]
pub(crate) enum Flag {
    /// The joint rests on the assumption that a source enters at one port.
    Assumed,
    /// Packets change their length before the next rule, or have before this one.
    /// Switches differ in which length they count then, so such a rule is not read.
    Resizes,
    Resized,
    /// Only the assumption is left to show for its joint; and it has counted a packet since that
    /// came to be so. Older packets prove nothing, since they may have come another way.
    Claims,
    Witnessed,
    /// It has stood still while the rules after it counted.
    Barren,
    /// It waits for the joiner.
    Queued,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct JointState {
    /// Why no next rule is joined, if none is.
    pub(crate) apart: Apart,
    flags: u8,
    /// How many more rules a request for its match returns; the most if that is not known.
    pub(crate) covered: u16,
}

impl JointState {
    pub(super) fn new(covered: u16) -> Self {
        Self { apart: Apart::NotTried, flags: 0, covered }
    }

    pub(crate) fn is(&self, flag: Flag) -> bool {
        self.flags >> flag as u8 & 1 == 1
    }

    /// Returns what it was.
    pub(crate) fn set(&mut self, flag: Flag, value: bool) -> bool {
        let was = self.is(flag);
        self.flags ^= u8::from(was != value) << flag as u8;
        was
    }
}
