//! OVN's southbound database: the names of logical ports and machines, and what each rule is for.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::sync::Arc;

use cemon_core::traffic::{LogicalNetwork, LogicalPort, Mac};

use super::row::{Row, Table, put};
use super::{Replica, Tables};
use crate::HashMap;

/// The types of the ports that a host is behind, and of those that a router is.
const HOSTS: [&str; 4] = ["", "virtual", "localport", "external"];
const ROUTERS: [&str; 3] = ["patch", "l3gateway", "chassisredirect"];

#[derive(Debug, Default)]
pub struct Southbound {
    ports: Table,
    datapaths: Table,
    chassis: Table,
    tunnel_ends: Table,
    /// The stage of each logical flow, by its UUID. There may be a million, so the few names are shared.
    stages: BTreeMap<u128, Arc<str>>,
    stage_names: HashMap<String, Arc<str>>,
}

/// A logical switch or router.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Datapath {
    pub name: String,
    pub is_router: bool,
}

/// What OVN's rules are for. Table numbers change between its releases, so they play no part.
#[derive(Debug, Clone, Default)]
pub struct Pipelines {
    /// The logical switches and routers by a rule's `metadata`.
    pub datapaths: HashMap<u64, Datapath>,
    /// The stages by a rule's cookie, which is the first 32 bits of its logical flow's UUID. `None` if two stages share
    /// it.
    pub stages: HashMap<u64, Option<Arc<str>>>,
}

impl Replica for Southbound {
    const DATABASE: &'static str = "OVN_Southbound";
    const TABLES: Tables = &[
        ("Port_Binding", &["logical_port", "type", "mac", "tunnel_key", "datapath", "external_ids"]),
        ("Datapath_Binding", &["tunnel_key", "external_ids"]),
        ("Chassis", &["name", "hostname"]),
        ("Encap", &["ip", "chassis_name"]),
    ];
    const ON_DEMAND: Tables = &[("Logical_Flow", &["external_ids"])];

    fn put(&mut self, table: &str, uuid: String, row: Option<Row>) {
        let table = match table {
            "Port_Binding" => &mut self.ports,
            "Datapath_Binding" => &mut self.datapaths,
            "Chassis" => &mut self.chassis,
            "Encap" => &mut self.tunnel_ends,
            "Logical_Flow" => return self.put_flow(&uuid, row.as_ref()),
            _ => return,
        };
        put(table, uuid, row);
    }
}

/// Inserts a value. A key that is given two different values gets `None`.
fn claim<K: Hash + Eq, V: PartialEq>(map: &mut HashMap<K, Option<V>>, key: K, value: V) {
    match map.get_mut(&key) {
        Some(known) => _ = known.take_if(|known| *known != value),
        None => _ = map.insert(key, Some(value)),
    }
}

/// What OpenStack or Kubernetes calls a port. A pod's port is its namespace and its name, with `_` between them.
fn given_name(id: &str, row: &Row) -> Option<String> {
    let pod = || {
        let namespace = row.key("external_ids", "namespace").filter(|_| row.key("external_ids", "pod").is_some())?;
        Some(format!("{namespace}/{}", id.strip_prefix(namespace)?.strip_prefix('_')?))
    };
    row.key("external_ids", "neutron:port_name").map(str::to_owned).or_else(pod)
}

impl Southbound {
    fn put_flow(&mut self, uuid: &str, row: Option<&Row>) {
        let Ok(uuid) = u128::from_str_radix(&uuid.replace('-', ""), 16) else { return };
        match row.and_then(|row| row.key("external_ids", "stage-name")) {
            Some(stage) => {
                let shared = self.stage_names.entry(stage.to_owned()).or_insert_with(|| stage.into());
                self.stages.insert(uuid, Arc::clone(shared))
            }
            None => self.stages.remove(&uuid),
        };
    }

    pub fn network(&self) -> LogicalNetwork {
        let (mut network, mut owners) = (LogicalNetwork::default(), HashMap::default());
        for (row, id) in self.ports.values().filter_map(|row| Some((row, row.text("logical_port")?))) {
            let (kind, words) = (row.text("type").unwrap_or(""), || row.texts("mac").flat_map(str::split_whitespace));
            let macs = || words().filter_map(|word| word.parse::<Mac>().ok());
            if ROUTERS.contains(&kind) {
                network.routers.extend(macs().map(|mac| (mac, ())));
            }
            if !HOSTS.contains(&kind) {
                continue;
            }
            let (id, addresses) =
                (Arc::<str>::from(id), || words().filter_map(|it| it.split('/').next()?.parse().ok()));
            let datapath = row.text("datapath").and_then(|uuid| self.datapaths.get(uuid)?.number("tunnel_key"));
            network.by_key.extend(datapath.zip(row.number("tunnel_key")).map(|key| (key, Arc::clone(&id))));
            macs().for_each(|mac| claim(&mut network.by_mac, mac, Arc::clone(&id)));
            addresses().for_each(|address| claim(&mut network.by_address, address, Arc::clone(&id)));
            let name = given_name(&id, row).unwrap_or_else(|| id.to_string());
            claim(&mut owners, name.clone(), Arc::clone(&id));
            network
                .ports
                .insert(Arc::clone(&id), LogicalPort { id, name, mac: macs().next(), address: addresses().next() });
        }
        // Tenants may give two ports one name, and those must not be added up.
        for port in network.ports.values_mut().filter(|port| *port.name != *port.id) {
            if owners.get(&port.name).is_some_and(Option::is_none) {
                port.name = format!("{} ({})", port.name, port.id);
            }
        }
        let hostnames: HashMap<_, _> =
            self.chassis.values().filter_map(|row| row.text("name").zip(row.text("hostname"))).collect();
        let machine =
            |row: &Row| Some((row.text("ip")?.parse().ok()?, (*hostnames.get(row.text("chassis_name")?)?).to_owned()));
        network.machines = self.tunnel_ends.values().filter_map(machine).collect();
        network
    }

    pub fn pipelines(&self) -> Pipelines {
        let datapath = |(uuid, row): (&String, &Row)| {
            // OpenStack's own name is in `name2`.
            let name = row.key("external_ids", "name2").or(row.key("external_ids", "name")).unwrap_or(uuid);
            let is_router = row.key("external_ids", "logical-router").is_some();
            Some((row.number("tunnel_key")?, Datapath { name: name.to_owned(), is_router }))
        };
        let mut stages = HashMap::default();
        self.stages.iter().for_each(|(uuid, stage)| claim(&mut stages, (uuid >> 96) as u64, Arc::clone(stage)));
        Pipelines { datapaths: self.datapaths.iter().filter_map(datapath).collect(), stages }
    }
}
