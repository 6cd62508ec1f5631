//! One entry, written as text and as netlink, must decode to the same. No input may cause a panic.

use std::net::Ipv4Addr;

use cemon_core::traffic::Mac;
use cemon_sources::datapath::{control, kernel, text};
use cemon_sources::netlink::{self, Device, attribute};
use proptest::prelude::*;

use super::*;

/// The same thing in both forms.
type Both = (String, Vec<u8>);

#[derive(Debug, Clone)]
struct Fields {
    macs: [u64; 2],
    addresses: [u32; 2],
    protocol: u8,
    ports: [u16; 2],
}

impl Fields {
    fn attributes(&self, eth_type: u16) -> [Vec<u8>; 2] {
        let macs = self.macs.map(|mac| mac.to_be_bytes()[2..].to_vec()).concat();
        let ip = [self.addresses.map(u32::to_be_bytes).as_flattened(), &[self.protocol, 0, 0, 0]].concat();
        let udp = attribute(10, self.ports.map(u16::to_be_bytes).as_flattened());
        [attribute(4, &macs), [attribute(6, &eth_type.to_be_bytes()), attribute(7, &ip), udp].concat()]
    }
}

fn fields() -> impl Strategy<Value = Fields> {
    let mac = || prop_oneof![Just(0), Just((1 << 48) - 1), 0..1u64 << 48];
    let address = || prop_oneof![Just(0), Just(u32::MAX), any::<u32>()];
    let port = || prop_oneof![Just(0), Just(u16::MAX), any::<u16>()];
    let fields = |(macs, addresses, protocol, ports)| Fields { macs, addresses, protocol, ports };
    ([mac(), mac()], [address(), address()], any::<u8>(), [port(), port()]).prop_map(fields)
}

/// The text, and the netlink key with its mask.
fn key(value: &Fields, mask: &Fields, vlan: Option<u16>) -> (String, [Vec<u8>; 2]) {
    let both = |spell: &dyn Fn(&Fields, usize) -> String| {
        format!("src={}/{},dst={}/{}", spell(value, 0), spell(mask, 0), spell(value, 1), spell(mask, 1))
    };
    let inner = format!(
        "eth_type(0x0800),ipv4({},proto={}/{:#x},frag=no),udp({})",
        both(&|it, side| Ipv4Addr::from(it.addresses[side]).to_string()),
        value.protocol,
        mask.protocol,
        both(&|it, side| it.ports[side].to_string()),
    );
    let inner = vlan.map_or(inner.clone(), |vlan| format!("eth_type(0x8100),vlan(vid={vlan},pcp=0),encap({inner})"));
    let text = format!("recirc_id(0x7),in_port(11),eth({}),{inner}", both(&|it, side| Mac(it.macs[side]).to_string()));
    let wire = |fields: &Fields, is_mask: bool| {
        let or_all = |value: u32| if is_mask { u32::MAX } else { value };
        let [macs, inner] = fields.attributes(or_all(0x0800) as u16);
        let short = |kind, value| attribute(kind, &(or_all(value) as u16).to_be_bytes());
        let tagged = |vlan| [short(6, 0x8100), short(5, 0x1000 | u32::from(vlan)), attribute(1, &inner)].concat();
        let head = [(20, 7), (3, 11)].map(|(kind, value)| attribute(kind, &or_all(value).to_ne_bytes())).concat();
        [head, macs, vlan.map_or(inner.clone(), tagged)].concat()
    };
    (text, [wire(value, false), wire(mask, true)])
}

fn list(actions: Vec<Both>) -> Both {
    let (texts, wires): (Vec<_>, Vec<_>) = actions.into_iter().unzip();
    (if texts.is_empty() { "drop".to_owned() } else { texts.join(",") }, wires.concat())
}

