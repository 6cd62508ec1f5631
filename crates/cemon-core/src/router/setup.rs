//! Puts a flow's rules in, or moves them to another path, without losing or miscounting a packet.
//!
//! First the rules that no packet reaches yet are added. When the switches have confirmed those,
//! the rules that steer packets onto them are added or changed. When those are confirmed too, the
//! waiting packets go through the tables, and the rules of the old path are deleted.

use std::collections::VecDeque;
use std::time::Duration;

use cemon_openflow::{
    Action, ErrorMessage, Field, FlowCommand, FlowMod, FlowStats, Instruction, Match, Message, PortNo,
};

use super::packet::Packet;
use super::paths::{NoPath, Step};
use super::routed::Routed;
use super::{PRIORITY, Router};
use crate::base::{Count, Fault, HashMap, Purpose, SwitchId, Time, cookie};
use crate::network::Context;
use crate::tracker::rule::State;
use crate::tracker::{FlowRef, FlowSlot, RuleSlot, Tracker};

const TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug)]
struct Setup {
    flow: FlowRef,
    begun: Time,
    /// Flow-mods that are not confirmed yet.
    waiting: usize,
    /// The second stage: rules to add, or to turn to a port.
    steering: Vec<(RuleSlot, Option<PortNo>)>,
    path: Vec<RuleSlot>,
    held: Vec<Packet>,
}

#[derive(Debug, Default)]
pub(super) struct Setups {
    running: HashMap<FlowSlot, Setup>,
    /// Flow-mods by their transaction ids, until a barrier or an error answers for them.
    unconfirmed: HashMap<u32, (FlowRef, RuleSlot)>,
    /// For each switch, the flow-mods that no barrier follows yet.
    needs_barrier: std::collections::BTreeMap<SwitchId, Vec<u32>>,
    /// For each switch, its open barriers and the flow-mods before them.
    barriers: HashMap<SwitchId, VecDeque<(u32, Vec<u32>)>>,
}

impl Setups {
    pub(super) fn any_begun_by(&self, time: Time) -> bool {
        self.running.values().any(|setup| setup.begun <= time)
    }
    pub(super) fn is_running(&self, flow: FlowRef) -> bool {
        self.running.get(&flow.slot).is_some_and(|setup| setup.flow == flow)
    }
}

pub(super) fn forward(port: PortNo) -> Vec<Instruction> {
    vec![Instruction::Apply(vec![Action::output(port)])]
}

/// A rule as it is to be sent. Its flags say whether it asks for its final counters, and that it starts from zero.
fn entry_of(tracker: &Tracker, slot: RuleSlot) -> FlowStats {
    let finals = if tracker.is_silent(slot) { 0 } else { FlowMod::SEND_FLOW_REMOVED };
    FlowStats { flags: finals | FlowMod::RESET_COUNTS, ..tracker.rule(slot).entry() }
}

/// Sends a command about one of the controller's own rules.
pub(super) fn command(cx: &mut Context, command: FlowCommand, switch: SwitchId, rule: FlowStats) -> Option<u32> {
    let (v10, add) = (cx.network[switch].is_v10(), command == FlowCommand::Add);
    let change = FlowMod {
        cookie: rule.cookie,
        cookie_mask: if v10 || add { 0 } else { u64::MAX },
        idle_timeout: if rule.cookie == cookie::CONTROL { 0 } else { cx.config.idle_timeout },
        flags: rule.flags & (FlowMod::SEND_FLOW_REMOVED | if add && !v10 { FlowMod::RESET_COUNTS } else { 0 }),
        instructions: if command == FlowCommand::DeleteStrict { Vec::new() } else { rule.instructions.to_vec() },
        ..FlowMod::new(command, rule.priority, rule.matching)
    };
    cx.send(switch, Purpose::Routing, Message::FlowMod(change))
}

/// Whether another program has put a rule of its own in the place of one of the controller's.
fn is_overwritten(tracker: &Tracker, slot: RuleSlot) -> bool {
    let rule = tracker.rule(slot);
    tracker.lookup(rule.switch, PRIORITY, rule.in_port, &rule.headers).any(|(_, other)| !cookie::is_ours(other.cookie))
}

pub(super) fn delete(cx: &mut Context, tracker: &mut Tracker, slot: RuleSlot) {
    let rule = tracker.rule(slot);
    if matches!(rule.state, State::Pending | State::Live) && !cx.network[rule.switch].is_fenced {
        // A rule that another program has overwritten is not deleted: 1.0 has no cookie mask to protect that program's
        // rule.
        if !is_overwritten(tracker, slot) {
            command(cx, FlowCommand::DeleteStrict, rule.switch, rule.entry());
        }
        tracker.retire(cx.now, slot);
    }
}

