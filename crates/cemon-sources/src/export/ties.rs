//! Ties an exporter's interfaces to ports: by the configuration, by sFlow's records of OpenFlow ports, by their names,
//! or by Open vSwitch's database.

use std::collections::BTreeMap;
use std::net::IpAddr;

use cemon_core::Endpoint;
use cemon_core::traffic::{Outcome, PortKind};
use cemon_openflow::{Dpid, PortNo};
use ipnet::IpNet;

use super::exporter::{Exporter, ExporterId};
use super::header::Protocol;
use super::layout::{Layout, Machine, only};
use super::recent::Recent;
use super::record::{Interface, Output, Record};
use super::ways::Exit;
use crate::HashMap;

/// What an exporter's byte counts include.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Bytes {
    Frame,
    Ip,
}

/// What the configuration says of the exporters at some addresses.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct NamedExporter {
    pub addresses: IpNet,
    /// Only the one with this engine id, source id, observation domain or sub-agent.
    pub id: Option<u32>,
    pub switch: Option<Dpid>,
    /// The port of each interface. With a switch and none of these, the two have the same numbers.
    pub ports: BTreeMap<u32, PortNo>,
    pub sampling: Option<u32>,
    pub bytes: Option<Bytes>,
}

impl NamedExporter {
    /// The entry that fits an exporter best.
    pub(super) fn find<'a>(all: &'a [Self], key: &ExporterId) -> Option<&'a Self> {
        let fits = |it: &&Self| it.addresses.contains(&key.address.ip()) && it.id.is_none_or(|id| id == key.number());
        all.iter().filter(fits).max_by_key(|it| (it.id.is_some(), it.addresses.prefix_len()))
    }
}

/// The ports of which sFlow has told, by the sender, its agent and the interface.
pub(super) type SFlowPorts = Recent<(IpAddr, Option<IpAddr>, u32), Option<Endpoint>>;

fn port_number(index: u32) -> PortNo {
    if index == 0xfffe { PortNo::LOCAL } else { PortNo(index) }
}

/// The bridge of Open vSwitch's NetFlow, if it can be only one. Unless they are set, its engine type and id are the same
/// for all bridges of a machine.
pub(super) fn bridge_of(layout: &Layout, key: &ExporterId, exporter: &Exporter) -> Option<Dpid> {
    let (inventory, engine) = (layout.directory.inventory(), (key.id as u16).to_be_bytes());
    // How many of the two the database has set alike for a bridge. `None` if the bridge cannot be the exporter.
    let likeness = |dpid: Dpid| {
        let Some(exports) = inventory.exports.get(&dpid) else {
            return Some(2 * usize::from(dpid.0 as u16 == key.id as u16));
        };
        let set = exports.netflow?.into_iter().zip(engine).filter_map(|(set, own)| Some(set? == own));
        set.clone().all(|is_same| is_same).then(|| set.count())
    };
    let may_come_in = |port: Endpoint| {
        layout.has_port(port) && inventory.ports.get(&port).is_none_or(|info| info.kind != PortKind::Patch)
    };
    let bridges = layout.on(exporter.machine).filter(|(_, it)| it.is_open_vswitch).map(|(dpid, _)| dpid);
    let likely = Vec::from_iter(bridges.filter_map(|dpid| Some((likeness(dpid)?, dpid))));
    let best = likely.iter().map(|&(likeness, _)| likeness).max()?;
    let candidates = Vec::from_iter(likely.into_iter().filter(|it| it.0 == best).map(|(_, dpid)| dpid));
    let has_inputs =
        |&dpid: &Dpid| exporter.inputs.iter().all(|&it| may_come_in(Endpoint { dpid, port: port_number(it) }));
    // A port that has gone since does not undo what the settings say.
    let is_settled = candidates.len() == 1 && (best > 0 || exporter.status.switch == candidates.first().copied());
    only(candidates.into_iter().filter(|dpid| is_settled || has_inputs(dpid)))
}

/// What the collector knows of a record's exporter and ports.
#[derive(Debug, Clone, Copy)]
pub(super) struct Tied {
    /// Stands for the exporter.
    pub(super) point: u64,
    pub(super) input: Option<Endpoint>,
    pub(super) exit: Exit,
    pub(super) outcome: Option<Outcome>,
    /// Whether it names an interface of which the port may yet become known.
    pub(super) is_untied: bool,
    /// Whether its exporter has counted the packets as they came in too.
    pub(super) is_second_count: bool,
    /// Whether another record tells where the packets left, as in Open vSwitch's IPFIX.
    pub(super) has_egress_record: bool,
}

impl Tied {
    pub(super) fn unknown(point: u64) -> Self {
        Self {
            point,
            input: None,
            exit: Exit::None,
            outcome: None,
            is_untied: false,
            is_second_count: false,
            has_egress_record: false,
        }
    }
}

