//! The engine as one instance of a cluster.

use std::sync::Arc;

use cemon_openflow::{Dpid, ErrorMessage, RoleChange};

use super::{Engine, Output};
use crate::base::{Endpoint, Mode, SwitchId, Time};
use crate::cluster::plan::Plan;
use crate::cluster::{self, Standing};
use crate::traffic::Remote;

/// An engine's side of a cluster.
#[derive(Debug)]
#[doc(hidden)]
pub struct Member<'a>(&'a mut Engine);

impl Engine {
    #[doc(hidden)]
    pub fn member(&mut self) -> Member<'_> {
        Member(self)
    }

    /// Notes whose readings have stopped, and reads the flows that the others have been leaving out. Called once a round.
    pub(super) fn review_shares(&mut self) {
        self.env.network.review_shares(self.env.now, self.env.config.cluster_patience());
        for flow in cluster::neglected_flows(&self.env.context(), &self.tracker) {
            self.collector.want(flow, self.env.now);
        }
    }

    pub(super) fn assign_shares(&mut self) {
        let duty = |dpid| self.standing.duties.get(&dpid).map(|duty| (duty.is_mine, duty.hops));
        self.env.network.assign_shares(self.env.now, duty);
    }

    /// Takes in the readings of the other instances, and sends those that have gathered here.
    pub(super) fn exchange_readings(&mut self) {
        for (switch, taken, record) in self.shared.take_ready(&self.env.context(), |it| self.collector.is_asking(it)) {
            self.collector.answered_elsewhere(switch, taken);
            let mut cx = self.env.context();
            cx.now = taken;
            record.read_rules(&mut cx, &mut self.tracker, switch);
            record
                .ports(cx.network, switch, taken)
                .into_iter()
                .for_each(|port| self.env.count_port(taken, switch, port));
        }
        let spent = [self.scheduler.wire.polling, self.scheduler.wire.tracking, self.collector.paper_bytes];
        self.outputs.extend(self.shared.take_messages(&self.env.context(), spent).into_iter().map(Output::Share));
    }

    /// Starts or stops claiming to be the master of every switch.
    pub(super) fn take_role(&mut self, claims: bool) {
        let Some(router) = &mut self.router else { return };
        if self.roles.set_claims(claims) || claims {
            router.stand_by(&mut self.env.context(), &mut self.tracker, claims);
        }
        self.env.network.ids().for_each(|switch| self.request_role(switch));
    }

    /// Requests this instance's role on a switch, and sends it no rules until it has agreed.
    pub(super) fn request_role(&mut self, switch: SwitchId) {
        if !self.env.config.clustered || self.router.is_none() {
            return;
        }
        let was_master = self.env.network.set_fenced(switch, true);
        let cx = &mut self.env.context();
        self.roles.request(cx, switch, self.standing.generation);
        if was_master && cx.network[switch].connection.is_some() {
            self.collector.start_anew(cx, switch);
        }
    }

    pub(super) fn role_reply(&mut self, switch: SwitchId, change: RoleChange) {
        if self.roles.reply(change, self.standing.generation) {
            self.env.network.set_fenced(switch, false);
            self.collector.start_anew(&mut self.env.context(), switch);
        }
    }

    pub(super) fn role_refused(&mut self, switch: SwitchId, error: &ErrorMessage) {
        if self.roles.refused(&mut self.env.context(), switch, error) {
            tracing::warn!(switch = %self.env.network[switch].dpid, "it has a newer master, so this instance stops routing");
            self.take_role(false);
            self.roles.ask_for_generation(&mut self.env.context(), switch);
        }
    }
}

impl Member<'_> {
    /// The switches that answer this instance, and their hops from it.
    pub fn reach(&self) -> Vec<(Dpid, u32)> {
        let switches = self.0.env.network.switches.iter().filter(|switch| switch.is_readable());
        switches.map(|switch| (switch.dpid, switch.own_distance())).collect()
    }

    /// The switches that are connected to this instance, or that its database has.
    pub fn attached(&self) -> Vec<Dpid> {
        let network = &self.0.env.network;
        let attached = network.ids().filter(|&id| network[id].connection.is_some() || network.is_described(id));
        attached.map(|id| network[id].dpid).collect()
    }

    /// The directions of links that this instance knows to lead from or to switches that it has never had.
    pub fn borders(&self) -> Vec<[Endpoint; 2]> {
        let (env, overheard) = (&self.0.env, &self.0.overheard);
        env.network.declared_borders(&env.config).chain(overheard.borders(&env.network)).collect()
    }

    /// Takes the links that the members know between their switches.
    pub fn set_borders(&mut self, links: &[[Endpoint; 2]]) {
        self.0.env.network.set_borders(links);
        self.0.deliver();
    }

    /// Takes the hosts and the machines of the other members.
    pub fn set_remote(&mut self, remote: Arc<Remote>) {
        self.0.traffic.directory.set_remote(remote);
    }

    /// The switches that it shares about which this instance gets no readings.
    pub fn missing(&self) -> usize {
        self.0.standing.missing(&self.0.env.network)
    }

    /// If a switch has turned this instance down as its master: the generation to beat, as far as it is known.
    pub fn outranked(&self) -> Option<u64> {
        self.0.roles.outranked()
    }

    /// Puts an agreement in force.
    pub fn agree(&mut self, now: Time, standing: Standing) {
        let engine = &mut *self.0;
        engine.advance(now);
        let old = std::mem::replace(&mut engine.standing, standing);
        if (old.leads, old.generation) != (engine.standing.leads, engine.standing.generation) {
            engine.take_role(engine.standing.leads);
        }
        engine.assign_shares();
        engine.deliver();
    }

    /// The plan in force, for [`follow`](Self::follow). The same plan gives the same bytes.
    pub fn plan(&self) -> Vec<u8> {
        Plan::encode(&self.0.env.network, self.0.scheduler.standing(), self.0.env.config.mode == Mode::Controller)
    }

    /// Takes the leader's plan, as far as its switches are known here. Returns whether it could be read.
    pub fn follow(&mut self, plan: &[u8]) -> bool {
        let (engine, Some(plan)) = (&mut *self.0, Plan::decode(plan)) else { return false };
        if engine.env.config.mode == Mode::Controller {
            engine.env.network.replace_links(&engine.env.config, plan.links(&engine.env.network));
            engine.deliver();
        }
        engine.review_switches();
        engine.scheduler.adopt(plan.into_requests(&engine.env.network));
        true
    }

    /// Takes an [`Output::Share`] that arrived at `now`. Returns whether it could be read.
    pub fn hear(&mut self, now: Time, message: &[u8]) -> bool {
        let engine = &mut *self.0;
        engine.advance(now);
        let heard = engine.shared.hear(&engine.env.context(), now, message);
        heard.iter().flatten().for_each(|&(switch, taken)| engine.env.network.hear_share(switch, taken));
        heard.is_some()
    }
}
