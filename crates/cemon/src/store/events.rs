//! Reading anomalies, tasks and their reports.

use rusqlite::{Connection, Result, Row};
use serde::de::DeserializeOwned;

use super::{PreviousRun, mark, millis, seconds};
use crate::base::Span;
use crate::schema::records::{Anomaly, Report};

pub(super) fn parsed<T: DeserializeOwned>(row: &Row, column: usize) -> Result<T> {
    let failure = |error: serde_json::Error| {
        rusqlite::Error::FromSqlConversionFailure(column, rusqlite::types::Type::Text, error.into())
    };
    serde_json::from_str(row.get_ref(column)?.as_str()?).map_err(failure)
}

/// A task that was running when the last run ended.
#[derive(Debug)]
pub(crate) struct StoredTask {
    pub(crate) id: u64,
    pub(crate) spec: serde_json::Value,
    pub(crate) configured: bool,
    pub(crate) last_report: u64,
}

/// Reads where the last run stopped, and ends the anomalies that it left open.
pub(super) fn previous_run(db: &Connection) -> Result<PreviousRun> {
    let last_round = "(SELECT (max(time) + 1) * 1000 FROM cost_series WHERE step = 1)";
    // An error is ignored: on a full disk the anomalies stay open until the next start.
    db.execute(
        &format!("UPDATE anomalies SET ended = max(started, coalesce({last_round}, 0)) WHERE ended IS NULL"),
        [],
    )
    .ok();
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
    let last = |name| mark(db, name).map(|id| id as u64);
    Ok(PreviousRun {
        last_flow_id: last("flows")?,
        last_anomaly_id: last("anomalies")?,
        last_task_id: last("tasks")?,
        tasks: tasks.query_map([], task)?.collect::<Result<_>>()?,
    })
}

/// Up to `limit` anomalies with ids below `before`, latest first.
pub(crate) fn anomalies(db: &Connection, span: Span, before: u64, limit: usize) -> Result<Vec<Anomaly>> {
    let mut select = db.prepare_cached(
        "SELECT record, ended FROM anomalies WHERE id < ? AND started < ? AND coalesce(ended >= ?, 1) ORDER BY id DESC LIMIT ?",
    )?;
    let anomaly = |row: &Row| Ok(Anomaly { ended: row.get::<_, Option<i64>>(1)?.map(seconds), ..parsed(row, 0)? });
    select
        .query_map([before.min(i64::MAX as u64) as i64, millis(span.to), millis(span.from), limit as i64], anomaly)?
        .collect()
}

/// Up to `limit` reports of a task with numbers above `after`, or `None` if the task is not known.
pub(crate) fn reports(db: &Connection, task: u64, span: Span, after: u64, limit: usize) -> Result<Option<Vec<Report>>> {
    let [task, after] = [task, after].map(|number| number.min(i64::MAX as u64) as i64);
    let mut select = db.prepare_cached(
        "SELECT record FROM reports WHERE task = ? AND number > ? AND ended > ? AND ended <= ? ORDER BY number LIMIT ?",
    )?;
    let reports = select
        .query_map([task, after, millis(span.from), millis(span.to), limit as i64], |row| parsed(row, 0))?
        .collect::<Result<_>>()?;
    Ok(db.prepare_cached("SELECT 1 FROM tasks WHERE id = ?")?.exists([task])?.then_some(reports))
}

/// The ids of the tasks that are known, ended or not.
pub(crate) fn task_ids(db: &Connection) -> Result<Vec<u64>> {
    db.prepare("SELECT id FROM tasks ORDER BY id")?
        .query_map([], |row| row.get::<_, i64>(0).map(|id| id as u64))?
        .collect()
}

/// The names of switches by `DPID`, and of the ports of links by `DPID:PORT`.
pub(crate) fn names(db: &Connection) -> Result<std::collections::HashMap<String, String>> {
    db.prepare("SELECT place, name FROM names")?.query_map([], |row| Ok((row.get(0)?, row.get(1)?)))?.collect()
}
