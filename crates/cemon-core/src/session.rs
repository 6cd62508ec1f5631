//! One connection: framing, the handshake and echoes. It answers echoes itself, so that a busy
//! engine never looks dead to a switch.

use std::time::Duration;

use cemon_openflow::{ErrorMessage, Features, FlowEntries, Header, Hello, Message, Version};

use crate::base::{Purpose, Time, Traffic};

/// An echo is sent after this much silence, and the connection is given up after as much again.
const KEEPALIVE: Duration = Duration::from_secs(5);
const HANDSHAKE: Duration = Duration::from_secs(10);
/// How often the features request is repeated during the handshake, in case the switch missed it.
const ASK_AGAIN: Duration = Duration::from_secs(1);
/// The most bytes that may wait for a switch that does not read.
const MAX_UNSENT: usize = 64 << 20;
/// What a 16-bit length loses each time that it overflows.
const OVERFLOW: usize = 1 << 16;
const MAX_OVERFLOWS: u8 = 16;

/// What a connection hands to the [`Engine`](crate::Engine). Pass on those of a [`Session`] unopened.
#[derive(Debug)]
#[non_exhaustive]
pub enum Input {
    /// The handshake is done.
    #[doc(hidden)]
    Attached(Version, Features),
    /// A message with its transaction id.
    #[doc(hidden)]
    Message(u32, Message),
    /// A part of the reply about rules that has this transaction id.
    #[doc(hidden)]
    Entries(u32, FlowEntries),
    /// A message with this transaction id did not decode, and why.
    #[doc(hidden)]
    Undecodable(u32, String),
    /// Traffic since the last such input.
    #[doc(hidden)]
    Spent(Box<Traffic>),
    /// This many packet-ins were dropped because the engine was too far behind.
    #[doc(hidden)]
    Shed(u32),
    /// The connection is closed.
    Detached,
}

/// Why a connection cannot go on.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SessionError {
    /// The peer began with something other than a hello.
    #[error("the peer does not speak OpenFlow: {0}")]
    NotOpenFlow(&'static str),
    /// The two sides share no version.
    #[error("no common version: the switch offers OpenFlow {theirs}, and CeMon speaks {ours} here")]
    #[non_exhaustive]
    NoCommonVersion {
        /// The switch's versions.
        theirs: String,
        /// CeMon's versions.
        ours: String,
    },
    /// The switch refused the handshake.
    #[error("the switch refused the handshake: {0:?}")]
    Refused(String),
    /// A header has the wrong version or an impossible length, so the next message cannot be found.
    #[error("lost the message boundaries at a header with version {} and length {}", .0.version, .0.length)]
    #[doc(hidden)]
    Framing(Header),
    /// The handshake did not finish.
    #[error("the handshake did not finish within {} s", HANDSHAKE.as_secs())]
    HandshakeTimeout,
    /// The switch does not answer echoes.
    #[error("the switch has been silent for {} s", 2 * KEEPALIVE.as_secs())]
    Silent,
    /// The switch does not read.
    #[error("the switch does not read what is sent to it")]
    Backlog,
}

/// The protocol state of one connection.
#[derive(Debug)]
pub struct Session {
    offered: Vec<Version>,
    version: Option<Version>,
    attached: bool,
    opened: Time,
    heard: Time,
    asked: Time,
    received: Vec<u8>,
    unsent: Vec<u8>,
    /// Bytes of an overlong message that are still to be passed over.
    skip: usize,
    /// How many more times the last message's length may turn out to have overflowed, and its transaction id.
    overflows: (u8, u32),
    traffic: Traffic,
}

impl Session {
    /// Opens a session that offers these versions. Its hello is ready in [`unsent`](Self::unsent).
    pub fn new(now: Time, versions: &[Version]) -> Self {
        let mut session = Self {
            offered: versions.to_vec(),
            version: None,
            attached: false,
            opened: now,
            heard: now,
            asked: now,
            received: Vec::new(),
            unsent: Vec::new(),
            skip: 0,
            overflows: (0, 0),
            traffic: Traffic::default(),
        };
        let hello = if session.speaking() > Version::V1_0 { Hello::offering(versions) } else { Hello::default() };
        session.send(1, &Message::Hello(hello));
        session
    }

