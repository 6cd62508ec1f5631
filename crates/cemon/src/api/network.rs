//! Switches and links.

use std::collections::BTreeMap;

use axum::extract::State;
use cemon_core::{Engine, view};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::extract::Query;
use super::history::{Range, stored_loads};
use super::paging::Paging;
use super::{Answer, Page, Services, copy};
use crate::base::Clock;
use crate::live::Built;
use crate::schema::records::port_text;

#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub(crate) struct Switch {
    /// 16 hex digits.
    pub(crate) dpid: String,
    pub(crate) name: Option<String>,
    pub(crate) connected: bool,
    /// Whether it is connected but leaves statistics requests unanswered.
    stale: bool,
    /// When it last connected or disconnected, in seconds since 1970.
    since: f64,
    /// Seconds since it last answered a request for rules. A switch that the plan does not need is not asked.
    age: Option<f64>,
    /// The OpenFlow version, such as "1.3".
    version: String,
    /// Its hardware and software, as it names them.
    model: Option<String>,
    /// The hops to its nearest controller; 1 out of band.
    hops: u32,
    rules: usize,
    /// The rules in each table that has any.
    tables: Vec<Table>,
    /// Whether it reports changes to its rules, so that it need not be dumped to find them.
    flow_monitor: bool,
    ports: Vec<Port>,
    /// How often it has shown each fault.
    faults: BTreeMap<String, u64>,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
struct Port {
    port: u32,
    name: String,
    up: bool,
}

#[derive(Debug, Serialize, Deserialize, ToSchema)]
struct Table {
    table: u8,
    rules: u32,
}

impl Switch {
    fn new(switch: view::Switch, clock: Clock) -> Self {
        let port = |view::Port { port, .. }| Port {
            port: port.number.0,
            up: port.is_up(),
            name: super::counters::port_name(&port),
        };
        Self {
            dpid: switch.dpid.to_string(),
            name: switch.name,
            connected: switch.connected,
            stale: switch.stale,
            since: clock.unix(switch.since),
            age: switch.answered.map(|time| clock.age(time)),
            version: switch.version.to_string(),
            model: switch.description.map(|it| format!("{} {}", it.hardware, it.software).trim().to_owned()),
            hops: switch.hops,
            rules: switch.rules,
            tables: switch.tables.into_iter().map(|(table, rules)| Table { table, rules }).collect(),
            flow_monitor: switch.flow_monitor,
            ports: switch.ports.into_iter().map(port).collect(),
            faults: switch.faults.into_iter().map(|(fault, count)| (fault.name().to_owned(), count)).collect(),
        }
    }
}

/// The switches that are or were attached
#[utoipa::path(get, path = "/switches", params(Paging), responses((status = OK, body = Page<Switch>)))]
pub(super) async fn switches(State(services): State<Services>, Query(paging): Query<Paging>) -> Answer<Page<Switch>> {
    let copied = copy(&services, Engine::switches);
    let build = async {
        let list = copied.await?;
        let size = list.iter().map(|switch| 1 + switch.ports.len()).sum();
        Ok(Built { list, size, work: size })
    };
    let item = |switch: &view::Switch| Switch::new(switch.clone(), services.clock);
    paging.through(&services, "switches", build, |all| paging.by_key(all, |switch| switch.dpid.0, item)).await
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub(crate) struct Endpoint {
    pub(crate) dpid: String,
    pub(crate) port: u32,
}

/// One direction of a link between two switches.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub(crate) struct Link {
    pub(crate) src: Endpoint,
    pub(crate) dst: Endpoint,
    packets: Option<u64>,
    pub(crate) bytes: Option<u64>,
    pub(crate) bps: Option<f64>,
    /// The configured capacity in bits per second.
    capacity: Option<f64>,
    /// `bps` over `capacity`, from 0 to about 1.
    pub(crate) utilization: Option<f64>,
    /// Seconds since its counters were read.
    age: Option<f64>,
}

impl Link {
    fn new(link: &view::Link, clock: Clock) -> Self {
        let [src, dst] = [link.src, link.dst].map(|end| Endpoint { dpid: end.dpid.to_string(), port: end.port.0 });
        let view::Link { packets, bytes, bps, capacity, read, .. } = *link;
        Self {
            src,
            dst,
            packets,
            bytes,
            bps,
            capacity,
            utilization: link.utilization(),
            age: read.map(|time| clock.age(time)),
        }
    }
}

/// Both directions of every link that is up. With a time range, the figures are of that range
#[utoipa::path(get, path = "/links", params(Range, Paging), responses((status = OK, body = Page<Link>)))]
pub(super) async fn links(
    State(services): State<Services>,
    Query(range): Query<Range>,
    Query(paging): Query<Paging>,
) -> Answer<Page<Link>> {
    let (copied, span, store) = (copy(&services, Engine::links), range.span(&services)?, services.store.clone());
    let build = async move {
        let (mut links, stored) = (copied.await?, stored_loads(&store, span).await?);
        for (link, stored) in links.iter_mut().zip(stored.iter().cycle()) {
            let load = stored.get(&[link.src, link.dst].map(port_text));
            (link.packets, link.bytes, link.bps) =
                (load.map(|it| it.packets), load.map(|it| it.bytes), load.and_then(|it| it.bps));
        }
        Ok(links.into())
    };
    let item = |link: &view::Link| Link::new(link, services.clock);
    let key = |link: &view::Link| u128::from(link.src.dpid.0) << 32 | u128::from(link.src.port.0);
    paging.through(&services, ("links", &range), build, |all: &Vec<_>| paging.by_key(all, key, item)).await
}
