//! One unbroken stretch of contact with the servers. It ends when this instance's own messages stop coming back.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use async_nats::jetstream::kv::{Entry, Operation, Store, UpdateErrorKind};
use async_nats::{Client, Error};
use cemon_core::cluster::Standing;
use futures_util::StreamExt;
use tokio::sync::Semaphore;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::election::Heartbeat;
use super::jetstream::{Channels, KEPT, TIMEOUT, subject};
use super::{Member, settings};

const BEAT: Duration = Duration::from_millis(500);
/// How long this instance waits for its own messages to come back. It is shorter than the life of a lease, so that an
/// instance that is cut off never takes the others for dead.
const ECHO_TIMEOUT: Duration = Duration::from_millis(2_500);
/// Messages of readings that may wait for the engine. More are dropped.
const INBOX: usize = 256;

const LEASE: &str = "lease";
const ASSIGNMENT: &str = "assignment";
const PLAN: &str = "plan";
const MEMBER: &str = "member.";

pub(super) struct Session<'a> {
    member: &'a mut Member,
    client: Client,
    bucket: Store,
    /// When its own heartbeat last came back from the bucket, and from the stream.
    echoes: [Instant; 2],
    standing: Option<Standing>,
    /// The plan in the bucket, and whether the engine has it.
    plan: Vec<u8>,
    followed: bool,
    /// How many switches this instance reaches, and how many it gets no readings about. When either changes, the engine
    /// is given the plan again.
    switch_counts: (usize, usize),
    written: Instant,
    inbox: Arc<Semaphore>,
}

