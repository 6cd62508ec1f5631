//! The log of active flows, from which the next run goes on.
//!
//! A row has either whole flows or their [`Progress`]. Each kind is written in *passes* that have all of it once, so at the
//! end of a pass the rows of that kind from before the pass are deleted.

use std::sync::Arc;
use std::time::Duration;

use cemon_core::{Checkpoint, Progress, SavedCounter, SavedFlow, SavedRule};
use cemon_openflow::{Dpid, FlowStats, Instruction, Match, Message, PortNo, StatsReply, Version};
use foldhash::{HashMap, HashSet};
use rusqlite::{Connection, OptionalExtension, Result, params};
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::mark;
use super::packing::{StoredCount, append, compress, damaged, expand, from_count, pack, take, to_count};
use super::write::raise_mark;
use crate::base::Clock;

/// The marks for the rows that ended the last passes: of whole flows, and of progress.
const PASSED: [&str; 2] = ["checkpoints", "progress"];

/// A raw count, the rule's age, when it was that old, and whether the count is whole. Times are milliseconds since 1970.
type StoredCounter = Option<(StoredCount, Duration, i64, bool)>;

/// [`SavedFlow`] and [`SavedRule`] explain the fields.
#[derive(Serialize, Deserialize)]
struct StoredFlow<'a> {
    id: u64,
    is_routed: bool,
    started: i64,
    total: StoredCount,
    booked: Option<StoredCount>,
    is_incomplete: bool,
    anchor: Option<(usize, bool)>,
    #[serde(borrow)]
    rules: Vec<StoredRule<'a>>,
}

#[derive(Serialize, Deserialize)]
struct StoredRule<'a> {
    dpid: u64,
    /// An OpenFlow reply that lists just this rule. Or a zero, which starts no reply, and then a [`Sequel`].
    #[serde(serialize_with = "as_bytes")]
    entry: &'a [u8],
    counter: StoredCounter,
    value: StoredCount,
    joint: u8,
    is_late: bool,
    is_on_path: bool,
    is_finished: Option<bool>,
}

/// A rule with the headers of the one before: its table, priority, cookie and input port, and the number of a *pattern*.
/// That is a reply with its version and instructions. The patterns of a row follow its flows.
type Sequel = (u8, u16, u64, u32, usize);

/// The fields of [`Progress`].
type StoredProgress = (u64, StoredCount, Option<StoredCount>, (usize, u64), StoredCounter, StoredCount, u8, bool);

/// Writes what a list of bytes would, at once.
fn as_bytes<S: serde::Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(bytes)
}

fn from_counter(counter: Option<SavedCounter>, clock: Clock) -> StoredCounter {
    counter.map(|it| (from_count(it.raw), it.age, clock.millis(it.aged), it.is_whole))
}

fn to_counter(counter: StoredCounter, clock: Clock) -> Option<SavedCounter> {
    counter.map(|(raw, age, aged, is_whole)| SavedCounter {
        raw: to_count(raw),
        age,
        aged: clock.at_millis(aged),
        is_whole,
    })
}

/// Adds a reply that lists one entry.
fn encode(entry: FlowStats, version: Version, bytes: &mut Vec<u8>) -> Option<()> {
    let (reply, start) = (Message::StatsReply { body: StatsReply::Flows(vec![entry]), more: false }, bytes.len());
    // A flow monitor can report more of a rule than a reply in 1.0 has room for.
    [version, Version::V1_3].into_iter().find_map(|version| {
        bytes.truncate(start);
        reply.encode(version, 0, bytes).ok()
    })
}

fn decode(reply: &[u8]) -> Option<(Version, FlowStats)> {
    let (header, Message::StatsReply { body: StatsReply::Flows(mut entries), .. }) = Message::decode(reply).ok()?
    else {
        return None;
    };
    Version::from_wire(header.version).zip(entries.pop())
}

/// Packs the whole flows of one row.
#[derive(Default)]
struct Packer {
    flows: Vec<u8>,
    count: usize,
    patterns: Vec<Vec<u8>>,
    numbers: HashMap<(Version, *const Vec<Instruction>), usize>,
    /// The entries of one flow.
    entries: Vec<u8>,
}

