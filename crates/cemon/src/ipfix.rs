//! Flow records for an IPFIX collector (RFC 7011), over UDP.
//!
//! A flow is sent when it ends, and once a period while it is active, each time with what it has
//! carried since the last. What its rules had counted before CeMon saw them is left out, since an
//! earlier run may have sent it. What a flow cache has seen is sent in the same way, with its Ethernet addresses.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use cemon_core::Time;
use cemon_core::traffic::{Batch, Count, Headers};
use cemon_core::view::Flow;
use cemon_openflow::{Dpid, Field, Match};

use crate::base::Clock;

/// Messages stay within the smallest path MTU that is usual.
const MESSAGE: usize = 1_400;
/// How long records gather, and how often the templates are repeated.
const GATHERING: Duration = Duration::from_millis(200);
const TEMPLATES_AFTER: Duration = Duration::from_secs(10);
/// A pause after each message keeps a burst from overflowing the collector's socket.
const PAUSE: Duration = Duration::from_micros(100);
const QUEUE: usize = 100_000;
const FIRST_TEMPLATE: u16 = 256;

/// Information elements and their lengths: addresses and prefix lengths in IPv4 and in IPv6.
const ADDRESSES: [[(u16, u16); 4]; 2] = [[(8, 4), (12, 4), (9, 1), (13, 1)], [(27, 16), (28, 16), (29, 1), (30, 1)]];
/// The elements after the addresses: the protocol, the ports, the packets and bytes, the start and end, the reason for
/// the record, the first switch as the observation point, and the flow's id.
const REST: [(u16, u16); 10] =
    [(4, 1), (7, 2), (11, 2), (2, 8), (1, 8), (152, 8), (153, 8), (136, 1), (138, 8), (148, 8)];
/// A conversation has no id, and has its Ethernet addresses and its VLAN in place of that.
const ETHERNET: [(u16, u16); 3] = [(56, 6), (80, 6), (58, 2)];
/// The templates are those of flows in IPv4 and IPv6, and then those of conversations.
const TEMPLATES: usize = 4;
/// A conversation is sent when it has been idle for `IDLE`, or when there are `MOST_CONVERSATIONS`.
const IDLE: Duration = Duration::from_secs(10);
const MOST_CONVERSATIONS: usize = 100_000;

/// The reasons for a record.
const IDLE_TIMEOUT: u64 = 1;
const ACTIVE_TIMEOUT: u64 = 2;
const ENDED: u64 = 3;
const FORCED_END: u64 = 4;
const LACK_OF_ROOM: u64 = 5;

/// The headers of a conversation, and its first switch.
type Conversation = (Headers, Option<Dpid>);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Collector {
    pub(crate) address: SocketAddr,
    /// How often active flows are sent.
    pub(crate) period: Duration,
}

enum Order {
    Send(Box<Flow>),
    Observed([Time; 2], Vec<(Conversation, Count)>),
    Close(mpsc::Sender<()>),
}

#[derive(Debug, Clone)]
pub(crate) struct Exporter {
    orders: mpsc::SyncSender<Order>,
    pub(crate) period: Duration,
    /// Records that were sent, and that were not.
    pub(crate) counts: Arc<[AtomicU64; 2]>,
}

impl Collector {
    /// Whether a socket of this machine with that address would get its datagrams.
    pub(crate) fn is_at(&self, own: SocketAddr) -> bool {
        let is_any = own.ip().is_unspecified() && self.address.ip().is_loopback();
        own.port() == self.address.port() && (own.ip() == self.address.ip() || is_any)
    }
}

impl Exporter {
    pub(crate) fn start(collector: Collector, clock: Clock) -> std::io::Result<Self> {
        let any: IpAddr =
            if collector.address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket =
            UdpSocket::bind((if collector.address.ip().is_loopback() { collector.address.ip() } else { any }, 0))?;
        let ((orders, received), counts) = (mpsc::sync_channel(QUEUE), Arc::<[AtomicU64; 2]>::default());
        let (sent, conversations, sets, sequence, templates_sent) = Default::default();
        let sender = Sender {
            socket,
            address: collector.address,
            clock,
            counts: Arc::clone(&counts),
            period: collector.period,
            sent,
            conversations,
            sets,
            sequence,
            templates_sent,
        };
        std::thread::Builder::new().name("ipfix".to_owned()).spawn(move || sender.run(&received))?;
        Ok(Self { orders, period: collector.period, counts })
    }

    /// Queues a flow that has ended, and never waits.
    pub(crate) fn ended(&self, flow: Flow) {
        self.counts[1].fetch_add(self.orders.try_send(Order::Send(Box::new(flow))).is_err().into(), Relaxed);
    }

    /// Queues the rows of a flow cache, and never waits.
    pub(crate) fn observed(&self, batch: &Batch) {
        let rows = batch.rows.iter().filter(|row| !row.is_repeat && !batch.is_absence);
        let rows =
            rows.map(|it| ((it.conversation.headers, it.conversation.route.switches.first().copied()), it.count));
        if let Err(mpsc::TrySendError::Full(Order::Observed(_, rows))) = self
            .orders
            .try_send(Order::Observed([if batch.is_absence { batch.to } else { batch.from }, batch.to], rows.collect()))
        {
            self.counts[1].fetch_add(rows.len() as u64, Relaxed);
        }
    }

