//! Says why a dimension of traffic is unknown, and how to have Open vSwitch export it.

use std::net::SocketAddr;

use cemon_core::traffic::Exports;
use cemon_core::{Engine, Mode};
use cemon_openflow::{Dpid, PortNo};
use cemon_sources::export::{ExporterStatus, Machine, Protocol};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Problem, Services, copy};
use crate::live::traffic::{Cell, Dimension, Findings, Question, Unknown};
use crate::sources::{ExportStatus, machine_of};

/// sFlow's own port, which is proposed where CeMon does not collect yet.
const USUAL_PORT: u16 = 6343;
/// For so many milliseconds an exporter counts as sending, although its bridge has no export. It may be another program.
const SILENT: i64 = 5_000;
/// The bridges that one command is given for.
const MOST_BRIDGES: usize = 64;

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub(crate) struct Advice {
    /// Why so much is unknown, and what to do, as sentences.
    pub(crate) text: String,
    /// The ways to have Open vSwitch tell more, the better first. One of them is enough.
    pub(crate) commands: Vec<Command>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub(crate) struct Command {
    /// What it turns on.
    pub(crate) title: String,
    /// The shell command that does that, and the one that undoes it.
    pub(crate) on: String,
    pub(crate) off: String,
}

#[derive(Debug, Clone)]
struct Bridge {
    dpid: Dpid,
    name: String,
    /// `None` if its database is not read.
    exports: Option<Exports>,
}

/// The bridges of Open vSwitch that are attached. A bridge whose name a shell could misread is left out.
fn bridges(engine: &Engine) -> Vec<Bridge> {
    let inventory = engine.directory().inventory();
    let bridge = |switch: cemon_core::view::Switch| {
        let local = || Some(switch.ports.iter().find(|it| it.port.number == PortNo::LOCAL)?.port.name.clone());
        let name = inventory.switches.get(&switch.dpid).cloned().or_else(local)?;
        let is_plain =
            name.starts_with(char::is_alphanumeric) && name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c));
        is_plain.then(|| Bridge { dpid: switch.dpid, name, exports: inventory.exports.get(&switch.dpid).copied() })
    };
    engine.switches().into_iter().filter(|it| it.connected && it.is_open_vswitch()).filter_map(bridge).collect()
}

/// One `ovs-vsctl` with the steps for all bridges. A bridge that exports already only gets one more target.
fn command(protocol: Protocol, bridges: &[&Bridge], target: &str, agent: &str) -> Command {
    let (table, title) = match protocol {
        Protocol::SFlow => ("sflow", "sFlow, which samples one packet in 100"),
        _ => ("netflow", "NetFlow, which counts every IPv4 flow and costs the switch more"),
    };
    let mut created = std::collections::BTreeSet::new();
    let steps = |(number, Bridge { dpid, name, exports }): (usize, &&Bridge)| {
        if exports.is_some_and(|it| if protocol == Protocol::SFlow { it.has_sflow } else { it.netflow.is_some() }) {
            return ["add", "remove"].map(|verb| format!(" -- {verb} {table} {name} targets '\"{target}\"'"));
        }
        let [.., engine_type, engine_id] = dpid.0.to_be_bytes();
        let settings = match protocol {
            Protocol::SFlow => format!("{agent}sampling=100 polling=10"),
            _ => format!("active_timeout=10 engine_type={engine_type} engine_id={engine_id}"),
        };
        // Bridges can share their settings of sFlow. NetFlow needs an engine id for each.
        let row = if protocol == Protocol::SFlow { 0 } else { number };
        let create =
            created.insert(row).then(|| format!(" -- --id=@e{row} create {table} targets='\"{target}\"' {settings}"));
        [
            format!("{} -- set bridge {name} {table}=@e{row}", create.unwrap_or_default()),
            format!(" -- clear bridge {name} {table}"),
        ]
    };
    let steps = Vec::from_iter(bridges.iter().take(MOST_BRIDGES).enumerate().map(steps));
    let [on, off] = [0, 1].map(|at| steps.iter().fold("ovs-vsctl".to_owned(), |all, step| all + &step[at]));
    Command { title: title.to_owned(), on, off }
}

/// Whether an exporter has fallen silent because its bridge no longer has that export.
fn is_turned_off(exporter: &ExporterStatus, bridges: &[Bridge], now: i64) -> bool {
    let exports = bridges.iter().find(|bridge| Some(bridge.dpid) == exporter.switch).and_then(|bridge| bridge.exports);
    let is_unset = exports.is_some_and(|it| match exporter.protocol {
        Protocol::SFlow => !it.has_sflow,
        Protocol::NetFlow5 => it.netflow.is_none(),
        _ => false,
    });
    is_unset && now - exporter.heard > SILENT
}

fn reason(question: &Question, unknown: Option<Unknown>, has_cache: bool, sending: &[ExporterStatus]) -> String {
    let Some(Unknown { dimension, share }) = unknown else {
        return "No flow cache is read, no rule has counted a host's traffic, and no flow export has come.".to_owned();
    };
    let asked = || question.group_by.iter().chain(question.filters.iter().map(|(dimension, _)| dimension));
    let why = match dimension {
        _ if sending.iter().any(|it| it.protocol != Protocol::NetFlow5) => "no exporter has reported it so far",
        _ if !sending.is_empty() => "NetFlow 5 reports late, and has neither IPv6 nor Ethernet addresses",
        _ if has_cache => "the flow cache has only the fields that the switch looks at",
        Dimension::Host(side) if asked().any(|it| *it == Dimension::Host(1 - side)) => {
            return "The pairs of hosts are unknown, since no table of rules matches on both the sender and the receiver.".to_owned();
        }
        Dimension::Host(_) if question.filters.iter().any(|(it, _)| *it == dimension) => {
            return format!(
                "The rules do not tell whether this is the {dimension}; they may know it by another address."
            );
        }
        _ => "no table of rules matches on it and on all else that was asked for",
    };
    format!("The {dimension} of {:.0}% of these bytes is unknown, since {why}.", (share * 100.0).floor())
}