impl Packer {
    fn pattern(&mut self, rule: &SavedRule) -> Option<usize> {
        let key = (rule.version, Arc::as_ptr(&rule.instructions));
        if let Some(&number) = self.numbers.get(&key) {
            return Some(number);
        }
        let mut reply = Vec::new();
        encode(
            FlowStats { instructions: rule.instructions[..].into(), ..FlowStats::default() },
            rule.version,
            &mut reply,
        )?;
        self.patterns.push(reply);
        Some(*self.numbers.entry(key).or_insert(self.patterns.len() - 1))
    }

    /// Adds a flow, unless one of its rules cannot be written in any version.
    fn add(&mut self, flow: &SavedFlow, clock: Clock) -> Option<()> {
        let (mut places, mut before) = (SmallVec::<[_; 8]>::new(), None::<&SavedRule>);
        self.entries.clear();
        for rule in &flow.rules {
            let start = self.entries.len();
            if before
                .replace(rule)
                .is_some_and(|it| it.version == rule.version && Arc::ptr_eq(&it.headers, &rule.headers))
            {
                let sequel: Sequel = (rule.table, rule.priority, rule.cookie, rule.in_port.0, self.pattern(rule)?);
                append(&mut self.entries, &(0u8, sequel));
            } else {
                encode(rule.entry(), rule.version, &mut self.entries)?;
            }
            places.push(start..self.entries.len());
        }
        let stored = |(rule, place): (&SavedRule, std::ops::Range<usize>)| StoredRule {
            dpid: rule.dpid.0,
            entry: &self.entries[place],
            counter: from_counter(rule.counter, clock),
            value: from_count(rule.value),
            joint: rule.joint,
            is_late: rule.is_late,
            is_on_path: rule.is_on_path,
            is_finished: rule.is_finished,
        };
        let stored = StoredFlow {
            id: flow.id,
            is_routed: flow.is_routed,
            started: clock.millis(flow.started),
            total: from_count(flow.total),
            booked: flow.booked.map(from_count),
            is_incomplete: flow.is_incomplete,
            anchor: flow.anchor,
            rules: flow.rules.iter().zip(places).map(stored).collect(),
        };
        append(&mut self.flows, &stored);
        self.count += 1;
        Some(())
    }

    /// The row's value: the ids of the flows that have gone, the flows, and the patterns.
    fn finish(self, gone: &[u64]) -> Vec<u8> {
        compress(&[pack(&(gone, self.count)), self.flows, pack(&self.patterns)].concat())
    }
}

/// The version and the instructions of each pattern of a row.
type Patterns = Vec<(Version, Arc<Vec<Instruction>>)>;

impl StoredRule<'_> {
    fn saved(self, before: Option<&SavedRule>, patterns: &Patterns, clock: Clock) -> Option<SavedRule> {
        let (version, (table, priority, cookie, in_port), headers, instructions) = match self.entry {
            [0, sequel @ ..] => {
                let (table, priority, cookie, in_port, pattern): Sequel = take(&mut &sequel[..]).ok()?;
                let ((version, instructions), before) = (patterns.get(pattern)?, before?);
                // Only a match that 1.0 cannot express has the later version there.
                let version = if before.version == Version::V1_3 { Version::V1_3 } else { *version };
                (
                    version,
                    (table, priority, cookie, PortNo(in_port)),
                    Arc::clone(&before.headers),
                    Arc::clone(instructions),
                )
            }
            reply => {
                let (version, FlowStats { table, priority, cookie, matching, instructions, .. }) = decode(reply)?;
                let in_port = matching.in_port().unwrap_or(PortNo::ANY);
                let headers = Match::filtered(&matching, |field| {
                    in_port == PortNo::ANY || field != cemon_openflow::Field::IN_PORT
                });
                (version, (table, priority, cookie, in_port), headers.into(), instructions.to_vec().into())
            }
        };
        Some(SavedRule {
            dpid: Dpid(self.dpid),
            version,
            table,
            priority,
            cookie,
            in_port,
            headers,
            instructions,
            counter: to_counter(self.counter, clock),
            value: to_count(self.value),
            joint: self.joint,
            is_late: self.is_late,
            is_on_path: self.is_on_path,
            is_finished: self.is_finished,
        })
    }
}

