//! The flow cache as `dpctl/dump-flows` prints it.

use std::net::IpAddr;

use cemon_core::traffic::{Count, Header, Headers, Mac};

use super::entry::{Actions, Effect, Key, Nat, OVN_OPTION, OVN_PORTS, Target, Tunnel};

/// Splits `a(x,y),b=2,c` at its outer commas, into `("a", "x,y")`, `("b", "2")` and `("c", "")`.
fn items(mut text: &str) -> impl Iterator<Item = (&str, &str)> {
    std::iter::from_fn(move || {
        let mut depth = 0;
        let is_end = |byte| {
            depth += i32::from(matches!(byte, b'(' | b'{')) - i32::from(matches!(byte, b')' | b'}'));
            byte == b',' && depth == 0
        };
        let (item, rest) =
            text.split_at(Some(text).filter(|text| !text.is_empty())?.bytes().position(is_end).unwrap_or(text.len()));
        text = rest.get(1..).unwrap_or_default();
        let (name, value) =
            item.split_at(item.bytes().position(|byte| matches!(byte, b'(' | b'=' | b'{')).unwrap_or(item.len()));
        let inner = |open, close| value.strip_prefix(open)?.strip_suffix(close);
        Some((name.trim_start(), inner('(', ')').or(inner('{', '}')).or(value.strip_prefix('=')).unwrap_or(value)))
    })
}

fn item<'a>(text: &'a str, wanted: &str) -> Option<&'a str> {
    items(text).find(|&(name, _)| name == wanted).map(|(_, value)| value)
}

fn number(text: &str) -> Option<u64> {
    text.strip_prefix("0x").map_or_else(|| text.parse().ok(), |hex| u64::from_str_radix(hex, 16).ok())
}

fn small(text: &str) -> Option<u32> {
    number(text)?.try_into().ok()
}

/// A value, and its mask if it has one.
fn masked<T>(text: &str, parse: impl Fn(&str) -> Option<T>) -> Option<(T, Option<T>)> {
    match text.split_once('/') {
        Some((value, mask)) => Some((parse(value)?, Some(parse(mask)?))),
        None => Some((parse(text)?, None)),
    }
}

fn bits(text: &str, parse: impl Fn(&str) -> Option<u64>) -> Option<(u64, u64)> {
    masked(text, parse).map(|(value, mask)| (value, mask.unwrap_or(u64::MAX)))
}

fn mac(text: &str) -> Option<u64> {
    text.parse().ok().map(|Mac(bits)| bits)
}

fn whole_address(text: &str) -> Option<IpAddr> {
    text.strip_suffix("/255.255.255.255").unwrap_or(text).parse().ok()
}

/// Whether some field that is matched on has a value other than zero.
fn is_set(text: &str) -> bool {
    text.split([',', '(', ')']).any(|field| {
        let value = field.rsplit('=').next().unwrap_or(field);
        bits(value, number)
            .map_or(!["", "no"].contains(&value) && !value.starts_with('-') || value.contains('+'), |(value, mask)| {
                value & mask != 0
            })
    })
}

/// Takes the fields of a header that have a place in `headers`. Returns whether some other field is set.
fn header(headers: &mut Headers, name: &str, fields: &str) -> Option<bool> {
    let mut has_more = false;
    for (field, text) in items(fields) {
        let side = usize::from(field == "dst");
        let (header, (value, mask)) = match (name, field) {
            ("eth", "src" | "dst") => (Header::MACS[side], bits(text, mac)?),
            ("tcp" | "udp" | "sctp", "src" | "dst") => (Header::PORTS[side], bits(text, number)?),
            ("ipv4" | "ipv6", "proto") => (Header::Protocol, bits(text, number)?),
            ("ipv4" | "ipv6", "src" | "dst") => {
                let (address, mask) = masked(text, |text| text.parse().ok())?;
                headers.set_address(side, address, mask);
                continue;
            }
            _ => {
                has_more |= !["ttl", "hlimit"].contains(&field) && is_set(if text.is_empty() { field } else { text });
                continue;
            }
        };
        headers.set(header, value, mask);
    }
    Some(has_more)
}

/// OVN's option among those of Geneve, such as `{class=0x102,type=0x80,len=4,0x10002}`.
fn ovn_ports(options: &str) -> Option<u32> {
    options.split(['{', '}']).find_map(|option| {
        let kind = (number(item(option, "class")?)?, number(item(option, "type")?)?);
        let (ports, mask) = bits(option.rsplit(',').next()?, number)?;
        (kind == OVN_OPTION && mask & OVN_PORTS == OVN_PORTS).then_some((ports & OVN_PORTS) as u32)
    })
}

/// `far` is `src` in a key, and `dst` in an action.
fn tunnel(fields: &str, far: &str) -> Tunnel {
    let address = items(fields).filter(|(name, _)| name.strip_prefix("ipv6_").unwrap_or(name) == far);
    Tunnel {
        remote: address.filter_map(|(_, text)| whole_address(text)).find(|address| !address.is_unspecified()),
        id: item(fields, "tun_id").and_then(number),
        ovn_ports: item(fields, "geneve").and_then(ovn_ports),
    }
}

