//! How large a change of load has to be in this network, to be an anomaly.

use super::Subject;
use super::series::{Least, Series};
use crate::base::KeyedMap;

/// The least rise and the least fall that count, as shares of the high load of the busiest link or switch. They keep
/// small changes in a quiet place from being anomalies. On a link, these shares of its capacity are enough too.
const OF_BUSIEST: [f64; 2] = [1.0, 0.05];
const OF_CAPACITY: [f64; 2] = [0.3, 0.05];
/// The least change that counts anywhere, in bits a second.
const LEAST: f64 = 50e3;
/// A transfer like those that have come and gone in one place may start or end in any other. So a change is ordinary up
/// to this many times the widest swing of any link or switch, but not beyond this share of the whole load.
const SWINGS: f64 = 2.0;
const OF_WHOLE: f64 = 0.9;
/// No fall is ordinary while the whole load is under this share of its median.
const OUTAGE: f64 = 0.25;

#[derive(Debug, Clone, Copy)]
pub(super) struct Scale {
    /// The whole load in this sample, as far as it is known.
    pub(super) whole: f64,
    busiest: f64,
    ordinary: f64,
    is_outage: bool,
}

impl Scale {
    /// `past` has the earlier samples of the whole load, and `rates` is the present sample.
    pub(super) fn of(series: &KeyedMap<Subject, Series>, past: &Series, rates: &[(Subject, f64)]) -> Self {
        let of_switches = rates.iter().filter(|(subject, _)| matches!(subject, Subject::Switch(_)));
        // Where only links are read, the busiest of them is all that is known of the whole.
        let whole = rates.iter().map(|&(_, bps)| bps).fold(of_switches.map(|&(_, bps)| bps).sum(), f64::max);
        let places = series.iter().filter(|(subject, _)| matches!(subject, Subject::Link(_) | Subject::Switch(_)));
        let (mut busiest, mut swing) = (0f64, 0f64);
        for [_, low, high, highest] in places.filter_map(|(_, series)| series.quantiles()) {
            (busiest, swing) = (busiest.max(high), swing.max(highest - low));
        }
        let usual = past.quantiles().map_or(f64::INFINITY, |[median, ..]| median);
        let ordinary = (swing * SWINGS).min(usual * OF_WHOLE);
        Self { whole, busiest: busiest.min(usual), ordinary, is_outage: whole < usual * OUTAGE }
    }

    fn share(&self, way: usize, capacity: Option<f64>) -> f64 {
        (self.busiest * OF_BUSIEST[way]).min(capacity.unwrap_or(f64::MAX) * OF_CAPACITY[way]).max(LEAST)
    }

    pub(super) fn least_fall(&self, capacity: Option<f64>) -> f64 {
        self.share(1, capacity)
    }

    /// Little is known of a load that has only just been seen, so its changes have to be larger.
    pub(super) fn least(&self, subject: Subject, capacity: Option<f64>, series: &Series) -> Least {
        Least {
            rise: self.share(0, capacity),
            fall: self.least_fall(capacity).max(self.busiest * series.uncertainty()),
            burst: self.ordinary * (1.0 + 2.0 * series.uncertainty()),
            lull: if self.is_outage { 0.0 } else { self.ordinary },
            minds_silence: matches!(subject, Subject::Subnet(_)),
        }
    }
}