    fn speaking(&self) -> Version {
        self.version.or(self.offered.iter().copied().max()).unwrap_or(Version::V1_0)
    }

    /// Queues a message. One that the agreed version cannot express is logged and left out.
    pub fn send(&mut self, xid: u32, message: &Message) {
        let before = self.unsent.len();
        let purpose = if matches!(message, Message::EchoReply(_)) { Purpose::Session } else { Purpose::of_xid(xid) };
        match message.encode(self.speaking(), xid, &mut self.unsent) {
            Ok(()) => self.traffic.sent(purpose, self.unsent.len() - before),
            Err(error) => tracing::debug!("a message was not sent: {error}"),
        }
    }

    /// The bytes to write to the connection.
    pub fn unsent(&self) -> &[u8] {
        &self.unsent
    }

    /// Notes that the first `len` bytes of [`unsent`](Self::unsent) were written.
    pub fn sent(&mut self, len: usize) {
        self.unsent.drain(..len.min(self.unsent.len()));
        if self.unsent.is_empty() {
            self.unsent.shrink_to(OVERFLOW);
        }
    }

    /// The traffic since the last call, if there was any.
    pub fn spent(&mut self) -> Option<Input> {
        (self.traffic != Traffic::default()).then(|| Input::Spent(Box::new(std::mem::take(&mut self.traffic))))
    }

    /// When [`tick`](Self::tick) is due.
    pub fn deadline(&self) -> Time {
        match self.attached {
            false => self.asked + ASK_AGAIN,
            true => self.heard.max(self.asked) + KEEPALIVE,
        }
    }

    /// Notes that the caller has not been reading, so that the switch is not taken for silent.
    #[doc(hidden)]
    pub fn excuse(&mut self, now: Time) {
        self.heard = now;
    }

    /// Lets time pass.
    pub fn tick(&mut self, now: Time) -> Result<(), SessionError> {
        if self.unsent.len() > MAX_UNSENT {
            return Err(SessionError::Backlog);
        }
        if now < self.deadline() {
            return Ok(());
        }
        match self.attached {
            false if now - self.opened >= HANDSHAKE => return Err(SessionError::HandshakeTimeout),
            false if self.version.is_some() => self.send(2, &Message::FeaturesRequest),
            false => {}
            true if self.asked > self.heard => return Err(SessionError::Silent),
            true => self.send(3, &Message::EchoRequest(Vec::new())),
        }
        self.asked = now;
        Ok(())
    }

    /// Takes bytes from the connection. After an error, write what is [`unsent`](Self::unsent) and close.
    pub fn receive(&mut self, now: Time, bytes: &[u8], inputs: &mut Vec<Input>) -> Result<(), SessionError> {
        self.heard = now;
        let (mut begun, mut bytes) = (std::mem::take(&mut self.received), bytes);
        // Only the message that has begun is copied together. The others are read where they are.
        while !begun.is_empty() && !bytes.is_empty() {
            let whole = Header::peek(&begun).map_or(Header::LEN, |header| header.length.into());
            let (more, rest) = bytes.split_at(whole.saturating_sub(begun.len()).clamp(1, bytes.len()));
            begun.extend_from_slice(more);
            let left = self.split(&begun, inputs)?.len();
            begun.drain(..begun.len() - left);
            bytes = rest;
        }
        // A thousand idle connections should not each keep room for the longest message.
        self.received = if begun.is_empty() { self.split(bytes, inputs)?.to_vec() } else { begun };
        Ok(())
    }

