//! The switches together: their links, and the flows that cross them.

use std::collections::VecDeque;
use std::fmt::Write;

use cemon_openflow::{Action, FlowCommand, FlowMod, FlowStats, Message, PacketOut, PortNo};
use cemon_plan::{End, Hop, Link, Policy, Topology};
use cemon_sim::{Demand, topologies};

use crate::rules::{Flow, Now, Rule, serial_of};
use crate::switch::Switch;

pub(crate) const HOST_PORTS: u32 = 4;
/// Of so many flows one goes from one region to another, and of so many switches one has a link to the next region.
const CROSSING: u32 = 10;
const BORDERING: usize = 32;

pub(crate) struct Fabric {
    pub(crate) switches: Vec<Switch>,
    demand: Demand,
    regions: u32,
    /// The flows, oldest first, with the number of their switches; and all those switches.
    pub(crate) flows: VecDeque<(Flow, u8)>,
    paths: VecDeque<u32>,
    serial: u32,
    /// Flows whose first packet a controller has sent on.
    pub(crate) routed: usize,
    /// Switches that may have something to send.
    pub(crate) touched: Vec<usize>,
}

fn host(switch: u32, port: u32) -> u32 {
    10 << 24 | switch << 8 | port
}

fn output(actions: &[Action]) -> Option<PortNo> {
    actions.iter().find_map(|action| if let Action::Output { port, .. } = action { Some(*port) } else { None })
}

/// A random graph for each region, and a ring of the regions.
fn topology(switches: u32, regions: u32) -> Topology {
    let mut all = Topology::default();
    (0..switches).for_each(|switch| _ = all.add_switch(&switch.to_string()));
    let mut join = |a, b| all.add_link(Link::new(End { switch: a, port: None }, End { switch: b, port: None }));
    let start = |region: u32| (region * switches).div_ceil(regions);
    for region in 0..regions {
        let (first, next) = (start(region), start(region + 1));
        let own = topologies::erdos_renyi(next - first, region.into());
        own.links().iter().for_each(|link| _ = join(first + link.ends[0].switch, first + link.ends[1].switch));
        let borders = (first..next).step_by(BORDERING).filter(|_| regions > 1);
        borders.for_each(|switch| _ = join(switch, (switch + next - first + 1) % switches));
    }
    all
}

impl Fabric {
    pub(crate) fn new(switches: u32, regions: u32) -> Self {
        let demand = Demand::new(&topology(switches, regions), switches, HOST_PORTS, Policy::Hops, 0);
        let mut switches: Vec<Switch> = (0..switches).map(|_| Switch::default()).collect();
        for (dpid, switch) in (1..).zip(&mut switches) {
            (switch.dpid, switch.peers) = (dpid, vec![None; HOST_PORTS as usize]);
        }
        for [near, far] in demand.topology().links().iter().flat_map(|it| [it.ends, [it.ends[1], it.ends[0]]]) {
            switches[near.switch as usize].peers.push(far.port.map(|port| (far.switch as usize, port)));
        }
        let (flows, paths, touched) = Default::default();
        Self { switches, demand, regions, flows, paths, serial: 0, routed: 0, touched }
    }

    /// The links, as `--topology` takes them.
    pub(crate) fn links(&self) -> String {
        let mut text = "a,a_port,b,b_port\n".to_owned();
        for link in self.demand.topology().links() {
            let [a, b] = link.ends.map(|end| format!("{:#x},{}", end.switch + 1, end.port.unwrap_or(0)));
            writeln!(text, "{a},{b}").ok();
        }
        text
    }

    fn next_flow(&mut self, now: Now) -> Option<(Flow, Vec<Hop>)> {
        let (regions, switches) = (self.regions as usize, self.switches.len());
        let region = |hop: Option<&Hop>| hop.map(|hop| hop.switch as usize * regions / switches);
        let crosses = regions > 1 && self.serial.is_multiple_of(CROSSING);
        let hops = self.demand.find(|flow| (region(flow.hops.first()) != region(flow.hops.last())) == crosses)?.hops;
        let (first, last) = (hops.first()?, hops.last()?);
        let hosts = [host(first.switch, first.in_port?), host(last.switch, last.out_port?)];
        self.serial += 1;
        let flow = Flow { serial: self.serial, hosts, born: now.millis };
        self.flows.push_back((flow, hops.len() as u8));
        Some((flow, hops))
    }

    /// Starts a flow with its rules in place.
    pub(crate) fn install_flow(&mut self, now: Now) {
        let Some((flow, hops)) = self.next_flow(now) else { return };
        for hop in hops {
            let ports = [hop.in_port, hop.out_port].map(Option::unwrap_or_default);
            self.switches[hop.switch as usize].add(now, Rule { flow, ports, cookie: 0 });
            self.paths.push_back(hop.switch);
            self.touched.push(hop.switch as usize);
        }
    }

    pub(crate) fn end_oldest_flow(&mut self, now: Now) {
        let Some((_, hops)) = self.flows.pop_front() else { return };
        for switch in self.paths.drain(..usize::from(hops)).map(|switch| switch as usize) {
            self.switches[switch].remove_oldest(now);
            self.touched.push(switch);
        }
    }

    /// Starts a flow by sending its first packet to the controller.
    pub(crate) fn request_flow(&mut self, now: Now) {
        let Some((flow, hops)) = self.next_flow(now) else { return };
        self.switches[hops[0].switch as usize].packet_in(hops[0].in_port.unwrap_or(0), flow.frame());
        self.touched.push(hops[0].switch as usize);
    }

    /// Has every host send a packet to itself, so that the controller knows its place.
    pub(crate) fn introduce_hosts(&mut self) {
        for (index, port) in (0..self.switches.len()).flat_map(|index| (1..=HOST_PORTS).map(move |port| (index, port)))
        {
            self.switches[index]
                .packet_in(port, Flow { serial: 0, hosts: [host(index as u32, port); 2], born: 0 }.frame());
            self.touched.push(index);
        }
    }

    pub(crate) fn handle(&mut self, now: Now, index: usize, xid: u32, message: Message) {
        match message {
            Message::FlowMod(change) if change.command == FlowCommand::Add => self.add(index, change),
            Message::PacketOut(PacketOut { actions, data, .. }) => {
                let port = output(&actions).unwrap_or(PortNo::ANY);
                self.routed += usize::from(port == PortNo::TABLE);
                if let Some(&Some((peer, port))) = self.switches[index].peers.get((port.0 as usize).wrapping_sub(1)) {
                    self.switches[peer].packet_in(port, data);
                    self.touched.push(peer);
                }
            }
            other => self.switches[index].answer(now, xid, other),
        }
    }

    fn add(&mut self, index: usize, change: FlowMod) {
        let FlowMod { priority, matching, cookie, instructions, .. } = change;
        let flow = serial_of(&matching).and_then(|serial| self.flows.get((serial as usize).wrapping_sub(1)));
        let ports = matching.in_port().zip(instructions.first().and_then(|first| output(first.actions())));
        match flow.zip(ports) {
            Some((&(flow, _), (from, to))) => {
                self.switches[index].rules.push_back(Rule { flow, ports: [from.0, to.0], cookie })
            }
            None => self.switches[index].plumbing.push(FlowStats {
                priority,
                matching,
                cookie,
                instructions: instructions.into(),
                ..Default::default()
            }),
        }
    }
}
