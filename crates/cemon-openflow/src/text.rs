//! Matches and actions as `ovs-ofctl` writes them.

use std::net::IpAddr;

use crate::matching::field::EXPERIMENTER;
use crate::matching::v10::TAGGED;
use crate::{Action, Field, FieldMatch, FlowStats, Instruction, Match, PortNo};

/// An error is a cause that names the offending text.
type Parsed<T> = Result<T, String>;

/// What stands for an action that the model does not know.
fn unknown(text: &str) -> Action {
    Action::Other { kind: 0xffff, body: text.bytes().take(12).collect() }
}

/// Splits at separators that are outside brackets and quotes.
fn split(text: &str, is_separator: impl Fn(char) -> bool) -> impl Iterator<Item = &str> {
    let (mut depth, mut quoted) = (0usize, false);
    let at_top = move |c: char| {
        match c {
            '"' => quoted = !quoted,
            '(' | '[' => depth += 1,
            ')' | ']' => depth = depth.saturating_sub(1),
            _ => {}
        }
        depth == 0 && !quoted && is_separator(c)
    };
    text.split(at_top).map(str::trim).filter(|part| !part.is_empty())
}

fn number<T: TryFrom<u128>>(text: &str) -> Parsed<T> {
    let parsed = text.strip_prefix("0x").map_or_else(|| text.parse(), |hex| u128::from_str_radix(hex, 16));
    parsed.ok().and_then(|number| number.try_into().ok()).ok_or_else(|| format!("{text:?} is not a number that fits"))
}

fn port(text: &str) -> Parsed<PortNo> {
    let reserved =
        (PortNo::IN_PORT.0..=PortNo::ANY.0).map(PortNo).find(|port| port.to_string().eq_ignore_ascii_case(text));
    let by_name = |_| format!("the port {text} is given by name; dump the rules with `ovs-ofctl --no-names`");
    reserved.map_or_else(|| number(text).map(PortNo).map_err(by_name), Ok)
}

/// A number, an Ethernet address or an IP address.
fn value(text: &str) -> Parsed<u128> {
    let octets: Vec<_> = text.split(':').map(|octet| u8::from_str_radix(octet, 16)).collect();
    match text.parse::<IpAddr>() {
        _ if octets.len() == 6 && octets.iter().all(Result::is_ok) => {
            Ok(octets.into_iter().flatten().fold(0, |mac, octet| mac << 8 | u128::from(octet)))
        }
        Ok(IpAddr::V4(address)) => Ok(address.to_bits().into()),
        Ok(IpAddr::V6(address)) => Ok(address.to_bits()),
        Err(_) => number(text).map_err(|_| format!("{text:?} is neither a number nor an address")),
    }
}

impl Match {
    /// Adds a field from its text, such as `10.0.0.0/8`, `02:00:00:00:00:01` or `0x10/0xf0`.
    pub fn with_text(self, field: Field, text: &str) -> Result<Self, String> {
        if field == Field::IN_PORT {
            return Ok(self.with(field, port(text)?.0));
        }
        let (given, mask) = text.split_once('/').map_or((text, None), |(given, mask)| (given, Some(mask)));
        let bits = field.width().unwrap_or(8) as u32 * 8;
        let mask = match mask.map(|mask| (mask, mask.parse::<u32>())) {
            Some((_, Ok(len))) if given.parse::<IpAddr>().is_ok() => {
                let spare = bits.checked_sub(len).ok_or_else(|| format!("the prefix of {text:?} is too long"))?;
                u128::MAX.checked_shl(spare).unwrap_or(0)
            }
            Some((mask, _)) => value(mask)?,
            None => u128::MAX,
        };
        let given = Some(value(given)?).filter(|given| given.checked_shr(bits).unwrap_or(0) == 0);
        Ok(self.with_masked(field, given.ok_or_else(|| format!("{text:?} does not fit the field {field}"))?, mask))
    }
}

