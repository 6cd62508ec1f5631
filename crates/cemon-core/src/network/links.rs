//! The links between switches and their loads. A link's load is one port's counters: what the port
//! sent is one direction, and what it received is the other.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::load::Load;
use super::{Place, PortState};
use crate::base::{Count, Endpoint, HashMap, Refresh, Time};

#[derive(Debug)]
pub(crate) struct Link {
    pub(crate) ends: [Place; 2],
    /// Whether the configuration, a switch's database or the probes say that the link exists.
    pub(super) believed: bool,
    /// Whether the link is believed to exist, and neither of its ports is down.
    pub(crate) up: bool,
    pub(crate) weight: f64,
    pub(crate) capacity: Option<f64>,
    /// The load in the direction away from each end.
    pub(crate) loads: [Load; 2],
    /// The end whose counters are read.
    pub(super) read_at: Option<usize>,
    /// The end that was read first. Only its counters have all that the link has carried, so it is read whenever it can be.
    pub(super) first_read_at: Option<usize>,
    /// The epochs and the names of its ports when it was last up.
    pub(super) ports: [Option<(u32, String)>; 2],
}

#[derive(Debug, Default)]
pub(crate) struct Links {
    /// The links by their lower end. A link that is down stays, so that its totals carry on when it is back.
    pub(super) links: BTreeMap<Place, Link>,
    lower_ends: HashMap<Place, Place>,
    /// Counts changes to the links that are up.
    pub(crate) version: u64,
    /// Counts changes to the ports at which a link is or was.
    pub(super) ends_version: u64,
    /// The ports at which an earlier run read links. They count as read first.
    pub(crate) read_before: BTreeSet<Endpoint>,
}

impl Links {
    pub(crate) fn len(&self) -> usize {
        self.links.len()
    }

    pub(crate) fn up(&self) -> impl Iterator<Item = &Link> {
        self.links.values().filter(|link| link.up)
    }

    /// The link that is or was last at a port.
    pub(crate) fn at(&self, place: Place) -> Option<&Link> {
        self.links.get(self.lower_ends.get(&place)?)
    }

    /// Whether a link is or was at a port.
    pub(crate) fn has(&self, place: Place) -> bool {
        self.lower_ends.contains_key(&place)
    }

    /// Whether a link is at a port, be it up or down.
    pub(crate) fn is_believed(&self, place: Place) -> bool {
        self.at(place).is_some_and(|link| link.believed)
    }

    /// The other end of the link that is up at a port.
    pub(crate) fn peer(&self, place: Place) -> Option<Place> {
        self.at(place).filter(|link| link.up).map(|link| link.ends[usize::from(link.ends[0] == place)])
    }

    pub(super) fn forget(&mut self, place: Place) {
        if let Some(link) = self.lower_ends.get(&place).and_then(|lower| self.links.remove(lower)) {
            link.ends.iter().for_each(|end| _ = self.lower_ends.remove(end));
            (self.version, self.ends_version) = (self.version + 1, self.ends_version + 1);
        }
    }

    /// Takes note of a link, in place of any other at its ports.
    pub(super) fn believe(&mut self, a: Place, b: Place) {
        let ends = [a.min(b), a.max(b)];
        if self.at(a).is_none_or(|link| link.ends != ends) {
            ends.iter().for_each(|&end| self.forget(end));
            self.ends_version += 1;
            self.lower_ends.extend(ends.map(|end| (end, ends[0])));
        }
        let (loads, (capacity, read_at, first_read_at, ports)) = ([Load::UNREAD; 2], Default::default());
        let new = Link { ends, believed: true, up: false, weight: 1.0, capacity, loads, read_at, first_read_at, ports };
        self.links.entry(ends[0]).or_insert(new).believed = true;
    }

    pub(super) fn disbelieve(&mut self, place: Place) {
        if let Some(link) = self.lower_ends.get(&place).and_then(|lower| self.links.get_mut(lower)) {
            link.believed = false;
        }
    }

    /// Stops believing in the link at a port that is no longer the one that it had, until something shows it anew.
    pub(super) fn doubt(&mut self, place: Place) {
        if let Some(link) = self.lower_ends.get(&place).and_then(|lower| self.links.get_mut(lower)) {
            link.believed &= !link.up;
        }
    }

    /// The ports whose counters give the loads of all links.
    pub(crate) fn ports_to_read(&self) -> impl Iterator<Item = Place> {
        self.up().filter_map(|link| Some(link.ends[link.read_at?]))
    }

    /// The port whose counters are read for what a port sends, and which of its sides: 0 for sent, 1 for received.
    pub(crate) fn read_end(&self, place: Place) -> (Place, usize) {
        let end =
            self.at(place).filter(|link| link.up).and_then(|link| Some(link.ends[link.read_at?])).unwrap_or(place);
        (end, usize::from(end != place))
    }

    /// Takes a port's new totals. `known` says whether it counts sent and received bytes.
    pub(super) fn counted(
        &mut self,
        now: Time,
        place: Place,
        port: &PortState,
        known: [bool; 2],
        interval: Duration,
        refresh: &Refresh,
    ) {
        let Some(link) = self.lower_ends.get(&place).and_then(|lower| self.links.get_mut(lower)) else {
            return;
        };
        let Some(end) = link.read_at.filter(|&end| link.ends[end] == place) else { return };
        link.first_read_at.get_or_insert(end);
        for side in (0..2).filter(|&side| known[side]) {
            link.loads[end ^ side].count(now, (end, port.epoch), port.totals[side], interval, refresh);
        }
    }

    /// What the link has carried away from a port since the last call, and between which readings.
    pub(crate) fn take_carried(&mut self, place: Place) -> Option<(Time, Time, Count)> {
        let link = self.links.get_mut(self.lower_ends.get(&place)?)?;
        link.loads[usize::from(link.ends[1] == place)].take_carried()
    }
}
