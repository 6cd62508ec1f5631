//! Joins this daemon to others through NATS JetStream. Whenever that fails, the last agreement stays in force.

mod election;
mod jetstream;
mod keys;
mod session;

use std::time::{Duration, Instant};

use async_nats::Client;
use cemon_core::Config;
use cemon_openflow::Dpid;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};
use utoipa::ToSchema;

use self::election::Election;
pub(crate) use self::keys::{ClusterKeys, Membership};
use self::session::Session;
use crate::driver::Handle;

const RETRY: Duration = Duration::from_millis(500);
/// Messages of readings that may wait to be sent. More are dropped: the next round makes up for them.
pub(crate) const OUTBOX: usize = 256;

/// How the cluster is doing, as this instance sees it.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct ClusterStatus {
    /// This instance's name.
    pub(crate) instance: String,
    /// The live instances.
    pub(crate) instances: Vec<Instance>,
    /// Why this instance may not see the whole network, if it may not.
    pub(crate) partial: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub(crate) struct Instance {
    pub(crate) name: String,
    /// Whether it plans, and in controller mode routes.
    pub(crate) planner: bool,
    /// The switches that it polls.
    pub(crate) switches: Vec<String>,
}

/// What instances must have in common.
fn settings(config: &Config) -> String {
    let Config { mode, scheme, poll, interval, .. } = config;
    format!("{mode:?}, {scheme}, polling {poll:?} every {}", humantime::format_duration(*interval)).to_lowercase()
}

/// This instance, between its sessions with the servers.
struct Member {
    membership: Membership,
    handle: Handle,
    status: watch::Sender<Option<ClusterStatus>>,
    election: Election,
    outbox: mpsc::Receiver<Vec<u8>>,
}

impl Member {
    /// Publishes the status, and logs when the view becomes partial or whole.
    fn report(&self, partial: Option<String>) {
        let Election { members, assignment, lease, .. } = &self.election;
        let instances = members.iter().map(|(id, (_, beat))| Instance {
            name: beat.name.clone(),
            planner: lease.as_ref().is_some_and(|lease| lease.holder == *id),
            switches: assignment
                .shares
                .get(id)
                .into_iter()
                .flatten()
                .map(|&(dpid, _)| Dpid(dpid).to_string())
                .collect(),
        });
        let mut instances: Vec<_> = instances.collect();
        instances.sort_by(|a, b| a.name.cmp(&b.name));
        let status = ClusterStatus { instance: self.membership.instance.clone(), instances, partial: partial.clone() };
        match (self.status.send_replace(Some(status)).map(|old| old.partial), partial) {
            (Some(Some(_)), None) => tracing::info!("this instance sees the whole network"),
            (Some(old), Some(why)) if old.as_ref().is_none_or(|old| old[..8] != why[..8]) => {
                tracing::warn!("the view is partial: {why}")
            }
            _ => {}
        }
    }

    /// Connects to the servers and runs one session, and returns why it ended. The client is made anew each time, since
    /// a server that hangs would hold it for minutes.
    async fn run_session(&mut self, client: &mut Option<Client>) -> async_nats::Error {
        let attempt = async {
            let options = self.membership.options().map_err(|failure| failure.to_string())?;
            let connecting = options.connection_timeout(jetstream::TIMEOUT).connect(&self.membership.servers);
            let client = client.insert(timeout(jetstream::TIMEOUT * 3, connecting).await??).clone();
            let channels = timeout(jetstream::TIMEOUT * 2, jetstream::open(&client, &self.membership)).await??;
            Session::run(self, client, channels).await
        };
        let Err(error) = attempt.await;
        error
    }
}

/// Takes part in the cluster until `leave` comes, and then resigns, so that the others take over at once.
pub(crate) async fn join(
    membership: Membership,
    handle: Handle,
    status: watch::Sender<Option<ClusterStatus>>,
    outbox: mpsc::Receiver<Vec<u8>>,
    mut leave: oneshot::Receiver<()>,
) {
    let id = format!("{:016x}", getrandom::u64().unwrap_or(std::process::id().into()));
    let mut member =
        Member { membership, handle, status, election: Election::new(Instant::now(), id, String::new()), outbox };
    let mut client = None;
    member.report(Some("joining the cluster".to_owned()));
    let stay = async {
        loop {
            let error = member.run_session(&mut client).await;
            member.report(Some(format!("NATS cannot be used ({error}), so this instance polls only its last share")));
            sleep(RETRY).await;
        }
    };
    tokio::select! { () = stay => {}, _ = &mut leave => {} }
    if let Some(client) = client {
        timeout(Duration::from_secs(1), session::resign(&member, client)).await.ok();
    }
}
