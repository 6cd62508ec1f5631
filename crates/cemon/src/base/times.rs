//! Times and time ranges, as people type them. A time without an offset is in UTC.

use jiff::Timestamp;
use jiff::civil::Time;
use jiff::fmt::temporal::Pieces;
use jiff::tz::Offset;

use super::Span;
use super::values::duration;

const DAY: f64 = 86_400.0;
/// As seconds since 1970 these lie in its first years. They are far likelier a year, a time of day or a length of time.
const UNLIKELY: std::ops::Range<f64> = 100.0..1e8;

/// A date, with or without a time and an offset.
fn dated(text: &str) -> Option<f64> {
    let text = text.to_ascii_uppercase();
    let text = text.strip_suffix("UTC").map_or(text.clone(), |rest| format!("{}Z", rest.trim_end()));
    // A space may stand before the offset. In an address it is also what an unescaped plus sign becomes.
    let text = match text.rsplit_once(' ').filter(|(time, _)| time.contains(':')) {
        Some((time, offset)) if offset.starts_with(['+', '-', 'Z']) => format!("{time}{offset}"),
        Some((time, offset)) => format!("{}+{offset}", time.trim_end()),
        None => text,
    };
    let pieces = Pieces::parse(&text).ok()?;
    // The name of a zone says nothing without its offset, since no table of zones is read.
    let offset = pieces.to_numeric_offset().or(pieces.time_zone_annotation().is_none().then_some(Offset::UTC))?;
    let time = offset.to_timestamp(pieces.date().to_datetime(pieces.time().unwrap_or(Time::midnight()))).ok()?;
    Some(time.duration_since(Timestamp::UNIX_EPOCH).as_secs_f64())
}

/// A time of day: the first after `after`, or without that the last up to now.
fn of_day(text: &str, now: f64, after: Option<f64>) -> Option<f64> {
    let zero = if text.find(':')? == 1 { "0" } else { "" };
    let time = dated(&format!("1970-01-01T{zero}{text}"))?;
    let last = |until: f64| time + ((until - time) / DAY).floor() * DAY;
    Some(after.map_or(last(now), |after| last(after) + DAY))
}

/// A time as seconds since 1970.
fn moment(text: &str, now: f64, after: Option<f64>) -> Option<f64> {
    let text = &*text.trim().to_ascii_lowercase();
    let ago = text.strip_prefix("now-").or(text.strip_prefix('-')).or(text.strip_suffix(" ago"));
    let moment = match (text, ago, text.parse().ok()) {
        ("now", ..) => now,
        ("today", ..) => now - now % DAY,
        ("yesterday", ..) => now - now % DAY - DAY,
        (_, Some(ago), _) => (now - duration(ago).ok()?.as_secs_f64()).max(0.0),
        (.., Some(seconds)) if !UNLIKELY.contains(&seconds) => seconds,
        _ => dated(text).or_else(|| of_day(text, now, after))?,
    };
    (0.0..=Span::ALWAYS.to).contains(&moment).then_some(moment)
}

/// A time range, or `None` if neither end is given.
pub(crate) fn span(from: Option<&str>, to: Option<&str>, now: f64) -> Result<Option<Span>, String> {
    let read = |name: &str, text: &str, after: Option<f64>| {
        moment(text, now, after).ok_or_else(|| {
            format!(
                "{name}: {text:?} is not a time such as 2026-12-20 08:00, 2026-12-20T09:00+01:00, 03:12 or -15m, nor \
                 seconds since 1970"
            )
        })
    };
    let start = from.map(|text| read("from", text, None)).transpose()?;
    let end = to.map(|text| read("to", text, start)).transpose()?;
    let span = Span { from: start.unwrap_or(Span::ALWAYS.from), to: end.unwrap_or(Span::ALWAYS.to) };
    if span.from < span.to { Ok(from.or(to).map(|_| span)) } else { Err("from must be before to".to_owned()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The start of 2027-01-15, and 08:00 on that day.
    const MIDNIGHT: f64 = 1_799_971_200.0;
    const NOW: f64 = MIDNIGHT + 8.0 * 3600.0;

    fn minutes(text: &str) -> Option<f64> {
        moment(text, NOW, None).map(|time| (time - MIDNIGHT) / 60.0)
    }

    #[test]
    fn a_time_is_read_however_it_is_typed() {
        let utc = ["2027-01-15T03:12:00Z", "2027-01-15 03:12:00", "2027-01-15 03:12", "2027-01-15t03:12z"];
        let more = ["2027-01-15 03:12 UTC", "20270115T0312", "03:12", "3:12", "1799982720", " 03:12:00.0 "];
        let zoned = ["2027-01-15T08:42+05:30", "2027-01-15T08:42:00 05:30", "2027-01-14 19:12 -0800", "04:12+01"];
        for text in [&utc[..], &more, &zoned, &["-288m", "now-4h48m", "288 min ago"]].concat() {
            assert_eq!(minutes(text), Some(192.0), "{text}");
        }
        let days = ["2027-01-15", "20270115", "Today", "yesterday", "23:00"];
        assert_eq!(days.map(minutes), [0.0, 0.0, 0.0, -1440.0, -60.0].map(Some));
    }

    #[test]
    fn a_time_that_cannot_be_meant_is_refused() {
        let numbers = ["2027", "0312", "900", "20271315", "1799982720000", "nan", "inf"];
        let others = ["", "2027-02-30", "25:00", "15/01/2027", "2027-01-15T03:12[Europe/Paris]", "1960-01-01", "é:"];
        for text in [numbers, others].concat() {
            assert_eq!(minutes(text), None, "{text}");
        }
    }

    #[test]
    fn a_time_of_day_ends_a_range_the_first_time_that_it_comes() {
        for (from, to, minutes) in [("07:50", "08:10", [470.0, 490.0]), ("23:50", "00:10", [-10.0, 10.0])] {
            let span = span(Some(from), Some(to), NOW).unwrap().unwrap();
            assert_eq!([span.from, span.to].map(|time| (time - MIDNIGHT) / 60.0), minutes);
        }
    }
}
