//! Switches and ports as people call them: `br0`, `br0:1` or `eth0`.

use std::collections::HashMap;

use cemon_core::{Endpoint, Engine};
use cemon_openflow::{Dpid, PortNo};

use crate::schema::records::port_text;

pub(crate) fn only<T: Ord>(found: impl Iterator<Item = T>) -> Option<T> {
    let mut found: std::collections::BTreeSet<_> = found.collect();
    found.pop_first().filter(|_| found.is_empty())
}

/// Spells a named switch or port by its datapath id, if just one has that name. A bare name can be a switch's only if
/// `may_be_switch`.
pub(crate) fn by_number(engine: &Engine, text: &str, may_be_switch: bool) -> Option<String> {
    let (switches, inventory) = (engine.switches(), engine.directory().inventory());
    let switch = |name: &str| -> Option<Dpid> {
        let attached = switches.iter().filter(|it| it.name.as_deref() == Some(name)).map(|it| it.dpid);
        let described = inventory.switches.iter().filter(|(_, own)| *own == name).map(|(&dpid, _)| dpid);
        only(described).or_else(|| only(attached))
    };
    let interface = || {
        let attached = switches.iter().flat_map(|switch| {
            let named = switch.ports.iter().filter(|it| it.port.name == text);
            named.map(|it| Endpoint { dpid: switch.dpid, port: it.port.number })
        });
        only(inventory.ports.iter().filter(|(_, it)| it.name == text).map(|(&port, _)| port).chain(attached))
    };
    let whole = switch(text).filter(|_| may_be_switch).map(|dpid| dpid.to_string());
    whole.or_else(|| interface().map(port_text)).or_else(|| {
        let (name, port) = text.rsplit_once(':')?;
        let dpid = switch(name)?;
        let ports = switches.iter().filter(|it| it.dpid == dpid).flat_map(|it| &it.ports);
        let named =
            only(ports.filter(|it| it.port.name == port && port.parse::<u32>().is_err()).map(|it| it.port.number));
        Some(named.map_or_else(|| format!("{dpid}:{port}"), |port| port_text(Endpoint { dpid, port })))
    })
}

/// What to call each of some directions of links, as in `br0:2 > web-1`.
pub(crate) fn titles(engine: &Engine, directions: &[(Endpoint, Option<Endpoint>, bool)]) -> Vec<String> {
    let names: HashMap<_, _> = engine.switches().into_iter().filter_map(|it| Some((it.dpid, it.name?))).collect();
    let spelled = |port: Endpoint| {
        let switch = names.get(&port.dpid).cloned().unwrap_or_else(|| format!("{:#x}", port.dpid.0));
        if port.port == PortNo::LOCAL { format!("{switch}:LOCAL") } else { format!("{switch}:{}", port.port.0) }
    };
    let title = |&(port, far, is_inward): &(Endpoint, Option<Endpoint>, bool)| {
        let interface = || Some(engine.directory().inventory().ports.get(&port)?.name.clone());
        match far.map(spelled).or_else(|| engine.directory().peer(port)).or_else(interface) {
            Some(far) if is_inward => format!("{far} > {}", spelled(port)),
            Some(far) => format!("{} > {far}", spelled(port)),
            None => spelled(port),
        }
    };
    directions.iter().map(title).collect()
}