impl StoredFlow<'_> {
    fn saved(self, patterns: &Patterns, clock: Clock) -> Option<SavedFlow> {
        let mut rules = Vec::with_capacity(self.rules.len());
        for rule in self.rules {
            rules.push(rule.saved(rules.last(), patterns, clock)?);
        }
        Some(SavedFlow {
            id: self.id,
            is_routed: self.is_routed,
            started: clock.at_millis(self.started),
            total: to_count(self.total),
            booked: self.booked.map(to_count),
            is_incomplete: self.is_incomplete,
            anchor: self.anchor,
            rules,
            has_ended: false,
        })
    }
}

fn from_progress(it: &Progress, clock: Clock) -> StoredProgress {
    let (total, booked, counter) = (from_count(it.total), it.booked.map(from_count), from_counter(it.counter, clock));
    (it.id, total, booked, (it.anchor.0, it.anchor.1.0), counter, from_count(it.value), it.joint, it.is_late)
}

fn to_progress((id, total, booked, anchor, counter, value, joint, is_late): StoredProgress, clock: Clock) -> Progress {
    let (total, booked, counter, value) =
        (to_count(total), booked.map(to_count), to_counter(counter, clock), to_count(value));
    Progress { id, total, booked, anchor: (anchor.0, Dpid(anchor.1)), counter, value, joint, is_late }
}

/// A row of the log.
#[derive(Debug)]
pub(crate) struct Part {
    pub(super) bytes: Vec<u8>,
    is_progress: bool,
    ends_pass: bool,
}

impl Part {
    /// The rows of a checkpoint, in the order in which they have to be written.
    pub(super) fn of(it: &Checkpoint, clock: Clock) -> impl Iterator<Item = Self> + use<> {
        let progress = (!it.progress.is_empty()).then(|| {
            let mut bytes = Vec::with_capacity(it.progress.len() * 64);
            it.progress.iter().for_each(|progress| append(&mut bytes, &from_progress(progress, clock)));
            Self { bytes, is_progress: true, ends_pass: it.ends_turns }
        });
        let whole = (!it.flows.is_empty() || !it.gone.is_empty() || it.ends_sweep).then(|| {
            let mut packer = Packer::default();
            it.flows.iter().for_each(|flow| _ = packer.add(flow, clock));
            Self { bytes: packer.finish(&it.gone), is_progress: false, ends_pass: it.ends_sweep }
        });
        progress.into_iter().chain(whole)
    }

    pub(super) fn append(&self, db: &Connection) -> Result<()> {
        let (row, passed) = (params![self.bytes, self.is_progress], PASSED[usize::from(self.is_progress)]);
        let id = db.prepare_cached("INSERT INTO checkpoints (flows, is_progress) VALUES (?, ?)")?.insert(row)?;
        if self.ends_pass {
            let older = params![self.is_progress, mark(db, passed)?];
            db.prepare_cached("DELETE FROM checkpoints WHERE is_progress = ? AND id <= ?")?.execute(older)?;
            raise_mark(db, passed, id)?;
        }
        Ok(())
    }
}

/// The latest state of each flow in the log that has not gone, lowest id first.
pub(super) fn read(db: &Connection, clock: Clock) -> Result<Vec<SavedFlow>> {
    let (mut flows, mut seen, mut latest) = (Vec::new(), HashSet::<u64>::default(), HashMap::default());
    let unreadable = || damaged("a saved rule cannot be read");
    let mut ended = db.prepare("SELECT packets, bytes FROM flows WHERE id = ?")?;
    let mut select = db.prepare("SELECT flows, is_progress FROM checkpoints ORDER BY id DESC")?;
    let mut rows = select.query([])?;
    while let Some(row) = rows.next()? {
        let mut value = row.get_ref(0)?.as_blob()?;
        if row.get(1)? {
            while !value.is_empty() {
                let progress: StoredProgress = take(&mut value)?;
                _ = (!seen.contains(&progress.0)).then(|| latest.entry(progress.0).or_insert(progress));
            }
            continue;
        }
        let value = expand(value)?;
        let mut value = &value[..];
        let (gone, stored): (Vec<u64>, Vec<StoredFlow>) = take(&mut value)?;
        // Format 2 has no patterns.
        let patterns: Vec<&[u8]> = if value.is_empty() { Vec::new() } else { take(&mut value)? };
        let pattern = |reply| decode(reply).map(|(version, entry)| (version, entry.instructions.to_vec().into()));
        let patterns = patterns.into_iter().map(pattern).collect::<Option<_>>().ok_or_else(unreadable)?;
        seen.extend(gone);
        for flow in stored.into_iter().filter(|flow| seen.insert(flow.id)) {
            let mut flow = flow.saved(&patterns, clock).ok_or_else(unreadable)?;
            latest.remove(&flow.id).into_iter().for_each(|progress| flow.advance(&to_progress(progress, clock)));
            if let Some(last) = ended.query_row([flow.id as i64], |row| row.try_into()).optional()? {
                (flow.total, flow.has_ended) = (to_count(last), true);
            }
            flows.push(flow);
        }
    }
    flows.sort_unstable_by_key(|flow| flow.id);
    Ok(flows)
}

