//! The links between switches and their loads. A link's load is one port's counters: what the port
//! sent is one direction, and what it received is the other.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use slab::Slab;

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
    pub(crate) read_at: Option<usize>,
    /// The end that was read first. Only its counters have all that the link has carried, so it is read whenever it can be.
    pub(super) first_read_at: Option<usize>,
    /// The epochs and the names of its ports when it was last up.
    pub(super) ports: [Option<(u32, String)>; 2],
}

#[derive(Debug, Default)]
pub(crate) struct Links {
    /// A link that is down stays, so that its totals carry on when it is back.
    links: Slab<Link>,
    /// Their slots, in the order of their lower ends and by either end.
    in_order: BTreeMap<Place, usize>,
    by_end: HashMap<Place, usize>,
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

    /// All links, in the order of their lower ends.
    pub(super) fn all(&self) -> impl Iterator<Item = &Link> {
        self.in_order.values().map(|&slot| &self.links[slot])
    }

    /// All links, in no order.
    pub(super) fn all_mut(&mut self) -> impl Iterator<Item = &mut Link> {
        self.links.iter_mut().map(|(_, link)| link)
    }

    pub(crate) fn up(&self) -> impl Iterator<Item = &Link> {
        self.all().filter(|link| link.up)
    }

    /// The link that is or was last at a port.
    pub(crate) fn at(&self, place: Place) -> Option<&Link> {
        self.links.get(*self.by_end.get(&place)?)
    }

    fn at_mut(&mut self, place: Place) -> Option<&mut Link> {
        self.links.get_mut(*self.by_end.get(&place)?)
    }

    /// Whether a link is or was at a port.
    pub(crate) fn has(&self, place: Place) -> bool {
        self.by_end.contains_key(&place)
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
        if let Some(link) = self.by_end.get(&place).and_then(|&slot| self.links.try_remove(slot)) {
            link.ends.iter().for_each(|end| _ = self.by_end.remove(end));
            self.in_order.remove(&link.ends[0]);
            (self.version, self.ends_version) = (self.version + 1, self.ends_version + 1);
        }
    }

    /// Takes note of a link, in place of any other at its ports.
    pub(super) fn believe(&mut self, a: Place, b: Place) {
        let ends = [a.min(b), a.max(b)];
        if let Some(link) = self.at_mut(a).filter(|link| link.ends == ends) {
            link.believed = true;
            return;
        }
        ends.iter().for_each(|&end| self.forget(end));
        let (loads, (capacity, read_at, first_read_at, ports)) = ([Load::UNREAD; 2], Default::default());
        let new = Link { ends, believed: true, up: false, weight: 1.0, capacity, loads, read_at, first_read_at, ports };
        let slot = self.links.insert(new);
        self.in_order.insert(ends[0], slot);
        self.by_end.extend(ends.map(|end| (end, slot)));
        self.ends_version += 1;
    }

    pub(super) fn disbelieve(&mut self, place: Place) {
        if let Some(link) = self.at_mut(place) {
            link.believed = false;
        }
    }

    /// Stops believing in the link at a port that is no longer the one that it had, until something shows it anew.
    pub(super) fn doubt(&mut self, place: Place) {
        if let Some(link) = self.at_mut(place) {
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
        let Some(link) = self.at_mut(place) else {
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
        let link = self.at_mut(place)?;
        link.loads[usize::from(link.ends[1] == place)].take_carried()
    }
}
