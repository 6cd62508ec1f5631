//! The requests to one switch: how many may be in flight, and what to do when they get no answer.

use std::collections::VecDeque;
use std::time::Duration;

use cemon_openflow::{Aggregate, FlowFilter};
use cemon_plan::Filters;

use super::sweep::Sweep;
use super::{Ask, sieve, thrift};
use crate::engine::Parts;
use crate::tracker::RuleSlot;
use crate::{Config, Fault, SwitchId, Time, cookie};

/// Requests in flight. Open vSwitch stops reading a connection that has 100 replies queued.
pub(super) const WINDOW: usize = 64;
/// How long a switch may make no progress on its requests. It doubles with each failure.
pub(super) const PATIENCE: Duration = Duration::from_secs(2);
pub(super) const MOST_PATIENCE: Duration = Duration::from_secs(32);
/// How long a reply may go on, however steadily its parts come.
pub(super) const LONGEST_REPLY: Duration = Duration::from_secs(120);
/// How long a kind of request that a switch leaves unanswered is not sent to it.
pub(super) const MUTE: Duration = Duration::from_secs(60);

/// How long a switch that cannot keep up with the rounds is spared.
pub(super) const SLOW: Duration = Duration::from_secs(60);

/// A request in flight.
#[derive(Debug)]
pub(super) struct Asked {
    pub(super) ask: Ask,
    pub(super) xid: u32,
    pub(super) sent: Time,
    /// Whether it has had its chance: it is a repeat, or its reply has begun.
    pub(super) spent: bool,
    /// What it asks for, if that is rules.
    pub(super) filter: FlowFilter,
    /// The entries so far, and how many of them the request was sent for.
    pub(super) entries: u32,
    pub(super) awaited: u32,
    /// The answer, if it asks for an aggregate.
    pub(super) sum: Option<Aggregate>,
}

/// Rules that a reply should have held and did not.
#[derive(Debug)]
pub(super) struct Doubt {
    pub(super) until: Time,
    pub(super) xid: u32,
    pub(super) sent: Time,
    pub(super) ask: Ask,
    pub(super) rules: Vec<RuleSlot>,
}

/// The requests to one switch.
#[derive(Debug)]
pub(crate) struct Channel {
    pub(super) queue: VecDeque<(Ask, bool)>,
    pub(super) in_flight: VecDeque<Asked>,
    pub(super) window: usize,
    /// When a narrowed window is tried at full width again, and how long the next wait is.
    pub(super) widen: (Time, Duration),
    pub(super) patience: Duration,
    pub(super) progress: Time,
    /// Kinds of request that are not sent until some time.
    pub(super) muted: Vec<(Ask, Time)>,
    pub(super) doubts: VecDeque<Doubt>,
    /// Requests since the channel was last idle that returned fewer rules than planned.
    pub(super) short: Vec<Asked>,
    /// Rules that filtered requests have missed. If the next dump holds one, that request is to blame.
    pub(super) missed: Vec<(RuleSlot, Ask)>,
    /// The groups of a list that is coming in.
    pub(super) groups: crate::join::effect::Groups,
    pub(super) thrift: thrift::Thrift,
    pub(super) sieve: sieve::Sieve,
    /// The filters of the aggregates that tasks are waiting for, by their tokens.
    pub(super) taps: Vec<(u64, FlowFilter)>,
    /// Whether some of the requests for rules are those of a round.
    pub(super) in_round: bool,
    pub(super) last_turn: Time,
    /// How often checks have called for a walk of its table in this round.
    pub(super) walks: usize,
    /// Whether it has attached, and waits for its first dump to be asked for.
    pub(super) is_newcomer: bool,
    /// How many of its links lead to switches that have been welcomed while it waited.
    pub(super) ties: usize,
    pub(super) next_port_list: Time,
    pub(crate) sweep: Sweep,
    /// Rises by two with each round that is left out and falls by one with each other. And until when the switch counts as slow for that.
    pub(super) overruns: u32,
    pub(super) slow_until: Time,
    /// The filters that the switch has not been found to mishandle.
    pub(crate) filters: Filters,
    /// Whether it mishandles even the request for one rule.
    pub(crate) only_dumps: bool,
    pub(crate) monitored: bool,
    /// When it last answered a request for rules.
    pub(crate) answered: Option<Time>,
}

