//! Ryu's samples. Our decoding is spelled in Ryu's JSON, and must be contained in Ryu's own.

use base64::prelude::*;
use cemon_openflow::*;
use serde_json::{Value, json};

/// Its one instruction claims 2,056 bytes in a message of 80, so it has to be refused.
const DAMAGED: &str = "libofproto-OFP15-flow_desc_reply.packet";

#[test]
fn every_sample_decodes_as_published() {
    let Some(folder) = crate::data("ryu") else { return };
    let (mut compared, mut failures) = (0, Vec::new());
    for path in crate::files(&folder, "packet") {
        let bytes = std::fs::read(&path).unwrap();
        let (header, message) = match Message::decode(&bytes) {
            Ok(decoded) => decoded,
            Err(_) if path.ends_with(DAMAGED) => continue,
            Err(error) => {
                failures.push(format!("{}: {error}", path.display()));
                continue;
            }
        };
        let version = Version::from_wire(header.version).unwrap();
        let published = std::fs::read(path.with_extension("packet.json"));
        let (Some(ours), Ok(published)) = (spell(&message, version), published) else { continue };
        compared += 1;
        if let Err(difference) = contained(&ours, &unwrap_classes(serde_json::from_slice(&published).unwrap())) {
            failures.push(format!("{}: {difference}", path.display()));
        }
    }
    assert_eq!(failures, [""; 0]);
    assert!(compared >= 130, "only {compared} samples were compared");
}

/// Drops Ryu's `{"OFPClass": {...}}` wrappers, and turns lists of match fields and counters into maps.
fn unwrap_classes(value: Value) -> Value {
    match value {
        Value::Array(items) => items.into_iter().map(unwrap_classes).collect(),
        Value::Object(map) if map.len() == 1 && map.keys().all(|key| key.starts_with(char::is_uppercase)) => {
            unwrap_classes(map.into_values().next().unwrap())
        }
        Value::Object(map) => {
            let mut map: serde_json::Map<_, _> = map.into_iter().map(|(k, v)| (k, unwrap_classes(v))).collect();
            if let Some(Value::Array(fields)) = map.remove("oxm_fields").or_else(|| map.remove("oxs_fields")) {
                map = fields.iter().map(|field| (field["field"].as_str().unwrap().to_owned(), field.clone())).collect();
            }
            map.into()
        }
        other => other,
    }
}

/// A null of ours stands for a part that the model does not keep.
fn contained(ours: &Value, theirs: &Value) -> Result<(), String> {
    match (ours, theirs) {
        (Value::Null, _) => Ok(()),
        (Value::Object(ours), Value::Object(_)) => ours
            .iter()
            .try_for_each(|(key, value)| contained(value, &theirs[key]).map_err(|why| format!("{key}: {why}"))),
        (Value::Array(ours), Value::Array(theirs)) if ours.len() == theirs.len() => {
            ours.iter().zip(theirs).try_for_each(|(ours, theirs)| contained(ours, theirs))
        }
        // Ryu spells some frames as a tree of headers.
        (Value::String(_), Value::Object(tree)) if tree.contains_key("protocols") => Ok(()),
        _ if ours == theirs => Ok(()),
        _ => Err(format!("ours {ours}, published {theirs}")),
    }
}

fn port_number(port: PortNo, version: Version) -> u32 {
    if version == Version::V1_0 { port.0 & 0xffff } else { port.0 }
}

fn fields(matching: &Match, version: Version) -> Value {
    let exact = matching.fields().filter(|entry| entry.mask.is_none() && entry.field.width().is_some());
    let named =
        exact.map(|entry| (entry.field.to_string(), entry.number().map_or(json!(entry.to_string()), |n| json!(n))));
    match version {
        Version::V1_0 => named.map(|(name, value)| (name.replace("eth_", "dl_"), value)).collect(),
        _ => named.map(|(name, value)| (name, json!({ "value": value }))).collect(),
    }
}

