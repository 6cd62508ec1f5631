//! Joins this daemon to others through NATS. Whenever that fails, the last agreement stays in force.
//!
//! Every member keeps a profile in the `roster` and takes `calls`. Only those that share switches, and those that have
//! none, also hold an `election` and exchange `readings`.

mod calls;
mod connection;
mod election;
mod jetstream;
mod keys;
mod minutes;
mod packing;
mod profile;
mod readings;
mod roster;
mod session;
mod status;

use std::collections::HashMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use async_nats::Client;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};

pub(crate) use self::calls::{Call, Silence};
use self::connection::Connection;
use self::election::Election;
pub(crate) use self::keys::{ClusterKeys, Membership};
pub(crate) use self::profile::{Attachment, Port, Profile, Resident};
pub(crate) use self::readings::QUEUE as OUTBOX;
use self::roster::Roster;
pub(crate) use self::roster::is_key;
use self::session::Session;
use self::status::Agreement;
pub(crate) use self::status::ClusterStatus;
use crate::base::{Clock, locked};
use crate::driver::Handle;

pub(crate) const RETRY: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub(crate) struct Shared {
    membership: Membership,
    /// The id of this run.
    id: String,
    /// The client, or why there is none. That is empty until the first attempt has failed.
    client: watch::Sender<Result<Client, String>>,
    profile: watch::Sender<Arc<Profile>>,
    roster: watch::Sender<Roster>,
    agreement: watch::Sender<Agreement>,
    /// How many of this instance's switches it gets no readings about.
    unread: AtomicUsize,
    /// The members that the last call has not reached, by their ids.
    silent: Mutex<HashMap<String, Silence>>,
}

/// This daemon's membership, as the rest of it sees that.
#[derive(Debug, Clone)]
pub(crate) struct Cluster(Arc<Shared>);

impl std::ops::Deref for Cluster {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

/// Notes why an attempt has failed, and waits before the next.
async fn pause<T>(attempt: Result<T, async_nats::Error>, note: impl FnOnce(String)) {
    let why = attempt.err().map(|error| error.to_string()).unwrap_or_default();
    tracing::debug!("NATS: {why}");
    note(why);
    sleep(RETRY).await;
}

impl Cluster {
    pub(crate) fn new(membership: Membership, clock: Clock) -> Self {
        let id = format!("{:016x}", getrandom::u64().unwrap_or(std::process::id().into()));
        let (name, now) = (membership.instance.clone(), clock.millis(clock.now()));
        let profile =
            Profile { id: id.clone(), name, since: now, started: now, written: i64::MAX, ..Profile::default() };
        let (client, profile) = (watch::Sender::new(Err(String::new())), watch::Sender::new(Arc::new(profile)));
        let (roster, agreement, unread, silent) = Default::default();
        Self(Arc::new(Shared { membership, id, client, profile, roster, agreement, unread, silent }))
    }

    pub(crate) fn profile(&self) -> Arc<Profile> {
        Arc::clone(&self.profile.borrow())
    }

    pub(crate) fn roster(&self) -> watch::Receiver<Roster> {
        self.roster.subscribe()
    }

    /// Takes what this member has now, and how many of its switches it gets no readings about. `present` must begin now.
    /// Returns whether its profile has changed.
    pub(crate) fn describe(&self, present: Profile, unread: usize, is_there: impl Fn(Port) -> bool) -> bool {
        self.unread.store(unread, Relaxed);
        self.profile.send_if_modified(|own| {
            let (now, mut new) = (
                present.since,
                Profile {
                    id: own.id.clone(),
                    name: own.name.clone(),
                    started: own.started,
                    written: own.written,
                    ..present
                },
            );
            new.continue_from(own, now, is_there);
            **own != new && (true, *own = Arc::new(new)).0
        })
    }

    /// Does all that needs a connection, for as long as this one lasts.
    async fn serve(
        &self,
        client: &Client,
        (election, handle): (&mut Election, &Handle),
        outbox: &mut mpsc::Receiver<Vec<u8>>,
        calls: &mpsc::Sender<Call>,
    ) {
        let roster = async {
            loop {
                let note = |why| self.roster.send_if_modified(|it| (it.fault = Some(why), false).1);
                pause(self.keep_roster(client, handle.clock).await, |why| _ = note(why)).await;
            }
        };
        let sessions = async {
            loop {
                let note = |why| self.agreement.send_modify(|it| it.fault = Some(why));
                pause(Session::run(self, client, election, handle).await, note).await;
            }
        };
        let readings = async {
            loop {
                pause(readings::exchange(self, client, handle, outbox).await, drop).await;
            }
        };
        // Calls are taken first, since a namesake that starts meanwhile pings whoever is in the roster.
        tokio::select! { biased; _ = self.take_calls(client, calls) => {}, () = roster => {}, () = sessions => {}, () = readings => {} }
    }

    /// Takes part in the cluster until `leave` comes, and then resigns, so that the others take over at once.
    pub(crate) async fn join(
        self,
        handle: Handle,
        mut outbox: mpsc::Receiver<Vec<u8>>,
        calls: mpsc::Sender<Call>,
        leave: oneshot::Receiver<()>,
    ) {
        let mut election = Election::new(Instant::now(), self.id.clone(), String::new());
        let stay = async {
            let mut server = getrandom::u32().unwrap_or(0) as usize % self.membership.servers.len().max(1);
            loop {
                let mut connection = match Connection::open(&self.membership, &mut server).await {
                    Ok(connection) => connection,
                    failure => {
                        pause(failure, |why| _ = self.client.send_replace(Err(why))).await;
                        continue;
                    }
                };
                let (client, rested) = (connection.client.clone(), sleep(RETRY));
                _ = self.client.send_replace(Ok(client.clone()));
                locked(&self.silent).clear();
                tokio::select! {
                    () = self.serve(&client, (&mut election, &handle), &mut outbox, &calls) => {}
                    () = connection.broken() => {}
                }
                _ = self.client.send_replace(Err("the connection has broken".to_owned()));
                rested.await;
            }
        };
        tokio::select! { () = stay => {}, _ = leave => {} }
        let client = self.client.borrow().clone();
        if let Some(client) = client.ok().filter(|_| election.takes_part) {
            let resign = async { session::resign(&election, &session::bucket(&self, &client).await?).await };
            timeout(Duration::from_secs(1), resign).await.ok();
        }
    }
}
