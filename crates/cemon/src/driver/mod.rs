//! The engine's thread. Everything else reaches the engine through a [`Handle`].

mod backlog;
mod questions;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use cemon_core::{ConnectionId, Engine, Event, Input, Output, PlanResult, Time};
use cemon_openflow::{Dpid, Message, Version};
use foldhash::HashMap;
use tokio::sync::{Semaphore, mpsc as channel, oneshot, watch};

pub(crate) use self::backlog::Backlog;
use self::backlog::Share;
use self::questions::{Question, Questions};
use crate::base::{Clock, locked};

/// How long the engine takes inputs before it looks at its timers and sends.
const BATCH: Duration = Duration::from_millis(5);

/// With `MANY_SWITCHES`, turns are at least `TURN_GAP` apart on average over `BURST`. Waking the engine for each of a
/// thousand replies would take longer than reading them.
const MANY_SWITCHES: usize = 100;
const TURN_GAP: Duration = Duration::from_millis(1);
const BURST: Duration = Duration::from_millis(10);

const LONGEST_TURN: Duration = Duration::from_millis(500);

/// How often the log says that the interval is stretched.
const WARNING_GAP: Duration = Duration::from_secs(60);
/// Questions that may wait for the engine. More wait their turn outside, so that HTTP clients cannot crowd out switches.
const QUESTIONS: usize = 2;

pub(crate) type Outgoing = Vec<(u32, Message)>;

/// A switch, and its IP address unless it is behind a Unix socket.
type Peer = (Dpid, Option<IpAddr>);

pub(crate) enum Command {
    /// A new connection, and where its messages go. Dropping the sender closes it.
    Open(ConnectionId, channel::UnboundedSender<Outgoing>),
    /// What a connection received, and its share of the connection's queue.
    Inputs(ConnectionId, Time, Vec<Input>, Share),
    Planned(PlanResult),
    Run(Box<dyn FnOnce(&mut Engine) + Send>),
    /// A question's turn in the queue. The question itself waits in [`Questions`].
    Answer,
    Stop,
}

#[derive(Debug, Clone)]
pub(crate) struct Handle {
    pub(crate) clock: Clock,
    pub(crate) versions: &'static [Version],
    /// The bytes that wait for the engine.
    backlog: Arc<AtomicUsize>,
    commands: mpsc::Sender<Command>,
    questions: mpsc::Sender<Question>,
    connections: Arc<AtomicU64>,
    peers: Arc<Mutex<BTreeMap<u64, Peer>>>,
    turns: Arc<Semaphore>,
    alive: watch::Receiver<()>,
}

impl Handle {
    pub(crate) fn send(&self, command: Command) {
        // The send fails only if the engine has stopped, and then the daemon is about to stop too.
        self.commands.send(command).ok();
    }

    /// A counter for the bytes of a new connection that wait for the engine.
    pub(crate) fn new_backlog(&self) -> Backlog {
        Backlog::new(Arc::clone(&self.backlog))
    }

    pub(crate) fn next_connection(&self) -> ConnectionId {
        ConnectionId(self.connections.fetch_add(1, Ordering::Relaxed))
    }

    /// Notes who is at the other end of a connection, or that it has ended.
    pub(crate) fn set_peer(&self, ConnectionId(id): ConnectionId, peer: Option<Peer>) {
        match peer {
            Some(peer) => locked(&self.peers).insert(id, peer),
            None => locked(&self.peers).remove(&id),
        };
    }

    /// The address of each attached switch, by its newest connection.
    pub(crate) fn peers(&self) -> std::collections::HashMap<Dpid, Option<IpAddr>> {
        locked(&self.peers).values().copied().collect()
    }

    /// Has the engine's thread do something, before any later order.
    pub(crate) fn tell(&self, order: impl FnOnce(&mut Engine) + Send + 'static) {
        self.send(Command::Run(Box::new(order)));
    }

    /// Copies something from the engine, perhaps ahead of what waits for it. `None` if the engine has stopped.
    pub(crate) async fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&mut Engine) -> T + Send + 'static,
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

    /// Like [`change`](Self::change), but without waiting behind HTTP clients.
    pub(crate) async fn change_first<T: Send + 'static>(
        &self,
        order: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> Option<T> {
        let (answer, answered) = oneshot::channel();
        self.tell(move |engine| _ = answer.send(order(engine)));
        answered.await.ok()
    }

    pub(crate) async fn stopped(&self) {
        self.alive.clone().changed().await.ok();
    }
}

/// Takes the engine's results, on the engine's thread. Before the stop it must not wait for anything.
pub(crate) trait Listener: Send {
    fn take(&mut self, engine: &mut Engine, event: Event);
    /// Called after each turn of the engine, and at least once in [`LONGEST_TURN`].
    fn tick(&mut self, engine: &mut Engine, now: Time);
    /// Called last. The engine does nothing after it.
    fn stop(&mut self, engine: &mut Engine, now: Time);
}

