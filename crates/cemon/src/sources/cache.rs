//! The thread that reads the flow cache, and hands what it has counted to the engine.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use cemon_core::traffic::{CacheReading, Mac};
use cemon_core::{Endpoint, Time};
use cemon_sources::datapath::{FlowCache, Wiring, control, text};
use cemon_sources::netlink::{Family, port_of};
use cemon_sources::ovsdb::Bridges;
use tokio::sync::watch;

use super::control::{Control, PATIENCE, Run};
use super::pace::{Pace, Spent};
use super::status::CacheStatus;
use super::{CacheListener, SavedCache, Shared, Sources, netlink};
use crate::base::locked;
use crate::driver::Handle;

/// The most entries that are read from the kernel's cache, unless the configured limit is higher. This is more than
/// `ovs-vswitchd` allows by default.
const MOST_IN_KERNEL: usize = 500_000;
/// The time that one reading may ask the switch to spend on traces.
const TRACING: Duration = Duration::from_millis(5);
/// When a datapath has not been read for this long, its switches are measured by their rules alone.
const GRACE: Duration = Duration::from_secs(5);
/// The most hosts for which a search for their addresses is remembered. Beyond that all are forgotten.
const MOST_ADDRESSED: usize = 20_000;

/// How often the switch's routes are read for its own addresses.
const ROUTES: Duration = Duration::from_secs(30);

/// One type of datapath. Its place in the list stays the same.
#[derive(Debug, Default)]
struct Datapath {
    kind: String,
    /// Its name on the control socket, if it is read there.
    name: Option<String>,
    ports: Vec<(u32, String)>,
    read: Option<Instant>,
    has_failed: bool,
}

pub(super) struct Reader {
    settings: watch::Receiver<Sources>,
    handle: Handle,
    shared: Shared,
    listener: CacheListener,
    state: State,
}

/// The reader's state, all of which is dropped when the cache is no longer to be read.
#[derive(Default)]
struct State {
    folder: PathBuf,
    cache: FlowCache,
    /// Until the first reading: when an earlier run had its last.
    absent_since: Option<Time>,
    datapaths: Vec<Datapath>,
    control: Option<Control>,
    run: Option<Run>,
    /// What the wiring was made from, and the links that the engine knows now.
    wired: Option<(Arc<Bridges>, Vec<[Endpoint; 2]>)>,
    links: Vec<[Endpoint; 2]>,
    addressed: HashSet<Mac>,
    routes_read: Option<Instant>,
    pace: Pace,
    spent: Spent,
    status: CacheStatus,
}

impl Reader {
    pub(super) fn new(
        settings: watch::Receiver<Sources>,
        handle: Handle,
        shared: Shared,
        listener: CacheListener,
        earlier: Option<SavedCache>,
    ) -> Self {
        let mut state = State::default();
        if let Some((read, entries)) = earlier {
            state.cache.restore(entries);
            state.absent_since = Some(read);
        }
        Self { settings, handle, shared, listener, state }
    }

    pub(super) fn run(mut self, woken: &mpsc::Receiver<()>) {
        while self.settings.has_changed().is_ok() {
            let (Sources { ovs, cache, .. }, begun) = (self.settings.borrow().clone(), self.handle.clock.now());
            let bridges = self.shared.bridges.borrow().clone();
            let (Some(folder), Some(bridges), Some(interval)) = (ovs, bridges, cache.interval) else {
                self.stop();
                woken.recv_timeout(Duration::from_secs(1)).ok();
                continue;
            };
            let pause = self.read(&folder, &bridges, interval, cache.most_entries);
            std::thread::sleep(Pace::due(interval, begun, pause) - self.handle.clock.now());
        }
    }

    fn publish(&self, status: Option<CacheStatus>) {
        self.shared.status.send_modify(|all| {
            all.cache = status;
            all.gather_notes();
        });
    }

    fn stop(&mut self) {
        if self.state.folder != Path::new("") {
            self.state = State::default();
            self.handle.tell(|engine| engine.set_cached(&[]));
            self.publish(None);
        }
    }