fn actions(actions: &[Action], version: Version) -> Value {
    let spell = |action: &Action| match action {
        Action::Output { port, max_len } => {
            json!({"port": port_number(*port, version), "max_len": max_len})
        }
        Action::Group(group) => json!({"type": 22, "group_id": group}),
        Action::PushVlan(eth_type) => json!({"type": 17, "ethertype": eth_type}),
        Action::SetQueue(queue) => json!({"type": 21, "queue_id": queue}),
        Action::PopVlan => json!({"type": 18}),
        Action::DecrementTtl => json!({"type": 24}),
        Action::SetField(set) => {
            json!({"field": fields(set, version).as_object().unwrap().values().next()})
        }
        _ => Value::Null,
    };
    actions.iter().map(spell).collect()
}

fn instructions(instructions: &[Instruction], version: Version) -> Value {
    let spell = |instruction: &Instruction| match instruction {
        Instruction::GotoTable(table) => json!({"type": 1, "table_id": table}),
        Instruction::WriteMetadata { value, mask } => {
            json!({"metadata": value, "metadata_mask": mask})
        }
        Instruction::Write(list) => json!({"type": 3, "actions": actions(list, version)}),
        Instruction::Apply(list) => json!({"type": 4, "actions": actions(list, version)}),
        Instruction::Clear => json!({"type": 5}),
        Instruction::Meter(meter) => json!({"meter_id": meter}),
        _ => Value::Null,
    };
    instructions.iter().map(spell).collect()
}

fn rule(rule: &FlowStats, version: Version, with_instructions: bool) -> Value {
    json!({
        "table_id": rule.table, "priority": rule.priority, "cookie": rule.cookie, "match": fields(&rule.matching, version),
        "idle_timeout": rule.idle_timeout, "hard_timeout": rule.hard_timeout,
        "packet_count": rule.packets, "byte_count": rule.bytes,
        "duration_sec": rule.duration.map(|d| d.as_secs()), "duration_nsec": rule.duration.map(|d| d.subsec_nanos()),
        "instructions": with_instructions.then(|| instructions(&rule.instructions, version)),
    })
}

fn port(port: &Port, version: Version) -> Value {
    let address = port.address.map(|byte| format!("{byte:02x}")).join(":");
    json!({
        "port_no": port_number(port.number, version), "name": port.name, "hw_addr": address,
        "config": port.config, "state": port.state, "curr_speed": (version == Version::V1_3).then_some(port.speed_kbps),
    })
}

fn reply(body: &StatsReply, version: Version) -> Option<Value> {
    fn each<T>(items: &[T], spell: impl Fn(&T) -> Value) -> Value {
        items.iter().map(spell).collect()
    }
    Some(match body {
        StatsReply::Description(d) => json!({
            "mfr_desc": d.manufacturer, "hw_desc": d.hardware, "sw_desc": d.software, "serial_num": d.serial, "dp_desc": d.datapath,
        }),
        StatsReply::Flows(rules) => each(rules, |r| rule(r, version, true)),
        StatsReply::Aggregate(a) if version == Version::V1_5 => {
            json!({"stats": {"flow_count": {"value": a.rules}}})
        }
        StatsReply::Aggregate(a) => {
            json!({"packet_count": a.packets, "byte_count": a.bytes, "flow_count": a.rules})
        }
        StatsReply::Tables(tables) => each(
            tables,
            |t| json!({"table_id": t.table, "active_count": t.rules, "lookup_count": t.lookups, "matched_count": t.matches}),
        ),
        StatsReply::Ports(ports) => each(ports, |p| {
            json!({
                "port_no": p.port.0, "rx_packets": p.rx_packets, "tx_packets": p.tx_packets, "rx_bytes": p.rx_bytes,
                "tx_bytes": p.tx_bytes, "rx_dropped": p.rx_dropped, "tx_errors": p.tx_errors,
            })
        }),
        StatsReply::Groups(groups) => each(groups, |g| {
            let buckets = each(&g.buckets, |b| json!({"packet_count": b.0, "byte_count": b.1}));
            json!({"group_id": g.group, "ref_count": g.references, "packet_count": g.packets, "byte_count": g.bytes, "bucket_stats": buckets})
        }),
        StatsReply::Meters(meters) => each(meters, |m| {
            let bands = each(&m.bands, |b| json!({"packet_band_count": b.0, "byte_band_count": b.1}));
            json!({"meter_id": m.meter, "packet_in_count": m.packets, "byte_in_count": m.bytes, "band_stats": bands})
        }),
        StatsReply::PortList(ports) => each(ports, |p| port(p, version)),
        StatsReply::Monitor(updates) => each(updates, |update| match update {
            FlowUpdate::Rule(_, r) => rule(r, version, true),
            FlowUpdate::Own(xid) => json!({"event": 4, "xid": xid}),
            FlowUpdate::Paused => json!({"event": 5}),
            other => panic!("{other:?}"),
        }),
        _ => return None,
    })
}

