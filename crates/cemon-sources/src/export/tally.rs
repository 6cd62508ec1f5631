//! What the collector has taken, lost and refused.

use std::net::IpAddr;

/// The senders that are remembered for each refusal.
const MOST_SENDERS: usize = 8;

/// Why a datagram, or a set of its records, is not used.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Refusal {
    UnnamedSender,
    Malformed,
    Repeated,
    NoTemplate,
    /// There are too many exporters or templates.
    Limit,
    /// More has come than can be decoded in time.
    Overload,
}

impl Refusal {
    pub const ALL: [(Self, &str); 6] = [
        (Self::UnnamedSender, "unnamed_sender"),
        (Self::Malformed, "malformed"),
        (Self::Repeated, "repeated"),
        (Self::NoTemplate, "no_template"),
        (Self::Limit, "limit"),
        (Self::Overload, "overload"),
    ];
}

/// What has happened since the start.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Tally {
    pub datagrams: u64,
    pub bytes: u64,
    pub records: u64,
    /// The gaps in sequence numbers: records of NetFlow 5 and IPFIX, and datagrams of the others.
    pub lost: u64,
    pub restarts: u64,
    /// For each refusal: how many there were, and the latest senders, each with the time of its last.
    pub refused: [(u64, Vec<(IpAddr, i64)>); Refusal::ALL.len()],
}

impl Tally {
    pub fn refuse(&mut self, why: Refusal, count: u64, sender: IpAddr, now: i64) {
        if count > 0 {
            let (all, senders) = &mut self.refused[why as usize];
            senders.retain(|&(other, _)| other != sender);
            senders.truncate(MOST_SENDERS - 1);
            senders.insert(0, (sender, now));
            *all += count;
        }
    }

    /// All that would have been traffic, had it come and been taken.
    pub(super) fn missing(&self) -> u64 {
        let refused = [Refusal::Malformed, Refusal::NoTemplate, Refusal::Limit, Refusal::Overload];
        self.lost + refused.map(|why| self.refused[why as usize].0).iter().sum::<u64>()
    }
}
