//! The ports that lead out of the network: to hosts, uplinks and tunnels.

use axum::extract::State;
use cemon_core::{Engine, view};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::extract::Query;
use super::history::{Range, stored_loads};
use super::paging::Paging;
use super::{Answer, Page, Services, copy};
use crate::schema::records::port_text;
use crate::store::series;

/// A port that Open vSwitch's database has, and that is no link between switches.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Edge {
    pub(crate) dpid: String,
    pub(crate) port: u32,
    /// Its interface's name.
    pub(crate) name: String,
    /// `host`, `uplink`, `tunnel`, or `internal` for the switch's own machine.
    pub(crate) kind: String,
    /// The host behind it, the machine at a tunnel's far end, or its configured name.
    pub(crate) peer: Option<String>,
    /// The address of a tunnel's far end.
    remote_ip: Option<String>,
    /// The bond that it is a member of.
    bond: Option<String>,
    up: bool,
    /// What the switch has sent out of it, and what it has received there.
    pub(crate) sent: EdgeLoad,
    pub(crate) received: EdgeLoad,
    /// Seconds since its counters were read.
    age: Option<f64>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct EdgeLoad {
    packets: Option<u64>,
    pub(crate) bytes: Option<u64>,
    pub(crate) bps: Option<f64>,
}

/// Host ports, uplinks and tunnels, with their loads. With a time range, the figures are of that range
#[utoipa::path(get, path = "/edges", params(Range, Paging), responses((status = OK, body = Page<Edge>)))]
pub(super) async fn edges(
    State(services): State<Services>,
    Query(range): Query<Range>,
    Query(paging): Query<Paging>,
) -> Answer<Page<Edge>> {
    let (copied, span, store) = (copy(&services, Engine::edges), range.span(&services)?, services.store.clone());
    let build = async move {
        let (mut edges, stored) = (copied.await?, stored_loads(&store, span).await?);
        for (edge, stored) in edges.iter_mut().zip(stored.iter().cycle()) {
            edge.loads = [0, 1].map(|side| {
                let load = stored.get(&series::edge_ends(edge.port, side).map(port_text));
                view::Load {
                    packets: load.map(|it| it.packets),
                    bytes: load.map(|it| it.bytes),
                    bps: load.and_then(|it| it.bps),
                }
            });
        }
        Ok(edges.into())
    };
    let item = |edge: &view::Edge| {
        let view::Edge { port, info, peer, is_up, loads, read } = edge.clone();
        let [sent, received] = loads.map(|view::Load { packets, bytes, bps }| EdgeLoad { packets, bytes, bps });
        Edge {
            dpid: port.dpid.to_string(),
            port: port.port.0,
            name: info.name,
            kind: info.kind.name().to_owned(),
            peer,
            remote_ip: info.remote.map(|address| address.to_string()),
            bond: info.bond,
            up: is_up,
            sent,
            received,
            age: read.map(|time| services.clock.age(time)),
        }
    };
    let key = |edge: &view::Edge| u128::from(edge.port.dpid.0) << 32 | u128::from(edge.port.port.0);
    paging.through(&services, ("edges", &range), build, |all: &Vec<_>| paging.by_key(all, key, item)).await
}
