//! What a real switch does only now and then.

use cemon_core::traffic::{Mac, Outcome};

use super::*;

/// The packets that come of an entry which the dumps list with these counters, among others that stand still.
fn packets(dumps: &[&[u64]]) -> Vec<i64> {
    let mut cache = cache(&[], &[]);
    let dump = |listed: &&[u64]| {
        let others = (3..9).map(|host| line(13, 0, &eth(host, 2), 0, "12"));
        let lines: Vec<_> =
            listed.iter().map(|&packets| line(11, 0, &eth(1, 2), packets, "12")).chain(others).collect();
        read(&mut cache, &lines).iter().map(|seen| seen.count.packets).sum()
    };
    dumps.iter().map(dump).collect()
}

#[test]
fn an_entry_that_is_listed_twice_or_missed_counts_once() {
    assert_eq!(packets(&[&[10], &[20, 22], &[30, 29], &[], &[45]]), [10, 12, 8, 0, 15]);
}

#[test]
fn an_entry_that_is_made_anew_counts_from_zero() {
    assert_eq!(packets(&[&[10], &[4], &[], &[], &[30]]), [10, 4, 0, 0, 30]);
    assert_eq!(packets(&[&[10], &[10], &[10], &[10], &[], &[30]]), [10, 0, 0, 0, 0, 30]);
}

#[test]
fn after_a_purge_every_entry_counts_from_zero() {
    let mut cache = cache(&[], &[]);
    let dumps = [vec![line(11, 0, &eth(1, 2), 10, "12")], vec![], vec![line(11, 0, &eth(1, 2), 30, "12")]];
    assert_eq!(dumps.map(|dump| counted(&read(&mut cache, &dump))), [vec![([1, 2], 10)], vec![], vec![([1, 2], 30)]]);
}

#[test]
fn each_thread_has_entries_of_its_own() {
    let thread =
        |core, packets| format!("flow-dump from pmd on cpu core: {core}\n{}", line(11, 0, &eth(1, 2), packets, "12"));
    let mut cache = cache(&[], &[]);
    assert_eq!(counted(&read(&mut cache, &[thread(1, 10), thread(2, 7)])), [([1, 2], 17)]);
    assert_eq!(counted(&read(&mut cache, &[thread(1, 11), thread(2, 9)])), [([1, 2], 3)]);
}

#[test]
fn packets_whose_entry_changed_its_actions_meanwhile_are_only_on_the_links_of_both() {
    let mut cache = cache(&[], &[]);
    read(&mut cache, &[line(11, 0, &eth(1, 2), 10, "12,13")]);
    let mixed = read(&mut cache, &[line(11, 0, &eth(1, 2), 30, "12,14")]);
    assert_eq!([12, 13, 14].map(|link| on_link(&mixed, link).len()), [1, 0, 0]);
    let unsure = read(&mut cache, &[line(11, 0, &eth(1, 2), 35, "drop")]);
    assert_eq!((counted(&unsure), unsure[0].route.outcome), (vec![([1, 2], 5)], None));
    assert_eq!(read(&mut cache, &[line(11, 0, &eth(1, 2), 40, "drop")])[0].route.outcome, Some(Outcome::Dropped));
}

#[test]
fn what_is_not_understood_is_counted_once_and_skipped() {
    let mut cache = cache(&[], &[]);
    let lines = |packets| {
        let known = line(11, 0, &format!("{},future(x=1)", eth(1, 2)), packets, "12");
        [line(11, 0, &eth(1, 3), packets, "teleport(1),13"), line(11, 0, "eth(src=zz)", packets, "13"), known]
    };
    assert_eq!([10, 15].map(|packets| counted(&read(&mut cache, &lines(packets)))), [[([1, 2], 10)], [([1, 2], 5)]]);
    assert_eq!(cache.skipped(), 2);
}

#[test]
fn packets_that_the_next_stage_shows_a_dump_later_wait_for_it() {
    let mut cache = cache(&[], &[]);
    let mut dump = |first, second| {
        let seen = read(
            &mut cache,
            &[line(11, 0, &eth(1, 2), first, "ct,recirc(0x1)"), line(11, 1, &eth(0, 0), second, "12")],
        );
        [counted(&seen), on_link(&seen, 12)].map(|sums| sums.first().map_or(0, |sum| sum.1))
    };
    assert_eq!([dump(10, 7), dump(20, 24), dump(30, 30)], [[7, 7], [13, 13], [10, 10]]);
    // What never shows there still counts for its hosts.
    assert_eq!([dump(35, 30), dump(35, 30)], [[0, 0], [5, 0]]);
}