    /// Queues active flows, and waits for room.
    pub(crate) fn active(&self, flows: Vec<Flow>) {
        flows.into_iter().for_each(|flow| _ = self.orders.send(Order::Send(Box::new(flow))));
    }

    /// Waits until what is queued has been sent.
    pub(crate) fn close(&self) {
        let (done, closed) = mpsc::channel();
        self.orders.send(Order::Close(done)).ok();
        closed.recv_timeout(Duration::from_secs(10)).ok();
    }
}

/// What has been sent of a flow.
#[derive(Debug, Clone, Copy)]
struct Sent {
    packets: u64,
    bytes: u64,
    until: Time,
    /// When it was last offered, and whether it had ended then.
    offered: Time,
    has_ended: bool,
}

struct Sender {
    socket: UdpSocket,
    address: SocketAddr,
    clock: Clock,
    counts: Arc<[AtomicU64; 2]>,
    period: Duration,
    sent: HashMap<u64, Sent>,
    /// What each conversation has carried since its last record, and from when to when.
    conversations: HashMap<Conversation, (Count, [Time; 2])>,
    /// The records that wait, for each template, and how many they are.
    sets: [(Vec<u8>, u32); TEMPLATES],
    sequence: u32,
    templates_sent: Option<Instant>,
}

fn set(id: u16, body: &[u8]) -> Vec<u8> {
    [&id.to_be_bytes()[..], &(body.len() as u16 + 4).to_be_bytes(), body].concat()
}

/// The elements of a template that follow its addresses.
fn rest(template: usize) -> impl Iterator<Item = (u16, u16)> {
    let (common, id) = REST.split_at(REST.len() - 1);
    common.iter().chain(if template < 2 { id } else { &ETHERNET }).copied()
}

/// What one record tells.
struct Record<'a> {
    matching: &'a Match,
    packets: u64,
    bytes: u64,
    during: [Time; 2],
    reason: u64,
    switch: Option<Dpid>,
    /// The values of the elements that only its template has.
    last: &'a [u64],
}

const FAMILIES: [[Field; 2]; 2] = [[Field::IPV4_SRC, Field::IPV4_DST], [Field::IPV6_SRC, Field::IPV6_DST]];

static TEMPLATE_SET: std::sync::LazyLock<Vec<u8>> = std::sync::LazyLock::new(templates);

fn templates() -> Vec<u8> {
    let template = |index: usize| {
        let elements: Vec<_> = ADDRESSES[index % 2].into_iter().chain(rest(index)).collect();
        [(FIRST_TEMPLATE + index as u16, elements.len() as u16)].into_iter().chain(elements)
    };
    let words = (0..TEMPLATES).flat_map(template).flat_map(<[u16; 2]>::from);
    set(2, &words.flat_map(u16::to_be_bytes).collect::<Vec<_>>())
}

impl Sender {
    fn run(mut self, orders: &mpsc::Receiver<Order>) {
        let (mut flushed, mut swept) = (Instant::now(), Instant::now());
        loop {
            match orders.recv_timeout(GATHERING) {
                Ok(Order::Send(flow)) => self.add(&flow),
                Ok(Order::Observed(during, rows)) => self.observe(during, rows),
                Ok(Order::Close(_done)) => {
                    self.send_conversations(|_| Some(FORCED_END));
                    return (0..TEMPLATES).for_each(|template| self.flush(template));
                }
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
            }
            if flushed.elapsed() >= GATHERING {
                let (now, period) = (self.clock.now(), self.period);
                let is_idle = |to| (now - to >= IDLE).then_some(IDLE_TIMEOUT);
                self.send_conversations(|[from, to]| is_idle(to).or((now - from >= period).then_some(ACTIVE_TIMEOUT)));
                (0..TEMPLATES).for_each(|template| self.flush(template));
                flushed = Instant::now();
            }
            // An ended flow is remembered a while, since an older copy of it may still be queued. One that
            // was joined to another never ends.
            if swept.elapsed() >= TEMPLATES_AFTER {
                let now = self.clock.now();
                self.sent.retain(|_, sent| {
                    now - sent.offered < Duration::from_secs(if sent.has_ended { 10 } else { 7_200 })
                });
                swept = Instant::now();
            }
        }
    }

    fn observe(&mut self, [from, to]: [Time; 2], rows: Vec<(Conversation, Count)>) {
        for (conversation, count) in rows {
            let (sum, during) = self.conversations.entry(conversation).or_insert((Count::ZERO, [from, to]));
            (*sum, during[1]) = (sum.plus(count), to);
        }
        if self.conversations.len() > MOST_CONVERSATIONS {
            self.send_conversations(|_| Some(LACK_OF_ROOM));
        }
    }

