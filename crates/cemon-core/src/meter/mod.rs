//! From a switch's counters to totals that never fall. Every wrap, reset and glitch is handled here.

mod rate;

use std::time::Duration;

pub(crate) use self::rate::{Rate, Refresh};

/// Packets and bytes, or a difference of them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[doc(hidden)]
pub struct Count {
    pub packets: i64,
    pub bytes: i64,
}

impl Count {
    pub const ZERO: Self = Self { packets: 0, bytes: 0 };

    /// An aggregate's sum and its number of rules, if the switch gave them all.
    pub(crate) fn of(sum: &cemon_openflow::Aggregate) -> Option<(Self, u32)> {
        Some((Self { packets: sum.packets?.try_into().ok()?, bytes: sum.bytes?.try_into().ok()? }, sum.rules?))
    }

    /// The packets and the bytes.
    pub fn unsigned(self) -> (u64, u64) {
        (self.packets.max(0) as u64, self.bytes.max(0) as u64)
    }

    fn each(self, other: Self, f: fn(i64, i64) -> i64) -> Self {
        Self { packets: f(self.packets, other.packets), bytes: f(self.bytes, other.bytes) }
    }

    pub fn plus(self, other: Self) -> Self {
        self.each(other, i64::saturating_add)
    }

    pub fn minus(self, other: Self) -> Self {
        self.each(other, i64::saturating_sub)
    }

    pub fn max(self, other: Self) -> Self {
        self.each(other, i64::max)
    }

    pub fn min(self, other: Self) -> Self {
        self.each(other, i64::min)
    }

    /// The same with so many of its packets longer by `bytes`, or shorter.
    pub fn grown(self, bytes: i64, packets: i64) -> Self {
        Self { bytes: self.bytes.saturating_add(bytes.saturating_mul(packets)), ..self }
    }

    /// The share of it that `part` is of `whole`, rounded down.
    pub fn share(self, part: i64, whole: i64) -> Self {
        let scale = |count: i64| (i128::from(count) * i128::from(part) / i128::from(whole)) as i64;
        if part >= whole || whole <= 0 { self } else { Self { packets: scale(self.packets), bytes: scale(self.bytes) } }
    }
}

/// What a switch reported for a rule or a port.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Reading {
    pub(crate) packets: Option<u64>,
    pub(crate) bytes: Option<u64>,
    pub(crate) duration: Option<Duration>,
}

impl From<&cemon_openflow::FlowStats> for Reading {
    fn from(entry: &cemon_openflow::FlowStats) -> Self {
        Self { packets: entry.packets, bytes: entry.bytes, duration: entry.duration }
    }
}

/// Follows one pair of counters.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Odometer {
    /// The highest values since the last reset.
    raw: Count,
    /// The last duration, in whole seconds.
    age: u32,
    /// The seconds that it has been read for since, without a duration.
    ageless: u16,
    /// Whether the last reading had fallen to less than half.
    low: bool,
}

impl Odometer {
    /// What the switch last showed.
    pub(crate) fn count(&self) -> Count {
        self.raw
    }

    /// The whole seconds for which it had counted at its last reading.
    pub(crate) fn age(&self) -> u32 {
        self.age.saturating_add(self.ageless.into())
    }

    /// Notes that time has passed which the next reading will not tell.
    pub(crate) fn grow_older(&mut self, seconds: u64) {
        self.ageless = self.ageless.saturating_add(seconds.try_into().unwrap_or(u16::MAX));
    }

    /// How unlikely it is that an entry continues these counters; less is likelier.
    pub(crate) fn distance(&self, entry: &cemon_openflow::FlowStats) -> (bool, u64, u64) {
        let bytes = entry.bytes.unwrap_or(0);
        let age = entry.duration.map_or(0, |duration| duration.as_secs());
        (bytes < self.raw.bytes as u64, age.abs_diff(self.age.into()) / 4, bytes.abs_diff(self.raw.bytes as u64))
    }
    /// What was counted since the last reading, or `None` if the counters fell and that is not yet explained.
    pub(crate) fn read(&mut self, reading: Reading, narrow: bool) -> Option<Count> {
        let value = |new: Option<u64>, old: i64| new.and_then(|new| i64::try_from(new).ok()).unwrap_or(old);
        let raw =
            Count { packets: value(reading.packets, self.raw.packets), bytes: value(reading.bytes, self.raw.bytes) };
        let age = reading.duration.map_or(self.age, |duration| duration.as_secs() as u32);
        let restarted = age < self.age || age != self.age && age.saturating_add(2) < self.age();
        self.ageless *= u16::from(reading.duration.is_none());
        let mut added = raw.minus(self.raw);
        if narrow && !restarted {
            let unwrap = |added: i64| {
                if (-(1 << 32)..-(1 << 31)).contains(&added) { added + (1 << 32) } else { added }
            };
            added = Count { packets: unwrap(added.packets), bytes: unwrap(added.bytes) };
        }
        self.age = age;
        if added.packets < 0 || added.bytes < 0 {
            // A reset starts the duration anew, or else leaves the counters far down twice running.
            let low = raw.bytes < self.raw.bytes / 2 || raw.packets < self.raw.packets / 2;
            if !(restarted || low && self.low) {
                self.low = low;
                return None;
            }
            let anew = |value: i64, new: Option<u64>, added: i64| {
                if new.is_some() && (restarted || added < 0) { value } else { added }
            };
            added = Count {
                packets: anew(raw.packets, reading.packets, added.packets),
                bytes: anew(raw.bytes, reading.bytes, added.bytes),
            };
        }
        (self.raw, self.low) = (raw, false);
        Some(added)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn total(readings: &[(u64, u64)], narrow: bool) -> i64 {
        let mut odometer = Odometer::default();
        let reading = |&(seconds, bytes)| Reading {
            packets: None,
            bytes: Some(bytes),
            duration: Some(Duration::from_secs(seconds)),
        };
        readings.iter().filter_map(|pair| odometer.read(reading(pair), narrow)).map(|added| added.bytes).sum()
    }

    #[test]
    fn glitches_wraps_overwrites_and_resets_count_right() {
        assert_eq!(total(&[(1, 9000), (2, 8500), (3, 8500), (4, 9600)], false), 9600);
        assert_eq!(total(&[(1, 9000), (2, 0), (3, 9600)], false), 9600);
        assert_eq!(total(&[(1, 4_294_967_000), (2, 704)], true), 4_294_968_000);
        assert_eq!(total(&[(1, 9000), (2, 8500), (3, 9600)], true), 9600);
        assert_eq!(total(&[(60, 1_000_000), (2, 1_001_000)], false), 1_001_000);
        assert_eq!(total(&[(60, 1_000_000), (1, 500)], false), 1_000_500);
        assert_eq!(total(&[(0, 1_000_000), (0, 500), (0, 700)], false), 1_000_700);
    }
}
