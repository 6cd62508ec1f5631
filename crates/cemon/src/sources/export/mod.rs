//! The thread that collects flow export, and hands its rows to the history once a second.

mod inbox;
mod status;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use cemon_core::Engine;
use cemon_core::traffic::Directory;
use cemon_openflow::Dpid;
use cemon_sources::export::{Collector, ExportRow, Harvest, Layout, Machine, Sender, SwitchLayout};
use tokio::sync::watch;

use self::inbox::Inbox;
pub(crate) use self::status::ExportStatus;
use super::{Shared, Sources};
use crate::driver::Handle;

/// How often the datagrams that have come are decoded, and after how many milliseconds their rows are handed on.
const DECODING: Duration = Duration::from_millis(100);
const HANDING_ON: i64 = 1_000;
/// How long the engine is given to describe the network. A busy one leaves the last description in use.
const PATIENCE: Duration = Duration::from_millis(200);
/// The addresses of which it is remembered whether they are this machine's.
const MOST_ADDRESSES: usize = 10_000;

/// Takes the rows of a second with its end, and whether records were lost. It may wait.
pub(crate) type TakeExport = dyn Fn(i64, Vec<ExportRow>, bool, &Directory) + Send;

/// The machine that has an address, or this one for a Unix socket. Only its own addresses can be bound to.
pub(crate) fn machine_of(address: Option<IpAddr>) -> Machine {
    let is_remote = |address: &IpAddr| !address.is_loopback() && UdpSocket::bind((*address, 0)).is_err();
    address.map(|it| it.to_canonical()).filter(is_remote).map_or(Machine::Local, Machine::Remote)
}

fn layout(engine: &Engine, machines: &HashMap<Dpid, Machine>) -> Layout {
    let switch = |it: cemon_core::view::Switch| {
        let (machine, is_open_vswitch) = (machines.get(&it.dpid).copied(), it.is_open_vswitch());
        let ports = it.ports.into_iter().map(|it| (it.port.number, (it.port.name, it.port.speed_kbps > 0))).collect();
        (it.dpid, SwitchLayout { machine, is_open_vswitch, ports })
    };
    Layout {
        switches: engine.switches().into_iter().map(switch).collect(),
        links: engine.links().iter().map(|link| (link.src, link.dst)).collect(),
        directory: engine.directory().clone(),
        has_conntrack: engine.has_conntrack(),
    }
}

/// The running collector.
#[derive(Debug)]
pub(crate) struct Collecting {
    stop: mpsc::Sender<()>,
    thread: JoinHandle<()>,
}

impl Collecting {
    pub(crate) fn start(
        address: SocketAddr,
        settings: watch::Receiver<Sources>,
        handle: &Handle,
        shared: &Shared,
        take: Box<TakeExport>,
    ) -> std::io::Result<Self> {
        let (inbox, (stop, stopped)) = (Inbox::open(address, settings.clone(), handle.clock)?, mpsc::channel());
        tracing::info!("collecting NetFlow, IPFIX and sFlow on {}", inbox.address);
        let (collector, machines, layout, described, delay) = Default::default();
        let (handle, shared) = (handle.clone(), shared.clone());
        let worker = Worker { inbox, settings, handle, shared, take, collector, machines, layout, described, delay };
        worker.publish(None);
        let thread = std::thread::Builder::new().name("export".to_owned()).spawn(move || worker.run(&stopped))?;
        Ok(Self { stop, thread })
    }

    /// Hands on all that has come, and ends.
    pub(crate) fn finish(self) {
        drop(self.stop);
        self.thread.join().ok();
    }
}

struct Worker {
    inbox: Inbox,
    settings: watch::Receiver<Sources>,
    handle: Handle,
    shared: Shared,
    take: Box<TakeExport>,
    collector: Collector,
    machines: HashMap<Option<IpAddr>, Machine>,
    layout: Layout,
    /// The next layout, while the engine has yet to give it.
    described: Option<mpsc::Receiver<Layout>>,
    delay: status::Delay,
}

impl Worker {
    fn now(&self) -> i64 {
        self.handle.clock.millis(self.handle.clock.now())
    }

    fn run(mut self, stopped: &mpsc::Receiver<()>) {
        let mut handed_on = self.now();
        loop {
            let is_last = stopped.recv_timeout(DECODING) != Err(RecvTimeoutError::Timeout);
            self.collector.configure(&self.settings.borrow().exporters);
            let (arrivals, now) = (self.inbox.take(), self.now());
            arrivals.refusals().for_each(|(why, count, sender)| self.collector.tally.refuse(why, count, sender, now));
            for (time, address, datagram) in arrivals.datagrams() {
                if self.collector.is_full() {
                    self.hand_on(false);
                }
                let machine = self.machine(Some(address.ip()));
                self.collector.receive(time, Sender { address, machine }, datagram);
            }
            if is_last || now - handed_on >= HANDING_ON {
                handed_on = now;
                self.hand_on(is_last);
            }
            if is_last {
                return;
            }
        }
    }

    fn machine(&mut self, address: Option<IpAddr>) -> Machine {
        if self.machines.len() > MOST_ADDRESSES {
            self.machines.clear();
        }
        *self.machines.entry(address).or_insert_with(|| machine_of(address))
    }

    fn renew_layout(&mut self) {
        let described = self.described.take().unwrap_or_else(|| {
            let machines =
                self.handle.peers().into_iter().map(|(dpid, address)| (dpid, self.machine(address))).collect();
            let (sender, described) = mpsc::channel();
            self.handle.tell(move |engine| _ = sender.send(layout(engine, &machines)));
            described
        });
        match described.recv_timeout(PATIENCE) {
            Ok(layout) => self.layout = layout,
            Err(RecvTimeoutError::Timeout) => self.described = Some(described),
            Err(RecvTimeoutError::Disconnected) => {}
        }
    }

    fn hand_on(&mut self, is_last: bool) {
        if self.collector.has_work() {
            self.renew_layout();
        }
        let now = self.now();
        let Harvest { rows, is_partial, claimed, likely } = self.collector.take(now, &self.layout, is_last);
        if !claimed.is_empty() || !likely.is_empty() {
            self.handle.tell(move |engine| engine.learn_addresses(&claimed, &likely));
        }
        self.delay.follow(now, &rows);
        if is_partial || !rows.is_empty() {
            (self.take)(now, rows, is_partial, &self.layout.directory);
        }
        self.publish(Some(!self.settings.borrow().exporters.is_empty()));
    }

    /// `has_named` says whether any sender is named, once the settings are known.
    fn publish(&self, has_named: Option<bool>) {
        self.shared.status.send_modify(|all| {
            let lacks_ties = !all.is_cache_read() && !self.layout.switches.is_empty();
            let mut status = ExportStatus::new(self.inbox.address, &self.collector, self.now(), lacks_ties);
            status.delay = self.delay.seconds();
            if has_named == Some(false) && !self.inbox.address.ip().is_loopback() && status.notes.is_empty() {
                status.notes.push(
                    "No flow export is heard until its senders are named, with --collect-from or [[exporters]]."
                        .to_owned(),
                );
            }
            all.export = Some(status);
            all.gather_notes();
        });
    }
}
