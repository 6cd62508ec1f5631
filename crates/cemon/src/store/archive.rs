//! The minutes of the members of a cluster. Each member has a history of the usual format in a folder of its own, which is
//! open only while it is used.

use std::collections::BTreeMap;
use std::error::Error;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicI64;
use std::sync::{Arc, Mutex};

use cemon_core::traffic::Host;
use rusqlite::{Connection, params};
use serde::{Deserialize, Serialize};

use super::hosts::{self, KnownHost, PackedHost};
use super::slices::{self, Reader, Rollup, Sum};
use super::{Retention, format};
use crate::base::locked;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

/// One message of a member. This is a format between releases, so its fields never change.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Minute {
    /// The member's key in the roster, and its name.
    pub(crate) key: String,
    pub(crate) name: String,
    pub(crate) sum: Sum,
    /// The hosts of the sum's rows.
    pub(crate) hosts: Vec<PackedHost>,
}

/// A member's name, and the time of which the archive has its traffic.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Holding {
    pub(crate) name: String,
    pub(crate) during: Range<i64>,
}

#[derive(Debug, Clone)]
pub(crate) struct Archive {
    folder: Arc<Path>,
    /// By the members' keys.
    holdings: Arc<Mutex<BTreeMap<String, Holding>>>,
    /// Held while a history is written.
    writing: Arc<Mutex<()>>,
}

fn holding(db: &Connection) -> rusqlite::Result<Option<Holding>> {
    // Each step is asked apart, so that SQLite finds the ends by its index.
    let ends = |column: &str, order: &str| {
        let steps = "SELECT 0 AS own UNION SELECT 60 UNION SELECT 3600";
        format!("(SELECT {column} FROM slices WHERE step = own ORDER BY ended {order} LIMIT 1)) FROM ({steps})")
    };
    let name = "SELECT CAST(value AS TEXT) FROM latest WHERE name = 'member'";
    let select =
        format!("SELECT ({name}), (SELECT min({}), (SELECT max({})", ends("started", "ASC"), ends("ended", "DESC"));
    let (name, start, end): (Option<String>, Option<i64>, Option<i64>) =
        db.query_row(&select, [], |row| row.try_into())?;
    Ok(name.zip(start.zip(end)).map(|(name, (start, end))| Holding { name, during: start..end }))
}

impl Archive {
    /// Finds the histories in a folder. One that cannot be read is named in the log, and left as it is.
    pub(crate) fn open(folder: PathBuf) -> Self {
        let archive = Self { folder: folder.into(), holdings: Arc::default(), writing: Arc::default() };
        for entry in archive.folder.read_dir().into_iter().flatten().flatten() {
            let key = entry.file_name().to_string_lossy().into_owned();
            let found = || -> Result<()> { archive.note(&key, &format::open_to_read(&entry.path())?) };
            found().unwrap_or_else(|error| tracing::error!("the archive of {key} cannot be read: {error}"));
        }
        archive
    }

    fn note(&self, key: &str, db: &Connection) -> Result<()> {
        match holding(db)? {
            Some(holding) => locked(&self.holdings).insert(key.to_owned(), holding),
            None => locked(&self.holdings).remove(key),
        };
        Ok(())
    }

    pub(crate) fn holdings(&self) -> BTreeMap<String, Holding> {
        locked(&self.holdings).clone()
    }

    pub(crate) fn name_of(&self, key: &str) -> Option<String> {
        locked(&self.holdings).get(key).map(|holding| holding.name.clone())
    }

    /// Stores a message, unless it has been stored before. Its key must be safe as the name of a folder.
    pub(crate) fn keep(&self, Minute { key, name, sum, hosts }: Minute) -> Result<()> {
        let (folder, _writing) = (self.folder.join(&key), locked(&self.writing));
        std::fs::create_dir_all(&folder)?;
        let mut db = format::reopen_to_write(&folder)?;
        let transaction = db.transaction()?;
        transaction.execute("INSERT OR REPLACE INTO latest VALUES ('member', ?)", params![name.as_bytes()])?;
        slices::forgo_readings(&transaction)?;
        for (host, known) in hosts.iter().filter_map(|host| host.unpack(sum.during.end).ok()) {
            hosts::write(&transaction, &host, Some(&known))?;
        }
        sum.keep(&transaction)?;
        transaction.commit()?;
        self.note(&key, &db)
    }

