//! Rate limits on packet-ins: one for each port, so that a host cannot starve the others, and one for all.

use crate::base::{HashMap, Limits, Time};
use crate::network::Place;

/// A token bucket that holds one second's worth, kept as how far it is from full.
#[derive(Debug, Clone, Copy, Default)]
struct Bucket {
    used: f64,
    at: Time,
}

impl Bucket {
    fn take(&mut self, now: Time, rate: u32, tokens: f64) -> bool {
        let rate = f64::from(rate);
        (self.used, self.at) = ((self.used - (now - self.at).as_secs_f64() * rate).max(0.0), now);
        let room = self.used + tokens <= rate.max(tokens);
        self.used += if room { tokens } else { 0.0 };
        room
    }
}

#[derive(Debug, Default)]
pub(super) struct Admission {
    ports: HashMap<Place, Bucket>,
    all: Bucket,
    floods: Bucket,
}

impl Admission {
    pub(super) fn admit(&mut self, now: Time, limits: &Limits, place: Place) -> bool {
        self.ports.entry(place).or_default().take(now, limits.packet_ins_per_port, 1.0)
            && self.all.take(now, limits.packet_ins, 1.0)
    }

    /// A flood is a packet-out to every switch, so floods have a budget of their own.
    pub(super) fn admit_flood(&mut self, now: Time, limits: &Limits, switches: usize) -> bool {
        self.floods.take(now, limits.packet_ins.saturating_mul(2), switches as f64)
    }

    pub(super) fn forget_unless(&mut self, keep: impl Fn(Place) -> bool) {
        self.ports.retain(|&place, _| keep(place));
    }
}