    /// Takes one reading, and returns the time from its start to the next.
    fn read(&mut self, folder: &Path, bridges: &Arc<Bridges>, interval: Duration, most: usize) -> Duration {
        let state = &mut self.state;
        state.folder = folder.to_owned();
        let (reading, is_fresh) = state.read(bridges, most);
        let is_due = !bridges.tunnels.is_empty() && state.routes_read.is_none_or(|read| read.elapsed() > ROUTES);
        if is_fresh && is_due && locked(&self.shared.addresses).is_some() {
            state.routes_read = Some(Instant::now());
            if let Ok(routes) = state.ask("ovs/route/show", &[], Duration::from_millis(5)) {
                *locked(&self.shared.addresses) = Some(control::own_addresses(&routes));
            }
        }
        let pause = state.pace.next(interval, &std::mem::take(&mut state.spent));
        if is_fresh && pause > Pace::usual(interval).mul_f64(1.1) {
            let entries = state.status.entries.unwrap_or(0);
            state.status.notes.push(format!(
                "The flow cache has {entries} entries, so its interval is stretched to {:.1} s to spare the switch.",
                pause.as_secs_f64()
            ));
        }
        state.status.interval = is_fresh.then_some(pause.as_millis() as f64 / 1e3);

        // Waiting for the engine keeps readings from piling up before it.
        let ((sender, links), listener, now) = (mpsc::channel(), self.listener.clone(), self.handle.clock.now());
        // The next run takes each entry that is not saved for new, so the entries must be those of all datapaths.
        let is_whole = is_fresh && state.datapaths.iter().all(|datapath| datapath.read.is_some());
        let saved = (listener.saves && is_whole).then(|| (now, state.cache.save()));
        self.handle.tell(move |engine| {
            if is_fresh {
                let batch = engine.observe(now, reading);
                (listener.take)(batch, saved, engine.directory());
            } else {
                engine.set_cached(&reading.switches);
            }
            sender.send(engine.links().iter().map(|link| [link.src, link.dst]).collect()).ok();
        });
        state.links = links.recv().unwrap_or_default();
        self.publish(Some(self.state.status.clone()));
        // A switch that has just started is soon asked again, since its traffic starts too.
        if is_fresh || self.state.status.entries.is_some() { pause } else { pause.min(Duration::from_millis(250)) }
    }
}

impl State {
    /// Runs a command on the control socket, and returns its answer and how long that took.
    fn call(&mut self, command: &str, arguments: &[&str]) -> Result<(String, Duration), String> {
        let mut control = self.control.take().map_or_else(|| Control::open(&self.folder), Ok)?;
        if self.run.replace(control.run.clone()).is_some_and(|old| old != control.run) {
            let in_user_space = self.datapaths.iter().enumerate().filter(|(_, datapath)| datapath.name.is_some());
            in_user_space.for_each(|(index, _)| self.cache.restart(index));
            self.wired = None;
        }
        let answer = control.call(command, arguments).map_err(|error| error.to_string())?;
        self.status.bytes += std::mem::take(&mut control.bytes);
        let waited = std::mem::take(&mut control.waited);
        self.control = Some(control);
        Ok((answer.map_err(|refusal| format!("{command}: {refusal}"))?, waited))
    }

    /// Like [`call`](Self::call), for a command whose cost does not depend on the size of the cache. The cost is taken
    /// to be at most `usual`.
    fn ask(&mut self, command: &str, arguments: &[&str], usual: Duration) -> Result<String, String> {
        let (answer, waited) = self.call(command, arguments)?;
        self.spent.asking += waited.min(usual);
        Ok(answer)
    }

    fn count(&mut self, entries: usize, most: usize) -> Result<(), String> {
        *self.status.entries.get_or_insert(0) += entries;
        let too_many = || {
            format!(
                "it has {entries} entries, and dumping more than {most} would stall the switch (limits.cache_entries)"
            )
        };
        if entries > most { Err(too_many()) } else { Ok(()) }
    }

    fn list(&mut self, index: usize, most: usize) -> Result<(), String> {
        let kind = self.datapaths[index].kind.clone();
        if let Some(kernel) = (kind == "system").then(netlink::Datapath::find).flatten() {
            let begun = Instant::now();
            self.datapaths[index].name = None;
            self.count(kernel.entries, most.max(MOST_IN_KERNEL))?;
            let listed = kernel.dump(Family::Flow, |answer| self.cache.list_kernel(index, answer));
            self.status.bytes += listed.map_err(|error| format!("netlink: {error}"))?;
            self.spent.in_kernel += begun.elapsed();
            return Ok(());
        }
        let sizes = self.ask("upcall/show", &[], Duration::from_micros(300))?;
        let (name, entries) =
            control::size(&sizes, &kind).ok_or(format!("the switch has no datapath of the type {kind}"))?;
        self.count(entries, most)?;
        let (dump, waited) = self.call("dpctl/dump-flows", &[&name])?;
        let listed = self.cache.list_text(index, &dump);
        self.status.entries = self.status.entries.map(|all| all - entries + listed);
        (self.spent.printed, self.spent.printing) = (self.spent.printed + listed, self.spent.printing + waited);
        self.datapaths[index].name = Some(name);
        Ok(())
    }