impl Router {
    /// Sets up a new flow for a packet from a host.
    pub(super) fn start(&mut self, cx: &mut Context, tracker: &mut Tracker, packet: Packet, headers: Match) {
        let Some(to) = self.destination(&packet) else {
            self.attempts.push(headers);
            return self.deliver(cx, packet);
        };
        if to == packet.from {
            return;
        }
        if tracker.rule_count() >= cx.config.limits.rules {
            cx.fault(
                packet.from.switch,
                Fault::Limit,
                "the limit on rules is reached, so the controller carries new flows itself",
            );
            return self.deliver(cx, packet);
        }
        let steps = match self.paths.find(cx, packet.from, to, &headers) {
            Ok(steps) if Self::is_free(tracker, &steps, &headers, None) => steps,
            Ok(_) | Err(NoPath::NoRoom) => return self.deliver(cx, packet),
            Err(NoPath::Unreachable) if !packet.waited => return self.park(cx, packet),
            Err(NoPath::Unreachable) => return,
        };
        let flow = tracker.begin_flow(cx.now);
        self.cookie = cookie::next_flow(self.cookie);
        self.lay(cx, tracker, flow, &steps, &headers, self.cookie);
        let shared = Clone::clone(&tracker.rule(tracker.flow(flow.slot).rules[0]).headers);
        self.routed.insert(shared, Routed::new(flow, packet.unicast(Field::ETH_SRC), packet.unicast(Field::ETH_DST)));
        self.note_new_flow(cx, tracker, &packet, flow);
        self.hold(cx, flow, packet);
    }

    /// Whether the path's rules would overwrite none of another program's, and none of a working flow but `own`.
    pub(super) fn is_free(tracker: &Tracker, steps: &[Step], headers: &Match, own: Option<FlowSlot>) -> bool {
        let is_working = |flow: FlowSlot| {
            let first = tracker.rule(tracker.flow(flow).rules[0]);
            Some(flow) != own && cookie::is_ingress(first.cookie) && matches!(first.state, State::Pending | State::Live)
        };
        let mut same =
            steps.iter().flat_map(|step| tracker.lookup(step.entrance.switch, PRIORITY, step.entrance.port, headers));
        same.all(|(_, rule)| {
            rule.table != 0 || cookie::is_ours(rule.cookie) && !(rule.state != State::Leaving && is_working(rule.flow))
        })
    }

    pub(super) fn hold(&mut self, cx: &mut Context, flow: FlowRef, packet: Packet) {
        if self.setups.is_running(flow) && self.make_room(cx, &packet) {
            self.setups.running.entry(flow.slot).and_modify(|setup| setup.held.push(packet));
        }
    }

    /// Starts to make `steps` the flow's path, keeping the rules that it has there.
    pub(super) fn lay(
        &mut self,
        cx: &mut Context,
        tracker: &mut Tracker,
        flow: FlowRef,
        steps: &[Step],
        headers: &Match,
        cookie: u64,
    ) {
        let live = |step: &Step| {
            tracker
                .path(tracker.flow(flow.slot))
                .find(|(_, rule)| rule.is_readable() && rule.entrance() == step.entrance)
        };
        let kept: Vec<Option<RuleSlot>> = steps.iter().map(|step| live(step).map(|(slot, _)| slot)).collect();
        // The label goes to the nearest switch, and of equal ones to the first, which counts all that is sent.
        let has_label = kept.iter().flatten().any(|&slot| tracker.rule(slot).cookie & cookie::LABEL != 0);
        let new = (0..steps.len()).filter(|&index| kept[index].is_none() && !has_label);
        let label = new.min_by_key(|&index| cx.network[steps[index].entrance.switch].distance());

        let mut setup =
            Setup { flow, begun: cx.now, waiting: 0, steering: Vec::new(), path: Vec::new(), held: Vec::new() };
        for (index, (step, kept)) in steps.iter().zip(kept).enumerate() {
            let flags = [(cookie::INGRESS, Some(0)), (cookie::EGRESS, Some(steps.len() - 1)), (cookie::LABEL, label)];
            let cookie =
                flags.into_iter().filter(|&(_, at)| at == Some(index)).fold(cookie, |cookie, (flag, _)| cookie | flag);
            let slot = kept.unwrap_or_else(|| Self::prepare(cx, tracker, flow, step, headers, cookie));
            match kept {
                Some(_) if tracker.rule(slot).out_port() == Some(step.out_port) => {}
                Some(_) => setup.steering.push((slot, Some(step.out_port))),
                None if index == 0 => setup.steering.push((slot, None)),
                None => self.change(cx, tracker, &mut setup, FlowCommand::Add, slot),
            }
            setup.path.push(slot);
        }
        if let Some(stale) = self.setups.running.remove(&flow.slot) {
            self.release(cx, stale.held);
        }
        self.advance(cx, tracker, setup);
    }

