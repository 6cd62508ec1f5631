//! Reads topologies and flow lists from the bytes of their files.

mod controllers;
mod flows;
mod gml;
mod graph;
mod graphml;
mod links;
mod table;
mod text;
mod values;

pub use flows::{NamedFlow, read_flows};
pub use graph::TopologyFile;
#[doc(hidden)]
pub use {
    text::decode,
    values::{parse_prefix, parse_rate},
};

/// How many lines may stand above a header.
#[doc(hidden)]
pub const TITLE_LINES: usize = 20;
/// The most nodes and edges, XML tags or JSON values in a topology.
const MOST_ITEMS: usize = 2_000_000;

/// What is wrong with a file, and where.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {cause}")]
#[non_exhaustive]
pub struct InputError {
    /// The line, counted from 1.
    pub line: usize,
    /// The cause, with the offending value.
    pub cause: String,
}

impl InputError {
    /// An error on a line.
    #[doc(hidden)]
    pub fn new(line: usize, cause: impl Into<String>) -> Self {
        Self { line, cause: cause.into() }
    }
}

/// Reads GraphML, GML, CSV, Faucet's YAML, or the link JSON of ONOS or Ryu, whichever the bytes hold.
pub fn read_topology(bytes: &[u8]) -> Result<TopologyFile, InputError> {
    let text = decode(bytes)?;
    let file = if text.trim_start().starts_with('<') {
        graphml::read(&text)?
    } else if text.trim_start().starts_with(['{', '[']) {
        controllers::read_json(&text)?
    } else if controllers::is_faucet(&text) {
        controllers::read_faucet(&text)?
    } else if gml::is_gml(&text) {
        gml::read(&text)?
    } else {
        links::read(&text)?
    };
    if file.topology.names().is_empty() {
        return Err(InputError::new(1, "the topology has no switches"));
    }
    Ok(file)
}

/// Quotes a value for a message, and cuts a long one short.
fn quote(value: &str) -> String {
    match value.char_indices().nth(60) {
        Some((cut, _)) => format!("{:?}...", &value[..cut]),
        None => format!("{value:?}"),
    }
}
