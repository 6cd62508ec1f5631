//! A measure that is sampled once a round, and what is usual for it.

use std::collections::VecDeque;

use super::Kind;

/// Samples that say what is usual, and how many it takes before anything can be unusual.
const WINDOW: usize = 60;
pub(super) const WARM_UP: usize = 5;
/// A rise is unusual beyond this many times the highest sample, and a fall below this share of the lower ones.
const RISE: f64 = 2.0;
const FALL: f64 = 0.25;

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
    /// The samples that have stood out in a row, and which way.
    run: Vec<f32>,
    kind: Option<Kind>,
}

impl Series {
    /// The median, a low sample and the highest.
    fn quantiles(&self) -> Option<[f64; 3]> {
        let mut sorted: Vec<f32> = self.window.iter().copied().collect();
        sorted.sort_unstable_by(f32::total_cmp);
        let count = Some(sorted.len()).filter(|&count| count >= WARM_UP)?;
        Some([count / 2, count / 10, count - 1].map(|index| sorted[index].into()))
    }

    pub(super) fn usual(&self) -> Option<f64> {
        self.quantiles().map(|[median, ..]| median)
    }

    /// Takes a sample. Returns a finding if it stands out by more than `least`, and so did the one before.
    pub(super) fn judge(&mut self, sample: f64, [least_rise, least_fall]: [f64; 2]) -> Option<Finding> {
        let finding = self.quantiles().and_then(|[usual, low, highest]| {
            let (above, below) = ((highest * RISE).max(usual + least_rise), (low * FALL).min(usual - least_fall));
            let sides = [(sample > above, Kind::Surge, above), (sample < below, Kind::Drop, below)];
            let (_, kind, threshold) = sides.into_iter().find(|&(beyond, ..)| beyond)?;
            Some(Finding { kind, observed: sample, usual, threshold })
        });
        let kind = finding.map(|finding| finding.kind);
        if std::mem::replace(&mut self.kind, kind) != kind {
            // A single burst is part of what is usual, and an anomaly is not.
            self.window.extend(self.run.first().filter(|_| self.run.len() == 1));
            self.run.clear();
        }
        match kind {
            Some(_) => self.run.push(sample as f32),
            None => self.window.push_back(sample as f32),
        }
        // What has lasted half a window is the new usual.
        if self.run.len() >= WINDOW / 2 {
            (self.window, self.kind) = (std::mem::take(&mut self.run).into(), None);
        }
        self.window.drain(..self.window.len().saturating_sub(WINDOW));
        finding.filter(|_| self.run.len() > 1)
    }
}
