//! What was last known of each host, so that past traffic keeps its names when the host or the daemon has gone.

use std::net::IpAddr;

use cemon_core::Endpoint;
use cemon_core::traffic::{Host, Identity, Mac};
use rusqlite::{Connection, Result, params};
use serde::{Deserialize, Serialize};

use super::packing::{StoredPort, from_port, pack, take, to_port};
use super::slices::key::StoredHost;

/// A host that has not changed is stored again after so many milliseconds. Its row says that it was seen until then.
pub(crate) const RENEWED: i64 = 3_600_000;

/// The id and the name of its logical port, its Ethernet and IP addresses, and the port that it is behind.
type Facts<'a> = (Option<&'a str>, Option<&'a str>, Option<u64>, Option<IpAddr>, Option<StoredPort>);

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct KnownHost {
    pub(crate) identity: Identity,
    pub(crate) port: Option<Endpoint>,
    /// When it last had traffic, in milliseconds since 1970.
    pub(crate) seen: i64,
}

/// A host and what is known of it, as both are stored.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct PackedHost(Vec<u8>, Vec<u8>);

impl PackedHost {
    pub(crate) fn new(host: &Host, KnownHost { identity: it, port, .. }: &KnownHost) -> Self {
        let facts: Facts =
            (it.id.as_deref(), it.name.as_deref(), it.mac.map(|mac| mac.0), it.address, port.map(from_port));
        Self(pack(&StoredHost::from(host)), pack(&facts))
    }

    pub(super) fn unpack(&self, seen: i64) -> Result<(Host, KnownHost)> {
        let (id, name, mac, address, port): Facts = take(&mut &self.1[..])?;
        let identity = Identity { id: id.map(Into::into), name: name.map(Into::into), mac: mac.map(Mac), address };
        Ok((take::<StoredHost>(&mut &self.0[..])?.into(), KnownHost { identity, port: port.map(to_port), seen }))
    }
}

/// Stores a host, or deletes it.
pub(super) fn write(db: &Connection, host: &Host, known: Option<&KnownHost>) -> Result<usize> {
    let Some(known) = known else {
        return db.prepare_cached("DELETE FROM hosts WHERE host = ?")?.execute([pack(&StoredHost::from(host))]);
    };
    let (PackedHost(key, facts), seen) = (PackedHost::new(host, known), known.seen.saturating_add(RENEWED));
    db.prepare_cached("INSERT OR REPLACE INTO hosts VALUES (?, ?, ?)")?.execute(params![key, facts, seen])
}

pub(super) fn read(db: &Connection) -> Result<Vec<(Host, KnownHost)>> {
    let host = |row: &rusqlite::Row| PackedHost(row.get(0)?, row.get(1)?).unpack(row.get::<_, i64>(2)? - RENEWED);
    db.prepare("SELECT host, facts, seen FROM hosts")?.query_map([], host)?.collect()
}