    /// Handles the whole messages at the start of `stream`, and returns the rest.
    fn split<'a>(&mut self, mut stream: &'a [u8], inputs: &mut Vec<Input>) -> Result<&'a [u8], SessionError> {
        loop {
            let skipped = self.skip.min(stream.len());
            (stream, self.skip) = (&stream[skipped..], self.skip - skipped);
            let Some(header) = Header::peek(stream) else { return Ok(stream) };
            let len = usize::from(header.length);
            match self.version {
                None if header.version == 0x16 && header.kind == 3 => {
                    return Err(SessionError::NotOpenFlow("it speaks TLS"));
                }
                None if header.kind > 1 || len < Header::LEN => {
                    return Err(SessionError::NotOpenFlow("it sent no hello"));
                }
                // An error may come in any version, since it can be about the version.
                Some(version)
                    if len < Header::LEN || header.version != version.wire() && (self.attached || header.kind != 1) =>
                {
                    let (left @ 1.., xid) = self.overflows else {
                        return Err(SessionError::Framing(header));
                    };
                    (self.skip, self.overflows) = (OVERFLOW, (left - 1, xid));
                    self.traffic.received(Purpose::of_xid(xid), OVERFLOW);
                    inputs.push(Input::Undecodable(xid, "the length of a reply overflowed".to_owned()));
                    continue;
                }
                _ => {}
            }
            let Some((bytes, rest)) = stream.split_at_checked(len) else { return Ok(stream) };
            stream = rest;
            self.overflows = (if header.is_stats_reply() { MAX_OVERFLOWS } else { 0 }, header.xid);
            if let Some(entries) = self.attached.then(|| FlowEntries::of(bytes)).flatten() {
                self.traffic.received(Purpose::of_xid(header.xid), len);
                inputs.push(Input::Entries(header.xid, entries));
                continue;
            }
            match Message::decode(bytes) {
                Ok((_, message)) => {
                    let purpose = Purpose::of_received(header.xid, &message);
                    self.traffic.received(purpose, len);
                    if purpose == Purpose::Tracking && purpose != Purpose::of_xid(header.xid) {
                        self.traffic.events += len as u64;
                        self.traffic.removals +=
                            if matches!(message, Message::FlowRemoved(_)) { len as u64 } else { 0 };
                    }
                    self.handle(header, message, inputs)?;
                }
                Err(_) if self.version.is_none() => {
                    return Err(SessionError::NotOpenFlow("its hello is malformed"));
                }
                Err(error) => {
                    self.traffic.received(Purpose::of_xid(header.xid), len);
                    inputs.push(Input::Undecodable(header.xid, error.to_string()));
                }
            }
        }
    }

    fn handle(&mut self, header: Header, message: Message, inputs: &mut Vec<Input>) -> Result<(), SessionError> {
        match (message, self.version) {
            (Message::Hello(hello), None) => self.agree(header, hello)?,
            (Message::Error(error), _) if !self.attached => {
                return Err(SessionError::Refused(String::from_utf8_lossy(&error.data).chars().take(200).collect()));
            }
            (Message::EchoRequest(data), _) => self.send(header.xid, &Message::EchoReply(data)),
            (Message::FeaturesReply(features), Some(version)) if !self.attached => {
                self.attached = true;
                inputs.push(Input::Attached(version, features));
            }
            // What comes before the features is outdated by the port list and the dump that follow them.
            (message, _) if self.attached && !matches!(message, Message::EchoReply(_)) => {
                inputs.push(Input::Message(header.xid, message))
            }
            _ => {}
        }
        Ok(())
    }

    fn agree(&mut self, header: Header, hello: Hello) -> Result<(), SessionError> {
        self.version = hello.agree(header.version, &self.offered);
        if self.version.is_some() {
            self.send(2, &Message::FeaturesRequest);
            return Ok(());
        }
        let offered = (1..=u8::MAX).filter(|&wire| match hello.bitmap {
            Some(bits) => wire < 32 && bits >> wire & 1 == 1,
            None => wire == header.version,
        });
        let theirs = offered.map(|wire| format!("1.{}", wire - 1)).collect::<Vec<_>>().join(", ");
        let ours = self.offered.iter().map(Version::to_string).collect::<Vec<_>>().join(", ");
        let error = SessionError::NoCommonVersion { theirs, ours };
        self.send(header.xid, &Message::Error(ErrorMessage { kind: 0, code: 0, data: error.to_string().into_bytes() }));
        Err(error)
    }
}
