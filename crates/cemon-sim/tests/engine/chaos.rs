//! A seeded mix of rule changes, link failures, reconnects, counter resets and slow or wrong replies.
//!
//! The invariants are checked after each input and each tick, and a snapshot is compared with the engine after each
//! step. Each flow has a pair of hosts of its own, so the matrix gives its total however its rules are joined. No total
//! may ever be above what was sent. In the end each must be all of it, but for the packets that a fault has made
//! impossible to read.
//!
//! `CEMON_SEEDS=FIRST..END` chooses other seeds, as `scripts/chaos` does.

use std::collections::{BTreeMap, VecDeque};

use cemon_core::view::{Grain, Party, Replica};
use cemon_core::{LinkConfig, Time};
use cemon_openflow::{Field, FlowCommand, FlowMod};
use cemon_sim::WrongReply;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::observing::{from, install, ip, out, rule};
use crate::replica::assert_follows;
use crate::*;

const SWITCHES: usize = 11;
const STEPS: usize = 400;
const STEP: Duration = Duration::from_millis(150);

/// The switches of a flow's source and destination.
pub(crate) type Ends = (usize, usize);

/// The rules for a flow on a shortest path, first to last.
pub(crate) fn rules_of(network: &Network, flow: &FiveTuple, (first, last): Ends) -> Vec<(usize, FlowMod)> {
    let links = Vec::from_iter(
        network
            .links()
            .flat_map(|[a, b]| [[a, b], [b, a]])
            .map(|ends| ends.map(|(dpid, port)| (dpid.0 as usize - 1, port.0))),
    );
    // For each switch: the port towards the last, and the switch and port that this leads to.
    let (mut onward, mut queue) = (BTreeMap::from([(last, (1, None))]), VecDeque::from([last]));
    while let Some(reached) = queue.pop_front() {
        for &[(switch, port), far] in links.iter().filter(|[_, far]| far.0 == reached) {
            onward.entry(switch).or_insert_with(|| (queue.push_back(switch), (port, Some(far))).1);
        }
    }
    let headers = ip().with(Field::IP_PROTO, 17u8).with(Field::UDP_SRC, flow.src_port);
    let headers = headers.with_text(Field::IPV4_SRC, &flow.src.to_string()).unwrap();
    let headers = headers.with_text(Field::IPV4_DST, &flow.dst.to_string()).unwrap();
    let hop = |(switch, in_port)| {
        let rule = rule(from(in_port, headers.clone()), vec![out(onward[&switch].0)]);
        (switch, FlowMod { flags: FlowMod::SEND_FLOW_REMOVED, ..rule })
    };
    std::iter::successors(Some((first, 1)), |(switch, _)| onward[switch].1).map(hop).collect()
}

struct Conversation {
    flow: FiveTuple,
    ends: Ends,
    /// An observer's rules, while they are in.
    rules: Vec<(usize, FlowMod)>,
    is_over: bool,
    /// For each packet: when it was sent, and whether it may go uncounted.
    packets: Vec<(Time, bool)>,
    /// Its flows as they were last logged, and their paths alone.
    logged: String,
    paths: String,
}

struct Chaos {
    sim: Simulation,
    random: ChaCha8Rng,
    replica: Replica,
    conversations: Vec<Conversation>,
    /// The links that are down and the switches that are away, with the time at which they come back.
    links_down: BTreeMap<usize, Time>,
    away: BTreeMap<usize, Time>,
    /// Until when each switch may not have been read, because it was away, slow or wrong.
    unsure_until: [Time; SWITCHES],
    /// The rule that an observer's switch has beside those of the flows. It merges or shadows nothing that is sent.
    covering: BTreeMap<usize, FlowMod>,
}

