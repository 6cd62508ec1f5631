//! The requests to one switch: how many may be in flight, and what to do when they get no answer.

use std::collections::VecDeque;
use std::time::Duration;

use cemon_openflow::{Aggregate, FlowFilter};
use cemon_plan::Filters;

use super::sweep::Sweep;
use super::{Request, budget, census, events, hazards, idle_rules};
use crate::base::{Config, Fault, SwitchId, Time, cookie};
use crate::network::{Context, Groups, Notice};
use crate::tracker::RuleSlot;

/// Requests in flight. Open vSwitch stops reading a connection that has 100 replies queued.
pub(super) const WINDOW: usize = 64;
/// How long a switch may make no progress on its requests. It doubles with each failure.
pub(super) const PATIENCE: Duration = Duration::from_secs(2);
pub(super) const MOST_PATIENCE: Duration = Duration::from_secs(32);
/// How long a reply may go on, however steadily its parts come.
pub(super) const LONGEST_REPLY: Duration = Duration::from_secs(120);
/// How long a kind of request is withheld from a switch that has left it unanswered.
pub(super) const MUTE: Duration = Duration::from_secs(60);

/// How long a switch that cannot keep up with the rounds counts as slow.
pub(super) const SLOW: Duration = Duration::from_secs(60);

/// A request in flight.
#[derive(Debug)]
pub(super) struct InFlight {
    pub(super) request: Request,
    pub(super) xid: u32,
    pub(super) sent: Time,
    /// Whether a timeout is final for this request, because it is already a repeat or its reply has begun.
    pub(super) is_last_try: bool,
    /// The filter of a request for rules.
    pub(super) filter: FlowFilter,
    /// The entries so far, and how many of them the request was sent for.
    pub(super) entries: u32,
    pub(super) awaited: u32,
    /// The answer, if it asks for an aggregate.
    pub(super) sum: Option<Aggregate>,
}

/// Rules that a reply should have held and did not.
#[derive(Debug)]
pub(super) struct MissingRules {
    pub(super) until: Time,
    pub(super) xid: u32,
    pub(super) sent: Time,
    pub(super) request: Request,
    pub(super) rules: Vec<RuleSlot>,
}

/// The requests to one switch.
#[derive(Debug)]
pub(crate) struct Channel {
    pub(super) queue: VecDeque<(Request, bool)>,
    pub(super) in_flight: VecDeque<InFlight>,
    pub(super) window: usize,
    /// When a narrowed window is tried at full width again, and how long the next wait is.
    pub(super) widen: (Time, Duration),
    pub(super) patience: Duration,
    pub(super) progress: Time,
    /// Kinds of request that are not sent until some time.
    pub(super) muted: Vec<(Request, Time)>,
    /// These outlast a connection.
    pub(super) suspects: Vec<hazards::Suspect>,
    pub(super) missing: VecDeque<MissingRules>,
    /// Requests since the channel was last idle that returned fewer rules than planned.
    pub(super) short: Vec<InFlight>,
    /// Rules that filtered requests have missed. If the next dump holds one, the switch mishandles that filter.
    pub(super) missed: Vec<(RuleSlot, Request)>,
    /// The groups of a list that is coming in.
    pub(super) groups: Groups,
    pub(super) budget: budget::Budget,
    pub(super) events: events::Events,
    pub(super) census: census::Census,
    pub(super) idle_rules: idle_rules::IdleRules,
    /// The filters of the aggregates that tasks are waiting for, by their tokens.
    pub(super) aggregates: Vec<(u64, FlowFilter)>,
    /// Whether some of the requests for rules are those of a round.
    pub(super) in_round: bool,
    pub(super) last_turn: Time,
    /// How often checks have called for a walk of its table in this round.
    pub(super) walks: usize,
    /// Whether the switch has attached, and its first dump has yet to be requested.
    pub(super) is_newcomer: bool,
    /// How many of the switch's links lead to switches whose first dump was requested while it waited.
    pub(super) links_to_dumped: usize,
    pub(super) next_port_list: Time,
    pub(super) sweep: Sweep,
    /// `overruns` rises by two with each round that is left out and falls by one with each other round. When it reaches
    /// four, the switch counts as slow until `slow_until`.
    pub(super) overruns: u32,
    pub(super) slow_until: Time,
    /// The filters that the switch has not been found to mishandle.
    pub(super) filters: Filters,
    /// Whether the switch mishandles even the request for one rule.
    pub(super) only_dumps: bool,
    pub(crate) monitored: bool,
    /// When the switch last answered a request for rules.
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
            suspects: Vec::new(),
            missing: VecDeque::new(),
            short: Vec::new(),
            missed: Vec::new(),
            groups: Default::default(),
            budget: Default::default(),
            events: Default::default(),
            census: Default::default(),
            idle_rules: Default::default(),
            aggregates: Vec::new(),
            in_round: true,
            last_turn: Time::ZERO,
            is_newcomer: false,
            links_to_dumped: 0,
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
        if self.monitored || self.census.is_on() { config.sweep } else { config.blind_sweep }
    }

    pub(super) fn pending(&self) -> impl Iterator<Item = &Request> {
        self.in_flight.iter().map(|pending| &pending.request).chain(self.queue.iter().map(|(request, _)| request))
    }

    pub(super) fn awaits(&self, kind: impl Fn(&Request) -> bool) -> bool {
        self.pending().any(kind)
    }

    pub(super) fn push(&mut self, now: Time, request: Request) {
        self.muted.retain(|&(_, until)| now < until);
        if !self.muted.iter().any(|(muted, _)| muted.is_like(&request)) {
            self.queue.push_back((request, false));
        }
    }

    pub(super) fn timeout(&self) -> Time {
        self.in_flight
            .front()
            .map_or(Time::NEVER, |first| (self.progress + self.patience).min(first.sent + LONGEST_REPLY))
    }

    /// Repeats the requests that have had no answer, or gives up on them.
    pub(super) fn time_out(&mut self, cx: &mut Context, switch: SwitchId) {
        let lost = std::mem::take(&mut self.in_flight);
        let detail = format_args!("{} requests got no whole answer in {:?}", lost.len(), self.patience);
        cx.fault(switch, Fault::Timeout, detail);
        // A switch that answered the requests before these may take only one at a time.
        let crowded = self.window > 1 && lost.iter().any(|pending| pending.sent < self.progress || pending.is_last_try);
        let mut failed = false;
        for pending in lost.into_iter().rev() {
            if !pending.is_last_try && (crowded || !pending.request.is_for_rules()) {
                if std::mem::replace(&mut self.window, 1) > 1 {
                    self.widen = (cx.now + self.widen.1, self.widen.1.saturating_mul(4));
                }
                self.queue.push_front((pending.request, true));
            } else if pending.request.is_for_rules() {
                failed = true;
                if pending.request.skips_idle_rules() {
                    self.idle_rules.suspend(cx.now);
                }
            } else {
                self.queue.retain(|(request, _)| !request.is_like(&pending.request));
                self.muted.push((
                    pending.request,
                    cx.now + if pending.request == Request::PortList { PATIENCE } else { MUTE },
                ));
                self.window = WINDOW;
            }
        }
        if failed {
            self.queue.retain(|(request, _)| !request.is_for_rules());
            self.short.clear();
            self.patience = (self.patience * 2).min(MOST_PATIENCE);
            cx.notify(Notice::Stale(switch, true));
        }
    }
}
