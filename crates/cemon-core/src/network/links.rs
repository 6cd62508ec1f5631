//! The links between switches and their loads. A link's load is one port's counters: what the port
//! sent is one direction, and what it received is the other.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Place, PortState};
use crate::meter::{Count, Rate, Refresh};
use crate::{HashMap, Time};

/// One direction of a link.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Gauge {
    pub(crate) total: Count,
    pub(crate) rate: Rate,
    pub(crate) read: Option<Time>,
    /// The port that it follows, by its epoch, and that port's last total.
    source: Option<(u32, Count)>,
}

#[derive(Debug)]
pub(crate) struct Link {
    pub(crate) ends: [Place; 2],
    /// Whether the operator or the probes vouch for it.
    pub(super) believed: bool,
    /// Whether it is believed, and neither port is down.
    pub(crate) up: bool,
    pub(crate) weight: f64,
    pub(crate) capacity: Option<f64>,
    /// Away from each end.
    pub(crate) gauges: [Gauge; 2],
    /// The end whose counters are read.
    pub(super) read_at: Option<usize>,
}

#[derive(Debug, Default)]
pub(crate) struct Links {
    /// By their lower end. A link that is down stays, so that its totals carry on when it is back.
    pub(super) links: BTreeMap<Place, Link>,
    lower_ends: HashMap<Place, Place>,
    /// Counts changes to the links that are up.
    pub(crate) version: u64,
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

    pub(crate) fn forget(&mut self, place: Place) {
        if let Some(link) = self.lower_ends.get(&place).and_then(|lower| self.links.remove(lower)) {
            link.ends.iter().for_each(|end| _ = self.lower_ends.remove(end));
            self.version += 1;
        }
    }

    /// Takes note of a link, in place of any other at its ports.
    pub(crate) fn believe(&mut self, a: Place, b: Place) {
        let ends = [a.min(b), a.max(b)];
        if self.at(a).is_none_or(|link| link.ends != ends) {
            ends.iter().for_each(|&end| self.forget(end));
            self.lower_ends.extend(ends.map(|end| (end, ends[0])));
        }
        let gauges = [Gauge { total: Count::ZERO, rate: Rate::UNKNOWN, read: None, source: None }; 2];
        let new = Link { ends, believed: true, up: false, weight: 1.0, capacity: None, gauges, read_at: None };
        self.links.entry(ends[0]).or_insert(new).believed = true;
    }

    pub(crate) fn disbelieve(&mut self, place: Place) {
        if let Some(link) = self.lower_ends.get(&place).and_then(|lower| self.links.get_mut(lower)) {
            link.believed = false;
        }
    }

    pub(crate) fn disbelieve_all(&mut self) {
        self.links.values_mut().for_each(|link| link.believed = false);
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
        for side in (0..2).filter(|&side| known[side]) {
            let (gauge, total) = (&mut link.gauges[end ^ side], port.totals[side]);
            let added = match gauge.source.replace((port.epoch, total)) {
                Some((epoch, last)) if epoch == port.epoch => total.minus(last),
                // Another port's counter is only a new baseline.
                Some(_) => {
                    gauge.rate = Rate::UNKNOWN;
                    Count::ZERO
                }
                None => total,
            };
            gauge.total = gauge.total.plus(added);
            gauge.rate.add(now, added.bytes, interval, refresh);
            gauge.read = Some(now);
        }
    }
}