    /// Tracks a rule that is about to be added.
    fn prepare(
        cx: &mut Context,
        tracker: &mut Tracker,
        flow: FlowRef,
        step: &Step,
        headers: &Match,
        cookie: u64,
    ) -> RuleSlot {
        let (switch, port) = (step.entrance.switch, step.entrance.port);
        // Overwriting a rule of an earlier flow would lose its final counters.
        let earlier: Vec<_> = tracker
            .lookup(switch, PRIORITY, port, headers)
            .filter(|(_, rule)| rule.table == 0)
            .map(|(slot, _)| slot)
            .collect();
        earlier.into_iter().for_each(|slot| delete(cx, tracker, slot));
        let matching = headers.clone().with(Field::IN_PORT, port.0);
        let entry = FlowStats {
            priority: PRIORITY,
            matching,
            cookie,
            instructions: forward(step.out_port).into(),
            ..FlowStats::default()
        };
        tracker.route(cx, flow.slot, switch, &entry)
    }

    fn change(&mut self, cx: &mut Context, tracker: &Tracker, setup: &mut Setup, what: FlowCommand, slot: RuleSlot) {
        let (switch, entry) = (tracker.rule(slot).switch, entry_of(tracker, slot));
        // If the switch has just disconnected, the set-up times out.
        setup.waiting += 1;
        if let Some(xid) = command(cx, what, switch, entry) {
            self.setups.unconfirmed.insert(xid, (setup.flow, slot));
            self.setups.needs_barrier.entry(switch).or_default().push(xid);
        }
    }

    /// Takes a set-up as far as it can go without waiting.
    fn advance(&mut self, cx: &mut Context, tracker: &mut Tracker, mut setup: Setup) {
        let flow = setup.flow;
        let whole = |&slot: &RuleSlot| {
            tracker.holds(flow, slot) && matches!(tracker.rule(slot).state, State::Pending | State::Live)
        };
        if !setup.path.iter().all(whole) {
            self.tear_down(cx, tracker, flow);
            return self.release(cx, setup.held);
        }
        if setup.waiting == 0 {
            for (slot, port) in std::mem::take(&mut setup.steering) {
                if let Some(port) = port {
                    tracker.steer(cx.network, slot, &forward(port));
                }
                self.change(
                    cx,
                    tracker,
                    &mut setup,
                    if port.is_some() { FlowCommand::ModifyStrict } else { FlowCommand::Add },
                    slot,
                );
            }
        }
        if setup.waiting > 0 {
            self.setups.running.insert(flow.slot, setup);
            return;
        }
        tracker.set_path(cx.now, flow.slot, &setup.path).into_iter().for_each(|slot| delete(cx, tracker, slot));
        if let Some(routed) = self.routed.of_flow(&tracker.rule(setup.path[0]).headers, flow) {
            (routed.confirmed, routed.resubmitted) = (cx.now, 0);
        }
        let entrance = tracker.rule(setup.path[0]).entrance();
        let first = setup.held.iter().filter(|packet| packet.from == entrance && !packet.is_cached_miss);
        let lengths = first.map(|packet| Count { packets: 1, bytes: packet.inner.total_len.into() });
        tracker.expect_first_packets(setup.path[0], lengths.fold(Count::ZERO, Count::plus));
        for packet in setup.held {
            self.held_bytes -= packet.weight();
            if packet.is_cached_miss { self.bypass(cx, tracker, flow, packet) } else { Self::resubmit(cx, packet) }
        }
    }

    /// Adds a rule again, so that it sends its final counters. It keeps its counters, except in OpenFlow 1.0.
    pub(super) fn ask_for_finals(cx: &mut Context, tracker: &Tracker, slot: RuleSlot) {
        let rule = tracker.rule(slot);
        if matches!(rule.state, State::Pending | State::Live) && !is_overwritten(tracker, slot) {
            command(cx, FlowCommand::Add, rule.switch, FlowStats { flags: FlowMod::SEND_FLOW_REMOVED, ..rule.entry() });
        }
    }

