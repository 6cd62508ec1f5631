use crate::message::Kind;
use crate::wire::{Encoded, Writer};
use crate::{EncodeError, Message, Version};

impl Message {
    /// Appends the message to `out`. After an error `out` is as it was.
    pub fn encode(&self, version: Version, xid: u32, out: &mut Vec<u8>) -> Result<(), EncodeError> {
        let start = out.len();
        let result = Writer::new(out, version).record(2, |w| self.write(xid, w));
        if result.is_err() {
            out.truncate(start);
        }
        result
    }

    fn write(&self, xid: u32, w: &mut Writer) -> Encoded {
        let Some(kind) = self.wire_type(w.version) else { return w.unsupported("this message") };
        let version = w.version.wire();
        w.u8(version).u8(kind).u16(0).u32(xid);
        match self {
            Self::Hello(hello) => hello.write(w),
            Self::Error(error) => _ = w.u16(error.kind).u16(error.code).bytes(&error.data),
            Self::EchoRequest(body) | Self::EchoReply(body) | Self::Other { body, .. } => _ = w.bytes(body),
            Self::FeaturesRequest | Self::GetConfigRequest | Self::BarrierRequest | Self::BarrierReply => {}
            Self::FeaturesReply(features) => features.write(w)?,
            Self::GetConfigReply { flags, miss_send_len } | Self::SetConfig { flags, miss_send_len } => {
                w.u16(*flags).u16(*miss_send_len);
            }
            Self::PacketIn(packet) => packet.write(w)?,
            Self::FlowRemoved(removed) => removed.write(w)?,
            Self::PortStatus(status) => status.write(w)?,
            Self::PacketOut(packet) => packet.write(w)?,
            Self::FlowMod(change) => change.write(w)?,
            Self::StatsRequest(request) => request.write(w)?,
            Self::StatsReply { body, more } => body.write(*more, w)?,
            Self::RoleRequest(role) | Self::RoleReply(role) | Self::RoleStatus(role) => role.write(w),
            Self::SetAsync(config) => config.write(w),
            Self::CancelMonitor(id) => crate::stats::write_cancel(*id, w)?,
        }
        Ok(())
    }

    fn wire_type(&self, version: Version) -> Option<u8> {
        let kind = match self {
            Self::Hello(_) => Kind::Hello,
            Self::Error(_) => Kind::Error,
            Self::EchoRequest(_) => Kind::EchoRequest,
            Self::EchoReply(_) => Kind::EchoReply,
            Self::FeaturesRequest => Kind::FeaturesRequest,
            Self::FeaturesReply(_) => Kind::FeaturesReply,
            Self::GetConfigRequest => Kind::GetConfigRequest,
            Self::GetConfigReply { .. } => Kind::GetConfigReply,
            Self::SetConfig { .. } => Kind::SetConfig,
            Self::PacketIn(_) => Kind::PacketIn,
            Self::FlowRemoved(_) => Kind::FlowRemoved,
            Self::PortStatus(_) => Kind::PortStatus,
            Self::PacketOut(_) => Kind::PacketOut,
            Self::FlowMod(_) => Kind::FlowMod,
            Self::StatsRequest(_) => Kind::StatsRequest,
            Self::StatsReply { .. } => Kind::StatsReply,
            Self::BarrierRequest => Kind::BarrierRequest,
            Self::BarrierReply => Kind::BarrierReply,
            Self::RoleRequest(_) => Kind::RoleRequest,
            Self::RoleReply(_) => Kind::RoleReply,
            Self::RoleStatus(_) => Kind::RoleStatus,
            Self::SetAsync(_) => Kind::SetAsync,
            Self::CancelMonitor(_) if version < Version::V1_4 => Kind::Experimenter,
            Self::CancelMonitor(_) => Kind::StatsRequest,
            Self::Other { kind, .. } => return Some(*kind),
        };
        kind.wire(version)
    }
}
