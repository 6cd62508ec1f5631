//! The tasks with their latest reports, and the queries that wait for an answer.
//!
//! The engine numbers tasks and reports from 1 in each run. Here they get numbers that continue from those in the
//! history.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::{Arc, Mutex};

use cemon_core::tasks::{QueryId, Report, TaskError, TaskId};
use cemon_core::{Engine, Event, Time};
use tokio::sync::{oneshot, watch};

use crate::base::locked;
use crate::schema::task_spec::{Checked, TaskSpec};
use crate::store::{Record, Store, StoredTask};

/// A task keeps up to `MOST_REPORTS` reports in memory, or fewer if they have more than `MOST_ROWS` rows together.
const MOST_REPORTS: usize = 600;
const MOST_ROWS: usize = 30_000;

/// A task's latest reports, oldest first.
pub(crate) type Reports = VecDeque<Arc<Report>>;

#[derive(Debug, Clone)]
pub(crate) struct RegisteredTask {
    pub(crate) id: u64,
    pub(crate) spec: TaskSpec,
    /// Whether it comes from the configuration.
    pub(crate) configured: bool,
    /// The task's reports. The channel is closed when the task ends.
    pub(crate) reports: watch::Receiver<Reports>,
}

#[derive(Debug)]
struct Entry {
    registered: RegisteredTask,
    sender: watch::Sender<Reports>,
    /// How many reports the task made in earlier runs.
    earlier: u64,
}

#[derive(Debug, Default)]
struct State {
    tasks: BTreeMap<TaskId, Entry>,
    last_id: u64,
    waiting: HashMap<QueryId, oneshot::Sender<Event>>,
}

/// Methods that take the engine must be called on its thread, so that no event comes before its task or query is
/// registered.
#[derive(Debug, Clone)]
pub(crate) struct TaskRegistry {
    state: Arc<Mutex<State>>,
    store: Store,
}

impl TaskRegistry {
    pub(crate) fn new(store: Store, last_id: u64) -> Self {
        Self { state: Arc::new(State { last_id, ..State::default() }.into()), store }
    }

    /// The tasks, oldest first.
    pub(crate) fn tasks(&self) -> Vec<RegisteredTask> {
        locked(&self.state).tasks.values().map(|entry| entry.registered.clone()).collect()
    }

    pub(crate) fn task(&self, id: u64) -> Option<RegisteredTask> {
        locked(&self.state).tasks.values().find(|entry| entry.registered.id == id).map(|entry| entry.registered.clone())
    }

    fn start(
        &self,
        engine: &mut Engine,
        now: Time,
        Checked { spec, task }: Checked,
        stored: (u64, bool, u64),
    ) -> Result<RegisteredTask, TaskError> {
        let ((id, configured, earlier), (sender, reports)) = (stored, watch::channel(Reports::new()));
        let (own, registered) = (engine.add_task(now, task)?, RegisteredTask { id, spec, configured, reports });
        let mut state = locked(&self.state);
        state.last_id = state.last_id.max(id);
        state.tasks.insert(own, Entry { registered: registered.clone(), sender, earlier });
        Ok(registered)
    }

    pub(crate) fn add(
        &self,
        engine: &mut Engine,
        now: Time,
        task: Checked,
        configured: bool,
    ) -> Result<RegisteredTask, TaskError> {
        let id = locked(&self.state).last_id + 1;
        let registered = self.start(engine, now, task, (id, configured, 0))?;
        self.store.write(Record::Task(id, serde_json::to_string(&registered.spec).unwrap_or_default(), configured));
        Ok(registered)
    }

    /// Starts the tasks of the last run again.
    pub(crate) fn restore(&self, engine: &mut Engine, now: Time, tasks: Vec<StoredTask>) {
        for StoredTask { id, spec, configured, last_report } in tasks {
            let task = serde_json::from_value(spec).map_err(|error| error.to_string());
            let started = task.and_then(|task| {
                self.start(engine, now, task, (id, configured, last_report)).map_err(|error| error.to_string())
            });
            if let Err(cause) = started {
                tracing::error!("the stored task {id} is not started: {cause}");
            }
        }
    }

    pub(crate) fn remove(&self, engine: &mut Engine, id: u64) -> bool {
        let mut state = locked(&self.state);
        let Some(own) = state.tasks.iter().find(|(_, entry)| entry.registered.id == id).map(|(&own, _)| own) else {
            return false;
        };
        state.tasks.remove(&own);
        self.store.write(Record::TaskEnded(id));
        engine.remove_task(own)
    }

    /// Makes these the configuration's tasks. Those that it already had keep running.
    pub(crate) fn configure(&self, engine: &mut Engine, now: Time, mut wanted: Vec<Checked>) {
        for registered in self.tasks().into_iter().filter(|registered| registered.configured) {
            match wanted.iter().position(|task| task.spec == registered.spec) {
                Some(index) => _ = wanted.remove(index),
                None => _ = self.remove(engine, registered.id),
            }
        }
        for error in wanted.into_iter().filter_map(|task| self.add(engine, now, task, true).err()) {
            tracing::error!("a task of the configuration is not started: {error}");
        }
    }

    pub(crate) fn expect(&self, id: QueryId) -> oneshot::Receiver<Event> {
        let (sender, receiver) = oneshot::channel();
        locked(&self.state).waiting.insert(id, sender);
        receiver
    }

    pub(super) fn answer(&self, id: QueryId, event: Event) {
        // Whoever asked may have hung up.
        locked(&self.state).waiting.remove(&id).and_then(|sender| sender.send(event).ok());
    }

    pub(super) fn report(&self, mut report: Report) {
        let state = locked(&self.state);
        let Some(entry) = state.tasks.get(&report.task) else { return };
        report.number += entry.earlier;
        let report = Arc::new(report);
        self.store.write(Record::Report(entry.registered.id, Arc::clone(&report)));
        entry.sender.send_modify(|reports| {
            reports.push_back(report);
            let mut rows = 0;
            let fits = |report: &&Arc<Report>| {
                rows += report.rows.len();
                rows <= MOST_ROWS
            };
            let kept = reports.iter().rev().take(MOST_REPORTS).take_while(fits).count();
            reports.drain(..reports.len() - kept);
        });
    }
}
