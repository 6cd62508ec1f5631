//! Where the engine's events wait for those who want them: each task's latest reports, and the answers to queries.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use cemon_core::tasks::{QueryId, Report, TaskError, TaskId};
use cemon_core::{Engine, Event, Time};
use tokio::sync::{oneshot, watch};

use crate::task_spec::{Checked, TaskSpec};

/// A task keeps so many reports, or fewer if they have more rows than this together.
const MOST_REPORTS: usize = 600;
const MOST_ROWS: usize = 30_000;

/// A task's latest reports, oldest first.
pub(crate) type Reports = VecDeque<Arc<Report>>;

#[derive(Debug, Clone)]
pub(crate) struct Posted {
    pub(crate) id: TaskId,
    pub(crate) spec: TaskSpec,
    /// Whether it comes from the configuration.
    pub(crate) configured: bool,
    /// It is closed when the task ends.
    pub(crate) reports: watch::Receiver<Reports>,
}

#[derive(Debug, Default)]
struct State {
    tasks: BTreeMap<TaskId, (Posted, watch::Sender<Reports>)>,
    waiting: HashMap<QueryId, oneshot::Sender<Event>>,
}

/// Whatever takes the engine must be called on its thread, so that no event comes before its place is ready.
#[derive(Debug, Clone, Default)]
pub(crate) struct Board(Arc<Mutex<State>>);

impl Board {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn tasks(&self) -> Vec<Posted> {
        self.state().tasks.values().map(|(posted, _)| posted.clone()).collect()
    }

    pub(crate) fn task(&self, id: TaskId) -> Option<Posted> {
        self.state().tasks.get(&id).map(|(posted, _)| posted.clone())
    }

    pub(crate) fn add(
        &self,
        engine: &mut Engine,
        now: Time,
        Checked { spec, task }: Checked,
        configured: bool,
    ) -> Result<Posted, TaskError> {
        let (id, (sender, reports)) = (engine.add_task(now, task)?, watch::channel(Reports::new()));
        let posted = Posted { id, spec, configured, reports };
        self.state().tasks.insert(id, (posted.clone(), sender));
        Ok(posted)
    }

    pub(crate) fn remove(&self, engine: &mut Engine, id: TaskId) -> bool {
        self.state().tasks.remove(&id);
        engine.remove_task(id)
    }

    /// Makes these the configuration's tasks. Those that it had already carry on.
    pub(super) fn configure(&self, engine: &mut Engine, now: Time, mut wanted: Vec<Checked>) {
        for posted in self.tasks().into_iter().filter(|posted| posted.configured) {
            match wanted.iter().position(|task| task.spec == posted.spec) {
                Some(index) => _ = wanted.remove(index),
                None => _ = self.remove(engine, posted.id),
            }
        }
        for error in wanted.into_iter().filter_map(|task| self.add(engine, now, task, true).err()) {
            tracing::error!("a task of the configuration is not started: {error}");
        }
    }

    pub(crate) fn expect(&self, id: QueryId) -> oneshot::Receiver<Event> {
        let (sender, receiver) = oneshot::channel();
        self.state().waiting.insert(id, sender);
        receiver
    }

    pub(super) fn post(&self, event: Event) {
        match event {
            Event::Report(report) => {
                let Some(sender) = self.state().tasks.get(&report.task).map(|(_, sender)| sender.clone()) else {
                    return;
                };
                sender.send_modify(|reports| {
                    reports.push_back(Arc::new(report));
                    let mut rows = 0;
                    let fits = |report: &&Arc<Report>| {
                        rows += report.rows.len();
                        rows <= MOST_ROWS
                    };
                    let kept = reports.iter().rev().take(MOST_REPORTS).take_while(fits).count();
                    reports.drain(..reports.len() - kept);
                });
            }
            Event::Answer(id, _) | Event::Loss(id, _) => {
                // Whoever asked may have hung up.
                self.state().waiting.remove(&id).and_then(|sender| sender.send(event).ok());
            }
            Event::Anomaly(anomaly) if anomaly.ended.is_none() => {
                let place = anomaly.evidence.first().map(|evidence| evidence.subject.to_string());
                tracing::info!(id = anomaly.id, "anomaly: a {} at {}", anomaly.kind.name(), place.unwrap_or_default());
            }
            _ => {}
        }
    }
}
