//! Getting connections: from switches that call, and to switches that listen.

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{fmt, io};

use cemon_sources::export::NamedExporter;
use tokio::net::{TcpListener, TcpStream, UnixStream};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::CacheOptions;
use super::connection::{Stream, serve};
use crate::base::tls::{Tls, explain};
use crate::driver::Handle;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
const CONNECTING: Duration = Duration::from_secs(10);
/// A connection that the engine closes sooner than this was refused, as for a datapath id that is in use. That may be
/// mended at any time, so it is tried again.
const HANDSHAKE: Duration = Duration::from_secs(3);
/// How long another connection that the engine has closed is not made again, so that two ways to one switch do not keep ousting each other.
const SUPERSEDED: Duration = Duration::from_secs(300);
/// How often Open vSwitch's folder is searched for new bridges.
const SEARCH: Duration = Duration::from_secs(1);

/// Where switches are, beside those that call.
#[derive(Clone, Default)]
pub(crate) struct Sources {
    pub(crate) targets: Vec<Target>,
    /// The folder with Open vSwitch's sockets.
    pub(crate) ovs: Option<PathBuf>,
    pub(crate) cache: CacheOptions,
    /// The servers of OVN's southbound database, of which one is used at a time.
    pub(crate) ovn_sb: Vec<Target>,
    pub(crate) tls: Option<Tls>,
    pub(crate) exporters: Arc<[NamedExporter]>,
}

pub(crate) async fn accept(listener: TcpListener, sources: watch::Receiver<Sources>, handle: Handle) {
    loop {
        let (stream, peer, address) = match listener.accept().await {
            Ok((stream, peer)) => (stream, peer.to_string(), Some(peer.ip())),
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                sleep(FIRST_PAUSE).await;
                continue;
            }
        };
        let (handle, tls) = (handle.clone(), sources.borrow().tls.clone());
        stream.set_nodelay(true).ok();
        tokio::spawn(async move {
            let Some(tls) = tls else {
                serve(Box::new(stream), &peer, address, handle).await;
                return;
            };
            match timeout(CONNECTING, tls.acceptor.accept(stream)).await.unwrap_or_else(|late| Err(late.into())) {
                Ok(stream) => _ = serve(Box::new(stream), &peer, address, handle).await,
                Err(error) => tracing::warn!("no TLS connection with {peer}: {}", explain(&error)),
            }
        });
    }
}

/// Keeps a connection to each target and each of this host's bridges, as they come and go.
pub(crate) async fn call(mut sources: watch::Receiver<Sources>, handle: Handle) {
    let (mut tasks, mut complained) = (HashMap::<Target, tokio::task::JoinHandle<()>>::new(), false);
    loop {
        let Sources { mut targets, ovs, .. } = sources.borrow_and_update().clone();
        if let Some(folder) = &ovs {
            let found = bridges(folder);
            if !std::mem::replace(&mut complained, found.is_empty()) && complained {
                tracing::warn!(
                    "there is no bridge's socket in {} yet; is Open vSwitch running, and may this user look there?",
                    folder.display()
                );
            }
            targets.extend(found);
        }
        tasks.retain(|target, task| targets.contains(target) || (task.abort(), false).1);
        for target in targets {
            tasks
                .entry(target.clone())
                .or_insert_with(|| tokio::spawn(target.keep_connected(sources.clone(), handle.clone())));
        }
        if matches!(timeout(SEARCH, sources.changed()).await, Ok(Err(_))) {
            return;
        }
    }
}

fn bridges(folder: &Path) -> Vec<Target> {
    let paths = folder.read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    paths.filter(|path| path.extension().is_some_and(|extension| extension == "mgmt")).map(Target::Unix).collect()
}

/// A switch or a database that listens.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Target {
    Tcp(String),
    Tls(String),
    Unix(PathBuf),
}

impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let has_port = |address: &str| {
            address.rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok())
        };
        let kind = text.split(':').next().unwrap_or_default().to_ascii_lowercase();
        match text.split_once(':').map(|(_, rest)| (&*kind, rest)) {
            Some(("tcp", address)) if has_port(address) => Ok(Self::Tcp(address.to_owned())),
            // `ssl` is Open vSwitch's spelling.
            Some(("tls" | "ssl", address)) if has_port(address) => Ok(Self::Tls(address.to_owned())),
            Some(("unix", path)) if !path.is_empty() => Ok(Self::Unix(path.into())),
            _ => Err("expected tcp:HOST:PORT, tls:HOST:PORT or unix:PATH".to_owned()),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => write!(f, "tcp:{address}"),
            Self::Tls(address) => write!(f, "tls:{address}"),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

impl Target {
    async fn keep_connected(self, sources: watch::Receiver<Sources>, handle: Handle) {
        let (mut pause, mut last_cause) = (FIRST_PAUSE, String::new());
        loop {
            let (begun, tls) = (Instant::now(), sources.borrow().tls.clone());
            let ended = match self.connect(tls).await {
                Ok((stream, address)) => Ok(serve(stream, &self.to_string(), address, handle.clone()).await),
                Err(error) => Err(error),
            };
            if matches!(ended, Ok(true)) && handle.ask(|_| ()).await.is_none() {
                // The engine has ended the connection by stopping.
                return;
            } else if matches!(ended, Ok(true)) && begun.elapsed() > HANDSHAKE {
                tracing::warn!("the switch at {self} is attached another way too; this way rests for {SUPERSEDED:?}");
                sleep(SUPERSEDED).await;
            } else if matches!(ended, Ok(true)) {
                tracing::debug!("the switch at {self} was not taken in");
                pause = LONGEST_PAUSE;
            }
            // The right to use a new socket may come a moment after the socket.
            let is_early = |error: &io::Error| error.kind() == io::ErrorKind::PermissionDenied && pause == FIRST_PAUSE;
            let cause =
                ended.err().filter(|error| !is_early(error)).map(|error| self.explain(&error)).unwrap_or_default();
            if cause.is_empty() && begun.elapsed() > LONGEST_PAUSE {
                pause = FIRST_PAUSE;
            } else if !cause.is_empty() && cause != last_cause {
                tracing::warn!("cannot connect to {self}: {cause}; trying on");
            }
            sleep(pause).await;
            (pause, last_cause) = ((pause * 2).min(LONGEST_PAUSE), cause);
        }
    }

    /// Also returns the peer's IP address, unless the target is a Unix socket.
    pub(crate) async fn connect(&self, tls: Option<Tls>) -> io::Result<(Box<dyn Stream>, Option<IpAddr>)> {
        let address = match self {
            Self::Unix(path) => return Ok((Box::new(UnixStream::connect(path).await?), None)),
            Self::Tcp(address) | Self::Tls(address) => address,
        };
        let stream = timeout(CONNECTING, TcpStream::connect(address)).await??;
        stream.set_nodelay(true)?;
        let peer = stream.peer_addr()?.ip();
        if matches!(self, Self::Tcp(_)) {
            return Ok((Box::new(stream), Some(peer)));
        }
        let tls = tls.ok_or(io::ErrorKind::Unsupported)?;
        Ok((Box::new(timeout(CONNECTING, tls.connector.connect(peer.into(), stream)).await??), Some(peer)))
    }

    /// Says why the target cannot be reached, and for a Unix socket how to fix that.
    pub(crate) fn explain(&self, error: &io::Error) -> String {
        match (self, error.kind()) {
            (Self::Unix(path), io::ErrorKind::PermissionDenied) => format!(
                "permission denied; run as root, or give this user access with `setfacl -m u:USER:rw {}`, as the \
                 Debian service does by itself",
                path.display()
            ),
            (Self::Unix(path), io::ErrorKind::NotFound) if path.ends_with("db.sock") => {
                "there is no such socket; start its program, or set OVS_RUNDIR if Open vSwitch has another folder"
                    .to_owned()
            }
            (Self::Unix(path), io::ErrorKind::NotFound) if path.extension().is_some_and(|it| it == "mgmt") => {
                "there is no such socket; the bridge does not exist, or Open vSwitch is not running".to_owned()
            }
            (Self::Unix(_), io::ErrorKind::NotFound) => "there is no such socket; start its program".to_owned(),
            (Self::Unix(_), io::ErrorKind::ConnectionRefused) => "nothing listens there; start its program".to_owned(),
            _ => explain(error),
        }
    }
}
