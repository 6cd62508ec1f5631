//! Divides up the entries of a base by what an exporter has seen of the same hosts.

use cemon_core::traffic::Count;
use foldhash::{HashMap, HashSet};

use super::{Blend, Figure, Origin, Place, WHOLE, could_be};
use crate::live::traffic::cells::Party;
use crate::live::traffic::entries::{Entry, Purpose, Stratum, Sum, Values};
use crate::store::slices::Kind;

/// The entries of an exporter's source in a stratum, by as much of their pair as some base knows.
pub(super) type Index = HashMap<(usize, u32, Anchor), HashMap<[Party; 2], Vec<u32>>>;

/// For each side of a pair: whether it is matched by its Ethernet address, by its IP address, or not at all.
type Anchor = [Option<bool>; 2];

fn anchored(pair: [Party; 2], anchor: Anchor) -> [Party; 2] {
    [0, 1].map(|side| {
        anchor[side].map_or((None, None), |by_mac| if by_mac { (pair[side].0, None) } else { (None, pair[side].1) })
    })
}

impl Blend<'_> {
    /// How the rows of an exporter's source are matched with a pair. Records have no Ethernet addresses as a rule, and
    /// samples mostly do.
    fn anchors(&self, source: usize, pair: [Party; 2]) -> impl Iterator<Item = Anchor> + use<> {
        let anchor = |prefers_mac| {
            pair.map(|(mac, address)| [mac.map(|_| true), address.map(|_| false)])
                .map(|[mac, address]| if prefers_mac { mac.or(address) } else { address.or(mac) })
        };
        let is_sampled = self.entries.sources[source].kind == Kind::Samples;
        [anchor(is_sampled), anchor(!is_sampled)].into_iter().filter(|anchor| *anchor != [None; 2])
    }

    /// The entries of an exporter's source that are of a pair.
    fn of_pair(&mut self, stratum: u32, source: usize, pair: [Party; 2]) -> Vec<u32> {
        for anchor in self.anchors(source, pair) {
            if !self.details.contains_key(&(source, stratum, anchor)) {
                let mut index = HashMap::<_, Vec<u32>>::default();
                for ((_, number), entry, _) in self.within(stratum, source) {
                    index.entry(anchored(self.entries.pairs[entry.pair as usize], anchor)).or_default().push(number);
                }
                self.details.insert((source, stratum, anchor), index);
            }
            if let Some(found) =
                self.details.get(&(source, stratum, anchor)).and_then(|it| it.get(&anchored(pair, anchor)))
            {
                return found.clone();
            }
        }
        Vec::new()
    }

    /// The entries of an exporter's source that can be part of a base's entry. `settled` has the values that the base knows
    /// in full, by their pair.
    fn details(&mut self, base: &Entry, source: usize, settled: &HashSet<(u32, &Values)>) -> Vec<(Place, Values)> {
        let (entries, pair) = (self.entries, self.entries.pairs[base.pair as usize]);
        // What a pair has sent is the same on each of its links, and an exporter may not know the links.
        let purpose = Purpose { is_lookup: true, ..entries.strata[base.stratum as usize].purpose };
        let lookup = entries.strata.get_index_of(&Stratum { purpose, ..Stratum::default() });
        let lookup = lookup.filter(|_| pair.iter().all(|party| *party != (None, None)));
        let found = self.of_pair(lookup.map_or(base.stratum, |it| it as u32), source, pair);
        let merged = |number: u32| {
            let detail = &self.entry((source, number))?.0.values;
            let mut both = base.values.iter().zip(detail).zip(&entries.shape.dimensions);
            let fits = both.all(|((own, other), dimension)| {
                !dimension.is_of_ip() || own.is_none() || other.is_none() || own == other
            });
            let values: Values =
                base.values.iter().zip(detail).map(|(own, other)| own.clone().or(other.clone())).collect();
            let is_counted = entries.shape.is_selected(&values) && settled.contains(&(base.pair, &values));
            (fits && !is_counted).then_some(((source, number), values))
        };
        let details = Vec::from_iter(found.into_iter().filter_map(merged));
        if details.iter().any(|(_, values)| *values != base.values) { details } else { Vec::new() }
    }

    /// Adds the entries of the base, with an exporter's detail where they lack some.
    pub(super) fn put_base(&mut self, stratum: u32, base: usize) {
        let (shape, own) = (&self.entries.shape, self.within(stratum, base));
        let exporters = [Kind::Records, Kind::Samples].map(|kind| self.source(kind).filter(|&source| source > base));
        let is_settled = |entry: &&Entry| exporters != [None; 2] && shape.is_complete(&entry.values);
        let settled =
            own.iter().map(|&(_, entry, _)| entry).filter(is_settled).map(|it| (it.pair, &it.values)).collect();
        self.used[base] = true;
        for &(place, entry, &Sum { count, .. }) in &own {
            let exporters = exporters.into_iter().flatten().filter(|_| !shape.is_complete(&entry.values));
            let details = Vec::from_iter(exporters.map(|source| self.details(entry, source, &settled)));
            let details = details
                .into_iter()
                .map(|it| (self.sum(it.iter().map(|&(place, _)| place)), it))
                .filter(|(_, it)| !it.is_empty());
            let Some((seen, details)) = details.min_by_key(|(seen, _)| seen.count.bytes.abs_diff(count.bytes)) else {
                self.put(
                    stratum,
                    &entry.values,
                    Figure { count, is_estimate: false },
                    &[(Origin::Entry(place), WHOLE)],
                );
                continue;
            };
            let is_scaled =
                seen.count.min(count) != seen.count || could_be(seen.samples, seen.count.packets, count.packets);
            let rest = if is_scaled { Count::ZERO } else { count.minus(seen.count) };
            self.divide(stratum, count.minus(rest), &details);
            let shares = details
                .iter()
                .map(|&(place, _)| (Origin::Entry(place), [-1.0; 2]))
                .chain([(Origin::Entry(place), WHOLE)]);
            if rest != Count::ZERO {
                self.put(stratum, &entry.values, Figure { count: rest, is_estimate: true }, &Vec::from_iter(shares));
            }
        }
    }

    /// The samples in a stratum that are of no pair of the base.
    pub(super) fn unclaimed(&mut self, stratum: u32, base: Option<usize>, samples: usize) -> Vec<(Place, Values)> {
        let pairs: HashSet<_> =
            base.iter().flat_map(|&base| self.within(stratum, base)).map(|(_, it, _)| it.pair).collect();
        let claimed: HashSet<_> = pairs
            .into_iter()
            .flat_map(|pair| self.of_pair(stratum, samples, self.entries.pairs[pair as usize]))
            .collect();
        let others = self.within(stratum, samples).into_iter().filter(|((_, number), ..)| !claimed.contains(number));
        others.map(|(place, entry, _)| (place, entry.values.clone())).collect()
    }
}
