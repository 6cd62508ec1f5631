//! The ports that lead out of the network: to hosts, uplinks and tunnels.

use axum::Json;
use axum::extract::State;
use cemon_core::{Engine, view};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::extract::Query;
use super::history::Range;
use super::paging::Paging;
use super::{Answer, Page, Problem, ask};
use crate::daemon::Handle;
use crate::records::port_text;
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
    State(handle): State<Handle>,
    Query(range): Query<Range>,
    Query(paging): Query<Paging>,
) -> Answer<Page<Edge>> {
    let stored = match range.span(&handle)? {
        Some(span) => Some(handle.store.read(move |db| series::links(db, span)).await.map_err(Problem::internal)?),
        None => None,
    };
    let item = |view::Edge { port, info, peer, is_up, loads, read }| {
        let [sent, received] = [0, 1].map(|side| match &stored {
            Some(stored) => {
                let load = stored.get(&series::edge_ends(port, side).map(port_text));
                EdgeLoad {
                    packets: load.map(|it| it.packets),
                    bytes: load.map(|it| it.bytes),
                    bps: load.and_then(|it| it.bps),
                }
            }
            None => EdgeLoad { packets: loads[side].packets, bytes: loads[side].bytes, bps: loads[side].bps },
        });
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
            age: read.map(|time| handle.clock.age(time)),
        }
    };
    let key = |edge: &view::Edge| u128::from(edge.port.dpid.0) << 32 | u128::from(edge.port.port.0);
    paging.by_key(ask(&handle, Engine::edges).await?, key, item).map(Json)
}