/// The field that a name stands for, given the fields before it.
fn field(name: &str, so_far: &Match) -> Option<Field> {
    let (eth_type, proto) = (so_far.exact(Field::ETH_TYPE), so_far.exact(Field::IP_PROTO));
    let (arp, icmp6, ports) =
        (eth_type == Some(0x806), proto == Some(58), proto.and_then(|proto| Field::ports_of(proto as u8)));
    Some(match name {
        "dl_src" => Field::ETH_SRC,
        "dl_dst" => Field::ETH_DST,
        "dl_type" => Field::ETH_TYPE,
        "dl_vlan_pcp" => Field::VLAN_PCP,
        "nw_src" | "ip_src" => {
            if arp {
                Field::ARP_SPA
            } else {
                Field::IPV4_SRC
            }
        }
        "nw_dst" | "ip_dst" => {
            if arp {
                Field::ARP_TPA
            } else {
                Field::IPV4_DST
            }
        }
        "nw_proto" => {
            if arp {
                Field::ARP_OP
            } else {
                Field::IP_PROTO
            }
        }
        "tp_src" => ports?.0,
        "tp_dst" => ports?.1,
        "icmp_type" => {
            if icmp6 {
                Field::ICMPV6_TYPE
            } else {
                Field::ICMPV4_TYPE
            }
        }
        "icmp_code" => {
            if icmp6 {
                Field::ICMPV6_CODE
            } else {
                Field::ICMPV4_CODE
            }
        }
        "nd_target" => Field::IPV6_ND_TARGET,
        "tun_id" => Field::TUNNEL_ID,
        "tcp_flags" | "packet_type" => return None,
        _ => Field::named(name)
            .or_else(|| Some(Field::new(1, name.strip_prefix("reg")?.parse().ok().filter(|&n: &u8| n < 16)?)))?,
    })
}

fn add_to_match(matching: Match, name: &str, text: Option<&str>) -> Parsed<Match> {
    let protocols = [
        ("ip", 0x800u16, None),
        ("ipv6", 0x86dd, None),
        ("arp", 0x806, None),
        ("rarp", 0x8035, None),
        ("mpls", 0x8847, None),
        ("mplsm", 0x8848, None),
        ("icmp", 0x800, Some(1u8)),
        ("tcp", 0x800, Some(6)),
        ("udp", 0x800, Some(17)),
        ("sctp", 0x800, Some(132)),
        ("icmp6", 0x86dd, Some(58)),
        ("tcp6", 0x86dd, Some(6)),
        ("udp6", 0x86dd, Some(17)),
        ("sctp6", 0x86dd, Some(132)),
    ];
    let Some(text) = text else {
        let &(_, eth_type, proto) = protocols
            .iter()
            .find(|protocol| protocol.0 == name)
            .ok_or_else(|| format!("{name:?} is not a match field"))?;
        return Ok(proto
            .into_iter()
            .fold(matching.with(Field::ETH_TYPE, eth_type), |matching, proto| matching.with(Field::IP_PROTO, proto)));
    };
    match (name, field(name, &matching)) {
        ("dl_vlan", _) => {
            number(text).map(|vid: u16| matching.with(Field::VLAN_VID, if vid == 0xffff { 0 } else { vid | TAGGED }))
        }
        ("vlan_tci", _) => {
            let (tci, mask) = text.split_once('/').unwrap_or((text, "0xffff"));
            Ok(crate::matching::nicira::with_tci(matching, number(tci)?, number(mask)?))
        }
        ("nw_tos", _) => number(text).map(|tos: u8| matching.with(Field::IP_DSCP, tos >> 2)),
        (_, Some(field)) => matching.with_text(field, text),
        // Kept as text, under a number that follows from its name: it keeps rules apart, and never shows them to be disjoint.
        (_, None) => {
            let (number, whole) =
                (name.bytes().fold(0u8, |sum, byte| sum.wrapping_mul(31).wrapping_add(byte)), format!("{name}={text}"));
            let mut unknown = Match::any();
            unknown.set(FieldMatch { field: Field::new(EXPERIMENTER, number), value: whole.as_bytes(), mask: None });
            Ok(matching.intersection(&unknown).unwrap_or(matching))
        }
    }
}

