//! Finds which of some headers overlap which of some others, without trying every pair.

use cemon_core::traffic::{Bits, Headers};

use crate::HashMap;

/// Up to `FEW` pairs are simply compared. With more than `MOST` comparisons the search gives up.
const FEW: usize = 256;
const MOST: usize = 1_000_000;

/// For each of `ours`, the places of those of `theirs` that it overlaps. `None` if there are too many to tell.
pub(super) fn overlaps(ours: &[Headers], theirs: &[Headers]) -> Option<Vec<Vec<usize>>> {
    let (mut found, mut tried) = (vec![Vec::new(); ours.len()], 0);
    let mut groups = vec![([(0..ours.len()).collect::<Vec<_>>(), (0..theirs.len()).collect()], Bits::default())];
    while let Some((sides, used)) = groups.pop() {
        let members = || [ours, theirs].into_iter().zip(&sides).enumerate();
        let all =
            || members().flat_map(|(side, (headers, places))| places.iter().map(move |&at| (side, at, &headers[at])));
        // Headers that differ in a bit which all of them know cannot overlap.
        let (pairs, shared) =
            (sides[0].len() * sides[1].len(), all().fold(Bits::ALL, |bits, it| bits.and(it.2.known())));
        if pairs > FEW && shared != used {
            let mut split = HashMap::<Headers, [Vec<usize>; 2]>::default();
            all().for_each(|(side, at, headers)| split.entry(headers.only(shared)).or_default()[side].push(at));
            groups.extend(split.into_values().map(|sides| (sides, shared)));
            continue;
        }
        tried += pairs;
        if tried > MOST {
            return None;
        }
        for &own in &sides[0] {
            found[own].extend(sides[1].iter().filter(|&&other| ours[own].overlaps(&theirs[other])));
        }
    }
    Some(found)
}
