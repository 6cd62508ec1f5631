//! What a rule does with its packets, as far as joining cares: where they go, and with which headers.

use cemon_openflow::{Action, Equivalent, Field, Instruction, Match, PortNo};
use smallvec::SmallVec;

use crate::network::Groups;
use crate::tracker::Apart;
use crate::tracker::rule::Rule;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Target {
    Port(PortNo),
    /// Any port at all.
    Flood,
    Table(u8),
}

/// Changes to a packet's headers.
#[derive(Debug, Clone, Default)]
pub(super) struct Rewrite {
    /// The fields that may change to anything, and then the bits that get known values.
    unknown: SmallVec<[Field; 2]>,
    pub(super) values: Match,
    pub(super) resizes: bool,
}

impl Rewrite {
    /// The fields that may change.
    pub(super) fn fields(&self) -> impl Iterator<Item = Field> {
        self.unknown.iter().copied().chain(self.values.fields().map(|entry| entry.field))
    }

    pub(super) fn is_none(&self) -> bool {
        self.unknown.is_empty() && self.values.is_any()
    }

    fn forget(&mut self, fields: impl IntoIterator<Item = Field>) {
        for field in fields {
            self.unknown.push(field);
            self.values.remove(field);
        }
    }

    /// What is known afterwards of packets that had these headers.
    pub(super) fn after(&self, headers: &Match) -> Match {
        let mut after = headers.filtered(|field| !self.unknown.contains(&field));
        self.values.fields().for_each(|entry| after.overwrite(entry));
        after
    }

    /// Which packets with `headers` can come out as packets with `wanted`.
    pub(super) fn before(&self, headers: &Match, wanted: &Match) -> Option<Match> {
        let mut kept = wanted.filtered(|field| !self.unknown.contains(&field));
        self.values.fields().for_each(|entry| kept.remove_bits(entry));
        headers.intersection(&kept).filter(|_| self.values.overlaps(wanted))
    }
}

#[derive(Debug, Default)]
pub(super) struct Effect {
    pub(super) exits: SmallVec<[(Target, Rewrite); 1]>,
    /// Whether the rule does something that is not understood, so that any packet may come out anywhere.
    pub(super) opaque: bool,
    pub(super) uses_group: bool,
    metered: bool,
}

const PACKET_MARK: Field = Field::new(1, 33);
const VLAN: [Field; 2] = [Field::VLAN_VID, Field::VLAN_PCP];
/// The fields that a switch keeps in the place of the source port, and of the destination port.
const TRANSPORT: [[Field; 5]; 2] = [
    [Field::TCP_SRC, Field::UDP_SRC, Field::SCTP_SRC, Field::ICMPV4_TYPE, Field::ICMPV6_TYPE],
    [Field::TCP_DST, Field::UDP_DST, Field::SCTP_DST, Field::ICMPV4_CODE, Field::ICMPV6_CODE],
];

impl Effect {
    pub(super) fn of(rule: &Rule, groups: &Groups) -> Self {
        let (mut effect, mut rewrite) = (Self::default(), Rewrite::default());
        let (mut written, mut next) = (Vec::new(), None);
        for instruction in rule.instructions.iter() {
            match instruction {
                Instruction::Apply(actions) => effect.run(rule, actions, &mut rewrite, Some(groups)),
                Instruction::Write(actions) => written.clone_from(actions),
                Instruction::WriteMetadata { value, mask } => {
                    effect.set(rule, &Match::any().with_masked(Field::METADATA, *value, *mask), &mut rewrite);
                }
                Instruction::GotoTable(table) => next = Some(*table),
                Instruction::Meter(_) => effect.metered = true,
                Instruction::Clear => {}
                _ => effect.opaque = true,
            }
        }
        // Written actions run at the end of the pipeline, which is here only if there is no next table.
        effect.opaque |= next.is_some_and(|table| table <= rule.table || !written.is_empty());
        effect.exits.extend(next.map(|table| (Target::Table(table), rewrite.clone())));
        written.sort_by_key(|action| matches!(action, Action::Output { .. } | Action::Group(_)));
        effect.run(rule, &written, &mut rewrite, Some(groups));
        effect
    }

