//! The traffic of the last minutes. It has a thread of its own, so that no question holds up the engine.

mod answer;
mod dimension;
mod window;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::{Arc, PoisonError, RwLock, mpsc};
use std::time::Duration;

use cemon_core::traffic::{Batch, Bits, Conversation, Count, Directory, Header, Outcome, Route};
use cemon_core::{Endpoint, PortSample, Time};
use foldhash::HashMap;
use tokio::sync::Semaphore;

pub(crate) use self::answer::{Findings, Group, Question};
pub(crate) use self::dimension::{Cell, Dimension, OUTCOMES};
use self::window::{Key, Window};

/// The questions that are worked on at once.
const QUESTIONS: usize = 2;
/// The batches that may wait for the thread. A further one is lost, and its time marked as missing.
const QUEUE: usize = 64;
/// How long a port that is no longer read, and a time with something missing, are remembered.
const MEMORY: Duration = Duration::from_secs(30 * 60);

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
struct Stored {
    conversation: Conversation,
    is_repeat: bool,
}

/// A conversation loses first its TCP and UDP ports, then its headers and hosts, and last its route.
impl Key for Stored {
    fn coarser(&self, level: u8) -> Option<Self> {
        let Conversation { headers, route, .. } = &self.conversation;
        let conversation = match level {
            0 => Conversation { headers: headers.without(Bits::of(&Header::PORTS)), ..self.conversation.clone() },
            1 => Conversation { route: Arc::clone(route), ..Conversation::default() },
            2 => Conversation {
                route: Arc::new(Route { outcome: route.outcome, ..Route::default() }),
                ..Conversation::default()
            },
            _ => return None,
        };
        Some(Self { conversation, ..*self })
    }
}

impl Key for Endpoint {
    fn coarser(&self, _: u8) -> Option<Self> {
        None
    }
}

#[derive(Debug, Default)]
struct State {
    rows: Window<Stored>,
    /// What ports have sent by their own counters, and the time between the last two readings of each.
    ports: Window<Endpoint>,
    polled: HashMap<Endpoint, Range<Time>>,
    directory: Directory,
    /// The times in which a switch or a source was missing.
    gaps: VecDeque<Range<Time>>,
    /// All bytes since the start, by their outcome.
    bytes: HashMap<Option<Outcome>, u64>,
}

enum Update {
    Rows(Batch, Directory),
    Round { during: Range<Time>, ports: Vec<PortSample>, is_partial: bool, directory: Directory },
}

impl State {
    fn add_gap(&mut self, gap: Range<Time>) {
        self.gaps.retain(|old| gap.end - old.end < MEMORY);
        match self.gaps.back_mut().filter(|last| last.end >= gap.start) {
            Some(last) => *last = last.start.min(gap.start)..last.end.max(gap.end),
            None => self.gaps.push_back(gap),
        }
    }

    fn take(&mut self, update: Update) {
        match update {
            Update::Rows(Batch { from, to, rows }, directory) => {
                for row in rows.iter().filter(|row| !row.is_repeat) {
                    let bytes = self.bytes.entry(row.conversation.route.outcome).or_default();
                    *bytes = bytes.saturating_add(row.count.unsigned().1);
                }
                let stored = rows
                    .into_iter()
                    .map(|it| (Stored { conversation: it.conversation, is_repeat: it.is_repeat }, it.count));
                self.rows.add(from, to, stored);
                self.directory = directory;
            }
            Update::Round { during, ports, is_partial, directory } => {
                self.polled.extend(ports.iter().map(|sample| (sample.port, sample.from..sample.to)));
                self.polled.retain(|_, read| during.end - read.end < MEMORY);
                let moved = ports.iter().filter(|sample| sample.count != Count::ZERO);
                self.ports.add(during.start, during.end, moved.map(|sample| (sample.port, sample.count)));
                self.directory = directory;
                if is_partial {
                    self.add_gap(during);
                }
            }
        }
    }
}

#[derive(Debug, Clone)]
pub(crate) struct RecentTraffic {
    updates: mpsc::SyncSender<Update>,
    lost: mpsc::Sender<Range<Time>>,
    state: Arc<RwLock<State>>,
    turns: Arc<Semaphore>,
}

impl RecentTraffic {
    pub(crate) fn start() -> std::io::Result<Self> {
        let ((updates, received), (lost, losses)) = (mpsc::sync_channel(QUEUE), mpsc::channel());
        let state = Arc::<RwLock<State>>::default();
        let written = Arc::clone(&state);
        std::thread::Builder::new().name("live".to_owned()).spawn(move || {
            for update in received {
                let mut state = written.write().unwrap_or_else(PoisonError::into_inner);
                losses.try_iter().for_each(|gap| state.add_gap(gap));
                state.take(update);
            }
        })?;
        Ok(Self { updates, lost, state, turns: Semaphore::new(QUESTIONS).into() })
    }

    fn send(&self, during: Range<Time>, update: Update) {
        if self.updates.try_send(update).is_err() {
            self.lost.send(during).ok();
        }
    }

    /// Queues rows, and never waits.
    pub(crate) fn add(&self, batch: Batch, directory: Directory) {
        self.send(batch.from..batch.to, Update::Rows(batch, directory));
    }

    /// Queues what the ports' counters have shown in a round, and whether anything was missing in it.
    pub(crate) fn add_round(
        &self,
        during: Range<Time>,
        ports: Vec<PortSample>,
        is_partial: bool,
        directory: Directory,
    ) {
        self.send(during.clone(), Update::Round { during, ports, is_partial, directory });
    }

    /// Reads on a thread that may block. `None` if the daemon is stopping.
    async fn read<T: Send + 'static>(&self, read: impl FnOnce(&State) -> T + Send + 'static) -> Option<T> {
        let (turn, state) = (Arc::clone(&self.turns).acquire_owned().await.ok()?, Arc::clone(&self.state));
        let read = move || (read(&state.read().unwrap_or_else(PoisonError::into_inner)), turn).0;
        tokio::task::spawn_blocking(read).await.ok()
    }

    pub(crate) async fn answer(&self, question: Question) -> Option<Findings> {
        self.read(move |state| state.answer(&question)).await
    }

    /// All bytes since the start, by their outcome.
    pub(crate) async fn bytes(&self) -> Option<HashMap<Option<Outcome>, u64>> {
        self.read(|state| state.bytes.clone()).await
    }
}
