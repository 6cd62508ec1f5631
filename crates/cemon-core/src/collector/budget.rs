//! Keeps a switch from costing more than dumping it every round would.
//!
//! Each switch is judged by the bytes that have really been spent on its rules: requests, replies and events. Once it has
//! cost too much more than its dumps, its flow monitor is cancelled and it is dumped every round. The next attempt waits
//! until those rounds have made the loss small.

use super::{Collector, Request};
use crate::base::{Mode, Purpose, SwitchId, Traffic};
use crate::network::Context;
use crate::tracker::Tracker;

/// The least rounds for which a switch is dumped. It doubles each time that the next attempt fails soon.
const PAUSE: u32 = 32;
pub(super) const LONGEST_PAUSE: u32 = 512;
/// An attempt that has lost bytes is repeated only when that loss is this share of the dumps since.
const LOSS: f64 = 0.005;
/// The share of a dump that events may add to every round.
const TOLERANCE: f64 = 0.0025;
/// The bytes that start and cancel the flow monitors, and that any switch may lose.
const SMALL: f64 = 256.0;
/// So many dumps of what has been saved can be spent again on requests, as when many rules wake at once.
const SAVINGS: f64 = 1.5;
/// The rounds after attaching in which a switch's rules are still being learned and compared.
const LEARNING: u32 = 3;

/// The bytes of one round.
#[derive(Debug, Default, Clone, Copy)]
struct Round {
    /// What a dump took at its start.
    dump: f64,
    requests: f64,
    events: f64,
    /// Whether tasks or queries have asked for readings of their own, which would have taken further dumps.
    has_demand: bool,
}

#[derive(Debug, Default)]
pub(super) struct Budget {
    round: Round,
    /// What events have cost beyond what they have saved, and what everything has. Neither is below 0.
    events_overdraft: f64,
    overdraft: f64,
    /// While the switch is dumped: the rounds that this goes on at least, and the loss that has yet to become small.
    pause: Option<(u32, f64)>,
    last_pause: u32,
    /// The rounds since the last pause, what they have saved over dumps, and their flow-removed messages.
    calm_rounds: u32,
    saved: f64,
    removals: f64,
}

impl Budget {
    pub(super) fn is_dumping(&self) -> bool {
        self.pause.is_some()
    }

    pub(super) fn note_demand(&mut self) {
        self.round.has_demand = true;
    }

    /// The two overdrafts, if the round ended now.
    fn overdrafts(&self, cx: &Context, dump: f64) -> [f64; 2] {
        let Round { requests, events, has_demand, .. } = self.round;
        let is_learning = self.last_pause == 0 && self.calm_rounds < LEARNING;
        // Other schemes are meant to spend what their requests cost.
        let is_judged = cx.config.scheme.searches() && !has_demand && !is_learning && !self.is_dumping();
        let allowed = dump * (1.0 + TOLERANCE);
        let overdraft = self.overdraft + if is_judged { requests + events - allowed } else { 0.0 };
        [self.events_overdraft + requests.min(dump) + events - allowed, overdraft].map(|it| it.max(0.0))
    }

    /// What has lately been lost, if that is too much.
    fn loss(&self, cx: &Context, dump: f64) -> Option<f64> {
        let [of_events, of_all] = self.overdrafts(cx, dump);
        (of_events > dump / 3.0 + SMALL || of_all > dump * SAVINGS + SMALL).then_some(of_events.max(of_all))
    }

    /// Ends an attempt, whose last round has taken so many bytes more than a dump.
    fn start_pause(&mut self, dump: f64, excess: f64) {
        let loss = (excess + SMALL - self.saved).min(dump * LOSS * f64::from(LONGEST_PAUSE) + 4.0 * SMALL);
        let failed_soon = self.last_pause > 0 && self.calm_rounds <= PAUSE;
        self.last_pause = if failed_soon { (self.last_pause * 2).min(LONGEST_PAUSE) } else { PAUSE };
        (self.pause, self.calm_rounds) = (Some((self.last_pause, loss)), 0);
    }
}

/// A controller's other schemes are left as the paper has them. In a cluster, its instances need their monitors.
fn has_budget(cx: &Context) -> bool {
    cx.config.mode == Mode::Observer || cx.config.scheme.searches() && !cx.config.clustered
}

impl Collector {
    /// Charges control traffic to a switch, and has it dumped if it costs too much.
    pub(crate) fn charge_traffic(&mut self, cx: &mut Context, tracker: &Tracker, switch: SwitchId, traffic: &Traffic) {
        self.charge_events(cx, tracker, switch, traffic);
        let (channel, is_observer) = (&mut self.channels[switch as usize], cx.config.mode == Mode::Observer);
        let budget = &mut channel.budget;
        let spent = traffic.on(Purpose::Polling).bytes() + traffic.on(Purpose::Tracking).bytes();
        budget.round.requests += spent.saturating_sub(traffic.events) as f64;
        // A controller needs its flow-removed messages however it polls.
        budget.round.events += (traffic.events - if is_observer { 0 } else { traffic.removals }) as f64;
        budget.removals += traffic.removals as f64;
        let dump = (tracker.dump_bytes(cx.network, switch) as f64).max(budget.round.dump);
        let Some(loss) = budget.loss(cx, dump).filter(|_| has_budget(cx)) else { return };

        let excess = budget.round.requests.min(dump) + budget.round.events - dump;
        let are_many = budget.removals > dump * TOLERANCE * f64::from(budget.calm_rounds.max(PAUSE));
        // The round counts as having cost a dump already, so all further events in it add to the overdraft.
        (budget.events_overdraft, budget.overdraft, budget.round.requests, budget.round.events) = (0.0, 0.0, dump, 0.0);
        channel.events.removals_cost_too_much = is_observer && (budget.is_dumping() || !channel.monitored || are_many);
        match &mut budget.pause {
            Some((_, lost)) => *lost += loss.min(dump + SMALL),
            None => {
                budget.start_pause(dump, excess);
                tracing::info!(switch = %cx.network[switch].dpid, "following its rules costs more than dumping them, so it is dumped for at least {} rounds", budget.last_pause);
            }
        }
        channel.census.stop();
        channel.cancel_monitors(cx, switch);
        self.choose_events(cx, switch);
    }

    /// Carries a switch's overdrafts into the next round, and ends its pause if that is over.
    pub(super) fn roll_over_budget(&mut self, cx: &mut Context, tracker: &Tracker, switch: SwitchId) {
        let channel = &mut self.channels[switch as usize];
        let (budget, dump) = (&mut channel.budget, tracker.dump_bytes(cx.network, switch) as f64);
        [budget.events_overdraft, budget.overdraft] = budget.overdrafts(cx, dump.max(budget.round.dump));
        budget.saved += budget.round.dump.max(dump) - budget.round.requests - budget.round.events;
        budget.round = Round { dump, ..Round::default() };
        budget.calm_rounds += u32::from(!budget.is_dumping());
        budget.pause = budget.pause.map(|(rounds, lost)| (rounds.saturating_sub(1), lost - dump * LOSS));
        if budget.pause.take_if(|&mut (rounds, lost)| rounds == 0 && lost <= 0.0).is_some() {
            // The last attempt has used up the savings.
            (budget.overdraft, budget.saved, budget.removals) = (dump * (SAVINGS - 0.5), 0.0, 0.0);
            channel.events.removals_cost_too_much = false;
            channel.sweep.bring_forward(cx.now);
            Request::monitors(cx, switch).for_each(|request| channel.push(cx.now, request));
        }
    }
}