    /// Sums a member's hours that are over at `now`, and deletes what is too old or too much. The members have equal
    /// shares of the room.
    pub(crate) fn tidy(&self, key: &str, now: i64, Retention { age, bytes }: Retention) -> Result<()> {
        let (members, _writing) = (locked(&self.holdings).len().max(1), locked(&self.writing));
        let (mut db, mut rollup) = (format::reopen_to_write(&self.folder.join(key))?, Rollup::default());
        let last_id = db.query_row("SELECT max(0, coalesce(max(id), 0)) FROM slice_counts", [], |row| row.get(0))?;
        let (last_id, transaction) = (AtomicI64::new(last_id), db.transaction()?);
        while rollup.next(&transaction, now, &last_id)? {}
        transaction.commit()?;
        while (Retention { age, bytes: bytes / members as u64 }).trim(&mut db, now / 1000)? {}
        self.note(key, &db)
    }

    /// Reads a member's hosts, and those of its slices that end up to a time.
    pub(crate) fn read<T>(
        &self,
        key: &str,
        until: i64,
        read: impl FnOnce(&Reader, Vec<(Host, KnownHost)>) -> rusqlite::Result<T>,
    ) -> Result<T> {
        if !locked(&self.holdings).contains_key(key) {
            return Err("the archive has no such member".into());
        }
        let mut db = format::open_to_read(&self.folder.join(key))?;
        let transaction = db.transaction()?;
        Ok(read(&Reader::new(Some(&transaction), &[]).until(until), hosts::read(&transaction)?)?)
    }
}

#[cfg(test)]
mod tests {
    use cemon_core::traffic::Count;

    use super::*;
    use crate::store::slices::{Encoder, Kind};

    const START: i64 = 1_800_000_000_000;

    /// The messages of a history with so many minutes, each with three keys of 100 bytes in two parts.
    fn messages(minutes: i64) -> Vec<Minute> {
        let (db, mut encoder) = (format::in_memory().unwrap(), Encoder::new(Kind::Conversations, 60));
        for minute in 0..minutes {
            let rows = (0..3).map(|key| (vec![key], Count { packets: 1, bytes: 100 })).collect();
            let during = START + minute * 60_000..START + (minute + 1) * 60_000;
            encoder.encode(minute + 1, during, false, rows).write(&db).unwrap();
        }
        let sums = std::iter::successors(Sum::next(&db, 60, 0).unwrap(), |last| Sum::next(&db, 60, last.id).unwrap());
        let minute = |sum| Minute { key: "hv".to_owned(), name: "hv.1".to_owned(), sum, hosts: Vec::new() };
        sums.flat_map(|sum| sum.split(2, 0)).map(minute).collect()
    }

    fn bytes(archive: &Archive, during: Range<i64>, until: i64) -> i64 {
        let sum = |reader: &Reader, _| {
            let (parts, mut bytes) = (reader.choose(Kind::Conversations, during, 3600)?, 0);
            reader.totals(&parts, |_, count| {
                bytes += count.bytes;
                Ok(())
            })?;
            Ok(bytes)
        };
        archive.read("hv", until, sum).unwrap()
    }

    #[test]
    fn nothing_counts_twice_however_often_and_late_it_comes() {
        let (folder, messages, all) = (tempfile::tempdir().unwrap(), messages(70), 0..START * 2);
        let archive = Archive::open(folder.path().to_owned());
        assert_eq!(messages.len(), 140);
        for (turn, day) in [(&messages[..50], 0), (&messages[..], 0), (&messages[30..], 8), (&messages[..], 8)] {
            turn.iter().for_each(|minute| archive.keep(minute.clone()).unwrap());
            archive.tidy("hv", START + day * 86_400_000 + 7_300_000, Retention::ON_DISK).unwrap();
            assert_eq!(bytes(&archive, all.clone(), i64::MAX), if turn.len() == 50 { 25 * 300 } else { 70 * 300 });
            if day == 0 {
                assert_eq!(bytes(&archive, START + 60_000..START + 190_000, START + 190_000), 2 * 300);
            }
        }
        let holding = Holding { name: "hv.1".to_owned(), during: START..START + 70 * 60_000 };
        assert_eq!(Archive::open(folder.path().to_owned()).holdings(), BTreeMap::from([("hv".to_owned(), holding)]));
    }
}
