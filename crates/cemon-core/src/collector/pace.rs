//! Spreads a round over its interval, and lets switches that have just attached be dumped a few at a time.
//!
//! So the replies of a large network never come all at once. While the engine is behind, no further
//! switch is asked: the round then takes longer, and the next one waits for it.

use std::collections::VecDeque;
use std::time::Duration;

use cemon_openflow::PortNo;
use cemon_plan::Filter;

use super::{Collector, Polled, Request, sweep};
use crate::base::{Mode, SwitchId, Time};
use crate::network::{Context, Place};
use crate::scheduler::Scheduler;
use crate::tracker::Tracker;

/// This many entries are asked for at the start of a round, which makes a small network's round one snapshot.
const AT_ONCE: u64 = 20_000;
/// The rest follow at this pace, or faster if they would take more than this share of the interval.
const AN_ENTRY: Duration = Duration::from_micros(5);
const SPREAD: f64 = 0.65;
/// The switches whose turns lie within this time are asked together, so that the caller is woken less often.
const TOGETHER: Duration = Duration::from_millis(8);
/// The most entries that may be under way. A switch's entries no longer count after `PROMPT`, so that slow switches
/// hold up no others.
const UNDER_WAY: u64 = 60_000;
const PROMPT: Duration = Duration::from_millis(60);
/// What a table is taken to hold until it has been dumped.
const UNKNOWN_TABLE: u64 = 4_000;
/// Sweeps may add so many entries to a round, beyond twice what keeps up with their periods.
const SWEEPS: f64 = 50_000.0;

/// With more rules than this, there is no time to dump all switches beside a round.
pub(super) const MANY_RULES: usize = 200_000;
/// So many switches, or a sixteenth of all, can attach at once without holding up the rounds.
const FEW_NEWCOMERS: usize = 8;
/// How many rules the search for idle ones may look at in a second. The switches beyond that get plain requests.
const SEARCH_EFFORT: f64 = 1e6;

#[derive(Debug)]
struct Turn {
    due: Time,
    switch: SwitchId,
    ports: Vec<PortNo>,
}

#[derive(Debug, Default)]
pub(super) struct Pace {
    turns: VecDeque<Turn>,
    /// Whether inputs pile up before the engine, so that no further switch is asked.
    is_behind: bool,
    /// Whether the turns wait while a large network is taken in.
    is_held: bool,
    pub(super) newcomers: VecDeque<SwitchId>,
    /// The switches that were asked lately: when, and for how many entries.
    asked: Vec<(Time, SwitchId, u64)>,
    /// The entries that sweeps may still add to this round.
    pub(super) sweeps: f64,
    /// The rules that the search for idle ones may still look at.
    pub(super) search_effort: usize,
    /// When more can be asked, unless an answer makes room sooner.
    pub(super) deadline: Time,
}

fn entries(cx: &Context, tracker: &Tracker, scheduler: &Scheduler, switch: SwitchId) -> u64 {
    let entries = |(filter, flows): (Filter, u32)| match filter {
        Filter::Everything => tracker.size_of(switch).0 as u64,
        _ => flows.into(),
    };
    scheduler.round(cx, switch).into_iter().map(entries).sum()
}

impl Collector {
    /// Whether some switch has yet to have its turn in this round.
    pub(crate) fn is_in_round(&self) -> bool {
        !self.pace.turns.is_empty()
    }

    pub(crate) fn set_behind(&mut self, is_behind: bool) {
        self.pace.is_behind = is_behind;
    }

    pub(crate) fn has_newcomers(&self) -> bool {
        !self.pace.newcomers.is_empty()
    }

    /// Whether many switches of a large network wait for their first dumps. Their tables are taken to be like the others.
    pub(crate) fn has_crowd_of_newcomers(&self, cx: &Context, tracker: &Tracker) -> bool {
        if self.pace.newcomers.len() <= FEW_NEWCOMERS.max(cx.network.switches.len() / 16) {
            return false;
        }
        let known = cx.network.ids().filter(|&switch| cx.network[switch].rules_known());
        let (switches, rules) = known.fold((0, 0), |(all, rules), switch| (all + 1, rules + tracker.size_of(switch).0));
        let expected = rules + rules * self.pace.newcomers.len() / switches.max(1);
        expected.max(tracker.rule_count()) > MANY_RULES
    }

    /// Whether every switch has given its first dump, but for those that are slow to.
    pub(crate) fn has_dumped_newcomers(&self) -> bool {
        !self.has_newcomers() && self.pace.asked.is_empty()
    }

    pub(crate) fn hold_turns(&mut self, is_held: bool) {
        self.pace.is_held = is_held;
    }

