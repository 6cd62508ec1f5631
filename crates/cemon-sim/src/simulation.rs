use std::collections::VecDeque;
use std::time::Duration;

use cemon_core::{Config, ConnectionId, Engine, Event, Input, Output, Session, Time};

use crate::{FiveTuple, HashMap, Network, Packet};

/// Events that are kept until they are taken. The oldest go first.
const MOST_EVENTS: usize = 1_000_000;

fn inflict(damage: &mut VecDeque<(u16, u8)>, mut bytes: &mut [u8]) {
    while let Some((gap, byte)) = damage.pop_front() {
        let Some(hit) = bytes.get_mut(usize::from(gap)) else {
            return damage.push_front((gap - bytes.len() as u16, byte));
        };
        *hit = byte;
        bytes = &mut bytes[usize::from(gap) + 1..];
    }
}

/// CeMon's engine attached to an emulated network, on a clock that jumps from deadline to deadline.
/// Messages are encoded and decoded as on a real connection, and take no time.
#[derive(Debug)]
pub struct Simulation {
    /// The monitor.
    pub engine: Engine,
    /// What it monitors.
    pub network: Network,
    /// Damage to what the switches send: how many bytes pass, and what replaces the one after them.
    #[doc(hidden)]
    pub damage: VecDeque<(u16, u8)>,
    now: Time,
    sessions: Vec<Option<(ConnectionId, Session)>>,
    switch_of: HashMap<ConnectionId, usize>,
    connections: u64,
    events: VecDeque<Event>,
}

impl Simulation {
    /// Attaches every switch.
    pub fn new(config: Config, network: Network) -> Self {
        let sessions = network.switches.iter().map(|_| None).collect();
        let mut simulation = Self {
            engine: Engine::new(config),
            network,
            damage: VecDeque::new(),
            now: Time::ZERO,
            sessions,
            switch_of: HashMap::default(),
            connections: 0,
            events: VecDeque::new(),
        };
        (0..simulation.sessions.len()).for_each(|switch| simulation.connect(switch));
        simulation
    }

    /// The virtual time.
    pub fn now(&self) -> Time {
        self.now
    }

    /// Gives a switch a new connection.
    pub fn connect(&mut self, switch: usize) {
        self.disconnect(switch);
        if let Some(target) = self.network.switches.get_mut(switch) {
            target.connect();
            self.connections += 1;
            self.switch_of.insert(ConnectionId(self.connections), switch);
            self.sessions[switch] =
                Some((ConnectionId(self.connections), Session::new(self.now, self.engine.config().versions())));
        }
    }

    /// Closes a switch's connection.
    pub fn disconnect(&mut self, switch: usize) {
        if let Some((connection, _)) = self.sessions.get_mut(switch).and_then(Option::take) {
            self.network.switches[switch].disconnect();
            self.switch_of.remove(&connection);
            self.engine.handle(self.now, connection, Input::Detached);
        }
    }

    /// Replaces the engine, as if the program had been killed and started again.
    pub fn restart(&mut self, config: Config) {
        self.engine = Engine::new(config);
        (0..self.sessions.len()).for_each(|switch| self.connect(switch));
    }

    /// Runs up to the packet's time and sends it. Its hosts are placed if they are new.
    pub fn send(&mut self, packet: &Packet) {
        self.run_until(packet.time);
        self.meet_hosts(&packet.flow);
        self.network.send(self.now, &packet.flow, packet.len);
    }

    pub(crate) fn meet_hosts(&mut self, flow: &FiveTuple) {
        if self.network.meet_host(self.now, flow.src) | self.network.meet_host(self.now, flow.dst) {
            self.settle();
        }
    }

    /// What the engine has announced since the last call.
    pub fn take_events(&mut self) -> Vec<Event> {
        self.events.drain(..).collect()
    }

    /// Runs for a while.
    pub fn run_for(&mut self, duration: Duration) {
        self.run_until(self.now + duration);
    }

    /// Runs up to a time, and through all that is due then.
    pub fn run_until(&mut self, end: Time) {
        loop {
            self.settle();
            let sessions = self.sessions.iter().flatten().map(|(_, session)| session.deadline());
            let next = sessions.fold(self.engine.deadline().min(self.network.deadline()), Time::min);
            self.now = self.now.max(next.min(end));
            if next > end {
                return;
            }
            self.network.tick(self.now);
            self.engine.tick(self.now);
        }
    }

    /// Passes messages until none are left.
    fn settle(&mut self) {
        loop {
            let mut active = false;
            while let Some(output) = self.engine.poll_output() {
                active = true;
                self.perform(output);
            }
            for switch in 0..self.sessions.len() {
                active |= self.exchange(switch);
            }
            if !active {
                return;
            }
            self.engine.tick(self.now);
        }
    }

    fn perform(&mut self, output: Output) {
        match output {
            Output::Send { connection, xid, message, .. } => {
                if let Some((_, session)) =
                    self.switch_of.get(&connection).and_then(|&switch| self.sessions[switch].as_mut())
                {
                    session.send(xid, &message);
                }
            }
            Output::Close(connection) => {
                self.switch_of.get(&connection).copied().into_iter().for_each(|switch| self.disconnect(switch))
            }
            Output::Plan(job) => self.engine.adopt(job.run()),
            Output::Event(event) => {
                self.events.drain(..usize::from(self.events.len() == MOST_EVENTS));
                self.events.push_back(*event);
            }
            _ => {}
        }
    }

    /// Moves one connection's bytes both ways. Returns whether there were any.
    fn exchange(&mut self, switch: usize) -> bool {
        let Some((connection, session)) = &mut self.sessions[switch] else { return false };
        let mut alive = session.tick(self.now).is_ok();
        let sent = session.unsent().len();
        if sent > 0 {
            self.network.control(self.now, switch, session.unsent());
            session.sent(sent);
        }
        let mut bytes = self.network.switches[switch].take_unsent();
        inflict(&mut self.damage, &mut bytes);
        if sent == 0 && bytes.is_empty() && alive {
            return false;
        }
        let mut inputs = Vec::new();
        alive &= bytes.is_empty() || session.receive(self.now, &bytes, &mut inputs).is_ok();
        inputs.into_iter().chain(session.spent()).for_each(|input| self.engine.handle(self.now, *connection, input));
        if !alive {
            self.disconnect(switch);
        }
        true
    }
}
