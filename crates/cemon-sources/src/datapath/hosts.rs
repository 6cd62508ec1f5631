//! What new entries tell about hosts: where they send from, and which addresses they have.

use std::net::IpAddr;

use cemon_core::traffic::{CacheReading, Count, Header, Headers, Mac};

use super::table::Table;
use super::wiring::Wiring;
use crate::HashMap;

const ARP: u64 = 0x0806;

/// Adds what new entries tell about hosts to `reading`. Returns the hosts that have sent ARP whose addresses the entry
/// does not show.
pub(super) fn learn(wiring: &Wiring, table: &mut Table, reading: &mut CacheReading) -> Vec<Mac> {
    // For each host, the addresses that it has just asked for once, and the hosts that have just sent ARP to it alone.
    let (mut exchanges, mut masked) = (HashMap::<Mac, (Vec<IpAddr>, Vec<Mac>)>::default(), Vec::new());
    let dump = table.dump;
    for (_, entry) in table.entries.iter_mut().filter(|(_, entry)| !entry.is_noted) {
        let Some((key, effect)) = entry.understood() else { continue };
        let Some(port) = wiring.port((entry.datapath, key.in_port), key.tunnel.as_ref(), 0) else { continue };
        reading.routers.extend(effect.router);
        let is_first = key.recirculation == 0 && wiring.cable(port).is_none() && !effect.is_outer;
        let (is_new, is_arp) = (entry.born == dump, key.headers.get(Header::EthType) == Some(ARP));
        if is_first && is_new {
            let mut asked = Headers::default();
            asked.set(Header::EthType, 0x0800, u64::MAX);
            (0..2)
                .for_each(|side| key.arp[side].into_iter().for_each(|address| asked.set_address(side, address, None)));
            reading.arrivals.push(if key.arp[1].is_some() { asked } else { key.headers });
        }
        // What the switch drops may have a forged source.
        if let Some(sender) = key.headers.mac(0).filter(|mac| is_first && !effect.drops() && !mac.is_multicast()) {
            reading.senders.push((port, sender));
            match (key.arp, key.headers.mac(1).filter(|mac| is_arp && !mac.is_multicast())) {
                ([Some(own), target], _) if !own.is_unspecified() => {
                    reading.addresses.push((sender, own));
                    let is_answered = is_new && entry.fresh == Count::ZERO;
                    exchanges.entry(sender).or_default().0.extend(target.filter(|&it| is_answered && it != own));
                }
                ([None, _], receiver) if is_arp => {
                    masked.push(sender);
                    receiver
                        .filter(|_| is_new)
                        .into_iter()
                        .for_each(|it| exchanges.entry(it).or_default().1.push(sender));
                }
                _ => {}
            }
        }
        entry.is_noted = true;
    }
    // A plain bridge looks only into requests. One request and one answer in the same moment belong together.
    let answered = exchanges.values().filter_map(|(asked, answerers)| match (&asked[..], &answerers[..]) {
        (&[address], &[mac]) => Some((mac, address)),
        _ => None,
    });
    reading.answers.extend(answered);
    masked
}