impl Channel {
    pub(super) fn new(v10: bool) -> Self {
        let mut filters = Filters::MATCH;
        filters.cookie_mask = if v10 { 0 } else { cookie::LABEL_MASK };
        Self {
            queue: VecDeque::new(),
            in_flight: VecDeque::new(),
            window: WINDOW,
            widen: (Time::ZERO, SLOW / 2),
            patience: PATIENCE,
            progress: Time::ZERO,
            muted: Vec::new(),
            doubts: VecDeque::new(),
            short: Vec::new(),
            missed: Vec::new(),
            groups: Default::default(),
            thrift: Default::default(),
            sieve: Default::default(),
            taps: Vec::new(),
            in_round: true,
            last_turn: Time::ZERO,
            is_newcomer: false,
            ties: 0,
            walks: 0,
            next_port_list: Time::ZERO,
            sweep: Sweep::default(),
            overruns: 0,
            slow_until: Time::ZERO,
            filters,
            only_dumps: false,
            monitored: false,
            answered: None,
        }
    }

    pub(super) fn sweep_period(&self, config: &Config) -> Duration {
        if self.monitored { config.sweep } else { config.blind_sweep }
    }

    pub(crate) fn is_slow(&self, now: Time) -> bool {
        now < self.slow_until
    }

    pub(super) fn pending(&self) -> impl Iterator<Item = &Ask> {
        self.in_flight.iter().map(|asked| &asked.ask).chain(self.queue.iter().map(|(ask, _)| ask))
    }

    pub(super) fn awaits(&self, kind: impl Fn(&Ask) -> bool) -> bool {
        self.pending().any(kind)
    }

    pub(super) fn push(&mut self, now: Time, ask: Ask) {
        self.muted.retain(|&(_, until)| now < until);
        if !self.muted.iter().any(|(muted, _)| muted.is_like(&ask)) {
            self.queue.push_back((ask, false));
        }
    }

    pub(super) fn timeout(&self) -> Time {
        self.in_flight
            .front()
            .map_or(Time::NEVER, |first| (self.progress + self.patience).min(first.sent + LONGEST_REPLY))
    }

    /// Repeats the requests that have had no answer, or gives up on them.
    pub(super) fn time_out(&mut self, parts: &mut Parts, switch: SwitchId) {
        let lost = std::mem::take(&mut self.in_flight);
        let detail = format_args!("{} requests got no whole answer in {:?}", lost.len(), self.patience);
        parts.network.fault(switch, Fault::Timeout, detail);
        // A switch that answered the requests before these may take only one at a time.
        let crowded = self.window > 1 && lost.iter().any(|asked| asked.sent < self.progress || asked.spent);
        let mut failed = false;
        for asked in lost.into_iter().rev() {
            if !asked.spent && (crowded || !asked.ask.is_for_rules()) {
                if std::mem::replace(&mut self.window, 1) > 1 {
                    self.widen = (parts.now + self.widen.1, self.widen.1.saturating_mul(4));
                }
                self.queue.push_front((asked.ask, true));
            } else if asked.ask.is_for_rules() {
                failed = true;
                if asked.ask.is_sifting() {
                    self.sieve.doubt(parts.now);
                }
            } else {
                self.queue.retain(|(ask, _)| !ask.is_like(&asked.ask));
                self.muted.push((asked.ask, parts.now + if asked.ask == Ask::PortList { PATIENCE } else { MUTE }));
                self.window = WINDOW;
            }
        }
        if failed {
            self.queue.retain(|(ask, _)| !ask.is_for_rules());
            self.short.clear();
            self.patience = (self.patience * 2).min(MOST_PATIENCE);
            parts.network.set_stale(switch, true);
        }
    }
}
