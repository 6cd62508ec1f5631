//! The engine's thread. Everything else reaches the engine through a [`Handle`].

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock, mpsc};
use std::time::{Duration, Instant};

use cemon_core::{Config, ConnectionId, Engine, Event, Input, Output, PlanResult, Time};
use cemon_openflow::{Message, Version};
use tokio::sync::{Semaphore, mpsc as channel, oneshot, watch};

use super::Clock;
use super::backlog::Share;
use super::board::Board;
use super::questions::{Question, Questions};
use super::recorder::Recorder;
use crate::api::MetricOptions;
use crate::cluster::ClusterStatus;
use crate::ipfix::Exporter;
use crate::live::Live;
use crate::sources;
use crate::store::{Legacy, Record, Store};

/// How long the engine takes inputs before it looks at its timers and sends.
const BATCH: Duration = Duration::from_millis(5);

/// How often the log says that the interval is stretched.
const COMPLAINTS: Duration = Duration::from_secs(60);
/// Questions that may wait for the engine. More wait their turn outside, so that HTTP clients cannot crowd out switches.
const QUESTIONS: usize = 2;

pub(super) type Outgoing = Vec<(u32, Message)>;

pub(super) enum Command {
    /// A new connection, and where its messages go. Dropping the sender closes it.
    Open(ConnectionId, channel::UnboundedSender<Outgoing>),
    /// What a connection received, and its share of the connection's queue.
    Inputs(ConnectionId, Time, Vec<Input>, Share),
    Planned(PlanResult),
    Run(Box<dyn FnOnce(&mut Engine) + Send>),
    /// The place of one of the [`Questions`].
    Answer,
}

#[derive(Debug, Clone)]
pub(crate) struct Handle {
    pub(crate) clock: Clock,
    pub(crate) board: Board,
    pub(crate) store: Store,
    pub(crate) live: Live,
    pub(crate) sources: sources::Shared,
    pub(crate) ipfix: Option<Exporter>,
    pub(crate) metrics: watch::Sender<MetricOptions>,
    pub(crate) cluster: watch::Sender<Option<ClusterStatus>>,
    /// Where switches connect to, once that is open.
    pub(crate) listening: Arc<OnceLock<SocketAddr>>,
    pub(super) versions: &'static [Version],
    /// The bytes that wait for the engine.
    pub(super) backlog: Arc<AtomicUsize>,
    commands: mpsc::Sender<Command>,
    questions: mpsc::Sender<Question>,
    connections: Arc<AtomicU64>,
    turns: Arc<Semaphore>,
    alive: watch::Receiver<()>,
}

impl Handle {
    pub(super) fn send(&self, command: Command) {
        // If the engine has stopped, the daemon is about to.
        self.commands.send(command).ok();
    }

    pub(super) fn next_connection(&self) -> ConnectionId {
        ConnectionId(self.connections.fetch_add(1, Ordering::Relaxed))
    }

    /// Has the engine's thread do something, before any later order.
    pub(crate) fn tell(&self, order: impl FnOnce(&mut Engine) + Send + 'static) {
        self.send(Command::Run(Box::new(order)));
    }

    /// Reads from the engine, perhaps ahead of what waits for it. `None` if the engine has stopped.
    pub(crate) async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&Engine) -> T + Send + 'static,
    ) -> Option<T> {
        let turn = Arc::clone(&self.turns).acquire_owned().await.ok()?;
        let (answer, answered) = oneshot::channel();
        self.questions.send(Box::new(move |engine| _ = (answer.send(question(engine)), turn))).ok()?;
        self.send(Command::Answer);
        answered.await.ok()
    }

    /// Changes the engine for an HTTP client, and waits for the result.
    pub(crate) async fn change<T: Send + 'static>(
        &self,
        order: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Option<T> {
        let turn = Arc::clone(&self.turns).acquire_owned().await.ok()?;
        self.change_first(move |engine| (order(engine), drop(turn)).0).await
    }

    /// The same, without waiting behind HTTP clients.
    pub(crate) async fn change_first<T: Send + 'static>(
        &self,
        order: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Option<T> {
        let (answer, answered) = oneshot::channel();
        self.tell(move |engine| _ = answer.send(order(engine)));
        answered.await.ok()
    }

    /// Whether a source beside OpenFlow, or a member of the cluster, is missing now.
    pub(crate) fn is_partial(&self) -> bool {
        self.sources.status.borrow().is_partial()
            || self.cluster.borrow().as_ref().is_some_and(|it| it.partial.is_some())
    }

    pub(super) async fn stopped(&self) {
        self.alive.clone().changed().await.ok();
    }
}

