//! The task of one connection. Whatever goes wrong here closes this connection and no other.

use std::net::IpAddr;
use std::time::Duration;

use cemon_core::{ConnectionId, Input, Session, SessionError};
use cemon_openflow::Message;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;

use crate::driver::{Backlog, Command, Handle, Outgoing};

/// The room for a read: little, unless the last one filled it.
const READ: [usize; 2] = [2 << 10, 128 << 10];

#[derive(Debug, thiserror::Error)]
enum End {
    #[error("closed by the peer")]
    Peer,
    #[error("closed by the engine")]
    Engine,
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    Protocol(#[from] SessionError),
}

struct Connection {
    id: ConnectionId,
    /// The switch's, unless it is behind a Unix socket.
    address: Option<IpAddr>,
    session: Session,
    handle: Handle,
    backlog: Backlog,
}

/// Speaks OpenFlow on a stream until either side ends it. Returns whether the engine did, which it
/// does when the same switch has connected anew.
pub(super) async fn serve(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: &str,
    address: Option<IpAddr>,
    handle: Handle,
) -> bool {
    let (id, (sender, outgoing)) = (handle.next_connection(), mpsc::unbounded_channel());
    handle.send(Command::Open(id, sender));
    let session = Session::new(handle.clock.now(), handle.versions);
    let mut connection = Connection { id, address, session, backlog: handle.new_backlog(), handle };
    let Err(end) = connection.run(&mut stream, outgoing).await;
    let farewell = connection.session.unsent().to_vec();
    drop(connection);
    match &end {
        End::Protocol(error) => {
            tracing::warn!("closing the connection with {peer}: {error}");
            tokio::time::timeout(Duration::from_secs(1), stream.write_all(&farewell)).await.ok();
        }
        End::Io(error) if error.kind() == std::io::ErrorKind::InvalidData => {
            tracing::warn!("the TLS connection with {peer} has failed: {}", crate::base::tls::explain(error));
        }
        other => tracing::debug!("the connection with {peer} has ended: {other}"),
    }
    matches!(end, End::Engine)
}

/// Tells the engine that the connection is gone. This also covers a task that is cancelled because its switch has left
/// the configuration.
impl Drop for Connection {
    fn drop(&mut self) {
        self.forward(vec![Input::Detached], 0);
        self.handle.set_peer(self.id, None);
    }
}

impl Connection {
    async fn run(
        &mut self,
        stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
        mut outgoing: mpsc::UnboundedReceiver<Outgoing>,
    ) -> Result<std::convert::Infallible, End> {
        let (mut reader, mut writer) = tokio::io::split(stream);
        let (clock, mut buffer, mut flushed) = (self.handle.clock, Vec::with_capacity(READ[0]), true);
        loop {
            let is_held = self.backlog.is_full();
            // TLS holds back what the socket did not take, until it is flushed.
            let unsent = self.session.unsent();
            let write =
                async { if unsent.is_empty() { writer.flush().await.map(|()| 0) } else { writer.write(unsent).await } };
            tokio::select! {
                written = write, if !(unsent.is_empty() && flushed) => {
                    let written = written?;
                    flushed = written == 0;
                    self.session.sent(written);
                }
                messages = outgoing.recv() => {
                    messages.ok_or(End::Engine)?.iter().for_each(|(xid, message)| self.session.send(*xid, message));
                    self.forward(Vec::new(), 0);
                }
                () = self.backlog.fallen(), if is_held => {}
                len = reader.read_buf(&mut buffer), if !is_held => {
                    if len? == 0 {
                        return Err(End::Peer);
                    }
                    let mut inputs = Vec::new();
                    let result = self.session.receive(clock.now(), &buffer, &mut inputs);
                    if let Some(Input::Attached(_, features)) = inputs.iter().find(|it| matches!(it, Input::Attached(..))) {
                        self.handle.set_peer(self.id, Some((features.dpid, self.address)));
                    }
                    self.forward(inputs, buffer.len());
                    buffer = Vec::with_capacity(READ[usize::from(buffer.len() == buffer.capacity())]);
                    result?;
                }
                () = tokio::time::sleep(self.session.deadline() - clock.now()) => {}
            }
            if is_held {
                self.session.excuse(clock.now());
            }
            self.session.tick(clock.now())?;
        }
    }

    /// Hands inputs that took `len` bytes to the engine, after the traffic since the last time.
    fn forward(&mut self, mut inputs: Vec<Input>, len: usize) {
        if self.backlog.sheds() {
            let before = inputs.len();
            inputs.retain(|input| !matches!(input, Input::Message(_, Message::PacketIn(_))));
            inputs.push(Input::Shed((before - inputs.len()) as u32));
        }
        inputs.splice(0..0, self.session.spent());
        if !inputs.is_empty() {
            self.handle.send(Command::Inputs(self.id, self.handle.clock.now(), inputs, self.backlog.add(len)));
        }
    }
}