impl Chaos {
    fn new(seed: u64, mode: Mode) -> Self {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let mut config = controller(*[Scheme::Best, Scheme::Mcps, Scheme::PerFlow].choose(&mut random).unwrap());
        config.mode = mode;
        let version = *config.versions().choose(&mut random).unwrap();
        let mut network = Network::new(&topologies::abilene(), version, 2);
        let links = network.links().filter(|_| mode == Mode::Observer);
        config.links = links.map(|ends| LinkConfig::new(ends.map(|(dpid, port)| (dpid, Some(port))))).collect();
        let lag = *[Duration::ZERO, SECOND / 2].choose(&mut random).unwrap();
        network.switches.iter_mut().for_each(|switch| switch.lag = lag);
        println!("{mode:?}, seed {seed}: {}, {version}, counters lag by {lag:?}", config.scheme);
        let mut sim = Simulation::new(config, network);
        sim.set_hook(check_invariants);
        sim.run_for(SECOND * 2);
        let (replica, conversations, links_down, away, unsure_until, covering) = Default::default();
        Self { sim, random, replica, conversations, links_down, away, unsure_until, covering }
    }

    /// Tells of a step. It is shown if the test fails.
    fn log(&self, step: std::fmt::Arguments) {
        println!("{:8.3} {step}", (self.sim.now() - Time::ZERO).as_secs_f64());
    }

    fn note_flows(&mut self) {
        let all = flows(&self.sim, FlowState::All);
        for index in 0..self.conversations.len() {
            let src = self.conversations[index].flow.src;
            let own = all.iter().filter(|flow| flow.matching.prefix(Field::IPV4_SRC) == Some((src, 32)));
            let text = |flow: &Flow| {
                format!("#{} {:?} {} at {:?}; ", flow.id, path(flow), flow.packets, flow.read_at.map(|it| it.0 - 1))
            };
            let (line, paths): (String, String) = own.map(|flow| (text(flow), format!("{:?}", path(flow)))).unzip();
            // Rules that lag are compared over two rounds. If they are parted in between, the lag stays as a difference.
            let before = std::mem::replace(&mut self.conversations[index].paths, paths.clone());
            if before != paths
                && !before.is_empty()
                && self.is_observer()
                && !self.sim.network.switches[0].lag.is_zero()
            {
                self.excuse(index, SECOND * 3);
            }
            if std::mem::replace(&mut self.conversations[index].logged, line.clone()) != line {
                self.log(format_args!("{src} has {line}"));
            }
        }
    }

    fn is_observer(&self) -> bool {
        self.sim.engine.config().mode == Mode::Observer
    }

    fn is_calm(&self) -> bool {
        self.links_down.is_empty() && self.unsure_until.iter().all(|&until| until < self.sim.now())
    }

    fn running(&mut self) -> Option<usize> {
        let running = Vec::from_iter((0..self.conversations.len()).filter(|&index| !self.conversations[index].is_over));
        running.choose(&mut self.random).copied()
    }

    fn begin(&mut self) {
        let (first, number) = (self.random.random_range(0..SWITCHES), self.conversations.len() as u8);
        let ends = (first, (first + self.random.random_range(1..SWITCHES)) % SWITCHES);
        let flow = FiveTuple { src: [10, 1, number, 1].into(), dst: [10, 2, number, 1].into(), ..udp(0, 0, 1) };
        let now = self.sim.now();
        self.sim.network.place_host(now, flow.src, ends.0, PortNo(1));
        let rules = if self.is_observer() { rules_of(&self.sim.network, &flow, ends) } else { Vec::new() };
        install(&mut self.sim, rules.iter().rev().cloned());
        self.log(format_args!("{} begins, from switch {} to {}", flow.src, ends.0, ends.1));
        self.conversations.push(Conversation {
            flow,
            ends,
            rules,
            is_over: false,
            packets: Vec::new(),
            logged: String::new(),
            paths: String::new(),
        });
    }

    fn send(&mut self) {
        let Some(index) = self.running() else { return };
        // The controller floods packets for a host that it has not heard, and no rule counts those.
        let Conversation { flow, ends, .. } = self.conversations[index];
        self.sim.network.place_host(self.sim.now(), flow.dst, ends.1, PortNo(1));
        self.sim.run_for(Duration::ZERO);
        let count = self.random.random_range(1..10);
        self.log(format_args!("{} sends {count}", flow.src));
        for _ in 0..count {
            let delivered = self.sim.network.delivered();
            send(&mut self.sim, flow, 1);
            self.sim.run_for(Duration::ZERO);
            // A packet that is lost passes only some rules, and one that the controller carries itself passes none.
            let may_be_missed = self.sim.network.delivered() == delivered || !self.is_observer() && !self.is_calm();
            self.conversations[index].packets.push((self.sim.now(), may_be_missed));
        }
    }

