//! Requests from one member to another, and their replies.
//!
//! A member listens on subjects that end in the id of its run. So a call to one that has stopped fails at once, and no
//! heartbeats are needed. One that hangs is told from one that is busy by whether it answers a ping.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_nats::{Client, Error, Message, Request, RequestErrorKind};
use futures_util::StreamExt;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, timeout};

use super::{Cluster, packing};
use crate::base::locked;

/// A member that has not replied is pinged after this time, again and again, and has the second time to answer each ping.
const PINGED: Duration = Duration::from_millis(500);
const PING: Duration = Duration::from_millis(1_500);
/// The longest that a member may work on a reply.
const LONGEST: Duration = Duration::from_secs(10);
/// The replies whose further parts may wait to be fetched.
const MOST_WAITING: usize = 64;

/// A request, and where its reply goes.
pub(crate) type Call = (Vec<u8>, oneshot::Sender<Vec<u8>>);

/// Why a member has not replied.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Silence {
    /// Nobody listens under its id, or this member has no server.
    Gone,
    Hangs,
    /// It is there, but its reply was late or could not be read.
    Failed,
}

/// The rest of each reply that is longer than a message, by the number under which it can be fetched.
#[derive(Debug, Default)]
struct Waiting {
    rests: Mutex<HashMap<u64, (Instant, Vec<u8>)>>,
    last: AtomicU64,
}

impl Waiting {
    /// The next message of a reply: as much as fits, and then the number of the rest, or 0 if there is none.
    fn next_part(&self, mut reply: Vec<u8>, room: usize) -> Vec<u8> {
        let (rest, mut rests) = (reply.split_off(room.saturating_sub(200).min(reply.len())), locked(&self.rests));
        let number = if rest.is_empty() { 0 } else { self.last.fetch_add(1, Relaxed) + 1 };
        rests.retain(|_, (since, _)| since.elapsed() < LONGEST);
        if number != 0 && rests.len() < MOST_WAITING {
            rests.insert(number, (Instant::now(), rest));
        }
        reply.extend(number.to_be_bytes());
        reply
    }
}

impl Cluster {
    async fn request(&self, id: &str, verb: &str, payload: Vec<u8>, patience: Duration) -> Result<Message, Silence> {
        let client = self.client.borrow().clone().map_err(|_| Silence::Gone)?;
        let subject = format!("{}.call.2.{verb}.{id}", self.membership.cluster);
        let reply = client.send_request(subject, Request::new().payload(payload.into()).timeout(None));
        timeout(patience, reply).await.map_err(|_| Silence::Hangs)?.map_err(|error| match error.kind() {
            RequestErrorKind::NoResponders => Silence::Gone,
            _ => Silence::Failed,
        })
    }

    /// Returns for how long the member has had its connection.
    pub(super) async fn ping(&self, id: &str) -> Result<Duration, Silence> {
        let reply = self.request(id, "ping", Vec::new(), PING).await?;
        Ok(Duration::from_millis(reply.payload.first_chunk().map_or(u64::MAX, |&millis| u64::from_be_bytes(millis))))
    }

    /// Pings a member until it fails to answer, or until it or this one has got another connection. A request or a reply may
    /// have been lost with the old one.
    async fn await_break(&self, id: &str) -> Result<(), Silence> {
        let (begun, client) = (Instant::now(), self.client.subscribe());
        loop {
            sleep(PINGED).await;
            let since = begun.elapsed();
            if self.ping(id).await? < since || client.has_changed().unwrap_or(true) {
                return Ok(());
            }
        }
    }

    async fn fetch(&self, id: &str, request: &[u8]) -> Result<Vec<u8>, Silence> {
        let (mut next, mut whole) = (("ask", packing::compress(request)), Vec::new());
        while whole.len() < packing::MOST_BYTES {
            let reply = self.request(id, next.0, next.1, LONGEST).await;
            let message = reply.map_err(|why| if why == Silence::Hangs { Silence::Failed } else { why })?;
            let (part, rest) = message.payload.split_last_chunk::<8>().ok_or(Silence::Failed)?;
            whole.extend_from_slice(part);
            if *rest == [0; 8] {
                break;
            }
            next = ("more", rest.to_vec());
        }
        packing::expand(&whole).ok_or(Silence::Failed)
    }

    /// Runs a call, unless its member is known to hang, and notes how it went. A member that hangs is pinged until it
    /// answers or has gone, so that no later call waits for it.
    async fn watched<T>(&self, id: &str, call: impl Future<Output = Result<T, Silence>>) -> Result<T, Silence> {
        if self.silence(id) == Some(Silence::Hangs) {
            return Err(Silence::Hangs);
        }
        let result = call.await;
        let (silence, mut silent) =
            (result.as_ref().err().filter(|&&why| why != Silence::Failed), locked(&self.silent));
        let before = match silence {
            Some(&why) => silent.insert(id.to_owned(), why),
            None => silent.remove(id),
        };
        if silence == Some(&Silence::Hangs) && before != Some(Silence::Hangs) {
            let (cluster, id) = (self.clone(), id.to_owned());
            tokio::spawn(async move {
                while cluster.ping(&id).await == Err(Silence::Hangs) {}
                locked(&cluster.silent).remove(&id);
            });
        }
        result
    }

    /// Why the last call to a member has failed, if that means that it is not there.
    pub(crate) fn silence(&self, id: &str) -> Option<Silence> {
        locked(&self.silent).get(id).copied()
    }

    /// Finds out whether a member is there.
    pub(crate) async fn greet(&self, id: &str) -> Result<(), Silence> {
        self.watched(id, self.ping(id)).await.map(drop)
    }

    pub(crate) async fn call(&self, id: &str, request: &[u8]) -> Result<Vec<u8>, Silence> {
        let call = async {
            for _ in 0..2 {
                tokio::select! {
                    reply = self.fetch(id, request) => return reply,
                    broken = self.await_break(id) => broken?,
                }
            }
            Err(Silence::Failed)
        };
        self.watched(id, call).await
    }

    /// Answers pings, and hands other requests to `calls`. One that finds no room there gets an empty reply.
    pub(super) async fn take_calls(&self, client: &Client, calls: &mpsc::Sender<Call>) -> Result<Infallible, Error> {
        let subject = format!("{}.call.2.*.{}", self.membership.cluster, self.id);
        let (mut requests, waiting) = (client.subscribe(subject).await?, Arc::new(Waiting::default()));
        let connected = Instant::now();
        loop {
            let Message { subject, reply, payload, .. } = requests.next().await.ok_or("the subscription has ended")?;
            let Some(inbox) = reply else { continue };
            match subject.rsplit('.').nth(1) {
                Some("ask") => {
                    let ((done, answer), client, waiting) = (oneshot::channel(), client.clone(), Arc::clone(&waiting));
                    packing::expand(&payload).map(|request| calls.try_send((request, done)));
                    tokio::spawn(async move {
                        let part =
                            answer.await.map(|it| waiting.next_part(packing::compress(&it), client.max_payload()));
                        client.publish(inbox, part.unwrap_or_default().into()).await.ok();
                    });
                }
                Some("more") => {
                    let rest =
                        payload.first_chunk().and_then(|&it| locked(&waiting.rests).remove(&u64::from_be_bytes(it)));
                    let part = rest.map(|(_, rest)| waiting.next_part(rest, client.max_payload()));
                    client.publish(inbox, part.unwrap_or_default().into()).await?;
                }
                _ => {
                    client
                        .publish(inbox, (connected.elapsed().as_millis() as u64).to_be_bytes().to_vec().into())
                        .await?
                }
            }
        }
    }
}
