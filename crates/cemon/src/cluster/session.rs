//! One unbroken stretch of contact with the election's bucket. It ends when this instance's heartbeats stop coming back.

use std::convert::Infallible;
use std::time::{Duration, Instant, SystemTime};

use async_nats::jetstream::kv::{Entry, Operation, Store, UpdateErrorKind};
use async_nats::{Client, Error};
use cemon_core::cluster::Standing;
use cemon_core::{Config, Mode};
use cemon_openflow::Dpid;
use futures_util::StreamExt;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::connection::TIMEOUT;
use super::election::{Election, Heartbeat};
use super::status::{Agreement, Instance};
use super::{Cluster, jetstream};
use crate::driver::Handle;

const BEAT: Duration = Duration::from_millis(500);
/// How long this instance waits for its own heartbeats to come back. It is shorter than the life of a lease, so that an
/// instance that is cut off never takes the others for dead.
const ECHO_TIMEOUT: Duration = Duration::from_millis(2_500);
/// Values in the bucket expire after this time. Those that still hold are written again before then.
const KEPT: Duration = Duration::from_secs(60);

const LEASE: &str = "lease";
const ASSIGNMENT: &str = "assignment";
const PLAN: &str = "plan";
const MEMBER: &str = "member.";

/// What instances must have in common to share switches.
fn settings(config: &Config) -> String {
    let Config { mode, scheme, poll, interval, .. } = config;
    format!("{mode:?}, {scheme}, polling {poll:?} every {}", humantime::format_duration(*interval)).to_lowercase()
}

pub(super) async fn bucket(cluster: &Cluster, client: &Client) -> Result<Store, Error> {
    jetstream::bucket(client, &cluster.membership, 1, KEPT).await
}

pub(super) struct Session<'a> {
    cluster: &'a Cluster,
    election: &'a mut Election,
    handle: &'a Handle,
    bucket: Store,
    /// When its own heartbeat last came back.
    echo: Instant,
    standing: Option<Standing>,
    /// The plan in the bucket, and whether the engine has it.
    plan: Vec<u8>,
    followed: bool,
    /// How many switches this instance reaches, and how many it gets no readings about. When either changes, the engine
    /// is given the plan again.
    switch_counts: (usize, usize),
    written: Instant,
}

