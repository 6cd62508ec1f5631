//! Follows a database by OVSDB's `monitor` (RFC 7047). No request here can write.

mod row;
mod southbound;
mod vswitch;

use serde_json::{Map, Value, json};

use self::row::Row;
pub use self::southbound::{Datapath, Pipelines, Southbound};
pub use self::vswitch::{Bridges, TunnelPort, Vswitch};
use crate::rpc::{Framer, RpcError, request};

/// Tables, each with the columns to follow. Every client loads the server, so these are as few as will do.
pub type Tables = &'static [(&'static str, &'static [&'static str])];

/// What is kept of a database.
pub trait Replica: Default {
    const DATABASE: &'static str;
    const TABLES: Tables;
    /// Large tables, which are followed only from [`Monitor::follow_all`] on.
    const ON_DEMAND: Tables = &[];

    /// Takes a row as it is now, or `None` if it is deleted.
    fn put(&mut self, table: &str, uuid: String, row: Option<Row>);
}

/// The names of the two monitors of a connection, and of their requests.
const MONITORS: [&str; 2] = ["cemon", "cemon-on-demand"];

/// One connection to a database.
#[derive(Debug)]
pub struct Monitor<R> {
    pub replica: R,
    framer: Framer,
    unsent: Vec<u8>,
    /// Which of the monitors have been answered, and whether the second has been asked for.
    answered: [bool; 2],
    follows_all: bool,
}

impl<R: Replica> Default for Monitor<R> {
    fn default() -> Self {
        let (replica, framer) = Default::default();
        Self { replica, framer, unsent: Self::monitor(0, R::TABLES), answered: [false; 2], follows_all: false }
    }
}

impl<R: Replica> Monitor<R> {
    fn monitor(index: usize, tables: Tables) -> Vec<u8> {
        let tables = tables.iter().map(|&(name, columns)| (name.to_owned(), json!({ "columns": columns })));
        request(MONITORS[index], "monitor", json!([R::DATABASE, MONITORS[index], Map::from_iter(tables)]))
    }

    pub fn follow_all(&mut self) {
        if !std::mem::replace(&mut self.follows_all, true) && !R::ON_DEMAND.is_empty() {
            self.unsent.extend(Self::monitor(1, R::ON_DEMAND));
        }
    }

    /// Whether the replica has the usual tables, and whether it has all.
    pub fn is_whole(&self) -> [bool; 2] {
        self.answered
    }

    /// Queues an echo request.
    pub fn probe(&mut self) {
        self.unsent.extend(request("probe", "echo", json!([])));
    }

    pub fn take_unsent(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.unsent)
    }

    /// Takes bytes from the server, and returns whether the replica may have changed.
    pub fn receive(&mut self, bytes: &[u8]) -> Result<bool, RpcError> {
        self.framer.push(bytes);
        let mut has_changed = false;
        while let Some(message) = self.framer.pop::<Value>()? {
            let mut message = message.checked()?;
            let updates = match (message.method.as_deref(), MONITORS.iter().position(|name| message.id == *name)) {
                (Some("echo"), _) => {
                    let reply = json!({ "id": message.id, "result": message.params, "error": null });
                    self.unsent.extend(reply.to_string().into_bytes());
                    None
                }
                (Some("update"), _) => message.params.get_mut(1).map(Value::take),
                (None, Some(index)) => {
                    self.answered[index] = true;
                    message.result
                }
                _ => None,
            };
            has_changed |= updates.is_some();
            for (table, rows) in updates.into_iter().flat_map(members) {
                for (uuid, mut change) in members(rows) {
                    self.replica.put(&table, uuid, change.get_mut("new").map(|row| Row(row.take())));
                }
            }
        }
        Ok(has_changed)
    }
}

fn members(object: Value) -> Map<String, Value> {
    if let Value::Object(members) = object { members } else { Map::new() }
}
