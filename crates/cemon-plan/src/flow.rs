use ipnet::IpNet;

/// One rule of a flow: a place where its counters can be read. What is not known is not filtered on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Hop {
    /// The switch's index.
    pub switch: u32,
    /// The input port that the rule matches on.
    pub in_port: Option<u32>,
    /// The port that the rule sends to.
    pub out_port: Option<u32>,
    /// The rule's table.
    pub table: Option<u8>,
    /// The rule's cookie.
    pub cookie: u64,
    /// Whether no other rule on the switch has this cookie, so that it alone asks for the rule.
    pub unique_cookie: bool,
    /// The measured size of the rule's entry in a reply; 0 for the size in the switch's costs.
    pub entry_bytes: u16,
    /// How many other rules a request for this rule's match returns too, because they are more specific.
    pub covered_rules: u32,
}

impl Hop {
    /// A rule of which only the switch is known.
    pub fn at(switch: u32) -> Self {
        Self {
            switch,
            in_port: None,
            out_port: None,
            table: None,
            cookie: 0,
            unique_cookie: false,
            entry_bytes: 0,
            covered_rules: 0,
        }
    }
}

/// Rules that count the same packets. Reading any one of them reads the flow.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Flow {
    /// Its rules, in the order in which a packet meets them.
    pub hops: Vec<Hop>,
    /// The source prefix that all its rules match on.
    pub source: Option<IpNet>,
    /// The destination prefix that all its rules match on.
    pub destination: Option<IpNet>,
    /// Whether the plan has to read it. Other flows only make replies longer.
    pub wanted: bool,
}

impl Flow {
    /// A wanted flow without known addresses.
    pub fn new(hops: Vec<Hop>) -> Self {
        Self { hops, source: None, destination: None, wanted: true }
    }

    pub(crate) fn addresses(&self) -> Addresses {
        [self.source, self.destination]
    }
}

/// Source and destination.
pub(crate) type Addresses = [Option<IpNet>; 2];

/// A rule in brief. Planning is bound by memory, and this is less than half a [`Hop`].
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Entry {
    pub(crate) flow: u32,
    pub(crate) hop: u32,
    pub(crate) switch: u32,
    pub(crate) bytes: u16,
    pub(crate) is_first: bool,
    pub(crate) is_last: bool,
}
