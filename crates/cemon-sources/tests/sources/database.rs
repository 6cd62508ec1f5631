//! OVSDB's messages, however the stream is cut.

use cemon_sources::netlink::Device;
use cemon_sources::ovsdb::{Monitor, Southbound, Vswitch};
use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;

fn reply(tables: Value) -> String {
    json!({ "id": "cemon", "result": tables, "error": null }).to_string()
}

/// Two bridges with one veth each. The second is named as a tenant chose.
fn bridges(name: &str) -> String {
    let mut tables = json!({});
    for (n, name) in [(1, "near"), (2, name)] {
        let bridge =
            json!({ "name": format!("s{n}"), "datapath_id": format!("{n:016x}"), "ports": ["uuid", format!("p{n}")] });
        tables["Bridge"][format!("b{n}")]["new"] = bridge;
        tables["Port"][format!("p{n}")]["new"] =
            json!({ "name": name, "interfaces": ["set", [["uuid", format!("i{n}")]]] });
        tables["Interface"][format!("i{n}")]["new"] = json!({ "name": name, "ofport": 10 * n + 1, "ifindex": n });
    }
    reply(tables)
}

fn veth(index: u32, name: &str, peer: u32) -> Device {
    Device { index, name: name.to_owned(), kind: Some("veth".to_owned()), peer: Some(peer) }
}

proptest! {
    #[test]
    fn a_stream_gives_the_same_however_it_is_cut(name in "[a\\\\\"{}\u{e9}\n]{1,12}", size in 1..40usize) {
        let echo = json!({ "id": "echo", "method": "echo", "params": ["}"] });
        let (mut monitor, stream) = (Monitor::<Vswitch>::default(), format!("{} \n{echo}", bridges(&name)));
        monitor.take_unsent();
        stream.as_bytes().chunks(size).for_each(|chunk| _ = monitor.receive(chunk).unwrap());
        let answer: Value = serde_json::from_slice(&monitor.take_unsent()).unwrap();
        prop_assert_eq!(answer, json!({ "id": "echo", "result": ["}"], "error": null }));
        let inventory = monitor.replica.bridges(&[veth(1, "near", 2), veth(2, &name, 1)]).inventory;
        prop_assert_eq!((&inventory.ports[&port(21)].name, &inventory.links[..]), (&name, &[[port(11), port(21)]][..]));
    }

    #[test]
    fn a_damaged_stream_is_an_error_or_some_replica(at in any::<prop::sample::Index>(), byte in any::<u8>()) {
        let (mut monitor, mut stream) = (Monitor::<Vswitch>::default(), bridges("far").into_bytes());
        let at = at.index(stream.len());
        stream[at] = byte;
        monitor.receive(&stream).ok();
        prop_assert!(monitor.replica.bridges(&[]).inventory.ports.len() <= 2);
    }
}

#[test]
fn devices_of_another_namespace_make_no_link_and_a_deleted_row_goes() {
    let mut monitor = Monitor::<Vswitch>::default();
    monitor.receive(bridges("far").as_bytes()).unwrap();
    assert!(monitor.replica.bridges(&[veth(1, "eth0", 2), veth(2, "far", 1)]).inventory.links.is_empty());
    let update =
        json!({ "id": null, "method": "update", "params": ["cemon", { "Interface": { "i2": { "old": {} } } }] });
    assert!(monitor.receive(update.to_string().as_bytes()).unwrap());
    assert_eq!(Vec::from_iter(monitor.replica.bridges(&[]).inventory.ports.keys().copied()), [port(11)]);
}

#[test]
fn another_server_or_database_is_an_error_that_says_so() {
    let refusal =
        json!({ "id": "cemon", "error": { "error": "unknown database", "details": "no OVN_Southbound here" } });
    let error = |bytes: &[u8]| Monitor::<Southbound>::default().receive(bytes).unwrap_err().to_string();
    assert_eq!(error(refusal.to_string().as_bytes()), "it answers: no OVN_Southbound here");
    assert_eq!(error(b"HTTP/1.1 400"), "it sends something other than JSON-RPC");
}

#[test]
fn ports_that_tenants_have_given_one_name_or_address_stay_apart() {
    let binding = |id: &str, mac: &str| {
        let labels = json!(["map", [["neutron:port_name", "web"]]]);
        json!({ "new": { "logical_port": id, "type": "", "mac": format!("{mac} 10.0.0.5"), "external_ids": labels } })
    };
    let mut monitor = Monitor::<Southbound>::default();
    let rows = json!({ "1": binding("a1", "02:00:00:00:00:01"), "2": binding("b2", "02:00:00:00:00:02") });
    monitor.receive(reply(json!({ "Port_Binding": rows })).as_bytes()).unwrap();
    let network = monitor.replica.network();
    assert_eq!(["a1", "b2"].map(|id| &*network.ports[id].name), ["web (a1)", "web (b2)"]);
    assert_eq!(network.by_address[&[10, 0, 0, 5].into()], None);
}
