//! Lets a filter name a switch or a port as people do: `br0`, `br0:1` or `eth0`.

use cemon_core::{Endpoint, Engine};
use cemon_openflow::Dpid;

use crate::schema::records::port_text;

fn only<T: Ord>(found: impl Iterator<Item = T>) -> Option<T> {
    let mut found: std::collections::BTreeSet<_> = found.collect();
    found.pop_first().filter(|_| found.is_empty())
}

/// Spells a named switch or port by its datapath id, if just one has that name. A bare name can be a switch's only if
/// `may_be_switch`.
pub(super) fn by_number(engine: &Engine, text: &str, may_be_switch: bool) -> Option<String> {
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
        Some(format!("{}:{port}", switch(name)?))
    })
}
