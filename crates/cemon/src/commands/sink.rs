//! Writes records as CSV or JSON Lines.

use std::io::{BufWriter, StdoutLock, Write};
use std::time::{Duration, SystemTime};

use serde::Serialize;
use serde_json::{Value, json};

use crate::base::Span;
use crate::base::failure::Failure;
use crate::base::output::{plain, unwritten};
use crate::schema::filter_json::fields_text;

/// A value as a cell. Text that a spreadsheet would take for a formula gets an apostrophe before it.
pub(super) fn cell(column: &str, value: &Value) -> String {
    let text = match value {
        Value::Null => return String::new(),
        Value::Number(number) if ["time", "started", "ended"].contains(&column) => {
            let millis = (number.as_f64().unwrap_or(0.0).clamp(0.0, Span::ALWAYS.to) * 1e3).round() as u64;
            return humantime::format_rfc3339_millis(SystemTime::UNIX_EPOCH + Duration::from_millis(millis))
                .to_string();
        }
        Value::Number(_) | Value::Bool(_) => return value.to_string(),
        Value::String(text) => text.clone(),
        Value::Array(items) => items
            .iter()
            .map(|item| item.as_str().map_or_else(|| item.to_string(), str::to_owned))
            .collect::<Vec<_>>()
            .join(" "),
        Value::Object(_) => fields_text(value, ""),
    };
    // Control characters are replaced, since the file may be shown in a terminal.
    let text: String = text.split('\n').map(plain).collect::<Vec<_>>().join("\n");
    if text.trim_start().starts_with(['=', '+', '-', '@']) { format!("'{text}") } else { text }
}

pub(super) enum Sink {
    Csv(Box<csv::Writer<StdoutLock<'static>>>, String),
    Jsonl(BufWriter<StdoutLock<'static>>),
}

fn csv_failure(error: csv::Error) -> Failure {
    match error.into_kind() {
        csv::ErrorKind::Io(error) => unwritten(error),
        other => Failure::Other(format!("cannot write the result: {other:?}")),
    }
}

impl Sink {
    pub(super) fn jsonl() -> Self {
        Self::Jsonl(BufWriter::new(std::io::stdout().lock()))
    }

    /// `columns` has spaces between its names.
    pub(super) fn csv(columns: &str) -> Result<Self, Failure> {
        let mut csv = csv::Writer::from_writer(std::io::stdout().lock());
        csv.write_record(columns.split(' ')).map_err(csv_failure)?;
        Ok(Self::Csv(Box::new(csv), columns.to_owned()))
    }

    pub(super) fn close(self) -> Result<(), Failure> {
        match self {
            Self::Csv(mut csv, _) => csv.flush().map_err(unwritten),
            Self::Jsonl(mut out) => out.flush().map_err(unwritten),
        }
    }

    /// Writes a row with the fields of `record` and those of `more`.
    pub(super) fn put(&mut self, record: impl Serialize, more: Value) -> Result<(), Failure> {
        let mut row = json!(record);
        if let (Some(row), Value::Object(more)) = (row.as_object_mut(), more) {
            row.extend(more);
        }
        match self {
            Self::Csv(csv, columns) => {
                csv.write_record(columns.split(' ').map(|column| cell(column, &row[column]))).map_err(csv_failure)
            }
            Self::Jsonl(out) => writeln!(out, "{row}").map_err(unwritten),
        }
    }
}
