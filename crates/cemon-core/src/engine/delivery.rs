//! Hands what one part has changed or found out to the others, always in the same order.

use std::time::Duration;

use super::{Engine, Event};
use crate::tracker::Changes;

/// A review of the network takes time for each switch and link. For each one beyond `SMALL_NETWORK`, the next review
/// waits `REVIEW_GAP` longer.
const SMALL_NETWORK: u32 = 200;
const REVIEW_GAP: Duration = Duration::from_micros(30);

impl Engine {
    /// Brings every part up to date with the others. Each call that can change a part ends with this.
    ///
    /// 1. The cluster notes what has been read, before a rule can go.
    /// 2. The router acts on the tracker's changes, and on those that it causes, so that the other parts never see a
    ///    flow that is half laid.
    /// 3. The network takes its notices, and is reviewed if it has changed.
    /// 4. The other parts get all those changes as one batch. What they change in turn is the next batch.
    /// 5. Tasks get the answers to their aggregate requests, now that they know which rules have gone.
    pub(super) fn deliver(&mut self) {
        for polled in self.collector.take_polled() {
            self.shared.share(&self.env.context(), &self.tracker, polled);
        }
        let mut changes = self.route_changes();
        self.review_network();
        while let Some(batch) = changes {
            self.hand_out(&batch);
            changes = self.route_changes();
        }
        self.tasks.take_sums(&self.env.context(), &self.tracker, &self.collector.take_sums());
    }

    /// Takes the tracker's changes, once the router has nothing to add to them.
    fn route_changes(&mut self) -> Option<Changes> {
        self.env.apply_notices();
        let dumped = self.collector.take_dumped();
        let Some(router) = &mut self.router else { return self.tracker.take_changes() };
        let (cx, tracker) = (&mut self.env.context(), &mut self.tracker);
        let mut all = Changes::default();
        // A switch counts as dumped only once the rules that the dump has shown are adopted.
        for dumped in [Vec::new(), dumped] {
            dumped.into_iter().for_each(|switch| router.dumped(cx, tracker, switch));
            while let Some(changes) = tracker.take_changes() {
                router.follow(cx, tracker, &changes);
                all.append(changes);
            }
        }
        router.take_attempts().iter().for_each(|headers| self.detector.attempted(headers));
        self.env.apply_notices();
        (!all.is_empty()).then_some(all)
    }

    fn hand_out(&mut self, changes: &Changes) {
        let (cx, tracker) = (&mut self.env.context(), &mut self.tracker);
        if self.router.is_none() {
            self.joiner.follow(cx, tracker, changes);
        }
        self.scheduler.follow(cx, tracker, changes);
        self.collector.follow(changes);
        self.traffic.pairs.follow(cx.now, changes);
        self.tasks.follow(cx, tracker, changes);
        self.detector.follow(tracker, changes);
        self.outputs.extend(changes.ended().map(|ending| Event::FlowEnded(self.ended.add(cx, ending)).into_output()));
    }

    /// Works out the links anew if a switch, a port or a link has come or gone, and tells those who plan and route.
    fn review_network(&mut self) {
        let (now, network) = (self.env.now, &mut self.env.network);
        if network.changed && now >= self.next_review || self.overheard.deadline.is_some_and(|deadline| deadline <= now)
        {
            self.overheard.review(now, network);
        }
        if now < self.next_review || !std::mem::take(&mut network.changed) {
            return;
        }
        let size = (network.switches.len() + network.links.len()) as u32;
        self.next_review = now + REVIEW_GAP * size.saturating_sub(SMALL_NETWORK);
        network.review_links(&self.env.config);
        self.review_switches();
        if let Some(router) = &mut self.router {
            router.network_changed(&self.env.context());
        }
    }

    pub(super) fn review_switches(&mut self) {
        let cx = &self.env.context();
        self.scheduler.review_switches(cx, &self.tracker, |switch| self.collector.abilities(cx.now, switch));
    }
}
