//! Random chains of entries with random masks, held against the packets that went through them.

use cemon_core::traffic::{Header, Outcome};
use proptest::prelude::*;

use super::*;

/// A sender, a receiver and a UDP port, each from 1 up.
type Packet = [u8; 3];

/// Which of a packet's three fields a stage looks at, and a seed for what it does with each value of them.
type Stage = ([bool; 3], u64);

/// The key and the actions of each entry that a packet takes, and the port that it leaves by.
fn walk(stages: &[Stage], packet: Packet) -> (Vec<(u32, String, String)>, Option<u32>) {
    let (mut entries, mut id) = (Vec::new(), 0);
    for (depth, (looks, seed)) in (1..).zip(stages) {
        let [src, dst, service] = std::array::from_fn(|field| if looks[field] { packet[field] } else { 0 });
        let fields =
            eth(src, dst) + &if service > 0 { format!(",ipv4(proto=17),udp(dst={service})") } else { String::new() };
        let choice = (seed >> (src * 7 + dst * 3 + service + id as u8 % 2)) as u32 % 4;
        let exit = (choice > 0).then_some(11 + choice);
        if choice == 0 || depth == stages.len() as u32 {
            entries.push((id, fields, exit.map_or("drop".to_owned(), |port| port.to_string())));
            return (entries, exit);
        }
        let next = 2 * depth + choice % 2;
        entries.push((std::mem::replace(&mut id, next), fields, format!("ct(zone=1,nat),recirc({next:#x})")));
    }
    unreachable!()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2_000, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn every_packet_counts_once_and_no_group_has_more_than_was_sent(
        stages in prop::collection::vec(any::<Stage>(), 1..5),
        sent in prop::collection::vec(([1..4u8, 1..4u8, 1..4u8], 1..50u64), 1..20),
    ) {
        let mut entries = BTreeMap::<_, u64>::new();
        for &(packet, count) in &sent {
            walk(&stages, packet).0.into_iter().for_each(|entry| *entries.entry(entry).or_default() += count);
        }
        let lines: Vec<_> = entries.iter().map(|((id, fields, actions), &count)| line(11, *id, fields, count, actions)).collect();
        let mut cache = cache(&[], &[]);
        let seen = [read(&mut cache, &lines), read(&mut cache, &lines)].concat();

        let total = |all: &mut dyn Iterator<Item = &Observation>| all.map(|it| it.count.packets as u64).sum::<u64>();
        prop_assert_eq!(total(&mut seen.iter().filter(|it| !it.is_repeat)), sent.iter().map(|it| it.1).sum::<u64>());
        let fields = |it: &Observation| [Header::SrcMac, Header::DstMac, Header::DstPort].map(|header| it.entered.get(header).map(|it| it as u8));
        // Each field is a value or any, and so is the fate: any, dropped, or one of three ports.
        for question in 0..4 * 4 * 4 * 5 {
            let (wanted, fate) = ([1, 4, 16].map(|unit| (question / unit % 4) as u8), question / 64);
            let fits = |values: [Option<u8>; 3]| (0..3).all(|field| wanted[field] == 0 || values[field] == Some(wanted[field]));
            let truth = sent.iter().filter(|&&(packet, _)| {
                fits(packet.map(Some)) && (fate == 0 || walk(&stages, packet).1 == (fate > 1).then_some(10 + fate))
            });
            let mut shown = seen.iter().filter(|it| fits(fields(it)) && match fate {
                0 => !it.is_repeat,
                1 => !it.is_repeat && it.route.outcome == Some(Outcome::Dropped),
                _ => it.route.links.contains(&port(10 + fate)),
            });
            let (shown, truth) = (total(&mut shown), truth.map(|it| it.1).sum::<u64>());
            prop_assert!(shown <= truth, "{wanted:?} with fate {fate}: {shown} of {truth}\n{}", lines.concat());
            // A link has all its bytes, if not always with their hosts.
            prop_assert!(wanted != [0; 3] || fate == 1 || shown == truth, "fate {fate}: {shown} of {truth}\n{}", lines.concat());
        }
    }
}
