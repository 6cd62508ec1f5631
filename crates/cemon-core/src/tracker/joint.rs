//! The state of a rule's joint to the next rule. There is one for each rule, so its flags are bits.

use super::Apart;

#[derive(Debug, Clone, Copy)]
pub(crate) enum Flag {
    /// The joint rests on the assumption that a source enters at one port.
    Assumed,
    /// `Resizes`: packets change their length before the next rule. `Resized`: they have before this one. Switches
    /// differ in which length they count then, so a `Resized` rule is not read.
    Resizes,
    Resized,
    /// `Claims`: the joint is proved but for the assumption. `Witnessed`: the rule has counted a packet since it began
    /// to claim. Older packets prove nothing, since they may have come another way.
    Claims,
    Witnessed,
    /// The rule has counted nothing while the rules after it counted.
    StoodStill,
    /// The rule waits for the joiner.
    Queued,
    /// Some of the rule's packets have been counted under other addresses, by a rule that is not joined to it.
    Rewritten,
}

const _: () = assert!((Flag::Rewritten as u32) < u8::BITS, "the last flag must have a bit");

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

    /// Sets a flag, and returns its old value.
    pub(super) fn set(&mut self, flag: Flag, value: bool) -> bool {
        let was = self.is(flag);
        // `was` stays out of this line, since Rust 1.95 can optimise a comparison away that is both a number and a
        // condition (rust-lang/rust#158206). `scripts/check-mir` looks for that.
        self.flags = self.flags & !(1 << flag as u8) | u8::from(value) << flag as u8;
        was
    }
}
