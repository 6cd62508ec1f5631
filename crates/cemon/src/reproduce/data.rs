//! What an experiment gives: plots of measured points, and figures to put beside the paper's.

use serde::Serialize;

/// A quantity with its unit, as it stands on an axis.
#[derive(Debug, Clone, Copy, Serialize)]
pub(crate) struct Axis {
    pub(crate) title: &'static str,
    pub(crate) log: bool,
}

pub(super) const fn linear(title: &'static str) -> Axis {
    Axis { title, log: false }
}

pub(super) const fn log(title: &'static str) -> Axis {
    Axis { title, log: true }
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct Point {
    pub(crate) series: String,
    /// What tells this point from the others of its series and seed, if `x` is measured too.
    pub(crate) setting: String,
    pub(crate) seed: u64,
    pub(crate) x: f64,
    pub(crate) y: f64,
}

pub(super) fn point(series: &str, seed: u64, x: f64, y: f64) -> Point {
    Point { series: series.to_owned(), setting: String::new(), seed, x, y }
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct Plot {
    pub(crate) title: String,
    /// The x axis. Without one, each series is a bar.
    pub(crate) x: Option<Axis>,
    pub(crate) y: Axis,
    pub(crate) points: Vec<Point>,
    /// Whether it shows times, which differ from run to run.
    pub(crate) timed: bool,
}

pub(super) fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (count, sum) = values.into_iter().fold((0.0, 0.0), |(count, sum), value| (count + 1.0, sum + value));
    sum / count
}

impl Plot {
    pub(super) fn new(title: impl Into<String>, x: Axis, y: Axis, points: Vec<Point>) -> Self {
        Self { title: title.into(), x: Some(x), y, points, timed: false }
    }

    pub(super) fn of<'a>(&'a self, series: &'a str) -> impl Iterator<Item = &'a Point> + Clone {
        self.points.iter().filter(move |point| point.series == series)
    }

    /// Its values of x, in rising order.
    pub(super) fn xs(&self) -> Vec<f64> {
        let mut xs: Vec<_> = self.points.iter().map(|point| point.x).collect();
        xs.sort_by(f64::total_cmp);
        xs.dedup();
        xs
    }

    /// The mean over the seeds.
    pub(super) fn at(&self, series: &str, x: f64) -> f64 {
        mean(self.of(series).filter(|point| point.x == x).map(|point| point.y))
    }

    /// How much less one series is than another, at each x.
    pub(super) fn savings(&self, series: &str, baseline: &str) -> Vec<f64> {
        self.xs().into_iter().map(|x| 1.0 - self.at(series, x) / self.at(baseline, x)).collect()
    }

    /// How much less the sum of one series is than the sum of another.
    pub(super) fn saving(&self, series: &str, baseline: &str) -> f64 {
        let sum = |series| self.of(series).map(|point| point.y).sum::<f64>();
        1.0 - sum(series) / sum(baseline)
    }
}

/// One of the paper's claims, and what was measured for it.
#[derive(Debug, Clone, Serialize)]
pub(crate) struct Finding {
    pub(crate) claim: &'static str,
    pub(crate) paper: &'static str,
    /// The measured result with the paper's own method, and with CeMon's default.
    pub(crate) ours: String,
    pub(crate) best: String,
    pub(crate) timed: bool,
}

pub(super) fn finding(claim: &'static str, paper: &'static str, ours: String, best: String) -> Finding {
    Finding { claim, paper, ours, best, timed: false }
}

/// A share as a percentage, or a dash if there was nothing to measure.
pub(super) fn percent(share: f64) -> String {
    if share.is_finite() { format!("{:.1}%", share * 100.0) } else { "-".to_owned() }
}

pub(super) fn largest(values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().fold(f64::NAN, f64::max)
}

#[derive(Debug, Clone, Serialize)]
pub(crate) struct Results {
    pub(crate) plots: Vec<Plot>,
    pub(crate) findings: Vec<Finding>,
}