    /// Gives every switch its turn in a round that starts now, and should be over by `next`.
    pub(crate) fn start_round(&mut self, cx: &Context, tracker: &Tracker, scheduler: &Scheduler, next: Time) {
        let (now, config, network) = (cx.now, cx.config, cx.network);
        let mut ports = vec![Vec::new(); self.channels.len()];
        let of_links = network.links.ports_to_read().filter(|_| config.polls_ports());
        of_links.for_each(|place| ports[place.switch as usize].push(place.port));
        let attached = (0..).zip(ports).filter(|&(switch, _)| network[switch].connection.is_some());
        let loads: Vec<_> =
            attached.map(|(switch, ports)| (switch, ports, entries(cx, tracker, scheduler, switch))).collect();
        let total: u64 = loads.iter().map(|&(.., entries)| entries).sum();
        let step = AN_ENTRY.as_secs_f64().min(
            (next - now).saturating_sub(config.interval.mul_f64(1.0 - SPREAD)).as_secs_f64() / total.max(1) as f64,
        );
        let mut before = 0;
        (self.pace.sweeps, self.pace.search_effort) =
            (SWEEPS, (SEARCH_EFFORT * config.interval.as_secs_f64()) as usize);
        for (switch, ports, entries) in loads {
            let groups = (step * u64::saturating_sub(before, AT_ONCE) as f64 / TOGETHER.as_secs_f64()).floor();
            let due = now + TOGETHER.mul_f64(groups);
            self.pace.turns.push_back(Turn { due, switch, ports });
            before += entries;
            let period = self.channels[switch as usize].sweep_period(config);
            self.pace.sweeps += 2.0 * tracker.size_of(switch).0 as f64 * config.interval.div_duration_f64(period);
        }
        let channels = (0..).zip(&mut self.channels);
        let known = channels.filter(|(switch, channel)| network[*switch].connection.is_some() && !channel.is_newcomer);
        let sweeps = known.map(|(switch, channel)| (&mut channel.sweep, tracker.size_of(switch).0));
        sweep::grant(now, sweeps.collect(), &mut self.pace.sweeps);
    }

    /// Asks the switches whose turn it is. `takes_newcomers` says whether there is time for the rules of another switch.
    pub(crate) fn take_turns(
        &mut self,
        cx: &mut Context,
        tracker: &Tracker,
        scheduler: &Scheduler,
        takes_newcomers: bool,
    ) {
        let (now, channels) = (cx.now, &self.channels);
        let is_under_way =
            |when, switch| now - when < PROMPT && channels[switch as usize].awaits(Request::is_for_rules);
        self.pace.asked.retain(|&(when, switch, _)| is_under_way(when, switch));
        let mut under_way: u64 = self.pace.asked.iter().map(|&(.., entries)| entries).sum();
        while under_way < UNDER_WAY && !self.pace.is_behind {
            let asked = if let Some(switch) = takes_newcomers.then(|| self.next_newcomer(cx)).flatten() {
                Some(self.dump_newcomer(cx, tracker, switch))
            } else if self.pace.turns.front().is_some_and(|turn| turn.due <= now && !self.pace.is_held) {
                self.pace.turns.pop_front().and_then(|turn| self.take_turn(cx, tracker, scheduler, turn))
            } else {
                break;
            };
            if let Some((switch, entries)) = asked {
                self.pace.asked.push((now, switch, entries));
                self.busy.push(switch);
                under_way += entries;
            }
        }
        let newcomer = self.pace.newcomers.front().map(|_| now);
        let next = newcomer
            .or(self.pace.turns.front().map(|turn| turn.due).filter(|_| !self.pace.is_held))
            .unwrap_or(Time::NEVER);
        let room = self.pace.asked.first().filter(|_| under_way >= UNDER_WAY).map_or(now, |&(when, ..)| when + PROMPT);
        self.pace.deadline = next.max(room);
    }

    /// Takes the newcomer that adds the fewest links to switches not yet dumped. Each such link cuts flows into pieces
    /// for a while.
    fn next_newcomer(&mut self, cx: &Context) -> Option<SwitchId> {
        let open_links = |&(_, &switch): &(usize, &SwitchId)| {
            cx.network[switch].ports.len() as isize - 2 * self.channels[switch as usize].links_to_dumped as isize
        };
        let index = self.pace.newcomers.iter().enumerate().min_by_key(open_links)?.0;
        let switch = self.pace.newcomers.remove(index)?;
        let peers = cx.network[switch].ports.keys().filter_map(|&port| cx.network.links.peer(Place { switch, port }));
        for peer in peers {
            self.channels.get_mut(peer.switch as usize).into_iter().for_each(|channel| channel.links_to_dumped += 1);
        }
        Some(switch)
    }

    fn dump_newcomer(&mut self, cx: &Context, tracker: &Tracker, switch: SwitchId) -> (SwitchId, u64) {
        let channel = &mut self.channels[switch as usize];
        channel.is_newcomer = false;
        channel.push(cx.now, Request::Sweep);
        (switch, UNKNOWN_TABLE.max(tracker.size_of(switch).0 as u64))
    }

    fn take_turn(
        &mut self,
        cx: &mut Context,
        tracker: &Tracker,
        scheduler: &Scheduler,
        turn: Turn,
    ) -> Option<(SwitchId, u64)> {
        let Turn { switch, ports, .. } = turn;
        cx.network[switch].connection?;
        self.roll_over_budget(cx, tracker, switch);
        match cx.config.mode {
            Mode::Observer => self.review_events(cx, tracker, scheduler, switch),
            Mode::Controller => self.channels[switch as usize].poll_census(cx, tracker, switch),
        }
        self.polled.extend(cx.config.clustered.then_some(Polled::Switch(switch)));
        self.poll_facts(cx, switch);
        self.poll_ports(cx, tracker, switch, ports);
        if !self.channels[switch as usize].is_newcomer {
            self.poll_rules(cx, tracker, scheduler, switch);
        }
        let is_dumped = self.channels[switch as usize].awaits(Request::is_dump);
        Some((
            switch,
            if is_dumped { tracker.size_of(switch).0 as u64 } else { entries(cx, tracker, scheduler, switch) },
        ))
    }
}
