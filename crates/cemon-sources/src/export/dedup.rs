//! Counts a packet once when several exporters saw it: once in all, once for its switch, and once for its link.
//!
//! Exporters report a flow minutes apart, and samples of the same packets never agree. So the engine's way of matching
//! the counters of two neighbouring readings does not serve here.

use std::hash::BuildHasher;
use std::ops::Range;

use cemon_core::Endpoint;
use cemon_core::traffic::{Header, Headers};
use cemon_openflow::Dpid;
use smallvec::SmallVec;

use super::recent::Recent;
use super::record::Record;

/// The flows and the pairs that are remembered, and for how long. That is longer than the usual active timeouts.
const MOST: usize = 200_000;
const MEMORY: i64 = 31 * 60_000;
/// The points that are remembered for one flow.
const MOST_POINTS: usize = 32;
/// How far two exporters' times for one packet can be apart.
const SLACK: i64 = 1_500;
/// Samples are taken from another point once it has had so many while the present one was silent for so long.
const HANDOVER: (u32, i64) = (8, 10_000);

/// Where some packets were counted.
#[derive(Debug, Clone, Copy)]
pub(super) struct Point {
    /// Stands for the exporter, and for a record of what leaves also for the port. Records of one point add up.
    pub(super) id: u64,
    pub(super) switch: Option<Dpid>,
    pub(super) exit: Option<Endpoint>,
    /// Whether the packets came in at a port that is known, and is no link.
    pub(super) is_at_edge: bool,
}

/// How much of a record no other point has reported: at all, for its switch, and for its exit.
pub(super) type News = [i64; 3];

/// What one point has reported of a flow. The point's switch and exit are kept as hashes, or 0 if they are not known.
#[derive(Debug, Clone, Copy)]
struct Report {
    point: u64,
    places: [u32; 2],
    /// How far it has got, and how far it had at two earlier times. A point that takes a flow over, as after a reroute,
    /// starts from one of those.
    marks: [Mark; 3],
}

/// A point's packets up to the end of one of its records, plus those that passed before it saw the flow.
#[derive(Debug, Clone, Copy)]
struct Mark {
    packets: i64,
    ended: i64,
}

#[derive(Debug, Default)]
struct Owner {
    point: Option<u64>,
    ended: i64,
    rivals: u32,
    is_at_edge: bool,
}

#[derive(Debug)]
pub(super) struct Dedup {
    hasher: foldhash::quality::RandomState,
    flows: Recent<u64, SmallVec<[Report; 1]>>,
    /// The one point whose samples count for a pair, a switch or a hop.
    owners: Recent<u64, Owner>,
}

/// The size by which records are compared. Exporters agree on packets, but not on bytes.
pub(super) fn size(record: &Record) -> i64 {
    if record.count.packets > 0 { record.count.packets } else { record.count.bytes }
}

impl Dedup {
    pub(super) fn new() -> Self {
        Self { hasher: Default::default(), flows: Recent::new(MOST, MEMORY), owners: Recent::new(MOST, MEMORY) }
    }

    pub(super) fn expire(&mut self, now: i64) {
        self.flows.expire(now);
        self.owners.expire(now);
    }

    /// What every exporter says alike of a packet's two ends.
    fn pair(&self, headers: &Headers) -> u64 {
        match [0, 1].map(|side| headers.address(side)) {
            [None, None] => self.hasher.hash_one([0, 1].map(|side| headers.mac(side))),
            addresses => self.hasher.hash_one(addresses),
        }
    }

