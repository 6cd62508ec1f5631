//! Accounts for what a link's counter or another source has beyond the base.

use cemon_core::traffic::Count;

use super::{Blend, Figure, Origin, WHOLE, could_be};
use crate::live::traffic::dimension::Cell;
use crate::live::traffic::entries::{Sum, Values};
use crate::store::slices::Kind;

/// What another count has beyond the base is shown only if it is more than this part of it.
const NOTABLE: i64 = 20;

impl Blend<'_> {
    /// `unknown` has the values of packets of which nothing is known.
    pub(super) fn put_remainder(
        &mut self,
        stratum: u32,
        base: Option<usize>,
        counter: Option<Count>,
        mut unknown: Values,
    ) {
        let (samples, places) = (self.source(Kind::Samples), &self.entries.strata[stratum as usize].places);
        let known = base.map_or(Count::ZERO, |base| self.total_of(stratum, base).count);
        let exact = (0..self.entries.sources.len()).filter(|&source| Some(source) != samples);
        let largest = exact.map(|source| (source, self.total_of(stratum, source).count)).max_by_key(|(_, it)| it.bytes);
        // Exporters name pairs alike, so samples of other pairs than the records have are of other packets.
        let is_records = |source| Some(source) == self.source(Kind::Records);
        let has_only_exporters = base.is_some_and(is_records) && largest.is_some_and(|(it, _)| is_records(it));
        if let Some(samples) = samples.filter(|_| has_only_exporters && counter.is_none()) {
            let details = self.unclaimed(stratum, base, samples);
            return self.divide(stratum, self.sum(details.iter().map(|&(place, _)| place)).count, &details);
        }
        let seen = samples.map_or(Sum::default(), |samples| self.total_of(stratum, samples));
        let exact = counter.or(largest.map(|(_, count)| count)).unwrap_or_default().max(known);
        // Samples that are too many to be of the exact count have seen traffic that it has not.
        let has_more = seen.count.bytes > exact.bytes
            && (exact.bytes == 0 || !could_be(seen.samples, seen.count.packets, exact.packets));
        let mut missing = if has_more { seen.count } else { exact }.minus(known).max(Count::ZERO);
        if missing.bytes <= known.bytes / NOTABLE {
            return;
        }
        let details = samples.map(|samples| self.unclaimed(stratum, base, samples)).unwrap_or_default();
        let seen = self.sum(details.iter().map(|&(place, _)| place));
        if !details.is_empty() {
            let is_scaled = !has_more && could_be(seen.samples, seen.count.packets, missing.packets);
            let count = if is_scaled {
                Count { packets: if missing.packets > 0 { missing.packets } else { seen.count.packets }, ..missing }
            } else {
                seen.count.min(missing)
            };
            self.divide(stratum, count, &details);
            missing = missing.minus(count);
        }
        let is_link = matches!(places[0], Some(Cell::Port(_)));
        if let Some((largest, _)) = largest.filter(|_| !is_link && !has_more && missing.bytes > 0) {
            let mut shares = Vec::from_iter(self.shares_of(stratum, largest, WHOLE));
            shares.extend(base.into_iter().flat_map(|base| self.shares_of(stratum, base, [-1.0; 2])));
            shares.extend(details.iter().map(|&(place, _)| (Origin::Entry(place), [-1.0; 2])));
            unknown[..self.entries.shape.filters.len()].fill(None);
            self.put(
                stratum,
                &unknown,
                Figure { count: missing.max(Count::ZERO), is_estimate: !details.is_empty() },
                &shares,
            );
        }
    }
}
