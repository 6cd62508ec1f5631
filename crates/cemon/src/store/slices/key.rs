//! The keys of slices.
//!
//! A key is a few sections, each with its length before it, and the finer details come later. So a row loses detail when
//! its key is cut after a section. A conversation has these four; a port and a flow have one.
//!
//! 1. Whether it is a repeat, its outcome, and for some rows of exporters the rest of [`Counted`].
//! 2. Its ingress, its links and its switches.
//! 3. Its hosts, its Ethernet addresses, VLAN and protocol, and its IP prefixes.
//! 4. Its TCP or UDP ports, if it has any.

use std::net::IpAddr;
use std::sync::Arc;

use cemon_core::Endpoint;
use cemon_core::traffic::{Conversation, Header, Headers, Host, Mac, Outcome, Route};
use cemon_openflow::Dpid;
use ipnet::IpNet;
use rusqlite::Result;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::store::packing::{StoredPort, append, damaged, from_port, take, to_port};

pub(super) const MOST_SECTIONS: usize = 4;

#[derive(Serialize, Deserialize)]
pub(in crate::store) enum StoredHost<'a> {
    Unknown,
    Port(&'a str),
    Mac(u64),
    Address(IpAddr),
}

impl<'a> From<&'a Host> for StoredHost<'a> {
    fn from(host: &'a Host) -> Self {
        match host {
            Host::Unknown => Self::Unknown,
            Host::Port(id) => Self::Port(id),
            Host::Mac(mac) => Self::Mac(mac.0),
            Host::Address(address) => Self::Address(*address),
        }
    }
}

impl From<StoredHost<'_>> for Host {
    fn from(host: StoredHost) -> Self {
        match host {
            StoredHost::Unknown => Self::Unknown,
            StoredHost::Port(id) => Self::Port(id.into()),
            StoredHost::Mac(mac) => Self::Mac(Mac(mac)),
            StoredHost::Address(address) => Self::Address(address),
        }
    }
}

/// The fields of the third section, in their order.
const FIELDS: [Header; 5] = [Header::SrcMac, Header::DstMac, Header::EthType, Header::Vlan, Header::Protocol];
type Parties<'a> = ([StoredHost<'a>; 2], [Option<u64>; 5], [Option<(IpAddr, u8)>; 2]);

/// How a conversation's row counts.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Counted {
    pub(crate) is_repeat: bool,
    /// The sampling rate, if it is an estimate.
    pub(crate) one_in: Option<u32>,
    /// Whether another row of its exporter has its links.
    pub(crate) has_links_elsewhere: bool,
}

/// Builds keys, and keeps its buffer from one to the next.
#[derive(Debug, Default)]
pub(crate) struct Keys(Vec<u8>);

impl Keys {
    fn section(&mut self, key: &mut Vec<u8>, value: &impl Serialize) {
        self.0.clear();
        append(&mut self.0, value);
        append(key, &self.0.len());
        key.extend_from_slice(&self.0);
    }

    pub(crate) fn conversation(
        &mut self,
        Conversation { headers, hosts, route }: &Conversation,
        Counted { is_repeat, one_in, has_links_elsewhere }: Counted,
    ) -> Vec<u8> {
        let mut key = Vec::with_capacity(96);
        let fate = (is_repeat, route.outcome.map(|outcome| outcome == Outcome::Dropped));
        match (one_in, has_links_elsewhere) {
            (None, false) => self.section(&mut key, &fate),
            more => self.section(&mut key, &(fate, more)),
        }
        let links: SmallVec<[_; 8]> = route.links.iter().copied().map(from_port).collect();
        let switches: SmallVec<[_; 8]> = route.switches.iter().map(|dpid| dpid.0).collect();
        self.section(&mut key, &(route.ingress.map(from_port), &links[..], &switches[..]));
        let prefixes = [0, 1].map(|side| headers.prefix(side).map(|net| (net.addr(), net.prefix_len())));
        let parties: Parties = (hosts.each_ref().map(Into::into), FIELDS.map(|field| headers.get(field)), prefixes);
        self.section(&mut key, &parties);
        let ports = Header::PORTS.map(|field| headers.get(field));
        if ports != [None; 2] {
            self.section(&mut key, &ports);
        }
        key
    }

    pub(crate) fn port(&mut self, port: Endpoint) -> Vec<u8> {
        let mut key = Vec::new();
        self.section(&mut key, &from_port(port));
        key
    }

    pub(crate) fn flow(&mut self, id: u64) -> Vec<u8> {
        let mut key = Vec::new();
        self.section(&mut key, &id);
        key
    }
}

/// Reads the next section of a key, if it has one more.
fn section<'a, T: Deserialize<'a>>(key: &mut &'a [u8]) -> Result<Option<T>> {
    if key.is_empty() { Ok(None) } else { take(&mut take::<&[u8]>(key)?).map(Some) }
}

/// The first so many sections of a key.
pub(super) fn cut(key: &[u8], sections: usize) -> &[u8] {
    let mut rest = key;
    (0..sections).for_each(|_| _ = take::<&[u8]>(&mut rest));
    &key[..key.len() - rest.len()]
}

/// Whether a conversation's key says where it has entered.
pub(crate) fn has_ingress(key: &[u8]) -> bool {
    matches!(section(&mut &key[cut(key, 1).len()..]), Ok(Some(Some::<StoredPort>(_))))
}

/// A conversation, and how its row counts. What the key has lost is unknown.
pub(crate) fn conversation(mut key: &[u8]) -> Result<(Conversation, Counted)> {
    let mut first: &[u8] = if key.is_empty() { &[0, 0] } else { take(&mut key)? };
    let (is_repeat, is_dropped): (_, Option<bool>) = take(&mut first)?;
    let (one_in, has_links_elsewhere) = if first.is_empty() { (None, false) } else { take(&mut first)? };
    let counted = Counted { is_repeat, one_in, has_links_elsewhere };
    let (ingress, links, switches): (Option<StoredPort>, Vec<_>, Vec<_>) = section(&mut key)?.unwrap_or_default();
    let route = Route {
        ingress: ingress.map(to_port),
        links: links.into_iter().map(to_port).collect(),
        switches: switches.into_iter().map(Dpid).collect(),
        exit: None,
        outcome: is_dropped.map(|is_dropped| if is_dropped { Outcome::Dropped } else { Outcome::Forwarded }),
    };
    let mut it = Conversation { headers: Headers::default(), hosts: Default::default(), route: Arc::new(route) };
    let Some((hosts, fields, prefixes)): Option<Parties> = section(&mut key)? else { return Ok((it, counted)) };
    let ports: [Option<u64>; 2] = section(&mut key)?.unwrap_or_default();
    it.hosts = hosts.map(Into::into);
    for (field, value) in FIELDS.into_iter().zip(fields).chain(Header::PORTS.into_iter().zip(ports)) {
        value.into_iter().for_each(|value| it.headers.set(field, value, u64::MAX));
    }
    for (side, (address, length)) in prefixes.into_iter().enumerate().filter_map(|(side, net)| Some((side, net?))) {
        it.headers.set_address(side, address, Some(IpNet::new(address, length).map_err(damaged)?.netmask()));
    }
    Ok((it, counted))
}

/// A port, or `None` for the rest of the ports.
pub(crate) fn port(mut key: &[u8]) -> Result<Option<Endpoint>> {
    Ok(section(&mut key)?.map(to_port))
}

/// A flow's id, or `None` for the rest of the flows.
pub(crate) fn flow(mut key: &[u8]) -> Result<Option<u64>> {
    section(&mut key)
}
