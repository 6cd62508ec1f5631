//! Seeded properties of the codec: encoding round-trips, and no bytes make the decoder panic or spin.
#![cfg(test)]

use std::time::Duration;

use cemon_openflow::*;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn counter() -> impl Strategy<Value = Option<u64>> {
    proptest::option::of(0..u64::MAX)
}

fn duration() -> impl Strategy<Value = Option<Duration>> {
    proptest::option::of((0..u32::MAX, 0..1_000_000_000u32).prop_map(|(s, ns)| Duration::new(s.into(), ns)))
}

fn port() -> impl Strategy<Value = PortNo> {
    prop_oneof![(1..0xff00u32).prop_map(PortNo), Just(PortNo::LOCAL), Just(PortNo::CONTROLLER)]
}

fn matching(version: Version) -> impl Strategy<Value = Match> {
    (port(), any::<(u32, u16, u64, u64, u8)>(), 0..=32u32).prop_map(move |(port, (ip, tp, value, mask, pick), len)| {
        let mut m = Match::any();
        let on = |bit: u8| pick >> bit & 1 == 1;
        if on(0) {
            m = m.with(Field::IN_PORT, port.0).with(Field::VLAN_VID, tp & 0xfff | 0x1000);
        }
        if on(1) {
            m = m
                .with_masked(Field::IPV4_DST, ip, u32::MAX.checked_shl(len).unwrap_or(0))
                .with(Field::ETH_TYPE, 0x800u16);
        }
        if on(1) && on(2) {
            m = m.with(Field::UDP_SRC, tp).with(Field::IP_PROTO, 17u8).with(Field::IP_DSCP, pick >> 2);
        }
        if on(3) && version != Version::V1_0 {
            m = m.with_masked(Field::new(0x1234, 9), value, mask).with_masked(Field::ETH_SRC, value, mask);
        }
        m
    })
}

fn actions(version: Version) -> impl Strategy<Value = Vec<Action>> {
    let action =
        (port(), any::<u32>(), 0..if version == Version::V1_0 { 5 } else { 9 }).prop_map(
            |(port, n, kind)| match kind {
                0 => Action::Output { port, max_len: n as u16 },
                1 => Action::PopVlan,
                2 => Action::SetField(Match::any().with(Field::IPV4_SRC, n).into()),
                3 => Action::SetField(Match::any().with(Field::VLAN_VID, n & 0xfff | 0x1000).into()),
                4 => Action::Other { kind: 0xffff, body: n.to_be_bytes().to_vec() },
                5 => Action::Group(n),
                6 => Action::PushVlan(0x8100),
                7 => Action::SetQueue(n),
                _ => Action::DecrementTtl,
            },
        );
    vec(action, 1..4)
}

fn instructions(version: Version) -> BoxedStrategy<Vec<Instruction>> {
    if version == Version::V1_0 {
        return vec(actions(version).prop_map(Instruction::Apply), 0..2).boxed();
    }
    let instruction = prop_oneof![
        actions(version).prop_map(Instruction::Apply),
        actions(version).prop_map(Instruction::Write),
        any::<u8>().prop_map(Instruction::GotoTable),
        any::<u32>().prop_map(Instruction::Meter),
        any::<(u64, u64)>().prop_map(|(value, mask)| Instruction::WriteMetadata { value, mask }),
        Just(Instruction::Clear),
        Just(Instruction::Other { kind: 77, body: vec![1, 2, 3, 4] }),
    ];
    vec(instruction, 0..3).boxed()
}

fn rule(version: Version) -> impl Strategy<Value = FlowStats> {
    (matching(version), instructions(version), any::<(u8, u16, u16, u64)>(), duration(), counter(), counter()).prop_map(
        |(matching, instructions, (table, priority, idle_timeout, cookie), duration, packets, bytes)| FlowStats {
            table,
            priority,
            matching,
            cookie,
            idle_timeout,
            duration,
            packets,
            bytes,
            instructions: instructions.into(),
            ..FlowStats::default()
        },
    )
}

