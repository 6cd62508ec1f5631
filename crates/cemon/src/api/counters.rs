//! The counters of ports, groups and meters. They are read from the switches when somebody asks.

use std::time::{Duration, Instant};

use axum::extract::State;
use cemon_core::{Engine, view};
use cemon_openflow::Dpid;
use serde::Serialize;
use utoipa::ToSchema;

use super::extract::Query;
use super::paging::Paging;
use super::{Answer, Page, Problem, Services, ask, change, copy};
use crate::live::Built;

/// How long a request waits for slow switches before it answers with what there is.
const WAIT: Duration = Duration::from_secs(1);

/// The switches, with counters that are fresh unless a switch is slow.
pub(super) async fn fresh_switches(services: &Services) -> Result<Vec<view::Switch>, Problem> {
    let (start, now) = (Instant::now(), services.clock.now());
    change(services, move |engine| engine.read_counters(now)).await?;
    while ask(services, Engine::is_reading_counters).await? && start.elapsed() < WAIT {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    copy(services, Engine::switches).await
}

/// A list of what each switch has. The switches are read for its first page.
fn fresh_list<T, I: IntoIterator<Item = T>, F: Fn(view::Switch) -> I + Send>(
    services: &Services,
    of: F,
) -> impl Future<Output = Result<Built<Vec<(Dpid, T)>>, Problem>> + Send + use<T, I, F> {
    let services = services.clone();
    async move {
        let switches = fresh_switches(&services).await?.into_iter();
        let items = switches.flat_map(|switch| std::iter::repeat(switch.dpid).zip(of(switch)));
        Ok(Built { work: 0, ..Vec::from_iter(items).into() })
    }
}

/// Has all rules read, if some are read only on demand, and waits for that.
pub(super) async fn refresh_rules(services: &Services) -> Result<(), Problem> {
    if !services.sources.status.borrow().is_cache_read() {
        return Ok(());
    }
    let (start, now) = (Instant::now(), services.clock.now());
    change(services, move |engine| engine.want_rules(now)).await?;
    while ask(services, Engine::is_refreshing_rules).await? && start.elapsed() < WAIT * 3 {
        tokio::time::sleep(Duration::from_millis(20)).await;
        services.lists.outdate();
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
pub(super) async fn ports(
    State(services): State<Services>,
    Query(paging): Query<Paging>,
) -> Answer<Page<PortCounters>> {
    let item = |(dpid, view::Port { port, counters, .. }): &(Dpid, _)| {
        let age = counters.as_ref().map(|(time, _)| services.clock.age(*time));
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
        } = counters.as_ref().map(|(_, counters)| counters.clone()).unwrap_or_default();
        let (dpid, name, up, port) = (dpid.to_string(), port_name(port), port.is_up(), port.number.0);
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
    paging.through_positions(&services, "ports", fresh_list(&services, |switch| switch.ports), item).await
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
/// A group's or meter's reading: when it was read, its id, its total, and the counts of its buckets or bands.
type Reading = (cemon_core::Time, u32, Pair, Vec<Pair>);

async fn counted(
    services: &Services,
    paging: &Paging,
    key: &str,
    of: fn(view::Switch) -> Vec<Reading>,
) -> Answer<Page<Counted>> {
    let part = |&(packets, bytes): &Pair| Part { packets, bytes };
    let item = |(dpid, (read, id, total, parts)): &(Dpid, Reading)| Counted {
        dpid: dpid.to_string(),
        id: *id,
        total: part(total),
        parts: parts.iter().map(part).collect(),
        age: services.clock.age(*read),
    };
    paging.through_positions(services, key, fresh_list(services, of), item).await
}

/// The counters of every group
#[utoipa::path(get, path = "/groups", params(Paging), responses((status = OK, body = Page<Counted>)))]
pub(super) async fn groups(State(services): State<Services>, Query(paging): Query<Paging>) -> Answer<Page<Counted>> {
    counted(&services, &paging, "groups", |switch| {
        switch.groups.into_iter().map(|(read, it)| (read, it.group, (it.packets, it.bytes), it.buckets)).collect()
    })
    .await
}

/// The counters of every meter
#[utoipa::path(get, path = "/meters", params(Paging), responses((status = OK, body = Page<Counted>)))]
pub(super) async fn meters(State(services): State<Services>, Query(paging): Query<Paging>) -> Answer<Page<Counted>> {
    counted(&services, &paging, "meters", |switch| {
        switch.meters.into_iter().map(|(read, it)| (read, it.meter, (it.packets, it.bytes), it.bands)).collect()
    })
    .await
}
