//! The daemon: a thread for the engine, and a task for each connection and for HTTP.

mod board;
mod clock;
mod connection;
mod driver;
mod target;
mod tls;

use std::net::SocketAddr;
use std::time::Duration;

use cemon_core::Config;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;

pub(crate) use self::board::Posted;
pub(crate) use self::clock::Clock;
pub(crate) use self::driver::Handle;
pub(crate) use self::target::{Sources, Target};
pub(crate) use self::tls::Tls;
use crate::api;
use crate::failure::{Doing, Failure};
use crate::task_spec::Checked;

pub(crate) struct Daemon {
    runtime: Runtime,
    handle: Handle,
    http: SocketAddr,
    sources: watch::Sender<Sources>,
    signals: [Signal; 3],
}

/// Why [`Daemon::wait`] has returned.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Wake {
    Stop,
    Reload,
}

impl Daemon {
    /// Starts the engine and serves HTTP. It stops when it is dropped.
    pub(crate) fn start(mut config: Config, http: SocketAddr) -> Result<Self, Failure> {
        let mut secret = [0; 16];
        getrandom::fill(&mut secret).doing("get random numbers")?;
        config.secret = u128::from_le_bytes(secret);
        let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build().doing("start the runtime")?;
        let _entered = runtime.enter();
        let catch = |kind| signal(kind).doing("catch signals");
        let signals = [catch(SignalKind::interrupt())?, catch(SignalKind::terminate())?, catch(SignalKind::hangup())?];
        let (listener, http) = bind(&runtime, http).doing(format_args!("serve HTTP on {http}"))?;
        let handle = driver::start(config).doing("start the engine")?;
        runtime.spawn(axum::serve(listener, api::router(handle.clone())).into_future());
        tracing::info!("serving the API on http://{http}/");
        let sources = watch::Sender::default();
        runtime.spawn(target::call(sources.subscribe(), handle.clone()));
        Ok(Self { handle, http, sources, signals, runtime })
    }

    pub(crate) fn http_address(&self) -> SocketAddr {
        self.http
    }

    /// Takes connections from switches, and returns the address that it got.
    pub(crate) fn listen(&self, address: SocketAddr) -> Result<SocketAddr, Failure> {
        let (listener, address) =
            bind(&self.runtime, address).doing(format_args!("listen for switches on {address}"))?;
        tracing::info!("listening for switches on {address}");
        self.runtime.spawn(target::accept(listener, self.sources.subscribe(), self.handle.clone()));
        Ok(address)
    }

    /// Keeps connections to these switches open, and closes those to others that it has called.
    pub(crate) fn attach(&self, sources: Sources) {
        self.sources.send_replace(sources);
    }

    pub(crate) fn reconfigure(&self, config: Config) {
        self.handle.tell(|engine| engine.reconfigure(config));
    }

    /// Makes these the tasks of the configuration.
    pub(crate) fn set_tasks(&self, tasks: Vec<Checked>) {
        let (board, clock) = (self.handle.board.clone(), self.handle.clock);
        self.handle.tell(move |engine| board.configure(engine, clock.now(), tasks));
    }

    /// Waits for a signal or the end of `duration`.
    pub(crate) fn wait(&mut self, duration: Option<Duration>) -> Result<Wake, Failure> {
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

fn bind(runtime: &Runtime, address: SocketAddr) -> std::io::Result<(TcpListener, SocketAddr)> {
    let listener = runtime.block_on(TcpListener::bind(address))?;
    let address = listener.local_addr()?;
    Ok((listener, address))
}
