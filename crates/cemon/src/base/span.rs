//! Time ranges, and the steps in which series over them are kept.

/// The steps of a series, in seconds.
pub(crate) const STEPS: [i64; 3] = [1, 60, 3600];

/// From one time up to another, in seconds since 1970.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Span {
    pub(crate) from: f64,
    pub(crate) to: f64,
}

impl Span {
    pub(crate) const ALWAYS: Self = Self { from: 0.0, to: 1e11 };

    /// In milliseconds since 1970.
    pub(crate) fn millis(self) -> std::ops::Range<i64> {
        (self.from * 1e3).round() as i64..(self.to * 1e3).round() as i64
    }
}
