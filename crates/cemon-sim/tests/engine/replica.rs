//! Snapshots give what the engine gives, however the flows change between their slices.

use cemon_core::Selection;
use cemon_core::view::{Grain, Listing, Rank, Replica, RuleSelection, Snapshot};
use cemon_openflow::{Action, Dpid, Field, FlowCommand, FlowMod};

use crate::observing::{along, from, install, ip, line, out, rule};
use crate::*;

/// Returns a snapshot, and how many slices it took.
fn take(replica: &mut Replica, engine: &mut Engine) -> (Snapshot, usize) {
    let mut slices = (1..).map(|count| (replica.apply(engine.update_replica(replica.cursor(), true)), count));
    slices.find_map(|(snapshot, count)| Some((snapshot?, count))).unwrap()
}

pub(crate) fn assert_same(snapshot: Snapshot, engine: &Engine) {
    let mut listing = Listing::from(FlowState::All);
    for grain in [Grain::Host, Grain::Switch] {
        assert_eq!(snapshot.matrix(grain), Some(engine.matrix(grain)));
    }
    assert_eq!(snapshot.sizes(FlowState::All), engine.sizes(FlowState::All));
    listing.select.switch = Some(Dpid(2));
    assert_eq!(snapshot.top_flows(&listing, Rank::Bps, 5), engine.top_flows(&listing, Rank::Bps, 5));
    listing.select = Selection::default();
    let (copied, own) = (snapshot.into_list(&listing).flows(0, usize::MAX), engine.flows(&listing, 0, usize::MAX));
    assert_eq!((copied.len(), copied.iter().zip(&own).find(|(a, b)| a != b)), (own.len(), None));
}

pub(crate) fn assert_follows(replica: &mut Replica, engine: &mut Engine) {
    assert_same(take(replica, engine).0, engine);
}

/// So many flows of one rule each, on the first switch.
fn many(count: u32) -> impl Iterator<Item = (usize, FlowMod)> {
    let flow = |number: u32| ip().with(Field::IPV4_SRC, 0x0b00_0000 + number).with(Field::IPV4_DST, 0x0c00_0001u32);
    (0..count).map(move |number| (0, rule(from(1, flow(number)), vec![out(2)])))
}

#[test]
fn only_the_first_snapshot_takes_many_slices_and_each_is_of_one_moment() {
    let (mut sim, mut replica) = (line(), Replica::default());
    install(&mut sim, many(25_000).chain(along(1, true)));
    sim.run_for(SECOND * 2);
    assert!(replica.apply(sim.engine.update_replica(replica.cursor(), true)).is_none());
    // Flows end and others take their slots, in the slice that has been copied and in those that have not.
    let deleted =
        many(25_000).step_by(100).map(|(switch, it)| (switch, FlowMod { command: FlowCommand::DeleteStrict, ..it }));
    install(&mut sim, deleted);
    sim.run_for(SECOND * 2);
    install(&mut sim, (2..50).flat_map(|port| along(port, true)));
    send(&mut sim, udp(0, 2, 1), 5);
    sim.run_for(SECOND * 2);
    let (before, slices) = take(&mut replica, &mut sim.engine);
    assert_eq!(slices, 3);
    let listed = flows(&sim, FlowState::All);

    install(&mut sim, [(1, FlowMod { priority: 99, ..rule(ip(), vec![Action::output(PortNo(1))]) })]);
    sim.run_for(SECOND * 2);
    let (after, slices) = take(&mut replica, &mut sim.engine);
    assert_eq!(slices, 1);
    assert_same(after, &sim.engine);
    assert!(before.into_list(&FlowState::All.into()).flows(0, usize::MAX) == listed, "an older snapshot has changed");
}

#[test]
fn a_replica_that_has_missed_an_update_or_is_new_gets_all_flows() {
    let (mut sim, mut replica) = (line(), Replica::default());
    assert_follows(&mut replica, &mut sim.engine);
    install(&mut sim, along(1, true));
    sim.run_for(SECOND * 2);
    sim.engine.update_replica(replica.cursor(), false);
    assert_follows(&mut replica, &mut sim.engine);
    assert_follows(&mut Replica::default(), &mut sim.engine);
    assert_eq!(sim.engine.flow_counts().active, 1);
}

#[test]
fn a_link_that_is_declared_later_changes_where_flows_enter() {
    let (mut sim, mut replica) = (line(), Replica::default());
    let mut config = sim.engine.config().clone();
    let links = std::mem::take(&mut config.links);
    sim.restart(config.clone());
    install(&mut sim, along(1, true).into_iter().skip(2));
    sim.run_for(SECOND * 2);
    assert_follows(&mut replica, &mut sim.engine);
    assert_eq!(sim.engine.matrix(Grain::Switch).len(), 1);
    config.links = links;
    sim.engine.reconfigure(config);
    assert_follows(&mut replica, &mut sim.engine);
    assert_eq!(sim.engine.matrix(Grain::Switch), []);
}

#[test]
fn pages_of_rules_hold_each_rule_once_across_slices() {
    let mut sim = line();
    install(&mut sim, many(12_000));
    sim.run_for(SECOND);
    let mut narrow = RuleSelection::default();
    narrow.matching = ip().with_text(Field::IPV4_SRC, "11.0.32.0/20").unwrap();
    for (selection, count) in [(RuleSelection::default(), 12_000), (narrow, 12_000 - 8_192)] {
        let mut positions = Vec::new();
        while let page @ [_, ..] = &sim.engine.rules(&selection, positions.last().map_or(0, |last| last + 1), 700)[..] {
            positions.extend(page.iter().map(|rule| rule.position));
        }
        assert!(positions.is_sorted_by(|a, b| a < b));
        let groups = sim.engine.rule_groups(&selection, false, &[]);
        assert_eq!((positions.len(), groups.len(), groups[0].counts.rules), (count, 1, count as u64));
    }
}
