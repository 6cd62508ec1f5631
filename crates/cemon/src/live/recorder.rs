//! Hands the engine's events to the history, the recent traffic, the task registry and the IPFIX export. It runs on
//! the engine's thread, and never waits.

use std::collections::HashMap;

use cemon_core::view::{Comparison, Link};
use cemon_core::{Endpoint, Engine, Event, Time, Update};

use super::{RecentTraffic, TaskRegistry};
use crate::base::Clock;
use crate::driver::Listener;
use crate::ipfix::Exporter;
use crate::schema::records::port_text;
use crate::store::series::edge_ends;
use crate::store::{Carried, Record, Round, Store};

/// Names are recorded when the network has changed, and after so many rounds.
const NAMES_AFTER: u64 = 60;

pub(crate) struct Recorder {
    pub(crate) clock: Clock,
    pub(crate) store: Store,
    pub(crate) traffic: RecentTraffic,
    pub(crate) tasks: TaskRegistry,
    pub(crate) ipfix: Option<Exporter>,
    /// Says whether a source beside OpenFlow, or a member of the cluster, is missing now.
    pub(crate) is_partial: Box<dyn Fn() -> bool + Send>,
}

/// What had been counted by the end of the last round.
#[derive(Debug, Default)]
struct Progress {
    rounds: u64,
    last: Time,
    cost: Comparison,
    /// When each link was last read, and its packets and bytes then.
    links: HashMap<[Endpoint; 2], (Time, u64, u64)>,
    /// The links, and whether a switch had been polled, when names were last recorded.
    named: (usize, bool),
}

impl Recorder {
    pub(crate) fn into_listener(self) -> Listener {
        let mut progress = Progress::default();
        Box::new(move |engine, event| match event {
            Event::Report(report) => self.tasks.report(report),
            Event::Answer(id, _) | Event::Loss(id, _) => self.tasks.answer(id, event),
            Event::Round(time) => progress.record_round(engine, time, &self),
            Event::FlowEnded(flow) => {
                self.ipfix.iter().for_each(|ipfix| ipfix.ended(flow.clone()));
                self.store.write(Record::Flow(Box::new(flow)));
            }
            Event::Anomaly(anomaly) => {
                if let (None, Some(evidence)) = (anomaly.ended, anomaly.evidence.first()) {
                    tracing::info!(id = anomaly.id, "anomaly: a {} at {}", anomaly.kind.name(), evidence.subject);
                }
                self.store.write(Record::Anomaly(Box::new(anomaly)));
            }
            _ => {}
        })
    }
}

impl Progress {
    fn record_round(&mut self, engine: &mut Engine, time: Time, recorder: &Recorder) {
        let Recorder { clock, store, traffic, .. } = recorder;
        let (links, cost, Update { pairs, are_pairs_cached, batch, ports, is_partial }) =
            (engine.links(), engine.cost(), engine.take_update());
        batch.into_iter().for_each(|batch| traffic.add(batch, engine.directory().clone()));
        traffic.add_round(self.last..time, ports, is_partial || (recorder.is_partial)(), engine.directory().clone());
        let known = (links.len(), cost.wire.poll_all > 0);
        if std::mem::replace(&mut self.named, known) != known || self.rounds.is_multiple_of(NAMES_AFTER) {
            store.write(Record::Names(names(engine, &links)));
        }

        let (mut spent, start) = (cost.wire, std::mem::replace(&mut self.last, time));
        spent -= std::mem::replace(&mut self.cost, cost.wire);
        self.rounds += 1;

        // A link's first reading holds all that its port ever counted, and is only a start.
        let before = std::mem::take(&mut self.links);
        let mut carried = Vec::new();
        let edges = engine.edges().into_iter().flat_map(|edge| {
            [0, 1].map(|side| (edge_ends(edge.port, side), edge.read, edge.loads[side].packets, edge.loads[side].bytes))
        });
        for link in links.iter().map(|it| ([it.src, it.dst], it.read, it.packets, it.bytes)).chain(edges) {
            let (ends, Some(read), Some(packets), Some(bytes)) = link else { continue };
            self.links.insert(ends, (read, packets, bytes));
            if let Some(&(last, old_packets, old_bytes)) = before.get(&ends).filter(|&&(last, ..)| last < read) {
                let millis = (read - last).as_millis() as u64;
                carried.push(Carried {
                    ends,
                    millis,
                    packets: packets.saturating_sub(old_packets),
                    bytes: bytes.saturating_sub(old_bytes),
                });
            }
        }
        let (millis, middle) = ((time - start).as_millis() as u64, start + (time - start) / 2);
        store.write(Record::Round(Box::new(Round {
            time: clock.unix(middle) as i64,
            millis,
            links: carried,
            pairs,
            are_pairs_cached,
            cost: spent,
            last_flow_id: engine.last_flow_id(),
        })));
    }
}

fn names(engine: &Engine, links: &[Link]) -> Vec<(String, String)> {
    let mut names = Vec::new();
    for switch in engine.switches() {
        let ports =
            switch.ports.into_iter().map(|it| (Endpoint { dpid: switch.dpid, port: it.port.number }, it.port.name));
        let of_links = ports.filter(|(port, _)| links.binary_search_by_key(port, |link| link.src).is_ok());
        names.extend(
            of_links
                .map(|(port, name)| (port_text(port), name))
                .chain(switch.name.map(|name| (switch.dpid.to_string(), name))),
        );
    }
    names
}