    /// Allows the packets that a conversation has sent lately to go uncounted.
    fn excuse(&mut self, index: usize, lately: Duration) {
        let now = self.sim.now();
        let recent = self.conversations[index].packets.iter_mut().filter(|(sent, _)| now - *sent < lately);
        recent.for_each(|(_, may_be_missed)| *may_be_missed = true);
    }

    fn end(&mut self) {
        let Some(index) = self.running() else { return };
        // Final counters that a switch sends while it is away are lost.
        if !self.is_calm() {
            self.excuse(index, Duration::MAX);
        }
        self.log(format_args!("{} ends", self.conversations[index].flow.src));
        self.conversations[index].is_over = true;
        let rules = std::mem::take(&mut self.conversations[index].rules).into_iter();
        install(
            &mut self.sim,
            rules.map(|(switch, rule)| (switch, FlowMod { command: FlowCommand::DeleteStrict, ..rule })),
        );
    }

    /// Overwrites one of a flow's rules, so that its counters start again.
    fn reset(&mut self) {
        let Some(index) = self.running() else { return };
        let Some((switch, rule)) = self.conversations[index].rules.choose(&mut self.random).cloned() else { return };
        self.log(format_args!("{} is reset on switch {switch}", self.conversations[index].flow.src));
        self.excuse(index, Duration::MAX);
        install(&mut self.sim, [(switch, FlowMod { flags: rule.flags | FlowMod::RESET_COUNTS, ..rule })]);
        // A counter that climbs past its last reading before the next shows no reset.
        self.sim.run_for(SECOND * 3);
    }

    /// Adds or deletes a rule that may send packets after the flows' own, which parts and joins the flows there.
    fn cover(&mut self, switch: usize) {
        let change = match self.covering.remove(&switch) {
            Some(rule) => FlowMod { command: FlowCommand::DeleteStrict, ..rule },
            None => self.covering.entry(switch).or_insert(rule(from(2, ip()), vec![out(3), out(4)])).clone(),
        };
        self.log(format_args!("switch {switch} gets a wide rule or loses it: {:?}", change.command));
        install(&mut self.sim, [(switch, change)]);
    }

    fn disturb(&mut self) {
        let (now, switch) = (self.sim.now(), self.random.random_range(0..SWITCHES));
        let lasts = Duration::from_millis(self.random.random_range(100..4_000));
        let until = now + lasts;
        let unsure_for = match self.random.random_range(0..4) {
            0 => {
                let link = self.random.random_range(0..self.sim.network.links().count());
                self.sim.network.set_link(link, false);
                self.log(format_args!(
                    "link {:?} is down for {lasts:?}",
                    self.sim.network.links().nth(link).unwrap().map(|(dpid, _)| dpid.0 - 1)
                ));
                self.links_down.insert(link, until);
                SECOND * 2
            }
            1 => {
                self.sim.disconnect(switch);
                self.log(format_args!("switch {switch} is away for {lasts:?}"));
                self.away.insert(switch, until);
                SECOND * 2
            }
            2 => {
                self.sim.network.switches[switch].stalled_until = until;
                self.log(format_args!("switch {switch} stalls for {lasts:?}"));
                SECOND * 2
            }
            _ => {
                let wrong = *WrongReply::ALL.choose(&mut self.random).unwrap();
                self.sim.network.switches[switch].wrong_replies.push_back(wrong);
                self.log(format_args!("switch {switch} gets its next reply wrong: {wrong:?}"));
                SECOND * 5
            }
        };
        self.unsure_until[switch] = self.unsure_until[switch].max(until + unsure_for);
    }

    fn recover(&mut self) {
        let now = self.sim.now();
        self.links_down.retain(|&link, until| *until > now || (self.sim.network.set_link(link, true), false).1);
        self.away.retain(|&switch, until| *until > now || (self.sim.connect(switch), false).1);
        // A wrong reply that no request has called for yet would come at a time that the test does not know.
        for (switch, until) in self.sim.network.switches.iter_mut().zip(self.unsure_until) {
            switch.wrong_replies.retain(|_| now + SECOND * 5 < until);
        }
    }

