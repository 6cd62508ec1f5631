//! Follows an exporter's sequence numbers, to tell lost datagrams from late ones and from a restart.
//!
//! NetFlow 9 and sFlow number their datagrams. NetFlow 5 and IPFIX number their records, and a datagram should have the
//! number of its first. Open vSwitch and softflowd give that of its last, so both ways are taken.

use super::header::Header;
use super::record::age;

/// A gap of more than this is a restart, and no loss.
const LONGEST_GAP: i64 = 1 << 24;
/// A datagram can be overtaken by so many milliseconds. One that seems older is from after a restart.
const LATEST: i64 = 5_000;

#[derive(Debug, Default)]
pub(super) struct Sequence {
    /// The newest datagram, with how many numbers it took if that is known.
    newest: Option<(Header, Option<u32>)>,
    /// Whether datagrams have the number of their last record, once that has shown.
    pub(super) numbers_last: Option<bool>,
    /// The numbers that are missing and may still come.
    missing: i64,
    /// How far the numbers have got since the first datagram that was heard.
    covered: i64,
}

impl Sequence {
    /// Whether the exporter has started again before this datagram. Its numbers then count anew.
    pub(super) fn restarts(&mut self, header: &Header) -> bool {
        let Some((newest, _)) = self.newest else { return false };
        let step = age(header.sequence, newest.sequence);
        let later = match header.uptime.zip(newest.uptime) {
            Some((own, other)) => age(own, other),
            None => age(header.seconds, newest.seconds) * 1000,
        };
        // An exporter cannot have sent a lower number after a higher one, or a number for a second time.
        let is_again = -step <= self.covered && self.missing == 0;
        let is_later = later > 0 || age(header.seconds, newest.seconds) > 0;
        let is_new = step < 0 && (is_later || is_again || later < -LATEST);
        let restarts = is_new || step.abs() > LONGEST_GAP || header.uptime.is_some() && later < -LATEST;
        if restarts {
            (self.newest, self.missing, self.covered) = (None, 0, 0);
        }
        restarts
    }

    /// Takes a datagram that has `count` numbers, if that is known. Returns how many more are lost, or fewer.
    pub(super) fn take(&mut self, header: &Header, count: Option<u32>) -> i64 {
        let Some((newest, before)) = self.newest else {
            self.newest = Some((*header, count));
            if let Some(count) = count.filter(|&count| count > 1 && header.sequence <= count) {
                self.numbers_last = self.numbers_last.or(Some(header.sequence >= count - 1));
            }
            return 0;
        };
        let step = age(header.sequence, newest.sequence);
        if step < 0 {
            let found = if -step <= self.covered { self.missing.min(count.unwrap_or(0).into()) } else { 0 };
            self.missing -= found;
            return -found;
        }
        (self.newest, self.covered) = (Some((*header, count)), self.covered + step);
        let Some([before, count]) = before.zip(count).map(|(a, b)| [a, b].map(i64::from)) else { return 0 };
        if (step == before) != (step == count) {
            self.numbers_last.get_or_insert(step == count);
        }
        let expected = self.numbers_last.map_or(before.max(count), |last| if last { count } else { before });
        let lost = if step == before || step == count { 0 } else { (step - expected).max(0) };
        self.missing += lost;
        lost
    }
}

#[cfg(test)]
mod tests {
    use super::super::Protocol;
    use super::*;

    /// Takes datagrams by their number, records and uptime, and returns what is lost and the restarts.
    fn follow(datagrams: &[(u32, u32, u32)]) -> (i64, usize) {
        let (mut sequence, mut lost, mut restarts) = (Sequence::default(), 0, 0);
        for &(number, count, uptime) in datagrams {
            let (protocol, uptime) = (Protocol::NetFlow5, Some(uptime));
            let header = Header { protocol, len: 24, id: 0, agent: None, sequence: number, uptime, seconds: 0 };
            restarts += usize::from(sequence.restarts(&header));
            lost += sequence.take(&header, Some(count));
        }
        (lost, restarts)
    }

    #[test]
    fn a_gap_is_lost_until_it_is_filled_however_the_records_are_numbered() {
        assert_eq!(follow(&[(0, 30, 1), (30, 7, 2), (57, 3, 4)]), (20, 0));
        assert_eq!(follow(&[(29, 30, 1), (36, 7, 2), (59, 3, 4)]), (20, 0));
        assert_eq!(follow(&[(0, 30, 1), (30, 7, 2), (57, 3, 4), (37, 20, 3), (60, 1, 5)]), (0, 0));
        assert_eq!(follow(&[(130, 7, 2), (137, 3, 2), (100, 30, 2)]), (0, 0));
    }

    #[test]
    fn a_wrap_is_no_loss_and_a_restart_is_none_either() {
        assert_eq!(follow(&[(u32::MAX - 9, 10, u32::MAX), (0, 5, 3), (5, 5, 4)]), (0, 0));
        assert_eq!(follow(&[(900, 30, 90_000), (0, 4, 100), (4, 4, 200)]), (0, 1));
        assert_eq!(follow(&[(0, 30, 900), (30, 30, 1_000), (0, 4, 100), (4, 4, 200)]), (0, 1));
    }
}
