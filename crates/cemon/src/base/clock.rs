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

    /// The time at `unix` seconds since 1970. A time before the daemon's start becomes the start.
    pub(crate) fn time(&self, unix: f64) -> Time {
        Time::ZERO + Duration::try_from_secs_f64(unix).unwrap_or_default().saturating_sub(self.wall_start)
    }

    /// A time as seconds since 1970, to the millisecond.
    pub(crate) fn unix(&self, time: Time) -> f64 {
        (self.wall_start + (time - Time::ZERO)).as_millis() as f64 / 1e3
    }
}
