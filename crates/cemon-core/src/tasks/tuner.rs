//! The tuners: how long a task waits before it reads a flow again (the paper's AFPS).

use std::collections::VecDeque;
use std::time::Duration;

/// How a task chooses when to read each flow. With every tuner, a flow's final counters come from
/// its flow-removed message, and a reading that was made for anyone else counts as a poll.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Tuner {
    /// Uses a port's counter or an aggregate where that is exact. Otherwise it reads, at the end of each
    /// interval, the flows that are likely to have carried most, as it has learned from the task's other flows.
    Auto {
        /// About the most bytes a second to spend, times their hops. It overrules the longest interval.
        budget: Option<f64>,
    },
    /// Reads every flow at the end of each interval, or uses a port's counter or an aggregate as `Auto` does.
    Fixed,
    /// The paper's proportional tuning: the wait is scaled by `rate` over the flow's rate.
    Pt {
        /// The paper's *v*, in bits per second: flows above it are read more often, and the others less.
        rate: f64,
    },
    /// The paper's proportional tuning, smoothed by a moving average of the waits.
    Ewmat {
        /// As for [`Pt`](Self::Pt).
        rate: f64,
        /// The weight of the newest wait, above 0 and up to 1.
        alpha: f64,
    },
    /// The paper's sliding window: the wait halves when a reading is two deviations above the window's mean, and else doubles.
    Swt {
        /// After such a reading the window shrinks to half. The paper's listing caps that at 3, and its text
        /// suggests a floor of 3. This chooses the cap.
        capped: bool,
    },
    /// PayLess: the wait doubles below `low` new bytes, and is divided by 6 above `high`.
    Payless {
        /// Its Δ1.
        low: u64,
        /// Its Δ2.
        high: u64,
    },
    /// FlowSense: no polls. A flow's bytes are known when it ends.
    Flowsense,
}

impl Default for Tuner {
    fn default() -> Self {
        Self::Auto { budget: None }
    }
}

impl Tuner {
    /// Every tuner, with its usual parameters.
    pub const ALL: &[Self] = &[
        Self::Auto { budget: None },
        Self::Fixed,
        Self::Pt { rate: 8e3 },
        Self::Ewmat { rate: 8e3, alpha: 0.5 },
        Self::Swt { capped: false },
        Self::Payless { low: 1_000, high: 1_000 },
        Self::Flowsense,
    ];

    /// Its name on the command line and in the API.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Auto { .. } => "auto",
            Self::Fixed => "fixed",
            Self::Pt { .. } => "pt",
            Self::Ewmat { .. } => "ewmat",
            Self::Swt { .. } => "swt",
            Self::Payless { .. } => "payless",
            Self::Flowsense => "flowsense",
        }
    }

    pub(super) fn fault(&self) -> Option<&'static str> {
        let is_positive = |value: f64| value.is_finite() && value > 0.0;
        match *self {
            Self::Auto { budget: Some(budget) } if !is_positive(budget) => Some("budget must be above 0"),
            Self::Pt { rate } | Self::Ewmat { rate, .. } if !is_positive(rate) => Some("rate must be above 0"),
            Self::Ewmat { alpha, .. } if !is_positive(alpha) || alpha > 1.0 => {
                Some("alpha must be above 0, and at most 1")
            }
            Self::Payless { low, high } if low > high => Some("low must not be more than high"),
            _ => None,
        }
    }
}

/// The wait after a reading that shows no new bytes. The paper's proportional tuning divides by zero there.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum IdleWait {
    /// The task's longest wait. [`Tuner::Pt`] and [`Tuner::Ewmat`] take this unless told otherwise.
    Longest,
    /// Twice the last wait, as [`Tuner::Swt`] takes unless told otherwise.
    Doubled,
    /// The last wait.
    Kept,
    /// The task's interval, with which each flow starts.
    Interval,
    /// The task's shortest wait.
    Shortest,
}

/// What a task says about the waits between two readings of a flow.
#[derive(Debug, Clone, Copy)]
pub(super) struct Waits {
    pub(super) tuner: Tuner,
    pub(super) interval: Duration,
    /// The shortest and the longest.
    pub(super) range: [Duration; 2],
    pub(super) idle: Option<IdleWait>,
}

/// SWT's window at first, and the most that it grows to.
const WINDOW: usize = 3;
const WIDEST: usize = 256;

/// What a tuner remembers of one flow.
#[derive(Debug, Clone)]
pub(super) struct Pace {
    pub(super) wait: Duration,
    window: VecDeque<f64>,
    width: usize,
}

impl Pace {
    pub(super) fn new(Waits { tuner, interval, range: [shortest, longest], .. }: Waits) -> Self {
        let wait = if matches!(tuner, Tuner::Payless { .. }) { shortest } else { interval.clamp(shortest, longest) };
        Self { wait, window: VecDeque::new(), width: WINDOW }
    }

