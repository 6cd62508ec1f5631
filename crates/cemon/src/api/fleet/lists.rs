//! Lists that are put together from those of all members.

use std::collections::{BTreeMap, HashMap, HashSet};

use axum::Json;
use axum::http::Uri;
use cemon_core::traffic::Mac;
use serde_json::{Value, json};

use super::PREFIX;
use crate::api::extract::Query;
use crate::api::paging::Paging;
use crate::api::{Answer, Page, Problem, Services};
use crate::fleet::{Fleet, Need, Part, Reply, Request};
use crate::live::Built;
use crate::schema::records::port_text;

/// The tunnel ends of all members together, and those that each may give however many members there are. A full mesh of 1,000
/// machines has a million.
const TUNNELS: (usize, usize) = (20_000, 8);
/// The same for anomalies and alerts, which have no end.
const EVENTS: (usize, usize) = (20_000, 20);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum List {
    Switches,
    Links,
    Edges,
    Hosts,
    Events,
}

pub(super) const ROUTES: [(&str, List); 6] = [
    ("/switches", List::Switches),
    ("/links", List::Links),
    ("/edges", List::Edges),
    ("/hosts", List::Hosts),
    ("/anomalies", List::Events),
    ("/alerts", List::Events),
];

impl List {
    pub(super) fn of(route: &str) -> Option<Self> {
        ROUTES.iter().find(|(own, _)| route.strip_prefix(PREFIX) == Some(own)).map(|&(_, list)| list)
    }
}

/// A member's items, each with its `instance`, and for links also its edges.
struct Contribution {
    part: Part,
    items: Vec<Value>,
    edges: Vec<Value>,
}

fn text<'a>(item: &'a Value, field: &str) -> &'a str {
    item[field].as_str().unwrap_or_default()
}

/// A switch or a port in the order of the routes.
fn place(item: &Value) -> (u64, u64) {
    (u64::from_str_radix(text(item, "dpid"), 16).unwrap_or(0), item["port"].as_u64().unwrap_or(0))
}

fn answers_for(part: &Part, item: &Value) -> bool {
    part.profile.switches.contains_key(&place(item).0) && !part.yielded.contains(&place(item).0)
}

/// Both directions of each tunnel whose two ends are known. Machines with several tunnels between them have none here, since
/// which ends belong together is not known.
fn tunnels(fleet: &Fleet, all: &[Contribution]) -> Vec<Value> {
    let mut ends = HashMap::<(String, String), Vec<&Value>>::new();
    for Contribution { part, edges, .. } in all {
        for edge in edges.iter().filter(|edge| edge["up"] == true && answers_for(part, edge)) {
            let far = fleet.member_at(text(edge, "remote_ip"));
            far.into_iter().for_each(|far| ends.entry((part.profile.id.clone(), far)).or_default().push(edge));
        }
    }
    let link = |((near, far), own): (&(String, String), &Vec<&Value>)| {
        let ([src], [dst]) = (&own[..], &ends.get(&(far.clone(), near.clone())).filter(|_| near != far)?[..]) else {
            return None;
        };
        let ([from, to], sent) =
            ([src, dst].map(|end| json!({ "dpid": end["dpid"], "port": end["port"] })), &src["sent"]);
        Some(json!({
            "src": from, "dst": to, "packets": sent["packets"], "bytes": sent["bytes"], "bps": sent["bps"],
            "capacity": null, "utilization": null, "age": src["age"], "instance": src["instance"],
        }))
    };
    ends.iter().filter_map(link).collect()
}

/// Each direction once, by the member that has its sending end if that has read it.
fn links(fleet: &Fleet, all: Vec<Contribution>) -> Vec<Value> {
    let mut links = Vec::from_iter(tunnels(fleet, &all).into_iter().map(|link| ((false, false), link)));
    for Contribution { part, items, .. } in all {
        links.extend(items.into_iter().map(|link| ((link["bps"].is_null(), !answers_for(&part, &link["src"])), link)));
    }
    links.sort_by_cached_key(|(rank, link)| (place(&link["src"]), *rank));
    links.dedup_by_key(|(_, link)| place(&link["src"]));
    links.into_iter().map(|(_, link)| link).collect()
}

