//! Who sent what to whom, over which links: rows in which each packet counts once, whichever source saw it.

mod absence;
mod cache;
mod credits;
pub(crate) mod dedup;
mod directory;
pub(crate) mod matrix;
mod pairs;
mod row;
mod rules;
mod sightings;
mod tables;

use std::net::IpAddr;

pub use self::absence::Reported;
pub(crate) use self::credits::PastPairs;
use self::dedup::Dedup;
pub use self::directory::{Directory, Identity, LogicalNetwork, LogicalPort, Remote};
pub use self::pairs::Exchange;
pub(crate) use self::pairs::Pairs;
pub use self::row::{Batch, CacheReading, Conversation, Host, Observation, Outcome, Route, Row, TunnelKey};
pub use self::sightings::Pair;
pub use self::tables::Role;
pub use crate::base::{Bits, Count, Header, Headers, Mac, Named};
use crate::base::{Config, Pool, Time};
use crate::network::Network;
pub use crate::network::inventory::{Exports, Inventory, PortInfo, PortKind};
use crate::tracker::outline::Outline;

#[derive(Debug, Default)]
pub(crate) struct TrafficState {
    pub(crate) directory: Directory,
    pub(crate) pairs: Pairs,
    routes: Pool<Route>,
    cache_dedup: Dedup<sightings::Pair>,
    rule_dedup: Dedup<sightings::Pair>,
    overlap: rules::Overlap,
    /// By the numbers of their roles.
    tables: [tables::Tables; Role::ALL.len()],
    absence: absence::Absence,
    /// The rates of the rows of the cache's last reading whose hosts have addresses.
    pub(crate) rates: Vec<((IpAddr, IpAddr), f64)>,
    /// When the last batch of the cache ended, and the last batch of the rules.
    cache_read: Time,
    pub(crate) rules_read: Time,
}

impl TrafficState {
    /// All that a cache has seen since its last reading, whether or not rules have seen it too.
    pub(crate) fn read_cache(&mut self, now: Time, network: &Network, reading: CacheReading) -> Batch {
        self.directory.learn(&reading);
        let from = reading.absent_since.unwrap_or(if self.cache_read == Time::ZERO { now } else { self.cache_read });
        let rows = self.rows_of_cache(network, reading.observations);
        let batch =
            Batch { from: from.min(now), to: now, rows, is_absence: reading.absent_since.is_some(), role: None };
        let rate = |row: &Row| Some((row.addresses[0].zip(row.addresses[1])?, batch.bps(row.count)?));
        self.rates = batch.rows.iter().filter(|row| !row.is_repeat).filter_map(rate).collect();
        batch
    }

    /// The part of a batch from [`read_cache`](Self::read_cache) that can be added to the rows of the rules.
    pub(crate) fn conclude(&mut self, config: &Config, has_pair_rules: bool, batch: Batch) -> Batch {
        let rows = if batch.is_absence {
            self.absence.hold(batch.to, has_pair_rules, batch.rows)
        } else {
            self.beyond_rules(batch.to, config.rule_lag(), has_pair_rules, batch.rows)
        };
        self.cache_read = batch.to;
        Batch { rows, ..batch }
    }

    /// Notes that no cache is read any more, so that the next reading of one starts anew.
    pub(crate) fn lose_cache(&mut self) {
        (self.cache_read, self.rates) = (Time::ZERO, Vec::new());
    }

    /// The batch of the flows that name a pair, and those of the tables that name less.
    pub(crate) fn read_flows(
        &mut self,
        now: Time,
        network: &Network,
        carried: &[(Outline, Count)],
    ) -> (Batch, Vec<Batch>) {
        let from = std::mem::replace(&mut self.rules_read, now);
        if !self.absence.is_open {
            self.rule_dedup.rotate();
            self.rotate_tables();
        }
        let mut rows = self.rows_of_flows(now, network, carried);
        if !network.has_cache {
            rows.pairs.extend(self.end_overlap());
        }
        rows.batches(from..now, false)
    }
}
