//! The counters of ports, groups and meters. They are read from the switches when somebody asks.

use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::State;
use cemon_core::{Engine, view};
use serde::Serialize;
use utoipa::ToSchema;

use super::extract::Query;
use super::paging::Paging;
use super::{Answer, Page, Problem, ask, change};
use crate::daemon::Handle;

/// How long a request waits for slow switches before it answers with what there is.
const WAIT: Duration = Duration::from_secs(1);

/// The switches, with counters that are fresh unless a switch is slow.
pub(super) async fn fresh_switches(handle: &Handle) -> Result<Vec<view::Switch>, Problem> {
    let (start, now) = (Instant::now(), handle.clock.now());
    change(handle, move |engine| engine.read_counters(now)).await?;
    while ask(handle, Engine::is_reading_counters).await? && start.elapsed() < WAIT {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    ask(handle, Engine::switches).await
}

/// Has all rules read, if some are read only on demand, and waits for that.
pub(super) async fn refresh_rules(handle: &Handle) -> Result<(), Problem> {
    if !handle.sources.status.borrow().is_cache_read() {
        return Ok(());
    }
    let (start, now) = (Instant::now(), handle.clock.now());
    change(handle, move |engine| engine.want_rules(now)).await?;
    while ask(handle, Engine::is_refreshing_rules).await? && start.elapsed() < WAIT * 3 {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    Ok(())
}

/// A port, with its counters as the switch gives them. One that it does not keep is null.
#[derive(Debug, Serialize, ToSchema)]
pub(super) struct PortCounters {
    dpid: String,
    port: u32,
    /// Its interface's name, or LOCAL for the switch's own port.
    name: String,
    up: bool,
    rx_packets: Option<u64>,
    tx_packets: Option<u64>,
    rx_bytes: Option<u64>,
    tx_bytes: Option<u64>,
    rx_dropped: Option<u64>,
    tx_dropped: Option<u64>,
    rx_errors: Option<u64>,
    tx_errors: Option<u64>,
    /// Seconds since they were read.
    age: Option<f64>,
}

pub(super) fn port_name(port: &cemon_openflow::Port) -> String {
    if port.number.is_physical() { port.name.clone() } else { port.number.to_string() }
}

/// Every port with its counters, drops and errors
#[utoipa::path(get, path = "/ports", params(Paging), responses((status = OK, body = Page<PortCounters>)))]
pub(super) async fn ports(State(handle): State<Handle>, Query(paging): Query<Paging>) -> Answer<Page<PortCounters>> {
    let all = fresh_switches(&handle)
        .await?
        .into_iter()
        .flat_map(|switch| switch.ports.into_iter().map(move |port| (switch.dpid, port)));
    let item = |(dpid, view::Port { port, counters, .. }): (cemon_openflow::Dpid, _)| {
        let age = counters.as_ref().map(|(time, _)| handle.clock.age(*time));
        let cemon_openflow::PortStats {
            rx_packets,
            tx_packets,
            rx_bytes,
            tx_bytes,
            rx_dropped,
            tx_dropped,
            rx_errors,
            tx_errors,
            ..
        } = counters.map(|(_, counters)| counters).unwrap_or_default();
        let (dpid, name, up, port) = (dpid.to_string(), port_name(&port), port.is_up(), port.number.0);
        PortCounters {
            dpid,
            port,
            name,
            up,
            rx_packets,
            tx_packets,
            rx_bytes,
            tx_bytes,
            rx_dropped,
            tx_dropped,
            rx_errors,
            tx_errors,
            age,
        }
    };
    paging.by_position(all.collect(), item).map(Json)
}

#[derive(Debug, Serialize, ToSchema)]
struct Part {
    packets: Option<u64>,
    bytes: Option<u64>,
}

/// A group or a meter.
#[derive(Debug, Serialize, ToSchema)]
pub(super) struct Counted {
    dpid: String,
    id: u32,
    /// What entered it.
    #[serde(flatten)]
    total: Part,
    /// What each of a group's buckets sent, or each of a meter's bands dropped or marked.
    parts: Vec<Part>,
    /// Seconds since the counters were read.
    age: f64,
}

type Pair = (Option<u64>, Option<u64>);
/// When it was read, its id, its total and its parts.
type Reading = (cemon_core::Time, u32, Pair, Vec<Pair>);

async fn counted(handle: &Handle, paging: &Paging, of: fn(view::Switch) -> Vec<Reading>) -> Answer<Page<Counted>> {
    let part = |(packets, bytes): Pair| Part { packets, bytes };
    let items = fresh_switches(handle).await?.into_iter().flat_map(|switch| {
        let dpid = switch.dpid.to_string();
        of(switch).into_iter().map(move |(read, id, total, parts)| Counted {
            dpid: dpid.clone(),
            id,
            total: part(total),
            parts: parts.into_iter().map(part).collect(),
            age: handle.clock.age(read),
        })
    });
    paging.by_position(items.collect(), |item| item).map(Json)
}

/// The counters of every group
#[utoipa::path(get, path = "/groups", params(Paging), responses((status = OK, body = Page<Counted>)))]
pub(super) async fn groups(State(handle): State<Handle>, Query(paging): Query<Paging>) -> Answer<Page<Counted>> {
    counted(&handle, &paging, |switch| {
        switch.groups.into_iter().map(|(read, it)| (read, it.group, (it.packets, it.bytes), it.buckets)).collect()
    })
    .await
}

/// The counters of every meter
#[utoipa::path(get, path = "/meters", params(Paging), responses((status = OK, body = Page<Counted>)))]
pub(super) async fn meters(State(handle): State<Handle>, Query(paging): Query<Paging>) -> Answer<Page<Counted>> {
    counted(&handle, &paging, |switch| {
        switch.meters.into_iter().map(|(read, it)| (read, it.meter, (it.packets, it.bytes), it.bands)).collect()
    })
    .await
}
