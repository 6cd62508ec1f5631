//! A tracker with a small network, for the unit tests of the parts that read it.

use std::time::Duration;

use cemon_openflow::{Action, Dpid, Field, FlowStats, Instruction, Match, PortNo, Version};

use super::{Answered, RuleSlot, Tracker};
use crate::base::{Config, LinkConfig, Selection, SwitchId};
use crate::network::Environment;

pub(crate) struct Fixture {
    pub(crate) env: Environment,
    pub(crate) tracker: Tracker,
}

impl Fixture {
    /// Switches in a line. Port 3 of each leads to port 2 of the next, and port 1 to hosts.
    pub(crate) fn line(switches: u64) -> Self {
        let link = |near| LinkConfig::new([(Dpid(near), Some(PortNo(3))), (Dpid(near + 1), Some(PortNo(2)))]);
        let mut env = Environment::default();
        env.config = Config { links: (0..switches - 1).map(link).collect(), ..Config::default() };
        for dpid in 0..switches {
            let switch = env.network.register(Dpid(dpid));
            env.network.set_version(switch, Version::V1_3);
        }
        env.network.configure(&env.config);
        env.network.review_links(&env.config);
        Self { env, tracker: Tracker::default() }
    }

    /// Has a switch list an entry a second later, and returns its rule.
    pub(crate) fn read(&mut self, switch: SwitchId, entry: FlowStats) -> RuleSlot {
        self.read_by(Selection::All, switch, entry)
    }

    /// The same, in the answer to a request of this kind.
    pub(crate) fn read_by(&mut self, selection: Selection, switch: SwitchId, entry: FlowStats) -> RuleSlot {
        self.env.now = self.env.now + Duration::from_secs(1);
        let request = Answered { xid: 1, sent: Some(self.env.now), selection: Some(selection) };
        self.tracker.read_entry(&mut self.env.context(), switch, request, &entry, None).unwrap()
    }
}

/// A match on IPv4 and on these fields.
pub(crate) fn ip(fields: &[(Field, &str)]) -> Match {
    let ip = Match::any().with(Field::ETH_TYPE, 0x800u16);
    fields.iter().fold(ip, |matching, (field, text)| matching.with_text(*field, text).unwrap())
}

/// An entry of priority 10 that sends to these ports.
pub(crate) fn entry(matching: Match, ports: &[u32]) -> FlowStats {
    let outputs = ports.iter().map(|&port| Action::output(PortNo(port))).collect();
    FlowStats { priority: 10, matching, instructions: [Instruction::Apply(outputs)].into(), ..FlowStats::default() }
}
