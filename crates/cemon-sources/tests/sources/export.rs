//! The collector, on datagrams that the lab's real exporters do not send.

use std::net::SocketAddr;

use cemon_core::Endpoint;
use cemon_core::traffic::{Header, Outcome};
use cemon_openflow::{Dpid, PortNo};
use cemon_sources::export::{Collector, ExportRow, Layout, Machine, NamedExporter, Refusal, Sender};
use proptest::prelude::*;

const NOW: i64 = 1_800_000_000_000;
/// Addresses, interfaces, packets and bytes.
const FLOW: [(u16, u16); 6] = [(8, 4), (12, 4), (10, 4), (14, 4), (2, 4), (1, 4)];

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

fn set(id: u16, body: &[u8]) -> Vec<u8> {
    [&id.to_be_bytes()[..], &(body.len() as u16 + 4).to_be_bytes(), body].concat()
}

/// A template set of IPFIX. With `scopes` it is one of options.
fn template(id: u16, scopes: Option<u16>, fields: &[(u16, u16)]) -> Vec<u8> {
    let numbers = [id, fields.len() as u16].into_iter().chain(scopes).chain(fields.iter().flat_map(|&(a, b)| [a, b]));
    set(2 + u16::from(scopes.is_some()), &Vec::from_iter(numbers.flat_map(u16::to_be_bytes)))
}

fn ipfix(sequence: u32, domain: u32, sets: &[Vec<u8>]) -> Vec<u8> {
    let body = sets.concat();
    [words(&[10 << 16 | (16 + body.len() as u32), (NOW / 1000) as u32, sequence, domain]), body].concat()
}

/// Two packets of 100 bytes of IP, from interface 7 to 8, with more fields after them.
fn flow(id: u16, host: u32, more: &[u32]) -> Vec<u8> {
    set(id, &words(&[&[0x0a00_0000 + host, 0x0a00_0100, 7, 8, 2, 200], more].concat()))
}

fn sflow(sequence: u32, samples: &[(u32, Vec<u8>)]) -> Vec<u8> {
    let sample = |(kind, body): &(u32, Vec<u8>)| [words(&[*kind, body.len() as u32]), body.clone()].concat();
    let header = words(&[5, 1, 0x7f00_0001, 0, sequence, 1000, samples.len() as u32]);
    header.into_iter().chain(samples.iter().flat_map(sample)).collect()
}

/// A sample, at 1 in 50, of 100 bytes of UDP over IPv4, with another record before it.
fn sample(output: u32, other: (u32, Vec<u8>)) -> (u32, Vec<u8>) {
    let start = words(&[1, 7, 50, 50, 0, 7, output, 2, other.0, other.1.len() as u32]);
    (1, [start, other.1, words(&[3, 32, 100, 17, 0x0a00_0001, 0x0a00_0002, 5, 9, 0, 0])].concat())
}

fn receive_from(collector: &mut Collector, port: u16, datagram: &[u8]) {
    let address = SocketAddr::from(([127, 0, 0, 1], port));
    collector.receive(NOW, Sender { address, machine: Machine::Local }, datagram);
}

fn rows(collector: &mut Collector, datagrams: &[Vec<u8>]) -> Vec<ExportRow> {
    datagrams.iter().for_each(|datagram| receive_from(collector, 1, datagram));
    collector.take(NOW, &Layout::default(), false).rows
}

fn counts(rows: &[ExportRow]) -> Vec<(i64, i64, Option<u32>)> {
    rows.iter().map(|row| (row.count.packets, row.count.bytes, row.one_in)).collect()
}

fn refused(collector: &Collector, why: Refusal) -> u64 {
    collector.tally.refused[why as usize].0
}

#[test]
fn a_record_waits_for_the_rate_of_its_sampler() {
    let (mut collector, fields) = (Collector::default(), [&FLOW[..], &[(302, 4)]].concat());
    let first = ipfix(0, 1, &[template(256, None, &fields), flow(256, 1, &[3]), flow(256, 2, &[0])]);
    assert_eq!(counts(&rows(&mut collector, &[first])), [(2, 228, None)]);
    let options = [template(257, Some(1), &[(302, 4), (309, 4), (310, 4)]), set(257, &words(&[4, 1, 10, 3, 2, 2000]))];
    assert_eq!(counts(&rows(&mut collector, &[ipfix(2, 1, &options)])), [(2000, 228_000, Some(1000))]);
}

#[test]
fn a_template_that_changes_is_followed_and_domains_keep_their_own() {
    let (mut collector, mut swapped) = (Collector::default(), FLOW);
    swapped.swap(4, 5);
    let datagrams = [
        ipfix(0, 1, &[template(256, None, &FLOW), flow(256, 1, &[])]),
        ipfix(0, 2, &[template(256, None, &swapped)]),
        ipfix(1, 1, &[flow(256, 2, &[]), template(256, None, &swapped), flow(256, 3, &[])]),
    ];
    assert_eq!(counts(&rows(&mut collector, &datagrams)), [(2, 228, None), (2, 228, None), (200, 2802, None)]);
}

#[test]
fn options_in_a_domain_of_their_own_that_share_the_sequence_are_no_loss() {
    let mut collector = Collector::default();
    let options = |sequence| ipfix(sequence, 0, &[template(462, Some(1), &[(144, 4), (167, 4)]), set(462, &[0; 8])]);
    let data = |sequence| ipfix(sequence, 9, &[template(256, None, &FLOW), flow(256, sequence, &[])]);
    rows(&mut collector, &[options(1), data(2), data(3), options(4), data(5)]);
    assert_eq!((collector.tally.lost, collector.exporters().len()), (0, 1));
    rows(&mut collector, &[data(8)]);
    assert_eq!(collector.tally.lost, 2);
}

