//! Open vSwitch's own database: bridges, ports, and what they lead to.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use cemon_core::Endpoint;
use cemon_core::traffic::{Exports, Inventory, Mac, PortInfo, PortKind};
use cemon_openflow::{Dpid, PortNo};

use super::row::{Row, Table, put};
use super::{Replica, Tables};
use crate::HashMap;
use crate::netlink::Device;

const LOCAL: u32 = 0xfffe;

/// Each kind of tunnel: its type, the kernel's device for it, its UDP port, and its header's bytes after IP.
const TUNNELS: [(&str, &str, Option<u16>, u32); 10] = [
    ("geneve", "genev_sys", Some(6081), 16),
    ("vxlan", "vxlan_sys", Some(4789), 16),
    ("gre", "gre_sys", None, 4),
    ("ip6gre", "ip6gre_sys", None, 4),
    ("erspan", "erspan_sys", None, 16),
    ("ip6erspan", "ip6erspan_sys", None, 16),
    ("stt", "stt_sys", Some(7471), 38),
    ("lisp", "lisp_sys", Some(4341), 16),
    ("gtpu", "gtpu_sys", Some(2152), 16),
    ("bareudp", "bareudp_sys", Some(6635), 8),
];

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct TunnelPort {
    pub port: Endpoint,
    /// The kernel's one device for all tunnels of its kind.
    pub device: String,
    pub udp_port: Option<u16>,
    /// The key that it takes in, and the one that it sends; `None` for any.
    pub keys: [Option<u64>; 2],
    /// The bytes that it adds to a packet.
    pub overhead: u32,
    /// The internal port of a bridge that its packets leave the machine by.
    pub underlay: Option<Endpoint>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Bridges {
    pub inventory: Arc<Inventory>,
    pub tunnels: Vec<TunnelPort>,
    /// The bridges of each type of datapath, such as `system` or `netdev`.
    pub datapaths: BTreeMap<String, Vec<Dpid>>,
}

#[derive(Debug, Default)]
pub struct Vswitch {
    root: Table,
    bridges: Table,
    ports: Table,
    interfaces: Table,
    netflows: Table,
}

impl Replica for Vswitch {
    const DATABASE: &'static str = "Open_vSwitch";
    const TABLES: Tables = &[
        ("Open_vSwitch", &["external_ids"]),
        ("Bridge", &["name", "datapath_id", "datapath_type", "ports", "netflow", "sflow"]),
        ("NetFlow", &["engine_type", "engine_id"]),
        ("Port", &["name", "interfaces", "tag", "external_ids", "rstp_status", "status"]),
        ("Interface", &["name", "type", "ofport", "ifindex", "options", "external_ids", "status"]),
    ];

    fn put(&mut self, table: &str, uuid: String, row: Option<Row>) {
        let table = match table {
            "Open_vSwitch" => &mut self.root,
            "Bridge" => &mut self.bridges,
            "Port" => &mut self.ports,
            "Interface" => &mut self.interfaces,
            "NetFlow" => &mut self.netflows,
            _ => return,
        };
        put(table, uuid, row);
    }
}

/// An interface that has a port number, with the rows above it.
struct Interface<'a> {
    at: Endpoint,
    name: &'a str,
    own: &'a Row,
    port: &'a Row,
    datapath: &'a str,
    /// The kernel's device for it.
    device: Option<&'a Device>,
}

fn number(text: &str) -> Option<u64> {
    text.strip_prefix("0x").map_or_else(|| text.parse().ok(), |hex| u64::from_str_radix(hex, 16).ok())
}

