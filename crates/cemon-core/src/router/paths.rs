//! Chooses paths over the switches that can take rules.

use std::hash::BuildHasher;
use std::time::Duration;

use cemon_openflow::{Field, Match, PortNo};
use cemon_plan::Routes;

use crate::base::{HashMap, SwitchId, Time};
use crate::network::{Context, Place};

/// How long a switch with a full table gets no new flows.
const FULL: Duration = Duration::from_secs(1);

/// One hop of a path.
#[derive(Debug, Clone, Copy)]
pub(super) struct Step {
    pub(super) entrance: Place,
    pub(super) out_port: PortNo,
}

pub(super) enum NoPath {
    /// No path joins the two switches.
    Unreachable,
    /// There is a way, but a switch on it cannot take the rule.
    NoRoom,
}

#[derive(Debug, Default)]
pub(super) struct Paths {
    /// For each switch that has ever been dumped, whether that was on its present connection.
    ready: HashMap<SwitchId, bool>,
    full: HashMap<SwitchId, Time>,
    /// The routes over all ready switches, and over those whose tables have room.
    routes: [Option<Routes>; 2],
}

impl Paths {
    pub(super) fn is_ready(&self, switch: SwitchId) -> bool {
        self.ready.get(&switch) == Some(&true)
    }

    pub(super) fn was_ever_ready(&self, switch: SwitchId) -> bool {
        self.ready.contains_key(&switch)
    }

    pub(super) fn set_ready(&mut self, switch: SwitchId, ready: bool) {
        if ready || self.was_ever_ready(switch) {
            self.ready.insert(switch, ready);
        }
    }

    pub(super) fn set_full(&mut self, now: Time, switch: SwitchId) {
        if self.full.insert(switch, now + FULL).is_none() {
            self.routes[1] = None;
        }
    }

    pub(super) fn outdate(&mut self) {
        self.routes = [None, None];
    }

    pub(super) fn find(&mut self, cx: &Context, from: Place, to: Place, headers: &Match) -> Result<Vec<Step>, NoPath> {
        if self.full.values().any(|&until| until <= cx.now) {
            self.full.retain(|_, until| *until > cx.now);
            self.routes[1] = None;
        }
        let hash = foldhash::quality::FixedState::default().hash_one(headers);
        let ipv6 = headers.exact(Field::ETH_TYPE) == Some(0x86dd);
        let (ready, full) = (&self.ready, &self.full);
        for (attempt, routes) in self.routes.iter_mut().enumerate() {
            let usable = |switch| ready.get(&switch) == Some(&true) && (attempt == 0 || !full.contains_key(&switch));
            let routes = routes.get_or_insert_with(|| Routes::new(cx.network.topology(usable), cx.config.routing));
            let Some(hops) = routes.path(from.switch, to.switch, hash).filter(|_| usable(from.switch)) else {
                return Err(if attempt == 0 { NoPath::Unreachable } else { NoPath::NoRoom });
            };
            if !hops.iter().any(|hop| full.contains_key(&hop.switch) || ipv6 && cx.network[hop.switch].is_v10()) {
                let step = |hop: &cemon_plan::Hop| Step {
                    entrance: Place { switch: hop.switch, port: hop.in_port.map_or(from.port, PortNo) },
                    out_port: hop.out_port.map_or(to.port, PortNo),
                };
                return Ok(hops.iter().map(step).collect());
            }
        }
        Err(NoPath::NoRoom)
    }
}
