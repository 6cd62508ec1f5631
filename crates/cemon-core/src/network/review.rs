//! Works out, from the configuration and the ports, which links are up and how far away each switch is.

use std::collections::BTreeSet;

use cemon_openflow::PortNo;
use cemon_plan::{End, Topology};

use super::{Network, Place};
use crate::base::{Config, Endpoint, HashMap, SwitchId};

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

    /// Believes these links and those of the configuration, and no others.
    pub(crate) fn replace_links(&mut self, config: &Config, links: Vec<[Place; 2]>) {
        self.links.all_mut().for_each(|link| link.believed = false);
        links.into_iter().for_each(|[a, b]| self.links.believe(a, b));
        self.configure(config);
    }

    /// Stops believing the links that a configuration names.
    pub(crate) fn unconfigure(&mut self, config: &Config) {
        self.declared(config).into_iter().for_each(|[a, _]| self.links.disbelieve(a));
    }

    /// Stops believing in a link whose port has been deleted, and forgets it when another interface has that number.
    /// A link of the configuration stands whenever both its ports may exist.
    fn review_replaced_ports(&mut self, declared: &[[Place; 2]]) {
        let exist =
            |ends: &[Place; 2]| ends.iter().all(|&end| self.port(end).is_some() || !self[end.switch].ports_known);
        let (standing, others): (BTreeSet<_>, BTreeSet<_>) =
            declared.iter().map(|&[a, b]| [a.min(b), a.max(b)]).partition(exist);
        let (mut doubted, mut replaced) = (Vec::new(), Vec::new());
        for link in self.links.all().filter(|link| !standing.contains(&link.ends)) {
            for (end, (epoch, name)) in
                link.ends.into_iter().zip(&link.ports).filter_map(|(end, port)| Some((end, port.as_ref()?)))
            {
                match self.port(end) {
                    Some(port) if port.epoch == *epoch => {}
                    Some(port) if port.port.name != *name => replaced.push(end),
                    _ => doubted.extend((!others.contains(&link.ends)).then_some(end)),
                }
            }
        }
        for end in doubted {
            self.links.doubt(end);
        }
        replaced.into_iter().for_each(|end| self.links.forget(end));
        for [a, b] in standing {
            if !self.links.has(a) && !self.links.has(b) {
                self.links.believe(a, b);
            }
        }
    }

    /// Works out which links are up, where each is read, and how far each switch is from the controllers.
    pub(crate) fn review_links(&mut self, config: &Config) {
        let declared = self.declared(config);
        self.review_replaced_ports(&declared);
        if !self.inventory.links.is_empty() {
            self.believe_inventory(&declared);
        }
        let mut described = HashMap::<_, Vec<_>>::default();
        for link in &config.links {
            let [a, b] = link.ends;
            described.entry((a.0, b.0)).or_default().push(([a.1, b.1], link));
            described.entry((b.0, a.0)).or_default().push(([b.1, a.1], link));
        }
        let (mut links, mut changes) = (std::mem::take(&mut self.links), 0);
        for link in links.all_mut() {
            let [a, b] = link.ends.map(|end| self.endpoint(end));
            let is_gone = link.ends.iter().all(|end| self[end.switch].is_gone);
            let up = link.believed && !is_gone && !link.ends.iter().any(|&end| self.is_down(end));
            for (known, port) in link.ports.iter_mut().zip(link.ends.map(|end| self.port(end))).filter(|_| up) {
                if let Some(port) = port.filter(|port| known.as_ref().is_none_or(|(epoch, _)| *epoch != port.epoch)) {
                    *known = Some((port.epoch, port.port.name.clone()));
                }
            }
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
            changes += u64::from((up, weight) != (link.up, link.weight));
            (link.up, link.weight, link.capacity) = (up, weight, capacity);
        }
        links.version += changes;
        self.links = links;
        self.measure_distances(config);
        let read_before = std::mem::take(&mut self.links.read_before);
        for link in self.links.all_mut() {
            let switch = |end: usize| &self.switches[link.ends[end].switch as usize];
            let readable = |end: &usize| switch(*end).is_readable();
            // Instances of a cluster must choose alike, whatever each has seen before.
            let rank = |&end: &usize| (switch(end).distance(), config.clustered.then_some(switch(end).dpid));
            let was_read =
                |&end: &usize| read_before.contains(&Endpoint { dpid: switch(end).dpid, port: link.ends[end].port });
            link.first_read_at = link.first_read_at.or_else(|| (0..2).find(was_read));
            let kept =
                link.first_read_at.into_iter().chain(link.read_at).find(|end| readable(end) && !config.clustered);
            link.read_at = kept.or_else(|| (0..2).filter(readable).min_by_key(rank));
        }
        self.links.read_before = read_before;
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
            switch.narrow_counters =
                config.switches.get(&switch.dpid).is_some_and(|known| known.counter_bits == Some(32));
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