    /// Sends the IP conversations for which `reason`, given their first and last times, returns one.
    fn send_conversations(&mut self, reason: impl Fn([Time; 2]) -> Option<u64>) {
        let due: Vec<_> = self.conversations.extract_if(|_, (_, during)| reason(*during).is_some()).collect();
        for ((headers, switch), (count, during)) in due {
            let (matching, (packets, bytes)) = (&headers.matching(), count.unsigned());
            let family = [0x0800, 0x86dd].into_iter().position(|kind| matching.exact(Field::ETH_TYPE) == Some(kind));
            let [src, dst] = [0, 1].map(|side| headers.mac(side).map_or(0, |mac| mac.0));
            let last = &[src, dst, headers.vlan().unwrap_or(0).into()];
            if let Some((family, reason)) = family.zip(reason(during)) {
                self.write(2 + family, &Record { matching, packets, bytes, during, reason, switch, last });
            }
        }
    }

    fn add(&mut self, flow: &Flow) {
        let (matching, until) = (&flow.matching, flow.ended.or(flow.read).unwrap_or(flow.started));
        let Some(family) =
            FAMILIES.iter().position(|fields| fields.iter().any(|&field| matching.prefix(field).is_some()))
        else {
            return;
        };
        let (offered, (packets, bytes)) = (self.clock.now(), flow.inherited);
        let sent =
            self.sent.entry(flow.id).or_insert(Sent { packets, bytes, until: flow.started, offered, has_ended: false });
        let before = *sent;
        (sent.offered, sent.has_ended) = (offered, sent.has_ended || flow.ended.is_some());
        if flow.yields_to_cache {
            (sent.packets, sent.bytes, sent.until) = (flow.packets, flow.bytes, until);
            return;
        }
        if flow.packets <= before.packets && flow.bytes <= before.bytes || flow.read.is_none() {
            return;
        }
        (sent.packets, sent.bytes, sent.until) = (flow.packets, flow.bytes, until);
        let (packets, bytes) = (flow.packets.saturating_sub(before.packets), flow.bytes.saturating_sub(before.bytes));
        let (reason, switch) = (if flow.ended.is_some() { ENDED } else { ACTIVE_TIMEOUT }, flow.path.first().copied());
        let during = [before.until, until];
        self.write(family, &Record { matching, packets, bytes, during, reason, switch, last: &[flow.id] });
    }

    fn write(&mut self, template: usize, &Record { matching, packets, bytes, during, reason, switch, last }: &Record) {
        let ((record, count), family) = (&mut self.sets[template], template % 2);
        let prefixes = FAMILIES[family].map(|field| matching.prefix(field).and(matching.get(field)));
        let width = usize::from(ADDRESSES[family][0].1);
        prefixes.iter().for_each(|prefix| record.extend(prefix.map_or(&[0; 16][..width], |prefix| prefix.value)));
        record.extend(prefixes.map(|prefix| prefix.and_then(|prefix| prefix.prefix_len()).unwrap_or(0)));
        let protocol = matching.exact(Field::IP_PROTO).unwrap_or(0);
        let [src_port, dst_port] = Field::ports_of(protocol as u8)
            .map_or([0; 2], |ports| <[_; 2]>::from(ports).map(|port| matching.exact(port).unwrap_or(0)));
        let [start, end] = during.map(|time| (self.clock.unix(time) * 1e3) as u64);
        let values =
            [protocol, src_port, dst_port, packets, bytes, start, end, reason, switch.map_or(0, |dpid| dpid.0)];
        values
            .iter()
            .chain(last)
            .zip(rest(template))
            .for_each(|(value, (_, len))| record.extend(&value.to_be_bytes()[8 - usize::from(len)..]));
        *count += 1;
        if record.len() + record.len() / *count as usize + TEMPLATE_SET.len() + 20 > MESSAGE {
            self.flush(template);
        }
    }

    fn flush(&mut self, template: usize) {
        let (records, count) = std::mem::take(&mut self.sets[template]);
        if count == 0 {
            return;
        }
        let is_due = self.templates_sent.is_none_or(|sent| sent.elapsed() >= TEMPLATES_AFTER);
        let sets =
            [if is_due { TEMPLATE_SET.clone() } else { Vec::new() }, set(FIRST_TEMPLATE + template as u16, &records)]
                .concat();
        let header = [10 << 16 | (sets.len() as u32 + 16), self.clock.unix(self.clock.now()) as u32, self.sequence, 0];
        let result = self.socket.send_to(&[header.map(u32::to_be_bytes).as_flattened(), &sets].concat(), self.address);
        self.sequence = self.sequence.wrapping_add(count);
        let earlier = self.counts[usize::from(result.is_err())].fetch_add(count.into(), Relaxed);
        match result {
            Ok(_) if is_due => self.templates_sent = Some(Instant::now()),
            Err(error) if earlier == 0 => {
                tracing::warn!("cannot send to the IPFIX collector {}: {error}", self.address)
            }
            _ => std::thread::sleep(PAUSE),
        }
    }
}