fn about_rules(version: Version) -> impl Strategy<Value = Message> {
    let v10 = version == Version::V1_0;
    (vec(rule(version), 1..4), port(), 0..6).prop_map(move |(rules, port, kind)| {
        let first = FlowStats { table: if v10 { 0 } else { rules[0].table / 2 }, ..rules[0].clone() };
        let reply = |body| Message::StatsReply { body, more: first.priority.is_multiple_of(2) };
        match kind {
            0 => reply(StatsReply::Flows(rules)),
            1 => reply(StatsReply::Aggregate(Aggregate {
                packets: first.packets,
                bytes: first.bytes,
                rules: Some(port.0 / 2),
            })),
            2 => {
                let bare = FlowStats { duration: None, packets: None, bytes: None, ..first.clone() };
                reply(StatsReply::Monitor(vec![FlowUpdate::Rule(FlowChange::Modified, bare), FlowUpdate::Own(port.0)]))
            }
            3 => Message::FlowRemoved(FlowRemoved {
                reason: RemovedReason::Deleted,
                rule: FlowStats { instructions: Default::default(), ..first },
            }),
            4 => Message::StatsRequest(StatsRequest::Flows(FlowFilter {
                table: Some(first.table),
                out_port: Some(port),
                cookie: if v10 { 0 } else { first.cookie },
                cookie_mask: if v10 { 0 } else { !first.cookie },
                matching: first.matching,
            })),
            _ => Message::FlowMod(FlowMod {
                table: first.table,
                cookie: first.cookie,
                idle_timeout: first.idle_timeout,
                out_port: port,
                instructions: first.instructions.to_vec(),
                ..FlowMod::new(FlowCommand::ModifyStrict, first.priority, first.matching)
            }),
        }
    })
}

fn others(version: Version) -> impl Strategy<Value = Message> {
    let v10 = version == Version::V1_0;
    (port(), vec(any::<u8>(), 0..80), actions(version), counter(), any::<u32>(), 0..if v10 { 11 } else { 17 }).prop_map(
        move |(number, data, actions, count, n, kind)| {
            let port = Port { number, name: format!("eth{n}"), state: n, speed_kbps: 1_000_000, ..Port::default() };
            let reply = |body| Message::StatsReply { body, more: false };
            match kind {
                0 => Message::Hello(Hello { bitmap: Some(n) }),
                1 => Message::Error(ErrorMessage { kind: 1, code: n as u16, data }),
                2 => Message::FeaturesReply(Features {
                    dpid: Dpid(n.into()),
                    ports: vec![port; v10.into()],
                    ..Features::default()
                }),
                3 => Message::PacketIn(PacketIn { in_port: number, total_len: n as u16, data, ..PacketIn::default() }),
                4 => Message::PacketOut(PacketOut { buffer: Some(n / 2), in_port: number, actions, data }),
                5 => Message::PortStatus(PortStatus { change: PortChange::Deleted, port }),
                6 => reply(StatsReply::Ports(vec![
                    PortStats { port: number, tx_bytes: count, ..PortStats::default() };
                    2
                ])),
                7 => reply(StatsReply::Tables(vec![TableStats {
                    rules: n,
                    capacity: v10.then_some(9),
                    ..TableStats::default()
                }])),
                8 => Message::StatsRequest(StatsRequest::Ports(number)),
                9 => Message::StatsRequest(StatsRequest::Monitor(FlowMonitor { id: n, flags: n as u16 })),
                10 if n.is_multiple_of(2) => Message::CancelMonitor(n),
                10 => Message::Other { kind: 200, body: data },
                11 => Message::RoleRequest(RoleChange { role: Role::Master, generation: n.into() }),
                12 => Message::SetAsync(AsyncConfig { packet_in: [n, 1], port_status: [2, 3], flow_removed: [4, 5] }),
                13 => reply(StatsReply::Groups(vec![GroupStats {
                    group: n,
                    buckets: vec![(count, None)],
                    ..GroupStats::default()
                }])),
                14 => reply(StatsReply::Meters(vec![MeterStats {
                    meter: n,
                    bands: vec![(None, count)],
                    ..MeterStats::default()
                }])),
                15 => reply(StatsReply::GroupList(vec![Group { group: n, kind: 1, buckets: vec![actions; 2] }])),
                _ => reply(StatsReply::PortList(vec![port; 2])),
            }
        },
    )
}

