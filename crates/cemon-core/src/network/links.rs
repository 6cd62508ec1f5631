//! The links between switches and their loads. A link's load is one port's counters: what the port
//! sent is one direction, and what it received is the other.

use std::collections::BTreeMap;
use std::time::Duration;

use cemon_openflow::PortNo;
use cemon_plan::{End, Topology};

use super::{Network, Place, PortState};
use crate::meter::{Count, Rate, Refresh};
use crate::{Config, HashMap, SwitchId, Time};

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
    believed: bool,
    /// Whether it is believed, and neither port is down.
    pub(crate) up: bool,
    pub(crate) weight: f64,
    pub(crate) capacity: Option<f64>,
    /// Away from each end.
    pub(crate) gauges: [Gauge; 2],
    /// The end whose counters are read.
    read_at: Option<usize>,
}

#[derive(Debug, Default)]
pub(crate) struct Links {
    /// By their lower end. A link that is down stays, so that its totals carry on when it is back.
    links: BTreeMap<Place, Link>,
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

impl Network {
    fn declared(&mut self, config: &Config) -> Vec<[Place; 2]> {
        let mut place = |(dpid, port): (_, Option<PortNo>)| {
            Some(Place { switch: self.register(dpid), port: port.filter(|port| port.is_physical())? })
        };
        config
            .links
            .iter()
            .filter_map(|link| place(link.ends[0]).zip(place(link.ends[1])))
            .map(<[Place; 2]>::from)
            .collect()
    }

    /// Takes in the switches and links that the configuration names.
    pub(crate) fn configure(&mut self, config: &Config) {
        self.declared(config).into_iter().for_each(|[a, b]| self.links.believe(a, b));
        self.changed = true;
    }

    /// Stops believing the links that a configuration names.
    pub(crate) fn unconfigure(&mut self, config: &Config) {
        self.declared(config).into_iter().for_each(|[a, _]| self.links.disbelieve(a));
    }

    /// Works out which links are up, where each is read, and how far each switch is from the controllers.
    pub(crate) fn review_links(&mut self, config: &Config) {
        let mut described = HashMap::<_, Vec<_>>::default();
        for link in &config.links {
            let [a, b] = link.ends;
            described.entry((a.0, b.0)).or_default().push(([a.1, b.1], link));
            described.entry((b.0, a.0)).or_default().push(([b.1, a.1], link));
        }
        let mut links = std::mem::take(&mut self.links);
        for link in links.links.values_mut() {
            let [a, b] = link.ends.map(|end| self.endpoint(end));
            let up = link.believed && !link.ends.iter().any(|&end| self.is_down(end));
            let fits = |ports: &[Option<_>; 2]| {
                ports[0].is_none_or(|port| port == a.port) && ports[1].is_none_or(|port| port == b.port)
            };
            let given = described.get(&(a.dpid, b.dpid)).into_iter().flatten().filter(|(ports, _)| fits(ports));
            let weight = given.clone().map(|(_, given)| given.weight).find(|&weight| weight != 1.0).unwrap_or(1.0);
            let capacity = given.clone().find_map(|(_, given)| given.capacity);
            if up != link.up && link.ends.iter().any(|end| self[end.switch].version.is_some()) {
                tracing::debug!(
                    "the link {}:{} to {}:{} is {}",
                    a.dpid,
                    a.port,
                    b.dpid,
                    b.port,
                    if up { "up" } else { "down" }
                );
            }
            links.version += u64::from((up, weight) != (link.up, link.weight));
            (link.up, link.weight, link.capacity) = (up, weight, capacity);
        }
        self.links = links;
        self.measure_distances(config);
        for link in self.links.links.values_mut() {
            let switch = |end: usize| &self.switches[link.ends[end].switch as usize];
            let readable = |end: &usize| switch(*end).is_readable();
            // Instances of a cluster must choose alike, whatever each has seen before.
            let rank = |&end: &usize| (switch(end).distance(), config.clustered.then_some(switch(end).dpid));
            let kept = link.read_at.filter(|end| readable(end) && !config.clustered);
            link.read_at = kept.or_else(|| (0..2).filter(readable).min_by_key(rank));
        }
    }

    fn measure_distances(&mut self, config: &Config) {
        let mut trees = Vec::new();
        if !config.controllers.is_empty() {
            let topology = self.topology(|_| true);
            trees.extend(
                config
                    .controllers
                    .iter()
                    .map(|&dpid| topology.hops_to_controller(self.find(dpid).unwrap_or(SwitchId::MAX))),
            );
        }
        // A switch that is attached is reached somehow; if the known links do not say how, it counts as the farthest.
        let farthest = trees.iter().flatten().flatten().max().map_or(1, |hops| hops + 1);
        for (index, switch) in self.switches.iter_mut().enumerate() {
            switch.hops = trees.iter().map(|tree| tree[index]).collect();
            if switch.hops.iter().all(Option::is_none) {
                switch.hops = vec![Some(farthest); trees.len().max(1)];
            }
            switch.narrow_counters = config.switches.get(&switch.dpid).is_some_and(|known| known.narrow_counters);
        }
    }

    /// The links that are up between the switches that `usable` accepts. Switches keep their indices.
    pub(crate) fn topology(&self, usable: impl Fn(SwitchId) -> bool) -> Topology {
        let mut topology = Topology::default();
        self.switches.iter().for_each(|switch| _ = topology.add_switch(&switch.dpid.to_string()));
        // Sorted by datapath id, so that paths do not depend on the order in which switches connected.
        let mut links: Vec<_> = self.links.up().filter(|link| link.ends.iter().all(|end| usable(end.switch))).collect();
        links.sort_by_cached_key(|link| {
            let [a, b] = link.ends.map(|end| self.endpoint(end));
            (a.min(b), a.max(b))
        });
        for link in links {
            let [a, b] = link.ends.map(|end| End { switch: end.switch, port: Some(end.port.0) });
            let mut edge = cemon_plan::Link::new(a, b);
            edge.weight = link.weight;
            topology.add_link(edge);
        }
        topology
    }
}