    /// Takes a record that is exact. Also returns the time in which its packets passed: Open vSwitch gives each record of a
    /// long flow the start of the flow.
    pub(super) fn count(&mut self, point: &Point, record: &Record) -> (News, Range<i64>) {
        let (headers, Range { start, end }) = (&record.headers, record.during.clone());
        let fields = [Header::Protocol, Header::SrcPort, Header::DstPort].map(|field| headers.get(field));
        let hash = |place: Option<(Dpid, u32)>| place.map_or(0, |place| self.hasher.hash_one(place) as u32 | 1);
        let places = [point.switch.map(|dpid| (dpid, 0)), point.exit.map(|it| (it.dpid, it.port.0))].map(hash);
        let reports = self.flows.entry(self.hasher.hash_one((self.pair(headers), fields)));
        let known = reports.iter().position(|it| it.point == point.id).map(|at| reports.remove(at));
        // What other points had reported well before the record began is of other packets.
        let earlier = reports.iter().flat_map(|it| it.marks).filter(|mark| mark.ended < start - SLACK);
        let before = earlier.chain(known.map(|it| it.marks[0])).map(|mark| mark.packets).max().unwrap_or(0);
        let packets = before.saturating_add(size(record));
        let news = [None, Some(0), Some(1)].map(|level| {
            let is_rival = |it: &&Report| level.is_none_or(|at| places[at] != 0 && it.places[at] == places[at]);
            (packets - reports.iter().filter(is_rival).map(|it| it.marks[0].packets).fold(before, i64::max)).max(0)
        });
        let last = known.map(|it| it.marks[0].ended);
        let latest = Mark { packets, ended: last.map_or(end, |last| last.max(end)) };
        let marks = known.map_or([latest; 3], |Report { marks: [last, newer, older], .. }| {
            if latest.ended - newer.ended > 2 * SLACK { [latest, last, newer] } else { [latest, newer, older] }
        });
        reports.truncate(MOST_POINTS - 1);
        reports.insert(0, Report { point: point.id, places, marks });
        (news, last.filter(|&last| last <= end).map_or(start, |last| last.max(start))..end)
    }

    fn owns(&mut self, subject: u64, point: &Point, during: &Range<i64>) -> bool {
        let owner = self.owners.entry(subject);
        // Ports become known after the first samples, and then the point at which the packets enter takes over at once.
        if *owner.point.get_or_insert(point.id) != point.id && (owner.is_at_edge || !point.is_at_edge) {
            owner.rivals = if during.start - owner.ended >= HANDOVER.1 { owner.rivals + 1 } else { 0 };
            if owner.rivals < HANDOVER.0 {
                return false;
            }
        }
        *owner = Owner {
            point: Some(point.id),
            ended: owner.ended.max(during.end),
            rivals: 0,
            is_at_edge: point.is_at_edge,
        };
        true
    }

    /// Takes a record from samples. Those cannot be matched, so one point stands for each pair, and the samples of the
    /// others are left out. `may_count` is false if the packets are known to be sampled elsewhere too.
    pub(super) fn sample(&mut self, point: &Point, record: &Record, may_count: bool) -> News {
        // A switch has edges and links, so only for a pair does the edge say which point is the better.
        let of_place = Point { is_at_edge: false, ..*point };
        let subjects = [
            may_count.then(|| (self.pair(&record.headers), point)),
            point.switch.map(|switch| (self.hasher.hash_one(switch), &of_place)),
            point.exit.map(|exit| (self.hasher.hash_one((point.switch, exit)), &of_place)),
        ];
        subjects.map(|it| {
            if it.is_some_and(|(subject, point)| self.owns(subject, point, &record.during)) { size(record) } else { 0 }
        })
    }
}

#[test]
fn a_flow_counts_once_through_floods_late_reports_and_a_reroute() {
    let mut dedup = Dedup::new();
    let mut report = |id, seconds: Range<i64>, packets| {
        let count = cemon_core::traffic::Count { packets, bytes: packets };
        let record = Record { count, during: seconds.start * 1000..seconds.end * 1000, ..Record::default() };
        let (news, during) = dedup.count(&Point { id, switch: None, exit: None, is_at_edge: false }, &record);
        (news[0], during.start / 1000)
    };
    // Each record of the first point gives the start of the flow. The second point sees only the flooded second packet.
    assert_eq!([report(1, 0..0, 1), report(1, 0..5, 1), report(2, 5..5, 1)], [(1, 0), (1, 0), (0, 5)]);
    assert!((6..=60).all(|second| report(1, 0..second, 10) == (10, second - 1)));
    assert_eq!(report(3, 0..60, 552), (0, 0));
    // The fourth takes over, and loses no more than the last seconds of the first.
    let (taken, _) = report(4, 60..120, 600);
    assert!((530..=600).contains(&taken) && report(4, 60..180, 600) == (600, 120), "{taken}");
}