fn message() -> impl Strategy<Value = (Version, Message)> {
    proptest::sample::select(Version::ALL)
        .prop_flat_map(|version| (Just(version), prop_oneof![about_rules(version), others(version)]))
}

fn encode(version: Version, message: &Message) -> Vec<u8> {
    let mut bytes = Vec::new();
    message.encode(version, 9, &mut bytes).unwrap();
    bytes
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 10_000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn encoding_round_trips((version, message) in message()) {
        let bytes = encode(version, &message);
        let (header, decoded) = Message::decode(&bytes).unwrap();
        prop_assert_eq!((usize::from(header.length), header.xid, decoded), (bytes.len(), 9, message));
    }

    #[test]
    fn damaged_messages_decode_or_fail_within_their_bytes(
        (version, message) in message(),
        damage in vec((any::<proptest::sample::Index>(), prop_oneof![Just(0u8), Just(255), any::<u8>()]), 1..6),
    ) {
        let mut bytes = encode(version, &message);
        for (at, byte) in damage {
            *at.get_mut(&mut bytes) = byte;
        }
        match Message::decode(&bytes) {
            Ok((_, decoded)) => {
                let printed = format!("{decoded:?}"); // Odd fields must not upset printing either.
 prop_assert!(printed.starts_with(char::is_uppercase));
                let mut out = Vec::new();
                prop_assert_eq!(decoded.encode(version, 0, &mut out).is_err(), out.is_empty());
            }
            Err(error) => prop_assert!(error.offset <= bytes.len()),
        }
    }

    #[test]
    fn noise_behind_a_good_header_decodes_or_fails_within_its_bytes(
        version in 0..8u8, kind in 0..36u8, body in vec(prop_oneof![0..17u8, any::<u8>()], 0..160),
    ) {
        let bytes = [&[version, kind, 0, body.len() as u8 + 8, 0, 0, 0, 0], &body[..]].concat();
        prop_assert!(Message::decode(&bytes).err().is_none_or(|error| error.offset <= bytes.len()));
        prop_assert!(Match::of_frame(&body).is_none() || body.len() >= 14);
    }

    #[test]
    fn a_match_that_covers_another_overlaps_it(a in matching(Version::V1_3), b in matching(Version::V1_3)) {
        prop_assert!(a.covers(&a) && Match::any().covers(&a));
        prop_assert_eq!(a.overlaps(&b), b.overlaps(&a));
        prop_assert!(!a.covers(&b) || a.overlaps(&b));
        prop_assert_eq!(a.covers(&b) && b.covers(&a), a == b);
    }
}

#[test]
fn a_record_or_action_of_length_zero_fails_with_its_offset() {
    let rule = FlowStats {
        instructions: vec![Instruction::Apply(vec![Action::output(PortNo(1))])].into(),
        ..FlowStats::default()
    };
    let good = encode(Version::V1_3, &Message::StatsReply { body: StatsReply::Flows(vec![rule]), more: false });
    for (start, length_at, what) in
        [(16, 17, "flow record"), (64, 67, "match"), (72, 75, "instruction"), (80, 83, "action")]
    {
        let mut bytes = good.clone();
        bytes[length_at] = 0;
        let error = Message::decode(&bytes).unwrap_err();
        assert_eq!((error.offset, &*error.found), (start, "length 0"));
        assert!(error.expected.contains(what), "{error}");
    }
}

#[test]
fn a_monitor_report_without_a_body_is_written_as_it_came() {
    let bytes = [5, 19, 0, 20, 0, 0, 0, 9, 0, 16, 0, 0, 0, 0, 0, 0, 0, 4, 0, 0];
    assert_eq!(encode(Version::V1_4, &Message::decode(&bytes).unwrap().1), bytes);
}

#[test]
fn versions_are_agreed_by_bitmap_or_else_by_the_lower_header() {
    let ours = [Version::V1_0, Version::V1_3];
    assert_eq!(Hello::offering(Version::ALL).agree(6, &ours), Some(Version::V1_3));
    assert_eq!(Hello::offering(&[Version::V1_5]).agree(6, &ours), None);
    let bare = Hello { bitmap: None };
    assert_eq!([1, 3, 6].map(|highest| bare.agree(highest, &ours)), [Some(Version::V1_0), None, Some(Version::V1_3)]);
}
