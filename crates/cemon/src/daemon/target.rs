//! Getting connections: from switches that call, and to switches that listen.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpStream, UnixStream};

use super::Handle;
use super::connection::serve;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
const CONNECTING: Duration = Duration::from_secs(5);

pub(super) async fn accept(listener: TcpListener, handle: Handle) {
    loop {
        match listener.accept().await {
            Ok((stream, peer)) => {
                let handle = handle.clone();
                stream.set_nodelay(true).ok();
                tokio::spawn(async move { serve(stream, &peer.to_string(), handle).await });
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(FIRST_PAUSE).await;
            }
        }
    }
}

/// A switch that listens.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Target {
    Tcp(String),
    Unix(PathBuf),
}

impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let has_port = |address: &str| {
            address.rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok())
        };
        match text.split_once(':') {
            Some(("tcp", address)) if has_port(address) => Ok(Self::Tcp(address.to_owned())),
            Some(("unix", path)) if !path.is_empty() => Ok(Self::Unix(path.into())),
            _ => Err("expected tcp:HOST:PORT or unix:PATH".to_owned()),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => write!(f, "tcp:{address}"),
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
        }
    }
}

impl Target {
    pub(super) async fn keep_connected(self, handle: Handle) {
        let mut pause = FIRST_PAUSE;
        loop {
            let begun = Instant::now();
            match self.attach(handle.clone()).await {
                Ok(()) if begun.elapsed() > LONGEST_PAUSE => pause = FIRST_PAUSE,
                Err(error) if pause == FIRST_PAUSE * 2 => {
                    tracing::warn!("cannot connect to {self}: {error}; trying on")
                }
                _ => {}
            }
            tokio::time::sleep(pause).await;
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }

    /// Connects, and serves the connection until it ends.
    async fn attach(&self, handle: Handle) -> std::io::Result<()> {
        match self {
            Self::Tcp(address) => {
                let stream = tokio::time::timeout(CONNECTING, TcpStream::connect(address)).await??;
                stream.set_nodelay(true)?;
                serve(stream, &self.to_string(), handle).await;
            }
            Self::Unix(path) => serve(UnixStream::connect(path).await?, &self.to_string(), handle).await,
        }
        Ok(())
    }
}
