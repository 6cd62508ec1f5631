//! Answers what the members of a cluster ask this one.

use std::cmp::Reverse;
use std::sync::Arc;

use axum::Router;
use axum::body::{Body, to_bytes};
use cemon_core::traffic::PortKind;
use hyper::service::Service;
use hyper_util::service::TowerToHyperService;
use serde_json::Value;
use tokio::sync::{Semaphore, mpsc};

use super::is_passed_on;
use crate::api::access::Rights;
use crate::api::traffic::own_traffic;
use crate::api::{MOST_ITEMS, Page, Services};
use crate::cluster::Call;
use crate::fleet::{Fleet, Inquiry, Reply, Request, Summary};
use crate::live::places;
use crate::schema::records::port_text;

/// The calls that are worked on at once.
const AT_ONCE: usize = 16;
const STOPPED: &str = "the engine has stopped";

struct Member {
    services: Services,
    fleet: Fleet,
    /// The routes as this member answers them alone.
    routes: Router,
}

fn is_tunnel(edge: &Value) -> bool {
    edge["kind"] == PortKind::Tunnel.name()
}

/// Keeps the busiest `most` of the tunnels among some edges, by what has gone both ways.
fn keep_busiest(edges: &mut Vec<Value>, most: usize) {
    let load = |edge: &Value| {
        ["bps", "bytes"]
            .map(|it| ["sent", "received"].map(|way| edge[way][it].as_f64()).iter().flatten().sum::<f64>() as u64)
    };
    let mut tunnels = Vec::from_iter(edges.extract_if(.., |edge| is_tunnel(edge)));
    tunnels.sort_by_cached_key(|edge| Reverse(load(edge)));
    edges.extend(tunnels.into_iter().take(most));
}

impl Member {
    async fn get(&self, uri: &str) -> Result<(u16, Vec<u8>), String> {
        let request = axum::http::Request::get(uri).extension(Rights::Read).body(Body::empty());
        let request = request.ok().filter(|it| is_passed_on(it.uri().path())).ok_or("there is no such route")?;
        let Ok(response) = TowerToHyperService::new(self.routes.clone()).call(request).await;
        let status = response.status().as_u16();
        Ok((status, to_bytes(response.into_body(), usize::MAX).await.map_err(|error| error.to_string())?.into()))
    }

    /// Up to `most` items of a list, or the response that refuses it.
    async fn items(&self, uri: &str, most: usize) -> Result<Vec<Value>, Reply> {
        let (mut items, mut cursor) = (Vec::new(), Some(String::new()));
        while let Some(after) = cursor.filter(|_| items.len() < most) {
            let uri = format!("{uri}&limit={}&cursor={after}", MOST_ITEMS.min(most - items.len()));
            let page: Page<Value> = match self.get(&uri).await.map_err(Reply::Failed)? {
                (200, body) => serde_json::from_slice(&body).map_err(|error| Reply::Failed(error.to_string()))?,
                (400, body) => return Err(Reply::Got(400, body)),
                (status, _) => return Err(Reply::Failed(format!("{uri} gives the status {status}"))),
            };
            items.extend(page.items);
            cursor = page.next;
        }
        Ok(items)
    }

    /// Takes the tunnels out of the switches' lists of ports, if there are more than `most`.
    async fn shorten_ports(&self, switches: &mut [Value], most: usize) {
        let directory = self.services.engine.ask(|engine| engine.directory().clone()).await.unwrap_or_default();
        let tunnels = directory.inventory().ports.iter().filter(|(_, info)| info.kind == PortKind::Tunnel);
        let tunnels = foldhash::HashSet::from_iter(tunnels.map(|(&port, _)| port_text(port)));
        for switch in switches.iter_mut().filter(|_| tunnels.len() > most) {
            let dpid = switch["dpid"].as_str().unwrap_or_default().to_owned();
            let is_kept = |port: &Value| !tunnels.contains(&format!("{dpid}:{}", port["port"]));
            switch["ports"].as_array_mut().into_iter().for_each(|ports| ports.retain(is_kept));
        }
    }

    async fn lists(
        &self,
        routes: Vec<String>,
        most: usize,
        tunnels: usize,
        only_tunnels: bool,
    ) -> Result<Reply, Reply> {
        let mut lists = Vec::new();
        for route in routes {
            let mut items = self.items(&route, most).await?;
            if route.contains("/edges?") {
                items.retain(|edge| !only_tunnels || is_tunnel(edge));
                keep_busiest(&mut items, tunnels);
            } else if route.contains("/switches?") {
                self.shorten_ports(&mut items, tunnels).await;
            }
            lists.push(Value::Array(items).to_string().into_bytes());
        }
        Ok(Reply::Lists(lists))
    }

    async fn traffic(&self, inquiry: Inquiry) -> Result<Summary, String> {
        let (services, scope) = (&self.services, self.fleet.scope(&inquiry.yielded));
        if let Some((key, until)) = inquiry.archived.clone() {
            let archive = self.fleet.archive.clone().ok_or("this member keeps no archive")?;
            let name = archive.name_of(&key).ok_or("the archive has no such member")?;
            let scope = self.fleet.scope_of_archived(&key, &inquiry.yielded);
            let question = inquiry.question(name.into(), scope)?;
            let found = services.traffic.answer_from(archive, key, until, question).await;
            return Ok(Summary::of(found.map_err(|why| why.to_string())?, None));
        }
        let found = own_traffic(services, inquiry.question(services.instance(), scope)?).await;
        found.map(|it| Summary::of(it.findings, it.advice)).map_err(|problem| format!("{problem:?}"))
    }

    async fn answer(&self, request: &[u8]) -> Result<Reply, String> {
        Ok(match postcard::from_bytes(request).map_err(|_| "this release does not know that request")? {
            Request::Get(uri) => self.get(&uri).await.map(|(status, body)| Reply::Got(status, body))?,
            Request::Lists { routes, most, tunnels, only_tunnels } => {
                self.lists(routes, most, tunnels, only_tunnels).await.unwrap_or_else(|it| it)
            }
            Request::Place { name, may_be_switch } => {
                let found = self.services.engine.ask(move |engine| places::by_number(engine, &name, may_be_switch));
                Reply::Place(found.await.ok_or(STOPPED)?)
            }
            Request::Traffic(inquiry) => Reply::Traffic(self.traffic(inquiry).await?),
            Request::Holdings => match &self.fleet.archive {
                Some(archive) if self.fleet.is_keeper().await => Reply::Holdings(archive.holdings()),
                _ => return Err("this member keeps no archive".to_owned()),
            },
        })
    }
}

pub(crate) async fn answer_calls(services: Services, fleet: Fleet, mut calls: mpsc::Receiver<Call>) {
    let routes = crate::api::own_routes().0.with_state(services.clone());
    let (member, turns) = (Arc::new(Member { services, fleet, routes }), Arc::new(Semaphore::new(AT_ONCE)));
    while let (Ok(turn), Some((request, done))) = (Arc::clone(&turns).acquire_owned().await, calls.recv().await) {
        let member = Arc::clone(&member);
        tokio::spawn(async move {
            let reply = member.answer(&request).await.unwrap_or_else(Reply::Failed);
            if let Reply::Failed(why) = &reply {
                tracing::debug!("a member's request is not answered: {why}");
            }
            done.send(postcard::to_allocvec(&reply).unwrap_or_default()).ok();
            drop(turn);
        });
    }
}
