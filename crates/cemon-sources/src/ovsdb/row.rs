//! The columns of a row, in OVSDB's notation. A column that is missing or of another type is empty.

use std::collections::BTreeMap;

use serde_json::Value;

/// Tenants choose some names, so a name is cut to so many characters.
const LONGEST_TEXT: usize = 256;

#[derive(Debug, Clone)]
pub struct Row(pub(super) Value);

/// Rows by their UUIDs.
pub(super) type Table = BTreeMap<String, Row>;

pub(super) fn put(table: &mut Table, uuid: String, row: Option<Row>) {
    match row {
        Some(row) => table.insert(uuid, row),
        None => table.remove(&uuid),
    };
}

fn text(atom: &Value) -> Option<&str> {
    let text = if atom[0] == "uuid" { &atom[1] } else { atom }.as_str()?;
    Some(text.char_indices().nth(LONGEST_TEXT).map_or(text, |(end, _)| &text[..end])).filter(|text| !text.is_empty())
}

impl Row {
    /// The elements of a set. A set of one may be written as just its element.
    fn atoms(&self, column: &str) -> &[Value] {
        let value = &self.0[column];
        if value[0] == "set" { value[1].as_array().map_or(&[], Vec::as_slice) } else { std::slice::from_ref(value) }
    }

    /// The texts or UUIDs of a set.
    pub(super) fn texts(&self, column: &str) -> impl Iterator<Item = &str> {
        self.atoms(column).iter().filter_map(text)
    }

    pub(super) fn text(&self, column: &str) -> Option<&str> {
        self.texts(column).next()
    }

    pub(super) fn number<T: TryFrom<i64>>(&self, column: &str) -> Option<T> {
        self.atoms(column).first()?.as_i64()?.try_into().ok()
    }

    /// The value of a key in a map.
    pub(super) fn key(&self, column: &str, key: &str) -> Option<&str> {
        self.0[column][1].as_array()?.iter().find(|pair| pair[0] == key).and_then(|pair| text(&pair[1]))
    }
}