    fn ports(&mut self, index: usize) -> Option<Vec<(u32, String)>> {
        if self.datapaths[index].name.is_some() {
            let answer = self.ask("dpif/show", &[], Duration::from_millis(5)).ok()?;
            return Some(control::ports(&answer, &self.datapaths[index].kind));
        }
        let mut ports = Vec::new();
        self.status.bytes +=
            netlink::Datapath::find()?.dump(Family::Port, |answer| ports.extend(port_of(answer))).ok()?;
        Some(ports)
    }

    /// Asks which number each port has, if that may have changed.
    fn wire(&mut self, bridges: &Arc<Bridges>, listed: &[usize]) {
        let is_same = self.wired.as_ref().is_some_and(|(old, links)| Arc::ptr_eq(old, bridges) && *links == self.links);
        if is_same && !self.cache.has_unknown_port() {
            return;
        }
        let mut is_whole = listed.len() == bridges.datapaths.len();
        for &index in listed {
            match self.ports(index) {
                Some(ports) => self.datapaths[index].ports = ports,
                None => is_whole = false,
            }
        }
        let ports: Vec<_> = self.datapaths.iter().map(|datapath| datapath.ports.clone()).collect();
        self.cache.wiring = Wiring::new(Arc::clone(bridges), &ports, &self.links);
        self.wired = is_whole.then(|| (Arc::clone(bridges), self.links.clone()));
    }

    fn trace(&mut self) {
        let begun = Instant::now();
        for (rank, (entry, [bridge, flow])) in self.cache.traces().into_iter().enumerate() {
            // The first few traces are sent even when the time is up, since a busy switch is slow to answer.
            if begun.elapsed() > TRACING && rank >= 8 || self.control.is_none() && rank > 0 {
                break;
            }
            let answer = self.ask("ofproto/trace", &[&bridge, &flow], Duration::from_millis(1));
            self.cache.traced(entry, &answer.unwrap_or_default());
        }
    }

    /// Looks for the addresses of hosts whose ARP the short form of a dump does not show, once for each host.
    fn find_addresses(&mut self, hosts: Vec<Mac>, reading: &mut CacheReading) {
        if self.addressed.len() > MOST_ADDRESSED {
            self.addressed.clear();
        }
        self.addressed.extend(reading.addresses.iter().map(|&(mac, _)| mac));
        let new = hosts.into_iter().filter(|&mac| self.addressed.insert(mac)).count();
        let names: Vec<_> =
            self.datapaths.iter().filter(|it| new > 0 && !it.has_failed).filter_map(|it| it.name.clone()).collect();
        for name in names {
            // The switch goes through all entries again, and prints them at twice the length.
            let usual = self.spent.printing * 3;
            let dump = self.ask("dpctl/dump-flows", &["-m", &name, "filter=arp"], usual).unwrap_or_default();
            reading.addresses.extend(dump.lines().filter_map(text::arp_sender));
        }
    }

    /// Reads all datapaths. Also returns whether any of them has answered.
    fn read(&mut self, bridges: &Arc<Bridges>, most: usize) -> (CacheReading, bool) {
        self.status = CacheStatus { bytes: self.status.bytes, ..CacheStatus::default() };
        let (mut listed, mut switches) = (Vec::new(), Vec::new());
        for (kind, members) in &bridges.datapaths {
            let index = self.datapaths.iter().position(|it| it.kind == *kind).unwrap_or_else(|| {
                self.datapaths.push(Datapath { kind: kind.clone(), ..Datapath::default() });
                self.datapaths.len() - 1
            });
            let (begun, result) = (Instant::now(), self.list(index, most));
            let datapath = &mut self.datapaths[index];
            let has_failed = std::mem::replace(&mut datapath.has_failed, result.is_err());
            match result {
                Ok(()) => {
                    datapath.read = Some(Instant::now());
                    listed.push(index);
                }
                // The first failure may be a restart, or a socket that this user is about to be given.
                Err(_) if !has_failed && self.status.entries.is_none() && begun.elapsed() < PATIENCE => {
                    self.status.is_partial = true
                }
                Err(why) => {
                    self.status.notes.push(format!("The flow cache is not read: {why}."));
                    self.status.is_partial = true;
                }
            }
            if datapath.has_failed && datapath.read.take_if(|read| read.elapsed() > GRACE).is_some() {
                self.cache.abandon(index);
            }
            switches.extend(members.iter().filter(|_| datapath.read.is_some()));
        }
        self.status.read = !listed.is_empty();
        let mut reading = CacheReading::default();
        if self.status.read {
            self.wire(bridges, &listed);
            self.trace();
            let unaddressed;
            (reading, unaddressed) = self.cache.finish(&listed);
            reading.absent_since = self.absent_since.take();
            self.find_addresses(unaddressed, &mut reading);
        }
        (reading.switches, self.status.skipped) = (switches, self.cache.skipped());
        (reading, self.status.read)
    }
}
