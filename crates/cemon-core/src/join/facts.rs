//! What proofs need to know about the network as a whole.

use std::collections::BTreeSet;

use cemon_openflow::{Field, FieldMatch, Match, PortNo};

use crate::base::{HashMap, KeyedMap, SwitchId};
use crate::network::Place;
use crate::tracker::RuleSlot;

#[derive(Debug, Default)]
pub(super) struct Facts {
    /// For each switch, its linked ports and their peers.
    pub(super) links: HashMap<SwitchId, Vec<(PortNo, Place)>>,
    /// For each switch, the rules that cannot be followed.
    pub(super) opaque: HashMap<SwitchId, BTreeSet<RuleSlot>>,
    /// For each switch, the rules that change headers.
    pub(super) rewriters: HashMap<SwitchId, BTreeSet<RuleSlot>>,
    /// The fields that some rule changes, and the values that rules give them.
    pub(super) rewritten: Vec<Field>,
    pub(super) written: KeyedMap<Match, ()>,
}

impl Facts {
    pub(super) fn links(&self, switch: SwitchId) -> &[(PortNo, Place)] {
        self.links.get(&switch).map_or(&[], Vec::as_slice)
    }

    pub(super) fn is_opaque(&self, switch: SwitchId) -> bool {
        self.opaque.get(&switch).is_some_and(|rules| !rules.is_empty())
    }

    /// The part of a match that no rule changes on the way.
    pub(super) fn stable(&self, headers: &Match) -> Match {
        headers.filtered(|field| !self.rewritten.contains(&field))
    }

    /// Whether a rule gives packets this source, so that they need not come from its host.
    pub(super) fn is_forged(&self, source: FieldMatch) -> bool {
        self.rewritten.contains(&source.field) && self.written.contains_key(&alone(source))
    }
}

pub(super) fn alone(entry: FieldMatch) -> Match {
    let mut matching = Match::any();
    matching.set(entry);
    matching
}
