//! Which of its rows a member of a cluster counts, so that the members' answers can be added up.
//!
//! A packet counts at the member where it has entered the network. For the members after that one it is a repeat, which
//! still counts for their own links and switches. The history has all rows as they were seen, and this is judged when it
//! is read.

use std::ops::Range;
use std::sync::Arc;

use cemon_core::Endpoint;
use cemon_core::traffic::{Conversation, Mac, Route};
use cemon_openflow::Dpid;
use foldhash::{HashMap, HashSet};
use smallvec::SmallVec;

use super::cells::Party;
use crate::store::slices::key::Counted;

/// How a member's claim to a host has fared against those of the others. The only host beyond a cable looks like one that is
/// attached.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Verdict {
    Holds,
    /// Another claim is as good, and has been chosen.
    Tied,
    Refuted,
}

/// A port at which a member has or has had a host.
#[derive(Debug)]
pub(crate) struct Claim {
    pub(crate) port: Endpoint,
    /// That member's lifetime.
    pub(crate) during: Range<i64>,
    pub(crate) verdict: Verdict,
}

/// The claims to each host of a cluster.
pub(crate) type Homes = HashMap<Mac, SmallVec<[Claim; 1]>>;

/// Where a member's part of the network meets the others.
#[derive(Debug, Default)]
pub(crate) struct Borders {
    /// Its switches.
    pub(crate) switches: HashSet<Dpid>,
    /// The tunnels and the links that lead to another member, each with that one's lifetime.
    pub(crate) ports: HashMap<Endpoint, Range<i64>>,
    /// The switches at the far ends of the links.
    pub(crate) neighbours: HashSet<Dpid>,
    pub(crate) logical_ports: HashSet<Endpoint>,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Scope {
    /// This member's switches for which another answers.
    pub(crate) yielded: HashSet<Dpid>,
    pub(crate) borders: Arc<Borders>,
    pub(crate) homes: Arc<Homes>,
}

/// What the rows of one pair of hosts show of its way.
#[derive(Debug, Clone, Copy, Default)]
struct Way {
    starts_here: bool,
    arrives: bool,
    leaves: bool,
}

type Pair = [Party; 2];

fn pair_of(it: &Conversation) -> Pair {
    [0, 1].map(|side| (it.headers.mac(side), it.headers.address(side)))
}

/// A scope for the rows of some time.
pub(crate) struct Judge<'a> {
    scope: &'a Scope,
    during: Range<i64>,
    ways: HashMap<Pair, Way>,
    counts_arrivals: bool,
}

impl Scope {
    /// Whether another member answers for a switch.
    pub(super) fn excludes(&self, dpid: Dpid) -> bool {
        self.yielded.contains(&dpid) || self.borders.neighbours.contains(&dpid)
    }

    pub(crate) fn judge(&self, during: Range<i64>) -> Judge<'_> {
        Judge { scope: self, during, ways: HashMap::default(), counts_arrivals: false }
    }
}

impl Judge<'_> {
    /// Has it count also what other members have counted before.
    pub(super) fn counting_arrivals(self, counts_arrivals: bool) -> Self {
        Self { counts_arrivals, ..self }
    }

    fn is_during(&self, lifetime: &Range<i64>) -> bool {
        lifetime.start < self.during.end && self.during.start < lifetime.end
    }

    fn is_border(&self, port: Endpoint) -> bool {
        self.scope.borders.ports.get(&port).is_some_and(|lifetime| self.is_during(lifetime))
    }

    /// Whether packets that have come in at a port have been counted before.
    fn has_arrived(&self, it: &Conversation, port: Endpoint) -> bool {
        let Scope { yielded, borders, homes } = self.scope;
        if self.is_border(port) || yielded.contains(&port.dpid) {
            return true;
        }
        let claims = |side| it.headers.mac(side).and_then(|mac| homes.get(&mac)).into_iter().flatten();
        let is_elsewhere = |side| {
            claims(side).any(|claim| !borders.switches.contains(&claim.port.dpid) && self.is_during(&claim.during))
        };
        match claims(0).find(|claim| claim.port == port).map(|claim| claim.verdict) {
            _ if borders.logical_ports.contains(&port) => false,
            None => is_elsewhere(0),
            Some(Verdict::Holds) => false,
            // If the other member has it only beyond a cable, it sees just what is for hosts on its side, or for all.
            Some(Verdict::Tied) => it.headers.mac(1).is_some_and(Mac::is_multicast) || is_elsewhere(1),
            Some(Verdict::Refuted) => true,
        }
    }

    /// Whether [`note`](Self::note) must see all rows before any is judged. Rules can have a pair in pieces, of which the
    /// one that counts need not be the one at the border.
    pub(crate) fn needs_survey(&self) -> bool {
        !self.scope.borders.neighbours.is_empty()
    }

    pub(crate) fn note(&mut self, it: &Conversation) {
        let arrives = it.route.ingress.map(|port| self.has_arrived(it, port));
        let leaves = it.route.links.iter().any(|&port| self.is_border(port));
        if arrives.is_some() || leaves {
            let way = self.ways.entry(pair_of(it)).or_default();
            (way.starts_here, way.arrives) =
                (way.starts_here || arrives == Some(false), way.arrives || arrives == Some(true));
            way.leaves |= leaves;
        }
    }

    /// Whether another member counts a row's packets. Rules that match on no port do not show where a pair has entered, so
    /// such a pair counts at the last member on its way.
    fn is_counted_elsewhere(&self, it: &Conversation) -> bool {
        if let Some(port) = it.route.ingress {
            return self.has_arrived(it, port);
        }
        let Way { starts_here, arrives, leaves } = self.ways.get(&pair_of(it)).copied().unwrap_or_default();
        let is_yielded = it.route.switches.last().is_some_and(|dpid| self.scope.yielded.contains(dpid));
        is_yielded || !starts_here && (arrives || leaves)
    }

    /// Makes a row a repeat if another member counts it, and takes the others' switches out of its route.
    pub(crate) fn apply(&self, it: &mut Conversation, counted: &mut Counted) {
        counted.is_repeat = counted.is_repeat || !self.counts_arrivals && self.is_counted_elsewhere(it);
        let yielded = &self.scope.yielded;
        if it.route.switches.iter().any(|dpid| yielded.contains(dpid)) {
            let Route { links, switches, .. } = Arc::make_mut(&mut it.route);
            links.retain(|link| !yielded.contains(&link.dpid));
            switches.retain(|dpid| !yielded.contains(dpid));
            counted.has_links_elsewhere = true;
        }
    }
}