/// The address to export to, as a switch on that machine reaches CeMon, and a sentence if CeMon has to be told first.
fn target(export: Option<&ExportStatus>, machine: Machine) -> (String, Option<String>) {
    let listen = export.and_then(|it| it.listen.parse::<SocketAddr>().ok());
    let port = listen.map_or(USUAL_PORT, |it| it.port());
    match (listen, machine) {
        (Some(listen), Machine::Local) if listen.ip().is_unspecified() => (format!("127.0.0.1:{port}"), None),
        (Some(listen), Machine::Local) => (listen.to_string(), None),
        (None, Machine::Local) => {
            (format!("127.0.0.1:{port}"), Some(format!(" Start CeMon with --collect 127.0.0.1:{port}.")))
        }
        (Some(listen), _) if !listen.ip().is_loopback() && !listen.ip().is_unspecified() => (listen.to_string(), None),
        (_, Machine::Remote(switch)) => {
            let flags = format!("--collect 0.0.0.0:{port} --collect-from {switch}");
            let start = listen.is_none_or(|it| it.ip().is_loopback()).then(|| format!(" Start CeMon with {flags}."));
            (
                format!("CEMON:{port}"),
                Some(start.unwrap_or_default() + " Put CeMon's IP address in the place of CEMON."),
            )
        }
    }
}

/// Advice, if most of what was asked for is unknown.
pub(super) async fn advice(
    services: &Services,
    question: &Question,
    found: &Findings,
) -> Result<Option<Advice>, Problem> {
    let status = services.sources.status.borrow().clone();
    let sending = status.export.as_ref().map_or(&[][..], |it| &it.sending);
    let has_no_source = !found.has_rows && !status.is_cache_read() && sending.is_empty();
    if found.unknown.is_none() && !has_no_source {
        return Ok(None);
    }
    let (mode, attached, mut bridges) = copy(services, |engine| {
        (engine.config().mode, engine.switches().iter().filter(|it| it.connected).count(), bridges(engine))
    })
    .await?;
    if found.unknown.is_none() && (mode == Mode::Controller || attached == 0) {
        return Ok(None);
    }
    let now = services.clock.millis(services.clock.now());
    let sending = &Vec::from_iter(sending.iter().filter(|it| !is_turned_off(it, &bridges, now)).cloned())[..];
    let mut text = reason(question, found.unknown.filter(|_| !has_no_source), status.is_cache_read(), sending);

    // The commands are for one machine: that of the link or the switch that was asked about, or else the first.
    let peers = services.engine.peers();
    let asked = question.filters.iter().find_map(|(_, value)| match value {
        Cell::Port(port) => Some(port.dpid),
        Cell::Switch(dpid) => Some(*dpid),
        _ => None,
    });
    let address = asked.or(bridges.first().map(|it| it.dpid)).and_then(|dpid| peers.get(&dpid).copied());
    bridges.retain(|it| peers.get(&it.dpid).copied() == address);
    let machine = machine_of(address.flatten());
    let (target, preparation) = target(status.export.as_ref(), machine);
    // Open vSwitch finds the address of its sFlow agent by a route to the target, and has none to loopback.
    let agent = if target.starts_with("127.") || target.starts_with("[::1]") { "agent=127.0.0.1 " } else { "" };

    let here = Vec::from_iter(sending.iter().filter(|it| machine_of(Some(it.address.ip())) == machine));
    let needs_macs = matches!(found.unknown, Some(Unknown { dimension: Dimension::Mac(_), .. }));
    let command = |protocol| {
        let helps = |it: &&&ExporterStatus| protocol == Protocol::NetFlow5 || it.protocol != Protocol::NetFlow5;
        let is_served =
            |bridge: &Bridge| here.iter().filter(helps).any(|it| it.switch.is_none_or(|own| own == bridge.dpid));
        let lacking = Vec::from_iter(bridges.iter().filter(|bridge| !is_served(bridge)));
        (!lacking.is_empty() && (protocol == Protocol::SFlow || !needs_macs))
            .then(|| command(protocol, &lacking, &target, agent))
    };
    let commands = Vec::from_iter([Protocol::SFlow, Protocol::NetFlow5].into_iter().filter_map(command));
    if !commands.is_empty() {
        let place = if let Machine::Remote(address) = machine { format!(" on {address}") } else { String::new() };
        text += &format!(" Open vSwitch{place} can export it.{}", preparation.unwrap_or_default());
        text.extend(
            bridges
                .iter()
                .any(|it| it.exports.is_none())
                .then_some(" The commands replace any such export that a bridge has."),
        );
    } else if sending.is_empty() {
        text += " A switch can tell it by sFlow, NetFlow or IPFIX, which CeMon takes with --collect.";
    }
    Ok(Some(Advice { text, commands }))
}
