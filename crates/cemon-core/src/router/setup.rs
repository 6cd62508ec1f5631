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
use crate::engine::Parts;
use crate::meter::Rate;
use crate::tracker::rule::State;
use crate::tracker::{FlowRef, FlowSlot, Origin, RuleSlot};
use crate::{Fault, HashMap, Purpose, SwitchId, Time, cookie};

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
    unfenced: std::collections::BTreeMap<SwitchId, Vec<u32>>,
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

/// Sends a command about one of the controller's own rules.
pub(super) fn command(parts: &mut Parts, command: FlowCommand, switch: SwitchId, rule: FlowStats) -> Option<u32> {
    let (v10, add) = (parts.network[switch].is_v10(), command == FlowCommand::Add);
    let change = FlowMod {
        cookie: rule.cookie,
        cookie_mask: if v10 || add { 0 } else { u64::MAX },
        idle_timeout: if rule.cookie == cookie::PLUMBING { 0 } else { parts.config.idle_timeout },
        flags: FlowMod::SEND_FLOW_REMOVED | if add && !v10 { FlowMod::RESET_COUNTS } else { 0 },
        instructions: if command == FlowCommand::DeleteStrict { Vec::new() } else { rule.instructions.to_vec() },
        ..FlowMod::new(command, rule.priority, rule.matching)
    };
    parts.network.send(switch, Purpose::Routing, Message::FlowMod(change))
}

pub(super) fn delete(parts: &mut Parts, slot: RuleSlot) {
    let rule = parts.tracker.rule(slot);
    if matches!(rule.state, State::Pending | State::Live) && !parts.network[rule.switch].is_fenced {
        // If another program has overwritten the rule, 1.0 has no cookie mask to spare its rule with.
        let overwritten = parts
            .tracker
            .lookup(rule.switch, PRIORITY, rule.in_port, &rule.headers)
            .any(|(_, other)| !cookie::is_ours(other.cookie));
        if !overwritten {
            command(parts, FlowCommand::DeleteStrict, rule.switch, rule.entry());
        }
        parts.tracker.expect_removal(parts.now, slot);
    }
}

impl Router {
    /// Sets up a new flow for a packet from a host.
    pub(super) fn start(&mut self, parts: &mut Parts, packet: Packet, headers: Match) {
        let Some(to) = self.destination(&packet) else {
            parts.tracker.notices.attempts.push(headers.into());
            return self.deliver(parts, packet);
        };
        if to == packet.from {
            return;
        }
        if parts.tracker.rules.len() >= parts.config.limits.rules {
            parts.network.fault(
                packet.from.switch,
                Fault::Limit,
                "the limit on rules is reached, so the controller carries new flows itself",
            );
            return self.deliver(parts, packet);
        }
        let steps = match self.paths.find(parts, packet.from, to, &headers) {
            Ok(steps) if Self::is_free(parts, &steps, &headers, None) => steps,
            Ok(_) | Err(NoPath::NoRoom) => return self.deliver(parts, packet),
            Err(NoPath::Unreachable) if !packet.waited => return self.park(parts, packet),
            Err(NoPath::Unreachable) => return,
        };
        let slot = parts.tracker.add_flow(parts.now, Origin::Routed);
        let flow = parts.tracker.reference(slot);
        parts.tracker.flow_mut(slot).is_new = true;
        self.cookie = cookie::next_flow(self.cookie);
        self.lay(parts, flow, &steps, &headers, self.cookie);
        let shared = Clone::clone(&parts.tracker.rule(parts.tracker.flow(slot).rules[0]).headers);
        self.routed.insert(shared, Routed::new(flow, packet.unicast(Field::ETH_SRC), packet.unicast(Field::ETH_DST)));
        self.hold(parts, flow, packet);
    }

    /// Whether the path's rules would overwrite none of another program's, and none of a working flow but `own`.
    pub(super) fn is_free(parts: &Parts, steps: &[Step], headers: &Match, own: Option<FlowSlot>) -> bool {
        let is_working = |flow: FlowSlot| {
            let first = parts.tracker.rule(parts.tracker.flow(flow).rules[0]);
            Some(flow) != own && cookie::is_ingress(first.cookie) && matches!(first.state, State::Pending | State::Live)
        };
        let mut same = steps
            .iter()
            .flat_map(|step| parts.tracker.lookup(step.entrance.switch, PRIORITY, step.entrance.port, headers));
        same.all(|(_, rule)| {
            rule.table != 0 || cookie::is_ours(rule.cookie) && !(rule.state != State::Leaving && is_working(rule.flow))
        })
    }

    pub(super) fn hold(&mut self, parts: &mut Parts, flow: FlowRef, packet: Packet) {
        if self.setups.is_running(flow) && self.make_room(parts, &packet) {
            self.setups.running.entry(flow.slot).and_modify(|setup| setup.held.push(packet));
        }
    }

