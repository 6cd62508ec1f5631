//! Results on standard output: tables for people, and JSON.

use std::fmt::Write as _;
use std::io::{ErrorKind, Write};

use serde::Serialize;
use unicode_width::UnicodeWidthStr;

use super::failure::{Doing, Failure};

pub(crate) fn print(text: &str) -> Result<(), Failure> {
    let mut out = std::io::stdout().lock();
    out.write_all(text.as_bytes()).and_then(|()| out.flush()).map_err(unwritten)
}

pub(crate) fn unwritten(error: std::io::Error) -> Failure {
    match error.kind() {
        ErrorKind::BrokenPipe => Failure::OutputClosed,
        _ => Failure::Other(format!("cannot write the result: {error}")),
    }
}

/// A line of progress, on standard error.
pub(crate) fn note(text: &str) {
    writeln!(std::io::stderr(), "{text}").ok();
}

pub(crate) fn print_json(value: &impl Serialize) -> Result<(), Failure> {
    print(&(serde_json::to_string(value).doing("write the result")? + "\n"))
}

/// Makes text from a switch or a file safe to show: control characters could steer the terminal, and those that
/// set the direction of writing could reorder the rest of a line.
pub(crate) fn plain(text: &str) -> String {
    let is_direction = |c| matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    text.chars().map(|c| if c.is_control() || is_direction(c) { '\u{fffd}' } else { c }).collect()
}

/// Lines up rows under a header. A title that starts with `>` aligns its column to the right.
pub(crate) fn table<const N: usize>(titles: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    table_of(&titles.map(str::to_owned), rows.into_iter().map(Vec::from))
}

/// Like [`table`], with any number of columns.
pub(crate) fn table_of(titles: &[String], rows: impl Iterator<Item = Vec<String>>) -> String {
    let header = titles.iter().map(|title| title.trim_start_matches('>').to_owned()).collect();
    let rows: Vec<Vec<_>> =
        [header].into_iter().chain(rows.map(|row| row.iter().map(|cell| plain(cell)).collect())).collect();
    let width = |column| rows.iter().filter_map(|row| row.get(column)).map(|it: &String| it.width().min(200)).max();
    let widths: Vec<usize> = (0..titles.len()).map(|column| width(column).unwrap_or(0)).collect();
    let mut text = String::new();
    for row in &rows {
        for ((cell, &width), title) in row.iter().zip(&widths).zip(titles) {
            let gap = " ".repeat(width.saturating_sub(cell.width()));
            if title.starts_with('>') { write!(text, "{gap}{cell}  ") } else { write!(text, "{cell}{gap}  ") }.ok();
        }
        text.truncate(text.trim_end_matches(' ').len());
        text.push('\n');
    }
    text
}

/// A quantity with a decimal prefix, such as `12.3 Mbit/s`; a dash if it is not known.
pub(crate) fn scaled(value: Option<f64>, unit: &str) -> String {
    let Some(value) = value else { return "-".to_owned() };
    match [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")].into_iter().find(|&(scale, _)| value >= scale) {
        Some((scale, prefix)) => format!("{:.1} {prefix}{unit}", value / scale),
        None => format!("{value:.0} {unit}"),
    }
}

/// `1 link` or `2 links`.
pub(crate) fn counted(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

/// How much less `spent` is than `baseline`, as a percentage.
pub(crate) fn saving(spent: u64, baseline: u64) -> String {
    if baseline == 0 { "-".to_owned() } else { format!("{:.1}%", 100.0 * (1.0 - spent as f64 / baseline as f64)) }
}