fn fields(key: &mut Key, text: &str, depth: u8) -> Option<()> {
    for (name, value) in items(text) {
        match name {
            "in_port" => key.in_port = small(value)?,
            "recirc_id" => key.recirculation = small(value)?,
            "tunnel" => key.tunnel = Some(tunnel(value, "src")),
            "eth_type" => bits(value, number).map(|(value, mask)| key.set_eth_type(value, mask))?,
            "vlan" => {
                let (vlan, mask) = item(value, "vid").map_or(Some((0, 0)), |vlan| bits(vlan, number))?;
                key.set_vlan(vlan, mask);
                key.has_more |= item(value, "pcp").is_some_and(is_set);
            }
            "encap" if depth < 4 => fields(key, value, depth + 1)?,
            "arp" => (key.arp, key.has_more) = (["sip", "tip"].map(|it| item(value, it).and_then(whole_address)), true),
            _ => key.has_more |= header(&mut key.headers, name, value)?,
        }
    }
    Some(())
}

/// The part of a line before `, packets:`.
pub fn key(text: &str) -> Option<Key> {
    let mut key = Key { in_port: u32::MAX, ..Key::default() };
    fields(&mut key, text, 0)?;
    (key.in_port != u32::MAX).then(|| key.finished())
}

fn push_tunnel(actions: &mut Actions, text: &str) -> Option<()> {
    let header = item(text, "header")?;
    let remote = item(header, "ipv4").or(item(header, "ipv6")).and_then(|ip| whole_address(item(ip, "dst")?));
    let (_, inner) = items(header).last()?;
    let id = item(inner, "vni").or(item(inner, "key")).and_then(number);
    let tunnel = Tunnel { remote, id, ovn_ports: item(inner, "options").and_then(ovn_ports) };
    let size = small(item(header, "size")?)?.into();
    actions.push_tunnel(small(item(text, "tnl_port")?)?, tunnel, size, small(item(text, "out_port")?)?);
    Some(())
}

fn nat(text: &str) -> Nat {
    match items(text).find(|(name, _)| ["src", "dst"].contains(name)) {
        Some(("src", "")) => Nat::SourcePort,
        Some((side, range)) if !range.is_empty() => Nat::Side(usize::from(side == "dst")),
        _ => Nat::Known,
    }
}

fn follow(actions: &mut Actions, text: &str) -> Option<()> {
    for (name, value) in items(text) {
        match name {
            "recirc" => actions.send(Target::Recirculation(small(value)?)),
            "set" => match items(value).next()? {
                ("tunnel", fields) => actions.set_tunnel(tunnel(fields, "dst")),
                (name, fields) => {
                    let mut headers = Headers::default();
                    header(&mut headers, name, fields)?;
                    actions.set(&headers);
                    item(fields, "ttl").or(item(fields, "hlimit")).into_iter().for_each(|_| actions.set_ttl());
                }
            },
            "ct" => item(value, "nat").into_iter().for_each(|text| actions.translate(nat(text))),
            "push_vlan" => actions.push_vlan(number(item(value, "vid")?)?),
            "pop_vlan" => actions.pop_vlan(),
            "push_mpls" | "add_mpls" => actions.mpls(4),
            "pop_mpls" => actions.mpls(-4),
            "push_eth" => actions.ethernet(14),
            "pop_eth" => actions.ethernet(-14),
            "tnl_push" => push_tunnel(actions, value)?,
            "tnl_pop" => actions.effect.is_outer = true,
            "hash" => actions.effect.hashes = true,
            "lb_output" => actions.send_somewhere(),
            "trunc" => actions.truncate(),
            "dec_ttl" => actions.set_ttl(),
            "userspace" => actions.effect.is_open |= item(value, "slow_path").is_some(),
            "clone" => actions.copy(true, |copy| follow(copy, value))?,
            "sample" => {
                actions.copy(item(value, "sample")? == "100.0%", |copy| follow(copy, item(value, "actions")?))?
            }
            "check_pkt_len" => actions.either([item(value, "gt")?, item(value, "le")?], follow)?,
            "drop" | "ct_clear" | "meter" | "psample" => {}
            port if value.is_empty() => actions.send(Target::Port(small(port)?)),
            _ => return None,
        }
    }
    Some(())
}

/// The part of a line after `actions:`.
pub fn effect(text: &str) -> Option<Effect> {
    let mut actions = Actions::default();
    let opened = text.bytes().filter(|&byte| byte == b'(').count();
    if text.is_empty() || opened != text.bytes().filter(|&byte| byte == b')').count() {
        return None;
    }
    follow(&mut actions, text)?;
    Some(actions.effect)
}

/// Splits a line into its key, its counters and its actions. No space comes before the counters.
pub(super) fn parts(line: &str) -> Option<(&str, Count, &str)> {
    let (key, rest) = line.split_once(' ')?;
    let (packets, rest) = rest.strip_prefix("packets:")?.split_once(',')?;
    let (bytes, rest) = rest.strip_prefix(" bytes:")?.split_once(',')?;
    let count = |text: &str| text.parse().ok().filter(|&count: &i64| count >= 0);
    let actions = rest.split(' ').find_map(|word| word.strip_prefix("actions:"))?;
    let count = Count { packets: count(packets)?, bytes: count(bytes)? };
    Some((key.strip_suffix(',')?, count, actions.trim_end_matches(',')))
}

/// The sender of the ARP packet that made an entry, from a line of the long form. That shows the packet's own
/// addresses even where the entry does not match on them.
pub fn arp_sender(line: &str) -> Option<(Mac, IpAddr)> {
    let value = |fields, name| item(fields, name)?.split('/').next();
    let [eth, arp] = ["eth(", "arp("].map(|name| Some(line.split_once(name)?.1.split_once(')')?.0));
    let (sender, address) = (value(arp?, "sha")?, value(arp?, "sip")?.parse::<IpAddr>().ok()?);
    let is_heard = value(eth?, "src")? == sender && !address.is_unspecified() && !line.contains("actions:drop");
    is_heard.then_some((sender.parse().ok()?, address))
}
