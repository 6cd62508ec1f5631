//! The daemon: a thread for the engine, and a task for each connection and for HTTP.

mod clock;
mod connection;
mod driver;
mod target;

use std::net::SocketAddr;
use std::time::Duration;

use cemon_core::Config;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};

pub(crate) use self::clock::Clock;
pub(crate) use self::driver::Handle;
pub(crate) use self::target::Target;
use crate::api;
use crate::failure::{Doing, Failure};

pub(crate) struct Daemon {
    runtime: Runtime,
    handle: Handle,
    http: SocketAddr,
    signals: std::cell::RefCell<[Signal; 2]>,
}

impl Daemon {
    /// Starts the engine and serves HTTP. It stops when it is dropped.
    pub(crate) fn start(mut config: Config, http: SocketAddr) -> Result<Self, Failure> {
        let mut secret = [0; 16];
        getrandom::fill(&mut secret).doing("get random numbers")?;
        config.secret = u128::from_le_bytes(secret);
        let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build().doing("start the runtime")?;
        let _entered = runtime.enter();
        let signals = [
            signal(SignalKind::interrupt()).doing("catch SIGINT")?,
            signal(SignalKind::terminate()).doing("catch SIGTERM")?,
        ];
        let (listener, http) = bind(&runtime, http).doing(format_args!("serve HTTP on {http}"))?;
        let handle = driver::start(config).doing("start the engine")?;
        runtime.spawn(axum::serve(listener, api::router(handle.clone())).into_future());
        tracing::info!("serving the API on http://{http}/");
        Ok(Self { handle, http, signals: signals.into(), runtime })
    }

    pub(crate) fn http_address(&self) -> SocketAddr {
        self.http
    }

    /// Takes connections from switches, and returns the address that it got.
    pub(crate) fn listen(&self, address: SocketAddr) -> Result<SocketAddr, Failure> {
        let (listener, address) =
            bind(&self.runtime, address).doing(format_args!("listen for switches on {address}"))?;
        tracing::info!("listening for switches on {address}");
        self.runtime.spawn(target::accept(listener, self.handle.clone()));
        Ok(address)
    }

    /// Keeps a connection to a switch open.
    pub(crate) fn connect(&self, target: Target) {
        self.runtime.spawn(target.keep_connected(self.handle.clone()));
    }

    /// Waits for SIGINT, SIGTERM or the end of `duration`.
    pub(crate) fn wait(&self, duration: Option<Duration>) -> Result<(), Failure> {
        let [interrupt, terminate] = &mut *self.signals.borrow_mut();
        self.runtime.block_on(async {
            tokio::select! {
                _ = interrupt.recv() => Ok(()),
                _ = terminate.recv() => Ok(()),
                () = tokio::time::sleep(duration.unwrap_or_default()), if duration.is_some() => Ok(()),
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
