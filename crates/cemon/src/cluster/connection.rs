//! The one connection to the NATS servers. When it breaks, the next server is tried at once.

use std::time::Duration;

use async_nats::{Client, Error, Event};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::Membership;

/// How long a server has to answer.
pub(super) const TIMEOUT: Duration = Duration::from_secs(2);
/// A server that leaves three pings unanswered is given up, so one that hangs is noticed within three seconds.
const PING: Duration = Duration::from_millis(700);

pub(super) struct Connection {
    pub(super) client: Client,
    breaks: mpsc::Receiver<()>,
}

impl Connection {
    /// Connects to one server. The client could go on to others by itself, but it would not read new credentials.
    async fn to(membership: &Membership, server: usize) -> Result<Self, Error> {
        let (broken, breaks) = mpsc::channel(1);
        let options = membership.options().map_err(|failure| failure.to_string())?.event_callback(move |event| {
            if event == Event::Disconnected {
                broken.try_send(()).ok();
            }
            async {}
        });
        let connecting = options.connection_timeout(TIMEOUT).ping_interval(PING).connect(&membership.servers[server]);
        Ok(Self { client: timeout(TIMEOUT * 2, connecting).await??, breaks })
    }

    /// Connects to the first server that answers, beginning with the one after `last`, which is then the one it took.
    pub(super) async fn open(membership: &Membership, last: &mut usize) -> Result<Self, Error> {
        let mut failure = Error::from("there is no server");
        for _ in &membership.servers {
            *last = (*last + 1) % membership.servers.len();
            match Self::to(membership, *last).await {
                Ok(connection) => return Ok(connection),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    pub(super) async fn broken(&mut self) {
        self.breaks.recv().await;
    }
}
