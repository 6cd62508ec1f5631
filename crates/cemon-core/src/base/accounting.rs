//! What the control traffic costs, and what went wrong.

use std::ops::{AddAssign, SubAssign};

use cemon_openflow::Message;

macro_rules! named {
    ($(#[$meta:meta])* $type:ident { $($(#[$doc:meta])* $variant:ident $name:literal,)* }) => {
        $(#[$meta])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum $type { $($(#[$doc])* $variant,)* }

        impl $type {
            /// Every value.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// Its name in the API and in metrics.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }
        }
    };
}

named! {
    /// What a message is for.
    Purpose {
        /// Hello, echo, features, port descriptions, and whatever CeMon does not know.
        Session "session",
        /// Reading flows.
        Polling "polling",
        /// Reading ports, groups and meters.
        Ports "ports",
        /// Learning which rules exist: flow-removed messages, the flow monitor and sweeps.
        Tracking "tracking",
        /// Packet-ins, packet-outs, flow-mods and their barriers.
        Routing "routing",
        /// Link probes.
        Discovery "discovery",
    }
}

named! {
    /// Something that went wrong and was survived.
    Fault {
        /// A message did not decode, or cannot be true.
        BadMessage "bad_message",
        /// A request got no whole answer in time.
        Timeout "timeout",
        /// Parts of a reply came after its last one.
        StrayReply "stray_reply",
        /// A switch refused or ignored a filter.
        BadFilter "bad_filter",
        /// A round of polls was left out because the last one had not ended.
        Overrun "overrun",
        /// A counter fell without a reset.
        CounterFell "counter_fell",
        /// A rule vanished without its final counters.
        SilentExpiry "silent_expiry",
        /// A switch had no room for a rule.
        TableFull "table_full",
        /// A switch refused a rule for another reason, or did not confirm it.
        RuleRefused "rule_refused",
        /// A packet-in was dropped by a rate limit or a full queue.
        PacketDropped "packet_dropped",
        /// A flooded packet came back, or a probe was forged or replayed.
        EchoedPacket "echoed_packet",
        /// The limit on rules or switches was reached.
        Limit "limit",
        /// A switch was refused because another with the same datapath id still answered.
        DuplicateDpid "duplicate_dpid",
    }
}

pub(crate) const LLDP: u16 = 0x88cc;

pub(crate) fn is_lldp(frame: &[u8]) -> bool {
    frame.get(12..14) == Some(&LLDP.to_be_bytes())
}

/// A transaction id carries its purpose in its top bits, so that a reply is counted under its request's purpose.
const PURPOSE_SHIFT: u32 = 28;

impl Purpose {
    pub(crate) fn xid(self, serial: u32) -> u32 {
        (self as u32) << PURPOSE_SHIFT | serial & ((1 << PURPOSE_SHIFT) - 1)
    }

    pub(crate) fn of_xid(xid: u32) -> Self {
        Self::ALL.get((xid >> PURPOSE_SHIFT) as usize).copied().unwrap_or(Self::Session)
    }

    pub(crate) fn of_received(xid: u32, message: &Message) -> Self {
        match message {
            Message::PacketIn(packet) if is_lldp(&packet.data) => Self::Discovery,
            Message::PacketIn(_) => Self::Routing,
            Message::FlowRemoved(_) | Message::StatsReply { body: cemon_openflow::StatsReply::Monitor(_), .. } => {
                Self::Tracking
            }
            Message::StatsReply { .. } | Message::BarrierReply | Message::Error(_) => Self::of_xid(xid),
            _ => Self::Session,
        }
    }
}

/// OpenFlow messages and their bytes, which are the connection's payload.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub struct Spent {
    /// Bytes to switches.
    pub sent_bytes: u64,
    /// Bytes from switches.
    pub received_bytes: u64,
    /// Messages to switches.
    pub sent_messages: u64,
    /// Messages from switches.
    pub received_messages: u64,
}

impl Spent {
    /// Bytes in both directions.
    pub fn bytes(&self) -> u64 {
        self.sent_bytes + self.received_bytes
    }

    /// Messages in both directions.
    pub fn messages(&self) -> u64 {
        self.sent_messages + self.received_messages
    }
}

impl AddAssign for Spent {
    fn add_assign(&mut self, more: Self) {
        self.sent_bytes += more.sent_bytes;
        self.received_bytes += more.received_bytes;
        self.sent_messages += more.sent_messages;
        self.received_messages += more.received_messages;
    }
}

impl SubAssign for Spent {
    fn sub_assign(&mut self, less: Self) {
        self.sent_bytes = self.sent_bytes.saturating_sub(less.sent_bytes);
        self.received_bytes = self.received_bytes.saturating_sub(less.received_bytes);
        self.sent_messages = self.sent_messages.saturating_sub(less.sent_messages);
        self.received_messages = self.received_messages.saturating_sub(less.received_messages);
    }
}

/// Control traffic by purpose.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub struct Traffic {
    purposes: [Spent; Purpose::ALL.len()],
    /// The bytes of tracking that came unasked, and those of flow-removed messages among them.
    pub(crate) events: u64,
    pub(crate) removals: u64,
}

impl Traffic {
    /// What was spent on one purpose.
    pub fn on(&self, purpose: Purpose) -> Spent {
        self.purposes[purpose as usize]
    }

    /// What was spent in all.
    pub fn total(&self) -> Spent {
        let mut total = Spent::default();
        self.purposes.iter().for_each(|&spent| total += spent);
        total
    }

    pub(crate) fn sent(&mut self, purpose: Purpose, bytes: usize) {
        self.purposes[purpose as usize] += Spent { sent_bytes: bytes as u64, sent_messages: 1, ..Spent::default() };
    }

    pub(crate) fn received(&mut self, purpose: Purpose, bytes: usize) {
        self.purposes[purpose as usize] +=
            Spent { received_bytes: bytes as u64, received_messages: 1, ..Spent::default() };
    }
}

impl AddAssign<&Self> for Traffic {
    fn add_assign(&mut self, more: &Self) {
        self.purposes.iter_mut().zip(more.purposes).for_each(|(sum, spent)| *sum += spent);
    }
}

/// How often each [`Fault`] happened.
#[derive(Debug, Clone, Default)]
pub(crate) struct Faults([u64; Fault::ALL.len()]);

impl Faults {
    /// Counts one, and returns the count so far.
    pub(crate) fn add(&mut self, fault: Fault) -> u64 {
        self.0[fault as usize] += 1;
        self.0[fault as usize]
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (Fault, u64)> {
        Fault::ALL.iter().copied().zip(self.0)
    }
}

/// Bytes times hops: what was spent, and what reading the same flows in the same rounds would have
/// cost otherwise. The baselines are worked out from the flows and their entries, and not measured.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub struct Comparison {
    /// Spent on polling.
    pub polling: u64,
    /// Spent on learning which rules exist.
    pub tracking: u64,
    /// With a request for each flow, at its nearest switch.
    pub per_flow: u64,
    /// With a dump of every switch.
    pub poll_all: u64,
    /// With each flow's entry sent once from its nearest switch, and nothing else.
    pub floor: u64,
}

impl std::ops::SubAssign for Comparison {
    fn sub_assign(&mut self, less: Self) {
        self.polling = self.polling.saturating_sub(less.polling);
        self.tracking = self.tracking.saturating_sub(less.tracking);
        self.per_flow = self.per_flow.saturating_sub(less.per_flow);
        self.poll_all = self.poll_all.saturating_sub(less.poll_all);
        self.floor = self.floor.saturating_sub(less.floor);
    }
}
