//! Keeps a kernel tunnel's outer packets out of the totals, where they cross a bridge too.
//!
//! The kernel adds and takes off a tunnel's headers outside the datapath, so the outer packets have entries like any
//! other traffic of the machine. As many bytes of those as the tunnels carried are marked as repeats.

use std::collections::BTreeMap;

use cemon_core::Endpoint;
use cemon_core::traffic::{Header, Observation};

use crate::ovsdb::{Bridges, TunnelPort};

const UDP: u64 = 17;
const GRE: u64 = 47;

/// Whether these can be the outer packets of a tunnel, and whether they must be.
fn is_outer(seen: &Observation, tunnel: &TunnelPort) -> [bool; 2] {
    let protocol = (Header::Protocol, if tunnel.udp_port.is_some() { UDP } else { GRE });
    let fields = [Some(protocol), tunnel.udp_port.map(|port| (Header::DstPort, port.into()))].into_iter().flatten();
    let fits = |(header, wanted): (Header, u64)| {
        let (value, mask) = seen.entered.masked(header);
        wanted & mask == value
    };
    let is_ip = seen.entered.get(Header::EthType).is_none_or(|kind| [0x0800, 0x86dd].contains(&kind));
    let may = is_ip && !seen.is_repeat && fields.clone().all(fits);
    [may, may && fields.clone().all(|(header, _)| seen.entered.get(header).is_some())]
}

pub(super) fn mark_repeats(bridges: &Bridges, observations: &mut Vec<Observation>) {
    let is_kernel =
        |it: &&TunnelPort| bridges.inventory.ports.get(&it.port).is_some_and(|it| it.counts_again_with.is_none());
    let tunnels = bridges.tunnels.iter().filter(is_kernel).filter_map(|it| Some((it.port, (it.underlay?, it))));
    let tunnels: BTreeMap<_, _> = tunnels.collect();
    // The bytes that have gone out (way 0) or come in (1), for each internal port and each kind of tunnel.
    let mut carried = BTreeMap::<(Endpoint, usize, Option<u16>), (i64, &TunnelPort)>::new();
    for seen in observations.iter().take_while(|_| !tunnels.is_empty()) {
        let ports =
            seen.route.links.iter().map(|port| (port, 0)).chain(seen.route.ingress.iter().map(|port| (port, 1)));
        for (&(underlay, tunnel), way) in ports.filter_map(|(port, way)| Some((tunnels.get(port)?, way))) {
            let (bytes, _) = carried.entry((underlay, way, tunnel.udp_port)).or_insert((0, tunnel));
            *bytes = bytes.saturating_add(seen.count.grown(tunnel.overhead.into(), seen.count.packets).bytes);
        }
    }
    for ((underlay, way, _), (mut bytes, tunnel)) in carried {
        let passes = |seen: &Observation| [seen.route.ingress, seen.route.exit][way] == Some(underlay);
        for seen in observations.iter_mut().filter(|seen| passes(seen) && is_outer(seen, tunnel)[1]) {
            (seen.is_repeat, bytes) = (true, bytes.saturating_sub(seen.count.bytes));
        }
        let is_mixed = |seen: &Observation| passes(seen) && is_outer(seen, tunnel)[0];
        let mixed =
            observations.iter().filter(|seen| is_mixed(seen)).fold(0, |sum, it| it.count.bytes.saturating_add(sum));
        let mut repeats = Vec::new();
        for seen in observations.iter_mut().filter(|seen| bytes > 0 && is_mixed(seen)) {
            let count = seen.count.share(bytes, mixed);
            repeats.push(Observation { count, is_repeat: true, ..seen.clone() });
            seen.count = seen.count.minus(count);
        }
        observations.append(&mut repeats);
        observations.retain(|seen| seen.count.bytes > 0);
    }
}
