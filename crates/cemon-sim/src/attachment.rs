//! One engine's connections to the emulated switches. Messages are encoded and decoded, and take no time.

use std::collections::VecDeque;

use cemon_core::{ConnectionId, Engine, Event, Input, Output, Session, Time};

use crate::{HashMap, Network};

/// Events that are kept until they are taken. The oldest go first.
const MOST_EVENTS: usize = 1_000_000;

/// Called after each input and each tick of an engine, so that a test can check it there.
pub type Hook = fn(&mut Engine);

/// How many bytes pass, and what replaces the one after them.
pub(crate) type Damage = VecDeque<(u16, u8)>;

fn inflict(damage: &mut Damage, mut bytes: &mut [u8]) {
    while let Some((gap, byte)) = damage.pop_front() {
        let Some(hit) = bytes.get_mut(usize::from(gap)) else {
            return damage.push_front((gap - bytes.len() as u16, byte));
        };
        *hit = byte;
        bytes = &mut bytes[usize::from(gap) + 1..];
    }
}

#[derive(Debug, Default)]
pub(crate) struct Attachment {
    /// The engine's number among the controllers of each switch.
    controller: usize,
    sessions: Vec<Option<(ConnectionId, Session)>>,
    switch_of: HashMap<ConnectionId, usize>,
    connections: u64,
    pub(crate) events: VecDeque<Event>,
    /// The engine's messages for the other instances of a cluster.
    pub(crate) shared: Vec<Vec<u8>>,
    pub(crate) hook: Option<Hook>,
}

impl Attachment {
    pub(crate) fn new(controller: usize, network: &Network) -> Self {
        Self { controller, sessions: network.switches.iter().map(|_| None).collect(), ..Self::default() }
    }

    pub(crate) fn connect(&mut self, now: Time, engine: &mut Engine, network: &mut Network, switch: usize) {
        self.disconnect(now, engine, network, switch);
        if let Some(target) = network.switches.get_mut(switch) {
            target.connect_to(self.controller);
            self.connections += 1;
            self.switch_of.insert(ConnectionId(self.connections), switch);
            self.sessions[switch] =
                Some((ConnectionId(self.connections), Session::new(now, engine.config().versions())));
        }
    }

    pub(crate) fn disconnect(&mut self, now: Time, engine: &mut Engine, network: &mut Network, switch: usize) {
        if let Some((connection, _)) = self.sessions.get_mut(switch).and_then(Option::take) {
            network.switches[switch].disconnect_from(self.controller);
            self.switch_of.remove(&connection);
            engine.handle(now, connection, Input::Detached);
            self.hook.inspect(|hook| hook(engine));
        }
    }

    /// When the engine or one of its sessions is next due.
    pub(crate) fn deadline(&self, engine: &Engine) -> Time {
        self.sessions.iter().flatten().map(|(_, session)| session.deadline()).fold(engine.deadline(), Time::min)
    }

    pub(crate) fn tick(&self, now: Time, engine: &mut Engine) {
        engine.tick(now);
        self.hook.inspect(|hook| hook(engine));
    }

    /// Passes the messages that wait, and then lets the engine send more. Returns whether there were any.
    pub(crate) fn pass(&mut self, now: Time, engine: &mut Engine, network: &mut Network, damage: &mut Damage) -> bool {
        let mut active = false;
        while let Some(output) = engine.poll_output() {
            active = true;
            self.perform(now, engine, network, output);
        }
        for switch in 0..self.sessions.len() {
            active |= self.exchange(now, engine, network, damage, switch);
        }
        if active {
            self.tick(now, engine);
        }
        active
    }

    fn perform(&mut self, now: Time, engine: &mut Engine, network: &mut Network, output: Output) {
        match output {
            Output::Send { connection, xid, message, .. } => {
                if let Some((_, session)) =
                    self.switch_of.get(&connection).and_then(|&switch| self.sessions[switch].as_mut())
                {
                    session.send(xid, &message);
                }
            }
            Output::Close(connection) => {
                if let Some(&switch) = self.switch_of.get(&connection) {
                    self.disconnect(now, engine, network, switch);
                }
            }
            Output::Plan(job) => engine.adopt(job.run()),
            Output::Event(event) => {
                self.events.drain(..usize::from(self.events.len() == MOST_EVENTS));
                self.events.push_back(*event);
            }
            Output::Share(message) => self.shared.push(message),
            _ => {}
        }
    }

    /// Moves one connection's bytes both ways. Returns whether there were any.
    fn exchange(
        &mut self,
        now: Time,
        engine: &mut Engine,
        network: &mut Network,
        damage: &mut Damage,
        switch: usize,
    ) -> bool {
        let Some((connection, session)) = &mut self.sessions[switch] else { return false };
        let mut alive = session.tick(now).is_ok();
        let sent = session.unsent().len();
        if sent > 0 {
            network.control_from(now, self.controller, switch, session.unsent());
            session.sent(sent);
        }
        let source = &mut network.switches[switch];
        let mut bytes = if now < source.stalled_until { Vec::new() } else { source.take_unsent_to(self.controller) };
        inflict(damage, &mut bytes);
        if sent == 0 && bytes.is_empty() && alive {
            return false;
        }
        let mut inputs = Vec::new();
        alive &= bytes.is_empty() || session.receive(now, &bytes, &mut inputs).is_ok();
        for input in inputs.into_iter().chain(session.spent()) {
            engine.handle(now, *connection, input);
            self.hook.inspect(|hook| hook(engine));
        }
        if !alive {
            self.disconnect(now, engine, network, switch);
        }
        true
    }
}