pub(super) fn start(
    mut config: Config,
    clock: Clock,
    (store, legacy): (Store, Legacy),
    ipfix: Option<Exporter>,
    shared: channel::Sender<Vec<u8>>,
) -> std::io::Result<Handle> {
    (config.last_flow_id, config.last_anomaly_id) = (legacy.last_flow_id, legacy.last_anomaly_id);
    let ((commands, received), (running, alive)) = (mpsc::channel(), watch::channel(()));
    let (versions, (asking, questions)) = (config.versions(), Questions::new());
    let handle = Handle {
        clock,
        board: Board::new(store.clone(), legacy.last_task_id),
        store,
        live: Live::start()?,
        sources: Default::default(),
        ipfix,
        metrics: Default::default(),
        cluster: Default::default(),
        listening: Arc::default(),
        versions,
        backlog: Arc::default(),
        commands,
        connections: Arc::default(),
        questions: asking,
        turns: Semaphore::new(QUESTIONS).into(),
        alive,
    };
    let mut driver = Driver {
        engine: Engine::new(config),
        connections: HashMap::new(),
        now: Time::ZERO,
        recorder: Recorder::default(),
        questions,
        complained: None,
        shared,
        handle: handle.clone(),
    };
    // Only from the first call on does it keep what ended flows carried.
    driver.engine.take_update();
    handle.board.restore(&mut driver.engine, clock.now(), legacy.tasks);
    std::thread::Builder::new().name("engine".to_owned()).spawn(move || {
        let _running = running;
        loop {
            driver.turn(&received);
        }
    })?;
    Ok(handle)
}

struct Driver {
    engine: Engine,
    /// The time up to which it has had its inputs.
    now: Time,
    recorder: Recorder,
    questions: Questions,
    complained: Option<Instant>,
    connections: HashMap<ConnectionId, channel::UnboundedSender<Outgoing>>,
    /// Readings for the other instances of a cluster.
    shared: channel::Sender<Vec<u8>>,
    handle: Handle,
}

impl Driver {
    fn turn(&mut self, commands: &mpsc::Receiver<Command>) {
        let clock = self.handle.clock;
        let mut next = commands.recv_timeout(self.engine.deadline() - clock.now()).ok();
        let begun = Instant::now();
        // Replies may still be queued, and they must not be timed out by the time that they wait there.
        let is_drained = loop {
            let Some(command) = next else { break true };
            self.now = self.obey(command).unwrap_or(self.now);
            if begun.elapsed() >= BATCH {
                break self.handle.backlog.load(Ordering::Relaxed) == 0;
            }
            next = commands.try_recv().ok();
        };
        self.now = if is_drained { clock.now() } else { self.now };
        self.engine.set_lag(clock.now() - self.now);
        self.engine.tick(self.now);
        self.engine.set_lag(clock.now() - self.now);
        let may_complain = self.complained.is_none_or(|when| when.elapsed() >= COMPLAINTS);
        if let Some(interval) = self.engine.stretched().filter(|_| may_complain) {
            tracing::warn!("overloaded: the interval is stretched to {:.1} s", interval.as_secs_f64());
            self.complained = Some(Instant::now());
        }
        self.perform();
        if !is_drained {
            self.questions.answer_early(&self.engine, Instant::now);
        }
    }

    /// Returns when the command arrived, if it is from a connection.
    fn obey(&mut self, command: Command) -> Option<Time> {
        match command {
            Command::Open(connection, sender) => _ = self.connections.insert(connection, sender),
            Command::Inputs(connection, arrived, inputs, _share) => {
                for input in inputs {
                    if matches!(input, Input::Detached) {
                        self.connections.remove(&connection);
                    }
                    self.engine.handle(arrived, connection, input);
                }
                return Some(arrived);
            }
            Command::Planned(result) => self.engine.adopt(result),
            Command::Run(function) => function(&mut self.engine),
            Command::Answer => self.questions.answer_in_turn(&self.engine),
        }
        None
    }

    fn announce(&mut self, event: Event) {
        let Handle { board, store, ipfix, .. } = &self.handle;
        match event {
            Event::Report(report) => board.report(report),
            Event::Answer(id, _) | Event::Loss(id, _) => board.answer(id, event),
            Event::Round(time) => self.recorder.round(&mut self.engine, time, &self.handle),
            Event::FlowEnded(flow) => {
                ipfix.iter().for_each(|ipfix| ipfix.ended(flow.clone()));
                store.write(Record::Flow(Box::new(flow)));
            }
            Event::Anomaly(anomaly) => {
                if let (None, Some(evidence)) = (anomaly.ended, anomaly.evidence.first()) {
                    tracing::info!(id = anomaly.id, "anomaly: a {} at {}", anomaly.kind.name(), evidence.subject);
                }
                store.write(Record::Anomaly(Box::new(anomaly)));
            }
            _ => {}
        }
    }

    fn perform(&mut self) {
        let mut outgoing = HashMap::<ConnectionId, Outgoing>::new();
        while let Some(output) = self.engine.poll_output() {
            match output {
                Output::Send { connection, xid, message, .. } => {
                    outgoing.entry(connection).or_default().push((xid, message))
                }
                Output::Close(connection) => _ = self.connections.remove(&connection),
                Output::Event(event) => self.announce(*event),
                Output::Share(readings) => _ = self.shared.try_send(readings),
                Output::Plan(job) => {
                    let handle = self.handle.clone();
                    std::thread::spawn(move || handle.send(Command::Planned(job.run())));
                }
                _ => {}
            }
        }
        for (connection, messages) in outgoing {
            // A connection that has just closed is about to say so.
            self.connections.get(&connection).and_then(|sender| sender.send(messages).ok());
        }
    }
}
