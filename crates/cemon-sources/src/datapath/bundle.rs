//! Packets that have taken the same entries so far, and what each further entry tells about them.

use cemon_core::Endpoint;
use cemon_core::traffic::{Bits, Count, Header, Headers, Observation, Outcome, Route, TunnelKey};
use cemon_openflow::Dpid;
use smallvec::SmallVec;

use super::entry::{Effect, Rewrite, Target, Tunnel};
use super::table::{Entry, Table};
use super::wiring::Wiring;

/// The entries that one packet may take. A flood that is tracked at each of its ports takes hundreds.
const MOST_STEPS: u16 = 1_000;

/// The entries of one input port and one recirculation id.
pub(super) type Stage = (Endpoint, u32);

/// A copy of the packets, on its way to the entries of a stage.
#[derive(Debug, Clone, PartialEq)]
pub(super) struct Branch {
    pub(super) stage: Stage,
    pub(super) headers: Headers,
    /// The bits that are no longer as they entered.
    rewritten: Bits,
    pub(super) grown: i64,
    /// The bridge that the copy last came into from outside the datapath, or with a tunnel's headers.
    bridge: Dpid,
    is_tunnelled: bool,
    /// The entry that took the copy to that bridge, unless a hash has chosen its way since.
    first: Option<usize>,
}

impl Branch {
    fn new(port: Endpoint, headers: Headers) -> Self {
        Self {
            stage: (port, 0),
            headers,
            rewritten: Bits::default(),
            grown: 0,
            bridge: port.dpid,
            is_tunnelled: false,
            first: None,
        }
    }

    fn rewritten(&self, rewrite: &Rewrite) -> Self {
        Self {
            headers: self.headers.without(rewrite.lost.or(rewrite.translated)).overlaid(&rewrite.set),
            rewritten: self.rewritten.or(rewrite.lost).or(rewrite.set.known()),
            grown: self.grown.saturating_add(rewrite.grown),
            ..self.clone()
        }
    }
}

#[derive(Debug, Clone)]
pub(super) struct Bundle {
    pub(super) count: Count,
    pub(super) entered: Headers,
    /// The headers where it has left, or else where it was last seen.
    delivered: Headers,
    keys: [Option<TunnelKey>; 2],
    route: Route,
    /// The VLAN that its port or its first tag has put it in.
    vlan: Option<u16>,
    /// How many ports it has left the network by, and whether that may not be all.
    exits: u16,
    is_open: bool,
    is_outer: bool,
    is_repeat: bool,
    is_from_tunnel: bool,
    /// Whether it is left over from the dump before.
    pub(super) has_waited: bool,
    /// The entries that its packets have taken at the stage where it is.
    pub(super) took: SmallVec<[usize; 2]>,
    steps: u16,
    /// How many of its first switches another bundle counts it for.
    counted_switches: usize,
    /// The branches that are yet to be followed, the last one first.
    pub(super) pending: SmallVec<[Branch; 1]>,
}

impl Bundle {
    /// Packets that are about to take an entry of a port. A repeat has been counted at the link's other end, if anywhere.
    pub(super) fn entering(
        wiring: &Wiring,
        port: Endpoint,
        tunnel: Option<&Tunnel>,
        count: Count,
        is_repeat: bool,
    ) -> Self {
        Self {
            count,
            entered: Headers::default(),
            delivered: Headers::default(),
            keys: tunnel.map(Tunnel::keys).unwrap_or_default(),
            route: Route { ingress: (!is_repeat).then_some(port), ..Route::default() },
            vlan: wiring.info(port).and_then(|info| info.tag),
            exits: 0,
            is_open: false,
            is_outer: false,
            is_repeat,
            is_from_tunnel: tunnel.is_some(),
            has_waited: false,
            took: SmallVec::new(),
            steps: 0,
            counted_switches: 0,
            pending: [Branch::new(port, Headers::default())].into(),
        }
    }

    fn pass(&mut self, port: Option<Endpoint>, bridge: Dpid) {
        self.route.links.extend(port);
        if !self.route.switches.contains(&bridge) {
            self.route.switches.push(bridge);
        }
    }

