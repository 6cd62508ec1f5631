//! Where the last run stopped.

use cemon_core::traffic::Host;
use rusqlite::{Connection, Result, Row};

use super::checkpoint::{self, Saved};
use super::events::parsed;
use super::hosts::{self, KnownHost};
use super::mark;
use super::published;
use super::slices::PASSED_ON;
use super::write::raise_mark;
use crate::base::Clock;
use crate::schema::records::Alert;

/// The mark that is 1 from the start of a run until its clean stop.
pub(super) const RUNNING: &str = "running";
/// For each kind of id, more than a run can have given out and not yet stored. After a kill, so many are skipped.
const UNSTORED: [(&str, i64); 4] =
    [("flows", 10_000_000), ("anomalies", 10_000), ("alerts", 100_000), ("tasks", 1_000)];

/// A task that was running when the last run ended.
#[derive(Debug)]
pub(crate) struct StoredTask {
    pub(crate) id: u64,
    pub(crate) spec: serde_json::Value,
    pub(crate) configured: bool,
    pub(crate) last_report: u64,
}

/// What an earlier run has left for this one to go on from.
#[derive(Debug, Default)]
pub(crate) struct PreviousRun {
    pub(crate) last_flow_id: u64,
    pub(crate) last_anomaly_id: u64,
    pub(crate) last_alert_id: u64,
    pub(crate) last_task_id: u64,
    pub(super) last_slice_id: i64,
    /// When its last slice ended, in milliseconds since 1970.
    pub(crate) ended: Option<i64>,
    pub(crate) tasks: Vec<StoredTask>,
    pub(crate) open_alerts: Vec<Alert>,
    pub(crate) hosts: Vec<(Host, KnownHost)>,
    pub(crate) saved: Saved,
}

/// Ends the anomalies that the last run left open, and notes that this one has started from these ids.
fn start(db: &Connection, last_ids: [i64; 4]) -> Result<()> {
    let (db, last_round) =
        (db.unchecked_transaction()?, "(SELECT (max(time) + 1) * 1000 FROM cost_series WHERE step = 1)");
    db.execute(
        &format!("UPDATE anomalies SET ended = max(started, coalesce({last_round}, 0)) WHERE ended IS NULL"),
        [],
    )?;
    UNSTORED.into_iter().zip(last_ids).try_for_each(|((name, _), id)| raise_mark(&db, name, id).map(drop))?;
    raise_mark(&db, RUNNING, 1)?;
    db.commit()
}

impl PreviousRun {
    pub(super) fn read(db: &Connection, clock: Clock) -> Result<Self> {
        let (was_killed, mut last_ids) = (mark(db, RUNNING)? > 0, [0; 4]);
        for (id, (name, unstored)) in last_ids.iter_mut().zip(UNSTORED) {
            *id = mark(db, name)? + if was_killed { unstored } else { 0 };
        }
        // An error is ignored, since monitoring has to start on a full disk too.
        start(db, last_ids).ok();
        let [last_flow_id, last_anomaly_id, last_alert_id, last_task_id] = last_ids.map(|id| id as u64);
        let task = |row: &Row| {
            Ok(StoredTask {
                id: row.get::<_, i64>(0)? as u64,
                spec: parsed(row, 1)?,
                configured: row.get(2)?,
                last_report: row.get::<_, i64>(3)? as u64,
            })
        };
        let mut tasks =
            db.prepare("SELECT id, spec, configured, last_report FROM tasks WHERE ended IS NULL ORDER BY id")?;
        let mut alerts = db.prepare("SELECT record FROM alerts WHERE ended IS NULL ORDER BY id")?;
        // An id that has been sent to an archive is not used again, even if its slice has been deleted.
        let last_slice_id = db.query_row("SELECT coalesce(max(id), 0) FROM slice_counts", [], |row| row.get(0))?;
        Ok(Self {
            last_flow_id,
            last_anomaly_id,
            last_alert_id,
            last_task_id,
            last_slice_id: PASSED_ON
                .into_iter()
                .try_fold(last_slice_id, |last, step| published(db, step).map(|id| id.max(last)))?,
            ended: db.query_row("SELECT max(ended) FROM slices", [], |row| row.get(0))?,
            tasks: tasks.query_map([], task)?.collect::<Result<_>>()?,
            open_alerts: alerts.query_map([], |row| parsed(row, 0))?.collect::<Result<_>>()?,
            hosts: hosts::read(db)?,
            saved: checkpoint::read(db, clock)?,
        })
    }
}