    /// Starts to make `steps` the flow's path, keeping the rules that it has there.
    pub(super) fn lay(&mut self, parts: &mut Parts, flow: FlowRef, steps: &[Step], headers: &Match, cookie: u64) {
        let tracker = &parts.tracker;
        let live = |step: &Step| {
            tracker
                .path(tracker.flow(flow.slot))
                .find(|(_, rule)| rule.is_readable() && rule.entrance() == step.entrance)
        };
        let kept: Vec<Option<RuleSlot>> = steps.iter().map(|step| live(step).map(|(slot, _)| slot)).collect();
        // The label goes to the nearest switch; of equal ones to the last, which Open vSwitch does not credit with other flows' misses.
        let has_label = kept.iter().flatten().any(|&slot| tracker.rule(slot).cookie & cookie::LABEL != 0);
        let new = (0..steps.len()).rev().filter(|&index| kept[index].is_none() && !has_label);
        let label = new.min_by_key(|&index| parts.network[steps[index].entrance.switch].distance());

        let mut setup =
            Setup { flow, begun: parts.now, waiting: 0, steering: Vec::new(), path: Vec::new(), held: Vec::new() };
        for (index, (step, kept)) in steps.iter().zip(kept).enumerate() {
            let flags = [(cookie::INGRESS, Some(0)), (cookie::EGRESS, Some(steps.len() - 1)), (cookie::LABEL, label)];
            let cookie =
                flags.into_iter().filter(|&(_, at)| at == Some(index)).fold(cookie, |cookie, (flag, _)| cookie | flag);
            let slot = kept.unwrap_or_else(|| Self::prepare(parts, flow, step, headers, cookie));
            match kept {
                Some(_) if parts.tracker.rule(slot).out_port() == Some(step.out_port) => {}
                Some(_) => setup.steering.push((slot, Some(step.out_port))),
                None if index == 0 => setup.steering.push((slot, None)),
                None => self.change(parts, &mut setup, FlowCommand::Add, slot),
            }
            setup.path.push(slot);
        }
        if let Some(stale) = self.setups.running.remove(&flow.slot) {
            self.release(parts, stale.held, false);
        }
        self.advance(parts, setup);
    }

    /// Tracks a rule that is about to be added.
    fn prepare(parts: &mut Parts, flow: FlowRef, step: &Step, headers: &Match, cookie: u64) -> RuleSlot {
        let (switch, port) = (step.entrance.switch, step.entrance.port);
        // Overwriting a rule of an earlier flow would lose its final counters.
        let earlier: Vec<_> = parts
            .tracker
            .lookup(switch, PRIORITY, port, headers)
            .filter(|(_, rule)| rule.table == 0)
            .map(|(slot, _)| slot)
            .collect();
        earlier.into_iter().for_each(|slot| delete(parts, slot));
        let matching = headers.clone().with(Field::IN_PORT, port.0);
        let entry = FlowStats {
            priority: PRIORITY,
            matching,
            cookie,
            instructions: forward(step.out_port).into(),
            ..FlowStats::default()
        };
        let slot = parts.tracker.add_rule(parts.now, &parts.network, flow.slot, switch, &entry, State::Pending);
        parts.tracker.start_late(slot);
        parts.tracker.rule_mut(slot).on_path = false;
        slot
    }

    fn change(&mut self, parts: &mut Parts, setup: &mut Setup, what: FlowCommand, slot: RuleSlot) {
        let (switch, entry) = (parts.tracker.rule(slot).switch, parts.tracker.rule(slot).entry());
        // If the switch has just disconnected, the set-up times out.
        setup.waiting += 1;
        if let Some(xid) = command(parts, what, switch, entry) {
            self.setups.unconfirmed.insert(xid, (setup.flow, slot));
            self.setups.unfenced.entry(switch).or_default().push(xid);
        }
    }

