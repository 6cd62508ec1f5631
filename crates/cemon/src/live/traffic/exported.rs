//! Spreads what exporters have reported over the minutes and the seconds in which it passed.

use std::collections::BTreeMap;
use std::ops::Range;

use cemon_sources::export::ExportRow;

use crate::store::slices::key::{Counted, Keys};
use crate::store::slices::{Kind, Row, Run};

const SECOND: i64 = 1_000;
const MINUTE: i64 = 60_000;

/// What the collector has handed out at one time, in milliseconds since 1970.
#[derive(Debug)]
pub(crate) struct Exported {
    pub(crate) at: i64,
    pub(crate) rows: Vec<ExportRow>,
    /// Whether records have been lost.
    pub(crate) is_partial: bool,
}

/// A time in whole seconds, so that many rows share it, but not beyond `now`. It is never empty.
fn rounded(during: &Range<i64>, now: i64) -> Range<i64> {
    let nearest = |time: i64| (time + SECOND / 2).div_euclid(SECOND) * SECOND;
    let (start, end) = (nearest(during.start), nearest(during.end).min(now));
    if start < end {
        return start..end;
    }
    let start = (during.start.midpoint(during.end).min(now) - 1).div_euclid(SECOND) * SECOND;
    start..now.min(start + SECOND)
}

impl Exported {
    /// The runs of each minute that the rows reach into, for records and for samples. No byte is lost by the spreading.
    pub(super) fn minutes(&self, keys: &mut Keys) -> impl Iterator<Item = (Kind, Vec<Run>)> + use<> {
        let mut runs = foldhash::HashMap::<(bool, Range<i64>), Vec<Row>>::default();
        if self.is_partial {
            runs.entry((false, rounded(&(self.at..self.at), self.at))).or_default();
        }
        for &ExportRow { ref conversation, count, is_repeat, has_links_elsewhere, one_in, ref during } in &self.rows {
            let (mut key, whole) = (
                keys.conversation(conversation, Counted { is_repeat, one_in, has_links_elsewhere }),
                rounded(during, self.at),
            );
            let until = |time: i64| count.share(time - whole.start, whole.end - whole.start);
            let mut start = whole.start;
            while start < whole.end {
                let end = whole.end.min((start.div_euclid(MINUTE) + 1) * MINUTE);
                let key = if end < whole.end { key.clone() } else { std::mem::take(&mut key) };
                runs.entry((one_in.is_some(), start..end)).or_default().push((key, until(end).minus(until(start))));
                start = end;
            }
        }
        let mut minutes = BTreeMap::<_, Vec<Run>>::new();
        for ((is_sampled, during), rows) in runs {
            minutes.entry((is_sampled, during.start.div_euclid(MINUTE))).or_default().push((during, rows));
        }
        minutes
            .into_iter()
            .map(|((is_sampled, _), runs)| (if is_sampled { Kind::Samples } else { Kind::Records }, runs))
    }
}

#[test]
fn a_time_is_rounded_to_seconds_that_have_passed() {
    let times = [1_400..4_600, 1_200..1_300, 1_900..2_100, 9_100..9_300, 7_000..9_300, 9_300..9_300];
    let seconds = [1_000..5_000, 1_000..2_000, 1_000..2_000, 9_000..9_300, 7_000..9_000, 9_000..9_300];
    assert_eq!(times.map(|time| rounded(&time, 9_300)), seconds);
}
