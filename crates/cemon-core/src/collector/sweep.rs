//! When a switch is next dumped beside the plan, and which of those dumps a round has time for.

use std::time::Duration;

use crate::base::Time;

/// A dump that something waits for is charged this share of its entries, so that more of them fit into a round.
const URGENT: f64 = 0.125;

#[derive(Debug, Default)]
pub(crate) struct Sweep {
    due: Time,
    last: Time,
    is_urgent: bool,
    /// Whether the present round has set time aside for it.
    is_granted: bool,
}

impl Sweep {
    pub(super) fn done(&mut self, now: Time, period: Duration) {
        *self = Self { due: now + period, last: now, ..Self::default() };
    }

    /// Makes the sweep fall due by this time. A sweep that is already waiting keeps its place.
    pub(super) fn bring_forward(&mut self, time: Time) {
        self.due = self.due.min(time);
    }

    /// Makes the sweep urgent, and due now or `pause` after the last one, whichever is later.
    pub(crate) fn hasten(&mut self, now: Time, pause: Duration) {
        self.bring_forward(now.max(self.last + pause));
        self.is_urgent = true;
    }

    /// Whether the switch, which has so many rules, is to be dumped in this round. That takes from the round's `budget`, once.
    pub(super) fn claim(&mut self, now: Time, rules: usize, budget: &mut f64) -> bool {
        if !self.is_granted && self.due <= now && *budget > 0.0 {
            *budget -= rules as f64 * if self.is_urgent { URGENT } else { 1.0 };
            self.is_granted = true;
        }
        self.is_granted
    }
}

/// Gives a new round's budget to the switches that have waited longest. What is left goes to those that fall due during it.
pub(super) fn grant(now: Time, mut sweeps: Vec<(&mut Sweep, usize)>, budget: &mut f64) {
    sweeps.sort_by_key(|(sweep, _)| sweep.due);
    for (sweep, rules) in sweeps {
        sweep.is_granted = false;
        sweep.claim(now, rules, budget);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// How often each of ten switches is dumped in twenty rounds, if all call for it in every round.
    fn dumps(budget: f64, pause: u64) -> [u32; 10] {
        let (mut sweeps, mut dumps) = (<[Sweep; 10]>::default(), [0; 10]);
        for now in (1..=20).map(|second| Time::ZERO + Duration::from_secs(second)) {
            let mut budget = budget;
            grant(now, sweeps.iter_mut().map(|sweep| (sweep, 800)).collect(), &mut budget);
            for (sweep, dumps) in sweeps.iter_mut().zip(&mut dumps) {
                if sweep.claim(now, 800, &mut budget) {
                    sweep.done(now, Duration::from_secs(600));
                    *dumps += 1;
                }
                sweep.hasten(now, Duration::from_secs(pause));
            }
        }
        dumps
    }

    #[test]
    fn switches_that_keep_calling_for_dumps_take_turns() {
        let dumps = dumps(200.0, 0);
        assert!(dumps.iter().all(|dumps| (3..=4).contains(dumps)), "{dumps:?}");
    }

    #[test]
    fn the_pause_holds_even_if_there_is_time() {
        assert_eq!(dumps(1e6, 4), [5; 10]);
    }
}
