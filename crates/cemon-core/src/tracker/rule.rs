use std::sync::Arc;

use cemon_openflow::{Action, Field, FlowStats, Instruction, Match, PortNo, Version};

use super::FlowSlot;
use super::joint::JointState;
use crate::meter::{Count, Odometer};
use crate::network::Place;
use crate::{SwitchId, Time};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    /// The controller has sent it, and the switch has not confirmed.
    Pending,
    Live,
    /// It is out of the table or about to be, and its final counters may still come.
    Leaving,
    /// It is kept only as a part of its flow's path.
    Gone,
}

/// One rule on one switch.
#[derive(Debug, Clone)]
pub(crate) struct Rule {
    pub(crate) switch: SwitchId,
    pub(crate) flow: FlowSlot,
    pub(crate) table: u8,
    pub(crate) priority: u16,
    /// [`PortNo::ANY`] if it matches on none.
    pub(crate) in_port: PortNo,
    /// The rest of its match, shared with the rules that have the same.
    pub(crate) headers: Arc<Match>,
    pub(crate) instructions: Arc<Vec<Instruction>>,
    pub(crate) cookie: u64,
    pub(crate) entry_bytes: u16,
    pub(crate) state: State,
    /// False once its flow has been routed another way.
    pub(crate) on_path: bool,
    /// Whether its final counters came.
    pub(crate) finished: bool,
    pub(crate) joint: JointState,
    pub(crate) odometer: Odometer,
    pub(crate) pulse: super::pulse::Pulse,
    /// The flow's total as this rule has it: what it counted, plus the difference to the other rules as far as that is known.
    pub(crate) value: Count,
    /// Whether `value` was set from the total of a running flow, so that it may lack the packets since the flow's last reading.
    pub(crate) late: bool,
    /// When the switch last showed that it has the rule, and in the reply to which request.
    pub(crate) seen: Time,
    pub(crate) seen_in: u32,
}

/// What a rule is looked up by: its priority, input port and headers. Not its table, which a flow-removed message of 1.0 lacks.
pub(super) type RuleKey<'a> = (u16, PortNo, &'a [u8]);

impl Rule {
    pub(super) fn key(&self) -> RuleKey<'_> {
        (self.priority, self.in_port, self.headers.key().1)
    }

    pub(crate) fn is_readable(&self) -> bool {
        self.state == State::Live && self.on_path
    }

    pub(crate) fn matching(&self) -> Match {
        let headers = Match::clone(&self.headers);
        if self.in_port == PortNo::ANY { headers } else { headers.with(Field::IN_PORT, self.in_port.0) }
    }

    pub(crate) fn outputs(&self) -> impl Iterator<Item = PortNo> {
        self.instructions.iter().flat_map(Instruction::actions).filter_map(|action| match action {
            Action::Output { port, .. } => Some(*port),
            _ => None,
        })
    }

    /// The port that it sends to, if there is just one.
    pub(crate) fn out_port(&self) -> Option<PortNo> {
        let mut outputs = self.outputs();
        outputs.next().filter(|_| outputs.next().is_none())
    }

    pub(crate) fn entrance(&self) -> Place {
        Place { switch: self.switch, port: self.in_port }
    }

    pub(crate) fn exit(&self) -> Option<Place> {
        Some(Place { switch: self.switch, port: self.out_port()? })
    }

    /// The rule as a switch would list it, without counters.
    pub(crate) fn entry(&self) -> FlowStats {
        FlowStats {
            table: self.table,
            priority: self.priority,
            matching: self.matching(),
            cookie: self.cookie,
            instructions: self.instructions[..].into(),
            duration: Some(std::time::Duration::ZERO),
            ..FlowStats::default()
        }
    }

    pub(super) fn measure(&mut self, version: Option<Version>) {
        self.entry_bytes = version.and_then(|version| self.entry().encoded_len(version)).map_or(0, |len| len as u16);
    }
}

/// Splits a match into its input port and the rest.
pub(crate) fn split(matching: &Match) -> (PortNo, Match) {
    let (port, mut headers) = (matching.in_port(), matching.clone());
    if port.is_some() {
        headers.remove(Field::IN_PORT);
    }
    (port.unwrap_or(PortNo::ANY), headers)
}

#[test]
fn four_million_rules_take_no_more_room_than_the_scaling_page_says() {
    assert!(size_of::<Rule>() <= 104 && size_of::<super::Flow>() <= 224);
}
