//! The topologies that other controllers keep: the link lists of ONOS and Ryu, and Faucet's configuration.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

use super::text::line_at;
use super::{InputError, MOST_ITEMS, TopologyFile, quote};
use crate::{End, Link};

/// The line on which `needle` first stands, for errors in files that are parsed whole.
fn line_of(text: &str, needle: &str) -> usize {
    text.find(needle).map_or(1, |at| line_at(text, at))
}

/// Reads what ONOS serves at `/onos/v1/links`, or Ryu at `/v1.0/topology/links`.
pub(super) fn read_json(text: &str) -> Result<TopologyFile, InputError> {
    if let Some((at, _)) = text.match_indices([',', '[', '{']).nth(MOST_ITEMS) {
        return Err(InputError::new(line_at(text, at), format!("there are more than {MOST_ITEMS} values")));
    }
    let json: Value = serde_json::from_str(text)
        .map_err(|error| InputError::new(error.line().max(1), format!("bad JSON: {error}")))?;
    let links = json.as_array().or(json["links"].as_array());
    let links =
        links.ok_or_else(|| InputError::new(1, "expected a list of links, or an object with one under \"links\""))?;
    let mut lines =
        text.split_inclusive('\n').zip(1..).flat_map(|(line, number)| line.matches("\"src\"").map(move |_| number));
    let mut file = TopologyFile::default();
    for link in links {
        let line = lines.next().unwrap_or(1);
        let mut end = |side: &str| {
            let (dpid, port) = endpoint(&link[side]).ok_or_else(|| {
                InputError::new(
                    line,
                    format!(
                        "a link's {side} needs \"device\" and \"port\", or \"dpid\" and \"port_no\"; found {}",
                        quote(&link[side].to_string())
                    ),
                )
            })?;
            Ok(End { switch: file.switch(&format!("{dpid:016x}"), line), port: Some(port) })
        };
        let joined = Link::new(end("src")?, end("dst")?);
        // ONOS also lists links that are down, and those that pass through a network it does not see.
        if link["state"] != "INACTIVE" && link["type"] != "INDIRECT" {
            file.add_link(line, joined)?;
        }
    }
    Ok(file)
}

fn endpoint(end: &Value) -> Option<(u64, u32)> {
    let number = |value: &Value, radix| value.as_u64().or_else(|| u64::from_str_radix(value.as_str()?, radix).ok());
    let (dpid, port) = match end["device"].as_str() {
        Some(device) => {
            // ONOS writes a named port as "[eth1](2)".
            let named = end["port"].as_str().and_then(|port| port.rsplit_once('(')?.1.strip_suffix(')')?.parse().ok());
            (u64::from_str_radix(device.strip_prefix("of:")?, 16).ok()?, named.or_else(|| number(&end["port"], 10))?)
        }
        None => (number(&end["dpid"], 16)?, number(&end["port_no"], 16)?),
    };
    Some((dpid, port.try_into().ok()?))
}

#[derive(Deserialize)]
struct Faucet {
    dps: BTreeMap<String, Datapath>,
}

#[derive(Deserialize)]
struct Datapath {
    dp_id: String,
    #[serde(default)]
    interfaces: BTreeMap<String, Option<Interface>>,
}

#[derive(Deserialize, Default)]
struct Interface {
    number: Option<u32>,
    name: Option<String>,
    description: Option<String>,
    stack: Option<Stack>,
}

#[derive(Deserialize)]
struct Stack {
    dp: String,
    port: String,
}

pub(super) fn is_faucet(text: &str) -> bool {
    text.lines().any(|line| ["dps:", "vlans:", "include:"].iter().any(|key| line.starts_with(key)))
}

impl Datapath {
    /// The number of the port that is known by this key, name or number.
    fn port(&self, wanted: &str) -> Option<u32> {
        let named = self
            .interfaces
            .iter()
            .find(|(key, it)| *key == wanted || it.as_ref().is_some_and(|it| it.name.as_deref() == Some(wanted)));
        named
            .and_then(|(key, it)| it.as_ref().and_then(|it| it.number).or_else(|| key.parse().ok()))
            .or_else(|| wanted.parse().ok())
    }
}

/// Reads Faucet's switches and the links of its stack.
pub(super) fn read_faucet(text: &str) -> Result<TopologyFile, InputError> {
    let faucet: Faucet = serde_saphyr::from_str(text).map_err(|error| {
        let cause = error.to_string().lines().next().unwrap_or_default().to_owned();
        InputError::new(
            error.location().map_or(1, |at| at.line().max(1) as usize),
            format!("not a Faucet configuration with \"dps\": {cause}"),
        )
    })?;
    let mut file = TopologyFile::default();
    for (name, datapath) in &faucet.dps {
        let (given, line) = (&datapath.dp_id, line_of(text, &format!("dp_id: {}", datapath.dp_id)));
        let dpid = given.strip_prefix("0x").map_or_else(|| given.parse(), |hex| u64::from_str_radix(hex, 16));
        let dpid = dpid.map_err(|_| {
            InputError::new(line, format!("the dp_id {} of {} is not a number", quote(given), quote(name)))
        })?;
        file.add_node(line, Some(&format!("{dpid:016x}")), Some(name))?;
    }
    for (switch, (name, datapath)) in (0..).zip(&faucet.dps) {
        for (key, interface) in &datapath.interfaces {
            let given = |of: fn(&Interface) -> &Option<String>| interface.as_ref().and_then(|it| of(it).clone());
            let label = given(|it| &it.name).unwrap_or_else(|| key.clone());
            let description = given(|it| &it.description).unwrap_or_else(|| label.clone());
            file.port_labels.push((End { switch, port: datapath.port(key) }, [label, description]));
        }
        for (key, stack) in datapath.interfaces.iter().filter_map(|(key, it)| Some((key, it.as_ref()?.stack.as_ref()?)))
        {
            let line = line_of(text, &format!("dp: {}", stack.dp));
            let error = |cause| InputError::new(line, format!("port {} of {}: {cause}", quote(key), quote(name)));
            let peer = (0..).zip(&faucet.dps).find(|(_, (other, _))| **other == stack.dp);
            let (peer, (_, far)) = peer.ok_or_else(|| {
                error(format!("there is no switch {} in this file; included files are not read", quote(&stack.dp)))
            })?;
            let near = datapath.port(key).ok_or_else(|| error("it has no number".to_owned()))?;
            let far = far
                .port(&stack.port)
                .ok_or_else(|| error(format!("{} has no port {}", quote(&stack.dp), quote(&stack.port))))?;
            file.add_link(line, Link::new(End { switch, port: Some(near) }, End { switch: peer, port: Some(far) }))?;
        }
    }
    Ok(file)
}
