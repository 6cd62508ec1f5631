//! All flows, summed up: the matrix and the distribution of sizes.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use axum::Json;
use axum::extract::State;
use cemon_core::view::{self, FlowState, Grain, Party};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::counters::refresh_rules;
use super::extract::Query;
use super::flows::{By, Stage};
use super::history::Range;
use super::paging::Paging;
use super::{Answer, Page, Problem, Services, from_flows};
use crate::base::Span;
use crate::live::Built;
use crate::store::{flows, series};

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Parties {
    #[default]
    Host,
    Subnet,
    Switch,
}

#[derive(Debug, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub(super) struct Graining {
    /// What has a row and a column; each host unless given.
    #[serde(default)]
    #[param(inline)]
    group_by: Parties,
    /// Largest first, by this; unless given, by source and destination.
    #[param(inline)]
    by: Option<By>,
    /// The length of a subnet's prefix; 24 unless given. With up to 32, IPv6 addresses are cut to 64.
    prefix: Option<u8>,
}

#[derive(Debug, Serialize, ToSchema)]
pub(super) struct Pair {
    /// An address, a prefix or a datapath id. In a time range, `other` stands for the pairs that were too small to keep.
    src: String,
    dst: String,
    packets: u64,
    bytes: u64,
    bps: Option<f64>,
}

/// The traffic between hosts, subnets or edge switches, as far as rules or a flow cache tell the addresses of both
#[utoipa::path(get, path = "/matrix", params(Graining, Range, Paging), responses((status = OK, body = Page<Pair>)))]
pub(super) async fn matrix(
    State(services): State<Services>,
    Query(graining): Query<Graining>,
    Query(range): Query<Range>,
    Query(paging): Query<Paging>,
) -> Answer<Page<Pair>> {
    let grain = match (graining.group_by, graining.prefix) {
        (Parties::Host, None) => Grain::Host,
        (Parties::Switch, None) => Grain::Switch,
        (Parties::Subnet, prefix @ (None | Some(..=128))) => Grain::Subnet(prefix.unwrap_or(24)),
        _ => return Err(Problem::bad_request("prefix is only for group_by=subnet, and at most 128")),
    };
    let (span, store, by) = (range.span(&services)?, services.store.clone(), graining.by);
    let sorted = move |mut cells: Vec<Cell>| {
        by.into_iter()
            .for_each(|by| cells.sort_by_cached_key(|&(_, _, bytes, bps)| Reverse((by.size(bytes, bps), bytes))));
        cells
    };
    let current = from_flows(&services, true, move |snapshot| {
        let pairs = snapshot.matrix(grain).unwrap_or_default().into_iter();
        (
            pairs.len(),
            sorted(pairs.map(|pair| (Some([pair.src, pair.dst]), pair.packets, pair.bytes, pair.bps)).collect()),
        )
    });
    let build = async move {
        let Some(span) = span else { return current.await };
        let stored = store.read(move |db| stored_cells(db, span, grain).map(sorted)).await;
        stored.map(Built::from).map_err(Problem::internal)
    };
    let item = |&(parties, packets, bytes, bps): &Cell| {
        let [src, dst] =
            parties.map_or(["other"; 2].map(str::to_owned), |parties| parties.map(|party| party.to_string()));
        Pair { src, dst, packets, bytes, bps }
    };
    paging.through_positions(&services, ("matrix", grain, by, &range), build, item).await
}

/// A cell of the matrix: its source and destination, packets, bytes and rate.
type Cell = (Option<[Party; 2]>, u64, u64, Option<f64>);

fn stored_cells(db: &rusqlite::Connection, span: Span, grain: Grain) -> rusqlite::Result<Vec<Cell>> {
    let mut sums = BTreeMap::<_, (u64, u64)>::new();
    let measured = series::matrix(db, span, |cell| {
        let party = |end: usize| grain.party(cell.hosts?[end], cell.switches[end]);
        let sum = sums.entry(party(0).zip(party(1)).map(<[Party; 2]>::from)).or_default();
        *sum = (sum.0.saturating_add(cell.packets), sum.1.saturating_add(cell.bytes));
    })?;
    let cell = |(parties, (packets, bytes))| {
        (parties, packets, bytes, (measured > 0.0).then(|| (bytes as f64 * 8.0 / measured).round()))
    };
    Ok(sums.into_iter().map(cell).collect())
}

/// The flows whose bytes lie in a range.
#[derive(Debug, Serialize, ToSchema)]
pub(super) struct SizeClass {
    /// The fewest bytes: 0, or a power of two.
    min_bytes: u64,
    max_bytes: u64,
    flow_count: u64,
    packets: u64,
    bytes: u64,
}

/// The distribution of flows over their bytes: of those since the start, or of those that ended in a time range
#[utoipa::path(get, path = "/sizes", params(Stage, Range, Paging), responses((status = OK, body = Page<SizeClass>)))]
pub(super) async fn sizes(
    State(services): State<Services>,
    Query(stage): Query<Stage>,
    Query(range): Query<Range>,
    Query(paging): Query<Paging>,
) -> Answer<Page<SizeClass>> {
    if let Some(span) = range.span(&services)? {
        if stage.or(FlowState::Ended) == FlowState::Active {
            return Err(Problem::bad_request("a time range has the flows that ended in it, and no active ones"));
        }
        let counts = services.store.read(move |db| flows::sizes(db, span)).await.map_err(Problem::internal)?;
        let class = |&(bits, [flow_count, packets, bytes]): &(u32, [u64; 3])| SizeClass {
            min_bytes: (1 << bits) / 2,
            max_bytes: (1 << bits) - 1,
            flow_count,
            packets,
            bytes,
        };
        let used = counts.iter().rposition(|[flow_count, ..]| *flow_count > 0).map_or(0, |last| last + 1);
        let classes = (0..).zip(counts).take(used).skip_while(|(_, [flow_count, ..])| *flow_count == 0);
        return paging.by_position(&Vec::from_iter(classes), class).map(Json);
    }
    let state = stage.or(FlowState::All);
    if state != FlowState::Ended {
        refresh_rules(&services).await?;
    }
    let item = |&view::SizeClass { min_bytes, max_bytes, flow_count, packets, bytes, .. }: &_| SizeClass {
        min_bytes,
        max_bytes,
        flow_count,
        packets,
        bytes,
    };
    let build = from_flows(&services, false, move |snapshot| (0, snapshot.sizes(state)));
    paging.through_positions(&services, ("sizes", state), build, item).await
}
