//! What each direction of each link has carried from one round to the next, and from one run to the next.

use std::collections::hash_map::Entry;
use std::time::Duration;

use cemon_core::traffic::Count;
use cemon_core::view::Direction;
use cemon_core::{Endpoint, Time};
use foldhash::HashMap;

use crate::store::Carried;
use crate::store::checkpoint::SavedLink;
use crate::store::series::edge_ends;

#[derive(Debug, Default)]
pub(super) struct Links {
    /// Each as it was last read, with its total then, in the order in which they came.
    last: Vec<(SavedLink, Count)>,
    /// The counters of the last run that have yet to be read. While a link's other end stands in, what that counts is
    /// added to them, and its time is kept beside them.
    earlier: HashMap<[Endpoint; 2], (SavedLink, Duration)>,
}

#[derive(Debug, Default)]
pub(super) struct Progress {
    pub(super) carried: Vec<Carried>,
    /// What the links whose saved counters have now been read carried since the last run, and from when to when.
    pub(super) missed: Vec<Carried>,
    pub(super) absence: Option<std::ops::Range<Time>>,
}

fn carried(ends: [Endpoint; 2], during: Duration, count: Count) -> Carried {
    let (packets, bytes) = count.unsigned();
    Carried { ends, millis: during.as_millis() as u64, packets, bytes }
}

/// Whether a counter has gone on since the last run saved it.
fn continues(now: &Direction, saved: &SavedLink) -> bool {
    let is_same = now.created.is_none_or(|created| created <= saved.read + Duration::from_secs(1));
    is_same && now.raw.max(saved.raw) == now.raw
}

impl Links {
    pub(super) fn new(earlier: Vec<SavedLink>) -> Self {
        Self { earlier: earlier.into_iter().map(|it| (it.ends, (it, Duration::ZERO))).collect(), ..Self::default() }
    }

    /// Takes the readings of a round. A link's first one holds all that its port ever counted, and is only a start.
    pub(super) fn take(&mut self, now: Time, directions: &[Direction]) -> Progress {
        let before = std::mem::replace(&mut self.last, Vec::with_capacity(directions.len()));
        let (mut progress, mut places) = (Progress::default(), None);
        for (place, it) in directions.iter().enumerate() {
            let ends = it.far.map_or_else(|| edge_ends(it.port, it.is_inward.into()), |far| [it.port, far]);
            self.last.push((SavedLink { ends, source: it.source, raw: it.raw, read: it.read }, it.total));
            // Most rounds have the links of the last, in the same order.
            let last = before.get(place).filter(|(last, _)| last.ends == ends).or_else(|| {
                let all = || HashMap::from_iter(before.iter().map(|it| (it.0.ends, it)));
                places.get_or_insert_with(all).get(&ends).copied()
            });
            let since_last = last.filter(|(last, _)| last.read < it.read);
            let since_last = since_last.map(|(last, total)| (it.read - last.read, it.total.minus(*total)));
            progress.carried.extend(since_last.map(|(during, count)| carried(ends, during, count)));

            let earlier = (!self.earlier.is_empty()).then(|| self.earlier.entry(ends));
            let Some(Entry::Occupied(mut earlier)) = earlier else { continue };
            let ((saved, stood_in), (during, count)) = (earlier.get_mut(), since_last.unwrap_or_default());
            (saved.raw, *stood_in) = (saved.raw.plus(count), *stood_in + during);
            if saved.source != it.source {
                continue;
            }
            let (saved, stood_in) = earlier.remove();
            let end = it.read.before(stood_in);
            if continues(it, &saved) && saved.read < end {
                progress.missed.push(carried(ends, end - saved.read, it.raw.minus(saved.raw)));
                let known = progress.absence.get_or_insert(saved.read..end);
                *known = known.start.max(saved.read)..known.end.max(end);
            }
        }
        if now - Time::ZERO > SavedLink::PATIENCE {
            self.earlier = HashMap::default();
        }
        progress
    }

    pub(super) fn save(&self) -> impl Iterator<Item = SavedLink> {
        let last = self.last.iter().map(|&(link, _)| link).filter(|link| !self.earlier.contains_key(&link.ends));
        last.chain(self.earlier.values().map(|&(link, _)| link))
    }
}

#[test]
fn a_link_is_whole_although_its_other_end_stands_in_after_each_start() {
    use cemon_openflow::{Dpid, PortNo};

    let [near, far] = [1, 2].map(|dpid| Endpoint { dpid: Dpid(dpid), port: PortNo(1) });
    let (at, bytes) = (|second| Time::ZERO + Duration::from_secs(second), |bytes| Count { packets: 0, bytes });
    // The link carries 100 bytes a second, and its far port has had 5,000 before.
    let read = |links: &mut Links, second: u64, source, total| {
        let raw = bytes(100 * second as i64 + if source == far { 5_000 } else { 0 });
        let (read, total, (bps, capacity, created)) = (at(second), bytes(total), Default::default());
        let it = Direction {
            port: near,
            is_inward: false,
            far: Some(far),
            read,
            total,
            bps,
            capacity,
            source,
            raw,
            created,
        };
        let Progress { carried, missed, .. } = links.take(read, &[it]);
        carried.iter().chain(&missed).map(|it| it.bytes).sum::<u64>()
    };
    let mut links = Links::new(vec![SavedLink { ends: [near, far], source: near, raw: bytes(100), read: at(1) }]);
    assert_eq!([read(&mut links, 5, far, 0), read(&mut links, 6, far, 100)], [0, 100]);
    let mut links = Links::new(links.save().collect());
    let booked = [(10, far, 0), (11, far, 100), (12, near, 100), (13, near, 200)];
    assert_eq!(booked.map(|(second, source, total)| read(&mut links, second, source, total)), [0, 100, 900, 100]);
}