/// Gives the engine its thread. Readings for the other instances of a cluster go to `shared`.
pub(crate) fn start(
    engine: Engine,
    clock: Clock,
    listener: Box<dyn Listener>,
    shared: channel::Sender<Vec<u8>>,
) -> std::io::Result<Handle> {
    let ((commands, received), (running, alive)) = (mpsc::channel(), watch::channel(()));
    let (asking, questions) = Questions::new();
    let handle = Handle {
        clock,
        versions: engine.config().versions(),
        backlog: Arc::default(),
        commands,
        connections: Arc::default(),
        peers: Arc::default(),
        questions: asking,
        turns: Semaphore::new(QUESTIONS).into(),
        alive,
    };
    let mut driver = Driver {
        engine,
        connections: HashMap::default(),
        now: Time::ZERO,
        listener,
        questions,
        warned: None,
        paced: Time::ZERO,
        is_stopping: false,
        shared,
        handle: handle.clone(),
    };
    std::thread::Builder::new().name("engine".to_owned()).spawn(move || {
        let _running = running;
        while !driver.is_stopping {
            driver.turn(&received);
        }
        driver.listener.stop(&mut driver.engine, clock.now());
        // The process is about to end, which frees a million flows faster than dropping them does.
        std::mem::forget(driver.engine);
    })?;
    Ok(handle)
}

struct Driver {
    engine: Engine,
    /// The time up to which the engine has had its inputs.
    now: Time,
    listener: Box<dyn Listener>,
    questions: Questions,
    warned: Option<Instant>,
    /// When the next turn would be due if none had come early.
    paced: Time,
    is_stopping: bool,
    connections: HashMap<ConnectionId, channel::UnboundedSender<Outgoing>>,
    /// Readings for the other instances of a cluster.
    shared: channel::Sender<Vec<u8>>,
    handle: Handle,
}

impl Driver {
    fn turn(&mut self, commands: &mpsc::Receiver<Command>) {
        let clock = self.handle.clock;
        let mut next = commands.recv_timeout(LONGEST_TURN.min(self.engine.deadline() - clock.now())).ok();
        let begun = Instant::now();
        // While replies are still queued the engine's clock stays behind, so that their wait here causes no timeout.
        let is_drained = loop {
            let Some(command) = next else { break true };
            self.now = self.execute(command).unwrap_or(self.now);
            if begun.elapsed() >= BATCH {
                break self.handle.backlog.load(Ordering::Relaxed) == 0;
            }
            next = commands.try_recv().ok();
        };
        self.now = if is_drained { clock.now() } else { self.now };
        self.engine.set_lag(clock.now() - self.now);
        self.engine.tick(self.now);
        self.engine.set_lag(clock.now() - self.now);
        let may_warn = self.warned.is_none_or(|when| when.elapsed() >= WARNING_GAP);
        if let Some(interval) = self.engine.stretched().filter(|_| may_warn) {
            tracing::warn!("overloaded: the interval is stretched to {:.1} s", interval.as_secs_f64());
            self.warned = Some(Instant::now());
        }
        self.perform();
        self.listener.tick(&mut self.engine, clock.now());
        if !is_drained {
            self.questions.answer_early(&mut self.engine, Instant::now);
        } else if self.connections.len() >= MANY_SWITCHES {
            let now = clock.now();
            self.paced = self.paced.max(now).min(now + BURST) + TURN_GAP;
            std::thread::sleep((self.paced - now).saturating_sub(BURST).min(self.engine.deadline() - now));
        }
    }

    /// Runs a command. Returns when it arrived, if it is from a connection.
    fn execute(&mut self, command: Command) -> Option<Time> {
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
            Command::Answer => self.questions.answer_in_turn(&mut self.engine),
            Command::Stop => self.is_stopping = true,
        }
        None
    }

    fn perform(&mut self) {
        let mut outgoing = HashMap::<ConnectionId, Outgoing>::default();
        while let Some(output) = self.engine.poll_output() {
            match output {
                Output::Send { connection, xid, message, .. } => {
                    outgoing.entry(connection).or_default().push((xid, message))
                }
                Output::Close(connection) => _ = self.connections.remove(&connection),
                Output::Event(event) => self.listener.take(&mut self.engine, *event),
                Output::Share(readings) => _ = self.shared.try_send(readings),
                Output::Plan(job) => {
                    let handle = self.handle.clone();
                    std::thread::spawn(move || handle.send(Command::Planned(job.run())));
                }
                _ => {}
            }
        }
        for (connection, messages) in outgoing {
            // The send fails only if the connection has just closed, and its `Detached` input is then on its way.
            self.connections.get(&connection).and_then(|sender| sender.send(messages).ok());
        }
    }
}
