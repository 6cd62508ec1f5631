use ipnet::IpNet;

use crate::Hop;
use crate::flow::Addresses;

/// Which rules a request asks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Filter {
    /// All of them.
    Everything,
    /// Those whose cookie has this value in the bits of the mask.
    Cookie {
        /// The bits that must agree.
        mask: u64,
        /// Their value.
        value: u64,
    },
    /// Those in a table.
    Table(u8),
    /// Those that send to a port.
    OutPort(u32),
    /// Those that match on an input port.
    InPort(u32),
    /// Those that match on the first port and send to the second.
    Ports(u32, u32),
    /// Those whose source lies within a prefix.
    Source(IpNet),
    /// Those whose destination lies within a prefix.
    Destination(IpNet),
    /// The rule of one flow.
    Flow(u32),
}

/// Which filters a switch may be asked with, beyond "everything" and "one flow".
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Filters {
    /// By input port.
    pub in_port: bool,
    /// By output port.
    pub out_port: bool,
    /// By table.
    pub table: bool,
    /// By address prefix.
    pub prefix: bool,
    /// By the cookies that the rules have, under this mask; 0 for not at all.
    pub cookie_mask: u64,
    /// By labels that the planner chooses. The caller then has to write each request's cookie
    /// into the rules of the flows that the request lists.
    pub labels: bool,
}

impl Filters {
    /// Only the paper's two requests.
    pub const NONE: Self =
        Self { in_port: false, out_port: false, table: false, prefix: false, cookie_mask: 0, labels: false };
    /// Also ports, tables and header fields.
    pub const MATCH: Self = Self { in_port: true, out_port: true, table: true, prefix: true, ..Self::NONE };
    /// Also labels on the rules.
    pub const COOKIE: Self = Self { labels: true, ..Self::MATCH };

    /// Whether a request may have this filter.
    pub fn allow(&self, filter: &Filter) -> bool {
        match *filter {
            Filter::Everything | Filter::Flow(_) => true,
            Filter::Cookie { mask, .. } => self.labels || self.cookie_mask == mask,
            Filter::Table(_) => self.table,
            Filter::OutPort(_) => self.out_port,
            Filter::InPort(_) => self.in_port,
            Filter::Ports(..) => self.in_port && self.out_port,
            Filter::Source(_) | Filter::Destination(_) => self.prefix,
        }
    }
}

/// A filter without its values. Of all filters of one shape, at most one returns a given rule.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Shape {
    Everything,
    Cookie(u64),
    Table,
    OutPort,
    InPort,
    Ports,
    Source(u8),
    Destination(u8),
}

impl Shape {
    /// The filter of this shape that returns the rule.
    #[inline(always)]
    pub(crate) fn filter_for(self, hop: &Hop, [source, destination]: &Addresses) -> Option<Filter> {
        let widen = |net: &Option<IpNet>, len| {
            net.filter(|net| net.prefix_len() >= len)
                .and_then(|net| IpNet::new(net.addr(), len).ok())
                .map(|net| net.trunc())
        };
        Some(match self {
            Self::Everything => Filter::Everything,
            Self::Cookie(mask) => Filter::Cookie { mask, value: hop.cookie & mask },
            Self::Table => Filter::Table(hop.table?),
            Self::OutPort => Filter::OutPort(hop.out_port?),
            Self::InPort => Filter::InPort(hop.in_port?),
            Self::Ports => Filter::Ports(hop.in_port?, hop.out_port?),
            Self::Source(len) => Filter::Source(widen(source, len)?),
            Self::Destination(len) => Filter::Destination(widen(destination, len)?),
        })
    }
}

impl Filter {
    /// The filter's shape, or `None` for the request for one flow.
    pub(crate) fn shape(&self) -> Option<Shape> {
        Some(match *self {
            Self::Everything => Shape::Everything,
            Self::Cookie { mask, .. } => Shape::Cookie(mask),
            Self::Table(_) => Shape::Table,
            Self::OutPort(_) => Shape::OutPort,
            Self::InPort(_) => Shape::InPort,
            Self::Ports(..) => Shape::Ports,
            Self::Source(net) => Shape::Source(net.prefix_len()),
            Self::Destination(net) => Shape::Destination(net.prefix_len()),
            Self::Flow(_) => return None,
        })
    }
}
