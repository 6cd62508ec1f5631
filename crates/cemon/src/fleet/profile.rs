//! Keeps this member's profile true, and passes what the others' profiles say on to the engine.

use std::collections::{BTreeSet, HashSet};
use std::time::Duration;

use cemon_core::Endpoint;
use cemon_core::traffic::{Directory, Identity};
use tokio::time::{Instant, sleep};

use super::borders::Survey;
use super::{Fleet, Surroundings};
use crate::base::locked;
use crate::cluster::{Attachment, Port, Profile, Resident};

const PERIOD: Duration = Duration::from_millis(500);
/// After the others' profiles have been gone through, the next time waits this many times as long as that took.
const REST: u32 = 200;

fn resident((port, Identity { id, name, mac, address }): (Endpoint, Identity)) -> Option<Resident> {
    Some(Resident {
        mac: mac?.0,
        port: port.into(),
        id: id.as_deref().map(str::to_owned),
        name,
        address,
        has_left: false,
    })
}

impl Fleet {
    /// Looks at the engine once. Returns its directory and whether the profile has changed, unless it has stopped.
    async fn renew_profile(
        &self,
        Surroundings { engine, sources, collects, .. }: &Surroundings,
    ) -> Option<(Directory, bool)> {
        let facts = engine.change_first(|engine| {
            let (directory, member) = (engine.directory().clone(), engine.member());
            (directory, member.attached(), member.borders(), member.missing())
        });
        let ((directory, switches, links, unread), since) = (facts.await?, self.now().start);
        let inventory = directory.inventory();
        let addresses =
            BTreeSet::from_iter(sources.own_addresses().into_iter().chain(inventory.tunnel_addresses.clone()));
        let present = Profile {
            since,
            collects: *collects,
            archives: self.archive.is_some(),
            switches: switches.into_iter().map(|dpid| (dpid.0, Attachment { since, until: None })).collect(),
            links: links.into_iter().map(|ends| ends.map(Port::from)).collect(),
            addresses: addresses.into_iter().collect(),
            hosts: directory.residents().into_iter().filter_map(resident).collect(),
            beyond: directory.sharing_senders().map(|mac| mac.0).collect(),
            ..Profile::default()
        };
        let has_changed = self.cluster.describe(present, unread, |port| inventory.ports.contains_key(&port.into()));
        Some((directory, has_changed))
    }

    /// Pings each member once when it joins or its heartbeats stop, so that the status does not count the dead.
    fn greet_newcomers(&self, greeted: &mut HashSet<String>) {
        let quiet = HashSet::from_iter(self.cluster.quiet_members());
        for id in quiet.difference(greeted) {
            let (cluster, id) = (self.cluster.clone(), id.clone());
            tokio::spawn(async move { cluster.greet(&id).await });
        }
        *greeted = quiet;
    }

    pub(super) async fn describe(self, surroundings: Surroundings) {
        let (mut roster, mut surveyed, mut rested) = (self.cluster.roster(), Directory::default(), Instant::now());
        let (mut is_due, mut greeted, mut was_partial) = (true, HashSet::new(), false);
        while let Some((directory, has_changed)) = self.renew_profile(&surroundings).await {
            is_due |= has_changed || roster.borrow_and_update().has_changed();
            is_due |= !std::ptr::eq(directory.inventory(), surveyed.inventory());
            if is_due && Instant::now() >= rested {
                let begun = Instant::now();
                let (survey, remote, links) = Survey::of(&self.members(), directory.inventory());
                *locked(&self.survey) = survey;
                surroundings.engine.tell(move |engine| {
                    engine.member().set_remote(remote.into());
                    engine.member().set_borders(&links);
                });
                (is_due, surveyed, rested) = (false, directory, Instant::now() + begun.elapsed() * REST);
            }
            self.greet_newcomers(&mut greeted);
            let partial = self.cluster.gap().or_else(|| self.cluster.isolation().filter(|_| self.cluster.has_failed()));
            match (std::mem::replace(&mut was_partial, partial.is_some()), partial) {
                (false, Some(why)) => tracing::warn!("the view is partial: {why}"),
                (true, None) => tracing::info!("this instance sees the whole network"),
                _ => {}
            }
            sleep(PERIOD).await;
        }
    }
}
