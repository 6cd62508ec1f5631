//! OpenFlow 1.0, 1.3, 1.4 and 1.5 on the wire, to and from one model.
//!
//! Fields, actions and messages that the model does not know are kept as bytes. No input makes
//! the decoder panic or spin. The crate touches no socket, file or clock.
//!
//! ```
//! use cemon_openflow::{Message, Version};
//!
//! let mut wire = Vec::new();
//! Message::EchoRequest(b"hi".to_vec()).encode(Version::V1_3, 7, &mut wire)?;
//! let (header, message) = Message::decode(&wire)?;
//! assert_eq!((header.xid, message), (7, Message::EchoRequest(b"hi".to_vec())));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod action;
mod counters;
mod decode;
mod encode;
mod error;
mod field;
mod flow_mod;
mod flow_stats;
mod frame;
mod handshake;
mod instruction;
mod match_nicira;
mod match_v10;
mod matching;
mod message;
mod monitor;
mod packet;
mod port;
mod stats;
mod text;
mod version;
mod wire;

pub use action::Action;
pub use counters::{Description, Group, GroupStats, MeterStats, PortStats, TableStats};
pub use error::{DecodeError, EncodeError};
pub use field::{Field, FieldMatch};
pub use flow_mod::{FlowCommand, FlowMod};
pub use flow_stats::{Aggregate, FlowFilter, FlowRemoved, FlowStats, RemovedReason};
pub use handshake::{AsyncConfig, Dpid, ErrorMessage, Features, Hello, Role, RoleChange};
pub use instruction::Instruction;
pub use matching::Match;
pub use message::{Header, Message};
pub use monitor::{FlowChange, FlowMonitor, FlowUpdate};
pub use packet::{PacketIn, PacketOut};
pub use port::{Port, PortChange, PortNo, PortStatus};
pub use stats::{StatsReply, StatsRequest};
pub use version::Version;
