use std::ops::{Add, Sub};
use std::time::Duration;

/// A moment on the caller's clock, which starts at zero and never goes back.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct Time(i64);

impl Time {
    /// The start of the clock.
    pub const ZERO: Self = Self(0);
    /// Later than every other moment.
    pub const NEVER: Self = Self(i64::MAX);

    /// The moment so long before, or else the start.
    pub(crate) fn back(self, duration: Duration) -> Self {
        Self::ZERO + (self - Self::ZERO).saturating_sub(duration)
    }

    /// The moment so long before, even if that is before the start. What an earlier run has seen has such times.
    #[doc(hidden)]
    pub fn before(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(nanos(duration)))
    }

    /// Like subtracting, in nanoseconds, which is quicker.
    pub(crate) fn nanos_since(self, earlier: Self) -> i64 {
        self.0.saturating_sub(earlier.0).max(0)
    }

    /// The whole milliseconds since the start.
    pub(crate) fn millis(self) -> u64 {
        self.0.max(0) as u64 / 1_000_000
    }

    /// The latest multiple of `period` up to this moment. Periodic work uses these, so that it falls due together.
    pub(crate) fn last_multiple(self, period: Duration) -> Self {
        Self(self.0 - self.0 % (Self::ZERO + period).0.max(1))
    }

    /// The first multiple of `period` after this moment.
    #[must_use]
    #[doc(hidden)]
    pub fn next_multiple(self, period: Duration) -> Self {
        self.last_multiple(period) + period
    }
}

#[inline]
pub(crate) fn nanos(duration: Duration) -> i64 {
    i64::try_from(duration.as_nanos()).unwrap_or(i64::MAX)
}

impl Add<Duration> for Time {
    type Output = Self;

    #[inline]
    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(nanos(duration)))
    }
}

/// The time since an earlier moment, or zero if it is not earlier.
impl Sub for Time {
    type Output = Duration;

    #[inline]
    fn sub(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.nanos_since(earlier) as u64)
    }
}
