//! One simulated network with a steady number of flows, and what monitoring it costs beside dumping every table.

use std::net::IpAddr;
use std::time::Duration;

use cemon_core::{Config, LinkConfig, Mode, Purpose, Time};
use cemon_openflow::{Action, Field, FlowCommand, FlowMod, Instruction, Match, PortNo, Version};
use cemon_plan::{Scheme, Topology};
use cemon_sim::{FiveTuple, Network, Simulation};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

const STEP: Duration = Duration::from_millis(50);
/// The steps before the costs are counted, and all steps.
const WARMING: u32 = 1_200;
const STEPS: u32 = 3_600;

/// A flow's rules, with their switches.
type Rules = Vec<(usize, FlowMod)>;

/// Who adds the rules.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Router {
    /// Another controller, which deletes a flow's rules at its end, and may ask for their flow-removed messages.
    Other { asks_for_finals: bool },
    /// CeMon, with an idle timeout of 10 s.
    CeMon,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Case<'a> {
    pub(crate) topology: &'a Topology,
    pub(crate) version: Version,
    pub(crate) router: Router,
    /// How many flows are alive at a time, and their mean life in seconds.
    pub(crate) flows: usize,
    pub(crate) life: f64,
    /// The share of the flows that send in a second, and whether those are always the same.
    pub(crate) busy: f64,
    pub(crate) same: bool,
}

fn host(switch: usize) -> u32 {
    0x0a00_0001 | (switch as u32) << 8
}

fn address(switch: usize) -> IpAddr {
    host(switch).to_be_bytes().into()
}

/// The rules of a flow between two hosts. Hosts are at port 1, and the second of a lone switch at 2.
fn rules(case: &Case, network: &Network, [src, dst]: [usize; 2], port: u16) -> Rules {
    let last = dst % network.switches.len();
    let (hops, mut rules) = (case.topology.hops_to_controller(last as u32), Vec::new());
    let mut at = Some((src % network.switches.len(), PortNo(1)));
    while let Some((switch, in_port)) = at.take() {
        let ways = network
            .links()
            .flat_map(|[a, b]| [[a, b], [b, a]])
            .map(|it| it.map(|(id, port)| (id.0 as usize - 1, port)));
        let onward = { ways }.find(|[from, to]| from.0 == switch && hops[to.0] < hops[switch]);
        let out_port = onward.map_or(PortNo(if last == dst { 1 } else { 2 }), |[from, _]| from.1);
        let matching = Match::any().with(Field::IN_PORT, in_port.0).with(Field::ETH_TYPE, 0x800u16);
        let matching = matching.with(Field::IPV4_SRC, host(src)).with(Field::IPV4_DST, host(dst));
        let matching = matching.with(Field::IP_PROTO, 17u8).with(Field::UDP_SRC, port);
        let instructions = vec![Instruction::Apply(vec![Action::output(out_port)])];
        let flags = u16::from(case.router == Router::Other { asks_for_finals: true });
        rules.push((switch, FlowMod { instructions, flags, ..FlowMod::new(FlowCommand::Add, 10, matching) }));
        at = onward.map(|[_, to]| to);
    }
    rules
}

impl Case<'_> {
    /// The bytes of polling and tracking in the second and third minute, and those of a dump of each switch in each round.
    pub(crate) fn run(&self, scheme: Scheme) -> [u64; 2] {
        let (network, mut config) = (Network::new(self.topology, self.version, 2), Config::default());
        config.links = network.links().map(|ends| LinkConfig::new(ends.map(|(id, port)| (id, Some(port))))).collect();
        config.scheme = scheme;
        config.mode = if self.router == Router::CeMon { Mode::Controller } else { Mode::Observer };
        let (count, mut sim) = (network.switches.len(), Simulation::new(config, network));
        sim.run_for(Duration::from_secs(1));
        for host in 0..count.max(2) {
            sim.network.place_host(sim.now(), address(host), host % count, PortNo(1 + (host / count) as u32));
        }
        let books = |sim: &Simulation| {
            let cost = sim.engine.cost();
            [cost.traffic.on(Purpose::Polling).bytes() + cost.traffic.on(Purpose::Tracking).bytes(), cost.wire.poll_all]
        };
        let (mut random, mut next_port, mut before) = (ChaCha8Rng::seed_from_u64(1), 0u16, [0; 2]);
        let mut flows: Vec<Option<(FiveTuple, Rules)>> = vec![None; self.flows];
        for step in 0..STEPS {
            sim.run_until(Time::ZERO + Duration::from_millis(1_525) + STEP * step);
            before = if step == WARMING { books(&sim) } else { before };
            let now = sim.now();
            for (index, flow) in flows.iter_mut().enumerate() {
                let ends = random.random_bool((STEP.as_secs_f64() / self.life).min(1.0));
                for (switch, rule) in flow.take_if(|_| ends).into_iter().flat_map(|(_, rules)| rules) {
                    sim.network.switches[switch].change(now, FlowMod { command: FlowCommand::DeleteStrict, ..rule });
                }
                let is_new = flow.is_none();
                let (tuple, _) = flow.get_or_insert_with(|| {
                    let src = random.random_range(0..count);
                    let dst = (src + random.random_range(1..count.max(2))) % count.max(2);
                    next_port = next_port.wrapping_add(1);
                    let mut rules = rules(self, &sim.network, [src, dst], next_port);
                    rules.retain(|_| self.router != Router::CeMon);
                    rules.iter().for_each(|(switch, rule)| _ = sim.network.switches[*switch].change(now, rule.clone()));
                    (
                        FiveTuple { src: address(src), dst: address(dst), proto: 17, src_port: next_port, dst_port: 9 },
                        rules,
                    )
                });
                let is_its_turn = (step as usize + index).is_multiple_of(20);
                let is_busy = if self.same { index as f64 } else { random.random::<f64>() * self.flows as f64 }
                    < self.busy * self.flows as f64;
                if is_its_turn && is_busy || is_new && (self.busy > 0.0 || self.router == Router::CeMon) {
                    sim.network.send(now, tuple, 100);
                }
            }
        }
        sim.run_for(STEP);
        let after = books(&sim);
        [after[0] - before[0], after[1] - before[1]]
    }
}
