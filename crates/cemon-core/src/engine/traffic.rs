//! Takes what sources other than OpenFlow know, and hands out rows of traffic.

use std::sync::Arc;

use cemon_openflow::Dpid;

use super::Engine;
use crate::base::{Count, Endpoint, KeyedMap, Time};
use crate::network::Place;
use crate::traffic::{Batch, CacheReading, Directory, Inventory, LogicalNetwork};
use crate::view::Exchange;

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
    /// Whether the pairs come from a flow cache, and not from rules.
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
        for switch in self.env.network.describe(inventory) {
            self.collector.read_described_ports(&self.env.context(), switch);
        }
        self.update_directory();
        self.deliver();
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
        let arrivals = std::mem::take(&mut reading.arrivals);
        let batch = self.traffic.read_cache(self.env.now, &self.env.network, reading);
        for row in batch.rows.iter().filter(|row| !row.is_repeat) {
            let route = &row.conversation.route;
            let edges = [route.ingress, route.exit].map(|port| self.env.network.find(port?.dpid));
            // A rule that rewrites a pair's packets counts them under the addresses that they came with.
            let is_ruled = row.rewritten.as_ref().is_some_and(|headers| self.tracker.is_made_by_pair_rule(headers));
            let entered = [0, 1].map(|side| row.conversation.headers.address(side));
            if let [Some(src), Some(dst)] = if is_ruled { entered } else { row.addresses } {
                self.traffic.pairs.credit_cache((src, dst), edges, row.count);
            }
        }
        let routes: KeyedMap<_, _> =
            batch.rows.iter().map(|it| (Arc::as_ptr(&it.conversation.route), &it.conversation.route)).collect();
        routes
            .values()
            .flat_map(|it| it.ingress.iter().chain(&it.links))
            .for_each(|&port| self.env.network.note_busy(port));
        self.tasks.follow_cache(&self.env.context(), &self.tracker, &batch.rows);
        self.detector.follow_cache(&batch, &arrivals);
        self.traffic.conclude(&self.env.config, self.tracker.has_pair_rules(), batch)
    }

    /// Says which switches have their flow cache read. The other switches are measured by their rules alone.
    pub fn set_cached(&mut self, switches: &[Dpid]) {
        for switch in self.env.network.set_cached(switches) {
            self.tracker.replan_switch(switch);
        }
        if !self.env.network.has_cache {
            self.traffic.lose_cache();
        }
        self.deliver();
    }

    /// The first call gives all that the flows which are still active have carried since the start. What rules had
    /// counted before then is left out. With more than 50,000 flows a call takes only some, in turn.
    pub fn take_update(&mut self) -> Update {
        let (now, network, tracker) = (self.env.now, &self.env.network, &mut self.tracker);
        let (pairs, carried) = self.traffic.pairs.take(network, tracker);
        let batch = self.traffic.read_flows(now, network, &carried);
        let is_missing = |id| {
            let switch = &network[id];
            switch.version.is_some() && !switch.is_readable() && !switch.is_cached && !network.is_deleted(id)
        };
        let is_partial = network.ids().any(is_missing) || self.contests.hides_a_switch(self.env.now);
        let batch = Some(batch).filter(|batch| !batch.rows.is_empty() || !network.has_cache);
        let are_pairs_cached = network.has_cache && !tracker.has_pair_rules();
        Update { pairs, are_pairs_cached, batch, ports: self.take_ports(), is_partial }
    }

    /// Samples the ports. Each port of a switch with a database is read directly. Elsewhere, one end of each link is
    /// read for both.
    fn take_ports(&mut self) -> Vec<PortSample> {
        let network = &mut self.env.network;
        let described = network.inventory.ports.keys().filter_map(|&port| network.place(port));
        let of_links = network.links.up().flat_map(|link| link.ends).filter(|end| !network.is_described(end.switch));
        let places = Vec::from_iter(described.chain(of_links));
        let sample = |place: Place| {
            let is_described = network.is_described(place.switch);
            let (from, to, count) =
                if is_described { network.take_carried(place)? } else { network.links.take_carried(place)? };
            Some(PortSample { port: network.endpoint(place), from, to, count })
        };
        places.into_iter().filter_map(sample).collect()
    }
}
