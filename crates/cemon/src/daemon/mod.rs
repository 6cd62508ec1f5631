//! The daemon: a thread for the engine, and a task for each connection and for HTTP.

mod backlog;
mod board;
mod clock;
mod connection;
mod driver;
mod http;
mod questions;
mod recorder;
mod target;
mod tls;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use cemon_core::Config;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::{JoinHandle, JoinSet};

pub(crate) use self::board::Posted;
pub(crate) use self::clock::Clock;
pub(crate) use self::driver::Handle;
pub(crate) use self::target::{Sources, Target};
pub(crate) use self::tls::{Tls, certificates, https_acceptor, nats_tls, provider};
use crate::access::Access;
use crate::api::{self, MetricOptions};
use crate::cluster::{self, Membership};
use crate::failure::{Doing, Failure};
use crate::ipfix::{Collector, Exporter};
use crate::store::{Retention, Store};
use crate::task_spec::Checked;

/// Active flows that are fetched from the engine at once, for the IPFIX collector.
const EXPORTED_AT_ONCE: usize = 20_000;

/// How long HTTP waits at the start for the first reading of the flow cache.
const FIRST_READING: Duration = Duration::from_secs(1);

/// Where the daemon's results go. Only a restart changes this.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Outlets {
    pub(crate) http: SocketAddr,
    pub(crate) data_dir: Option<PathBuf>,
    pub(crate) ipfix: Option<Collector>,
    pub(crate) cluster: Option<Membership>,
}

/// What a reload can change about that.
#[derive(Debug, Clone)]
pub(crate) struct Terms {
    pub(crate) access: Access,
    pub(crate) metrics: MetricOptions,
    pub(crate) retention: Retention,
}

pub(crate) struct Daemon {
    access: watch::Sender<Access>,
    runtime: Runtime,
    handle: Handle,
    http: SocketAddr,
    /// HTTP is served last, so that whoever gets an answer finds everything else ready.
    unserved: Option<TcpListener>,
    sources: watch::Sender<Sources>,
    databases: JoinSet<()>,
    signals: [Signal; 3],
    /// How to leave the cluster, and the task that does.
    cluster: Option<(oneshot::Sender<()>, JoinHandle<()>)>,
}

/// Why [`Daemon::wait`] has returned.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Wake {
    Stop,
    Reload,
}

impl Daemon {
    /// Starts the engine. It stops when it is dropped.
    pub(crate) fn start(mut config: Config, outlets: &Outlets, terms: Terms) -> Result<Self, Failure> {
        let (Outlets { http, data_dir, ipfix, cluster }, clock) = (outlets, Clock::start());
        // Each switch takes a descriptor, and the usual soft limit is 1,024.
        rlimit::increase_nofile_limit(1 << 20).ok();
        let store = Store::open(data_dir.as_deref(), terms.retention, clock)?;
        let ipfix =
            ipfix.map(|collector| Exporter::start(collector, clock)).transpose().doing("start the IPFIX export")?;
        let mut secret = [0; 16];
        getrandom::fill(&mut secret).doing("get random numbers")?;
        config.secret = u128::from_le_bytes(secret);
        let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build().doing("start the runtime")?;
        let _entered = runtime.enter();
        let catch = |kind| signal(kind).doing("catch signals");
        let signals = [catch(SignalKind::interrupt())?, catch(SignalKind::terminate())?, catch(SignalKind::hangup())?];
        let (listener, http) = bind(&runtime, *http).doing(format_args!("serve HTTP on {http}"))?;
        config.clustered = cluster.is_some();
        let (shared, outbox) = mpsc::channel(cluster::OUTBOX);
        let handle = driver::start(config, clock, store, ipfix, shared).doing("start the engine")?;
        let cluster = cluster.clone().map(|membership| {
            let (leave, left) = oneshot::channel();
            (leave, runtime.spawn(cluster::join(membership, handle.clone(), outbox, left)))
        });
        handle.metrics.send_replace(terms.metrics);
        let access = watch::Sender::new(terms.access);

        let exporting = handle.clone();
        runtime.spawn(async move {
            while let Some(ipfix) = &exporting.ipfix {
                tokio::time::sleep(ipfix.period).await;
                export_active(&exporting).await;
            }
        });
        let sources = watch::Sender::default();
        runtime.spawn(target::call(sources.subscribe(), handle.clone()));
        let databases =
            crate::sources::start(sources.subscribe(), &handle).doing("start the reader of the flow cache")?;
        let daemon =
            Self { access, handle, http, unserved: Some(listener), sources, databases, signals, cluster, runtime };
        tracing::info!("serving the page and the API on {}/", daemon.address());
        Ok(daemon)
    }

