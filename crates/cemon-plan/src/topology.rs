use crate::{HashMap, Hop};

/// One end of a link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct End {
    /// The switch's index.
    pub switch: u32,
    /// Its port, if known.
    pub port: Option<u32>,
}

/// A link between two switches, usable both ways.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Link {
    /// Its two ends.
    pub ends: [End; 2],
    /// Its length for [`Policy::Weights`](crate::Policy::Weights); above 0.
    pub weight: f64,
    /// Bits per second each way, if known.
    pub capacity: Option<f64>,
}

impl Link {
    /// A link of weight 1 and unknown capacity.
    pub fn new(a: End, b: End) -> Self {
        Self { ends: [a, b], weight: 1.0, capacity: None }
    }

    /// The end at `switch`, and then the other one.
    pub fn seen_from(&self, switch: u32) -> [End; 2] {
        let [a, b] = self.ends;
        if a.switch == switch { [a, b] } else { [b, a] }
    }
}

/// Switches, numbered from 0 in the order in which they were added, and the links between them.
#[derive(Debug, Clone, Default)]
pub struct Topology {
    names: Vec<String>,
    by_name: HashMap<String, u32>,
    links: Vec<Link>,
    /// For each switch, its neighbours and the links to them.
    neighbours: Vec<Vec<(u32, u32)>>,
}

impl Topology {
    /// The index of the switch with this name, which is added if it is new.
    pub fn add_switch(&mut self, name: &str) -> u32 {
        self.find(name).unwrap_or_else(|| {
            let index = self.names.len() as u32;
            self.names.push(name.to_owned());
            self.by_name.insert(name.to_owned(), index);
            self.neighbours.push(Vec::new());
            index
        })
    }

    /// Adds a link. Returns `false`, and adds nothing, if an end is not a switch of this topology.
    pub fn add_link(&mut self, link: Link) -> bool {
        let [a, b] = link.ends.map(|end| end.switch);
        if a.max(b) as usize >= self.names.len() {
            return false;
        }
        if a != b {
            self.neighbours[a as usize].push((b, self.links.len() as u32));
            self.neighbours[b as usize].push((a, self.links.len() as u32));
        }
        self.links.push(link);
        true
    }

    /// The index of the switch with this name.
    pub fn find(&self, name: &str) -> Option<u32> {
        self.by_name.get(name).copied()
    }

    /// The names of the switches, by index.
    pub fn names(&self) -> &[String] {
        &self.names
    }

    /// The links.
    pub fn links(&self) -> &[Link] {
        &self.links
    }

    pub(crate) fn neighbours(&self, switch: u32) -> impl Iterator<Item = (u32, &Link)> + Clone {
        let neighbours = self.neighbours.get(switch as usize).into_iter().flatten();
        neighbours.map(|&(neighbour, link)| (neighbour, &self.links[link as usize]))
    }

    /// The hops that a message takes from each switch to a controller attached to `switch`:
    /// the links between the two switches, plus one. `None` where there is no way.
    pub fn hops_to_controller(&self, switch: u32) -> Vec<Option<u32>> {
        let mut hops = vec![None; self.names.len()];
        let mut queue = std::collections::VecDeque::from([(switch, 1)]);
        while let Some((at, count)) = queue.pop_front() {
            if let Some(unset @ None) = hops.get_mut(at as usize) {
                *unset = Some(count);
                queue.extend(self.neighbours(at).map(|(neighbour, _)| (neighbour, count + 1)));
            }
        }
        hops
    }

    /// The hops of a flow through these switches, with the ports between them. Where two switches
    /// have several links the ports stay unknown. Fails with the first pair that has no link.
    pub fn walk(&self, switches: &[u32]) -> Result<Vec<Hop>, (u32, u32)> {
        let mut hops: Vec<Hop> = switches.iter().map(|&switch| Hop::at(switch)).collect();
        for next in 1..hops.len() {
            let (from, to) = (switches[next - 1], switches[next]);
            let mut links = self.neighbours(from).filter(|&(neighbour, _)| neighbour == to);
            let (_, link) = links.next().ok_or((from, to))?;
            if links.next().is_none() {
                [hops[next - 1].out_port, hops[next].in_port] = link.seen_from(from).map(|end| end.port);
            }
        }
        Ok(hops)
    }
}
