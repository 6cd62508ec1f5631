//! Opening the database: its lock, its checks and its migrations. A file that cannot be used is left as it is.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, OpenFlags};

use crate::base::failure::Failure;

/// Each step takes the database from the format of its index to the next. A released step never changes.
const MIGRATIONS: &[&str] = &[include_str!("schema-1.sql"), include_str!("schema-2.sql"), include_str!("schema-3.sql")];
/// SQLite's application id: "CeMn" in ASCII.
const APPLICATION: i32 = 0x4365_4d6e;
pub(super) const FILE: &str = "cemon.db";
/// A larger file is not read through at the start, since monitoring waits for that.
const CHECKED_UP_TO: u64 = 256 << 20;

#[derive(Debug, thiserror::Error)]
pub(crate) enum OpenError {
    #[error("another cemon is using {}; give each its own --data-dir", .0.display())]
    InUse(PathBuf),
    #[error("{} is damaged or no CeMon database ({}). It was left as it is; move it away to start a new one", .0.display(), .1)]
    Damaged(PathBuf, String),
    #[error("{} has format {}, from a newer CeMon; this one reads up to format {}. It was left as it is", .0.display(), .1, .2)]
    Newer(PathBuf, usize, usize),
    #[error("--data-dir {}: {}", .0.display(), .1)]
    NoFolder(PathBuf, String),
    #[error("there is no history in {}", .0.display())]
    Missing(PathBuf),
    #[error("cannot write {}: the disk is full or failing ({})", .0.display(), .1)]
    Full(PathBuf, String),
    #[error("cannot use {}: {}", .0.display(), .1)]
    Other(PathBuf, String),
}

impl From<OpenError> for Failure {
    fn from(error: OpenError) -> Self {
        let is_usage = matches!(error, OpenError::NoFolder(..) | OpenError::Missing(_));
        if is_usage { Self::Input(error.to_string()) } else { Self::Other(error.to_string()) }
    }
}

pub(super) fn is_damage(error: &rusqlite::Error) -> bool {
    matches!(error.sqlite_error_code(), Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase))
        || matches!(error, rusqlite::Error::FromSqlConversionFailure(..))
}

fn explain(path: &Path) -> impl Fn(rusqlite::Error) -> OpenError {
    |error| match error.sqlite_error_code() {
        _ if is_damage(&error) => OpenError::Damaged(path.to_owned(), error.to_string()),
        Some(ErrorCode::DiskFull | ErrorCode::SystemIoFailure) => OpenError::Full(path.to_owned(), error.to_string()),
        _ => OpenError::Other(path.to_owned(), error.to_string()),
    }
}

fn explain_io(path: &Path) -> impl Fn(std::io::Error) -> OpenError {
    |error| match error.kind() {
        std::io::ErrorKind::StorageFull | std::io::ErrorKind::QuotaExceeded => {
            OpenError::Full(path.to_owned(), error.to_string())
        }
        _ => OpenError::Other(path.to_owned(), error.to_string()),
    }
}

/// Makes the folder if it is missing, and locks the folder itself, which takes no space. The lock ends with the process, however that ends.
pub(super) fn lock(folder: &Path) -> Result<File, OpenError> {
    std::fs::create_dir_all(folder).map_err(|error| match explain_io(folder)(error) {
        OpenError::Other(folder, cause) => OpenError::NoFolder(folder, cause),
        full => full,
    })?;
    let file = File::open(folder).map_err(explain_io(folder))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(OpenError::InUse(folder.to_owned())),
        Err(TryLockError::Error(error)) => Err(explain_io(folder)(error)),
    }
}

fn connect(path: &Path, flags: OpenFlags) -> rusqlite::Result<Connection> {
    let connection = Connection::open_with_flags(path, flags | OpenFlags::SQLITE_OPEN_NO_MUTEX)?;
    connection.busy_timeout(Duration::from_secs(5))?;
    connection.set_prepared_statement_cache_capacity(64);
    // Without this, SQLite compiles a statement with `LIMIT ?` anew each time that it runs.
    connection.set_db_config(rusqlite::config::DbConfig::SQLITE_DBCONFIG_ENABLE_QPSG, true)?;
    Ok(connection)
}

/// Opens a database for reading, and gives its format.
fn inspect(path: &Path, newest: usize) -> Result<(Connection, usize), OpenError> {
    // SQLite would take an empty file for a new database, and throw its log away.
    if path.metadata().map_err(explain_io(path))?.len() == 0 {
        return Err(OpenError::Damaged(path.to_owned(), "it is empty".to_owned()));
    }
    let connection = connect(path, OpenFlags::SQLITE_OPEN_READ_ONLY).map_err(explain(path))?;
    let pragma = |name| connection.pragma_query_value(None, name, |row| row.get::<_, i32>(0)).map_err(explain(path));
    match (pragma("application_id")?, pragma("user_version")? as usize) {
        (APPLICATION, format) if format > newest => Err(OpenError::Newer(path.to_owned(), format, newest)),
        (APPLICATION, format @ 1..) => Ok((connection, format)),
        _ => Err(OpenError::Damaged(path.to_owned(), "it lacks CeMon's mark".to_owned())),
    }
}

