//! The hosts that have had traffic, each with what was last known of it.

use std::collections::BTreeMap;

use cemon_core::Endpoint;
use cemon_core::traffic::{Conversation, Directory, Host, Identity};
use foldhash::HashMap;

use crate::store::Record;
use crate::store::hosts::{KnownHost, RENEWED};

/// The hosts that are remembered, since a sender can make up any number. Beyond that a quarter is forgotten.
const MOST: usize = 100_000;
/// The new hosts that one reading may add.
const MOST_NEW: usize = 5_000;
/// A host that only moves to another port is stored again no sooner than after so many milliseconds.
const MOVED: i64 = 10_000;

#[derive(Debug)]
struct Entry {
    known: KnownHost,
    /// When it was last stored, and with which port.
    stored: (i64, Option<Endpoint>),
}

#[derive(Debug, Default)]
pub(super) struct Hosts(HashMap<Host, Entry>);

impl Hosts {
    pub(super) fn new(stored: Vec<(Host, KnownHost)>) -> Self {
        Self(
            stored.into_iter().map(|(host, known)| (host, Entry { stored: (known.seen, known.port), known })).collect(),
        )
    }

    pub(super) fn identity(&self, host: &Host) -> Option<&Identity> {
        self.0.get(host).map(|entry| &entry.known.identity)
    }

    pub(super) fn all(&self) -> Vec<(Host, KnownHost)> {
        self.0.iter().map(|(host, entry)| (host.clone(), entry.known.clone())).collect()
    }

    /// Takes the hosts of a reading's rows that are no repeats, and returns the records for those that have changed.
    pub(super) fn learn<'a>(
        &mut self,
        now: i64,
        rows: impl Iterator<Item = &'a Conversation>,
        directory: &Directory,
    ) -> Vec<Record> {
        // A host is behind the port at which its packets come in. If it only receives, it is where they leave.
        let mut seen = HashMap::<&Host, [Option<Endpoint>; 2]>::default();
        for it in rows {
            for (side, port) in [it.route.ingress, it.route.exit].into_iter().enumerate() {
                let ports = seen.entry(&it.hosts[side]).or_default();
                ports[side] = ports[side].or(port);
            }
        }
        seen.retain(|host, _| **host != Host::Unknown && !matches!(host, Host::Mac(mac) if mac.is_multicast()));
        let (mut records, room) = (Vec::new(), self.0.len() + MOST_NEW);
        for (host, [ingress, exit]) in seen {
            if self.0.len() >= room && !self.0.contains_key(host) {
                continue;
            }
            let new = || Entry { known: KnownHost::default(), stored: (0, None) };
            let Entry { known, stored } = self.0.entry(host.clone()).or_insert_with(new);
            let identity = directory.identity_or(host, &known.identity);
            let has_changed = identity != known.identity;
            *known = KnownHost { identity, port: ingress.or(known.port).or(exit), seen: now.max(known.seen) };
            if has_changed || now - stored.0 >= if known.port == stored.1 { RENEWED } else { MOVED } {
                *stored = (now, known.port);
                records.push(Record::Host(Box::new((host.clone(), Some(known.clone())))));
            }
        }
        records.extend(self.forget_some().map(|host| Record::Host(Box::new((host, None)))));
        records
    }

    /// If there are too many, forgets first those of which only one address is known, and of those the oldest.
    fn forget_some(&mut self) -> impl Iterator<Item = Host> {
        let worth = |KnownHost { identity: it, seen, .. }: &KnownHost| {
            (it.id.is_some() || it.mac.zip(it.address).is_some(), *seen)
        };
        let is_full = self.0.len() > MOST;
        let mut all =
            Vec::from_iter(self.0.iter().take_while(|_| is_full).map(|(host, it)| (worth(&it.known), host.clone())));
        all.sort_unstable_by_key(|&(worth, _)| worth);
        all.into_iter().take(MOST / 4).map(|(_, host)| host).inspect(|host| _ = self.0.remove(host))
    }
}

/// A host as questions about traffic know it.
#[derive(Debug)]
pub(crate) struct NamedHost {
    /// All that it can be called. Answers have the first.
    pub(crate) names: Vec<String>,
    pub(crate) known: KnownHost,
}

/// These hosts and those of the directory, in the order of their names. Those with one name are one host.
pub(super) fn by_name(directory: &Directory, seen: Vec<(Host, KnownHost)>) -> Vec<NamedHost> {
    let mut all = Vec::from_iter(
        directory.hosts_at_ports().map(|(host, port)| (host, KnownHost { port, ..KnownHost::default() })),
    );
    let (attached, mut named) = (all.len(), BTreeMap::<String, NamedHost>::new());
    all.extend(seen);
    // The port that a host is attached to goes before any other, and then the one of its latest traffic.
    all[attached..].sort_by_key(|(_, known)| std::cmp::Reverse(known.seen));
    for (host, known) in all {
        let identity = directory.identity_or(&host, &known.identity);
        let names = Vec::from_iter(directory.names(identity.clone()));
        let Some(name) = names.first().cloned() else { continue };
        let it = named.entry(name).or_insert_with(|| NamedHost { names: Vec::new(), known: KnownHost::default() });
        for name in names {
            it.names.extend((!it.names.contains(&name)).then_some(name));
        }
        let identity = std::mem::take(&mut it.known.identity).or(&identity);
        it.known = KnownHost { identity, port: it.known.port.or(known.port), seen: it.known.seen.max(known.seen) };
    }
    named.into_values().collect()
}
