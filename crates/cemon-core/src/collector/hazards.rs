//! Keeps requests from a switch that they may hurt.
//!
//! A record of a reply cannot be split over messages, and a message holds 64 KiB. A group can be larger. Open vSwitch
//! then sends a message whose length has overflowed, and it aborts if another group has to follow in the same reply.
//! So buckets are asked for only one group at a time, and only for groups that have few.
//!
//! Whatever else a switch cannot bear shows only when its connection dies. The requests that were in flight then are
//! suspects, and one that stays a suspect is withheld for a while.

use std::time::Duration;

use cemon_openflow::Version;

use super::Request;
use super::channel::Channel;
use crate::base::{SwitchId, Time};
use crate::network::Context;

/// Up to so many buckets, each would need 256 bytes to overflow a message.
const MOST_BUCKETS: usize = 256;
/// How long a request is withheld at first: a dump, without which nothing is measured, a risky one, and any other. The
/// time doubles with each further strike, up to `DOUBLINGS` times.
const DUMP_WITHHELD: Duration = Duration::from_secs(2);
const RISKY_WITHHELD: Duration = Duration::from_secs(240);
const OTHER_WITHHELD: Duration = Duration::from_secs(60);
const DOUBLINGS: u32 = 8;
/// How long a connection has one request in flight at a time, so that the next death shows its cause.
const ONE_AT_A_TIME: Duration = Duration::from_secs(5);

/// A kind of request that was in flight when connections died, and has not been answered since.
#[derive(Debug, Clone, Copy)]
pub(super) struct Suspect {
    request: Request,
    strikes: u32,
    until: Time,
}

impl Request {
    /// Whether the two are the same as far as harm goes. A dump is not like a filtered request.
    fn harms_like(&self, other: &Self) -> bool {
        if self.is_dump() || other.is_dump() { self.is_dump() == other.is_dump() } else { self.is_like(other) }
    }

    /// Whether the size of its answer's records has no bound, and flows can be read without it.
    pub(super) fn is_risky(&self) -> bool {
        self.is_for_buckets() || matches!(self, Self::Groups | Self::Meters)
    }
}

/// The requests for the buckets of the groups whose counters have come since `asked`, as far as they are safe.
pub(super) fn bucket_requests(cx: &Context, switch: SwitchId, asked: Time) -> Vec<Request> {
    let groups = cx.network[switch].group_counters.values().filter(|(read, _)| *read >= asked);
    let small = groups.clone().filter(|(_, group)| group.buckets.len() <= MOST_BUCKETS).map(|(_, group)| group.group);
    match cx.network[switch].version {
        Some(Version::V1_5) => small.map(|group| Request::GroupList(Some(group))).collect(),
        // Earlier versions can only ask for all groups.
        _ => small.take(usize::from(groups.count() == 1)).map(|_| Request::GroupList(None)).collect(),
    }
}

impl Channel {
    /// Notes that a kind of request has got a whole answer.
    pub(super) fn acquit(&mut self, request: Request) {
        self.suspects.retain(|suspect| !suspect.request.harms_like(&request));
    }

    /// Counts a strike against a kind of request. A risky one is withheld after one strike, and another if it had two
    /// and was alone at the last.
    pub(super) fn suspect(&mut self, cx: &Context, switch: SwitchId, request: Request, is_alone: bool) {
        let known = self.suspects.iter().position(|suspect| suspect.request.harms_like(&request));
        let strikes = known.map_or(0, |index| self.suspects.swap_remove(index).strikes) + 1;
        let mut until = Time::ZERO;
        if request.is_risky() || is_alone && strikes > 1 {
            let (first, excused) = match request {
                _ if request.is_dump() => (DUMP_WITHHELD, 2),
                _ if request.is_risky() => (RISKY_WITHHELD, 1),
                _ => (OTHER_WITHHELD, 2),
            };
            let pause = first * (1 << (strikes - excused).min(DOUBLINGS));
            tracing::warn!(switch = %cx.network[switch].dpid, "it may not bear the request {request:?}, which is withheld for {pause:?}");
            until = cx.now + pause;
        }
        self.suspects.push(Suspect { request, strikes, until });
        self.withhold(cx.now);
    }

    /// Blames the requests in flight for the death of their connection.
    pub(super) fn suspect_in_flight(&mut self, cx: &Context, switch: SwitchId) {
        let mut kinds = Vec::<Request>::new();
        for pending in &self.in_flight {
            kinds.extend(kinds.iter().all(|kind| !kind.harms_like(&pending.request)).then_some(pending.request));
        }
        kinds.iter().for_each(|&request| self.suspect(cx, switch, request, kinds.len() == 1));
    }

    /// Keeps the suspects from this connection.
    pub(super) fn withhold(&mut self, now: Time) {
        for Suspect { request, strikes, until } in self.suspects.clone() {
            if until <= now {
                if strikes > 1 {
                    (self.window, self.widen.0) = (1, now + ONE_AT_A_TIME);
                }
            } else if request.is_dump() {
                self.only_dumps = true;
                self.muted.extend([(Request::DUMP, until), (Request::Sweep, until)]);
            } else if request.is_for_rules() {
                self.stop_using(request);
            } else {
                let kinds = if request.is_risky() && request != Request::Meters {
                    &[Request::Groups, Request::GroupSizes][..]
                } else {
                    &[]
                };
                self.muted.extend(kinds.iter().chain([&request]).map(|&kind| (kind, until)));
            }
        }
    }
}