/// Opens a history without changing it. One of an earlier format lacks the later tables and columns until a daemon has opened it.
pub(crate) fn open_to_read(folder: &Path) -> Result<Connection, OpenError> {
    let path =
        Some(folder.join(FILE)).filter(|path| path.exists()).ok_or_else(|| OpenError::Missing(folder.to_owned()))?;
    inspect(&path, MIGRATIONS.len()).map(|(connection, _)| connection)
}

/// Migrates the database. All steps are one transaction, so a failure leaves the old format whole.
fn migrate(connection: &mut Connection, from: usize, steps: &[&str]) -> rusqlite::Result<()> {
    if from == 0 {
        connection.pragma_update(None, "auto_vacuum", "incremental")?;
    }
    if from < steps.len() {
        let transaction = connection.transaction()?;
        steps[from..].iter().try_for_each(|step| transaction.execute_batch(step))?;
        transaction.pragma_update(None, "application_id", APPLICATION)?;
        transaction.pragma_update(None, "user_version", steps.len() as i32)?;
        transaction.commit()?;
    }
    Ok(())
}

/// Makes the database under another name first, so that a half-made one is never found.
fn create(path: &Path, steps: &[&str]) -> Result<(), OpenError> {
    let (fresh, log) = (path.with_extension("new"), path.with_extension("db-wal"));
    if log.metadata().is_ok_and(|log| log.len() > 0) {
        return Err(OpenError::Damaged(log, format!("it is the log of a {FILE} that is gone")));
    }
    File::create(&fresh).map_err(explain_io(path))?;
    let made = connect(&fresh, OpenFlags::SQLITE_OPEN_READ_WRITE).and_then(|mut connection| {
        connection.pragma_update(None, "journal_mode", "off")?;
        migrate(&mut connection, 0, steps)?;
        connection.pragma_update(None, "journal_mode", "wal")
    });
    made.map_err(explain(path)).and_then(|()| std::fs::rename(&fresh, path).map_err(explain_io(path)))
}

/// A file of up to `checked` bytes is read through first.
fn open_with(folder: &Path, steps: &[&str], checked: u64) -> Result<Connection, OpenError> {
    let path = folder.join(FILE);
    if !path.exists() {
        create(&path, steps)?;
    }
    let (reader, format) = inspect(&path, steps.len())?;
    if path.metadata().map_err(explain_io(&path))?.len() <= checked {
        let verdict: String =
            reader.query_row("PRAGMA quick_check(1)", [], |row| row.get(0)).map_err(explain(&path))?;
        if verdict != "ok" {
            return Err(OpenError::Damaged(path, verdict.replace('\n', " ")));
        }
    }
    let open = || {
        let mut connection = connect(&path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
        // A commit then survives the end of the process. A loss of power can take the last ones, and harms nothing else.
        connection.execute_batch(
            "PRAGMA journal_mode = wal; PRAGMA synchronous = normal; PRAGMA journal_size_limit = 16777216",
        )?;
        migrate(&mut connection, format, steps).map(|()| connection)
    };
    open().map_err(explain(&path))
}

pub(super) fn open_to_write(folder: &Path) -> Result<Connection, OpenError> {
    open_with(folder, MIGRATIONS, CHECKED_UP_TO)
}

/// Like [`open_to_write`], for a history that is opened too often to be read through each time.
pub(super) fn reopen_to_write(folder: &Path) -> Result<Connection, OpenError> {
    open_with(folder, MIGRATIONS, 0)
}

pub(super) fn in_memory() -> rusqlite::Result<Connection> {
    let mut connection = connect(Path::new(":memory:"), OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    migrate(&mut connection, 0, MIGRATIONS).map(|()| connection)
}

#[test]
fn a_migration_keeps_the_rows_and_one_that_fails_changes_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let open = |more: &[&str]| open_with(folder.path(), &[MIGRATIONS, more].concat(), CHECKED_UP_TO);
    open(&[]).unwrap().execute("INSERT INTO names VALUES ('1', 'core')", []).unwrap();
    assert!(open(&["DELETE FROM names", "nonsense"]).is_err());
    open(&[]).unwrap();
    let renamed = open(&["ALTER TABLE names RENAME TO labels"]).unwrap();
    assert_eq!(renamed.query_row("SELECT name FROM labels", [], |row| row.get::<_, String>(0)).unwrap(), "core");
    assert!(matches!(open(&[]), Err(OpenError::Newer(..))));
}
