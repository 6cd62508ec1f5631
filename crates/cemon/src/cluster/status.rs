//! How the cluster is doing, as one instance sees it.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use cemon_openflow::Dpid;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Cluster, Profile};

#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
pub(crate) struct ClusterStatus {
    /// This instance's name.
    pub(crate) instance: String,
    /// The live instances.
    pub(crate) instances: Vec<Instance>,
    /// Why this instance may not see the whole network, if it may not.
    pub(crate) partial: Option<String>,
    /// The members that do not answer, and that have switches which no other has.
    pub(crate) missing: Vec<String>,
    /// Whether other members have switches that this one has not, so that its answers are put together from several.
    pub(crate) divided: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub(crate) struct Instance {
    pub(crate) name: String,
    /// Whether it plans, and in controller mode routes. One that shares no switch plans for itself.
    pub(crate) planner: bool,
    /// The switches that it polls.
    pub(crate) switches: Vec<String>,
}

/// What the election has come to.
#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct Agreement {
    /// Whether this instance takes part in it.
    pub(super) takes_part: bool,
    /// Those that do, by their ids, each with the switches that answer it.
    pub(super) participants: BTreeMap<String, (Instance, Vec<u64>)>,
    /// Why this instance polls without the others, if it should not.
    pub(super) discord: Option<String>,
    /// Whether the bucket has been reached, and until then why not.
    pub(super) is_reached: bool,
    pub(super) fault: Option<String>,
}

const JOINING: &str = "joining the cluster";

impl Cluster {
    /// Why this instance may lack readings of switches that are attached to it.
    pub(crate) fn gap(&self) -> Option<String> {
        let (agreement, unread) = (self.agreement.borrow(), self.unread.load(Relaxed));
        let unusable =
            |why: &String| format!("NATS cannot be used ({why}), so this instance polls only its last share");
        match &*self.client.borrow() {
            _ if agreement.is_reached && !agreement.takes_part => None,
            Err(why) if agreement.is_reached => Some(unusable(why)),
            _ => agreement.discord.clone().or_else(|| {
                (unread > 0).then(|| format!("readings are missing from {unread} of the cluster's switches"))
            }),
        }
    }

    /// Why this instance cannot tell who the other members are, or cannot ask them.
    pub(crate) fn isolation(&self) -> Option<String> {
        let (roster, agreement) = (self.roster.borrow(), self.agreement.borrow());
        let unusable = |why: &String| format!("NATS cannot be used ({why}), so this instance answers only for itself");
        let joining = |fault: &Option<String>| Some(fault.as_ref().map_or(JOINING.to_owned(), unusable));
        match &*self.client.borrow() {
            Err(why) => joining(&Some(why.clone()).filter(|why| !why.is_empty())),
            Ok(_) if !roster.is_read => joining(&roster.fault),
            Ok(_) if !agreement.is_reached => joining(&agreement.fault),
            Ok(_) => None,
        }
    }

    /// Whether it has yet to find out who the other members are.
    pub(crate) fn is_joining(&self) -> bool {
        !self.roster.borrow().is_read
    }

    /// Whether an attempt to use NATS has failed.
    pub(crate) fn has_failed(&self) -> bool {
        self.isolation().is_some_and(|why| why != JOINING)
    }

    /// The ids of the members that are not heard from, since they take no part in the election.
    pub(crate) fn quiet_members(&self) -> Vec<String> {
        let (roster, agreement) = (self.roster.borrow(), self.agreement.borrow());
        roster.others.values().map(|it| it.id.clone()).filter(|id| !agreement.participants.contains_key(id)).collect()
    }

    /// The instances of an earlier release, each with the switches that answer it. They have no profile and take no calls.
    pub(crate) fn earlier_releases(&self) -> Vec<(String, Vec<u64>)> {
        let (roster, agreement) = (self.roster.borrow(), self.agreement.borrow());
        let is_listed = |id: &String| *id == self.id || roster.others.values().any(|it| it.id == *id);
        let unlisted = agreement.participants.iter().filter(|(id, _)| !is_listed(id));
        unlisted.map(|(_, (instance, reach))| (instance.name.clone(), reach.clone())).collect()
    }

    /// A member without heartbeats counts as live unless the last call to it has failed.
    pub(crate) fn status(&self) -> ClusterStatus {
        let (partial, own) = (self.gap().or_else(|| self.isolation()), self.profile());
        let (roster, agreement) = (self.roster.borrow(), self.agreement.borrow());
        let alone = |it: &Profile| Instance {
            name: it.name.clone(),
            planner: !it.switches.is_empty(),
            switches: it.attached().map(|dpid| Dpid(dpid).to_string()).collect(),
        };
        let quiet = roster.others.values().chain([&own]).filter(|it| !agreement.participants.contains_key(&it.id));
        let quiet = quiet.filter(|it| self.silence(&it.id).is_none()).map(|it| alone(it));
        let mut instances = Vec::from_iter(agreement.participants.values().map(|(it, _)| it.clone()).chain(quiet));
        instances.sort_by(|a, b| a.name.cmp(&b.name));
        ClusterStatus { instance: own.name.clone(), instances, partial, ..ClusterStatus::default() }
    }
}
