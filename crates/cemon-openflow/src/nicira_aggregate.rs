//! Nicira's aggregate statistics, which can select rules by their cookies in OpenFlow 1.0.

use crate::wire::Reader;
use crate::{Aggregate, StatsReply, StatsRequest, Version};

const VENDOR: u16 = 0xffff;
/// Nicira's number, that of its aggregate statistics, and padding.
const HEADER: [u8; 12] = [0, 0, 0x23, 0x20, 0, 0, 0, 1, 0, 0, 0, 0];
/// Any output port, a match of 20 bytes, any table, padding, and the header of a cookie with a mask.
const BY_COOKIE: [u8; 12] = [0xff, 0xff, 0, 20, 0xff, 0, 0, 0, 0, 1, 30 << 1 | 1, 16];

impl StatsRequest {
    /// Asks Open vSwitch, in 1.0, for the sum of the rules whose cookies agree with `cookie` in the bits of `mask`.
    pub fn nicira_aggregate(cookie: u64, mask: u64) -> Self {
        Self::Other(VENDOR, [&HEADER[..], &BY_COOKIE, &cookie.to_be_bytes(), &mask.to_be_bytes(), &[0; 4]].concat())
    }

    /// The cookie and the mask, if this is a [`nicira_aggregate`](Self::nicira_aggregate).
    pub fn as_nicira_aggregate(&self) -> Option<(u64, u64)> {
        let Self::Other(VENDOR, body) = self else { return None };
        let mut r = Reader::new(body.strip_prefix(&HEADER)?.strip_prefix(&BY_COOKIE)?, Version::V1_0);
        r.u64().ok().zip(r.u64().ok())
    }
}

impl StatsReply {
    /// The sum, if this answers a [`StatsRequest::nicira_aggregate`].
    pub fn as_nicira_aggregate(&self) -> Option<Aggregate> {
        let Self::Other(VENDOR, body) = self else { return None };
        Aggregate::read(&mut Reader::new(body.strip_prefix(&HEADER)?, Version::V1_0)).ok()
    }
}