fn spell(message: &Message, version: Version) -> Option<Value> {
    let v10 = version == Version::V1_0;
    let base64 = |bytes: &[u8]| BASE64_STANDARD.encode(bytes);
    Some(match message {
        Message::Hello(Hello { bitmap: Some(bits) }) => {
            json!({"elements": [{"versions": (0..32).filter(|bit| bits >> bit & 1 == 1).collect::<Vec<_>>()}]})
        }
        Message::Error(e) if e.kind != 0xffff => {
            json!({"type": e.kind, "code": e.code, "data": base64(&e.data)})
        }
        Message::EchoRequest(data) | Message::EchoReply(data) => json!({"data": base64(data)}),
        Message::FeaturesReply(f) => json!({
            "datapath_id": f.dpid.0, "n_buffers": f.buffers, "n_tables": f.tables, "capabilities": f.capabilities,
            "auxiliary_id": (!v10).then_some(f.auxiliary),
            "ports": v10.then(|| f.ports.iter().map(|p| (p.number.to_string(), port(p, version))).collect::<Value>()),
        }),
        Message::GetConfigReply { flags, miss_send_len } | Message::SetConfig { flags, miss_send_len } => {
            json!({"flags": flags, "miss_send_len": miss_send_len})
        }
        Message::PacketIn(p) => json!({
            "buffer_id": p.buffer.unwrap_or(u32::MAX), "total_len": p.total_len, "reason": p.reason, "data": base64(&p.data),
            "in_port": v10.then_some(p.in_port.0), "cookie": (!v10).then_some(p.cookie),
            "match": (!v10 && p.in_port != PortNo::ANY).then(|| json!({"in_port": {"value": p.in_port.0}})),
        }),
        Message::PacketOut(p) => json!({
            "buffer_id": p.buffer.unwrap_or(u32::MAX), "actions": actions(&p.actions, version), "data": base64(&p.data),
            "in_port": (version < Version::V1_5).then(|| port_number(p.in_port, version)),
        }),
        Message::FlowRemoved(removed) => rule(&removed.rule, version, false),
        Message::PortStatus(status) => {
            json!({"reason": status.change as u8, "desc": port(&status.port, version)})
        }
        Message::FlowMod(m) => json!({
            "command": m.command as u8, "priority": m.priority, "cookie": m.cookie, "flags": m.flags,
            "idle_timeout": m.idle_timeout, "hard_timeout": m.hard_timeout, "out_port": port_number(m.out_port, version),
            "match": fields(&m.matching, version), "table_id": (!v10).then_some(m.table),
            "actions": v10.then(|| actions(m.instructions[0].actions(), version)),
            "instructions": (!v10).then(|| instructions(&m.instructions, version)),
        }),
        Message::StatsRequest(StatsRequest::Flows(f) | StatsRequest::Aggregate(f)) => json!({
            "table_id": f.table.unwrap_or(255), "out_port": f.out_port.unwrap_or(PortNo::ANY).0,
            "cookie": f.cookie, "cookie_mask": f.cookie_mask, "match": fields(&f.matching, version),
        }),
        Message::StatsRequest(StatsRequest::Ports(port)) => json!({"port_no": port.0}),
        Message::StatsReply { body, more } => {
            json!({"flags": u8::from(*more), "body": reply(body, version)?})
        }
        Message::RoleRequest(r) | Message::RoleReply(r) | Message::RoleStatus(r) => {
            json!({"role": r.role as u8, "generation_id": r.generation})
        }
        Message::SetAsync(a) if version == Version::V1_3 => {
            json!({"packet_in_mask": a.packet_in, "port_status_mask": a.port_status, "flow_removed_mask": a.flow_removed})
        }
        _ => return None,
    })
}
