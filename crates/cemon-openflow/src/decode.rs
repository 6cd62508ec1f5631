use crate::message::Kind;
use crate::wire::{Decoded, Reader};
use crate::{
    AsyncConfig, DecodeError, ErrorMessage, Features, FlowMod, FlowRemoved, Header, Hello, Message, PacketIn,
    PacketOut, PortStatus, RoleChange, StatsReply, StatsRequest, Version, monitor,
};

impl Message {
    /// Decodes the message at the start of `bytes`, and ignores what follows it.
    ///
    /// Hello and error messages decode in any version, since they precede agreement on one.
    pub fn decode(bytes: &[u8]) -> Result<(Header, Self), DecodeError> {
        let mut r = Reader::new(bytes, Version::V1_3);
        let header = Header::peek(bytes).ok_or_else(|| r.error("a header of 8 bytes", bytes.len()))?;
        r.version = match Version::from_wire(header.version) {
            Some(version) => version,
            None if header.kind <= 1 => Version::V1_3,
            None => {
                return Err(r.error("version 1, 4, 5 or 6 (OpenFlow 1.0, 1.3, 1.4 or 1.5)", header.version));
            }
        };
        let mut body = r.record("a message", 2, Header::LEN)?;
        body.skip(Header::LEN)?;
        Ok((header, read_body(header, &mut body)?))
    }
}

fn read_body(header: Header, r: &mut Reader) -> Decoded<Message> {
    let other = |r: &mut Reader| Message::Other { kind: header.kind, body: r.rest().to_vec() };
    let Some(kind) = Kind::from_wire(header.kind, r.version) else { return Ok(other(r)) };
    Ok(match kind {
        // Before 1.3 a hello may have any body, which is to be ignored.
        Kind::Hello if header.version < Version::V1_3.wire() => Message::Hello(Hello::read(r).unwrap_or_default()),
        Kind::Hello => Message::Hello(Hello::read(r)?),
        Kind::Error => Message::Error(ErrorMessage { kind: r.u16()?, code: r.u16()?, data: r.rest().to_vec() }),
        Kind::EchoRequest => Message::EchoRequest(r.rest().to_vec()),
        Kind::EchoReply => Message::EchoReply(r.rest().to_vec()),
        Kind::Experimenter => {
            let mut peek = r.clone();
            let kind = peek.u32().ok().zip(peek.u32().ok());
            match kind.and_then(|(id, subtype)| monitor::notice(id, subtype)) {
                Some(update) => Message::StatsReply { body: StatsReply::Monitor(vec![update]), more: false },
                None if kind.is_some() && kind == monitor::cancellation(r.version) => {
                    Message::CancelMonitor(peek.u32()?)
                }
                None => other(r),
            }
        }
        Kind::FeaturesRequest => Message::FeaturesRequest,
        Kind::FeaturesReply => Message::FeaturesReply(Features::read(r)?),
        Kind::GetConfigRequest => Message::GetConfigRequest,
        Kind::GetConfigReply => Message::GetConfigReply { flags: r.u16()?, miss_send_len: r.u16()? },
        Kind::SetConfig => Message::SetConfig { flags: r.u16()?, miss_send_len: r.u16()? },
        Kind::PacketIn => Message::PacketIn(PacketIn::read(r)?),
        Kind::FlowRemoved => Message::FlowRemoved(FlowRemoved::read(r)?),
        Kind::PortStatus => Message::PortStatus(PortStatus::read(r)?),
        Kind::PacketOut => Message::PacketOut(PacketOut::read(r)?),
        Kind::FlowMod => Message::FlowMod(FlowMod::read(r)?),
        Kind::StatsRequest => {
            let command = r.clone().rest().get(23).copied().filter(|_| r.version >= Version::V1_4);
            match StatsRequest::read(r)? {
                StatsRequest::Monitor(cancelled) if command == Some(monitor::DELETE) => {
                    Message::CancelMonitor(cancelled.id)
                }
                request => Message::StatsRequest(request),
            }
        }
        Kind::StatsReply => StatsReply::read(r).map(|(body, more)| Message::StatsReply { body, more })?,
        Kind::BarrierRequest => Message::BarrierRequest,
        Kind::BarrierReply => Message::BarrierReply,
        Kind::RoleRequest => Message::RoleRequest(RoleChange::read(r)?),
        Kind::RoleReply => Message::RoleReply(RoleChange::read(r)?),
        Kind::RoleStatus => Message::RoleStatus(RoleChange::read(r)?),
        Kind::SetAsync => Message::SetAsync(AsyncConfig::read(r)?),
    })
}