impl<'a> Session<'a> {
    pub(super) async fn run(member: &'a mut Member, client: Client, channels: Channels) -> Result<Infallible, Error> {
        let (Channels { bucket, mut changes, mut readings }, now) = (channels, Instant::now());
        let (own, (standing, plan, followed, switch_counts)) =
            (subject(&member.membership, &member.election.id), Default::default());
        let inbox = Semaphore::new(INBOX).into();
        member.election.resume(now);
        let mut session = Self {
            member,
            client,
            bucket,
            echoes: [now; 2],
            standing,
            plan,
            followed,
            switch_counts,
            written: now,
            inbox,
        };
        for key in [LEASE, ASSIGNMENT, PLAN] {
            match timeout(TIMEOUT, session.bucket.entry(key)).await?? {
                Some(entry) => session.see(entry),
                None if key == LEASE => session.member.election.see_lease(now, 0, None),
                None => {}
            }
        }
        let mut beats = interval(BEAT);
        beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = beats.tick() => session.beat(&own).await?,
                entry = changes.next() => session.see(entry.ok_or("the bucket has gone")??),
                message = readings.next() => match message.ok_or("the stream has gone")??.message {
                    message if *message.subject == *own => session.echoes[1] = Instant::now(),
                    message => session.hear(message.payload.into()),
                },
                Some(readings) = session.member.outbox.recv() => {
                    timeout(TIMEOUT, session.client.publish(own.clone(), readings.into())).await??;
                }
            }
        }
    }

    fn hear(&self, readings: Vec<u8>) {
        let (handle, place) = (&self.member.handle, Arc::clone(&self.inbox).try_acquire_owned());
        let now = handle.clock.now();
        if let Some(place) = place.ok().filter(|_| !readings.is_empty()) {
            handle.tell(move |engine| {
                if !engine.member().hear(now, &readings) {
                    tracing::debug!("a message in the stream of readings cannot be read");
                }
                drop(place);
            });
        }
    }

    /// Takes a value of the bucket. One that cannot be read counts as missing.
    fn see(&mut self, Entry { key, value, revision, operation, .. }: Entry) {
        let (election, now) = (&mut self.member.election, Instant::now());
        let value = if operation == Operation::Put { &value[..] } else { &[] };
        match (key.as_str(), key.strip_prefix(MEMBER)) {
            (LEASE, _) => election.see_lease(now, revision, serde_json::from_slice(value).ok()),
            (ASSIGNMENT, _) => serde_json::from_slice(value).into_iter().for_each(|it| election.see_assignment(it)),
            (PLAN, _) if self.plan != value => (self.plan, self.followed) = (value.to_vec(), false),
            (_, Some(id)) => {
                self.echoes[0] = if id == election.id { now } else { self.echoes[0] };
                match serde_json::from_slice(value) {
                    Ok(beat) => _ = election.members.insert(id.to_owned(), (now, beat)),
                    Err(_) => _ = election.members.remove(id),
                }
            }
            _ => {}
        }
        if !key.starts_with(MEMBER) {
            self.inform();
        }
    }

    /// Tells the engine what has changed.
    fn inform(&mut self) {
        let (Member { election, handle, .. }, clock) = (&*self.member, self.member.handle.clock);
        let standing = election.standing();
        if self.standing.as_ref() != Some(&standing) {
            if standing.leads && !self.standing.as_ref().is_some_and(|old| old.leads) {
                tracing::info!(generation = standing.generation, "this instance is the cluster's planner");
            }
            self.standing = Some(standing.clone());
            handle.tell(move |engine| engine.member().agree(clock.now(), standing));
        }
        if !self.followed && !election.leads() && election.mismatch().is_none() {
            let plan = self.plan.clone();
            self.followed = true;
            handle.tell(move |engine| _ = engine.member().follow(&plan));
        }
    }

    async fn put(&self, key: &str, value: Vec<u8>) -> Result<u64, Error> {
        Ok(timeout(TIMEOUT, self.bucket.put(key, value.into())).await??)
    }

    async fn beat(&mut self, own: &str) -> Result<(), Error> {
        // The heartbeat waits for the engine, so it stops if the engine hangs.
        let leads = self.member.election.leads();
        let facts = self.member.handle.change_first(move |engine| {
            let (settings, member) = (settings(engine.config()), engine.member());
            (settings, member.reach(), member.missing(), member.outranked(), leads.then(|| member.plan()))
        });
        let (settings, reach, missing, outranked, plan) = facts.await.ok_or("the engine has stopped")?;
        if self.echoes.iter().any(|echo| echo.elapsed() > ECHO_TIMEOUT) {
            return Err("it has stopped delivering".into());
        }
        self.followed &= std::mem::replace(&mut self.switch_counts, (reach.len(), missing)) == self.switch_counts;
        let reach = reach.into_iter().map(|(dpid, hops)| (dpid.0, hops)).collect();
        let beat = Heartbeat { name: self.member.membership.instance.clone(), settings, reach };
        self.put(&format!("{MEMBER}{}", self.member.election.id), serde_json::to_vec(&beat)?).await?;
        timeout(TIMEOUT, self.client.publish(own.to_owned(), Default::default())).await??;
        self.member.election.settings = beat.settings;
        self.member.election.forget_the_silent(Instant::now());
        if self.bid(outranked).await? {
            self.lead(plan).await?;
        }
        self.inform();
        let election = &self.member.election;
        let mismatch = election.mismatch().map(|theirs| {
            format!("its settings ({}) are not the planner's ({theirs}), so it polls alone", election.settings)
        });
        let gap = (missing > 0).then(|| format!("readings are missing from {missing} of the cluster's switches"));
        self.member.report(mismatch.or(gap));
        Ok(())
    }

    /// Renews the lease, or takes it if it is free. Returns whether this instance has it.
    async fn bid(&mut self, outranked: Option<u64>) -> Result<bool, Error> {
        let (election, wall) = (&mut self.member.election, SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
        let Some(lease) = election.bid(Instant::now(), wall.as_millis() as u64, outranked) else { return Ok(false) };
        match timeout(TIMEOUT, self.bucket.update(LEASE, serde_json::to_vec(&lease)?.into(), election.revision)).await?
        {
            Ok(revision) => election.see_lease(Instant::now(), revision, Some(lease)),
            // Another instance was first, or the key has expired.
            Err(error) if error.kind() == UpdateErrorKind::WrongLastRevision => {
                let entry = timeout(TIMEOUT, self.bucket.entry(LEASE)).await??;
                self.see(entry.ok_or("the lease has gone")?);
                return Ok(false);
            }
            Err(error) => return Err(error.into()),
        }
        Ok(true)
    }

    async fn lead(&mut self, plan: Option<Vec<u8>>) -> Result<(), Error> {
        let Some((assignment, plan)) = self.member.election.assign(Instant::now()).zip(plan) else { return Ok(()) };
        let is_old = self.written.elapsed() > KEPT / 3;
        if is_old || assignment != self.member.election.assignment {
            self.put(ASSIGNMENT, serde_json::to_vec(&assignment)?).await?;
            self.member.election.see_assignment(assignment);
        }
        if is_old || plan != self.plan {
            self.put(PLAN, plan.clone()).await?;
            self.plan = plan;
        }
        self.written = if is_old { Instant::now() } else { self.written };
        Ok(())
    }
}

/// Leaves at once, so that the others need not wait for the heartbeat to run out.
pub(super) async fn resign(member: &Member, client: Client) -> Result<(), Error> {
    let bucket = super::jetstream::bucket(client, &member.membership).await?;
    bucket.delete(format!("{MEMBER}{}", member.election.id)).await?;
    if member.election.leads() {
        bucket.delete_expect_revision(LEASE, Some(member.election.revision)).await?;
    }
    Ok(())
}
