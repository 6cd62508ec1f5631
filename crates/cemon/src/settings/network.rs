//! Takes a topology file and the controllers' places into the engine's configuration.

use std::collections::BTreeMap;
use std::path::Path;

use cemon_core::{Config, Endpoint, LinkConfig, Mode};
use cemon_openflow::{Dpid, PortNo};
use cemon_plan::input::{InputError, TopologyFile};

use crate::base::failure::Failure;
use crate::base::files;
use crate::base::values::dpid;

/// Adds the topology file and the controllers to the configuration, and returns the labels of ports. What the
/// configuration already says of a switch or link overrules the file.
pub(super) fn add(
    config: &mut Config,
    topology: Option<&Path>,
    controllers: &[String],
) -> Result<BTreeMap<Endpoint, [String; 2]>, Failure> {
    let topology = topology.map(|path| add_topology(config, path)).transpose()?;
    for name in controllers {
        let in_file = topology.as_ref().and_then(|(file, dpids)| Some(dpids[file.find(name).ok()? as usize]));
        let named =
            config.switches.iter().find(|(_, switch)| switch.name.as_ref() == Some(name)).map(|(&dpid, _)| dpid);
        let found = in_file
            .or(named)
            .map_or_else(|| dpid(name), Ok)
            .map_err(|cause| Failure::Input(format!("--controller: {cause}")))?;
        if config.mode == Mode::Observer && topology.as_ref().is_some_and(|(_, dpids)| !dpids.contains(&found)) {
            return Err(Failure::Input(format!("--controller: there is no switch {name:?} in the topology")));
        }
        config.controllers.push(found);
    }
    let (labels, dpids) = topology.map(|(file, dpids)| (file.port_labels, dpids)).unwrap_or_default();
    let port = |end: cemon_plan::End| Some(Endpoint { dpid: dpids[end.switch as usize], port: PortNo(end.port?) });
    Ok(labels.into_iter().filter_map(|(end, labels)| Some((port(end)?, labels))).collect())
}

/// Returns the file with each switch's datapath id.
fn add_topology(config: &mut Config, path: &Path) -> Result<(TopologyFile, Vec<Dpid>), Failure> {
    let file = files::topology(path)?;
    let mut dpids = Vec::new();
    for (index, id) in (0..).zip(file.topology.names()) {
        let label = file.label(index);
        let found = dpid(id).or_else(|cause| label.and_then(Dpid::parse).ok_or(cause));
        let found = found.map_err(|cause| files::at_line(path, &InputError::new(file.line(index), cause)))?;
        if let Some(name) = label.filter(|label| Dpid::parse(label).is_none()) {
            config.switches.entry(found).or_default().name.get_or_insert_with(|| name.to_owned());
        }
        dpids.push(found);
    }
    for given in file.topology.links() {
        let mut link = LinkConfig::new(given.ends.map(|end| (dpids[end.switch as usize], end.port.map(PortNo))));
        (link.weight, link.capacity) = (given.weight, given.capacity);
        config.links.push(link);
    }
    Ok((file, dpids))
}
