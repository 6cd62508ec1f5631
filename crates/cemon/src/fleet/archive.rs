//! Sends this member's minutes to the archive, and keeps the archive if this member is told to.
//!
//! A member's own history is its buffer: it notes there how far the stream has taken its minutes. A minute that is sent twice
//! is stored once.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use utoipa::ToSchema;

use super::Fleet;
use crate::base::locked;
use crate::cluster::{RETRY, is_key};
use crate::live::TrafficHistory;
use crate::live::traffic::Scope;
use crate::store::slices::{PASSED_ON, Sum};
use crate::store::{Archive, Minute, Record, Store, published};

/// How often the history is asked for new minutes, and how often the archive's hours are summed and trimmed.
const PERIOD: Duration = Duration::from_secs(3);
const TIDIED: Duration = Duration::from_secs(300);
/// The bytes of a message, and those that are allowed for the names of a row's hosts.
const MESSAGE: (usize, usize) = (600_000, 250);

#[derive(Debug, Serialize, ToSchema)]
pub(crate) struct ArchiveStatus {
    /// The member that keeps it.
    keeper: String,
    /// On that member: how many members it has minutes of.
    members: Option<usize>,
    /// Why this member cannot send or store minutes just now.
    fault: Option<String>,
}

impl Fleet {
    pub(crate) fn archive_status(&self) -> Option<ArchiveStatus> {
        let keepers = self.members().into_iter().map(|(_, it)| it).filter(|it| it.archives);
        let keeper = keepers.min_by_key(|it| (self.cluster.silence(&it.id).is_some(), it.since))?.name.clone();
        let fault = locked(&self.archive_faults).iter().flatten().next().cloned();
        Some(ArchiveStatus { keeper, members: self.archive.as_ref().map(|it| it.holdings().len()), fault })
    }

    /// Notes how sending (side 0) or storing goes, and logs when it stops working.
    fn report(&self, side: usize, fault: Option<String>) {
        if let (None, Some(fault)) = (std::mem::replace(&mut locked(&self.archive_faults)[side], fault.clone()), fault)
        {
            tracing::warn!("{fault}");
        }
    }

    /// Publishes the slices of a step from the one after `last` on, and moves `last` along.
    async fn publish(
        &self,
        store: &Store,
        traffic: &TrafficHistory,
        step: i64,
        last: &mut i64,
    ) -> Result<(), Box<dyn Error + Send + Sync>> {
        let key = self.cluster.roster().borrow().key.clone().ok_or("this member has not joined yet")?;
        loop {
            let after = *last;
            let Some(sum) = store.read(move |db| Sum::next(db, step, after)).await? else { return Ok(()) };
            let (id, scope, traffic) = (sum.id, Scope { homes: Arc::default(), ..self.scope(&[]) }, traffic.clone());
            for (sum, hosts) in spawn_blocking(move || traffic.for_archive(sum, &scope, MESSAGE)).await?? {
                let minute = Minute { key: key.clone(), name: self.cluster.profile().name.clone(), sum, hosts };
                self.cluster.publish_minute(&postcard::to_allocvec(&minute)?).await?;
            }
            store.write(Record::Published(step, id));
            *last = id;
        }
    }

    pub(super) async fn publish_minutes(self, store: Store, traffic: TrafficHistory) {
        let read = store.read(|db| PASSED_ON.into_iter().map(|step| Ok((step, published(db, step)?))).collect());
        let mut positions: Vec<(i64, i64)> = read.await.unwrap_or_default();
        loop {
            sleep(PERIOD).await;
            let members = self.members();
            if members[0].1.measures() && members.iter().any(|(_, it)| it.archives) {
                let mut result = Ok(());
                for (step, last) in &mut positions {
                    result = result.and(self.publish(&store, &traffic, *step, last).await);
                }
                self.report(
                    0,
                    result.err().map(|why| format!("minutes wait here, since NATS does not take them: {why}")),
                );
            }
        }
    }

    /// Stores some messages, and returns which are done with. One that cannot be read is never going to be.
    fn store_minutes(&self, archive: &Archive, messages: &[Option<Vec<u8>>]) -> Vec<bool> {
        let keep = |message: &Option<Vec<u8>>| {
            let minute = message.as_deref().and_then(|message| postcard::from_bytes::<Minute>(message).ok());
            minute.filter(|it| is_key(&it.key)).map_or(Ok(()), |minute| {
                let name = minute.name.clone();
                archive
                    .keep(minute)
                    .map_err(|why| format!("the minutes of {name} wait in NATS, since they cannot be stored: {why}"))
            })
        };
        let results = Vec::from_iter(messages.iter().map(keep));
        self.report(1, results.iter().find_map(|result| result.clone().err()));
        results.iter().map(Result::is_ok).collect()
    }

    /// Another member that has kept the archive for longer, if one answers. Two would each get only some of the minutes.
    async fn rival(&self) -> Option<String> {
        let members = self.members();
        let (own, others) = members.split_first()?;
        for (_, it) in others.iter().filter(|(key, it)| it.archives && (it.since, key) < (own.1.since, &own.0)) {
            if self.cluster.greet(&it.id).await.is_ok() {
                return Some(it.name.clone());
            }
        }
        None
    }

    /// Whether this member has an archive that the others' minutes go to.
    pub(crate) async fn is_keeper(&self) -> bool {
        self.archive.is_some() && self.rival().await.is_none()
    }

    pub(super) async fn keep_archive(self, store: Store) {
        let Some(archive) = self.archive.clone() else { return };
        let tidying = async {
            loop {
                for key in archive.holdings().into_keys() {
                    let (archive, now, retention) = (archive.clone(), self.now().start, store.retention());
                    let tidy = move || {
                        archive
                            .tidy(&key, now, retention)
                            .map_err(|why| tracing::warn!("the archive of {key} cannot be summed: {why}"))
                    };
                    spawn_blocking(tidy).await.ok();
                }
                sleep(TIDIED).await;
            }
        };
        let keep = |messages: Vec<_>| {
            let (fleet, archive) = (self.clone(), archive.clone());
            async { spawn_blocking(move || fleet.store_minutes(&archive, &messages)).await.unwrap_or_default() }
        };
        let rivalry = || async {
            loop {
                match self.rival().await {
                    Some(rival) => return format!("{rival} keeps the archive already, so this member does not"),
                    None => sleep(PERIOD).await,
                }
            }
        };
        let keeping = async {
            loop {
                sleep(RETRY).await;
                if self.cluster.isolation().is_none() {
                    let fault = tokio::select! {
                        biased;
                        fault = rivalry() => fault,
                        Err(why) = self.cluster.consume_minutes(keep) => format!("the archive gets no minutes from NATS: {why}"),
                    };
                    self.report(1, Some(fault));
                }
            }
        };
        tokio::select! { () = tidying => {}, () = keeping => {} }
    }
}
