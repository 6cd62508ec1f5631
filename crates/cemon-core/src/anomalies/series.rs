//! A measure that is sampled once a round, and what is usual for it.

use std::collections::VecDeque;

use super::Kind;

/// How many samples define what is usual, and how many it takes before anything can be unusual.
const WINDOW: usize = 60;
const WARM_UP: usize = 5;
/// A rise is unusual beyond this many times the highest sample.
const RISE: f64 = 2.0;
/// A fall is unusual below `FALL` times the median. If the low samples are already a small share of the median, the
/// limit is lower: that share to the power of `DEPTH`.
const FALL: f64 = 0.25;
const DEPTH: f64 = 2.5;
/// With few samples the exponent is higher. With this many it is twice `DEPTH`.
const FEW: f64 = 10.0;
/// A load whose low samples are above this share of its median is steady.
const STEADY: f64 = 0.75;

/// A load is even if they have been above this share for half a window.
const EVEN: f64 = 0.6;
/// A load is silent below this share of its median.
const SILENT: f64 = 0.01;

/// How large a change has to be, for the network that it happens in.
#[derive(Debug, Clone, Copy)]
pub(super) struct Least {
    /// The least distances from the median.
    pub(super) rise: f64,
    pub(super) fall: f64,
    /// How far ordinary traffic may take any load over its highest sample, and one that is not even under its median.
    pub(super) burst: f64,
    pub(super) lull: f64,
    /// Whether silence is a drop, however much the load varies.
    pub(super) minds_silence: bool,
}

impl Least {
    /// For a measure whose falls do not matter.
    pub(super) const fn rise(rise: f64) -> Self {
        Self { rise, fall: f64::INFINITY, burst: 0.0, lull: 0.0, minds_silence: false }
    }
}

/// A sample that stands out.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Finding {
    pub(super) kind: Kind,
    pub(super) observed: f64,
    pub(super) usual: f64,
    pub(super) threshold: f64,
}

#[derive(Debug, Default)]
pub(super) struct Series {
    window: VecDeque<f32>,
    /// The same samples, lowest first.
    sorted: Vec<f32>,
    /// The median of the window, a low and a high sample, and the highest.
    quantiles: Option<[f64; 4]>,
    /// The samples that have stood out in a row, and which way.
    run: Vec<f32>,
    kind: Option<Kind>,
}

impl Series {
    /// A measure that has been zero for so many samples.
    pub(super) fn silent_for(samples: usize) -> Self {
        let mut series = Self::default();
        (0..samples.min(WINDOW)).for_each(|_| series.push(0.0));
        series
    }

    pub(super) fn quantiles(&self) -> Option<[f64; 4]> {
        self.quantiles
    }

    /// A factor that is 1 when the series has only just warmed up, and falls as samples gather.
    pub(super) fn uncertainty(&self) -> f64 {
        (WARM_UP as f64 / self.window.len().max(WARM_UP) as f64).powi(2)
    }

    pub(super) fn is_unusual(&self) -> bool {
        self.kind.is_some()
    }

    /// The samples above and below which one stands out.
    fn thresholds(&self, [usual, low, _, highest]: [f64; 4], least: Least) -> [f64; 2] {
        let above = (highest * RISE).max(usual + least.rise).max(highest + least.burst);
        let fall = (low / usual).powf(DEPTH * (1.0 + FEW / self.window.len() as f64)).min(FALL);
        let is_even = self.window.len() >= WINDOW / 2 && low > usual * EVEN;
        let below = (usual * fall).min(usual - if is_even { 0.0 } else { least.lull });
        let below = if least.minds_silence && low > 0.0 { below.max(usual * SILENT) } else { below };
        [above, below.min(usual - least.fall)]
    }

    /// Adds a sample without judging it.
    pub(super) fn push(&mut self, sample: f64) {
        let Self { window, sorted, .. } = self;
        let place = |sorted: &[f32], sample: f32| sorted.partition_point(|other| other.total_cmp(&sample).is_lt());
        if let Some(oldest) = (window.len() == WINDOW).then(|| window.pop_front()).flatten() {
            sorted.remove(place(sorted, oldest));
        }
        window.push_back(sample as f32);
        sorted.insert(place(sorted, sample as f32), sample as f32);
        let count = sorted.len();
        self.quantiles =
            (count >= WARM_UP).then(|| [count / 2, count / 10, count * 3 / 4, count - 1].map(|at| sorted[at].into()));
    }

    /// Takes a sample. Returns a finding if it stands out by more than `least`, and so did the one before.
    pub(super) fn judge(&mut self, sample: f64, least: Least) -> Option<Finding> {
        let quantiles = self.quantiles();
        let finding = quantiles.and_then(|quantiles| {
            let [usual, .., highest] = quantiles;
            // No threshold lies between these two, and most samples do.
            if (usual * FALL..=highest * RISE).contains(&sample) {
                return None;
            }
            let [above, below] = self.thresholds(quantiles, least);
            let sides = [(sample > above, Kind::Surge, above), (sample < below, Kind::Drop, below)];
            let (_, kind, threshold) = sides.into_iter().find(|&(beyond, ..)| beyond)?;
            Some(Finding { kind, observed: sample, usual, threshold })
        });
        let kind = finding.map(|finding| finding.kind);
        let was = std::mem::replace(&mut self.kind, kind);
        if was != kind {
            // A single burst is part of what is usual. So are the swings of a load that was not steady
            // anyway, and the lulls of one that has not been steady for long.
            let is_new = was == Some(Kind::Drop) && self.window.len() < WINDOW / 4;
            let swings = is_new || quantiles.is_some_and(|[usual, low, ..]| low <= usual * STEADY);
            let run = std::mem::take(&mut self.run);
            run.iter().filter(|_| run.len() == 1 || swings).for_each(|&sample| self.push(sample.into()));
        }
        match kind {
            Some(_) => self.run.push(sample as f32),
            None => self.push(sample),
        }
        // A level that has lasted for half a window becomes the usual one.
        if self.run.len() >= WINDOW / 2 {
            std::mem::take(self).run.into_iter().for_each(|sample| self.push(sample.into()));
        }
        finding.filter(|_| self.run.len() > 1)
    }
}