    /// Delivers packets that have waited for rules in vain.
    fn release(&mut self, cx: &mut Context, held: Vec<Packet>) {
        for packet in held {
            self.held_bytes -= packet.weight();
            self.deliver_if_located(cx, packet);
        }
    }

    /// Deletes a flow's rules. It ends when their final counters are in.
    pub(super) fn tear_down(&mut self, cx: &mut Context, tracker: &mut Tracker, flow: FlowRef) {
        if self.setups.is_running(flow)
            && let Some(setup) = self.setups.running.remove(&flow.slot)
        {
            self.release(cx, setup.held);
        }
        if tracker.exists(flow) {
            let rules = tracker.flow(flow.slot).rules.clone();
            self.routed.remove(&tracker.rule(rules[0]).headers, flow);
            rules.into_iter().for_each(|slot| delete(cx, tracker, slot));
        }
    }

    /// Follows each switch's new flow-mods with one barrier.
    pub(crate) fn flush(&mut self, cx: &mut Context) {
        for (switch, changes) in std::mem::take(&mut self.setups.needs_barrier) {
            let xid = cx.send(switch, Purpose::Routing, Message::BarrierRequest).unwrap_or(0);
            self.setups.barriers.entry(switch).or_default().push_back((xid, changes));
        }
    }

    pub(crate) fn barrier_reply(&mut self, cx: &mut Context, tracker: &mut Tracker, switch: SwitchId, xid: u32) {
        let Some(open) = self.setups.barriers.get_mut(&switch) else { return };
        let Some(last) = open.iter().position(|&(barrier, _)| barrier == xid) else { return };
        for change in open.drain(..=last).flat_map(|(_, changes)| changes).collect::<Vec<_>>() {
            let confirmed = self.setups.unconfirmed.remove(&change);
            let Some((flow, slot)) = confirmed.filter(|&(flow, _)| self.setups.is_running(flow)) else {
                continue;
            };
            let Some(mut setup) = self.setups.running.remove(&flow.slot) else { continue };
            if tracker.holds(flow, slot) {
                tracker.confirm(cx.now, slot);
            }
            setup.waiting -= 1;
            self.advance(cx, tracker, setup);
        }
    }

    /// Takes an error that answers a flow-mod or a packet-out.
    pub(crate) fn refused(
        &mut self,
        cx: &mut Context,
        tracker: &mut Tracker,
        switch: SwitchId,
        xid: u32,
        error: &ErrorMessage,
    ) {
        let version = cx.network[switch].version;
        if version.is_some_and(|version| error.is_table_full(version)) {
            cx.fault(switch, Fault::TableFull, "its table is full; new flows go round it, or through the controller");
            self.paths.set_full(cx.now, switch);
        } else if version.is_some_and(|version| error.is_slave(version)) {
            cx.fault(switch, Fault::RuleRefused, "another controller is its master, so CeMon can only read it");
            self.paths.set_full(cx.now, switch);
        } else {
            cx.fault(
                switch,
                Fault::RuleRefused,
                format_args!("it refused a message, with error {}.{}", error.kind, error.code),
            );
        }
        if let Some((flow, _)) = self.setups.unconfirmed.remove(&xid) {
            self.tear_down(cx, tracker, flow);
        }
    }

    /// Gives up on set-ups that a switch has not confirmed in time.
    pub(super) fn expire_setups(&mut self, cx: &mut Context, tracker: &mut Tracker) {
        let late = self.setups.running.values().filter(|setup| cx.now - setup.begun >= TIMEOUT);
        for (flow, first) in late.map(|setup| (setup.flow, setup.path[0])).collect::<Vec<_>>() {
            if tracker.holds(flow, first) {
                cx.fault(
                    tracker.rule(first).switch,
                    Fault::RuleRefused,
                    "a switch on a flow's path did not confirm its rule",
                );
            }
            self.tear_down(cx, tracker, flow);
        }
        let Setups { running, unconfirmed, barriers, .. } = &mut self.setups;
        unconfirmed.retain(|_, (flow, _)| running.get(&flow.slot).is_some_and(|setup| setup.flow == *flow));
        barriers
            .values_mut()
            .for_each(|open| open.retain(|(_, changes)| changes.iter().any(|xid| unconfirmed.contains_key(xid))));
    }
}
