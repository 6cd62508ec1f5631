//! Open vSwitch's flow cache: from dumps of its entries to observations in which each packet counts once.
//!
//! For each reading, list every datapath's entries, answer the questions of [`FlowCache::traces`] as far as there
//! is time, and call [`FlowCache::finish`].

mod bundle;
mod chains;
pub mod control;
pub mod entry;
mod hosts;
pub mod kernel;
mod overlaps;
mod table;
pub mod text;
mod trace;
mod underlay;
mod wiring;

use std::cmp::Reverse;

use cemon_core::traffic::{CacheReading, Count, Mac};

use self::entry::Target;
pub use self::table::SavedEntry;
use self::table::{Listing, Table};
use self::trace::Trace;
pub use self::wiring::Wiring;

/// How each thread's part of a dump starts. Each thread has entries of its own.
const HEADING: &str = "flow-dump from ";

#[derive(Debug, Default)]
pub struct FlowCache {
    pub wiring: Wiring,
    table: Table,
    waiting: Vec<bundle::Bundle>,
}

impl FlowCache {
    /// Takes the answer to `dpctl/dump-flows`, and returns how many entries it has.
    pub fn list_text(&mut self, datapath: usize, dump: &str) -> usize {
        let (mut thread, mut listed) = ("", 0);
        for line in dump.lines().filter(|line| !line.is_empty()) {
            if let Some(heading) = line.strip_prefix(HEADING) {
                thread = heading;
                continue;
            }
            listed += 1;
            let Some((key, count, actions)) = text::parts(line) else {
                self.table.skipped += 1;
                continue;
            };
            self.table.record(Listing {
                datapath,
                identity: [thread, key].map(str::as_bytes),
                count,
                actions: actions.as_bytes(),
                key: || text::key(key),
                effect: || text::effect(actions),
            });
        }
        listed
    }

    /// Takes one answer of a dump of the `ovs_flow` family.
    pub fn list_kernel(&mut self, datapath: usize, answer: &[u8]) {
        match kernel::parts(answer) {
            Some(kernel::Parts { key, masks, count, actions: Some(actions) }) => self.table.record(Listing {
                datapath,
                identity: [key, masks.unwrap_or_default()],
                count,
                actions,
                key: || kernel::key(key, masks),
                effect: || kernel::effect(actions),
            }),
            _ => self.table.skipped += 1,
        }
    }

    /// The counters of all entries, as of the last reading.
    pub fn save(&self) -> Vec<SavedEntry> {
        self.table.save()
    }

    /// Has the first reading count from what an earlier run has saved of all datapaths.
    pub fn restore(&mut self, entries: Vec<SavedEntry>) {
        self.table.restore(entries);
    }

    /// Says that a datapath has started anew, with an empty cache.
    pub fn restart(&mut self, datapath: usize) {
        self.table.restart(datapath);
    }

    /// Says that a datapath's traffic is not followed for now.
    pub fn abandon(&mut self, datapath: usize) {
        self.table.abandon(datapath);
    }

    /// How many entries have not been understood.
    pub fn skipped(&self) -> u64 {
        self.table.skipped
    }

    /// Whether a new entry comes from a port that the wiring lacks.
    pub fn has_unknown_port(&self) -> bool {
        let new = self.table.entries.iter().filter(|(_, entry)| entry.born == self.table.dump);
        new.filter_map(|(_, entry)| Some((entry.datapath, entry.key.as_ref()?)))
            .any(|(datapath, key)| self.wiring.port((datapath, key.in_port), key.tunnel.as_ref(), 0).is_none())
    }

    /// The entries whose way between bridges only `ofproto/trace` can tell, the most pressing first, each with its arguments.
    pub fn traces(&mut self) -> Vec<(usize, [String; 2])> {
        let (wiring, mut wanted) = (&mut self.wiring, Vec::new());
        for (index, entry) in self.table.entries.iter().filter(|(_, entry)| entry.fresh != Count::ZERO) {
            let Some((key, effect)) = entry.understood().filter(|(key, it)| key.recirculation == 0 && !it.hashes)
            else {
                continue;
            };
            let port = wiring.port((entry.datapath, key.in_port), None, 0);
            let Some(ingress) = port.filter(|port| !wiring.patches(port.dpid).is_empty()) else { continue };
            let mut ports = effect.sends.iter().filter(|send| send.rewrite.underlay.is_none());
            let is_unclear = entry.needs_trace
                || effect.drops()
                || ports.any(|send| {
                    let Target::Port(number) = send.target else { return false };
                    let exit = wiring.port((entry.datapath, number), send.rewrite.tunnel.as_ref(), 1);
                    exit.is_some_and(|exit| !wiring.way(ingress.dpid, exit.dpid).is_unique)
                });
            if let Some(arguments) = is_unclear.then(|| trace::arguments(wiring, ingress, key)).flatten() {
                wanted.push((
                    (entry.trace.as_ref().map(|trace| trace.dump), Reverse(entry.fresh.bytes)),
                    index,
                    arguments,
                ));
            }
        }
        wanted.sort_unstable();
        wanted.into_iter().map(|(_, index, arguments)| (index, arguments)).collect()
    }

    /// Takes the answer of `ofproto/trace` for an entry that [`traces`](Self::traces) has listed.
    pub fn traced(&mut self, index: usize, answer: &str) {
        let trace = Trace::read(&self.wiring, self.table.dump, answer);
        self.table
            .entries
            .get_mut(index)
            .into_iter()
            .zip([trace])
            .for_each(|(entry, it)| entry.trace = Some(Box::new(it)));
    }

    /// Ends a reading in which these datapaths were listed in full. Also returns the hosts that have sent ARP
    /// without their addresses being shown; see [`text::arp_sender`].
    pub fn finish(&mut self, whole: &[usize]) -> (CacheReading, Vec<Mac>) {
        let mut reading = CacheReading::default();
        let unaddressed = hosts::learn(&self.wiring, &mut self.table, &mut reading);
        reading.observations = chains::follow(&mut self.wiring, &mut self.table, &mut self.waiting);
        underlay::mark_repeats(&self.wiring.bridges, &mut reading.observations);
        self.table.finish(whole);
        (reading, unaddressed)
    }
}
