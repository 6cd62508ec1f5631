//! Collects flow export: NetFlow 5 and 9, IPFIX and sFlow 5. Times are milliseconds since 1970.
//!
//! | Step | Files |
//! |---|---|
//! | A datagram is given to its exporter, unless it is refused or has come before | `collector.rs`, `header.rs`, `tally.rs` |
//! | The exporter checks the sequence, and decodes [`Record`](record::Record)s | `exporter.rs`, `sequence.rs`, `netflow5.rs`, `templates.rs`, `sets.rs`, `elements.rs`, `sflow.rs` |
//! | Its interfaces become ports, and those the links that the packets crossed | `ties.rs`, `ways.rs`, `layout.rs` |
//! | What other exporters have reported too is marked as a repeat | `dedup.rs`, `rows.rs` |

mod collector;
mod dedup;
mod elements;
mod exporter;
mod header;
mod layout;
mod netflow5;
mod recent;
mod record;
mod rows;
mod sequence;
mod sets;
mod sflow;
mod tally;
mod templates;
mod ties;
mod ways;

pub use self::collector::{Collector, Harvest, Sender};
pub use self::exporter::ExporterStatus;
pub use self::header::Protocol;
pub use self::layout::{Layout, Machine, SwitchLayout};
pub use self::rows::ExportRow;
pub use self::tally::{Refusal, Tally};
pub use self::ties::{Bytes, NamedExporter};
