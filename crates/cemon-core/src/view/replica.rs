//! A copy of the flows' descriptions outside the engine, from which snapshots are made.
//!
//! Describing a flow means walking its rules, so the engine describes only those that have changed, a slice at a
//! time. Once one slice holds all that are left, it copies every flow's counters in the same step. A snapshot is
//! therefore of one moment, and never holds a flow both as it was and as what it has become.

use std::sync::Arc;

use cemon_openflow::{Match, PortNo};

use super::snapshot::Moment;
use super::summaries::MatrixBase;
use super::{EndedFlows, Snapshot};
use crate::network::Context;
use crate::tracker::outline::{Fate, Leg, Outline};
use crate::tracker::{Description, Details, FlowSlot, Tracker};
use crate::traffic::TrafficState;

/// The flows that the engine describes in one step, which takes it a few milliseconds.
const SLICE: usize = 10_000;
/// The slots of a chunk. A change to a flow copies its chunk, and snapshots share the others.
const CHUNK: u32 = 256;

/// A [`Description`] without its legs. There is one for each flow, so it is kept small.
#[derive(Debug, Clone)]
struct Row {
    id: u64,
    headers: Arc<Match>,
    details: Details,
    in_port: PortNo,
    rules: u16,
    fate: Fate,
    /// From the lowest bit: whether the flow enters the network at its first leg, leaves at its last, is routed, and is
    /// a repeat.
    flags: u8,
}

/// A [`Leg`] in half the room: its switch with its table in the lowest byte, and its port or [`PortNo::ANY`].
#[derive(Debug, Clone, Copy)]
struct PackedLeg(u32, PortNo);

#[derive(Debug, Default)]
struct Chunk {
    /// A row stays when its flow has gone. The counters of a snapshot say which slots are in use.
    rows: Vec<Option<Row>>,
    legs: Vec<PackedLeg>,
    /// Where the legs of each row end.
    ends: Vec<u32>,
}

impl Chunk {
    fn legs(&self, index: usize) -> &[PackedLeg] {
        let start = index.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.legs[start as usize..self.ends[index] as usize]
    }

    fn push(&mut self, Description { outline, details, rules }: &Description) {
        let Outline { id, ref headers, in_port, routed, is_repeat, fate, edges, ref legs, .. } = *outline;
        let bits = [edges[0].is_some(), edges[1].is_some(), routed, is_repeat];
        let (headers, flags) = (Arc::clone(headers), (0..).zip(bits).map(|(at, bit)| u8::from(bit) << at).sum());
        let rules = (*rules).try_into().unwrap_or(u16::MAX);
        self.rows.push(Some(Row { id, headers, details: *details, in_port, rules, fate, flags }));
        let pack = |leg: &Leg| PackedLeg(leg.switch << 8 | u32::from(leg.table), leg.out_port.unwrap_or(PortNo::ANY));
        self.legs.extend(legs.iter().map(pack));
    }

    /// A copy with these descriptions, which are in the order of their slots.
    fn with(&self, changes: &[(FlowSlot, Description)]) -> Self {
        let len = changes.last().map_or(0, |(slot, _)| (slot % CHUNK) as usize + 1).max(self.rows.len());
        let mut new = Self { rows: Vec::with_capacity(len), legs: Vec::new(), ends: Vec::with_capacity(len) };
        let mut changes = changes.iter().peekable();
        for index in 0..len {
            if let Some((_, description)) = changes.next_if(|(slot, _)| (slot % CHUNK) as usize == index) {
                new.push(description);
            } else if let Some(row) = self.rows.get(index) {
                new.rows.push(row.clone());
                new.legs.extend(self.legs(index));
            } else {
                new.rows.push(None);
            }
            new.ends.push(new.legs.len() as u32);
        }
        new.legs = new.legs.to_vec();
        new
    }
}

/// The descriptions of flows, by their slots.
#[derive(Debug, Clone, Default)]
pub(super) struct Descriptions(Vec<Arc<Chunk>>);

impl Descriptions {
    fn row(&self, slot: FlowSlot) -> Option<(&Chunk, &Row)> {
        let chunk = self.0.get((slot / CHUNK) as usize)?;
        Some((chunk, chunk.rows.get((slot % CHUNK) as usize)?.as_ref()?))
    }

    pub(super) fn id(&self, slot: FlowSlot) -> Option<u64> {
        self.row(slot).map(|(_, row)| row.id)
    }

