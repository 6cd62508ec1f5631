//! NetFlow 5.
//!
//! Open vSwitch departs from the usual meaning. It counts whole frames, numbers interfaces by their OpenFlow ports, and
//! has three numbers of its own for the output.

use netflow_parser::static_versions::v5::{FlowSet, V5};

use super::record::{ETHERNET, Interface, Output, Record, age};
use super::ties::{Bytes, NamedExporter};

/// Open vSwitch's outputs. That for several ports is also the number of the local port.
const FLOOD: u16 = 0xffff;
const SEVERAL: u16 = 0xfffe;
const DROP: u16 = 0xfffd;
/// With `add_id_to_interface` a port keeps only these bits, and the engine id is above them.
const PORT_BITS: u16 = 0x1ff;

/// Whether a datagram can be Open vSwitch's, which always knows the input and never a route.
pub(super) fn fits_open_vswitch(datagram: &V5) -> bool {
    let has_route = |it: &FlowSet| {
        !it.next_hop.is_unspecified() || (it.src_as, it.dst_as, it.src_mask, it.dst_mask) != (0, 0, 0, 0)
    };
    datagram.header.sampling_interval == 0 && datagram.flowsets.iter().all(|it| it.input != 0 && !has_route(it))
}

fn ports_of_open_vswitch(flow: &FlowSet, engine_id: u8) -> (u16, Output) {
    let prefix = u16::from(engine_id & 0x7f) << 9;
    let has_prefix = prefix != 0 && [flow.input, flow.output].iter().all(|port| port & !PORT_BITS == prefix);
    let port = |number: u16| match number & PORT_BITS {
        _ if !has_prefix => number,
        special @ 0x1fd.. => special | !PORT_BITS,
        plain => plain,
    };
    let output = match port(flow.output) {
        DROP => Output::Dropped,
        FLOOD | SEVERAL => Output::Forwarded,
        number => Output::One(Interface::numbered(number.into())),
    };
    (port(flow.input), output)
}

pub(super) fn records(
    datagram: &V5,
    arrived: i64,
    is_open_vswitch: bool,
    named: &NamedExporter,
) -> impl Iterator<Item = Record> {
    let header = datagram.header;
    let one_in = named.sampling.unwrap_or((header.sampling_interval & 0x3fff).into());
    let has_frames = named.bytes.map_or(is_open_vswitch, |bytes| bytes == Bytes::Frame);
    datagram.flowsets.iter().map(move |flow| {
        let (input, output) = match flow.output {
            _ if is_open_vswitch => ports_of_open_vswitch(flow, header.engine_id),
            // A probe on one interface gives it as both the input and the output, whichever way the packets went.
            same if same == flow.input => (0, Output::Unknown),
            0 => (flow.input, Output::Unknown),
            number => (flow.input, Output::One(Interface::numbered(number.into()))),
        };
        let mut record = Record { input: Interface::numbered(input.into()), output, ..Record::default() };
        record.set_address(0, flow.src_addr.into());
        record.set_address(1, flow.dst_addr.into());
        record.set_transport(flow.protocol_number, [flow.src_port, flow.dst_port].map(Some));
        record.set_count(flow.d_pkts.into(), flow.d_octets.into(), if has_frames { 0 } else { ETHERNET }, one_in);
        record.set_time(arrived, [flow.first, flow.last].map(|time| age(header.sys_up_time, time)));
        record
    })
}
