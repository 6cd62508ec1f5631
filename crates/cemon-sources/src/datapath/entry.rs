//! An entry of the flow cache, as both decoders give it: which packets it takes, and what it does with them.

use std::net::IpAddr;
use std::sync::Arc;

use cemon_core::traffic::{Bits, Header, Headers, Mac, TunnelKey};
use smallvec::SmallVec;

/// Actions nest no deeper than this in any real entry.
const DEEPEST: u8 = 16;
/// The class and the type of the Geneve option in which OVN names two logical ports.
pub(super) const OVN_OPTION: (u64, u64) = (0x102, 0x80);
pub(super) const OVN_PORTS: u64 = 0x7fff_ffff;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Tunnel {
    pub remote: Option<IpAddr>,
    pub id: Option<u64>,
    pub ovn_ports: Option<u32>,
}

impl Tunnel {
    /// The logical ports of the sender and the receiver.
    pub(super) fn keys(&self) -> [Option<TunnelKey>; 2] {
        let known = self.id.and_then(|id| u32::try_from(id).ok()).zip(self.ovn_ports);
        [16, 0].map(|shift| known.map(|(datapath, ports)| (datapath, ((ports & OVN_PORTS as u32) >> shift) as u16)))
    }
}

/// The packets that an entry takes.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Key {
    pub in_port: u32,
    /// 0 for packets that have just come in.
    pub recirculation: u32,
    pub headers: Headers,
    pub tunnel: Option<Tunnel>,
    /// The addresses of the sender and the target of ARP.
    pub arp: [Option<IpAddr>; 2],
    /// Whether some other field must have a value that is not zero.
    pub has_more: bool,
}

impl Key {
    /// Takes an EtherType. Those of tags are followed by the packet's own.
    pub(super) fn set_eth_type(&mut self, value: u64, mask: u64) {
        if ![0x8100, 0x88a8].contains(&value) {
            self.headers.set(Header::EthType, value, mask);
        }
    }

    /// Takes the outer tag's VLAN.
    pub(super) fn set_vlan(&mut self, value: u64, mask: u64) {
        if self.headers.masked(Header::Vlan).1 == 0 {
            self.headers.set(Header::Vlan, Headers::TAGGED | value & 0xfff, Headers::TAGGED | mask & 0xfff);
        }
    }

    /// A key that has the packet's own EtherType and no tag before it takes only untagged packets.
    pub(super) fn finished(mut self) -> Self {
        if self.headers.get(Header::EthType).is_some() && self.headers.masked(Header::Vlan).1 == 0 {
            self.headers.set(Header::Vlan, 0, u64::MAX);
        }
        self
    }
}

/// What has been done to a packet when it is sent.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Rewrite {
    pub set: Headers,
    /// The bits that have been changed to something unknown, and those that connection tracking may have changed.
    pub lost: Bits,
    pub translated: Bits,
    /// The bytes that it has gained.
    pub grown: i64,
    pub tunnel: Option<Tunnel>,
    /// Once it has a tunnel's headers: the port of the bridge that it then went into.
    pub underlay: Option<u32>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Target {
    Port(u32),
    Recirculation(u32),
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Send {
    pub target: Target,
    pub rewrite: Arc<Rewrite>,
}

impl Send {
    /// A send that stands for both, if they differ at most in what may have been translated.
    fn common(&self, other: &Self) -> Option<Self> {
        if self.target != other.target {
            return None;
        }
        let translated = self.rewrite.translated.or(other.rewrite.translated);
        let [own, theirs] = [self, other].map(|send| Rewrite { translated, ..Rewrite::clone(&send.rewrite) });
        (own == theirs).then(|| Self { target: self.target, rewrite: Arc::new(own) })
    }
}

/// What an entry does with each of its packets.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Effect {
    pub sends: SmallVec<[Send; 1]>,
    /// Whether it may send them to more than that, and whether it surely sends them out of some port that is not known.
    pub is_open: bool,
    pub delivers: bool,
    /// Whether they are the outer packets of a tunnel, whose inner ones have entries of their own.
    pub is_outer: bool,
    /// Whether a hash of each packet chooses its way.
    pub hashes: bool,
    /// The Ethernet source that it gives to packets that it routes.
    pub router: Option<Mac>,
}

impl Effect {
    pub(super) fn surely_delivers(&self) -> bool {
        self.delivers || self.sends.iter().any(|send| matches!(send.target, Target::Port(_)))
    }

    pub(super) fn drops(&self) -> bool {
        self.sends.is_empty() && !self.is_open && !self.is_outer
    }

    /// What is true of a packet that has had one of the two effects.
    pub(super) fn common(&self, other: &Self) -> Self {
        let sends: SmallVec<_> =
            self.sends.iter().filter_map(|own| other.sends.iter().find_map(|theirs| own.common(theirs))).collect();
        let mut common = Self {
            is_open: self.is_open || other.is_open || sends.len() != self.sends.len().max(other.sends.len()),
            sends,
            delivers: false,
            is_outer: self.is_outer || other.is_outer,
            hashes: self.hashes || other.hashes,
            router: None,
        };
        common.delivers = self.surely_delivers() && other.surely_delivers() && !common.surely_delivers();
        common
    }
}

/// Which addresses an action of connection tracking is told to translate.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Nat {
    /// Those that the connection has translated already.
    Known,
    /// Only the source port, and only if another connection has it.
    SourcePort,
    /// The source (0) or the destination (1).
    Side(usize),
}

