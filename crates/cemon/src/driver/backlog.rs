//! The bytes that wait for the engine, from each connection and from all.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::task::Waker;

use futures_util::task::AtomicWaker;

/// The most bytes that may wait from one switch, which is a dump of 250,000 rules, and from all switches. Beyond that a
/// switch has to wait.
const OWN: usize = 32 << 20;
const ALL: usize = 64 << 20;
/// A connection with less than this waiting is read in any case, so that its echoes are answered.
const SMALL: usize = 4 << 10;
/// Packet-ins are dropped while this much waits from their switch, or half the most from all.
const SHED_AT: usize = 8 << 20;

#[derive(Debug, Default)]
struct Own {
    bytes: AtomicUsize,
    fallen: AtomicWaker,
}

#[derive(Debug, Clone)]
pub(crate) struct Backlog {
    own: Arc<Own>,
    all: Arc<AtomicUsize>,
}

/// Bytes that count towards the backlog until this is dropped.
#[derive(Debug)]
pub(crate) struct Share(Backlog, usize);

impl Backlog {
    pub(crate) fn new(all: Arc<AtomicUsize>) -> Self {
        Self { own: Arc::default(), all }
    }

    fn is_full(&self) -> bool {
        let own = self.own.bytes.load(SeqCst);
        own >= OWN || own >= SMALL && self.all.load(SeqCst) >= ALL
    }

    pub(crate) fn sheds(&self) -> bool {
        self.own.bytes.load(SeqCst) >= SHED_AT || self.all.load(SeqCst) >= ALL / 2
    }

    /// Whether the connection has to wait. If so, it is woken when the engine has taken some of its bytes.
    pub(crate) fn holds_back(&self, waker: &Waker) -> bool {
        self.is_full() && {
            self.own.fallen.register(waker);
            self.is_full()
        }
    }

    pub(crate) fn add(&self, bytes: usize) -> Share {
        // A small batch takes more memory than its bytes.
        let bytes = bytes.max(512);
        self.own.bytes.fetch_add(bytes, SeqCst);
        self.all.fetch_add(bytes, SeqCst);
        Share(self.clone(), bytes)
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.0.own.bytes.fetch_sub(self.1, SeqCst);
        self.0.all.fetch_sub(self.1, SeqCst);
        self.0.own.fallen.wake();
    }
}

#[test]
fn a_full_backlog_stops_those_who_have_filled_it_and_not_a_quiet_switch() {
    let all = Arc::default();
    let [first, second, quiet] = [(); 3].map(|()| Backlog::new(Arc::clone(&all)));
    let shares = [first.add(OWN), second.add(OWN - 1), quiet.add(8)];
    assert!(first.is_full() && second.is_full() && !quiet.is_full() && quiet.sheds());
    drop(shares);
    assert!(!first.is_full() && !quiet.sheds());
}
