//! Turns the records of a second into rows of traffic.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use cemon_core::traffic::{Conversation, Count, Outcome, Route};
use cemon_openflow::Dpid;
use smallvec::SmallVec;

use super::dedup::{Dedup, Point, size};
use super::exporter::ExporterId;
use super::layout::Layout;
use super::record::Record;
use super::ties::Tied;
use super::ways::{Ends, Exit, Ways};

/// How long an exact record waits for its way to be known, or for the record of the switch at which it entered.
const RECORDS_WAIT: i64 = 2_000;
/// How long a sample, which counts at once, waits to be credited to its links. sFlow's ports take 30 s by default.
const SAMPLES_WAIT: i64 = 90_000;
const MOST_WAITING: usize = 100_000;

#[derive(Debug, Clone, PartialEq)]
pub struct ExportRow {
    pub conversation: Conversation,
    pub count: Count,
    /// Whether another row counts the same packets. It then counts for its links and switches, and in no total.
    pub is_repeat: bool,
    /// Whether another row has its links, or may yet come with them.
    pub has_links_elsewhere: bool,
    /// The sampling rate, if the count is an estimate.
    pub one_in: Option<u32>,
    pub during: Range<i64>,
}

/// A record on its way to becoming rows.
#[derive(Debug)]
pub(super) struct Pending {
    pub(super) record: Record,
    pub(super) exporter: ExporterId,
    pub(super) arrived: i64,
    /// For a sample that has counted: whether it has for its switch too.
    pub(super) counted: Option<bool>,
}

#[derive(Debug, Clone, Copy)]
struct Way {
    ends: Ends,
    outcome: Option<Outcome>,
    /// Whether a later row is to have the links.
    goes_on: bool,
}

#[derive(Debug)]
pub(super) struct Rows {
    pub(super) ways: Ways,
    dedup: Dedup,
    pub(super) waiting: VecDeque<Pending>,
    /// The switches whose samples have lately come.
    pub(super) sampled: Vec<Dpid>,
    pub(super) made: Vec<ExportRow>,
}

impl Rows {
    pub(super) fn new() -> Self {
        let (waiting, sampled, made) = Default::default();
        Self { ways: Ways::new(), dedup: Dedup::new(), waiting, sampled, made }
    }

    pub(super) fn renew(&mut self, now: i64, layout: &Layout) {
        self.ways.renew(now, layout);
        self.dedup.expire(now);
    }

    /// Makes the rows of a record, or has it wait. `now` is `None` if nothing may wait.
    pub(super) fn add(&mut self, now: Option<i64>, layout: &Layout, pending: Pending, tied: &Tied) {
        let Pending { record, arrived, counted, .. } = &pending;
        let ends = self.ways.ends(layout, &record.headers, tied.input, tied.exit);
        let lacks_end = tied.is_untied || tied.exit != Exit::None && ends.iter().flatten().count() == 1;
        let before = ends[0].and_then(|input| layout.links.get(&input)).map(|far| far.dpid);
        let may_wait = |most| now.is_some_and(|now| now - arrived < most) && self.waiting.len() < MOST_WAITING;
        // An exporter that counts what leaves has a point at each port, since it counts a flooded packet at each.
        let of_port =
            ends[1].filter(|_| record.is_egress).map_or(0, |it| it.dpid.0.rotate_left(32) ^ u64::from(it.port.0));
        let id = tied.point ^ of_port.wrapping_add(record.is_egress.into());
        let point = Point {
            id,
            switch: ends[0].or(ends[1]).map(|port| port.dpid),
            exit: ends[1],
            is_at_edge: ends[0].is_some() && before.is_none(),
        };
        if record.one_in.is_none() {
            if (lacks_end && !tied.is_untied || before.is_some()) && may_wait(RECORDS_WAIT) {
                return self.waiting.push_back(pending);
            }
            let (news, during) = self.dedup.count(&point, record);
            return self.put(
                layout,
                record,
                Way { ends, outcome: tied.outcome, goes_on: tied.has_egress_record },
                news,
                during,
            );
        }
        let waits = lacks_end && may_wait(if ends[1].is_some() { RECORDS_WAIT } else { SAMPLES_WAIT });
        if waits && counted.is_some_and(|has_switch| has_switch == point.switch.is_some()) {
            return self.waiting.push_back(pending);
        }
        let is_known = tied.is_second_count || before.is_some_and(|switch| self.sampled.binary_search(&switch).is_ok());
        let point = Point { exit: point.exit.filter(|_| !waits), ..point };
        let mut news = self.dedup.sample(&point, record, counted.is_none() && !is_known);
        news[1] = if *counted == Some(true) { 0 } else { news[1] };
        self.put(
            layout,
            record,
            Way { ends, outcome: tied.outcome, goes_on: tied.has_egress_record || waits },
            news,
            record.during.clone(),
        );
        if waits {
            self.waiting.push_back(Pending { counted: Some(point.switch.is_some()), ..pending });
        }
    }

    /// Adds the rows for what is new in a record: in all, for its first switch, and for its links.
    fn put(&mut self, layout: &Layout, record: &Record, way: Way, news: [i64; 3], during: Range<i64>) {
        let route = self.ways.route(layout, way.ends, way.outcome);
        let hosts = layout.directory.hosts_of_export(&record.headers, &route);
        let lacks = [false, route.switches.is_empty(), route.links.is_empty()];
        let news = [0, 1, 2].map(|level| if lacks[level] { news[0] } else { news[level] });
        // Each row has the packets that are new at the same levels.
        let mut bounds = news;
        bounds.sort_unstable();
        let mut from = 0;
        for to in bounds {
            if to == from {
                continue;
            }
            let [is_new, has_switch, has_links] = news.map(|new| new >= to);
            let count = record.count.share(to, size(record)).minus(record.count.share(from, size(record)));
            from = to;
            let route = if has_switch && has_links { Arc::clone(&route) } else { part(&route, has_switch, has_links) };
            if is_new || !(route.links.is_empty() && route.switches.is_empty()) {
                let has_links_elsewhere = way.goes_on || !has_links;
                let conversation = Conversation { headers: record.headers, hosts: hosts.clone(), route };
                let (is_repeat, one_in, during) = (!is_new, record.one_in, during.clone());
                self.made.push(ExportRow { conversation, count, is_repeat, has_links_elsewhere, one_in, during });
            }
        }
    }
}

/// A route with only its first switch, or with only its links and the switches that those lead to.
fn part(route: &Route, has_switch: bool, has_links: bool) -> Arc<Route> {
    let switches = route.switches.iter().enumerate().filter(|&(at, _)| if at == 0 { has_switch } else { has_links });
    let links = if has_links { route.links.clone() } else { SmallVec::new() };
    Arc::new(Route { links, switches: switches.map(|(_, &dpid)| dpid).collect(), ..route.clone() })
}
