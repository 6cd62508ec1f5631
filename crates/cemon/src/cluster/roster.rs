//! The bucket in which each member keeps its profile.
//!
//! A profile is written only when it changes, so a large cluster costs a member next to nothing. It stays when its member
//! stops or dies, which is how an answer can name those that it lacks.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use async_nats::jetstream::kv::{Entry, Operation, Store};
use async_nats::{Client, Error};
use futures_util::StreamExt;
use tokio::time::{Instant, sleep_until, timeout};

use super::connection::TIMEOUT;
use super::{Cluster, Profile, jetstream, packing};
use crate::base::Clock;

/// A profile is written again after this time, and expires after the second.
const RENEWED: Duration = Duration::from_secs(3_600);
const KEPT: Duration = Duration::from_secs(30 * 86_400);
/// Every member gets every write, so after one the next waits this long for each member.
const REST: Duration = Duration::from_millis(20);
/// The most members that can have one name.
const MOST_NAMESAKES: usize = 1_000;

#[derive(Debug, Clone, Default)]
pub(crate) struct Roster {
    /// The other members, by their keys. A key stays the same from one run of a member to the next.
    pub(crate) others: BTreeMap<String, Arc<Profile>>,
    /// This member's key, once it has one.
    pub(crate) key: Option<String>,
    /// Whether the bucket has been read through, and until then why not.
    pub(super) is_read: bool,
    pub(super) fault: Option<String>,
}

/// A name in the letters that a key and a folder may have, with a number after it for all namesakes but the first.
fn key_of(name: &str, rank: usize) -> String {
    let escaped = |byte: u8| match byte {
        b'-' | b'_' => char::from(byte).to_string(),
        _ if byte.is_ascii_alphanumeric() => char::from(byte).to_string(),
        _ => format!("={byte:02x}"),
    };
    let key = name.bytes().take(80).map(escaped).collect::<String>();
    if rank == 1 && !key.is_empty() { key } else { format!("{key}=={rank}") }
}

/// Whether a text can be a key, and so is safe as the name of a folder.
pub(crate) fn is_key(text: &str) -> bool {
    (1..=250).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_=".contains(&byte))
}

fn profile_of(entry: &Entry) -> Option<Profile> {
    serde_json::from_slice(&packing::expand(&entry.value).filter(|_| entry.operation == Operation::Put)?).ok()
}

impl Cluster {
    /// This member's profile as it is to be written now. It loses hosts until it fits into a message.
    fn value(&self, client: &Client, clock: Clock) -> Result<Vec<u8>, Error> {
        let mut profile = Profile { written: clock.millis(clock.now()), ..Profile::clone(&self.profile()) };
        loop {
            let value = packing::compress(&serde_json::to_vec(&profile)?);
            if value.len() + 200 < client.max_payload() || profile.hosts.is_empty() {
                return Ok(value);
            }
            profile.hosts.truncate(profile.hosts.len() / 2);
        }
    }

    /// Takes the first key of this member's name that no running member has, and goes on from the profile under it. Returns the
    /// key, and the revision that it has written there.
    async fn claim(&self, client: &Client, bucket: &Store, clock: Clock) -> Result<(String, u64), Error> {
        let (name, own) = (&self.membership.instance, self.roster.borrow().key.clone());
        for key in own.into_iter().chain((1..=MOST_NAMESAKES).map(|rank| key_of(name, rank))) {
            let entry = timeout(TIMEOUT, bucket.entry(&key)).await??;
            if let Some(earlier) = entry.as_ref().and_then(profile_of).filter(|it| it.id != self.id) {
                if earlier.name != *name || self.ping(&earlier.id).await.is_ok() {
                    tracing::warn!(
                        "another member is called {} too; --instance gives each a name of its own",
                        earlier.name
                    );
                    continue;
                }
                let now = clock.millis(clock.now());
                self.profile.send_modify(|own| Arc::make_mut(own).continue_from(&earlier, now, |_| false));
            }
            let revision = entry.map_or(0, |entry| entry.revision);
            let written = timeout(TIMEOUT, bucket.update(&key, self.value(client, clock)?.into(), revision)).await??;
            return Ok((key, written));
        }
        Err("too many members have this name".into())
    }

    /// Keeps this member's profile in the bucket, and the others' profiles here.
    pub(super) async fn keep_roster(&self, client: &Client, clock: Clock) -> Result<Infallible, Error> {
        let (bucket, mut profile) =
            (jetstream::bucket(client, &self.membership, 2, KEPT).await?, self.profile.subscribe());
        let (key, claimed) = self.claim(client, &bucket, clock).await?;
        self.roster.send_modify(|roster| _ = (roster.others.remove(&key), roster.key.replace(key.clone())));
        let mut entries = timeout(TIMEOUT * 2, bucket.watch_with_history(">")).await??;
        let (mut written, mut has_changed) = (Instant::now(), false);
        loop {
            let rest = if has_changed { REST * self.roster.borrow().others.len() as u32 } else { RENEWED };
            tokio::select! {
                entry = entries.next() => {
                    let entry = entry.ok_or("the roster has gone")??;
                    let found = profile_of(&entry).filter(|_| is_key(&entry.key));
                    if entry.key == key && found.as_ref().is_none_or(|it| it.id != self.id) {
                        return Err("another program has changed this member's entry in the roster".into());
                    }
                    self.roster.send_modify(|roster| {
                        match found.filter(|it| it.id != self.id) {
                            Some(other) => roster.others.insert(entry.key, Arc::new(other)),
                            None => roster.others.remove(&entry.key),
                        };
                        // Entries come in the order of their revisions. A server's count of those still to come can be too high.
                        roster.is_read |= entry.revision >= claimed;
                    });
                }
                _ = profile.changed() => has_changed = true,
                () = sleep_until(written + rest) => {
                    timeout(TIMEOUT, bucket.put(&key, self.value(client, clock)?.into())).await??;
                    (written, has_changed) = (Instant::now(), false);
                }
            }
        }
    }
}

#[test]
fn any_name_has_a_key_of_its_own() {
    let keys = [("hv-1", 1), ("hv-1", 2), ("hv.1", 1), ("../é", 1), ("", 1)].map(|(name, rank)| key_of(name, rank));
    assert_eq!(keys, ["hv-1", "hv-1==2", "hv=2e1", "=2e=2e=2f=c3=a9", "==1"]);
    assert!(keys.iter().all(|key| is_key(key)) && is_key(&key_of(&"é".repeat(500), 1000)) && !is_key("../a"));
}
