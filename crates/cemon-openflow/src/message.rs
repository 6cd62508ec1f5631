use crate::{
    AsyncConfig, ErrorMessage, Features, FlowMod, FlowRemoved, Hello, PacketIn, PacketOut, PortStatus, RoleChange,
    StatsReply, StatsRequest, Version,
};

/// The first eight bytes of every message, in every version.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Header {
    /// The version's wire number.
    pub version: u8,
    /// The message's type, which differs between versions.
    pub kind: u8,
    /// The length of the whole message.
    pub length: u16,
    /// The transaction id, which a reply repeats.
    pub xid: u32,
}

impl Header {
    /// The length of a header.
    pub const LEN: usize = 8;

    /// The header at the start of a stream, once eight bytes are there. Nothing is checked.
    pub fn peek(stream: &[u8]) -> Option<Self> {
        let &[version, kind, high, low, a, b, c, d] = stream.first_chunk()?;
        Some(Self { version, kind, length: u16::from_be_bytes([high, low]), xid: u32::from_be_bytes([a, b, c, d]) })
    }

    /// Whether the message is a part of a statistics reply.
    pub fn is_stats_reply(&self) -> bool {
        Version::from_wire(self.version).and_then(|version| Kind::from_wire(self.kind, version))
            == Some(Kind::StatsReply)
    }
}

/// A message of any version.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Message {
    /// Opens a connection.
    Hello(Hello),
    /// Refuses a message.
    Error(ErrorMessage),
    /// Asks for these bytes back.
    EchoRequest(Vec<u8>),
    /// Gives them back.
    EchoReply(Vec<u8>),
    /// Asks a switch who it is.
    FeaturesRequest,
    /// Says so.
    FeaturesReply(Features),
    /// Asks for the switch's configuration.
    GetConfigRequest,
    /// Gives it.
    GetConfigReply {
        /// How the switch handles IP fragments.
        flags: u16,
        /// How much of an unmatched packet this connection gets.
        miss_send_len: u16,
    },
    /// Sets it. The flags are the whole switch's, and not only this connection's.
    SetConfig {
        /// How the switch is to handle IP fragments.
        flags: u16,
        /// How much of an unmatched packet this connection is to get.
        miss_send_len: u16,
    },
    /// Hands a packet to the controller.
    PacketIn(PacketIn),
    /// Reports a removed rule.
    FlowRemoved(FlowRemoved),
    /// Reports a change to a port.
    PortStatus(PortStatus),
    /// Hands a packet to the switch.
    PacketOut(PacketOut),
    /// Changes a flow table.
    FlowMod(FlowMod),
    /// Asks for statistics.
    StatsRequest(StatsRequest),
    /// Gives one part of them.
    StatsReply {
        /// This part.
        body: StatsReply,
        /// Whether more parts follow.
        more: bool,
    },
    /// Asks the switch to finish all earlier messages.
    BarrierRequest,
    /// Says that it has.
    BarrierReply,
    /// Asks for a role, from 1.3.
    RoleRequest(RoleChange),
    /// Grants it.
    RoleReply(RoleChange),
    /// Reports a role that another connection's request has changed, from 1.4.
    RoleStatus(RoleChange),
    /// Chooses this connection's events, from 1.3.
    SetAsync(AsyncConfig),
    /// Ends the flow monitor with this id.
    CancelMonitor(u32),
    /// A message that the model does not know. It is encoded as it came.
    Other {
        /// Its type on the wire.
        kind: u8,
        /// What follows its header.
        body: Vec<u8>,
    },
}

macro_rules! kinds {
    ($($name:ident $v10:expr, $later:literal since $since:ident;)*) => {
        /// The types of message that the model knows.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(crate) enum Kind { $($name,)* }

        impl Kind {
            pub(crate) fn wire(self, version: Version) -> Option<u8> {
                match self {
                    $(Self::$name if version == Version::V1_0 => $v10,
                      Self::$name => (version >= Version::$since).then_some($later),)*
                }
            }

            pub(crate) fn from_wire(number: u8, version: Version) -> Option<Self> {
                [$(Self::$name,)*].into_iter().find(|kind| kind.wire(version) == Some(number))
            }
        }
    };
}

kinds! {
    Hello Some(0), 0 since V1_3;
    Error Some(1), 1 since V1_3;
    EchoRequest Some(2), 2 since V1_3;
    EchoReply Some(3), 3 since V1_3;
    Experimenter Some(4), 4 since V1_3;
    FeaturesRequest Some(5), 5 since V1_3;
    FeaturesReply Some(6), 6 since V1_3;
    GetConfigRequest Some(7), 7 since V1_3;
    GetConfigReply Some(8), 8 since V1_3;
    SetConfig Some(9), 9 since V1_3;
    PacketIn Some(10), 10 since V1_3;
    FlowRemoved Some(11), 11 since V1_3;
    PortStatus Some(12), 12 since V1_3;
    PacketOut Some(13), 13 since V1_3;
    FlowMod Some(14), 14 since V1_3;
    StatsRequest Some(16), 18 since V1_3;
    StatsReply Some(17), 19 since V1_3;
    BarrierRequest Some(18), 20 since V1_3;
    BarrierReply Some(19), 21 since V1_3;
    RoleRequest None, 24 since V1_3;
    RoleReply None, 25 since V1_3;
    SetAsync None, 28 since V1_3;
    RoleStatus None, 30 since V1_4;
}

impl AsyncConfig {
    /// Nicira's message for these events, which Open vSwitch takes in 1.0.
    #[doc(hidden)]
    pub fn for_nicira(self) -> Message {
        let masks = [[0x2320, 19], self.packet_in, self.port_status, self.flow_removed];
        Message::Other { kind: 4, body: masks.as_flattened().iter().flat_map(|word| word.to_be_bytes()).collect() }
    }

    /// Reads what [`for_nicira`](Self::for_nicira) has made.
    #[doc(hidden)]
    pub fn of_nicira(message: &Message) -> Option<Self> {
        let Message::Other { kind: 4, body } = message else { return None };
        let words = Vec::from_iter(body.as_chunks().0.iter().map(|&word| u32::from_be_bytes(word)));
        let &[[0x2320, 19], packet_in, port_status, flow_removed] = words.as_chunks().0 else { return None };
        Some(Self { packet_in, port_status, flow_removed })
    }
}
