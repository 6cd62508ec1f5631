use std::collections::VecDeque;
use std::time::Duration;

use cemon_core::{Config, Engine, Event, Time};

use crate::attachment::{Attachment, Hook};
use crate::{FiveTuple, Network, Packet};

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
    attachment: Attachment,
}

impl Simulation {
    /// Attaches every switch.
    pub fn new(config: Config, network: Network) -> Self {
        let attachment = Attachment::new(0, &network);
        let mut simulation =
            Self { engine: Engine::new(config), network, damage: VecDeque::new(), now: Time::ZERO, attachment };
        (0..simulation.network.switches.len()).for_each(|switch| simulation.connect(switch));
        simulation
    }

    #[doc(hidden)]
    pub fn set_hook(&mut self, hook: Hook) {
        self.attachment.hook = Some(hook);
    }

    /// The virtual time.
    pub fn now(&self) -> Time {
        self.now
    }

    /// Gives a switch a new connection.
    pub fn connect(&mut self, switch: usize) {
        self.attachment.connect(self.now, &mut self.engine, &mut self.network, switch);
    }

    /// Closes a switch's connection.
    pub fn disconnect(&mut self, switch: usize) {
        self.attachment.disconnect(self.now, &mut self.engine, &mut self.network, switch);
    }

    /// Replaces the engine, as if the program had been killed and started again.
    pub fn restart(&mut self, config: Config) {
        self.engine = Engine::new(config);
        (0..self.network.switches.len()).for_each(|switch| self.connect(switch));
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
        self.attachment.events.drain(..).collect()
    }

    /// Runs for a while.
    pub fn run_for(&mut self, duration: Duration) {
        self.run_until(self.now + duration);
    }

    /// Runs up to a time, and through all that is due then.
    pub fn run_until(&mut self, end: Time) {
        loop {
            self.settle();
            let next = self.attachment.deadline(&self.engine).min(self.network.deadline());
            self.now = self.now.max(next.min(end));
            if next > end {
                return;
            }
            self.network.tick(self.now);
            self.attachment.tick(self.now, &mut self.engine);
        }
    }

    /// Passes messages until none are left.
    fn settle(&mut self) {
        while self.attachment.pass(self.now, &mut self.engine, &mut self.network, &mut self.damage) {}
    }
}
