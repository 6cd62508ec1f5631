//! Chooses the exact source that a stratum is answered from.

use super::Blend;
use crate::live::traffic::entries::Values;
use crate::store::slices::Kind;

/// A source takes the place of an earlier one only if it knows so many times as much. Two tables are read at different
/// moments, and the flow cache knows hosts better than an exporter does.
const TABLE_MARGIN: f64 = 1.25;
const RECORDS_MARGIN: f64 = 1.05;

impl Blend<'_> {
    /// The exact source that knows most in a stratum. A value counts as its share of a row, and a row of which a filter
    /// cannot tell as next to nothing.
    pub(super) fn base(&self, stratum: u32) -> Option<usize> {
        let (shape, members) = (&self.entries.shape, &self.members[stratum as usize]);
        let exact =
            (0..members.len()).filter(|&it| !members[it].is_empty() && self.entries.sources[it].kind != Kind::Samples);
        if exact.clone().nth(1).is_none() {
            return exact.clone().next();
        }
        let known = |values: &Values| match values.iter().flatten().count() {
            _ if shape.is_complete(values) => 1.0,
            known if shape.is_selected(values) => 0.001 + known as f64 / values.len() as f64,
            _ => 0.001,
        };
        let asks_ip = shape.dimensions.iter().any(|dimension| dimension.is_of_ip());
        let mut best: Option<(usize, f64)> = None;
        for source in exact {
            let score: f64 = self
                .within(stratum, source)
                .iter()
                .map(|(_, it, sum)| known(&it.values) * sum.count.bytes as f64)
                .sum();
            let margin = match self.entries.sources[source].kind {
                Kind::Records if asks_ip => 1.0,
                Kind::Records => RECORDS_MARGIN,
                _ => TABLE_MARGIN,
            };
            best = best.filter(|&(_, most)| most * margin >= score).or(Some((source, score)));
        }
        best.map(|(source, _)| source)
    }
}
