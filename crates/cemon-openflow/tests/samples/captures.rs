//! The control traffic of hardware switches, against tcpdump's and tshark's decodings.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use cemon_openflow::*;

fn tshark(capture: &Path, fields: &[&str]) -> String {
    let mut command = Command::new("tshark");
    command.arg("-r").arg(capture).args(["-d", "tcp.port==6633,openflow", "-Y", "tcp.len>0", "-T", "fields"]);
    let output = command.args(fields.iter().flat_map(|field| ["-e", field])).output().expect("tshark is installed");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Every message of a capture, in the order in which each became whole.
fn messages(capture: &Path) -> Vec<(Header, Message)> {
    let mut streams = BTreeMap::<_, Vec<u8>>::new();
    let mut messages = Vec::new();
    for line in tshark(capture, &["tcp.stream", "tcp.srcport", "tcp.payload"]).lines() {
        let (direction, payload) = line.rsplit_once('\t').unwrap();
        let stream = streams.entry(direction.to_owned()).or_default();
        stream.extend(crate::unhex(payload));
        while let Some(header) = Header::peek(stream).filter(|header| usize::from(header.length) <= stream.len()) {
            messages.push(Message::decode(stream).unwrap_or_else(|error| panic!("{header:?}: {error}")));
            stream.drain(..usize::from(header.length));
        }
    }
    assert!(streams.values().all(Vec::is_empty), "bytes are left over");
    messages
}

fn rules(message: &Message) -> &[FlowStats] {
    match message {
        Message::FlowRemoved(removed) => std::slice::from_ref(&removed.rule),
        Message::StatsReply { body: StatsReply::Flows(rules), .. } => rules,
        _ => &[],
    }
}

/// What tcpdump must print for a message, in order.
fn tcpdump_pieces((header, message): &(Header, Message)) -> Vec<String> {
    let mut pieces = vec![format!("length {}, xid {:#010x}", header.length, header.xid)];
    if let Message::FeaturesReply(features) = message {
        pieces.push(format!("dpid 0x{}, n_buffers {}", features.dpid, features.buffers));
        pieces.extend(features.ports.iter().map(|port| format!("name '{}'", port.name)));
    }
    for rule in rules(message) {
        pieces.extend(rule.matching.in_port().map(|port| format!("match in_port {port}\n")));
        pieces.extend(rule.matching.get(Field::ETH_DST).map(|mac| format!("match dl_dst {mac}\n")));
        pieces.extend(rule.matching.get(Field::IPV4_DST).map(|ip| format!("match nw_dst {ip}")));
        pieces.push(format!("cookie {:#018x}", rule.cookie));
        pieces.push(format!("packet_count {}, byte_count {}", rule.packets.unwrap(), rule.bytes.unwrap()));
    }
    pieces
}

fn holds_in_order(text: &str, pieces: &[String]) -> bool {
    pieces.iter().try_fold(text, |text, piece| Some(text.split_once(piece.as_str())?.1)).is_some()
}

#[test]
fn openflow_10_captures_decode_as_tcpdump_has_them() {
    let Some(folder) = crate::data("captures") else { return };
    for (capture, decoding) in [
        ("of10_7050q.pcapng", "of10_7050q-v.out"),
        ("of10_p3295.pcap", "of10_p3295-vv.out"),
        ("of10_s4810.pcap", "of10_s4810-vvvv.out"),
    ] {
        let published = std::fs::read_to_string(folder.join(decoding)).unwrap();
        let ours: Vec<_> = messages(&folder.join(capture)).iter().map(tcpdump_pieces).collect();
        // tcpdump does not join segments, so only what it printed whole can be compared.
        let printed = published.split("\n\tversion 1.0, type").skip(1);
        let whole: Vec<_> =
            printed.filter(|text| !text.contains("[|openflow]") && !text.contains("(invalid)")).collect();
        assert!(whole.len() >= 2, "{capture}");
        for text in whole {
            assert!(ours.iter().any(|pieces| holds_in_order(text, pieces)), "{capture}: we have nothing like{text}");
        }
    }
}

#[test]
fn the_openflow_13_capture_decodes_as_tshark_has_it() {
    let Some(folder) = crate::data("captures") else { return };
    let capture = folder.join("of13_ericsson.pcapng");
    let messages = messages(&capture);
    let theirs = |field| -> Vec<u64> {
        tshark(&capture, &[field]).split([',', '\n']).filter_map(|number| number.parse().ok()).collect()
    };
    let priorities = messages.iter().filter_map(|(_, message)| match message {
        Message::FlowMod(change) => Some(u64::from(change.priority)),
        // tshark also decodes the start of the refused message inside an error.
        Message::Error(error) if error.data.get(1) == Some(&14) => {
            Some(u64::from(error.data[30]) << 8 | u64::from(error.data[31]))
        }
        _ => None,
    });
    assert!(messages.len() > 100);
    assert_eq!(priorities.collect::<Vec<_>>(), theirs("openflow_v4.flowmod.priority"));
}