/// Each host once, by the member that it is attached to if that is known. Those that are just what was searched for come first.
fn hosts(fleet: &Fleet, all: Vec<Contribution>, search: &str) -> Vec<Value> {
    let mut hosts = BTreeMap::<(bool, String), (bool, Value)>::new();
    for Contribution { part, items, .. } in all {
        let here = part.profile.hosts.iter().filter(|it| !it.has_left && fleet.is_home(Mac(it.mac), it.port.into()));
        let here = HashSet::<_>::from_iter(here.map(|it| (Mac(it.mac).to_string(), port_text(it.port.into()))));
        for host in items {
            let is_here = here.contains(&(text(&host, "mac").to_owned(), text(&host, "port").to_owned()));
            let is_exact = ["name", "address", "mac"].iter().any(|field| text(&host, field).to_lowercase() == search);
            let key = (!is_exact || search.is_empty(), text(&host, "name").to_owned());
            if hosts.get(&key).is_none_or(|(was_here, known)| {
                (*was_here, !known["port"].is_null()) < (is_here, !host["port"].is_null())
            }) {
                hosts.insert(key, (is_here, host));
            }
        }
    }
    let mut named = HashSet::new();
    hosts.into_iter().filter(|((_, name), _)| named.insert(name.clone())).map(|(_, (_, host))| host).collect()
}

/// All items of a list, and the members that it lacks.
async fn merge(fleet: Fleet, list: List, uri: Uri, query: String) -> Result<Built<(Vec<Value>, Vec<String>)>, Problem> {
    let mut routes = vec![format!("{}?{query}", uri.path())];
    routes.extend((list == List::Links).then(|| format!("{PREFIX}/edges?{query}")));
    let request = |_: &Part, members: usize| {
        let share = |(all, least): (usize, usize)| (all / members.max(1)).max(least);
        let most = if list == List::Events { share(EVENTS) } else { usize::MAX };
        Request::Lists { routes: routes.clone(), most, tunnels: share(TUNNELS), only_tunnels: list == List::Links }
    };
    let (need, mut all) = (Need::all(fleet.now()), Vec::new());
    let gathered = fleet.gather(&need, request).await;
    for (part, reply) in gathered.replies {
        let lists = match reply {
            Reply::Lists(lists) => lists,
            Reply::Got(_, refusal) => {
                return Err(Problem::bad_request(text(&serde_json::from_slice(&refusal).unwrap_or_default(), "error")));
            }
            _ => Vec::new(),
        };
        let mut lists = lists.iter().map(|items| {
            let items = serde_json::from_slice::<Vec<serde_json::Map<_, _>>>(items).unwrap_or_default().into_iter();
            let instance = || ("instance".to_owned(), Value::from(part.profile.name.clone()));
            Vec::from_iter(items.map(|item| Value::Object(item.into_iter().chain([instance()]).collect())))
        });
        let (items, edges) = (lists.next().unwrap_or_default(), lists.next().unwrap_or_default());
        all.push(Contribution { part, items, edges });
    }
    let work = all.iter().map(|it| it.items.len() + it.edges.len()).sum();
    let items = match list {
        List::Links => links(&fleet, all),
        List::Hosts => {
            let Query(given) = Query::<HashMap<String, String>>::of(&uri)?;
            hosts(&fleet, all, &given.get("search").map(|text| text.trim().to_lowercase()).unwrap_or_default())
        }
        List::Events => {
            let mut events = Vec::from_iter(all.into_iter().flat_map(|it| it.items));
            events
                .sort_by(|a, b| b["started"].as_f64().unwrap_or(0.0).total_cmp(&a["started"].as_f64().unwrap_or(0.0)));
            events
        }
        List::Switches | List::Edges => {
            let is_kept = |part: &Part, item: &Value| !part.yielded.contains(&place(item).0);
            let own = |Contribution { part, items, .. }| items.into_iter().filter(move |item| is_kept(&part, item));
            let mut items = Vec::from_iter(all.into_iter().flat_map(own));
            // A switch that has moved is also in the list of the member that it has left.
            items.sort_by_cached_key(|item| (place(item), item["connected"] == false));
            items.dedup_by_key(|item| place(item));
            items
        }
    };
    Ok(Built { size: items.len() * 10, work, list: (items, fleet.names_of_missing(&gathered.missing, &need)) })
}

pub(super) async fn page(services: &Services, fleet: &Fleet, list: List, uri: &Uri) -> Answer<Value> {
    let Query(paging) = Query::<Paging>::of(uri)?;
    let is_paging = |pair: &&str| pair.starts_with("limit=") || pair.starts_with("cursor=");
    let query = Vec::from_iter(uri.query().unwrap_or_default().split('&').filter(|pair| !is_paging(pair))).join("&");
    let build = merge(fleet.clone(), list, uri.clone(), query.clone());
    let found = paging.list(services, ("members", uri.path(), query), build).await?;
    let (Page { items, next }, missing) = (paging.by_position(&found.0, Value::clone)?, found.1.clone());
    let partial = !missing.is_empty();
    Ok(Json(json!({ "items": items, "next": found.keep_after(next), "partial": partial, "missing": missing })))
}