#[test]
fn over_a_veth_a_packet_counts_once_with_its_fate_at_the_far_end() {
    let mut cache = cache(&[], &[[19, 29]]);
    let tagged = |dst| format!("eth(dst=02:00:00:00:00:0{dst}),eth_type(0x8100),vlan(vid=7),encap(eth_type(0x0800))");
    let far = |dst, packets: u64, actions| {
        line(29, 0, &tagged(dst), packets, actions).replace(&format!("{}00,", packets), &format!("{},", packets * 104))
    };
    let near = |dst, packets| line(11, 0, &eth(1, dst), packets, "push_vlan(vid=7,pcp=0),19");
    let seen = read(&mut cache, &[near(2, 10), near(3, 4), far(2, 10, "pop_vlan,22"), far(3, 4, "drop")]);
    let facts: Vec<_> =
        seen.iter().map(|it| (it.count.bytes, it.route.outcome, it.route.links.len(), it.entered.vlan())).collect();
    assert_eq!(facts, [(1000, Some(Outcome::Forwarded), 2, Some(7)), (400, Some(Outcome::Dropped), 1, Some(7))]);
}

#[test]
fn a_hash_hides_which_pair_took_which_member_but_neither_pairs_nor_members() {
    let member = |hash, packets, out| line(11, 1, &format!("dp_hash({hash}/0xff),eth_type(0x0800)"), packets, out);
    let first = |dst, packets| line(11, 0, &eth(1, dst), packets, "hash(l4(0)),recirc(0x1)");
    let seen = read(&mut cache(&[], &[]), &[first(2, 10), first(3, 20), member(1, 12, "18"), member(2, 18, "19")]);
    assert_eq!(counted(&seen), [([1, 2], 10), ([1, 3], 20)]);
    assert_eq!([18, 19].map(|link| on_link(&seen, link)), [[([1, 0], 12)], [([1, 0], 18)]]);
}

#[test]
fn in_a_loop_of_patch_ports_only_a_trace_tells_the_way() {
    let mut cache = cache(&[[17, 27], [18, 28], [29, 39]], &[]);
    let seen = read(&mut cache, &[line(11, 0, &eth(1, 2), 10, "31")]);
    assert_eq!(*seen[0].route.links, [29, 31].map(port));
    cache.list_text(0, &line(11, 0, &eth(1, 2), 20, "31"));
    let [(entry, [bridge, flow])] = &cache.traces()[..] else { panic!("one trace is due") };
    assert!(bridge == "s1" && flow.starts_with("in_port=11,dl_src=02:00:00:00:00:01,dl_dst=02:00:00:00:00:02"));
    let step = |bridge, out| format!("\nbridge(\"{bridge}\")\n------------\n 0. priority 0\n    output:{out}\n");
    cache.traced(*entry, &[step("s1", 18), step("s2", 29), step("s3", 31)].concat());
    assert_eq!(*cache.finish(&[0]).0.observations[0].route.links, [18, 29, 31].map(port));
}

#[test]
fn arp_gives_the_address_of_who_asks_and_of_the_one_who_answers() {
    let arp =
        |src, dst: &str, fields| format!("eth(src=02:00:00:00:00:0{src},dst={dst}),eth_type(0x0806),arp({fields})");
    let request = line(11, 0, &arp(1, "ff:ff:ff:ff:ff:ff", "sip=10.0.0.1,tip=10.0.0.2,op=1/0xff"), 0, "12,13");
    let forged = line(13, 0, &arp(3, "ff:ff:ff:ff:ff:ff", "sip=10.0.0.1,tip=10.0.0.1"), 0, "drop");
    let mut cache = cache(&[], &[]);
    cache.list_text(0, &[request, forged, line(12, 0, &arp(2, "02:00:00:00:00:01", ""), 0, "11")].concat());
    let (reading, host) = (cache.finish(&[0]).0, |n: u8| [(Mac(2 << 40 | u64::from(n)), [10, 0, 0, n].into())]);
    assert_eq!((reading.addresses, reading.answers), (host(1).into(), host(2).into()));
}

#[test]
fn a_packet_that_made_a_later_entry_is_not_paired_with_the_entry_of_another() {
    let mut cache = cache(&[], &[]);
    let mut dump = |[first, other]: [u64; 2]| {
        let lines = [
            line(11, 0, &eth(1, 0), first, "ct(nat),recirc(0x1)"),
            line(11, 1, "eth_type(0x0800),ipv4(dst=10.0.0.2)", first - 1, "12"),
            line(11, 0, &eth(2, 0), other, "ct(nat),recirc(0x1)"),
            line(11, 1, "eth_type(0x0800),ipv4(dst=10.0.0.3)", other, "13"),
        ];
        let seen = read(&mut cache, &lines);
        [12, 13].map(|link| on_link(&seen, link))
    };
    assert_eq!([dump([10, 0]), dump([10, 5])], [[vec![([1, 0], 9)], vec![]], [vec![], vec![([2, 0], 5)]]]);
}
