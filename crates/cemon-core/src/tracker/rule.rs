//! One rule on one switch.

use std::num::NonZeroU64;
use std::sync::Arc;

use cemon_openflow::{Action, Field, FlowFilter, FlowStats, Instruction, Match, PortNo, Version};

use super::FlowSlot;
use super::joint::JointState;
use crate::base::{Count, Counter, SwitchId, Time};
use crate::network::Place;

pub(crate) type RuleSlot = u32;

/// The addresses and ports, by which the joiner indexes rules.
pub(crate) const ADDRESS_FIELDS: [Field; 12] = [
    Field::ETH_SRC,
    Field::ETH_DST,
    Field::IPV4_SRC,
    Field::IPV4_DST,
    Field::IPV6_SRC,
    Field::IPV6_DST,
    Field::TCP_SRC,
    Field::TCP_DST,
    Field::UDP_SRC,
    Field::UDP_DST,
    Field::ARP_SPA,
    Field::ARP_TPA,
];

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

/// The fields that a reading touches come first, so that they share few lines of the processor's cache.
#[derive(Debug, Clone)]
#[repr(C)]
pub(crate) struct Rule {
    /// What [`recognize`](super::Tracker::recognize) knows its entry by, if it does.
    pub(super) fingerprint: Option<NonZeroU64>,
    pub(crate) switch: SwitchId,
    pub(crate) flow: FlowSlot,
    pub(crate) counter: Counter,
    /// The flow's total as this rule has it: what it counted, plus the difference to the other rules as far as that is known.
    pub(crate) value: Count,
    /// When the switch last showed that it has the rule, and in the reply to which request.
    pub(crate) seen: Time,
    pub(crate) seen_in: u32,
    pub(crate) joint: JointState,
    pub(super) activity: super::activity::Activity,
    pub(crate) state: State,
    /// False once its flow has been routed another way.
    pub(crate) on_path: bool,
    /// Whether its final counters came.
    pub(super) finished: bool,
    /// Whether `value` was set from the total of a running flow, so that it may lack the packets since the flow's last reading.
    pub(crate) late: bool,

    pub(crate) table: u8,
    pub(crate) priority: u16,
    pub(crate) entry_bytes: u16,
    /// [`PortNo::ANY`] if it matches on none.
    pub(crate) in_port: PortNo,
    /// The rest of its match, shared with the rules that have the same.
    pub(crate) headers: Arc<Match>,
    pub(crate) instructions: Arc<Vec<Instruction>>,
    pub(crate) cookie: u64,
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
        whole_match(self.in_port, &self.headers)
    }

    pub(crate) fn outputs(&self) -> impl Iterator<Item = PortNo> {
        self.instructions.iter().flat_map(Instruction::actions).filter_map(Action::out_port)
    }

    /// Whether a filter that names no input port selects it.
    pub(crate) fn is_under(&self, filter: &FlowFilter) -> bool {
        let FlowFilter { table, out_port, cookie, cookie_mask, matching } = filter;
        (self.cookie ^ cookie) & cookie_mask == 0
            && table.is_none_or(|table| table == self.table)
            && out_port.is_none_or(|wanted| self.outputs().any(|port| port == wanted))
            && matching.covers(&self.headers)
    }

    /// Whether any filter selects it.
    pub(crate) fn is_selected_by(&self, filter: &FlowFilter) -> bool {
        match split(&filter.matching) {
            (PortNo::ANY, _) => self.is_under(filter),
            (port, matching) => port == self.in_port && self.is_under(&FlowFilter { matching, ..*filter }),
        }
    }

    /// Whether it is sure that a switch's filters treat it as its entry suggests. An unknown action may hide an output,
    /// and an entry can show other fields, or a VLAN priority, with another mask than the rule has.
    pub(crate) fn is_ordinary(&self) -> bool {
        let is_odd = |field: Field| field.width().is_none() || [Field::PACKET_TYPE, Field::VLAN_PCP].contains(&field);
        let mut actions = self.instructions.iter().flat_map(Instruction::actions);
        !self
            .headers
            .fields()
            .any(|entry| is_odd(entry.field) || entry.field == Field::VLAN_VID && entry.mask.is_some())
            && !actions.any(|action| matches!(action, Action::Other { .. }) && action.equivalent().is_none())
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
}

/// The bytes of a rule's entry in a reply, or 0 if the version is not known or cannot express it.
pub(super) fn entry_bytes(entry: FlowStats, version: Option<Version>) -> u16 {
    let listed = FlowStats { duration: Some(std::time::Duration::ZERO), ..entry };
    version.and_then(|version| listed.encoded_len(version)).map_or(0, |len| len as u16)
}

/// Whether a match has no address or port, so that finding the rules that overlap it takes a walk of the table.
pub(crate) fn is_wide(matching: &Match) -> bool {
    !matching.fields().any(|entry| ADDRESS_FIELDS.contains(&entry.field))
}

/// Undoes [`split`].
pub(crate) fn whole_match(in_port: PortNo, headers: &Match) -> Match {
    if in_port == PortNo::ANY { headers.clone() } else { headers.clone().with(Field::IN_PORT, in_port.0) }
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
    assert!(size_of::<Rule>() <= 112 && size_of::<super::Flow>() <= 224);
}