fn action(text: &str, matching: &Match) -> Parsed<Action> {
    let (name, argument) = text.split_once(':').filter(|(name, _)| !name.contains('(')).unwrap_or((text, ""));
    let set = |name: &str, text| {
        Ok(match field(name, matching) {
            Some(field) => Action::SetField(Match::any().with_text(field, text)?.into()),
            None => unknown(name),
        })
    };
    Ok(match name {
        "output" if argument.contains('[') => unknown(text),
        "output" => Action::output(port(argument)?),
        "controller" | "normal" | "flood" | "all" | "local" | "in_port" => Action::output(port(name)?),
        "group" => Action::Group(number(argument)?),
        "push_vlan" => Action::PushVlan(number(argument)?),
        "pop_vlan" | "strip_vlan" => Action::PopVlan,
        "set_queue" => Action::SetQueue(number(argument)?),
        "dec_ttl" => Action::DecrementTtl,
        "mod_vlan_vid" | "set_vlan_vid" => {
            Action::SetField(Match::any().with(Field::VLAN_VID, number::<u16>(argument)? | TAGGED).into())
        }
        "set_field" => match argument.rsplit_once("->").ok_or_else(|| format!("{text:?} names no field"))? {
            (vid, "vlan_vid") if !vid.contains('/') => {
                Action::SetField(Match::any().with(Field::VLAN_VID, number::<u16>(vid)? | TAGGED).into())
            }
            (new, name) => return set(name, new),
        },
        lower => match lower.strip_prefix("mod_") {
            Some(name) => return set(name, argument),
            None => number(text).map_or_else(|_| unknown(text), |port| Action::output(PortNo(port))),
        },
    })
}

fn instructions(text: &str, matching: &Match) -> Parsed<Vec<Instruction>> {
    let (mut instructions, mut applied) = (Vec::new(), Vec::new());
    let mut parts = split(text, |c| c == ',').filter(|part| *part != "drop").peekable();
    while let Some(part) = parts.next() {
        let inside = |name: &str| part.strip_prefix(name)?.strip_suffix(')');
        let resubmit = inside("resubmit(,").filter(|_| parts.peek().is_none()).and_then(|table| table.parse().ok());
        instructions.push(match (part.split_once(':'), inside("write_actions("), resubmit) {
            (_, Some(list), _) => {
                Instruction::Write(split(list, |c| c == ',').map(|part| action(part, matching)).collect::<Parsed<_>>()?)
            }
            (.., Some(table)) => Instruction::GotoTable(table),
            (Some(("goto_table", table)), ..) => Instruction::GotoTable(number(table)?),
            (Some(("meter", meter)), ..) => Instruction::Meter(number(meter)?),
            (Some(("write_metadata", bits)), ..) => {
                let (value, mask) = bits.split_once('/').unwrap_or((bits, "0xffffffffffffffff"));
                Instruction::WriteMetadata { value: number(value)?, mask: number(mask)? }
            }
            _ if part == "clear_actions" => Instruction::Clear,
            _ => {
                applied.push(action(part, matching)?);
                continue;
            }
        });
    }
    Ok((!applied.is_empty()).then_some(Instruction::Apply(applied)).into_iter().chain(instructions).collect())
}

impl FlowStats {
    /// Reads one rule as `ovs-ofctl dump-flows` prints it. Letter case does not matter. Unknown fields and actions are kept as such.
    pub fn from_ofctl(line: &str) -> Result<Self, String> {
        let line = line.to_ascii_lowercase();
        let (head, actions) = line.split_once("actions=").ok_or("a rule needs \"actions=\"")?;
        let mut rule = Self { priority: 32_768, ..Self::default() };
        for part in split(head, |c| c == ',' || c.is_whitespace()) {
            match part.split_once('=').map_or((part, None), |(name, text)| (name, Some(text))) {
                ("cookie", Some(text)) => rule.cookie = number(text)?,
                ("table", Some(text)) => rule.table = number(text)?,
                ("priority", Some(text)) => rule.priority = number(text)?,
                ("n_packets", Some(text)) => rule.packets = number(text).ok(),
                ("n_bytes", Some(text)) => rule.bytes = number(text).ok(),
                ("idle_timeout", Some(text)) => rule.idle_timeout = number(text)?,
                ("hard_timeout", Some(text)) => rule.hard_timeout = number(text)?,
                ("duration" | "idle_age" | "hard_age" | "importance", _) => {}
                (
                    "send_flow_rem" | "check_overlap" | "reset_counts" | "no_packet_counts" | "no_byte_counts" | "eth",
                    None,
                ) => {}
                (name, text) => rule.matching = add_to_match(rule.matching, name, text)?,
            }
        }
        rule.instructions = instructions(actions, &rule.matching)?.into();
        Ok(rule)
    }
}
