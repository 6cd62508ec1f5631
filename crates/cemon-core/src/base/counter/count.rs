//! A number of packets with their bytes.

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

    /// This count with `packets` of its packets longer by `bytes`, or shorter if that is negative.
    pub fn grown(self, bytes: i64, packets: i64) -> Self {
        Self { bytes: self.bytes.saturating_add(bytes.saturating_mul(packets)), ..self }
    }

    /// This count times `part / whole`, rounded down.
    pub fn share(self, part: i64, whole: i64) -> Self {
        let scale = |count: i64| (i128::from(count) * i128::from(part) / i128::from(whole)) as i64;
        if part >= whole || whole <= 0 { self } else { Self { packets: scale(self.packets), bytes: scale(self.bytes) } }
    }
}
