//! Rates, from counters that lag.

use std::time::Duration;

use crate::base::Time;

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
    /// Whether the switch is of a kind that refreshes often. Long gaps are then pauses in its traffic.
    pub(crate) trusted: bool,
    /// How many gaps in a row have been short. After [`FRESH`](Self::FRESH) the switch has shown that it refreshes often.
    short_gaps: u8,
}

impl Refresh {
    /// Counters that stand still for longer than this are idle, and not waiting for a refresh.
    const LONGEST: Duration = Duration::from_secs(65);

    const FRESH: u8 = 3;

    /// Whether its period is known well enough that a change of rate is a change of traffic.
    pub(crate) fn is_known(&self) -> bool {
        self.confirmed || self.trusted && self.period.is_zero()
    }

    /// Forgets the period after a pause in which the counters were not read, since the switch did not cause that gap.
    pub(crate) fn restart(&mut self) {
        *self = Self { trusted: self.trusted, ..Self::default() };
    }

    /// How old the switch's counters can be.
    pub(crate) fn lag(&self) -> Duration {
        let unknown = !self.trusted && self.last_gap.is_zero();
        if unknown { Self::LONGEST } else { self.known_lag() }
    }

    /// How old they can be, if the switch is no slower than it has been seen to be.
    pub(crate) fn known_lag(&self) -> Duration {
        self.period + Duration::from_secs_f32(COUNTER_LAG)
    }

    /// Notes that some counter of the switch moved, or was first seen.
    pub(crate) fn moved(&mut self, now: Time, interval: Duration) {
        let gap = now - *self.moved.get_or_insert(now);
        if gap < interval / 2 {
            return;
        }
        let regular = gap.abs_diff(self.last_gap) <= interval * 3 / 2;
        let (is_long, is_fresh) = (gap > interval * 5 / 2, self.trusted || self.short_gaps >= Self::FRESH);
        self.short_gaps = if is_long && !is_fresh { 0 } else { self.short_gaps.saturating_add(1) };
        let slow = is_long && gap <= Self::LONGEST && !is_fresh;
        self.confirmed = regular || !slow;
        (self.period, self.moved, self.last_gap) = (if slow { gap } else { Duration::ZERO }, Some(now), gap);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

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
    fn regular_bursts_stay_bursts_once_the_counters_have_shown_that_they_are_fresh() {
        let steps = Vec::from_iter((1..=30).map(|second| if second <= 4 || second % 6 == 0 { 600 } else { 0 }));
        assert_eq!(shown(&steps)[23..], [600.0, 0.0, 0.0, 0.0, 0.0, 0.0, 600.0]);
    }

    #[test]
    fn counters_that_move_every_twenty_seconds_give_a_steady_rate() {
        let steps: Vec<i64> = (1..=70).map(|second| if second % 20 == 0 { 20_000_000 } else { 0 }).collect();
        assert_eq!(shown(&steps)[19..], [1e6; 51]);
    }
}