/// Finds the ports of one exporter's interfaces, and remembers them while the layout stays the same.
pub(super) struct Ties<'a> {
    pub(super) layout: &'a Layout,
    pub(super) sflow: &'a SFlowPorts,
    pub(super) key: &'a ExporterId,
    pub(super) exporter: &'a Exporter,
    /// The switch that all its interfaces are on, if that is known beforehand.
    pub(super) switch: Option<Dpid>,
    pub(super) known: HashMap<Interface, Option<Endpoint>>,
}

impl Ties<'_> {
    /// `point` stands for the exporter.
    pub(super) fn tie(&mut self, point: u64, record: &Record) -> Tied {
        let (exporter, input) = (self.exporter, self.port(&record.input));
        let switch = input.and_then(|port| self.layout.switches.get(&port.dpid));
        let is_open_vswitch =
            exporter.is_open_vswitch() || switch.map_or(self.key.protocol == Protocol::SFlow, |it| it.is_open_vswitch);
        let mut leaving = |output: &Interface| match self.port(output) {
            Some(port) if exporter.numbers_ports() && exporter.named.ports.is_empty() => {
                Exit::Numbered(port_number(port.port.0))
            }
            Some(port) => Exit::Port(port),
            None if is_open_vswitch && !output.is_known() => Exit::Unnamed,
            None => Exit::None,
        };
        let (exit, outcome) = match &record.output {
            Output::One(output) => (leaving(output), Some(Outcome::Forwarded)),
            Output::Forwarded => (Exit::None, Some(Outcome::Forwarded)),
            Output::Dropped if is_open_vswitch && self.layout.has_conntrack => (Exit::None, None),
            Output::Dropped => (Exit::None, Some(Outcome::Dropped)),
            Output::Unknown => (Exit::None, None),
        };
        let lacks_output = exit == Exit::None && matches!(record.output, Output::One(_));
        let is_untied =
            self.key.protocol == Protocol::SFlow && (record.input.is_known() && input.is_none() || lacks_output);
        // Open vSwitch counts a packet that leaves on another bridge than it came in at, and then knows no input.
        let is_second_count =
            record.is_egress && exporter.is_open_vswitch() && (exporter.has_ingress || !record.input.is_known());
        let has_egress_record =
            self.key.protocol == Protocol::Ipfix && exporter.is_open_vswitch() && record.output == Output::Forwarded;
        Tied { point, input, exit, outcome, is_untied, is_second_count, has_egress_record }
    }

    fn port(&mut self, interface: &Interface) -> Option<Endpoint> {
        if !interface.is_known() {
            return None;
        }
        self.known.get(interface).copied().unwrap_or_else(|| {
            let port = self.find(interface);
            self.known.insert(interface.clone(), port);
            port
        })
    }

    fn find(&self, &Interface { index, ref name }: &Interface) -> Option<Endpoint> {
        let (exporter, on_switch) = (self.exporter, |port| self.switch.map(|dpid| Endpoint { dpid, port }));
        let listed = exporter.named.ports.get(&index).copied().and_then(on_switch);
        let numbered = || on_switch(port_number(index)).filter(|_| index != 0 && exporter.named.ports.is_empty());
        if exporter.numbers_ports() {
            return listed.or_else(numbered);
        }
        let told = || *self.sflow.get(&(self.key.address.ip(), self.key.agent, index))?;
        let name = || name.as_ref().or_else(|| exporter.templates.as_ref()?.name(index));
        listed.or_else(told).or_else(|| self.by_name(name()?)).or_else(|| self.by_ifindex(index)).or_else(numbered)
    }

    fn by_name(&self, name: &str) -> Option<Endpoint> {
        let layout = self.layout;
        let is_its =
            |dpid: Dpid, machine| self.switch.map_or(machine == Some(self.exporter.machine), |own| own == dpid);
        let switches = layout.switches.iter().filter(|(dpid, it)| is_its(**dpid, it.machine));
        let ports =
            switches.flat_map(|(&dpid, it)| it.ports.iter().map(move |(&port, it)| (Endpoint { dpid, port }, &it.0)));
        // OpenFlow has only the first 15 bytes of a name, and the database all.
        let is_named = |(port, own): &(Endpoint, &String)| match layout.directory.inventory().ports.get(port) {
            Some(info) => info.name == name,
            None => *own == name || own.len() == 15 && name.starts_with(*own),
        };
        only(ports.filter(is_named)).map(|(port, _)| port)
    }

    fn by_ifindex(&self, index: u32) -> Option<Endpoint> {
        let ports = self.layout.directory.inventory().ports.iter().filter(|_| self.exporter.machine == Machine::Local);
        only(ports.filter(|(_, info)| info.ifindex == Some(index))).map(|(&port, _)| port)
    }
}
