//! The cookies on the controller's own rules.
//!
//! | Bits | Meaning |
//! |---|---|
//! | 63-52 | `0xce7`: the rule is CeMon's |
//! | 51 | The label: the flow is meant to be read at this rule |
//! | 50 | The flow enters the network at this rule |
//! | 49 | The flow leaves the network at this rule |
//! | 48-46 | How often the flow had been laid before, so that a replacement differs from the rule that it replaces |
//! | 45-0 | The flow's serial number; 0 for the table-miss and probe rules |
//!
//! Serial numbers rise with time, so a mask on their upper bits asks for a block of flows of one age.

pub(crate) const TAG: u64 = 0xce7 << 52;
pub(crate) const TAG_MASK: u64 = 0xfff << 52;
pub(crate) const LABEL: u64 = 1 << 51;
pub(crate) const INGRESS: u64 = 1 << 50;
pub(crate) const EGRESS: u64 = 1 << 49;
const GENERATION: u64 = 1 << 46;
const GENERATION_MASK: u64 = 7 * GENERATION;
const SERIAL_MASK: u64 = GENERATION - 1;

/// The cookie of the rules that carry no flow.
pub(crate) const CONTROL: u64 = TAG;
/// Under this mask one request returns just the labelled rules.
pub(crate) const LABEL_MASK: u64 = TAG_MASK | LABEL;
pub(crate) const LABELLED: u64 = TAG | LABEL;

/// Under this mask, `INGRESS_RULES` selects the rules that see each routed packet once.
pub(crate) const INGRESS_MASK: u64 = TAG_MASK | INGRESS;
pub(crate) const INGRESS_RULES: u64 = TAG | INGRESS;

pub(crate) fn is_ours(cookie: u64) -> bool {
    cookie & TAG_MASK == TAG
}

pub(crate) fn is_ingress(cookie: u64) -> bool {
    cookie & INGRESS != 0
}

pub(crate) fn is_egress(cookie: u64) -> bool {
    cookie & EGRESS != 0
}

/// Whether the rule was added to a flow that had been laid before.
pub(crate) fn is_relaid(cookie: u64) -> bool {
    cookie & GENERATION_MASK != 0
}

pub(crate) fn serial(cookie: u64) -> u64 {
    cookie & SERIAL_MASK
}

/// The cookie, without flags, of the flow after the one with this cookie.
pub(crate) fn next_flow(cookie: u64) -> u64 {
    TAG | (serial(cookie) % SERIAL_MASK + 1)
}

/// The cookie, without flags, for new rules of a flow whose rules have these cookies.
pub(crate) fn next_generation(cookies: impl Iterator<Item = u64> + Clone) -> u64 {
    let used = |generation: &u64| cookies.clone().any(|cookie| cookie & GENERATION_MASK == *generation);
    let latest = cookies.clone().map(|cookie| cookie & GENERATION_MASK).max().unwrap_or(0);
    let generation =
        (1..8).map(|step| (latest + step * GENERATION) & GENERATION_MASK).find(|generation| !used(generation));
    TAG | generation.unwrap_or(0) | cookies.map(serial).next().unwrap_or(0)
}
