//! Limits the time that is spent on finding the talkers of anomalies. A large network can have several anomalies a second,
//! and each search goes through all of its conversations.

use std::time::Duration;

use cemon_core::Time;

/// Searches take one part in so many of the time.
const PARTS: u32 = 20;
/// Time that was not used is saved up for this long.
const SAVED: Duration = Duration::from_secs(40);

/// The time by which the searches so far have been earned.
#[derive(Debug, Default)]
pub(super) struct Budget(Option<Time>);

impl Budget {
    pub(super) fn is_spent(&self, now: Time) -> bool {
        self.0.is_some_and(|earned| earned > now)
    }

    pub(super) fn spend(&mut self, begun: Time, now: Time) {
        let earliest = now.before(SAVED);
        self.0 = Some(self.0.map_or(earliest, |earned| earned.max(earliest)) + (now - begun) * PARTS);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn endless_searches_get_what_was_saved_and_then_their_share() {
        let (mut budget, at) = (Budget::default(), |tenths: u64| Time::ZERO + Duration::from_millis(100 * tenths));
        let is_made =
            |&tenth: &u64| (!budget.is_spent(at(tenth))).then(|| budget.spend(at(tenth), at(tenth + 1))).is_some();
        let made = Vec::from_iter((0..2_000).filter(is_made));
        assert_eq!(made[..20], Vec::from_iter(0..20));
        assert_eq!(made.iter().filter(|&&tenth| tenth >= 1_000).count(), 50);
    }
}
