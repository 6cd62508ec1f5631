//! Takes what sources other than OpenFlow know, and hands out rows of traffic.

use std::sync::Arc;

use cemon_openflow::Dpid;

use super::{Engine, Parts};
use crate::meter::Count;
use crate::network::Place;
use crate::traffic::{Batch, CacheReading, Directory, Inventory, LogicalNetwork};
use crate::view::Exchange;
use crate::{Endpoint, KeyedMap, Time};

/// What a port has sent between two readings of its counter.
#[derive(Debug, Clone, Copy)]
#[doc(hidden)]
pub struct PortSample {
    pub port: Endpoint,
    pub from: Time,
    pub to: Time,
    pub count: Count,
}

/// What has been carried since the last [`Engine::take_update`].
#[derive(Debug, Clone)]
#[doc(hidden)]
pub struct Update {
    /// For each pair of hosts, in no order.
    pub pairs: Vec<Exchange>,
    /// Whether it is a flow cache that has told those, and not rules.
    pub are_pairs_cached: bool,
    /// The rows of the rules. There is no batch if they have none and a cache stands for that time.
    pub batch: Option<Batch>,
    pub ports: Vec<PortSample>,
    /// Whether some switch can be read neither by its rules nor by its cache.
    pub is_partial: bool,
}

#[doc(hidden)]
impl Engine {
    /// Takes what a switch's database says now.
    pub fn describe(&mut self, now: Time, inventory: Arc<Inventory>) {
        self.advance(now);
        self.traffic.directory.describe(Arc::clone(&inventory), Arc::clone(&self.parts.config.names));
        for switch in self.parts.network.describe(inventory) {
            self.collector.read_described_ports(&self.parts, switch);
        }
        self.settle();
    }

    pub fn describe_logical(&mut self, logical: Arc<LogicalNetwork>) {
        self.traffic.directory.set_logical(logical);
    }

    pub fn directory(&self) -> &Directory {
        &self.traffic.directory
    }

    /// Takes a reading of a flow cache, and returns the rows that no rule accounts for.
    pub fn observe(&mut self, now: Time, mut reading: CacheReading) -> Batch {
        self.advance(now);
        self.set_cached(&reading.switches);
        let (parts, arrivals) = (&mut self.parts, std::mem::take(&mut reading.arrivals));
        let batch = self.traffic.read_cache(parts.now, &parts.network, reading);
        for row in batch.rows.iter().filter(|row| !row.is_repeat) {
            let route = &row.conversation.route;
            let edges = [route.ingress, route.exit].map(|port| parts.network.find(port?.dpid));
            if let [Some(src), Some(dst)] = row.addresses {
                parts.tracker.credit_cache((src, dst), edges, row.count);
            }
        }
        let routes: KeyedMap<_, _> =
            batch.rows.iter().map(|it| (Arc::as_ptr(&it.conversation.route), &it.conversation.route)).collect();
        routes
            .values()
            .flat_map(|it| it.ingress.iter().chain(&it.links))
            .for_each(|&port| parts.network.note_busy(port));
        self.tasks.follow_cache(parts, &batch.rows);
        self.watch.follow_cache(&batch, &arrivals);
        self.traffic.conclude(&parts.config, parts.tracker.has_pair_rules, batch)
    }

    /// Says which switches have their cache read. The rules of the others are all that there is.
    pub fn set_cached(&mut self, switches: &[Dpid]) {
        let network = &mut self.parts.network;
        let changed: Vec<_> =
            network.ids().filter(|&id| network[id].is_cached != switches.contains(&network[id].dpid)).collect();
        changed.iter().for_each(|&switch| network[switch].is_cached ^= true);
        network.has_cache = network.switches.iter().any(|switch| switch.is_cached);
        if !network.has_cache {
            self.traffic.lose_cache();
        }
        changed.into_iter().for_each(|switch| _ = self.parts.tracker.touch_all_on(switch));
        self.settle();
    }

    /// The first call gives all that the flows which are still active have carried since the start. What rules had
    /// counted before then is left out. With more than 50,000 flows a call takes only some, in turn.
    pub fn take_update(&mut self) -> Update {
        let Parts { now, network, tracker, .. } = &mut self.parts;
        let (pairs, carried) = tracker.take_carried(network);
        let batch = self.traffic.read_flows(*now, network, &carried);
        let is_missing = |id| {
            let switch = &network[id];
            let is_deleted = switch.was_described && !network.is_described(id);
            switch.version.is_some() && !switch.is_readable() && !switch.is_cached && !is_deleted
        };
        let is_partial = network.ids().any(is_missing);
        let batch = Some(batch).filter(|batch| !batch.rows.is_empty() || !network.has_cache);
        let are_pairs_cached = network.has_cache && !tracker.has_pair_rules;
        Update { pairs, are_pairs_cached, batch, ports: self.take_ports(), is_partial }
    }

    /// Each port of a switch with a database is read itself. Of the others, one end of each link is.
    fn take_ports(&mut self) -> Vec<PortSample> {
        let network = &mut self.parts.network;
        let described = network.inventory.ports.keys().filter_map(|&port| network.place(port));
        let of_links = network.links.up().flat_map(|link| link.ends).filter(|end| !network.is_described(end.switch));
        let sources = described.map(|place| (place, (place, 0)));
        let sources: Vec<(Place, _)> = sources.chain(of_links.map(|end| (end, network.links.read_end(end)))).collect();
        let sample = |(place, (source, side))| {
            let (from, to, count) = network.take_carried(source, side)?;
            Some(PortSample { port: network.endpoint(place), from, to, count })
        };
        sources.into_iter().filter_map(sample).collect()
    }
}