    /// Where the API is, as a URL without a path.
    pub(crate) fn address(&self) -> String {
        format!("http{}://{}", if self.access.borrow().tls.is_some() { "s" } else { "" }, self.http)
    }

    /// Takes connections from switches, and returns the address that it got.
    pub(crate) fn listen(&self, address: SocketAddr) -> Result<SocketAddr, Failure> {
        let (listener, address) =
            bind(&self.runtime, address).doing(format_args!("listen for switches on {address}"))?;
        tracing::info!("listening for switches on {address}");
        self.handle.listening.get_or_init(|| address);
        self.runtime.spawn(target::accept(listener, self.sources.subscribe(), self.handle.clone()));
        Ok(address)
    }

    /// Keeps connections to these switches open, and closes those to others that it has called.
    pub(crate) fn attach(&self, sources: Sources) {
        self.sources.send_replace(sources);
    }

    pub(crate) fn reconfigure(&self, config: Config, terms: Terms) {
        self.access.send_replace(terms.access);
        self.handle.metrics.send_replace(terms.metrics);
        self.handle.store.retain(terms.retention);
        self.handle.tell(|engine| engine.reconfigure(config));
    }

    /// Makes these the tasks of the configuration.
    pub(crate) fn set_tasks(&self, tasks: Vec<Checked>) {
        let (board, clock) = (self.handle.board.clone(), self.handle.clock);
        self.handle.tell(move |engine| board.configure(engine, clock.now(), tasks));
    }

    /// Serves HTTP, until a signal comes or `duration` ends.
    pub(crate) fn wait(&mut self, duration: Option<Duration>) -> Result<Wake, Failure> {
        if let Some(listener) = self.unserved.take() {
            if self.sources.borrow().cache.interval.is_some() {
                self.runtime.block_on(self.handle.sources.started(FIRST_READING));
            }
            let router = api::router(self.handle.clone(), self.access.subscribe());
            self.runtime.spawn(http::serve(listener, router, self.access.subscribe()));
        }
        let [interrupt, terminate, hangup] = &mut self.signals;
        self.runtime.block_on(async {
            tokio::select! {
                _ = interrupt.recv() => Ok(Wake::Stop),
                _ = terminate.recv() => Ok(Wake::Stop),
                _ = hangup.recv() => Ok(Wake::Reload),
                () = tokio::time::sleep(duration.unwrap_or_default()), if duration.is_some() => Ok(Wake::Stop),
                () = self.handle.stopped() => Err(Failure::Other("the engine has stopped".to_owned())),
            }
        })
    }
}

/// What has ended is written, and what active flows have carried is sent.
impl Drop for Daemon {
    fn drop(&mut self) {
        self.runtime.block_on(self.databases.shutdown());
        if let Some((leave, task)) = self.cluster.take() {
            drop(leave);
            self.runtime.block_on(task).ok();
        }
        if let Some(ipfix) = &self.handle.ipfix {
            self.runtime.block_on(export_active(&self.handle));
            ipfix.close();
        }
        self.handle.store.close();
    }
}

async fn export_active(handle: &Handle) {
    let mut after = Some(0);
    while let (Some(last), Some(ipfix)) = (after, handle.ipfix.clone()) {
        let flows = handle
            .ask(move |engine| engine.flows(&Default::default(), last, EXPORTED_AT_ONCE))
            .await
            .unwrap_or_default();
        after = flows.get(EXPORTED_AT_ONCE - 1).map(|flow| flow.id);
        tokio::task::spawn_blocking(move || ipfix.active(flows)).await.ok();
    }
}

fn bind(runtime: &Runtime, address: SocketAddr) -> std::io::Result<(TcpListener, SocketAddr)> {
    let listener = runtime.block_on(TcpListener::bind(address))?;
    let address = listener.local_addr()?;
    Ok((listener, address))
}
