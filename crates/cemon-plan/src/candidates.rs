//! The requests worth considering at one switch: every filter that it allows, with the rules that each returns.

use std::net::IpAddr;

use crate::filter::Shape;
use crate::flow::Entry;
use crate::{Filter, Problem};

/// Prefixes are tried at these lengths.
const V4_LENGTHS: &[u8] = &[8, 12, 16, 20, 24, 28, 32];
const V6_LENGTHS: &[u8] = &[16, 32, 48, 56, 64, 112, 128];

/// Calls `visit` with each filter, starting with [`Filter::Everything`], and the entries that it returns.
pub(crate) fn each_filter(
    problem: &Problem,
    switch: usize,
    entries: &[Entry],
    mut visit: impl FnMut(Filter, &[Entry]),
) {
    visit(Filter::Everything, entries);
    let allowed = problem.sites[switch].filters;
    let shapes = [
        (allowed.cookie_mask != 0, Shape::Cookie(allowed.cookie_mask)),
        (allowed.table, Shape::Table),
        (allowed.out_port, Shape::OutPort),
        (allowed.in_port, Shape::InPort),
        (allowed.in_port && allowed.out_port, Shape::Ports),
    ];
    // Each rule is fetched from memory once, and only if there is a filter for it.
    let any = shapes.iter().any(|&(allowed, _)| allowed);
    let hops: Vec<_> = entries.iter().take_while(|_| any).map(|&entry| *problem.hop(entry)).collect();
    let (mut keyed, mut group) = (Vec::new(), Vec::new());
    for (_, shape) in shapes.into_iter().filter(|&(allowed, _)| allowed) {
        let key = |hop: &crate::Hop| match shape.filter_for(hop, &[None; 2])? {
            Filter::Cookie { value, .. } => Some(value),
            Filter::Table(table) => Some(table.into()),
            Filter::InPort(port) | Filter::OutPort(port) => Some(port.into()),
            Filter::Ports(input, output) => Some(u64::from(input) << 32 | u64::from(output)),
            _ => None,
        };
        keyed.clear();
        keyed.extend((0u32..).zip(&hops).filter_map(|(index, hop)| Some((key(hop)?, index))));
        keyed.sort_unstable_by_key(|&(key, _)| key);
        for run in keyed.chunk_by(|a, b| a.0 == b.0) {
            group.clear();
            group.extend(run.iter().map(|&(_, index)| entries[index as usize]));
            shape.filter_for(&hops[run[0].1 as usize], &[None; 2]).into_iter().for_each(|filter| visit(filter, &group));
        }
    }
    if allowed.prefix {
        prefixes(problem, entries, 0, Shape::Source, &mut visit);
        prefixes(problem, entries, 1, Shape::Destination, &mut visit);
    }
}

/// An entry with its address, whose bits stand at the top of the number.
#[derive(Clone, Copy)]
struct Addressed {
    v6: bool,
    bits: u128,
    len: u8,
    entry: Entry,
}

fn prefixes(
    problem: &Problem,
    entries: &[Entry],
    side: usize,
    shape: fn(u8) -> Shape,
    visit: &mut impl FnMut(Filter, &[Entry]),
) {
    let address = |&entry: &Entry| {
        let net = problem.addresses(entry.flow)[side]?;
        let (v6, bits) = match net.network() {
            IpAddr::V4(address) => (false, u128::from(address.to_bits()) << 96),
            IpAddr::V6(address) => (true, address.to_bits()),
        };
        Some(Addressed { v6, bits, len: net.prefix_len(), entry })
    };
    let mut sorted: Vec<Addressed> = entries.iter().filter_map(address).collect();
    sorted.sort_unstable_by_key(|it| (it.v6, it.bits));
    let mut group = Vec::new();
    for family in sorted.chunk_by(|a, b| a.v6 == b.v6) {
        for &len in if family[0].v6 { V6_LENGTHS } else { V4_LENGTHS } {
            for run in family.chunk_by(|a, b| (a.bits ^ b.bits) >> (128 - len) == 0) {
                group.clear();
                group.extend(run.iter().filter(|it| it.len >= len).map(|it| it.entry));
                let filter = group
                    .first()
                    .and_then(|&entry| shape(len).filter_for(problem.hop(entry), problem.addresses(entry.flow)));
                filter.into_iter().for_each(|filter| visit(filter, &group));
            }
        }
    }
}
