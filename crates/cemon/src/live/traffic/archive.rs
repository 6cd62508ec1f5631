//! Traffic on its way to a cluster's archive, and questions about what that has.

use std::sync::Arc;

use cemon_core::traffic::{Host, Identity};
use foldhash::HashSet;

use super::hosts::Hosts;
use super::{Findings, Question, Scope, Shared, TrafficHistory, Unanswered, answer};
use crate::base::{STEPS, locked};
use crate::store::Archive;
use crate::store::hosts::{KnownHost, PackedHost};
use crate::store::slices::key::{self, Keys};
use crate::store::slices::{Kind, Part, Sum};

/// So many milliseconds without a reading make an answer partial.
pub(crate) const GAP: i64 = 5_000;

impl TrafficHistory {
    /// What is known of a host, with the name that this member shows for it. The archive has neither its configuration nor
    /// its switches.
    fn packed(&self, host: &Host) -> PackedHost {
        let earlier = locked(&self.shared.hosts).identity(host).cloned().unwrap_or_default();
        let directory = locked(&self.shared.directory);
        let identity = directory.identity_or(host, &earlier);
        let name = directory.configured_name(&identity).or(identity.name.clone());
        PackedHost::new(host, &KnownHost { identity: Identity { name, ..identity }, ..KnownHost::default() })
    }

    /// Cuts a sum into parts as [`Sum::split`] does, and gives each with its hosts. Rows that `scope` leaves to another member are marked
    /// as repeats.
    pub(crate) fn for_archive(
        &self,
        mut sum: Sum,
        scope: &Scope,
        (bytes, more): (usize, usize),
    ) -> rusqlite::Result<Vec<(Sum, Vec<PackedHost>)>> {
        let (mut judge, has_conversations, mut keys) =
            (scope.judge(sum.during.clone()), sum.has_conversations(), Keys::default());
        if has_conversations && judge.needs_survey() {
            sum.keys().try_for_each(|key| key::conversation(key).map(|(it, _)| judge.note(&it)))?;
        }
        let prepare = |mut part: Sum| {
            let mut hosts = HashSet::default();
            for key in part.keys().filter(|_| has_conversations) {
                let (mut it, stored) = key::conversation(key)?;
                let mut counted = stored;
                judge.apply(&mut it, &mut counted);
                if counted != stored {
                    *key = keys.conversation(&it, counted);
                }
                hosts.extend(it.hosts.into_iter().filter(|host| *host != Host::Unknown));
            }
            Ok((part, hosts.iter().map(|host| self.packed(host)).collect()))
        };
        sum.split(bytes, more).into_iter().map(prepare).collect()
    }

    /// Answers from what an archive has of a member, without the sums that end after `until`.
    pub(crate) async fn answer_from(
        &self,
        archive: Archive,
        key: String,
        until: i64,
        question: Question,
    ) -> Result<Findings, Unanswered> {
        let (turn, directory) = (Arc::clone(&self.turns).acquire_owned().await, locked(&self.shared.directory).clone());
        let answer = move || {
            let found = archive.read(&key, until, |reader, hosts| {
                let shared =
                    Shared { hosts: Hosts::new(hosts).into(), directory: directory.into(), ..Shared::default() };
                // A member without a history on disk leaves no mark of the time that it has lost.
                let has_gap =
                    Part::have_gap(reader.choose(Kind::Conversations, question.during.clone(), STEPS[1])?, GAP);
                let found = answer::traffic(reader, &shared, &question)?;
                Ok(found.map(|it| Findings { is_partial: it.is_partial || has_gap, ..it }))
            });
            (found.map_err(|why| Unanswered::Unreadable(format!("cannot read the archive: {why}"))), turn).0
        };
        tokio::task::spawn_blocking(answer).await.map_err(|why| Unanswered::Unreadable(why.to_string()))??
    }
}
