//! Who sent what to whom, over which links: rows in which each packet counts once, whichever source saw it.

mod cache;
mod dedup;
mod directory;
mod headers;
mod row;
mod rules;

use std::net::IpAddr;

pub use self::directory::{Directory, LogicalNetwork, LogicalPort, Named};
pub use self::headers::{Bits, Header, Headers, Mac};
pub use self::row::{Batch, CacheReading, Conversation, Host, Observation, Outcome, Route, Row, TunnelKey};
pub(crate) use self::rules::{lag, names_pair};
pub use crate::meter::Count;
use crate::network::Network;
pub use crate::network::inventory::{Inventory, PortInfo, PortKind};
use crate::pool::Pool;
use crate::tracker::ledger::Ledger;
use crate::tracker::outline::Outline;
use crate::{Config, Time};

#[derive(Debug, Default)]
pub(crate) struct Tabulation {
    pub(crate) directory: Directory,
    routes: Pool<Route>,
    cache_ledger: Ledger<dedup::Pair>,
    rule_ledger: Ledger<dedup::Pair>,
    overlap: rules::Overlap,
    /// The rates of the rows of the cache's last reading whose hosts have addresses.
    pub(crate) rates: Vec<((IpAddr, IpAddr), f64)>,
    /// The ends of the last batches.
    cache_read: Time,
    rules_read: Time,
}

impl Tabulation {
    /// All that a cache has seen since its last reading, whether or not rules have seen it too.
    pub(crate) fn read_cache(&mut self, now: Time, network: &Network, reading: CacheReading) -> Batch {
        self.directory.learn(&reading);
        let from = if self.cache_read == Time::ZERO { now } else { self.cache_read };
        let batch = Batch { from, to: now, rows: self.rows_of_cache(network, reading.observations) };
        let rate = |row: &Row| Some((row.addresses[0].zip(row.addresses[1])?, batch.bps(row.count)?));
        self.rates = batch.rows.iter().filter(|row| !row.is_repeat).filter_map(rate).collect();
        batch
    }

    /// The part of that which can be added to the rows of the rules.
    pub(crate) fn conclude(&mut self, config: &Config, has_pair_rules: bool, batch: Batch) -> Batch {
        let rows = self.beyond_rules(batch.to, lag(config), has_pair_rules, batch.rows);
        self.cache_read = batch.to;
        Batch { rows, ..batch }
    }

    /// The next reading of a cache starts anew.
    pub(crate) fn lose_cache(&mut self) {
        self.cache_read = Time::ZERO;
    }

    pub(crate) fn read_flows(&mut self, now: Time, network: &Network, carried: &[(Outline, Count)]) -> Batch {
        let from = std::mem::replace(&mut self.rules_read, now);
        let mut rows = self.rows_of_flows(now, network, carried);
        if !network.has_cache {
            rows.extend(self.end_overlap());
        }
        Batch { from, to: now, rows }
    }
}
