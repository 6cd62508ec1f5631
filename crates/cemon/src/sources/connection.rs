//! The task of one connection. Whatever goes wrong here closes this connection and no other.

use std::cell::RefCell;
use std::future::poll_fn;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use cemon_core::{ConnectionId, Input, Session, SessionError, Time};
use cemon_openflow::Message;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::sync::mpsc;
use tokio::time::{Instant, Sleep, sleep};

use crate::driver::{Backlog, Command, Handle, Outgoing};

/// How long the count of a connection's bytes may wait for inputs that go to the engine anyway.
const UNREPORTED: Duration = Duration::from_millis(1_200);

thread_local! {
    /// The room for a read, which all connections share.
    static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; 256 << 10]);
}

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

pub(crate) trait Stream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Stream for T {}

struct Connection {
    id: ConnectionId,
    /// The switch's, unless it is behind a Unix socket.
    address: Option<IpAddr>,
    session: Session,
    handle: Handle,
    outgoing: mpsc::UnboundedReceiver<Outgoing>,
    backlog: Backlog,
    /// Whether it is not read, because too much waits for the engine.
    is_held: bool,
    /// TLS holds back what the socket did not take, until it is flushed.
    is_flushed: bool,
    /// When the engine has to hear of the bytes since the last inputs, and when the timer is set for.
    report_by: Time,
    alarm: Time,
}

/// Speaks OpenFlow on a stream until either side ends it. Returns whether the engine did, which it
/// does when the same switch has connected anew.
pub(super) async fn serve(mut stream: Box<dyn Stream>, peer: &str, address: Option<IpAddr>, handle: Handle) -> bool {
    let (id, (sender, outgoing)) = (handle.next_connection(), mpsc::unbounded_channel());
    handle.send(Command::Open(id, sender));
    let session = Session::new(handle.clock.now(), handle.versions);
    let backlog = handle.new_backlog();
    let (is_held, is_flushed, report_by, alarm) = (false, true, Time::NEVER, Time::ZERO);
    let mut connection =
        Connection { id, address, session, handle, outgoing, backlog, is_held, is_flushed, report_by, alarm };
    let mut timer = pin!(sleep(Duration::ZERO));
    let end =
        poll_fn(|cx| connection.poll(cx, &mut stream, timer.as_mut()).err().map_or(Poll::Pending, Poll::Ready)).await;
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
        self.forward(self.handle.clock.now(), vec![Input::Detached], 0);
        self.handle.set_peer(self.id, None);
    }
}

impl Connection {
    /// Does all that can be done without waiting.
    fn poll(&mut self, cx: &mut Context, stream: &mut dyn Stream, mut timer: Pin<&mut Sleep>) -> Result<(), End> {
        loop {
            let now = self.handle.clock.now();
            while let Poll::Ready(messages) = self.outgoing.poll_recv(cx) {
                messages.ok_or(End::Engine)?.iter().for_each(|(xid, message)| self.session.send(*xid, message));
                self.report_by = self.report_by.min(now + UNREPORTED);
            }
            if std::mem::replace(&mut self.is_held, self.backlog.holds_back(cx.waker())) {
                self.session.excuse(now);
            }
            let has_read = !self.is_held && BUFFER.with_borrow_mut(|buffer| self.read(cx, now, stream, buffer))?;
            self.session.tick(now)?;
            self.write(cx, stream)?;
            if self.report_by <= now {
                self.forward(now, Vec::new(), 0);
            }
            if has_read {
                continue;
            }
            let due = self.session.deadline().min(self.report_by);
            if due != self.alarm || timer.is_elapsed() {
                self.alarm = due;
                timer.as_mut().reset(Instant::now() + (due - now));
            }
            if timer.as_mut().poll(cx).is_pending() {
                return Ok(());
            }
        }
    }

    /// Reads once, and returns whether there was anything.
    fn read(&mut self, cx: &mut Context, now: Time, stream: &mut dyn Stream, buffer: &mut [u8]) -> Result<bool, End> {
        let mut buffer = ReadBuf::new(buffer);
        if Pin::new(stream).poll_read(cx, &mut buffer)?.is_pending() {
            return Ok(false);
        }
        let (bytes, mut inputs) = (Some(buffer.filled()).filter(|it| !it.is_empty()).ok_or(End::Peer)?, Vec::new());
        let result = self.session.receive(now, bytes, &mut inputs);
        if let Some(Input::Attached(_, features)) = inputs.iter().find(|it| matches!(it, Input::Attached(..))) {
            self.handle.set_peer(self.id, Some((features.dpid, self.address)));
        }
        if inputs.is_empty() {
            self.report_by = self.report_by.min(now + UNREPORTED);
        } else {
            self.forward(now, inputs, bytes.len());
        }
        Ok(result.map(|()| true)?)
    }

    /// Writes as much as the stream takes.
    fn write(&mut self, cx: &mut Context, stream: &mut dyn Stream) -> std::io::Result<()> {
        while !self.session.unsent().is_empty() {
            match Pin::new(&mut *stream).poll_write(cx, self.session.unsent())? {
                Poll::Ready(0) => return Err(std::io::ErrorKind::WriteZero.into()),
                Poll::Ready(written) => self.session.sent(written),
                Poll::Pending => return Ok(()),
            }
            self.is_flushed = false;
        }
        self.is_flushed = self.is_flushed || Pin::new(stream).poll_flush(cx)?.is_ready();
        Ok(())
    }

    /// Hands inputs that took `len` bytes to the engine, after the traffic since the last time.
    fn forward(&mut self, now: Time, mut inputs: Vec<Input>, len: usize) {
        if self.backlog.sheds() {
            let before = inputs.len();
            inputs.retain(|input| !matches!(input, Input::Message(_, Message::PacketIn(_))));
            inputs.push(Input::Shed((before - inputs.len()) as u32));
        }
        self.report_by = Time::NEVER;
        inputs.splice(0..0, self.session.spent());
        if !inputs.is_empty() {
            self.handle.send(Command::Inputs(self.id, now, inputs, self.backlog.add(len)));
        }
    }
}