impl Interface<'_> {
    fn kind(&self) -> &str {
        self.own.text("type").unwrap_or("system")
    }

    fn option(&self, key: &str) -> Option<&str> {
        self.own.key("options", key)
    }

    fn remote(&self) -> Option<IpAddr> {
        self.option("remote_ip")?.parse().ok()
    }

    /// OVN's name for a tunnel's far end. It is followed by `@` and an address.
    fn chassis(&self) -> Option<&str> {
        self.port.key("external_ids", "ovn-chassis-id")?.split('@').next()
    }

    fn tunnel(&self, by_name: &HashMap<&str, &Self>) -> Option<TunnelPort> {
        let &(kind, device, usual_port, header) = TUNNELS.iter().find(|(kind, ..)| *kind == self.kind())?;
        let udp_port = usual_port.map(|usual| self.option("dst_port").and_then(|it| it.parse().ok()).unwrap_or(usual));
        let key = |own| self.option(own).or(self.option("key"));
        let words = match kind {
            "geneve" => 2 * u32::from(self.chassis().is_some()),
            "gre" | "ip6gre" => u32::from(key("out_key").is_some()) + u32::from(self.option("csum") == Some("true")),
            _ => 0,
        };
        let underlay = self.own.key("status", "tunnel_egress_iface").and_then(|name| by_name.get(name));
        Some(TunnelPort {
            port: self.at,
            device: udp_port.map_or(device.to_owned(), |port| format!("{device}_{port}")),
            udp_port,
            keys: ["in_key", "out_key"].map(|own| key(own).map_or(Some(0), number)),
            overhead: 14 + if self.remote().is_some_and(|it| it.is_ipv6()) { 40 } else { 20 } + header + 4 * words,
            underlay: underlay.filter(|it| it.kind() == "internal").map(|it| it.at),
        })
    }

    /// `faces_out` says that its bridge is known to lead to the physical network.
    fn info(&self, tunnel: Option<&TunnelPort>, faces_out: bool) -> PortInfo {
        let iface_id = self.own.key("external_ids", "iface-id");
        let bond = self.port.text("name").filter(|_| self.port.texts("interfaces").count() > 1);
        let is_card = self.device.is_some_and(|it| !it.is_virtual()) || ["dpdk", "afxdp"].contains(&self.kind());
        let kind = match self.kind() {
            _ if tunnel.is_some() => PortKind::Tunnel,
            "patch" => PortKind::Patch,
            _ if iface_id.is_some() => PortKind::Host,
            "internal" => PortKind::Internal,
            _ if bond.is_some() || is_card || faces_out => PortKind::Uplink,
            _ => PortKind::Host,
        };
        let state = self.port.key("rstp_status", "rstp_port_state").or(self.port.key("status", "stp_state"));
        let is = |name: &str| state.is_some_and(|state| state.eq_ignore_ascii_case(name));
        PortInfo {
            name: self.name.to_owned(),
            kind,
            ifindex: self.own.number("ifindex").filter(|&index| index > 0),
            iface_id: iface_id.map(Arc::from),
            attached_mac: self.own.key("external_ids", "attached-mac").and_then(|it| it.parse().ok()).map(|Mac(it)| it),
            bond: bond.map(str::to_owned),
            tag: self.port.number("tag").filter(|&tag| tag > 0),
            remote: self.remote(),
            chassis: self.chassis().map(str::to_owned),
            is_blocked: ["discarding", "blocking", "listening", "learning"].into_iter().any(is),
            counts_again_with: tunnel.filter(|_| self.datapath != "system").map(|tunnel| tunnel.overhead),
        }
    }
}

impl Vswitch {
    fn setting(&self, key: &str) -> Option<&str> {
        self.root.values().next()?.key("external_ids", key)
    }

    /// The bridges that the switch has set up, each with its name and its type of datapath.
    fn running(&self) -> impl Iterator<Item = (Dpid, &str, &str, &Row)> {
        self.bridges.values().filter_map(|row| {
            let dpid = Dpid::parse(row.text("datapath_id")?)?;
            Some((dpid, row.text("name")?, row.text("datapath_type").unwrap_or("system"), row))
        })
    }

