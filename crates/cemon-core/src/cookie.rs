//! The cookies on the controller's own rules.
//!
//! | Bits | Meaning |
//! |---|---|
//! | 63-52 | `0xce7`: the rule is CeMon's |
//! | 51 | The label: the flow is meant to be read at this rule |
//! | 50 | The flow enters the network at this rule |
//! | 49-0 | The flow's serial number; 0 for the table-miss and probe rules |

const TAG: u64 = 0xce7 << 52;
const TAG_MASK: u64 = 0xfff << 52;
const LABEL: u64 = 1 << 51;
const INGRESS: u64 = 1 << 50;
const SERIAL_MASK: u64 = INGRESS - 1;

/// The cookie of the rules that carry no flow.
pub(crate) const PLUMBING: u64 = TAG;
/// Under this mask one request returns just the labelled rules.
pub(crate) const LABEL_MASK: u64 = TAG_MASK | LABEL;

pub(crate) fn new(serial: u64, ingress: bool, labelled: bool) -> u64 {
    TAG | if ingress { INGRESS } else { 0 } | if labelled { LABEL } else { 0 } | serial & SERIAL_MASK
}

pub(crate) fn is_ours(cookie: u64) -> bool {
    cookie & TAG_MASK == TAG
}

pub(crate) fn is_ingress(cookie: u64) -> bool {
    cookie & INGRESS != 0
}

pub(crate) fn is_labelled(cookie: u64) -> bool {
    cookie & LABEL != 0
}

pub(crate) fn serial(cookie: u64) -> u64 {
    cookie & SERIAL_MASK
}

/// The serial number after this one.
pub(crate) fn next_serial(serial: u64) -> u64 {
    serial % SERIAL_MASK + 1
}