fn actions() -> impl Strategy<Value = Both> {
    let word = |kind, value: u32| attribute(kind, &value.to_ne_bytes());
    let nat =
        |text: &str, options: Vec<u8>| Just((format!("ct(commit,{text})"), attribute(12, &attribute(6, &options))));
    let tunnel = |(id, ports): (u32, u32)| {
        let option = [&[1, 2, 0x80, 1][..], &ports.to_be_bytes()].concat();
        let fields = [attribute(0, &u64::from(id).to_be_bytes()), attribute(2, &[192, 0, 2, 9]), attribute(8, &option)];
        let text = format!(
            "set(tunnel(tun_id={id:#x},dst=192.0.2.9,geneve({{class=0x102,type=0x80,len=4,{ports:#x}}}),flags(df|key)))"
        );
        (text, attribute(3, &attribute(16, &fields.concat())))
    };
    let readdress = |mac: u64| {
        let value = [&[0; 6][..], &mac.to_be_bytes()[2..], &[0; 6], &[0xff; 6]].concat();
        (format!("set(eth(dst={}))", Mac(mac)), attribute(11, &attribute(4, &value)))
    };
    let simple = prop_oneof![
        (11..20u32).prop_map(move |port| (port.to_string(), word(1, port))),
        (1..9u32).prop_map(move |id| (format!("recirc({id:#x})"), word(7, id))),
        (0..4096u16).prop_map(|it| (
            format!("push_vlan(vid={it},pcp=0)"),
            attribute(4, &[[0x81, 0], (0x1000 | it).to_be_bytes()].concat())
        )),
        Just(("pop_vlan".to_owned(), attribute(5, &[]))),
        Just(("hash(l4(0))".to_owned(), attribute(8, &[0; 8]))),
        Just(("trunc(64)".to_owned(), word(13, 64))),
        Just(("userspace(pid=1,slow_path(action))".to_owned(), attribute(2, &attribute(2, &2u16.to_ne_bytes())))),
        Just((
            "set(ipv4(ttl=63))".to_owned(),
            attribute(11, &attribute(7, &[&[0; 10][..], &[63], &[0; 11], &[0xff, 0]].concat()))
        )),
        (0..1u64 << 48).prop_map(readdress),
        any::<(u32, u32)>().prop_map(tunnel),
        nat("nat", vec![]),
        nat("nat(src)", attribute(1, &[])),
        nat("nat(dst=10.0.0.1:80)", [attribute(2, &[]), attribute(3, &[10, 0, 0, 1])].concat()),
    ];
    let nested = simple.prop_recursive(3, 24, 4, move |inner| {
        let inner = prop::collection::vec(inner, 0..4).prop_map(list).boxed();
        prop_oneof![
            inner.clone().prop_map(|(text, wire)| (format!("clone({text})"), attribute(20, &wire))),
            inner.clone().prop_map(move |(text, wire)| {
                (
                    format!("sample(sample=50.0%,actions({text}))"),
                    attribute(6, &[word(1, 1 << 31), attribute(2, &wire)].concat()),
                )
            }),
            (inner.clone(), inner).prop_map(|(long, short)| {
                let wire = [attribute(1, &[0; 2]), attribute(2, &long.1), attribute(3, &short.1)].concat();
                (format!("check_pkt_len(size=0,gt({}),le({}))", long.0, short.0), attribute(21, &wire))
            }),
        ]
    });
    prop::collection::vec(nested, 0..5).prop_map(list)
}

fn damaged(mut bytes: Vec<u8>, changes: &[(prop::sample::Index, u8)]) -> Vec<u8> {
    for (at, byte) in changes {
        let at = at.index(bytes.len());
        bytes[at] = *byte;
    }
    bytes
}

proptest! {
    #[test]
    fn a_key_is_the_same_in_both_forms_and_has_nothing_of_what_is_masked(
        value in fields(), mask in fields(), vlan in prop::option::of(0..4096u16),
    ) {
        let (text, [values, masks]) = key(&value, &mask, vlan);
        let decoded = text::key(&text);
        prop_assert_eq!(decoded.as_ref().map(|it| (it.in_port, it.recirculation, it.headers.vlan())), Some((11, 7, vlan)));
        prop_assert_eq!(&decoded, &kernel::key(&values, Some(&masks)));
        let other = Fields {
            macs: [0, 1].map(|side| value.macs[side] ^ !mask.macs[side] & ((1 << 48) - 1)),
            addresses: [0, 1].map(|side| value.addresses[side] ^ !mask.addresses[side]),
            protocol: value.protocol ^ !mask.protocol,
            ports: [0, 1].map(|side| value.ports[side] ^ !mask.ports[side]),
        };
        prop_assert_eq!(decoded, text::key(&key(&other, &mask, vlan).0));
    }

    #[test]
    fn actions_have_the_same_effect_in_both_forms((text, wire) in actions()) {
        prop_assert!(text::effect(&text).is_some());
        prop_assert_eq!(text::effect(&text), kernel::effect(&wire));
        prop_assert_eq!(text::effect(&format!("{text},teleport(1)")), None);
        prop_assert_eq!(kernel::effect(&[wire, attribute(99, &[])].concat()), None);
    }

    #[test]
    fn a_damaged_entry_leaves_the_others_right(
        value in fields(), mask in fields(), (text, wire) in actions(),
        changes in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..6),
    ) {
        let (fields, [values, masks]) = key(&value, &mask, None);
        let stats = attribute(3, [5u64, 500].map(u64::to_ne_bytes).as_flattened());
        let answer = damaged([vec![0; 8], attribute(1, &values), attribute(7, &masks), stats, attribute(2, &wire)].concat(), &changes);
        let line_text = damaged(format!("{fields}, packets:5, bytes:500, used:never, actions:{text}").into_bytes(), &changes);
        let (mut cache, line_text) = (cache(&[], &[]), String::from_utf8_lossy(&line_text).into_owned());
        cache.list_kernel(0, &answer);
        let seen = read(&mut cache, &[line_text.clone() + "\n", line(35, 0, &eth(1, 2), 10, "36")]);
        prop_assert_eq!(on_link(&seen, 36), [([1, 2], 10)]);
        let _ = (text::arp_sender(&line_text), control::size(&line_text, "x"), control::ports(&line_text, "x"));
        let _ = (Device::decode(&answer), netlink::datapath_of(&answer), netlink::port_of(&answer), netlink::each_answer(&answer, |_| {}));
    }
}

#[test]
fn actions_that_nest_without_end_are_skipped() {
    assert_eq!(text::effect(&format!("{}1{}", "clone(".repeat(5_000), ")".repeat(5_000))), None);
    assert_eq!(kernel::effect(&(0..5_000).fold(Vec::new(), |inner, _| attribute(20, &inner))), None);
}
