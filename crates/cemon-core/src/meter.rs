//! From a switch's counters to totals that never fall, and to rates. Every wrap, reset and glitch is handled here.

use std::time::Duration;

use crate::Time;

/// Packets and bytes, or a difference of them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(crate) struct Count {
    pub(crate) packets: i64,
    pub(crate) bytes: i64,
}

impl Count {
    pub(crate) const ZERO: Self = Self { packets: 0, bytes: 0 };

    /// An aggregate's sum and its number of rules, if the switch gave them all.
    pub(crate) fn of(sum: &cemon_openflow::Aggregate) -> Option<(Self, u32)> {
        Some((Self { packets: sum.packets?.try_into().ok()?, bytes: sum.bytes?.try_into().ok()? }, sum.rules?))
    }

    fn each(self, other: Self, f: fn(i64, i64) -> i64) -> Self {
        Self { packets: f(self.packets, other.packets), bytes: f(self.bytes, other.bytes) }
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        self.each(other, i64::saturating_add)
    }

    pub(crate) fn minus(self, other: Self) -> Self {
        self.each(other, i64::saturating_sub)
    }

    pub(crate) fn max(self, other: Self) -> Self {
        self.each(other, i64::max)
    }

    pub(crate) fn min(self, other: Self) -> Self {
        self.each(other, i64::min)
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

/// Open vSwitch's counters are up to this old.
const COUNTER_LAG: f32 = 0.5;

/// Bits per second, from the bytes between readings.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Rate {
    /// The start of the sample that is being gathered; `NEVER` before the first reading.
    since: Time,
    bytes: f32,
    /// The last two samples, newest first, and the figure to show. NaN while unknown.
    samples: [f32; 2],
    shown: f32,
}

impl Rate {
    pub(crate) const UNKNOWN: Self = Self::since(Time::NEVER);

    /// The rate of a counter that was zero at `start`.
    pub(crate) const fn since(start: Time) -> Self {
        Self { since: start, bytes: 0.0, samples: [f32::NAN; 2], shown: f32::NAN }
    }

    pub(crate) fn is_unknown(&self) -> bool {
        self.shown.is_nan()
    }

    pub(crate) fn bps(&self) -> Option<f64> {
        (!self.is_unknown()).then(|| f64::from(self.shown).round())
    }

    /// Adds the bytes since the last reading.
    pub(crate) fn add(&mut self, now: Time, bytes: i64, interval: Duration, refresh: &Refresh) {
        if self.since == Time::NEVER {
            self.since = now;
            return;
        }
        self.bytes += bytes as f32;
        let elapsed = now - self.since;
        let waiting = !refresh.period.is_zero()
            && self.bytes == 0.0
            && self.shown > 0.0
            && elapsed < refresh.period + refresh.period / 4 + interval;
        if elapsed + elapsed < interval || elapsed.is_zero() || waiting {
            return;
        }
        let seconds = elapsed.max(refresh.period).as_secs_f32();
        let sample = self.bytes * 8.0 / seconds;
        // A poll that falls just before or after a refresh of the counters is off by up to half a
        // second of traffic. The median of three drops such a sample, and lets any larger change through at once.
        let [a, b] = self.samples;
        let median = sample.max(a.min(b)).min(a.max(b));
        let explained = sample > 0.0 && (sample - median).abs() <= median * 1.1 * (COUNTER_LAG / seconds).min(0.5);
        self.shown = if explained && !b.is_nan() && (a - b).abs() <= a.max(b) * 0.75 { median } else { sample };
        (self.since, self.bytes, self.samples) = (now, 0.0, [sample, a]);
    }
}

/// How seldom a switch refreshes its counters, judged by how long all of them stand still together.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Refresh {
    /// Zero if they seem to move between any two polls.
    period: Duration,
    moved: Option<Time>,
    last_gap: Duration,
    /// Whether the last gap bore out the period.
    confirmed: bool,
    /// Whether the switch is of a kind that refreshes often, so that only a regular beat counts against it.
    pub(crate) trusted: bool,
}

impl Refresh {
    /// Longer stillness is idleness.
    const LONGEST: Duration = Duration::from_secs(65);

    /// Whether its period is known well enough that a change of rate is a change of traffic.
    pub(crate) fn is_known(&self) -> bool {
        self.confirmed || self.trusted && self.period.is_zero()
    }

    /// How old the switch's counters can be.
    pub(crate) fn lag(&self) -> Duration {
        let unknown = !self.trusted && self.last_gap.is_zero();
        if unknown { Self::LONGEST } else { self.period + Duration::from_secs_f32(COUNTER_LAG) }
    }

    /// Notes that some counter of the switch moved, or was first seen.
    pub(crate) fn moved(&mut self, now: Time, interval: Duration) {
        let gap = now - *self.moved.get_or_insert(now);
        if gap < interval / 2 {
            return;
        }
        let regular = gap.abs_diff(self.last_gap) <= interval * 3 / 2;
        let slow = gap > interval * 5 / 2 && gap <= Self::LONGEST && (regular || !self.trusted);
        self.confirmed = regular || !slow;
        (self.period, self.moved, self.last_gap) = (if slow { gap } else { Duration::ZERO }, Some(now), gap);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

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

    fn shown(bytes_each_second: &[i64]) -> Vec<f64> {
        let (mut rate, mut refresh) = (Rate::since(Time::ZERO), Refresh::default());
        refresh.moved(Time::ZERO, SECOND);
        let show = |(second, &bytes): (u32, &i64)| {
            let now = Time::ZERO + SECOND * second;
            if bytes > 0 {
                refresh.moved(now, SECOND);
            }
            rate.add(now, bytes, SECOND, &refresh);
            rate.bps().unwrap() / 8.0
        };
        (1..).zip(bytes_each_second).map(show).collect()
    }

    #[test]
    fn a_poll_beside_a_refresh_is_dropped_but_a_start_or_stop_shows_at_once() {
        assert_eq!(shown(&[100, 100, 50, 150, 100, 0, 0]), [100.0, 100.0, 100.0, 100.0, 100.0, 0.0, 0.0]);
        assert_eq!(shown(&[10, 10, 10, 900, 900]), [10.0, 10.0, 10.0, 900.0, 900.0]);
    }

    #[test]
    fn counters_that_move_every_twenty_seconds_give_a_steady_rate() {
        let steps: Vec<i64> = (1..=70).map(|second| if second % 20 == 0 { 20_000_000 } else { 0 }).collect();
        assert_eq!(shown(&steps)[19..], [1e6; 51]);
    }
}