    fn exports(&self, bridge: &Row) -> Exports {
        let engine = |uuid| ["engine_type", "engine_id"].map(|column| self.netflows.get(uuid)?.number(column));
        Exports { has_sflow: bridge.text("sflow").is_some(), netflow: bridge.text("netflow").map(engine) }
    }

    fn attached<'a>(&'a self, devices: &'a HashMap<u32, &Device>) -> Vec<Interface<'a>> {
        let mut all = Vec::new();
        for (dpid, _, datapath, bridge) in self.running() {
            for port in bridge.texts("ports").filter_map(|uuid| self.ports.get(uuid)) {
                all.extend(port.texts("interfaces").filter_map(|uuid| {
                    let own = self.interfaces.get(uuid)?;
                    let (number, name) = (own.number("ofport").filter(|&it| it > 0)?, own.text("name")?);
                    let at = Endpoint { dpid, port: if number == LOCAL { PortNo::LOCAL } else { PortNo(number) } };
                    // The switch may be in another network namespace, where the same index is another device.
                    let device =
                        own.number("ifindex").and_then(|index| devices.get(&index)).filter(|it| it.name == name);
                    Some(Interface { at, name, own, port, datapath, device: device.copied() })
                }));
            }
        }
        all
    }

    /// What the database says, with what the kernel says of its `devices`.
    pub fn bridges(&self, devices: &[Device]) -> Bridges {
        let devices = devices.iter().map(|device| (device.index, device)).collect();
        let all = self.attached(&devices);
        let by_name: HashMap<_, _> = all.iter().map(|it| (it.name, it)).collect();
        let tunnels: BTreeMap<_, _> = all.iter().filter_map(|it| Some((it.at, it.tunnel(&by_name)?))).collect();
        let named = |name: &str| self.running().find(|bridge| bridge.1 == name).map(|bridge| bridge.0);
        let mapped = self.setting("ovn-bridge-mappings").into_iter().flat_map(|list| list.split(','));
        let mut outward: BTreeSet<_> = mapped.filter_map(|mapping| named(mapping.split_once(':')?.1)).collect();
        outward.extend(tunnels.values().filter_map(|tunnel| Some(tunnel.underlay?.dpid)));

        let peer = |it: &Interface| match it.kind() {
            "patch" => by_name.get(it.option("peer")?).filter(|peer| peer.kind() == "patch"),
            _ => by_name.get(&*devices.get(&it.device?.peer?)?.name),
        };
        let link = |it: &Interface| {
            peer(it)
                .filter(|far| it.at < far.at && peer(far).is_some_and(|back| back.at == it.at))
                .map(|far| [it.at, far.at])
        };
        let mut links: Vec<_> = all.iter().filter_map(link).collect();
        links.sort_unstable();
        let of_ovn = self.setting("ovn-encap-ip").into_iter().flat_map(|list| list.split(','));
        let given = of_ovn.chain(all.iter().filter_map(|it| it.option("local_ip")));
        let addresses = BTreeSet::from_iter(given.filter_map(|text| text.trim().parse().ok()));
        let inventory = Inventory {
            tunnel_addresses: addresses.into_iter().collect(),
            switches: self.running().map(|(dpid, name, ..)| (dpid, name.to_owned())).collect(),
            ports: all.iter().map(|it| (it.at, it.info(tunnels.get(&it.at), outward.contains(&it.at.dpid)))).collect(),
            links,
            exports: self.running().map(|(dpid, .., bridge)| (dpid, self.exports(bridge))).collect(),
            integration_bridge: named(self.setting("ovn-bridge").unwrap_or("br-int")),
        };
        let mut datapaths = BTreeMap::<_, Vec<_>>::new();
        self.running().for_each(|(dpid, _, datapath, _)| datapaths.entry(datapath.to_owned()).or_default().push(dpid));
        Bridges { inventory: Arc::new(inventory), tunnels: tunnels.into_values().collect(), datapaths }
    }
}
