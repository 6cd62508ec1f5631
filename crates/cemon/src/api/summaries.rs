//! All flows, summed up: the matrix and the distribution of sizes.

use axum::Json;
use axum::extract::State;
use cemon_core::view::{self, FlowState, Grain};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::flows::Stage;
use super::paging::Paging;
use super::problem::Query;
use super::{Answer, Page, Problem, ask};
use crate::daemon::Handle;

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
    by: Parties,
    /// The length of a subnet's prefix; 24 unless given. With up to 32, IPv6 addresses are cut to 64.
    prefix: Option<u8>,
}

#[derive(Debug, Serialize, ToSchema)]
pub(super) struct Pair {
    /// An address, a prefix or a datapath id.
    src: String,
    dst: String,
    packets: u64,
    bytes: u64,
    bps: Option<f64>,
}

/// The traffic between hosts, subnets or edge switches, in active and ended flows whose rules name both hosts
#[utoipa::path(get, path = "/matrix", params(Graining, Paging), responses((status = OK, body = Page<Pair>)))]
pub(super) async fn matrix(
    State(handle): State<Handle>,
    Query(graining): Query<Graining>,
    Query(paging): Query<Paging>,
) -> Answer<Page<Pair>> {
    let grain = match (graining.by, graining.prefix) {
        (Parties::Host, None) => Grain::Host,
        (Parties::Switch, None) => Grain::Switch,
        (Parties::Subnet, prefix @ (None | Some(..=128))) => Grain::Subnet(prefix.unwrap_or(24)),
        _ => return Err(Problem::bad_request("prefix is only for by=subnet, and at most 128")),
    };
    let item = |view::Pair { src, dst, packets, bytes, bps, .. }| Pair {
        src: src.to_string(),
        dst: dst.to_string(),
        packets,
        bytes,
        bps,
    };
    paging.by_position(ask(&handle, move |engine| engine.matrix(grain)).await?, item).map(Json)
}

/// The flows whose bytes lie in a range.
#[derive(Debug, Serialize, ToSchema)]
pub(super) struct SizeClass {
    /// The fewest bytes: 0, or a power of two.
    from: u64,
    /// The most.
    to: u64,
    flows: u64,
    packets: u64,
    bytes: u64,
}

/// The distribution of flows over their bytes
#[utoipa::path(get, path = "/sizes", params(Stage, Paging), responses((status = OK, body = Page<SizeClass>)))]
pub(super) async fn sizes(
    State(handle): State<Handle>,
    Query(stage): Query<Stage>,
    Query(paging): Query<Paging>,
) -> Answer<Page<SizeClass>> {
    let item = |view::SizeClass { from, to, flows, packets, bytes, .. }| SizeClass { from, to, flows, packets, bytes };
    paging.by_position(ask(&handle, move |engine| engine.sizes(stage.or(FlowState::All))).await?, item).map(Json)
}
