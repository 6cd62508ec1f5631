//! What the switch does with a frame.

use cemon_core::Time;
use cemon_openflow::{Action, Field, Instruction, Message, PacketIn, PortNo, Version};

use super::Switch;
use crate::packet::Frame;

const TAGGED: u16 = 0x1000;
const TAG_LEN: u32 = 4;

/// Counts the copies of a frame that is this long.
fn add(packets: &mut Option<u64>, bytes: &mut Option<u64>, copies: u32, len: u32) {
    *packets = packets.map(|count| count + u64::from(copies));
    *bytes = bytes.map(|count| count + u64::from(copies) * u64::from(len));
}

/// When a frame shows in the counters of its rules. As on Open vSwitch, one from the controller shows at once.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Counted {
    AtOnce,
    AtNextRefresh,
}

impl Switch {
    /// Takes a frame at a port.
    pub(crate) fn arrive(&mut self, now: Time, port: PortNo, frame: Frame) {
        if let Some((_, counters)) = self.ports.get_mut(&port).filter(|(port, _)| port.is_up()) {
            add(&mut counters.rx_packets, &mut counters.rx_bytes, frame.copies, frame.len);
            self.run_tables(now, port, frame, Counted::AtNextRefresh);
        }
    }

    pub(super) fn run_tables(&mut self, now: Time, in_port: PortNo, mut frame: Frame, counted: Counted) {
        frame.fields = frame.fields.with(Field::IN_PORT, in_port.0);
        // Like Open vSwitch, every table counts the length with which the frame came in.
        let (mut table, mut set, len) = (Some(0), Vec::new(), frame.len);
        while let Some(current) = table.take() {
            let Some(slot) = self.tables.lookup(current, &frame.fields) else {
                if self.version == Version::V1_0 {
                    self.hand_over(in_port, &frame, true);
                }
                return;
            };
            let refreshed = self.refreshed(now);
            let rule = &mut self.tables.rules[slot];
            let (packets, bytes) = if rule.used >= refreshed { rule.unpublished } else { (0, 0) };
            let copies = if counted == Counted::AtOnce { 0 } else { u64::from(frame.copies) };
            rule.unpublished = (packets + copies, bytes + copies * u64::from(len));
            add(&mut rule.entry.packets, &mut rule.entry.bytes, frame.copies, len);
            rule.used = now;
            frame.missed = rule.entry.priority == 0 && rule.entry.matching.is_any();
            for instruction in rule.entry.instructions.clone().iter().cloned() {
                match instruction {
                    Instruction::Apply(actions) => self.act(in_port, &actions, &mut frame),
                    Instruction::Write(actions) => {
                        set.retain(|old: &Action| {
                            actions.iter().all(|new| std::mem::discriminant(old) != std::mem::discriminant(new))
                        });
                        set.extend(actions);
                    }
                    Instruction::Clear => set.clear(),
                    Instruction::GotoTable(next) if next > current => table = Some(next),
                    _ => {}
                }
            }
        }
        set.sort_by_key(|action| matches!(action, Action::Output { .. }));
        self.act(in_port, &set, &mut frame);
    }

    pub(super) fn act(&mut self, in_port: PortNo, actions: &[Action], frame: &mut Frame) {
        for action in actions {
            let tagged = frame.fields.exact(Field::VLAN_VID) != Some(0);
            match action {
                Action::Output { port: PortNo::CONTROLLER, .. } => {
                    self.hand_over(in_port, frame, frame.missed && self.version != Version::V1_0)
                }
                Action::Output { port: PortNo::IN_PORT, .. } => self.emit(in_port, frame),
                Action::Output { port: PortNo::FLOOD | PortNo::ALL | PortNo::NORMAL, .. } => {
                    let others: Vec<_> = self.ports.keys().copied().filter(|&port| port != in_port).collect();
                    others.into_iter().for_each(|port| self.emit(port, frame));
                }
                Action::Output { port, .. } if *port != in_port => self.emit(*port, frame),
                Action::Group(group) => {
                    // Taking the group out while it runs ends a chain of groups that leads back to it.
                    if let Some(buckets) = self.groups.remove(group) {
                        buckets.iter().for_each(|bucket| self.act(in_port, bucket, &mut frame.clone()));
                        self.groups.insert(*group, buckets);
                    }
                }
                Action::SetField(set) => {
                    set.fields().for_each(|field| frame.fields.set(field));
                    frame.len += if !tagged && set.get(Field::VLAN_VID).is_some() { TAG_LEN } else { 0 };
                }
                Action::PushVlan(_) if !tagged => {
                    (frame.fields, frame.len) =
                        (frame.fields.clone().with(Field::VLAN_VID, TAGGED), frame.len + TAG_LEN);
                }
                Action::PopVlan if tagged => {
                    (frame.fields, frame.len) =
                        (frame.fields.clone().with(Field::VLAN_VID, 0u16), frame.len.saturating_sub(TAG_LEN));
                }
                _ => {}
            }
        }
    }

    fn emit(&mut self, port: PortNo, frame: &Frame) {
        if let Some((_, counters)) = self.ports.get_mut(&port).filter(|(port, _)| port.is_up()) {
            add(&mut counters.tx_packets, &mut counters.tx_bytes, frame.copies, frame.len);
            self.emitted.push((port, frame.clone()));
        }
    }

    fn hand_over(&mut self, in_port: PortNo, frame: &Frame, missed: bool) {
        let (data, reason) = (frame.bytes(), u8::from(!missed));
        let total_len = data.len() as u16;
        let message = Message::PacketIn(PacketIn { total_len, in_port, reason, data, ..PacketIn::default() });
        (0..frame.copies).for_each(|_| self.announce(&message));
    }
}
