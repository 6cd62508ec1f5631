//! In a cluster: the links that the members tell each other.

use cemon_openflow::Dpid;

use super::{Network, Place};
use crate::base::{Config, Endpoint};

impl Network {
    /// Whether a switch is or was attached to this instance.
    pub(crate) fn is_own(&self, dpid: Dpid) -> bool {
        self.find(dpid).is_some_and(|switch| self[switch].version.is_some() || self[switch].was_described)
    }

    /// Both directions of the configuration's links that have just one end here. An instance that has no switch gives all,
    /// so that one topology file can serve a whole cluster.
    pub(crate) fn declared_borders<'a>(&'a self, config: &'a Config) -> impl Iterator<Item = [Endpoint; 2]> {
        let has_none = !self.switches.iter().any(|switch| self.is_own(switch.dpid));
        let ends = config.links.iter().filter_map(|link| {
            let [a, b] = link.ends.map(|(dpid, port)| Some(Endpoint { dpid, port: port? }));
            a.zip(b)
        });
        let borders = ends.filter(move |(a, b)| has_none || self.is_own(a.dpid) != self.is_own(b.dpid));
        borders.flat_map(|(a, b)| [[a, b], [b, a]])
    }

    /// Believes those of the links that start here, in the place of the last such. A link that is known
    /// in another way stays.
    pub(crate) fn set_borders(&mut self, links: &[[Endpoint; 2]]) {
        let leaving = links.iter().filter(|[near, far]| {
            self.is_own(near.dpid) && near != far && near.port.is_physical() && far.port.is_physical()
        });
        let leaving = std::collections::BTreeSet::from_iter(leaving.copied());
        for [near, _] in Vec::from_iter(self.borders.difference(&leaving).copied()) {
            self.place(near).into_iter().for_each(|place| self.links.disbelieve(place));
            self.changed = true;
        }
        self.borders.retain(|link| leaving.contains(link));
        for ends in leaving {
            let [near, far] = ends.map(|end| Place { switch: self.register(end.dpid), port: end.port });
            if !self.links.is_believed(near) && !self.links.is_believed(far) {
                self.links.believe(near, far);
                self.borders.insert(ends);
                self.changed = true;
            }
        }
    }
}