    /// Takes the bytes between two readings that were `elapsed` apart.
    pub(super) fn tune(&mut self, waits: Waits, elapsed: Duration, bytes: u64) {
        let Waits { tuner, interval, range: [shortest, longest], idle } = waits;
        let bounded = |seconds: f64| Duration::try_from_secs_f64(seconds).unwrap_or(longest).clamp(shortest, longest);
        let (wait, new) = (self.wait.as_secs_f64(), bytes as f64);
        let idle = idle.filter(|_| bytes == 0).map(|idle| match idle {
            IdleWait::Longest => longest.as_secs_f64(),
            IdleWait::Doubled => wait * 2.0,
            IdleWait::Kept => wait,
            IdleWait::Interval => interval.as_secs_f64(),
            IdleWait::Shortest => shortest.as_secs_f64(),
        });
        // Without bytes the quotient is infinite, which stands for the longest wait.
        let proportional =
            |rate: f64| bounded(idle.unwrap_or(wait * rate / 8.0 * elapsed.as_secs_f64() / new)).as_secs_f64();
        self.wait = bounded(match tuner {
            Tuner::Pt { rate } => proportional(rate),
            Tuner::Ewmat { rate, alpha } => alpha * proportional(rate) + (1.0 - alpha) * wait,
            Tuner::Swt { capped } if self.slide(new, capped) => wait / 2.0,
            Tuner::Swt { .. } => idle.unwrap_or(wait * 2.0),
            Tuner::Payless { low, .. } if bytes < low => wait * 2.0,
            Tuner::Payless { high, .. } if bytes > high => wait / 6.0,
            _ => wait,
        });
    }

    /// Puts a reading into the window, and returns whether it stood out.
    fn slide(&mut self, new: f64, capped: bool) -> bool {
        let count = self.window.len().max(1) as f64;
        let mean = self.window.iter().sum::<f64>() / count;
        let deviation = (self.window.iter().map(|old| (old - mean).powi(2)).sum::<f64>() / count).sqrt();
        let stands_out = new > mean + 2.0 * deviation;
        self.width = match (stands_out, self.width.div_ceil(2)) {
            (true, half) if capped => half.min(WINDOW),
            (true, half) => half.max(WINDOW),
            (false, _) => (self.width + 1).min(WIDEST),
        };
        self.window.push_back(new);
        self.window.drain(..self.window.len().saturating_sub(self.width));
        stands_out
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RANGE: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(5)];

    /// The waits in milliseconds, from the first on, when each poll comes on time and finds these bytes.
    fn waits(tuner: Tuner, readings: &[u64]) -> (Vec<u64>, Pace) {
        waits_with(tuner, None, readings)
    }

    fn waits_with(tuner: Tuner, idle: Option<IdleWait>, readings: &[u64]) -> (Vec<u64>, Pace) {
        let of_task = Waits { tuner, interval: Duration::from_secs(1), range: RANGE, idle };
        let mut pace = Pace::new(of_task);
        let mut waits = vec![pace.wait];
        for &bytes in readings {
            pace.tune(of_task, pace.wait, bytes);
            waits.push(pace.wait);
        }
        (waits.iter().map(|wait| (wait.as_secs_f64() * 1e3).round() as u64).collect(), pace)
    }

    #[test]
    fn pt_scales_the_wait_by_v_over_the_rate() {
        // v is 1000 B/s. 1·1000·1/500 = 2; 2·1000·2/5000 = 0.8; 0.8·1000·0.8/6400 = 0.1, raised to 0.5; no bytes; 5·1000·5/10000.
        assert_eq!(waits(Tuner::Pt { rate: 8e3 }, &[500, 5000, 6400, 0, 10_000]).0, [1000, 2000, 800, 500, 5000, 2500]);
    }

    #[test]
    fn only_a_reading_without_bytes_gets_the_idle_wait() {
        use IdleWait::*;
        for (idle, wait) in [(Longest, 5000), (Doubled, 4000), (Kept, 2000), (Interval, 1000), (Shortest, 500)] {
            assert_eq!(waits_with(Tuner::Pt { rate: 8e3 }, Some(idle), &[500, 0]).0, [1000, 2000, wait]);
        }
        assert_eq!(waits_with(Tuner::Swt { capped: false }, Some(Kept), &[100, 80, 0]).0, [1000, 500, 1000, 1000]);
    }

    #[test]
    fn ewmat_blends_the_proportional_wait_with_the_last() {
        // PT gives 2, then 1.25·1000·1.25/3125 = 0.5, then 5. A quarter of each is blended with the wait before.
        assert_eq!(waits(Tuner::Ewmat { rate: 8e3, alpha: 0.25 }, &[500, 3125, 0]).0, [1000, 1250, 1063, 2047]);
    }

    #[test]
    fn swt_halves_for_a_reading_two_deviations_above_the_mean() {
        // 100 is above an empty window. The bound is then 100, 110, 109.7, and 106.6 for [100, 80, 90, 90, 95, 85] at the end.
        let readings = [100, 80, 90, 90, 95, 85, 107];
        let (floored, pace) = waits(Tuner::Swt { capped: false }, &readings);
        assert_eq!(floored, [1000, 500, 1000, 2000, 4000, 5000, 5000, 2500]);
        assert_eq!(pace.window, [90.0, 95.0, 85.0, 107.0]);
        assert_eq!(waits(Tuner::Swt { capped: true }, &readings).1.window, [95.0, 85.0, 107.0]);
        assert_eq!(waits(Tuner::Swt { capped: false }, &[100, 80, 90, 90, 95, 85, 102]).0[7], 5000);
    }

    #[test]
    fn payless_starts_at_the_shortest_wait_and_doubles_or_divides_by_six() {
        let tuner = Tuner::Payless { low: 100, high: 1000 };
        assert_eq!(waits(tuner, &[0, 99, 100, 1000, 0, 1001, 1001]).0, [500, 1000, 2000, 2000, 2000, 4000, 667, 500]);
    }
}