    /// Adds the patch ports from a branch's bridge to another.
    fn cross(&mut self, wiring: &mut Wiring, table: &mut Table, branch: &Branch, to: Dpid) {
        let (way, dump) = (wiring.way(branch.bridge, to), table.dump);
        let first = branch.first.filter(|_| !way.is_unique).and_then(|first| table.entries.get_mut(first));
        let traced = first.and_then(|first| {
            first.needs_trace = true;
            first.trace.as_ref().filter(|trace| trace.is_current(dump))?.way(branch.bridge, to)
        });
        let hops = traced.unwrap_or_else(|| way.ports.iter().map(|&port| (Some(port), port.dpid)).collect());
        for (port, bridge) in hops {
            // The copies of a flood share the start of their way.
            self.pass(port.filter(|port| !self.route.links.contains(port)), bridge);
        }
        self.pass(None, to);
    }

    fn leave(&mut self, port: Option<Endpoint>, headers: &Headers, tunnel: Option<&Tunnel>) {
        let key = tunnel.and_then(|tunnel| tunnel.keys()[1]);
        (self.delivered, self.keys[1], self.route.exit) = match self.exits {
            0 => (*headers, key.or(self.keys[1]), port),
            _ => (self.delivered.common(headers), None, None),
        };
        self.exits = self.exits.saturating_add(1);
    }

    /// Has the last pending branch take an entry, or one of several that all match `headers` and have this effect.
    pub(super) fn take(
        &mut self,
        wiring: &mut Wiring,
        table: &mut Table,
        index: usize,
        headers: &Headers,
        effect: &Effect,
    ) {
        let (Some(mut branch), Some(&Entry { datapath, .. })) = (self.pending.pop(), table.entries.get(index)) else {
            return;
        };
        self.entered = self.entered.completed(&headers.without(branch.rewritten));
        branch.headers = branch.headers.overlaid(headers);
        branch.first = if branch.stage.1 == 0 { Some(index) } else { branch.first }.filter(|_| !effect.hashes);
        if self.exits == 0 && !branch.is_tunnelled {
            self.delivered = branch.headers;
        }
        self.pass(None, branch.bridge);
        (self.is_open, self.is_outer) = (self.is_open || effect.is_open, self.is_outer || effect.is_outer);
        if effect.delivers && !branch.is_tunnelled {
            self.leave(None, &branch.headers, None);
        }
        if effect.drops() && branch.stage.1 == 0 {
            let trace = table.entries[index].trace.as_ref().filter(|trace| trace.is_current(table.dump));
            trace.into_iter().flat_map(|trace| trace.ports()).for_each(|(port, bridge)| self.pass(port, bridge));
        }
        for send in &effect.sends {
            let (mut next, tunnel) = (branch.rewritten(&send.rewrite), send.rewrite.tunnel.as_ref());
            if let Some(underlay) = send.rewrite.underlay {
                let Some(port) = wiring.port((datapath, underlay), None, 1) else { continue };
                (next.bridge, next.is_tunnelled, next.first) = (port.dpid, true, None);
            }
            self.vlan = self.vlan.or(send.rewrite.set.vlan().filter(|_| !next.is_tunnelled));
            match send.target {
                Target::Recirculation(id) => self.pending.push(Branch { stage: (branch.stage.0, id), ..next }),
                Target::Port(number) => {
                    let port = wiring.port((datapath, number), tunnel, 1);
                    if let Some(port) = port {
                        self.cross(wiring, table, &next, port.dpid);
                        self.route.links.push(port);
                    }
                    match port.and_then(|port| wiring.cable(port)) {
                        Some(far) => self.pending.push(Branch { stage: (far, 0), bridge: far.dpid, ..next }),
                        None if next.is_tunnelled => {}
                        None => self.leave(port, &next.headers, tunnel),
                    }
                }
            }
        }
        self.took.clear();
        self.steps += 1;
        if self.steps >= MOST_STEPS && !self.pending.is_empty() {
            self.pending.clear();
            self.is_open = true;
        }
    }