impl<'a> Session<'a> {
    pub(super) async fn run(
        cluster: &'a Cluster,
        client: &Client,
        election: &'a mut Election,
        handle: &'a Handle,
    ) -> Result<Infallible, Error> {
        let mode = handle.change_first(|engine| engine.config().mode).await.ok_or("the engine has stopped")?;
        let bucket = bucket(cluster, client).await?;
        let (mut changes, now) = (timeout(TIMEOUT * 2, bucket.watch_all()).await??, Instant::now());
        let (standing, plan, followed, switch_counts) = Default::default();
        election.resume(now);
        election.routes = mode == Mode::Controller;
        let mut session = Self {
            cluster,
            election,
            handle,
            bucket,
            echo: now,
            standing,
            plan,
            followed,
            switch_counts,
            written: now,
        };
        for key in [LEASE, ASSIGNMENT, PLAN] {
            match timeout(TIMEOUT, session.bucket.entry(key)).await?? {
                Some(entry) => session.see(entry),
                None if key == LEASE => session.election.see_lease(now, 0, None),
                None => {}
            }
        }
        let mut beats = interval(BEAT);
        beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = beats.tick() => session.review().await?,
                entry = changes.next() => session.see(entry.ok_or("the bucket has gone")??),
            }
        }
    }

    /// Takes a value of the bucket. One that cannot be read counts as missing.
    fn see(&mut self, Entry { key, value, revision, operation, .. }: Entry) {
        let (election, now) = (&mut *self.election, Instant::now());
        let value = if operation == Operation::Put { &value[..] } else { &[] };
        match (key.as_str(), key.strip_prefix(MEMBER)) {
            (LEASE, _) => election.see_lease(now, revision, serde_json::from_slice(value).ok()),
            (ASSIGNMENT, _) => serde_json::from_slice(value).into_iter().for_each(|it| election.see_assignment(it)),
            (PLAN, _) if self.plan != value => (self.plan, self.followed) = (value.to_vec(), false),
            (_, Some(id)) => {
                self.echo = if id == election.id { now } else { self.echo };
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
        let (standing, clock) = (self.election.standing(), self.handle.clock);
        if self.standing.as_ref() != Some(&standing) {
            if standing.leads && !self.standing.as_ref().is_some_and(|old| old.leads) {
                tracing::info!(generation = standing.generation, "this instance is the cluster's planner");
            }
            self.followed &= self.standing.as_ref().is_some_and(Standing::follows);
            let given = self.standing.insert(standing).clone();
            self.handle.tell(move |engine| engine.member().agree(clock.now(), given));
        }
        if !self.followed && self.standing.as_ref().is_some_and(Standing::follows) {
            let plan = self.plan.clone();
            self.followed = true;
            self.handle.tell(move |engine| _ = engine.member().follow(&plan));
        }
    }

    async fn put(&self, key: &str, value: Vec<u8>) -> Result<u64, Error> {
        Ok(timeout(TIMEOUT, self.bucket.put(key, value.into())).await??)
    }

    /// Whether this instance has anything to agree on. One that has never had a switch may yet get shared ones.
    fn has_to_take_part(&self) -> bool {
        let (own, roster) = (self.cluster.profile(), self.cluster.roster.borrow());
        let heard = self.election.members.iter().filter(|(id, _)| **id != self.election.id);
        let mut heard = heard.flat_map(|(_, (_, beat))| &beat.reach).map(|&(dpid, _)| dpid);
        self.election.routes
            || own.switches.is_empty()
            || heard.any(|dpid| own.switches.contains_key(&dpid))
            || roster.others.values().flat_map(|it| it.attached()).any(|dpid| own.switches.contains_key(&dpid))
    }

    async fn review(&mut self) -> Result<(), Error> {
        let takes_part = self.has_to_take_part();
        if takes_part != self.election.takes_part {
            if !takes_part {
                resign(self.election, &self.bucket).await?;
            }
            (self.election.takes_part, self.echo) = (takes_part, Instant::now());
        }
        if takes_part {
            self.beat().await?;
        } else {
            self.election.forget_the_silent(Instant::now());
        }
        self.inform();
        self.report();
        Ok(())
    }

    fn report(&self) {
        let Election { members, assignment, lease, settings, takes_part, .. } = &*self.election;
        let participant = |(id, (_, beat)): (&String, &(Instant, Heartbeat))| {
            let share = assignment.shares.get(id).into_iter().flatten();
            let instance = Instance {
                name: beat.name.clone(),
                planner: lease.as_ref().is_some_and(|lease| lease.holder == *id),
                switches: share.map(|&(dpid, _)| Dpid(dpid).to_string()).collect(),
            };
            (id.clone(), (instance, beat.reach.iter().map(|&(dpid, _)| dpid).collect()))
        };
        // An instance without switches only answers questions, for which its settings do not matter.
        let is_empty =
            !self.election.has_switches() && !self.cluster.roster.borrow().others.values().any(|it| it.measures());
        let matters = !self.cluster.profile().switches.is_empty() || is_empty;
        let discord = self
            .election
            .mismatch()
            .filter(|_| matters)
            .map(|theirs| format!("its settings ({settings}) are not the planner's ({theirs}), so it polls alone"));
        let participants = members.iter().map(participant).collect();
        let new = Agreement { takes_part: *takes_part, participants, discord, is_reached: true, fault: None };
        self.cluster.agreement.send_if_modified(|old| *old != new && (true, *old = new).0);
    }

    async fn beat(&mut self) -> Result<(), Error> {
        // The heartbeat waits for the engine, so it stops if the engine hangs.
        let leads = self.election.leads();
        let facts = self.handle.change_first(move |engine| {
            let (settings, member) = (settings(engine.config()), engine.member());
            (settings, member.reach(), member.missing(), member.outranked(), leads.then(|| member.plan()))
        });
        let (settings, reach, missing, outranked, plan) = facts.await.ok_or("the engine has stopped")?;
        if self.echo.elapsed() > ECHO_TIMEOUT {
            return Err("it has stopped delivering".into());
        }
        self.followed &= std::mem::replace(&mut self.switch_counts, (reach.len(), missing)) == self.switch_counts;
        let reach = reach.into_iter().map(|(dpid, hops)| (dpid.0, hops)).collect();
        let beat = Heartbeat { name: self.cluster.membership.instance.clone(), settings, reach };
        self.put(&format!("{MEMBER}{}", self.election.id), serde_json::to_vec(&beat)?).await?;
        self.election.settings = beat.settings;
        self.election.forget_the_silent(Instant::now());
        // An instance without switches has nothing to plan with, so it leaves the lease to one that has some.
        if self.cluster.profile().switches.is_empty() && self.election.has_switches() {
            return give_back(self.election, &self.bucket).await;
        }
        if self.bid(outranked).await? {
            self.lead(plan).await?;
        }
        Ok(())
    }

    /// Renews the lease, or takes it if it is free. Returns whether this instance has it.
    async fn bid(&mut self, outranked: Option<u64>) -> Result<bool, Error> {
        let (election, wall) = (&mut *self.election, SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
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
        let Some((assignment, plan)) = self.election.assign(Instant::now()).zip(plan) else { return Ok(()) };
        let is_old = self.written.elapsed() > KEPT / 3;
        if is_old || assignment != self.election.assignment {
            self.put(ASSIGNMENT, serde_json::to_vec(&assignment)?).await?;
            self.election.see_assignment(assignment);
        }
        if is_old || plan != self.plan {
            self.put(PLAN, plan.clone()).await?;
            self.plan = plan;
        }
        self.written = if is_old { Instant::now() } else { self.written };
        Ok(())
    }
}

/// Gives the lease back, if this instance has it.
async fn give_back(election: &Election, bucket: &Store) -> Result<(), Error> {
    if election.leads() {
        timeout(TIMEOUT, bucket.delete_expect_revision(LEASE, Some(election.revision))).await??;
    }
    Ok(())
}

/// Leaves at once, so that the others need not wait for the heartbeat to run out.
pub(super) async fn resign(election: &Election, bucket: &Store) -> Result<(), Error> {
    timeout(TIMEOUT, bucket.delete(format!("{MEMBER}{}", election.id))).await??;
    give_back(election, bucket).await
}
