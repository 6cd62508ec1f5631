//! What the three topology formats share: checking switches and links, and finding them by name.

use super::{InputError, quote, values};
use crate::{End, HashMap, Link, Topology};

/// A topology with what its file says about it.
#[derive(Debug, Clone, Default)]
pub struct TopologyFile {
    /// The switches, named by their ids in the file, and the links.
    pub topology: Topology,
    labels: Vec<Option<String>>,
    lines: Vec<usize>,
    /// The switch with each label, or `None` if several have it.
    by_label: HashMap<String, Option<u32>>,
    /// The line of the link that uses each port.
    ports: HashMap<(u32, u32), usize>,
    /// The names and descriptions that Faucet's configuration gives to ports, with their switches and numbers.
    #[doc(hidden)]
    pub port_labels: Vec<(End, [String; 2])>,
}

impl From<Topology> for TopologyFile {
    fn from(topology: Topology) -> Self {
        let count = topology.names().len();
        Self { topology, labels: vec![None; count], lines: vec![1; count], ..Self::default() }
    }
}

impl TopologyFile {
    /// The label of a switch in GraphML or GML, if no other switch has it as label or id.
    pub fn label(&self, switch: u32) -> Option<&str> {
        self.labels.get(switch as usize)?.as_deref().filter(|label| self.find(label) == Ok(switch))
    }

    /// The line on which a switch first stands.
    #[doc(hidden)]
    pub fn line(&self, switch: u32) -> usize {
        self.lines.get(switch as usize).copied().unwrap_or(1)
    }

    /// The switch with this id, or else this label, or else the only one whose id differs in letter case alone.
    pub fn find(&self, name: &str) -> Result<u32, String> {
        match self.topology.find(name).map(Some).or_else(|| self.by_label.get(name).copied()) {
            Some(Some(switch)) => Ok(switch),
            Some(None) => Err(format!("several switches have the label {}; use an id", quote(name))),
            None => {
                let mut alike = (0..).zip(self.topology.names()).filter(|(_, id)| id.eq_ignore_ascii_case(name));
                match (alike.next(), alike.next()) {
                    (Some((switch, _)), None) => Ok(switch),
                    _ => Err(format!("there is no switch {} in the topology", quote(name))),
                }
            }
        }
    }

    pub(super) fn is_link_port(&self, switch: u32, port: u32) -> bool {
        self.ports.contains_key(&(switch, port))
    }

    /// The switch with this id, which is added if it is new.
    pub(super) fn switch(&mut self, id: &str, line: usize) -> u32 {
        let switch = self.topology.add_switch(id);
        if switch as usize == self.lines.len() {
            self.lines.push(line);
            self.labels.push(None);
        }
        switch
    }

    pub(super) fn add_node(&mut self, line: usize, id: Option<&str>, label: Option<&str>) -> Result<(), InputError> {
        let id = id.ok_or_else(|| InputError::new(line, "a node has no id"))?;
        if let Some(first) = self.topology.find(id) {
            return Err(InputError::new(
                line,
                format!("the node {} is already on line {}", quote(id), self.line(first)),
            ));
        }
        let switch = self.switch(id, line);
        if let Some(label) = label {
            self.by_label.entry(label.to_owned()).and_modify(|only| *only = None).or_insert(Some(switch));
            self.labels[switch as usize] = Some(label.to_owned());
        }
        Ok(())
    }

    /// Adds an edge of GraphML or GML. `attribute` looks up a name in lower case.
    pub(super) fn add_edge<'a>(
        &mut self,
        line: usize,
        attribute: impl Fn(&str) -> Option<&'a str>,
    ) -> Result<(), InputError> {
        let error = |cause| InputError::new(line, cause);
        let any = |names: &[&str]| names.iter().find_map(|name| attribute(name));
        let end = |side: &str, port: &[&str]| {
            let id = attribute(side).ok_or_else(|| format!("an edge has no {side}"))?;
            let switch =
                self.topology.find(id).ok_or_else(|| format!("the edge's {side} {} is not a node", quote(id)))?;
            Ok(End { switch, port: any(port).map(values::port).transpose()? })
        };
        let source = end("source", &["source_port", "a_port", "src_port"]).map_err(error)?;
        let mut link = Link::new(source, end("target", &["target_port", "b_port", "dst_port"]).map_err(error)?);
        link.weight = attribute("weight").map(values::weight).transpose().map_err(error)?.unwrap_or(1.0);
        link.capacity = attribute("capacity").map(values::parse_rate).transpose().map_err(error)?;
        // `LinkSpeedRaw` is the Topology Zoo's name for the capacity.
        link.capacity = link.capacity.or_else(|| values::parse_rate(attribute("linkspeedraw")?).ok());
        self.add_link(line, link)
    }

    /// Adds a link, unless it is one that was given before, with the same ports, either way round.
    pub(super) fn add_link(&mut self, line: usize, link: Link) -> Result<(), InputError> {
        let [a, b] = link.ends;
        let known = |(_, other): (u32, &Link)| other.seen_from(a.switch) == [a, b];
        let used = |end: End| end.port.is_some_and(|port| self.is_link_port(end.switch, port));
        if (used(a) || used(b)) && self.topology.neighbours(a.switch).any(known) {
            return Ok(());
        }
        for (switch, port) in link.ends.iter().filter_map(|end| Some((end.switch, end.port?))) {
            if let Some(first) = self.ports.insert((switch, port), line) {
                let name = quote(&self.topology.names()[switch as usize]);
                return Err(InputError::new(
                    line,
                    format!("port {port} of {name} already has a link, on line {first}"),
                ));
            }
        }
        self.topology.add_link(link);
        Ok(())
    }
}
