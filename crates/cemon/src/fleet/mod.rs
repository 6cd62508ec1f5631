//! The members of a cluster as one monitor: who has which part of the network, and how their answers are put together.

mod archive;
mod borders;
mod cover;
mod homes;
mod merge;
mod messages;
mod profile;
mod traffic;

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cemon_core::Endpoint;
use cemon_core::traffic::Mac;
use cemon_openflow::Dpid;
use futures_util::future::join_all;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

pub(crate) use self::archive::ArchiveStatus;
use self::borders::Survey;
pub(crate) use self::cover::{Need, Part};
pub(crate) use self::merge::Merged;
pub(crate) use self::messages::{Inquiry, Reply, Request, Summary};
use crate::base::{Clock, locked};
use crate::cluster::{Call, Cluster, ClusterStatus, Silence};
use crate::driver::Handle;
use crate::live::TrafficHistory;
use crate::live::traffic::{Borders, Scope, Verdict};
use crate::sources;
use crate::store::{Archive, Store};

/// The calls that may wait for this member to answer them.
const QUEUE: usize = 4_096;
/// For so long the status goes by the last pings.
const GREETED: Duration = Duration::from_secs(1);
/// The members that a sentence names.
const MOST_NAMED: usize = 5;

/// The parts of the daemon that a member describes and publishes.
pub(crate) struct Surroundings {
    pub(crate) engine: Handle,
    pub(crate) sources: sources::Shared,
    pub(crate) store: Store,
    pub(crate) traffic: TrafficHistory,
    pub(crate) collects: bool,
    /// The folder of the archive, if this member is to keep that.
    pub(crate) archive: Option<PathBuf>,
}

#[derive(Clone)]
pub(crate) struct Fleet {
    cluster: Cluster,
    clock: Clock,
    /// Where calls to this member go, its own among them.
    pub(crate) calls: mpsc::Sender<Call>,
    pub(crate) archive: Option<Archive>,
    survey: Arc<Mutex<Survey>>,
    /// Why this member cannot send minutes to the archive just now, and why it cannot store any.
    archive_faults: Arc<Mutex<[Option<String>; 2]>>,
    greeted: Arc<tokio::sync::Mutex<Option<Instant>>>,
}

/// The replies of the members that cover a question.
pub(crate) struct Gathered {
    pub(crate) replies: Vec<(Part, Reply)>,
    /// Those that have not replied, and whose switches no other has.
    pub(crate) missing: Vec<Part>,
}

/// Names some members, as in `hv1, hv2 and 3 more`.
pub(crate) fn listed(names: &[String]) -> String {
    let more = names.len().checked_sub(MOST_NAMED).filter(|&more| more > 0).map(|more| format!(" and {more} more"));
    names[..names.len().min(MOST_NAMED)].join(", ") + &more.unwrap_or_default()
}

impl Fleet {
    /// Starts to describe this member and to publish its minutes. Also returns the calls that it has to answer.
    pub(crate) fn start(cluster: Cluster, surroundings: Surroundings) -> (Self, mpsc::Receiver<Call>) {
        let ((calls, received), (survey, archive_faults, greeted)) = (mpsc::channel(QUEUE), Default::default());
        let (clock, archive) = (surroundings.engine.clock, surroundings.archive.clone().map(Archive::open));
        let fleet = Self { cluster, clock, calls, archive, survey, archive_faults, greeted };
        tokio::spawn(fleet.clone().publish_minutes(surroundings.store.clone(), surroundings.traffic.clone()));
        tokio::spawn(fleet.clone().keep_archive(surroundings.store.clone()));
        tokio::spawn(fleet.clone().describe(surroundings));
        (fleet, received)
    }

    pub(crate) fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// Which of its rows this member counts, if others answer for these of its switches.
    pub(crate) fn scope(&self, yielded: &[u64]) -> Scope {
        let Survey { borders, homes, .. } = &*locked(&self.survey);
        Scope {
            yielded: yielded.iter().copied().map(Dpid).collect(),
            borders: Arc::clone(borders),
            homes: Arc::clone(homes),
        }
    }

    /// The same for what the archive has of a member. That has marked what came by its tunnels and links. Which hosts are
    /// its own is judged now, as the other members do.
    pub(crate) fn scope_of_archived(&self, key: &str, yielded: &[u64]) -> Scope {
        let profile = self.members().into_iter().find(|(own, _)| own == key).map(|(_, profile)| profile);
        let Some(profile) = profile else { return Scope::default() };
        let borders = Borders { switches: profile.switches.keys().copied().map(Dpid).collect(), ..Borders::default() };
        Scope { borders: borders.into(), ..self.scope(yielded) }
    }

    /// Whether a host is attached at a port, as far as the members can tell.
    pub(crate) fn is_home(&self, mac: Mac, port: Endpoint) -> bool {
        let survey = locked(&self.survey);
        survey.homes.get(&mac).into_iter().flatten().any(|claim| claim.port == port && claim.verdict == Verdict::Holds)
    }

