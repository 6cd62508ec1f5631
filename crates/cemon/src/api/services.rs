//! The parts of the daemon that requests read and change.

use std::net::SocketAddr;
use std::sync::{Arc, OnceLock};

use tokio::sync::watch;

use super::MetricOptions;
use crate::alerts::Alerts;
use crate::base::Clock;
use crate::cluster::Cluster;
use crate::driver::Handle;
use crate::fleet::Fleet;
use crate::ipfix::Exporter;
use crate::live::{ListCache, ReadModel, TaskRegistry, TrafficHistory};
use crate::sources;
use crate::store::Store;

#[derive(Clone)]
pub(crate) struct Services {
    pub(crate) clock: Clock,
    pub(crate) engine: Handle,
    pub(crate) model: ReadModel,
    pub(crate) lists: ListCache,
    pub(crate) traffic: TrafficHistory,
    pub(crate) alerts: Alerts,
    pub(crate) tasks: TaskRegistry,
    pub(crate) store: Store,
    pub(crate) sources: sources::Shared,
    pub(crate) ipfix: Option<Exporter>,
    pub(crate) metrics: watch::Sender<MetricOptions>,
    pub(crate) fleet: Option<Fleet>,
    /// The address that switches connect to, once it is open.
    pub(crate) listening: Arc<OnceLock<SocketAddr>>,
}

impl Services {
    /// The cluster's name for this instance, or else the machine's name.
    pub(crate) fn instance(&self) -> Arc<str> {
        let member = self.fleet.as_ref().map(|fleet| Arc::from(&*fleet.cluster().profile().name));
        member.unwrap_or_else(|| gethostname::gethostname().to_string_lossy().into())
    }

    pub(super) fn is_partial(&self) -> bool {
        is_partial(&self.sources, self.fleet.as_ref().map(Fleet::cluster))
    }
}

/// Whether a source beside OpenFlow, or the readings of a switch that another instance polls, are missing now.
pub(crate) fn is_partial(sources: &sources::Shared, cluster: Option<&Cluster>) -> bool {
    sources.status.borrow().is_partial() || cluster.is_some_and(|it| it.gap().is_some())
}
