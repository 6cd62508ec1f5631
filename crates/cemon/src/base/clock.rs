//! Converts between the engine's time and the wall clock.

use std::time::{Duration, Instant, SystemTime};

use cemon_core::Time;

/// The engine's time, which starts with the daemon.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Clock {
    start: Instant,
    wall_start: Duration,
}

impl Clock {
    pub(crate) fn start() -> Self {
        Self { start: Instant::now(), wall_start: SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() }
    }

    pub(crate) fn now(&self) -> Time {
        Time::ZERO + self.start.elapsed()
    }

    /// The seconds since a time, to the millisecond.
    pub(crate) fn age(&self, time: Time) -> f64 {
        (self.now() - time).as_millis() as f64 / 1e3
    }

    /// The time at `unix` seconds since 1970. It may be before the daemon's start.
    pub(crate) fn time(&self, unix: f64) -> Time {
        (Time::ZERO + Duration::try_from_secs_f64(unix).unwrap_or_default()).before(self.wall_start)
    }

    /// A time as milliseconds since 1970.
    pub(crate) fn millis(&self, time: Time) -> i64 {
        (time - Time::ZERO.before(self.wall_start)).as_millis() as i64
    }

    /// Undoes [`millis`](Self::millis).
    pub(crate) fn at_millis(&self, millis: i64) -> Time {
        (Time::ZERO + Duration::from_millis(millis.max(0) as u64)).before(self.wall_start)
    }

    /// A time as seconds since 1970, to the millisecond.
    pub(crate) fn unix(&self, time: Time) -> f64 {
        self.millis(time) as f64 / 1e3
    }
}