    /// The id of the member at whose machine a tunnel with this far address ends.
    pub(crate) fn member_at(&self, address: &str) -> Option<String> {
        locked(&self.survey).machines.get(&address.parse().ok()?).map(|member| member.id.clone())
    }

    /// The present moment, as a range.
    pub(crate) fn now(&self) -> Range<i64> {
        let now = self.clock.millis(self.clock.now());
        now..i64::MAX
    }

    pub(crate) async fn call(&self, id: &str, request: &Request) -> Result<Reply, Silence> {
        let request = postcard::to_allocvec(request).map_err(|_| Silence::Failed)?;
        let reply = if id == self.cluster.profile().id {
            let (done, reply) = oneshot::channel();
            self.calls.send((request, done)).await.ok();
            reply.await.map_err(|_| Silence::Failed)?
        } else {
            self.cluster.call(id, &request).await?
        };
        postcard::from_bytes(&reply).map_err(|_| Silence::Failed)
    }

    /// Asks members that have each switch once between them. If one fails, others that have its switches are asked for those.
    pub(crate) async fn gather(&self, need: &Need, request: impl Fn(&Part, usize) -> Request) -> Gathered {
        let (members, mut failed, mut replies) = (self.members(), HashSet::new(), Vec::<(Part, Reply)>::new());
        loop {
            let (missing, parts): (Vec<_>, Vec<_>) =
                cover::parts(&members, need, &failed).into_iter().partition(|it| failed.contains(&it.profile.id));
            let yielded = HashMap::<_, _>::from_iter(parts.iter().map(|part| (&part.key, &part.yielded)));
            replies.retain(|(part, _)| yielded.get(&part.key) == Some(&&part.yielded));
            let (all, known) = (parts.len(), HashSet::<_>::from_iter(replies.iter().map(|(part, _)| part.key.clone())));
            let due = Vec::from_iter(parts.into_iter().filter(|part| !known.contains(&part.key)));
            if due.is_empty() {
                return Gathered { replies, missing };
            }
            let ask = async |part: Part| {
                let reply = self.call(&part.profile.id, &request(&part, all)).await;
                (part, reply)
            };
            for (part, reply) in join_all(due.into_iter().map(ask)).await {
                match reply {
                    Ok(Reply::Failed(_)) | Err(_) => _ = failed.insert(part.profile.id.clone()),
                    Ok(reply) => replies.push((part, reply)),
                }
            }
        }
    }

    /// The names of the members that an answer lacks. Those of an earlier release are among them, unless others have all
    /// their switches.
    pub(crate) fn names_of_missing<'a>(&self, parts: impl IntoIterator<Item = &'a Part>, need: &Need) -> Vec<String> {
        let (members, mut names) =
            (self.members(), Vec::from_iter(parts.into_iter().map(|it| it.profile.name.clone())));
        let is_lacking = |&dpid: &u64| {
            need.switch.is_none_or(|wanted| wanted == dpid) && !members.iter().any(|(_, it)| it.has_attached(dpid))
        };
        let earlier = self.cluster.earlier_releases().into_iter().filter(|(_, reach)| reach.iter().any(is_lacking));
        names.extend(earlier.map(|(name, _)| name).filter(|name| need.instance.as_ref().is_none_or(|it| it == name)));
        names.sort();
        names.dedup();
        names
    }

    /// Whether other members have switches that this one has not, so that answers are put together from several.
    pub(crate) fn is_divided(&self) -> bool {
        self.is_divided_during(self.now())
    }

    fn is_divided_during(&self, during: Range<i64>) -> bool {
        let (need, own) = (Need::all(during), self.cluster.profile());
        cover::parts(&self.members(), &need, &HashSet::new()).iter().any(|part| part.profile.id != own.id)
            || !self.names_of_missing([], &need).is_empty()
    }

    /// The status, after a ping of each member that sends no heartbeats.
    pub(crate) async fn status(&self) -> ClusterStatus {
        let mut greeted = self.greeted.lock().await;
        if greeted.is_none_or(|time| time.elapsed() > GREETED) {
            join_all(self.cluster.quiet_members().iter().map(|id| self.cluster.greet(id))).await;
            *greeted = Some(Instant::now());
        }
        drop(greeted);
        self.last_status()
    }

    /// The status by what the last calls have shown.
    pub(crate) fn last_status(&self) -> ClusterStatus {
        let (members, need, mut status) = (self.members(), Need::all(self.now()), self.cluster.status());
        let silent = members.iter().map(|(_, it)| &it.id).filter(|id| self.cluster.silence(id).is_some());
        let silent = HashSet::from_iter(silent.cloned());
        let parts = cover::parts(&members, &need, &silent);
        status.missing = self.names_of_missing(parts.iter().filter(|it| silent.contains(&it.profile.id)), &need);
        let lacking =
            (!status.missing.is_empty()).then(|| format!("there is no answer from {}", listed(&status.missing)));
        ClusterStatus { partial: status.partial.or(lacking), divided: self.is_divided(), ..status }
    }
}