/// Follows a list of actions.
#[derive(Debug, Clone, Default)]
pub(super) struct Actions {
    pub(super) effect: Effect,
    rewrite: Arc<Rewrite>,
    is_truncated: bool,
    is_routed: bool,
    depth: u8,
}

impl Actions {
    fn rewrite(&mut self) -> &mut Rewrite {
        Arc::make_mut(&mut self.rewrite)
    }

    pub(super) fn send(&mut self, target: Target) {
        // A port that gets only the start of each packet, as a mirror may, carries fewer bytes than were counted.
        if matches!(target, Target::Port(_)) && std::mem::take(&mut self.is_truncated) {
            return self.send_somewhere();
        }
        self.effect.router = self.effect.router.or(self.rewrite.set.mac(0).filter(|_| self.is_routed));
        self.effect.sends.push(Send { target, rewrite: Arc::clone(&self.rewrite) });
    }

    pub(super) fn send_somewhere(&mut self) {
        (self.effect.is_open, self.effect.delivers) = (true, true);
    }

    pub(super) fn truncate(&mut self) {
        self.is_truncated = true;
    }

    pub(super) fn set(&mut self, headers: &Headers) {
        if !headers.known().is_empty() {
            let rewrite = self.rewrite();
            rewrite.set = rewrite.set.overlaid(headers);
        }
    }

    pub(super) fn set_ttl(&mut self) {
        self.is_routed = true;
    }

    pub(super) fn set_tunnel(&mut self, tunnel: Tunnel) {
        self.rewrite().tunnel = Some(tunnel);
    }

    /// Adds so many bytes of headers or takes them off, after which these bits are not known.
    pub(super) fn reframe(&mut self, grown: i64, lost: Bits) {
        let rewrite = self.rewrite();
        (rewrite.set, rewrite.lost) = (rewrite.set.without(lost), rewrite.lost.or(lost));
        rewrite.grown = rewrite.grown.saturating_add(grown);
    }

    pub(super) fn push_vlan(&mut self, vlan: u64) {
        self.reframe(4, Bits::default());
        self.rewrite().set.set(Header::Vlan, Headers::TAGGED | vlan & 0xfff, u64::MAX);
    }

    pub(super) fn pop_vlan(&mut self) {
        self.reframe(-4, Bits::of(&[Header::Vlan]));
    }

    /// Pushes or pops an MPLS label, which hides all but the Ethernet addresses.
    pub(super) fn mpls(&mut self, grown: i64) {
        self.reframe(grown, Bits::ALL.without(Bits::of(&Header::MACS)));
    }

    pub(super) fn ethernet(&mut self, grown: i64) {
        self.reframe(grown, Bits::of(&[Header::SrcMac, Header::DstMac, Header::Vlan]));
    }

    /// The user-space datapath adds a tunnel's headers itself, and goes on with the outer packet.
    pub(super) fn push_tunnel(&mut self, port: u32, tunnel: Tunnel, size: i64, underlay: u32) {
        self.set_tunnel(tunnel);
        self.send(Target::Port(port));
        self.reframe(size, Bits::ALL);
        self.rewrite().underlay = Some(underlay);
    }

    pub(super) fn translate(&mut self, nat: Nat) {
        // The answers of a connection are translated the other way.
        let ports = Bits::of(&Header::PORTS);
        let maybe = if nat == Nat::SourcePort { ports } else { ports.or(Bits::ADDRESSES) };
        let mut surely = self.rewrite.set.only(maybe);
        if let Nat::Side(side) = nat {
            surely.set_address(side, std::net::Ipv6Addr::UNSPECIFIED.into(), None);
            surely.set(Header::PORTS[side], 0, u64::MAX);
        }
        self.reframe(0, surely.known());
        let rewrite = self.rewrite();
        rewrite.translated = rewrite.translated.or(maybe);
    }

    fn branch(&self, follow: impl FnOnce(&mut Self) -> Option<()>) -> Option<Effect> {
        let (effect, rewrite, depth) = (Effect::default(), Arc::clone(&self.rewrite), self.depth + 1);
        let mut branch = Self { effect, rewrite, depth, is_truncated: false, is_routed: self.is_routed };
        (depth <= DEEPEST).then(|| follow(&mut branch))??;
        Some(branch.effect)
    }

    fn add(&mut self, more: Effect) {
        let own = &mut self.effect;
        own.sends.extend(more.sends);
        (own.is_open, own.delivers) = (own.is_open || more.is_open, own.delivers || more.delivers);
        (own.is_outer, own.hashes) = (own.is_outer || more.is_outer, own.hashes || more.hashes);
        own.router = own.router.or(more.router);
    }

    /// Follows actions that work on a copy of every packet, or of only some.
    pub(super) fn copy(&mut self, of_all: bool, follow: impl FnOnce(&mut Self) -> Option<()>) -> Option<()> {
        let effect = self.branch(follow)?;
        self.add(if of_all { effect } else { effect.common(&Effect::default()) });
        Some(())
    }

    /// Follows two lists of actions, of which each packet takes one.
    pub(super) fn either<T>(&mut self, lists: [T; 2], follow: impl Fn(&mut Self, T) -> Option<()>) -> Option<()> {
        let [first, second] = lists.map(|list| self.branch(|branch| follow(branch, list)));
        self.add(first?.common(&second?));
        Some(())
    }
}
