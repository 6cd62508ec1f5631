//! LoxiGen's samples: annotated hex of whole messages and of their parts.

use std::path::Path;
use std::time::Duration;

use cemon_openflow::*;

fn read(path: &Path) -> Vec<u8> {
    let text = std::fs::read_to_string(path).unwrap();
    text.lines().flat_map(|line| crate::unhex(line.split('#').next().unwrap())).collect()
}

fn message(version: u8, kind: u8, parts: &[&[u8]]) -> Vec<u8> {
    let body = parts.concat();
    [&[version, kind], &(body.len() as u16 + 8).to_be_bytes()[..], &[0; 4], &body].concat()
}

/// Puts a sample that is only a part into the smallest message that can hold it.
fn whole(path: &Path) -> Vec<u8> {
    let part = read(path);
    let name = path.file_stem().unwrap().to_str().unwrap();
    let version = path.parent().unwrap().to_str().unwrap().as_bytes().last().unwrap() - b'0' + 1;
    let flow_mod = |matching: &[u8], instructions: &[u8]| message(version, 14, &[&[0; 40], matching, instructions]);
    let any = [0, 1, 0, 4, 0, 0, 0, 0];
    let len = part.len() as u8;
    match name {
        // These name an action or instruction inside table features, which the model keeps as bytes.
        "action_id_output" | "instruction_id_goto_table" => message(version, 19, &[&[0, 12, 0, 0, 0, 0, 0, 0], &part]),
        "flow_stats_entry" => message(1, 17, &[&[0, 1, 0, 0], &part]),
        "table_stats_entry" => message(1, 17, &[&[0, 3, 0, 0], &part]),
        "port_desc" => message(1, 12, &[&[0; 8], &part]),
        "hello_elem_versionbitmap" => message(version, 0, &[&part]),
        "match_v3" => flow_mod(&part, &[]),
        _ if name.starts_with("oxm_") => {
            flow_mod(&[&[0, 1, 0, len + 4], &part[..], &[0; 8][..(8 - (part.len() + 4) % 8) % 8]].concat(), &[])
        }
        _ if name.starts_with("action_") => flow_mod(&any, &[&[0, 4, 0, len + 8, 0, 0, 0, 0], &part[..]].concat()),
        _ if name.starts_with("instruction_") => flow_mod(&any, &part),
        _ => part,
    }
}

#[test]
fn every_sample_decodes() {
    let Some(folder) = crate::data("loxigen") else { return };
    let files = crate::files(&folder, "hex");
    let failure =
        |path: &std::path::PathBuf| Some(format!("{}: {}", path.display(), Message::decode(&whole(path)).err()?));
    assert_eq!(files.iter().filter_map(failure).collect::<Vec<_>>(), [""; 0]);
    assert_eq!(files.len(), 127);
}

#[test]
fn a_flow_record_has_its_annotated_values() {
    let Some(folder) = crate::data("loxigen") else { return };
    let (_, message) = Message::decode(&whole(&folder.join("of10/flow_stats_entry.hex"))).unwrap();
    let Message::StatsReply { body: StatsReply::Flows(rules), more: false } = message else { panic!("{message:?}") };
    assert_eq!(
        rules[0].matching.to_string(),
        "in_port=3,eth_dst=cd:ef:01:23:45:67,eth_src=01:23:45:67:89:ab,eth_type=2048,ipv4_src=192.168.3.127,ipv4_dst=255.255.255.255"
    );
    let expected = FlowStats {
        table: 3,
        priority: 100,
        matching: rules[0].matching.clone(),
        cookie: 0x0123_4567_89ab_cdef,
        idle_timeout: 5,
        hard_timeout: 10,
        flags: 0,
        duration: Some(Duration::new(1, 2)),
        packets: Some(10),
        bytes: Some(1000),
        instructions: vec![Instruction::Apply([1, 2].map(|port| Action::output(PortNo(port))).to_vec())].into(),
    };
    assert_eq!(rules, [expected]);
}

#[test]
fn what_we_write_is_byte_for_byte_what_loxigen_wrote() {
    let Some(folder) = crate::data("loxigen") else { return };
    let names = "of10/hello of10/echo_request of10/packet_in of10/packet_out of10/desc_stats_reply of13/echo_reply \
        of13/features_request of13/features_reply of13/set_config of13/packet_out of13/bad_match_error_msg \
        of13/group_stats_reply of13/meter_stats_reply of13/action_output of13/action_set_field__ipv6_src \
        of13/instruction_goto_table of15/barrier_request";
    for name in names.split_whitespace() {
        let mut bytes = whole(&folder.join(name).with_extension("hex"));
        let (header, message) = Message::decode(&bytes).unwrap();
        if matches!(message, Message::FlowMod(_)) {
            bytes[40..44].fill(0xff); // We always say "any group".
        }
        let mut ours = Vec::new();
        message.encode(Version::from_wire(header.version).unwrap(), header.xid, &mut ours).unwrap();
        assert_eq!(ours, bytes, "{name}");
    }
}
