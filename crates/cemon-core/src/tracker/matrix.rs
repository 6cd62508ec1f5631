//! The traffic between pairs of hosts.
//!
//! Rules that could not be joined may count the same packets, so flows cannot simply be added up.
//! But the rules of one table never share a packet. So a pair's flows are added up table by table,
//! and the table that has seen most stands for the pair.

use std::net::IpAddr;

use cemon_openflow::Field;
use smallvec::SmallVec;

use super::{Flow, Origin, Tracker};
use crate::meter::Count;
use crate::{KeyedMap, SwitchId};

/// Pairs that are kept. When there are more, the smaller half is forgotten.
const MOST_PAIRS: usize = 1_000_000;

/// A table of a switch, or `None` for all flows that the controller routed, which never overlap.
type Vantage = Option<(SwitchId, u8)>;

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Seen {
    pub(crate) count: Count,
    pub(crate) bps: Option<f64>,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Matrix(KeyedMap<(IpAddr, IpAddr), Views>);

type Views = SmallVec<[(Vantage, Seen); 1]>;

fn most(seen: &[(Vantage, Seen)]) -> Seen {
    let larger = |a: Seen, &(_, b): &(Vantage, Seen)| Seen {
        count: a.count.max(b.count),
        bps: a.bps.into_iter().chain(b.bps).reduce(f64::max),
    };
    seen.iter().fold(Seen::default(), larger)
}

impl Matrix {
    /// Adds a flow, if its first rule names one source and one destination.
    pub(crate) fn add(&mut self, tracker: &Tracker, flow: &Flow, bps: Option<f64>) {
        let headers = &tracker.rule(flow.rules[0]).headers;
        let host = |fields: [Field; 2]| {
            fields
                .into_iter()
                .find(|&field| headers.get(field).is_some_and(|it| it.mask.is_none()))
                .and_then(|field| headers.prefix(field))
        };
        let Some(((src, _), (dst, _))) =
            host([Field::IPV4_SRC, Field::IPV6_SRC]).zip(host([Field::IPV4_DST, Field::IPV6_DST]))
        else {
            return;
        };
        let routed = flow.origin == Origin::Routed;
        let vantages = tracker
            .path(flow)
            .map(|(_, rule)| Some((rule.switch, rule.table)))
            .take_while(|_| !routed)
            .chain(routed.then_some(None));
        let sums = self.0.entry((src, dst)).or_default();
        for vantage in vantages {
            let index = sums
                .iter()
                .position(|&(known, _)| known == vantage)
                .unwrap_or_else(|| (sums.len(), sums.push((vantage, Seen::default()))).0);
            let sum = &mut sums[index].1;
            *sum = Seen {
                count: sum.count.plus(flow.tally.total),
                bps: sum.bps.into_iter().chain(bps).reduce(|a, b| a + b),
            };
        }
    }

    pub(super) fn trim(&mut self) {
        if self.0.len() > MOST_PAIRS {
            let mut sizes: Vec<i64> = self.0.values().map(|seen| most(seen).count.bytes).collect();
            let median = *sizes.select_nth_unstable(MOST_PAIRS / 2).1;
            self.0.retain(|_, seen| most(seen).count.bytes > median);
        }
    }

    pub(crate) fn pairs(&self) -> impl Iterator<Item = ((IpAddr, IpAddr), Seen)> {
        self.0.iter().map(|(&pair, seen)| (pair, most(seen)))
    }
}
