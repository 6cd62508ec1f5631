//! Asks `ofproto/trace` which patch ports an entry's packets cross, where the wiring alone does not tell.
//! Without a packet it changes nothing in the switch.

use std::fmt::Write;

use cemon_core::Endpoint;
use cemon_core::traffic::{Header, Headers, Mac};
use cemon_openflow::{Dpid, PortNo};

use super::entry::Key;
use super::wiring::Wiring;

/// A change of rules can change the way and leave the entry as it is, so a trace is used for only this many dumps.
const LIFE: u64 = 5;

#[derive(Debug, Clone, PartialEq, Eq)]
struct Hop {
    from: Dpid,
    /// `None` if several patch ports join the two bridges and the trace does not say which.
    port: Option<Endpoint>,
    to: Dpid,
}

#[derive(Debug, Clone)]
pub(super) struct Trace {
    pub(super) dump: u64,
    hops: Vec<Hop>,
}

/// The arguments for a packet that fits a key: the bridge, and the flow.
pub(super) fn arguments(wiring: &Wiring, ingress: Endpoint, key: &Key) -> Option<[String; 2]> {
    let bridge =
        wiring.bridges.inventory.switches.get(&ingress.dpid).filter(|_| !key.has_more && key.tunnel.is_none())?;
    let (headers, mut flow) = (&key.headers, format!("in_port={}", ingress.port));
    let value = |header| headers.masked(header).0;
    let [src, dst] = Header::MACS.map(|header| Mac(value(header)));
    write!(flow, ",dl_src={src},dl_dst={dst},dl_type={:#x}", value(Header::EthType)).ok()?;
    if value(Header::Vlan) & Headers::TAGGED != 0 {
        write!(flow, ",dl_vlan={}", value(Header::Vlan) & 0xfff).ok()?;
    }
    if let Some(family) = [(0x0800, "nw"), (0x86dd, "ipv6")].iter().find(|it| it.0 == value(Header::EthType)) {
        write!(flow, ",nw_proto={},nw_ttl=64", value(Header::Protocol)).ok()?;
        let transport = [(6, "tcp"), (17, "udp"), (132, "sctp")].into_iter().find(|it| it.0 == value(Header::Protocol));
        for (side, end) in ["src", "dst"].into_iter().enumerate() {
            flow.extend(headers.prefix(side).map(|net| format!(",{}_{end}={}", family.1, net.addr())));
            flow.extend(transport.map(|(_, name)| format!(",{name}_{end}={}", value(Header::PORTS[side]))));
        }
    }
    Some([bridge.clone(), flow])
}

impl Trace {
    /// Reads the answer. A bridge was reached from the last one whose steps are not indented further than its name.
    pub(super) fn read(wiring: &Wiring, dump: u64, text: &str) -> Self {
        let (mut open, mut hops) = (Vec::<(Dpid, Option<usize>)>::new(), Vec::new());
        let (mut output, mut is_tunnelled) = (None, false);
        for line in text.lines() {
            let words = line.trim_start();
            let level = (line.len() - words.len()) / 4;
            if let Some(name) = words.strip_prefix("bridge(\"").and_then(|rest| rest.strip_suffix("\")")) {
                open.retain(|&(_, steps)| steps.is_some_and(|steps| steps <= level));
                let switches = &wiring.bridges.inventory.switches;
                let Some((&to, _)) = switches.iter().find(|(_, known)| *known == name) else { break };
                if let Some(&(from, _)) = open.last().filter(|_| !is_tunnelled) {
                    let ports: Vec<_> =
                        wiring.patches(from).iter().filter(|it| it[1].dpid == to).map(|it| it[0]).collect();
                    let port = ports.iter().copied().find(|port| ports.len() == 1 || Some(port.port) == output);
                    hops.push(Hop { from, port, to });
                }
                open.push((to, None));
                (output, is_tunnelled) = (None, false);
            } else if words.starts_with("===") {
                open.clear();
            } else if !words.is_empty() && !words.starts_with("---") {
                // The number of a table stands one level before its actions.
                open.last_mut().into_iter().for_each(|(_, steps)| _ = steps.get_or_insert(level));
                let port = words.strip_prefix("output:").or(words.strip_prefix("-> output port is "));
                output = port.and_then(|port| port.parse().ok()).map(PortNo);
                is_tunnelled |= words.starts_with("-> tunneling");
            }
        }
        Self { dump, hops }
    }

    pub(super) fn is_current(&self, dump: u64) -> bool {
        dump < self.dump + LIFE
    }

    pub(super) fn ports(&self) -> impl Iterator<Item = (Option<Endpoint>, Dpid)> {
        self.hops.iter().map(|hop| (hop.port, hop.to))
    }

    /// The hops from one bridge to another, if the trace has just one way there.
    pub(super) fn way(&self, from: Dpid, mut to: Dpid) -> Option<Vec<(Option<Endpoint>, Dpid)>> {
        let mut way = Vec::new();
        while to != from {
            let mut arrivals = self.hops.iter().filter(|hop| hop.to == to);
            let hop = arrivals.next().filter(|_| arrivals.next().is_none() && way.len() < self.hops.len())?;
            way.insert(0, (hop.port, to));
            to = hop.from;
        }
        Some(way)
    }
}