    /// `groups` is `None` inside a group.
    fn run(&mut self, rule: &Rule, actions: &[Action], rewrite: &mut Rewrite, groups: Option<&Groups>) {
        for (index, action) in actions.iter().enumerate() {
            match (action, action.equivalent()) {
                (&Action::Output { port, .. }, _) | (_, Some(Equivalent::Output(port))) => {
                    self.output(rule, port, rewrite)
                }
                (Action::Group(group), _) => {
                    self.uses_group = true;
                    let buckets = groups.and_then(|groups| groups.get(group));
                    self.opaque |= buckets.is_none();
                    buckets.into_iter().flatten().for_each(|bucket| self.run(rule, bucket, &mut rewrite.clone(), None));
                }
                (Action::PushVlan(_) | Action::PopVlan, _) => {
                    rewrite.forget(VLAN);
                    rewrite.resizes = true;
                }
                (Action::SetField(values), _) => self.set(rule, values, rewrite),
                (_, Some(Equivalent::Set(values))) => self.set(rule, &values, rewrite),
                (_, Some(Equivalent::SetTransportPort(side, port))) => {
                    match rule.headers.exact(Field::IP_PROTO).and_then(|proto| Field::ports_of(proto as u8)) {
                        Some(fields) => {
                            self.set(rule, &Match::any().with(<[Field; 2]>::from(fields)[side], port), rewrite)
                        }
                        None => rewrite.forget(TRANSPORT[side]),
                    }
                }
                (Action::DecrementTtl, _) | (_, Some(Equivalent::DecrementTtl)) => {
                    // A packet whose time is up counts as lost on the way, unless the rule is known to get only such.
                    self.opaque |= rewrite.after(&rule.headers).exact(Field::IP_TTL).is_some_and(|ttl| ttl <= 1);
                    rewrite.forget([Field::IP_TTL]);
                }
                (_, Some(Equivalent::Meter)) => self.metered = true,
                // As the last action, and to a later table, this is how 1.0 shows a goto.
                (_, Some(Equivalent::Resubmit(table)))
                    if table > rule.table && index + 1 == actions.len() && groups.is_some() =>
                {
                    self.exits.push((Target::Table(table), rewrite.clone()));
                }
                (Action::SetQueue(_), _) | (_, Some(Equivalent::Nothing)) => {}
                _ => self.opaque = true,
            }
        }
    }

    fn output(&mut self, rule: &Rule, port: PortNo, rewrite: &Rewrite) {
        let mut rewrite = rewrite.clone();
        match port {
            PortNo::CONTROLLER | PortNo::LOCAL => {}
            // A switch does not send a packet back out of the port that it came in on.
            _ if port.is_physical() => {
                self.exits.extend((port != rule.in_port).then_some((Target::Port(port), rewrite)))
            }
            _ => {
                rewrite.forget(VLAN.into_iter().filter(|_| port == PortNo::NORMAL));
                self.exits.push((Target::Flood, rewrite));
            }
        }
    }

    fn set(&mut self, rule: &Rule, values: &Match, rewrite: &mut Rewrite) {
        for entry in values.fields() {
            let field = entry.field;
            // Setting a VLAN field adds a tag where there is none.
            if VLAN.contains(&field) && rewrite.after(&rule.headers).exact(Field::VLAN_VID).is_none_or(|vid| vid == 0) {
                rewrite.forget(VLAN);
                rewrite.resizes = true;
            }
            // A field that is not known may be another name for any header.
            let is_known =
                field.width().is_some() || field.is_register() || [Field::IP_TTL, PACKET_MARK].contains(&field);
            self.opaque |= !is_known || [Field::IN_PORT, Field::ETH_TYPE, Field::IP_PROTO].contains(&field);
            rewrite.values.overwrite(entry);
        }
    }

    /// The one place that every packet goes to.
    pub(super) fn sole(&self) -> Result<&(Target, Rewrite), Apart> {
        match &self.exits[..] {
            _ if self.uses_group => Err(Apart::Group),
            _ if self.opaque => Err(Apart::UnknownAction),
            _ if self.metered => Err(Apart::Metered),
            [] => Err(Apart::Stops),
            [exit] if exit.0 != Target::Flood => Ok(exit),
            _ => Err(Apart::Copies),
        }
    }
}