    pub(super) fn get(&self, slot: FlowSlot) -> Option<Description> {
        let (chunk, &Row { id, ref headers, details, in_port, rules, fate, flags }) = self.row(slot)?;
        let [enters, leaves, routed, is_repeat] = [0, 1, 2, 3].map(|at| flags >> at & 1 == 1);
        let unpack = |&PackedLeg(table, port): &PackedLeg| Leg {
            switch: table >> 8,
            table: table as u8,
            out_port: (port != PortNo::ANY).then_some(port),
        };
        let legs = chunk.legs((slot % CHUNK) as usize).iter().map(unpack);
        let ends = [legs.clone().next(), legs.clone().next_back()];
        let edges = [0, 1].map(|end| ends[end].filter(|_| [enters, leaves][end]).map(|leg| leg.switch));
        let (headers, legs) = (Arc::clone(headers), legs.collect());
        let outline = Outline { id, headers, routed, from_cache: false, is_repeat, in_port, fate, legs, edges };
        Some(Description { outline, details, rules: rules.into() })
    }

    fn update(&mut self, changes: &[(FlowSlot, Description)]) {
        for changes in changes.chunk_by(|(a, _), (b, _)| a / CHUNK == b / CHUNK) {
            let index = (changes[0].0 / CHUNK) as usize;
            self.0.resize_with(self.0.len().max(index + 1), Arc::default);
            self.0[index] = Arc::new(self.0[index].with(changes));
        }
    }
}

/// How far a [`Replica`] has got.
#[derive(Debug, Clone, Copy, Default)]
#[doc(hidden)]
pub struct Cursor {
    /// The number of the last update that it has had; 0 for none.
    serial: u64,
    /// The slot that the next slice starts at, and the passes over all slots that the present snapshot has taken.
    from: FlowSlot,
    passes: u32,
}

/// One slice of descriptions. The last one for a snapshot has the counters too.
#[derive(Debug)]
#[doc(hidden)]
pub struct FlowUpdate {
    descriptions: Vec<(FlowSlot, Description)>,
    cursor: Cursor,
    moment: Option<Moment>,
}

/// The engine's side. It serves one replica: one that has missed an update gets all descriptions anew.
#[derive(Debug, Default)]
pub(crate) struct Feed {
    serial: u64,
    layout_version: u64,
}

impl Feed {
    pub(crate) fn next(
        &mut self,
        cx: &Context,
        tracker: &mut Tracker,
        (ended, traffic): (&EndedFlows, Option<&TrafficState>),
        Cursor { serial, from, passes }: Cursor,
    ) -> FlowUpdate {
        if (serial, self.layout_version) != (self.serial, cx.network.layout_version()) {
            tracker.outdate_descriptions();
        }
        (self.serial, self.layout_version) = (self.serial + 1, cx.network.layout_version());
        // If flows change as fast as they are described, slices grow until one is enough.
        let most = SLICE << passes.saturating_sub(1).min(16);
        let (mut descriptions, mut counters) = (Vec::new(), (from == 0).then(Vec::new));
        counters.iter_mut().for_each(|counters| counters.reserve(tracker.flow_count()));
        let next = tracker.take_descriptions(cx.network, from, most, &mut descriptions, counters.as_mut());
        let moment = counters.filter(|_| next.is_none()).map(|counters| Moment {
            now: cx.now,
            counters,
            dpids: cx.network.switches.iter().map(|switch| switch.dpid).collect(),
            ended: ended.clone(),
            matrix: traffic.map(|traffic| MatrixBase::of(cx.network, traffic)),
        });
        let passes = if moment.is_some() { 0 } else { passes + u32::from(next.is_none()) };
        FlowUpdate { descriptions, cursor: Cursor { serial: self.serial, from: next.unwrap_or(0), passes }, moment }
    }
}

/// Pass its [`cursor`](Self::cursor) to the engine's `update_replica`, and the result to [`apply`](Self::apply),
/// until that gives a snapshot.
#[derive(Debug, Default)]
#[doc(hidden)]
pub struct Replica {
    descriptions: Descriptions,
    cursor: Cursor,
}

impl Replica {
    pub fn cursor(&self) -> Cursor {
        self.cursor
    }

    pub fn apply(&mut self, update: FlowUpdate) -> Option<Snapshot> {
        self.descriptions.update(&update.descriptions);
        self.cursor = update.cursor;
        update.moment.map(|moment| Snapshot { descriptions: self.descriptions.clone(), moment })
    }
}

#[test]
fn a_million_flows_take_no_more_room_than_the_scaling_page_says() {
    assert!(
        size_of::<Option<Row>>() <= 72 && size_of::<PackedLeg>() <= 8 && size_of::<crate::tracker::Counters>() <= 32
    );
}
