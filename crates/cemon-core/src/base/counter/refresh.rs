//! How old a switch's counters are.

use std::time::Duration;

use crate::base::Time;

/// Open vSwitch's counters are up to this old.
pub(super) const COUNTER_LAG: f32 = 0.5;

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
    /// Whether these counters are known to be a copy of newer ones.
    is_copy: bool,
}

impl Refresh {
    /// Counters that stand still for longer than this are idle, and not waiting for a refresh.
    pub(crate) const LONGEST: Duration = Duration::from_secs(65);

    const FRESH: u8 = 3;

    pub(crate) fn period(&self) -> Duration {
        self.period
    }

    /// How long counters may stand still, and yet only be waiting for a refresh.
    pub(super) fn patience(&self, interval: Duration) -> Duration {
        match self.period {
            Duration::ZERO if self.is_copy && self.last_gap.is_zero() => Self::LONGEST,
            Duration::ZERO => Duration::ZERO,
            period => period + period / 4 + interval,
        }
    }

    /// Whether its period is known well enough that a change of rate is a change of traffic.
    pub(crate) fn is_known(&self) -> bool {
        self.confirmed || self.trusted && self.period.is_zero()
    }

    /// Forgets the period after a pause in which the counters were not read, since the switch did not cause that gap.
    pub(crate) fn restart(&mut self) {
        *self = Self { trusted: self.trusted, is_copy: self.is_copy, ..Self::default() };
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
        let last = *self.moved.get_or_insert(now);
        if last == now || now - last < interval / 2 {
            return;
        }
        let gap = now - last;
        let regular = gap.abs_diff(self.last_gap) <= interval * 3 / 2;
        // Sparse traffic often skips a round, so such a gap is long only in a copy, or if it comes twice in a row.
        let is_repeated = gap > interval * 3 / 2 && (self.is_copy || gap.abs_diff(self.last_gap) < interval / 2);
        let (is_long, is_fresh) =
            (gap > interval * 5 / 2 || is_repeated, self.trusted || self.short_gaps >= Self::FRESH);
        self.short_gaps = if is_long && !is_fresh { 0 } else { self.short_gaps.saturating_add(1) };
        let slow = is_long && gap <= Self::LONGEST && !is_fresh;
        self.confirmed = regular || !slow;
        (self.period, self.moved, self.last_gap) = (if slow { gap } else { Duration::ZERO }, Some(now), gap);
    }
}

/// The kind of request that a reading answers. A switch may answer some kinds from a copy of its counters.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Selection {
    /// A request for all rules, for several, or for the entry of one.
    #[default]
    All,
    Several,
    One,
    /// A request for the aggregate of one rule.
    Sum,
}

impl Selection {
    pub(crate) const EACH: [Self; 4] = [Self::All, Self::Several, Self::One, Self::Sum];
}

/// The [`Refresh`] of a switch's rules. The kinds of request whose answers have been seen to lag behind those of
/// another kind have one of their own.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Refreshes {
    newer: Refresh,
    older: Refresh,
    /// For each [`Selection`], whether it lags.
    lags: [bool; Selection::EACH.len()],
    /// When that was last seen.
    fell: Time,
}

impl Refreshes {
    pub(crate) fn of(&self, selection: Selection) -> &Refresh {
        if self.lags[selection as usize] { &self.older } else { &self.newer }
    }

    pub(crate) fn slowest(&self) -> &Refresh {
        if self.differ() && self.older.period >= self.newer.period { &self.older } else { &self.newer }
    }

    /// Whether any kind has been seen to lag.
    pub(crate) fn differ(&self) -> bool {
        self.lags.contains(&true)
    }

    /// Whether some kinds are answered from a copy that stands still for rounds on end.
    pub(crate) fn has_slow_copy(&self) -> bool {
        !self.older.period.is_zero()
    }

    pub(crate) fn is_trusted(&self) -> bool {
        self.newer.trusted
    }

    pub(crate) fn set_trusted(&mut self, trusted: bool) {
        self.newer.trusted = trusted;
    }

    pub(crate) fn restart(&mut self) {
        self.newer.restart();
        self.older.restart();
    }

    /// Notes that an answer of this kind had lower counters than an earlier one of another.
    pub(crate) fn note_lag(&mut self, now: Time, selection: Selection) {
        if !self.differ() {
            // A period that has been seen is that of the older counters, but fresh steps may have been the others'.
            let Refresh { period, moved, .. } = self.newer;
            let moved = moved.filter(|_| !period.is_zero());
            self.older = Refresh { moved, last_gap: period, short_gaps: 0, is_copy: true, ..self.newer };
            (self.newer.period, self.newer.moved) = (Duration::ZERO, None);
        } else if self.older.period.is_zero() && !self.older.last_gap.is_zero() {
            // Counters that moved at each reading do not stand still now. Their steps are hidden below the newer ones.
            self.older.moved = None;
        }
        (self.lags[selection as usize], self.fell) = (true, now);
        // An aggregate that has fallen is not counted. The rule's entry is asked for, and shows the fall in its place.
        self.lags[Selection::Sum as usize] |= selection == Selection::One;
    }

    /// Notes that a counter has moved. A step from another kind's reading may only be the difference in their age.
    pub(crate) fn moved(&mut self, now: Time, interval: Duration, selection: Selection, is_like_last: bool) {
        if self.lags[selection as usize] {
            let was_slow = self.has_slow_copy();
            // Nothing is known of a gap in which the copy was not asked for.
            self.older.moved = self.older.moved.filter(|_| is_like_last || now - self.fell <= interval * 2);
            self.older.moved(now, interval);
            // Other kinds may be answered from the same copy, so they have to show again that they are fresh.
            self.newer.short_gaps *= u8::from(was_slow || !self.has_slow_copy());
            return;
        }
        let is_due = |moved: Time| now - moved + interval / 2 >= self.newer.period.max(interval * 2);
        if is_like_last || self.differ() || self.newer.moved.is_none_or(is_due) {
            self.newer.moved(now, interval);
        }
    }
}