#[test]
fn the_configuration_ties_interfaces_to_ports() {
    let (mut collector, port) = (Collector::default(), |port| Endpoint { dpid: Dpid(5), port: PortNo(port) });
    let named =
        NamedExporter { addresses: "127.0.0.0/8".parse().unwrap(), switch: Some(Dpid(5)), ..Default::default() };
    let ports = [(7, PortNo(1)), (8, PortNo(2))].into();
    collector.configure(&[named.clone(), NamedExporter { id: Some(2), ports, ..named }]);
    let ends = [1, 2].map(|domain| {
        let found = rows(&mut collector, &[ipfix(0, domain, &[template(256, None, &FLOW), flow(256, domain, &[])])]);
        (found[0].conversation.route.ingress, found[0].conversation.route.links.to_vec())
    });
    assert_eq!(ends, [(Some(port(7)), vec![port(8)]), (Some(port(1)), vec![port(2)])]);
}

#[test]
fn a_sample_counts_at_once_and_gets_its_link_when_its_ports_are_told() {
    let mut collector = Collector::default();
    // A record that nests without end, and one with a name that is no text, do not harm the others.
    let nested = (0..3000).fold(Vec::new(), |inner, _| [words(&[1, 1, 1016, inner.len() as u32]), inner].concat());
    let first = rows(&mut collector, &[sflow(1, &[sample(8, (1016, nested))])]);
    assert_eq!((counts(&first), first[0].is_repeat), (vec![(50, 5700, Some(50))], false));
    assert_eq!(first[0].conversation.headers.get(Header::DstPort), Some(9));
    let told = |index| (2, words(&[1, index, 2, 1005, 8, 4, u32::MAX, 1004, 12, 0, 5, index + 10]));
    let second = rows(&mut collector, &[sflow(2, &[told(7), told(8)])]);
    assert_eq!((counts(&second), second[0].is_repeat), (counts(&first), true));
    assert_eq!(second[0].conversation.route.links[..], [Endpoint { dpid: Dpid(5), port: PortNo(18) }]);
    assert_eq!(rows(&mut collector, &[]), []);
}

#[test]
fn the_switch_at_which_a_pair_enters_takes_over_from_one_that_sampled_it_before_its_ports_were_told() {
    let port = |dpid, port| Endpoint { dpid: Dpid(dpid), port: PortNo(port) };
    let layout = Layout { links: [(port(1, 8), port(2, 7)), (port(2, 7), port(1, 8))].into(), ..Layout::default() };
    let mut collector = Collector::default();
    let mut counted = |agent: u8, sequence, samples: &[_]| {
        let mut datagram = sflow(sequence, samples);
        datagram[11] = agent;
        receive_from(&mut collector, agent.into(), &datagram);
        collector.take(NOW, &layout, true).rows.iter().filter(|row| !row.is_repeat).count()
    };
    let one = [sample(8, (1001, vec![0; 16]))];
    let told = |dpid| [7, 8].map(|index| (2, words(&[1, index, 1, 1004, 12, 0, dpid, index])));
    assert_eq!([counted(2, 1, &one), counted(1, 1, &one)], [1, 0]);
    assert_eq!([counted(2, 2, &told(2)), counted(1, 2, &told(1))], [0, 0]);
    assert_eq!([counted(2, 3, &one), counted(1, 3, &one)], [0, 1]);
}

#[test]
fn what_open_vswitch_calls_dropped_is_not_believed_beside_connection_tracking() {
    let outcomes = [false, true].map(|has_conntrack| {
        let mut collector = Collector::default();
        receive_from(&mut collector, 1, &sflow(1, &[sample(0x4000_0100, (1001, vec![0; 16]))]));
        collector.take(NOW, &Layout { has_conntrack, ..Layout::default() }, true).rows[0].conversation.route.outcome
    });
    assert_eq!(outcomes, [Some(Outcome::Dropped), None]);
}

#[test]
fn exporters_and_waiting_records_are_bounded_and_what_is_refused_is_counted() {
    let mut collector = Collector::default();
    (0..5000).for_each(|port| receive_from(&mut collector, port, &ipfix(0, 1, &[template(256, None, &FLOW)])));
    assert_eq!((collector.exporters().len(), refused(&collector, Refusal::Limit)), (4096, 904));
    (0..600).for_each(|number| receive_from(&mut collector, 1, &ipfix(number, 1, &[set(300, &[1; 60_000])])));
    assert_eq!(refused(&collector, Refusal::NoTemplate), 600 - (32 << 20) / 60_020);
    assert!(collector.take(NOW, &Layout::default(), false).is_partial);
    collector.take(NOW + 3_600_000, &Layout::default(), false);
    assert_eq!((collector.exporters().len(), refused(&collector, Refusal::NoTemplate)), (0, 600));
}

proptest! {
    #[test]
    fn any_elements_with_any_values_give_rows_that_lie_in_the_past(
        fields in prop::collection::vec((prop_oneof![1u16..62, 80u16..90, 130u16..163, 298u16..312, Just(352)], 1u16..9), 1..20),
        values in prop::collection::vec(prop_oneof![Just(0u8), Just(255), any::<u8>()], 200),
    ) {
        let datagram = ipfix(0, 1, &[template(256, None, &[&FLOW[..], &fields].concat()), set(256, &values)]);
        for row in rows(&mut Collector::default(), &[datagram]) {
            prop_assert!(row.count.bytes >= 0 && row.during.start <= row.during.end && row.during.end <= NOW);
        }
    }
}
