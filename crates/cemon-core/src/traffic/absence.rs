//! Counts once what passed between an earlier run and this one, though switches and the cache report it at different times.

use cemon_openflow::Dpid;

use super::rules::RuleRows;
use super::sightings::Pair;
use super::{Row, TrafficState};
use crate::base::{Count, Time};
use crate::network::{Context, Network};
use crate::tracker::Tracker;
use crate::tracker::outline::Outline;

/// The packets of a pair that rows have lately had, and how many of those some tables have yet to show. Any other table
/// has shown none of them. The next run needs this where rules that are not joined count the same packets.
#[derive(Debug, Clone)]
pub struct Reported {
    pub pair: Pair,
    pub packets: i64,
    pub behind: Vec<(Dpid, u8, i64)>,
}

#[derive(Debug, Default)]
pub(super) struct Absence {
    /// Whether more of it may come. What rules have reported is then not forgotten, since a switch that connects late
    /// reports again what the others have had rows for.
    pub(super) is_open: bool,
    /// The cache's rows that rules may count too, and when they came.
    held: Option<(Time, Vec<Row>)>,
    /// Whether rules have had rows with no cache beside them, so that nothing says which packets those were.
    has_rows_without_cache: bool,
}

impl Absence {
    /// Holds back the cache's rows that a rule may count too, and returns the others.
    pub(super) fn hold(&mut self, now: Time, has_pair_rules: bool, mut rows: Vec<Row>) -> Vec<Row> {
        let held = Vec::from_iter(rows.extract_if(.., |row| has_pair_rules && row.conversation.headers.names_pair()));
        self.held = Some((now, held)).filter(|(_, held)| !held.is_empty() && !self.has_rows_without_cache);
        rows
    }

    pub(super) fn held_since(&self) -> Option<Time> {
        self.held.as_ref().map(|&(since, _)| since)
    }
}

impl TrafficState {
    pub(crate) fn reported(&self, network: &Network) -> Vec<Reported> {
        let reported = self.rule_dedup.accounts().map(|(&pair, packets, behind)| {
            let behind = behind
                .filter_map(|(point, packets)| point.map(|(switch, table)| (network[switch].dpid, table, packets)));
            Reported { pair, packets, behind: behind.collect() }
        });
        reported.collect()
    }

    pub(crate) fn restore(&mut self, network: &Network, reported: Vec<Reported>) {
        for Reported { pair, packets, behind } in reported {
            let behind = behind
                .into_iter()
                .filter_map(|(dpid, table, packets)| Some((Some((network.find(dpid)?, table)), packets)));
            self.rule_dedup.restore(pair, packets, behind);
        }
    }

    /// The rows for what flows have carried in the absence, and those of the cache that no longer wait for them.
    pub(crate) fn read_absence(&mut self, cx: &Context, tracker: &Tracker, carried: &[(Outline, Count)]) -> RuleRows {
        self.absence.is_open = tracker.awaits_absence(cx.network) || !carried.is_empty();
        let mut rows = self.rows_of_flows(cx.now, cx.network, carried);
        self.absence.has_rows_without_cache |= !rows.pairs.is_empty() && !cx.network.has_cache;
        let is_due = |(came, _): &mut (Time, _)| !self.absence.is_open && cx.now - *came >= cx.config.rule_lag();
        let held = self.absence.held.take_if(is_due).filter(|_| cx.network.has_cache);
        rows.pairs.extend(held.into_iter().flat_map(|(_, rows)| rows).flat_map(|row| self.uncounted(row)));
        rows
    }
}
