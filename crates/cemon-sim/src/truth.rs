//! The true traffic, counted on the wires, to judge the engine's figures by.

use cemon_core::{Endpoint, Selection};

use crate::HashMap;
use crate::packet::Frame;

#[derive(Debug)]
pub(crate) struct Truth {
    selection: Selection,
    /// The bytes with selected headers that have left each port, and under `None` those that hosts have sent.
    bytes: HashMap<Option<Endpoint>, u64>,
}

impl Truth {
    pub(crate) fn new(selection: Selection) -> Self {
        Self { selection, bytes: HashMap::default() }
    }

    pub(crate) fn count(&mut self, from: Option<Endpoint>, frame: &Frame) {
        if frame.flow.is_some_and(|flow| flow.meets(&self.selection)) {
            *self.bytes.entry(from).or_default() += u64::from(frame.len) * u64::from(frame.copies);
        }
    }

    pub(crate) fn at(&self, port: Endpoint) -> u64 {
        self.bytes.get(&Some(port)).copied().unwrap_or(0)
    }

    /// The bytes at the link or switch that is selected, or else all.
    pub(crate) fn total(&self) -> u64 {
        let is_selected = |from: &Option<Endpoint>| match (self.selection.link, self.selection.switch) {
            (None, Some(dpid)) => from.is_some_and(|from| from.dpid == dpid),
            (link, _) => *from == link,
        };
        self.bytes.iter().filter(|(from, _)| is_selected(from)).map(|(_, bytes)| bytes).sum()
    }
}
