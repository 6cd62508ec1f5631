//! The collector's socket, and the bounded queue behind it. Its thread does nothing else, so that a burst is not lost
//! while earlier datagrams are decoded.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex};

use cemon_sources::export::Refusal;
use socket2::{Domain, Socket, Type};
use tokio::sync::watch;

use crate::base::{Clock, locked};
use crate::sources::Sources;

/// What the system is asked to buffer. It grants no more than `net.core.rmem_max`.
const SOCKET_BUFFER: usize = 16 << 20;
/// The bytes that may wait to be decoded, with so many for each datagram's entry.
const MOST_BYTES: usize = 64 << 20;
const ENTRY_BYTES: usize = 64;
const MOST_SENDERS: usize = 16;

#[derive(Debug, Default)]
pub(super) struct Arrivals {
    data: Vec<u8>,
    /// When each datagram came, from where, and where it ends in `data`.
    datagrams: Vec<(i64, SocketAddr, usize)>,
    /// How many datagrams of each sender were refused, and whether that sender is heard.
    refused: BTreeMap<(IpAddr, bool), u64>,
}

impl Arrivals {
    pub(super) fn datagrams(&self) -> impl Iterator<Item = (i64, SocketAddr, &[u8])> {
        let mut start = 0;
        self.datagrams
            .iter()
            .map(move |&(time, sender, end)| (time, sender, &self.data[std::mem::replace(&mut start, end)..end]))
    }

    pub(super) fn refusals(&self) -> impl Iterator<Item = (Refusal, u64, IpAddr)> {
        let why = |is_heard| if is_heard { Refusal::Overload } else { Refusal::UnnamedSender };
        self.refused.iter().map(move |(&(sender, is_heard), &count)| (why(is_heard), count, sender))
    }

    fn add(&mut self, time: i64, sender: SocketAddr, datagram: &[u8], is_heard: bool) {
        if is_heard && self.data.len() + self.datagrams.len() * ENTRY_BYTES < MOST_BYTES {
            self.data.extend_from_slice(datagram);
            self.datagrams.push((time, sender, self.data.len()));
        } else {
            // Addresses can be made up, so beyond some senders the first stands for the others.
            let first = self.refused.keys().find(|it| it.1 == is_heard).filter(|_| self.refused.len() >= MOST_SENDERS);
            *self.refused.entry(first.copied().unwrap_or((sender.ip(), is_heard))).or_default() += 1;
        }
    }
}

#[derive(Debug)]
pub(super) struct Inbox {
    pub(super) address: SocketAddr,
    arrivals: Arc<Mutex<Arrivals>>,
}

impl Inbox {
    pub(super) fn open(address: SocketAddr, settings: watch::Receiver<Sources>, clock: Clock) -> io::Result<Self> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        socket.set_recv_buffer_size(SOCKET_BUFFER).ok();
        socket.bind(&address.into())?;
        let (socket, arrivals) = (UdpSocket::from(socket), Arc::<Mutex<Arrivals>>::default());
        let inbox = Self { address: socket.local_addr()?, arrivals: Arc::clone(&arrivals) };
        let receive = move || {
            let mut buffer = vec![0; 1 << 16];
            while settings.has_changed().is_ok() {
                let Ok((len, sender)) = socket.recv_from(&mut buffer) else { continue };
                let sender = SocketAddr::new(sender.ip().to_canonical(), sender.port());
                let is_named = || settings.borrow().exporters.iter().any(|it| it.addresses.contains(&sender.ip()));
                let is_heard = address.ip().is_loopback() || is_named();
                locked(&arrivals).add(clock.millis(clock.now()), sender, &buffer[..len], is_heard);
            }
        };
        std::thread::Builder::new().name("export socket".to_owned()).spawn(receive).map(|_| inbox)
    }

    pub(super) fn take(&self) -> Arrivals {
        std::mem::take(&mut locked(&self.arrivals))
    }
}
