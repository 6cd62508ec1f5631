//! Works out what a conversation says about a question.

use std::net::IpAddr;
use std::sync::Arc;

use cemon_core::traffic::{Conversation, Directory, Header, Host, Mac};
use foldhash::HashMap;
use smallvec::SmallVec;

use super::dimension::{Cell, Dimension, cut, length_for};
use super::{Question, Shared};
use crate::base::locked;

/// The hosts whose names are remembered at once.
const MOST_NAMED: usize = 100_000;

/// A group's value in each dimension.
pub(super) type Key = SmallVec<[Cell; 2]>;

/// The Ethernet and the IP address of one end of a conversation, by which two sources' rows are matched.
pub(super) type Party = (Option<Mac>, Option<IpAddr>);

/// A host's names, the best first, and its own addresses.
type Named = (Vec<Arc<str>>, Party);

pub(super) struct Cells<'a> {
    question: &'a Question,
    shared: &'a Shared,
    directory: Directory,
    hosts: HashMap<Host, Named>,
}

impl<'a> Cells<'a> {
    pub(super) fn new(question: &'a Question, shared: &'a Shared) -> Self {
        Self { question, shared, directory: locked(&shared.directory).clone(), hosts: HashMap::default() }
    }

    /// A host by what is known of it now, and else by what was known at its last traffic.
    fn host(&mut self, host: &Host) -> &Named {
        if self.hosts.len() > MOST_NAMED {
            self.hosts.clear();
        }
        self.hosts.entry(host.clone()).or_insert_with(|| {
            let earlier = locked(&self.shared.hosts).identity(host).cloned().unwrap_or_default();
            let identity = self.directory.identity_or(host, &earlier);
            let party = (identity.mac, identity.address);
            (self.directory.names(identity).map(Arc::from).collect(), party)
        })
    }

    /// Has each host of which only the Ethernet address is known go by the IP address in the headers, as it does in the
    /// flow records that have no other.
    pub(super) fn name_by_headers(&mut self, it: &mut Conversation) {
        for side in 0..2 {
            let is_nameless = matches!(it.hosts[side], Host::Mac(_)) && self.host(&it.hosts[side]).0.len() == 1;
            if let Some(address) = it.headers.address(side).filter(|_| is_nameless) {
                it.hosts[side] = Host::Address(address);
            }
        }
    }

    /// The addresses in a conversation's headers, or else its hosts' own.
    pub(super) fn parties(&mut self, it: &Conversation) -> [Party; 2] {
        [0, 1].map(|side| {
            let address = it.headers.address(side).or_else(|| self.host(&it.hosts[side]).1.1);
            (it.headers.mac(side), address)
        })
    }

    /// A conversation's value in a dimension other than its links and switches. That is `None` if the source did not see
    /// it, and [`Cell::Unknown`] if the packets have none, as ARP has no port.
    pub(super) fn value(&mut self, it: &Conversation, dimension: Dimension) -> Option<Cell> {
        let headers = &it.headers;
        let is_not_ip = || headers.get(Header::EthType).is_some_and(|kind| !matches!(kind, 0x0800 | 0x86dd));
        let or_none = |cell: Option<Cell>, has_none: bool| cell.or(has_none.then_some(Cell::Unknown));
        match dimension {
            Dimension::Host(side) => self.host(&it.hosts[side]).0.first().cloned().map(Cell::Text),
            Dimension::Address(side, None) => or_none(headers.address(side).map(Cell::Address), is_not_ip()),
            Dimension::Address(side, Some(length)) => {
                let known = headers.prefix(side).filter(|&net| net.prefix_len() >= length_for(net, length));
                or_none(known.map(|net| Cell::Prefix(cut(net, Some(length)))), is_not_ip())
            }
            Dimension::Mac(side) => headers.mac(side).map(Cell::Mac),
            Dimension::Port(side) => {
                let has_none =
                    is_not_ip() || headers.get(Header::Protocol).is_some_and(|it| !matches!(it, 6 | 17 | 132));
                or_none(headers.get(Header::PORTS[side]).map(|it| Cell::Number(it as u16)), has_none)
            }
            Dimension::Protocol => {
                or_none(headers.get(Header::Protocol).map(|it| Cell::Protocol(it as u8)), is_not_ip())
            }
            Dimension::Vlan => or_none(headers.vlan().map(Cell::Number), headers.get(Header::Vlan).is_some()),
            Dimension::Ingress => it.route.ingress.map(Cell::Port),
            Dimension::Instance => Some(Cell::Text(Arc::clone(&self.question.instance))),
            Dimension::Outcome => it.route.outcome.map(Cell::Outcome),
            Dimension::Link | Dimension::Switch => None,
        }
    }

    /// Whether a conversation meets a filter that is not of a link or a switch, unless the source cannot tell.
    pub(super) fn meets(&mut self, it: &Conversation, (dimension, wanted): &(Dimension, Cell)) -> Option<bool> {
        match (*dimension, wanted) {
            (Dimension::Host(side), Cell::Text(name)) => {
                let (names, (mac, address)) = self.host(&it.hosts[side]);
                // A host of which only one address is known may have the other that is asked for.
                match name.parse::<Mac>() {
                    _ if names.contains(name) => Some(true),
                    _ if names.is_empty() => None,
                    Ok(wanted) if mac.is_none() => it.headers.mac(side).map(|own| own == wanted),
                    _ => (address.is_some() || name.parse::<IpAddr>().is_err()).then_some(false),
                }
            }
            (Dimension::Address(side, _), Cell::Prefix(net)) => match it.headers.prefix(side) {
                Some(own) => (net.contains(&own) || !own.contains(net)).then(|| net.contains(&own)),
                None => self.value(it, Dimension::Address(side, None)).map(|_| false),
            },
            (Dimension::Ingress, Cell::Switch(dpid)) => it.route.ingress.map(|port| port.dpid == *dpid),
            _ => self.value(it, *dimension).map(|own| own == *wanted),
        }
    }
}

/// The links or the switches of a conversation, each once.
pub(super) fn places(it: &Conversation, dimension: Dimension) -> SmallVec<[Cell; 4]> {
    let mut cells: SmallVec<[Cell; 4]> = match dimension {
        Dimension::Link => it.route.links.iter().copied().map(Cell::Port).collect(),
        _ => it.route.switches.iter().copied().map(Cell::Switch).collect(),
    };
    cells.sort_unstable();
    cells.dedup();
    cells
}