#[cfg(test)]
mod tests {
    use cemon_core::Time;
    use cemon_core::traffic::Count;
    use cemon_openflow::{Action, Field};

    use super::*;

    fn bytes(bytes: i64) -> Count {
        Count { packets: 1, bytes }
    }

    /// A flow over three switches, whose last rule has other headers.
    fn flow(id: u64, version: Version) -> SavedFlow {
        let [ip, arp] = [0x800u16, 0x806].map(|kind| Arc::new(Match::any().with(Field::ETH_TYPE, kind)));
        let rule = |(hop, headers): (u32, &Arc<Match>)| SavedRule {
            dpid: Dpid(hop.into()),
            version,
            table: hop as u8,
            priority: 7,
            cookie: id,
            in_port: if id == 1 { PortNo::ANY } else { PortNo(hop) },
            headers: Arc::clone(headers),
            instructions: vec![Instruction::Apply(vec![Action::output(PortNo(hop + 1))])].into(),
            counter: None,
            value: bytes(100),
            joint: 0,
            is_late: false,
            is_on_path: true,
            is_finished: None,
        };
        let rules = (1..).zip([&ip, &ip, &arp]).map(rule).collect();
        let (total, booked, anchor) = (bytes(100), None, Some((0, false)));
        SavedFlow {
            id,
            is_routed: false,
            started: Time::ZERO,
            total,
            booked,
            is_incomplete: false,
            anchor,
            rules,
            has_ended: false,
        }
    }

    fn progress(id: u64, total: i64) -> Progress {
        let (total, anchor) = (bytes(total), (0, Dpid(1)));
        Progress { id, total, booked: Some(total), anchor, counter: None, value: total, joint: 0, is_late: false }
    }

    fn write(db: &Connection, clock: Clock, checkpoint: Checkpoint) -> Vec<SavedFlow> {
        Part::of(&checkpoint, clock).for_each(|part| part.append(db).unwrap());
        read(db, clock).unwrap().into_iter().map(|flow| SavedFlow { started: Time::ZERO, ..flow }).collect()
    }

    #[test]
    fn flows_come_back_as_they_were_in_every_version() {
        let (db, clock) = (crate::store::format::in_memory().unwrap(), Clock::start());
        let flows = Vec::from_iter(
            (1..).zip([Version::V1_3, Version::V1_0, Version::V1_3, Version::V1_5]).map(|(id, it)| flow(id, it)),
        );
        assert_eq!(write(&db, clock, Checkpoint { flows: flows.clone(), ..Checkpoint::default() }), flows);
    }

    #[test]
    fn only_the_latest_progress_after_a_whole_flow_counts_and_older_passes_go() {
        let (db, clock) = (crate::store::format::in_memory().unwrap(), Clock::start());
        let totals = |ids: &[u64], progress: &[Progress], ends_turns| {
            let flows = ids.iter().map(|&id| flow(id, Version::V1_3)).collect();
            let checkpoint = Checkpoint { flows, progress: progress.to_vec(), ends_turns, ..Checkpoint::default() };
            Vec::from_iter(write(&db, clock, checkpoint).into_iter().map(|flow| flow.total.bytes))
        };
        assert_eq!(totals(&[1, 2], &[], false), [100, 100]);
        assert_eq!(totals(&[], &[progress(1, 200)], false), [200, 100]);
        assert_eq!(totals(&[], &[progress(2, 300)], true), [200, 300]);
        assert_eq!(totals(&[], &[progress(1, 400)], false), [400, 300]);
        assert_eq!(totals(&[1], &[progress(2, 500)], true), [100, 500]);
        assert_eq!(db.query_row("SELECT sum(is_progress) FROM checkpoints", [], |row| row.get(0)), Ok(2));
    }
}
