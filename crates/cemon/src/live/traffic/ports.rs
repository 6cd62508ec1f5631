//! Works out what each port's own counter has beyond the conversations that left by it.
//!
//! A port is not read at the same moments as the conversations, and an idle one only now and then. So the two are compared
//! from one reading of the port to the next. The differences can be negative, and even out over time.

use std::ops::Range;
use std::time::Duration;

use cemon_core::traffic::{Batch, Count};
use cemon_core::{Endpoint, Time};
use foldhash::HashMap;

use super::Counts;
use crate::store::checkpoint::SavedLink;

/// A port that has not been read for this long has no counter to compare with.
const PATIENCE: Duration = Duration::from_secs(15);
/// How long a port is remembered that is no longer read.
const MEMORY: Duration = Duration::from_secs(30 * 60);

/// Ports, with the packets of their counters, and the bytes that those have beyond their conversations.
pub(super) type Rests = Vec<(Endpoint, Count)>;

#[derive(Debug)]
struct Account {
    /// The bytes of the conversations since the port's last reading.
    attributed: i64,
    /// When that was, or else when its first conversation came.
    since: Time,
    was_read: bool,
}

#[derive(Debug, Default)]
pub(super) struct Ports {
    accounts: HashMap<Endpoint, Account>,
    /// For the time between the last run and this one: what has yet to be stored of each port, and whether its counter is
    /// in that or has been stored.
    absent: HashMap<Endpoint, (Count, bool)>,
    absence: Option<Range<Time>>,
    has_news: bool,
}

impl Ports {
    /// Goes on from what was [`unstored`](Self::unstored) in the last run.
    pub(super) fn new(earlier: &[(Endpoint, i64)]) -> Self {
        Self {
            absent: earlier.iter().map(|&(port, rest)| (port, (Count { packets: 0, bytes: rest }, false))).collect(),
            ..Self::default()
        }
    }

    /// The conversations that wait for their ports to be read. The next run finds their bytes in the ports' counters.
    pub(super) fn unstored(&self) -> impl Iterator<Item = (Endpoint, i64)> {
        let mut rests: HashMap<_, _> = self.absent.iter().map(|(&port, &(rest, _))| (port, rest.bytes)).collect();
        for (&port, account) in self.accounts.iter().filter(|(_, account)| account.attributed != 0) {
            let rest = rests.entry(port).or_default();
            *rest = rest.saturating_sub(account.attributed);
        }
        rests.into_iter().filter(|&(_, rest)| rest != 0)
    }

    pub(super) fn attribute(&mut self, batch: &Batch) {
        let sent =
            batch.rows.iter().flat_map(|row| row.conversation.route.links.iter().map(|&port| (port, row.count.bytes)));
        for (port, bytes) in sent {
            if batch.is_absence {
                let (rest, _) = self.absent.entry(port).or_default();
                (rest.bytes, self.has_news) = (rest.bytes.saturating_sub(bytes), true);
            } else {
                let account =
                    self.accounts.entry(port).or_insert(Account { attributed: 0, since: batch.to, was_read: false });
                account.attributed = account.attributed.saturating_add(bytes);
            }
        }
    }

    /// Takes what the ports have sent that were read in a round, and returns what that has beyond their conversations.
    /// `with_idle` adds a zero for each other port that is being read.
    pub(super) fn count(&mut self, sent: &Counts<Endpoint>, with_idle: bool) -> Rests {
        let now = sent.during.end;
        let mut rest = |&(port, count): &(Endpoint, Count)| {
            let before = self.accounts.insert(port, Account { attributed: 0, since: now, was_read: true });
            (port, count.minus(Count { packets: 0, bytes: before.map_or(0, |account| account.attributed) }))
        };
        let mut rests = Vec::from_iter(sent.counts.iter().map(&mut rest));
        self.accounts.retain(|_, account| now - account.since < if account.was_read { MEMORY } else { PATIENCE });
        if now - Time::ZERO > SavedLink::PATIENCE {
            self.absent.retain(|_, &mut (_, is_counted)| is_counted);
        }
        let idle =
            self.accounts.iter().take_while(|_| with_idle).filter(|(_, it)| it.was_read && now - it.since < PATIENCE);
        rests.extend(idle.map(|(&port, _)| (port, Count::ZERO)));
        rests
    }

    pub(super) fn count_absence(&mut self, sent: Counts<Endpoint>) {
        for (port, count) in sent.counts {
            let (rest, is_counted) = self.absent.entry(port).or_default();
            (*rest, *is_counted) = (rest.plus(count), true);
        }
        self.has_news = true;
        self.absence.get_or_insert(sent.during);
    }

    /// What is new about the absence, for the ports whose counters are known for it.
    pub(super) fn take_absence(&mut self) -> Option<(Range<Time>, Rests)> {
        let during = self.absence.clone().filter(|_| std::mem::take(&mut self.has_news))?;
        let counted = self.absent.iter_mut().filter(|(_, (_, is_counted))| *is_counted);
        Some((during, counted.map(|(&port, (rest, _))| (port, std::mem::take(rest))).collect()))
    }
}
