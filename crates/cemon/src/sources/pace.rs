//! Spaces the dumps of the flow cache, so that they cost `ovs-vswitchd` at most 2% of a core.

use std::collections::VecDeque;
use std::time::Duration;

use cemon_core::Time;

/// The share of its time that the switch is waited for. The rest of the 2% is for sending and freeing the answer.
const SHARE: f64 = 0.015;
/// The share of a core that reading the kernel's cache may take, which is all CeMon's own.
const OWN_SHARE: f64 = 0.1;
/// The longest time between dumps. An entry is dropped after ten idle seconds, and what it has counted since the last
/// dump is lost with it.
const LONGEST: Duration = Duration::from_secs(5);
/// The most seconds that an entry is taken to cost. Printing one takes under 10 µs, so a far longer wait means that the
/// switch was busy with other things.
const SLOWEST_ENTRY: f64 = 30e-6;
/// The dumps that the cost of an entry is the median of.
const KEPT: usize = 5;

#[derive(Debug, Default)]
pub(super) struct Pace {
    /// The seconds that an entry took in each of the last dumps.
    costs: VecDeque<f64>,
}

/// What one reading has taken.
#[derive(Debug, Default)]
pub(super) struct Spent {
    /// The entries that the switch printed, and how long that was waited for.
    pub(super) printed: usize,
    pub(super) printing: Duration,
    /// The wait for its other answers.
    pub(super) asking: Duration,
    pub(super) in_kernel: Duration,
}

impl Pace {
    /// The time between dumps while they are cheap.
    pub(super) fn usual(interval: Duration) -> Duration {
        interval.clamp(Duration::from_millis(100), LONGEST)
    }

    /// When the reading after the one that has `begun` is due. At the usual pace that is together with the next round.
    /// Otherwise the readings of a short range would span more time than they count, and its rates would be too low.
    pub(super) fn due(interval: Duration, begun: Time, pause: Duration) -> Time {
        if pause == Self::usual(interval) { (begun + pause / 4).next_multiple(pause) } else { begun + pause }
    }

    /// The time from the start of this reading to that of the next.
    pub(super) fn next(&mut self, interval: Duration, spent: &Spent) -> Duration {
        if spent.printed > 0 {
            self.costs.push_back((spent.printing.as_secs_f64() / spent.printed as f64).min(SLOWEST_ENTRY));
            self.costs.drain(..self.costs.len().saturating_sub(KEPT));
        }
        let mut costs = Vec::from(self.costs.clone());
        costs.sort_by(f64::total_cmp);
        let printing = costs.get(costs.len() / 2).map_or(0.0, |cost| cost * spent.printed as f64);
        let needed = ((printing + spent.asking.as_secs_f64()) / SHARE).max(spent.in_kernel.as_secs_f64() / OWN_SHARE);
        Self::usual(interval)
            .max(Duration::try_from_secs_f64(needed).unwrap_or(Duration::MAX).min(Duration::from_secs(600)))
    }
}

#[test]
fn a_large_cache_stretches_the_interval_and_one_slow_answer_does_not() {
    let (mut pace, second) = (Pace::default(), Duration::from_secs(1));
    let mut next = |printed, millis| {
        let spent = Spent { printed, printing: Duration::from_millis(millis), ..Spent::default() };
        pace.next(second, &spent).as_millis()
    };
    assert_eq!([next(1_000, 9), next(1_000, 9), next(1_000, 500)], [1_000; 3]);
    assert!((2_990..=3_010).contains(&next(5_000, 45)));
    assert_eq!(Pace::usual(Duration::from_secs(60)), LONGEST);
}

#[test]
fn readings_keep_in_step_with_the_rounds_unless_they_are_stretched() {
    let millis = Duration::from_millis;
    let due =
        |begun, pause| (Pace::due(millis(1_000), Time::ZERO + millis(begun), millis(pause)) - Time::ZERO).as_millis();
    assert_eq!([due(7_003, 1_000), due(7_600, 1_000), due(7_990, 1_000)], [8_000, 8_000, 9_000]);
    assert_eq!(due(7_003, 2_600), 9_603);
}
