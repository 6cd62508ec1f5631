//! Works out which groups of a question a conversation is in.

use std::sync::Arc;

use cemon_core::traffic::{Conversation, Directory, Header, Host};
use foldhash::HashMap;
use smallvec::{SmallVec, smallvec};

use super::dimension::{Cell, Dimension, cut, length_for};
use super::{Question, Shared};
use crate::base::locked;

/// The hosts whose names are remembered at once.
const MOST_NAMED: usize = 100_000;

/// A group's value in each dimension.
pub(super) type Key = SmallVec<[Cell; 2]>;

pub(super) struct Cells<'a> {
    question: &'a Question,
    shared: &'a Shared,
    directory: Directory,
    names: HashMap<Host, Vec<Arc<str>>>,
}

impl<'a> Cells<'a> {
    pub(super) fn new(question: &'a Question, shared: &'a Shared) -> Self {
        Self { question, shared, directory: locked(&shared.directory).clone(), names: HashMap::default() }
    }

    /// A host's names by what is known of it now, and else by what was known at its last traffic.
    fn names(&mut self, host: &Host) -> &[Arc<str>] {
        if self.names.len() > MOST_NAMED {
            self.names.clear();
        }
        self.names.entry(host.clone()).or_insert_with(|| {
            let earlier = locked(&self.shared.hosts).identity(host).cloned().unwrap_or_default();
            self.directory.names(self.directory.identity_or(host, &earlier)).map(Arc::from).collect()
        })
    }

    /// The groups that a conversation is in, and whether it counts in the total. `None` if it is not selected.
    pub(super) fn groups(&mut self, it: &Conversation, is_repeat: bool) -> Option<(SmallVec<[Key; 1]>, bool)> {
        let question = self.question;
        let is_at_place = question.filters.iter().any(|&(dimension, _)| is_place(dimension));
        let counts = !is_repeat || is_at_place || question.group_by.iter().copied().any(is_place);
        let is_selected = counts && question.filters.iter().all(|filter| self.meets(it, filter));
        is_selected.then(|| (self.keys(it, is_repeat), is_at_place || !is_repeat))
    }

    /// A conversation's values in a dimension. A packet has several links and switches, and one value of any other
    /// dimension.
    fn of(&mut self, it: &Conversation, dimension: Dimension) -> SmallVec<[Cell; 2]> {
        let (headers, route) = (&it.headers, &it.route);
        let mut cells: SmallVec<[Cell; 2]> = match dimension {
            Dimension::Link => route.links.iter().copied().map(Cell::Port).collect(),
            Dimension::Switch => route.switches.iter().copied().map(Cell::Switch).collect(),
            Dimension::Host(side) => self.names(&it.hosts[side]).iter().take(1).cloned().map(Cell::Text).collect(),
            Dimension::Address(side, None) => headers.address(side).map(Cell::Address).into_iter().collect(),
            Dimension::Address(side, Some(length)) => {
                let known = headers.prefix(side).filter(|&net| net.prefix_len() >= length_for(net, length));
                known.map(|net| Cell::Prefix(cut(net, Some(length)))).into_iter().collect()
            }
            Dimension::Mac(side) => headers.mac(side).map(Cell::Mac).into_iter().collect(),
            Dimension::Port(side) => {
                headers.get(Header::PORTS[side]).map(|it| Cell::Number(it as u16)).into_iter().collect()
            }
            Dimension::Protocol => {
                headers.get(Header::Protocol).map(|it| Cell::Protocol(it as u8)).into_iter().collect()
            }
            Dimension::Vlan => headers.vlan().map(Cell::Number).into_iter().collect(),
            Dimension::Ingress => route.ingress.map(Cell::Port).into_iter().collect(),
            Dimension::Instance => smallvec![Cell::Text(Arc::clone(&self.question.instance))],
            Dimension::Outcome => route.outcome.map(Cell::Outcome).into_iter().collect(),
        };
        cells.sort_unstable();
        cells.dedup();
        cells
    }

    fn meets(&mut self, it: &Conversation, (dimension, wanted): &(Dimension, Cell)) -> bool {
        match (*dimension, wanted) {
            (Dimension::Host(side), Cell::Text(name)) => self.names(&it.hosts[side]).contains(name),
            (Dimension::Address(side, _), Cell::Prefix(net)) => {
                it.headers.prefix(side).is_some_and(|own| net.contains(&own))
            }
            (Dimension::Ingress, Cell::Switch(dpid)) => it.route.ingress.is_some_and(|port| port.dpid == *dpid),
            (Dimension::Link, Cell::Port(port)) => it.route.links.contains(port),
            _ => self.of(it, *dimension).contains(wanted),
        }
    }

    /// The groups that a conversation is in. A repeat is in none for a link or switch that it does not have.
    fn keys(&mut self, it: &Conversation, is_repeat: bool) -> SmallVec<[Key; 1]> {
        let (question, mut keys): (_, SmallVec<[Key; 1]>) = (self.question, smallvec![Key::new()]);
        for &dimension in &question.group_by {
            let mut cells = self.of(it, dimension);
            if is_place(dimension) {
                cells.retain(|cell| {
                    question.filters.iter().all(|(other, wanted)| *other != dimension || wanted == cell)
                });
            }
            if cells.is_empty() && !(is_repeat && is_place(dimension)) {
                cells.push(Cell::Unknown);
            }
            let longer = |key: &Key, cell: &Cell| key.iter().chain([cell]).cloned().collect();
            keys = keys.iter().flat_map(|key| cells.iter().map(move |cell| longer(key, cell))).collect();
        }
        keys
    }
}

/// Whether one packet can have several values in this dimension. Only then do repeats count.
fn is_place(dimension: Dimension) -> bool {
    matches!(dimension, Dimension::Link | Dimension::Switch)
}