    /// Takes a set-up as far as it can go without waiting.
    fn advance(&mut self, parts: &mut Parts, mut setup: Setup) {
        let flow = setup.flow;
        let whole = |&slot: &RuleSlot| {
            parts.tracker.holds(flow, slot) && matches!(parts.tracker.rule(slot).state, State::Pending | State::Live)
        };
        if !setup.path.iter().all(whole) {
            self.tear_down(parts, flow);
            return self.release(parts, setup.held, false);
        }
        if setup.waiting == 0 {
            for (slot, port) in std::mem::take(&mut setup.steering) {
                if let Some(port) = port {
                    parts.tracker.amend(&parts.network, slot, parts.tracker.rule(slot).cookie, &forward(port));
                }
                self.change(
                    parts,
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
        let mut old = parts.tracker.flow(flow.slot).rules.clone();
        old.retain(|slot| !setup.path.contains(slot));
        setup.path.iter().for_each(|&slot| parts.tracker.rule_mut(slot).on_path = true);
        let tracked = parts.tracker.flow_mut(flow.slot);
        tracked.rules = setup.path.iter().chain(&old).copied().collect();
        if !tracked.shown {
            tracked.rate = Rate::since(parts.now);
        }
        tracked.resting = false;
        for slot in old {
            parts.tracker.rule_mut(slot).on_path = false;
            if parts.tracker.rule(slot).state == State::Gone {
                parts.tracker.forget_rule(slot)
            } else {
                delete(parts, slot)
            }
        }
        parts.tracker.show(flow.slot);
        if let Some(routed) = self.routed.of_flow(&parts.tracker.rule(setup.path[0]).headers, flow) {
            (routed.confirmed, routed.resubmitted) = (parts.now, 0);
        }
        self.release(parts, setup.held, true);
    }

    /// Sends waiting packets on: through the tables if their rules are in, and otherwise directly.
    fn release(&mut self, parts: &mut Parts, held: Vec<Packet>, rules_are_in: bool) {
        for packet in held {
            self.held_bytes -= packet.weight();
            if rules_are_in { Self::resubmit(parts, packet) } else { self.deliver_stray(parts, packet) }
        }
    }

    /// Deletes a flow's rules. It ends when their final counters are in.
    pub(super) fn tear_down(&mut self, parts: &mut Parts, flow: FlowRef) {
        if self.setups.is_running(flow)
            && let Some(setup) = self.setups.running.remove(&flow.slot)
        {
            self.release(parts, setup.held, false);
        }
        if parts.tracker.exists(flow) {
            let rules = parts.tracker.flow(flow.slot).rules.clone();
            self.routed.remove(&parts.tracker.rule(rules[0]).headers, flow);
            rules.into_iter().for_each(|slot| delete(parts, slot));
        }
    }

    /// Follows each switch's new flow-mods with one barrier.
    pub(crate) fn flush(&mut self, parts: &mut Parts) {
        for (switch, changes) in std::mem::take(&mut self.setups.unfenced) {
            let xid = parts.network.send(switch, Purpose::Routing, Message::BarrierRequest).unwrap_or(0);
            self.setups.barriers.entry(switch).or_default().push_back((xid, changes));
        }
    }

    pub(crate) fn barrier_reply(&mut self, parts: &mut Parts, switch: SwitchId, xid: u32) {
        let Some(open) = self.setups.barriers.get_mut(&switch) else { return };
        let Some(last) = open.iter().position(|&(barrier, _)| barrier == xid) else { return };
        for change in open.drain(..=last).flat_map(|(_, changes)| changes).collect::<Vec<_>>() {
            let confirmed = self.setups.unconfirmed.remove(&change);
            let Some((flow, slot)) = confirmed.filter(|&(flow, _)| self.setups.is_running(flow)) else {
                continue;
            };
            let Some(mut setup) = self.setups.running.remove(&flow.slot) else { continue };
            if parts.tracker.holds(flow, slot) && parts.tracker.rule(slot).state == State::Pending {
                let rule = parts.tracker.rule_mut(slot);
                (rule.state, rule.seen) = (State::Live, parts.now);
            }
            setup.waiting -= 1;
            self.advance(parts, setup);
        }
    }

    /// Takes an error that answers a flow-mod or a packet-out.
    pub(crate) fn refused(&mut self, parts: &mut Parts, switch: SwitchId, xid: u32, error: &ErrorMessage) {
        let version = parts.network[switch].version;
        if version.is_some_and(|version| error.is_table_full(version)) {
            parts.network.fault(
                switch,
                Fault::TableFull,
                "its table is full; new flows go round it, or through the controller",
            );
            self.paths.set_full(parts.now, switch);
        } else if version.is_some_and(|version| error.is_slave(version)) {
            parts.network.fault(
                switch,
                Fault::RuleRefused,
                "another controller is its master, so CeMon can only read it",
            );
            self.paths.set_full(parts.now, switch);
        } else {
            parts.network.fault(
                switch,
                Fault::RuleRefused,
                format_args!("it refused a message, with error {}.{}", error.kind, error.code),
            );
        }
        if let Some((flow, _)) = self.setups.unconfirmed.remove(&xid) {
            self.tear_down(parts, flow);
        }
    }

    /// Gives up on set-ups that a switch has not confirmed in time.
    pub(super) fn expire_setups(&mut self, parts: &mut Parts) {
        let late = self.setups.running.values().filter(|setup| parts.now - setup.begun >= TIMEOUT);
        for (flow, first) in late.map(|setup| (setup.flow, setup.path[0])).collect::<Vec<_>>() {
            if parts.tracker.holds(flow, first) {
                parts.network.fault(
                    parts.tracker.rule(first).switch,
                    Fault::RuleRefused,
                    "a switch on a flow's path did not confirm its rule",
                );
            }
            self.tear_down(parts, flow);
        }
        let Setups { running, unconfirmed, barriers, .. } = &mut self.setups;
        unconfirmed.retain(|_, (flow, _)| running.get(&flow.slot).is_some_and(|setup| setup.flow == *flow));
        barriers
            .values_mut()
            .for_each(|open| open.retain(|(_, changes)| changes.iter().any(|xid| unconfirmed.contains_key(xid))));
    }
}