    fn step(&mut self) {
        let switch = self.random.random_range(0..SWITCHES);
        match self.random.random_range(0..100) {
            0..10 => self.begin(),
            10..14 => self.end(),
            14..16 => self.reset(),
            16..20 if self.is_observer() => self.cover(switch),
            20..23 => self.disturb(),
            _ => self.send(),
        }
    }

    /// Lets a step's time pass, and returns each conversation's total.
    fn pass_time(&mut self) -> Vec<u64> {
        self.sim.run_for(STEP);
        self.recover();
        self.sim.engine.take_update();
        assert_follows(&mut self.replica, &mut self.sim.engine);
        self.note_flows();
        let matrix = self.sim.engine.matrix(Grain::Host);
        let total = |Conversation { flow, packets, .. }: &Conversation| {
            let pair =
                matrix.iter().find(|pair| (pair.src, pair.dst) == (Party::Host(flow.src), Party::Host(flow.dst)));
            let (total, bytes) = pair.map_or((0, 0), |pair| (pair.packets, pair.bytes));
            assert!(
                total <= packets.len() as u64,
                "{} has {total} of {} packets at {:?}",
                flow.src,
                packets.len(),
                self.sim.now()
            );
            assert_eq!(bytes, total * 100);
            total
        };
        self.conversations.iter().map(total).collect()
    }
}

/// Returns how many packets were sent, how many of them had to be counted, and how many were.
fn run(seed: u64, mode: Mode) -> [u64; 3] {
    let mut chaos = Chaos::new(seed, mode);
    for _ in 0..STEPS {
        chaos.step();
        chaos.pass_time();
    }
    let totals = (0..200).map(|_| chaos.pass_time()).fold(Vec::new(), |_, last| last);
    let mut sums = [0; 3];
    for (total, Conversation { flow, packets, .. }) in totals.into_iter().zip(&chaos.conversations) {
        let least = packets.iter().filter(|(_, may_be_missed)| !may_be_missed).count() as u64;
        assert!(total >= least, "{} has {total} of {} packets, and must have {least}", flow.src, packets.len());
        sums = [sums[0] + packets.len() as u64, sums[1] + least, sums[2] + total];
    }
    let unread = flows(&chaos.sim, FlowState::Active).into_iter().filter(|flow| flow.read_at.is_none());
    assert_eq!(Vec::from_iter(unread.map(|flow| flow.id)), [0; 0], "these flows are not read");
    sums
}

fn run_seeds(mode: Mode) {
    let seeds = std::env::var("CEMON_SEEDS").unwrap_or("0..6".to_owned());
    let [first, end] = <[&str; 2]>::from(seeds.split_once("..").unwrap()).map(|bound| bound.parse().unwrap());
    let outcomes = Vec::from_iter((first..end).map(|seed| (seed, std::panic::catch_unwind(|| run(seed, mode)))));
    let failed = Vec::from_iter(outcomes.iter().filter(|(_, outcome)| outcome.is_err()).map(|(seed, _)| seed));
    assert!(failed.is_empty(), "these seeds have failed: {failed:?}");
    let sums = outcomes.into_iter().filter_map(|(_, outcome)| outcome.ok());
    let [sent, required, counted] = sums.fold([0; 3], |sum, more| [0, 1, 2].map(|index| sum[index] + more[index]));
    println!("{mode:?}: {sent} packets were sent, {required} had to be counted, and {counted} were");
    assert!(counted * 100 >= sent * 97, "the faults have cost more packets than they can explain");
    assert!(required > sent / 4, "the faults excuse so many packets that the test shows little");
}

#[test]
fn an_observer_keeps_its_invariants_and_its_totals_through_every_kind_of_fault() {
    run_seeds(Mode::Observer);
}

#[test]
fn a_controller_keeps_its_invariants_and_its_totals_through_every_kind_of_fault() {
    run_seeds(Mode::Controller);
}