    /// Takes from the bundle as much as entries have counted in `unspent`, and subtracts it from both. The entries
    /// count each packet with the bytes that it has gained.
    pub(super) fn charge(&mut self, unspent: &mut Count) -> Count {
        let grown = self.pending.last().map_or(0, |branch| branch.grown);
        let taken = self.count.min(unspent.grown(grown.saturating_neg(), unspent.packets)).max(Count::ZERO);
        *unspent = unspent.minus(taken.grown(grown, taken.packets)).max(Count::ZERO);
        self.count = self.count.minus(taken);
        taken
    }

    /// Gives up on the last pending branch. `delivers` says that it left by some port all the same.
    pub(super) fn lose(&mut self, delivers: bool) {
        let Some(branch) = self.pending.pop().filter(|branch| !branch.is_tunnelled) else { return };
        self.is_open = true;
        if delivers {
            self.leave(None, &branch.headers, None);
        } else if self.exits == 0 {
            self.delivered = branch.headers;
        }
    }

    /// Whether both bundles come from one host and go to one Ethernet address.
    pub(super) fn has_same_hosts(&self, other: &Self) -> bool {
        let macs = Bits::of(&Header::MACS);
        // What a tunnel brings may have been routed at its far end.
        let needs_address = self.is_from_tunnel || self.entered.mac(0).is_none();
        (self.route.ingress, self.keys, self.is_repeat) == (other.route.ingress, other.keys, other.is_repeat)
            && self.entered.only(macs) == other.entered.only(macs)
            && (!needs_address || self.entered.address(0) == other.entered.address(0))
    }

    /// Merges in another bundle that waits at the same stage, and keeps only what is true of both.
    pub(super) fn merge(&mut self, other: &Self) {
        self.count = self.count.plus(other.count);
        (self.entered, self.delivered) = (self.entered.common(&other.entered), self.delivered.common(&other.delivered));
        self.keys = [0, 1].map(|side| self.keys[side].filter(|&key| Some(key) == other.keys[side]));
        self.vlan.take_if(|vlan| Some(*vlan) != other.vlan);
        let (own, theirs) = (&mut self.route, &other.route);
        own.ingress.take_if(|port| Some(*port) != theirs.ingress);
        own.exit.take_if(|port| Some(*port) != theirs.exit);
        own.links.retain(|link| theirs.links.contains(link));
        own.switches.retain(|switch| theirs.switches.contains(switch));
        self.is_open |= other.is_open || self.exits != other.exits;
        (self.exits, self.has_waited) = (self.exits.min(other.exits), self.has_waited && other.has_waited);
        if let Some((mut last, (their_last, their_rest))) = self.pending.pop().zip(other.pending.split_last()) {
            if *self.pending != *their_rest {
                self.pending.clear();
                self.is_open = true;
            }
            (last.headers, last.rewritten) =
                (last.headers.common(&their_last.headers), last.rewritten.or(their_last.rewritten));
            last.first.take_if(|first| Some(*first) != their_last.first);
            self.pending.push(last);
        }
    }

    /// The same packets from the last pending branch on, for the links that lie ahead of that.
    pub(super) fn ahead(mut self) -> Self {
        self.pending.drain(..self.pending.len().saturating_sub(1));
        self.route.links.clear();
        Self { is_repeat: true, counted_switches: self.route.switches.len(), ..self }
    }

    /// The finished bundle as an observation. The outer packets of a tunnel give none.
    pub(super) fn observation(self) -> Option<Observation> {
        let Self { mut entered, delivered, keys, mut route, count, is_repeat, .. } = self;
        route.exit.take_if(|_| self.is_open);
        route.switches.drain(..self.counted_switches.min(route.switches.len()));
        route.outcome = match self.exits {
            0 => (!self.is_open).then_some(Outcome::Dropped),
            _ => Some(Outcome::Forwarded),
        };
        if let Some(vlan) = self.vlan.filter(|_| entered.get(Header::Vlan) == Some(0)) {
            entered.set(Header::Vlan, Headers::TAGGED | u64::from(vlan), u64::MAX);
        }
        (!self.is_outer).then_some(Observation { entered, delivered, keys, route, count, is_repeat })
    }
}
