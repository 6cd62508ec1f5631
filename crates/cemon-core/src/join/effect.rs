//! What a rule does with its packets, as far as joining cares: where they go, and with which headers.

use std::collections::BTreeMap;

use cemon_openflow::{Action, Field, Instruction, Match, PortNo};
use smallvec::SmallVec;

use super::Apart;
use crate::tracker::rule::Rule;

/// Each group's buckets.
pub(crate) type Groups = BTreeMap<u32, Vec<Vec<Action>>>;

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
    /// The fields that may change, and the new values of those for which that is known.
    pub(super) fields: SmallVec<[Field; 2]>,
    pub(super) values: Match,
    pub(super) resizes: bool,
}

impl Rewrite {
    fn forget(&mut self, field: Field) {
        self.fields.push(field);
        self.values.remove(field);
    }

    fn set(&mut self, values: &Match) {
        for entry in values.fields() {
            self.fields.push(entry.field);
            self.values.set(entry);
        }
    }

    /// What is known afterwards of packets that had these headers.
    pub(super) fn after(&self, headers: &Match) -> Match {
        let mut after = headers.filtered(|field| !self.fields.contains(&field));
        self.values.fields().for_each(|entry| after.set(entry));
        after
    }

    /// Which packets with `headers` can come out as packets with `wanted`.
    pub(super) fn before(&self, headers: &Match, wanted: &Match) -> Option<Match> {
        headers
            .intersection(&wanted.filtered(|field| !self.fields.contains(&field)))
            .filter(|_| self.values.overlaps(wanted))
    }
}

#[derive(Debug, Default)]
pub(super) struct Effect {
    pub(super) exits: SmallVec<[(Target, Rewrite); 1]>,
    /// Whether it does something that is not understood, so that any packet may come out anywhere.
    pub(super) opaque: bool,
    pub(super) uses_group: bool,
    metered: bool,
}

/// The start of Nicira's "resubmit to a table" for the same input port, which is how 1.0 shows a goto.
const RESUBMIT: [u8; 8] = [0, 0, 0x23, 0x20, 0, 14, 0xff, 0xf8];

impl Effect {
    pub(super) fn of(rule: &Rule, groups: &Groups) -> Self {
        let (mut effect, mut rewrite) = (Self::default(), Rewrite::default());
        let (mut written, mut next) = (Vec::new(), None);
        for instruction in rule.instructions.iter() {
            match instruction {
                Instruction::Apply(actions) => effect.run(rule, actions, &mut rewrite, Some(groups)),
                Instruction::Write(actions) => written.clone_from(actions),
                Instruction::WriteMetadata { value, mask } => {
                    rewrite.forget(Field::METADATA);
                    rewrite.set(&Match::any().with_masked(Field::METADATA, *value, *mask));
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
            match action {
                Action::Output { port: PortNo::CONTROLLER | PortNo::LOCAL, .. } => {}
                Action::Output { port, .. } if port.is_physical() => {
                    // A switch does not send a packet back out of the port that it came in on.
                    self.exits.extend((*port != rule.in_port).then(|| (Target::Port(*port), rewrite.clone())));
                }
                Action::Output { port, .. } => {
                    let mut rewrite = rewrite.clone();
                    if *port == PortNo::NORMAL {
                        [Field::VLAN_VID, Field::VLAN_PCP].into_iter().for_each(|field| rewrite.forget(field));
                    }
                    self.exits.push((Target::Flood, rewrite));
                }
                Action::Group(group) => {
                    self.uses_group = true;
                    let buckets = groups.and_then(|groups| groups.get(group));
                    self.opaque |= buckets.is_none();
                    buckets.into_iter().flatten().for_each(|bucket| self.run(rule, bucket, &mut rewrite.clone(), None));
                }
                Action::PushVlan(_) | Action::PopVlan => {
                    [Field::VLAN_VID, Field::VLAN_PCP].into_iter().for_each(|field| rewrite.forget(field));
                    rewrite.resizes = true;
                }
                Action::SetField(values) => {
                    // In 1.0, setting a VLAN field adds a tag where there is none.
                    let tagged = rule.headers.exact(Field::VLAN_VID).is_some_and(|vid| vid != 0);
                    rewrite.resizes |= !tagged && values.get(Field::VLAN_VID).or(values.get(Field::VLAN_PCP)).is_some();
                    self.opaque |= values.get(Field::IN_PORT).is_some()
                        || values.fields().any(|entry| entry.field.is_nicira_header());
                    rewrite.set(values);
                }
                Action::SetQueue(_) | Action::DecrementTtl => {}
                // The rewrites of 1.0 that do not name their field.
                Action::Other { kind: 8, .. } => rewrite.forget(Field::IP_DSCP),
                Action::Other { kind: kind @ (9 | 10), body } => {
                    let fields =
                        if *kind == 9 { [Field::TCP_SRC, Field::UDP_SRC] } else { [Field::TCP_DST, Field::UDP_DST] };
                    fields.into_iter().for_each(|field| rewrite.forget(field));
                    if let Some(((src, dst), port)) = rule
                        .headers
                        .exact(Field::IP_PROTO)
                        .and_then(|proto| Field::ports_of(proto as u8))
                        .zip(body.first_chunk())
                    {
                        rewrite.set(&Match::any().with(if *kind == 9 { src } else { dst }, u16::from_be_bytes(*port)));
                    }
                }
                Action::Other { kind: 0xffff, body } if index + 1 == actions.len() && groups.is_some() => {
                    match body.strip_prefix(&RESUBMIT) {
                        Some(&[table, ..]) if table > rule.table && table != u8::MAX => {
                            self.exits.push((Target::Table(table), rewrite.clone()))
                        }
                        _ => self.opaque = true,
                    }
                }
                _ => self.opaque = true,
            }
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
