//! JSON-RPC as Open vSwitch speaks it, to its database and on its control socket: one JSON object after another.

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

/// The most that one message may have.
const LONGEST: usize = 256 << 20;

#[derive(Debug, thiserror::Error)]
pub enum RpcError {
    #[error("it sends something other than JSON-RPC")]
    Foreign,
    #[error("it sends a message of more than {} MiB", LONGEST >> 20)]
    TooLong,
    #[error("it sends a message that cannot be read: {0}")]
    Malformed(#[from] serde_json::Error),
    #[error("it answers: {0}")]
    Refused(String),
}

/// A request, a notification or a reply whose result is an `R`.
#[derive(Debug, Deserialize)]
pub struct Message<R> {
    #[serde(default)]
    pub id: Value,
    pub method: Option<String>,
    #[serde(default)]
    pub params: Value,
    pub result: Option<R>,
    #[serde(default)]
    error: Value,
}

impl<R> Message<R> {
    /// Fails if the message reports an error.
    pub fn checked(self) -> Result<Self, RpcError> {
        let why = match &self.error {
            Value::Null => return Ok(self),
            Value::String(text) => text.clone(),
            other => other["details"].as_str().map_or_else(|| other.to_string(), str::to_owned),
        };
        Err(RpcError::Refused(why.trim().chars().take(300).collect()))
    }
}

pub fn request(id: &str, method: &str, params: Value) -> Vec<u8> {
    json!({ "id": id, "method": method, "params": params }).to_string().into_bytes()
}

/// Finds the messages in a stream. Each byte is looked at once, however the stream is cut.
#[derive(Debug, Default)]
pub struct Framer {
    buffer: Vec<u8>,
    /// Where the next message starts, and how far it has been looked at.
    start: usize,
    scanned: usize,
    depth: usize,
    in_string: bool,
}

impl Framer {
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.drain(..self.start);
        self.scanned -= std::mem::take(&mut self.start);
        if self.buffer.is_empty() {
            self.buffer.shrink_to(1 << 20);
        }
        self.buffer.extend_from_slice(bytes);
    }

    /// The next whole message.
    pub fn pop<R: DeserializeOwned>(&mut self) -> Result<Option<Message<R>>, RpcError> {
        while let Some(rest) = self.buffer.get(self.scanned..).filter(|rest| !rest.is_empty()) {
            if self.in_string {
                let stop = memchr::memchr2(b'"', b'\\', rest);
                self.in_string = stop.is_none_or(|at| rest[at] == b'\\');
                self.scanned += stop.map_or(rest.len(), |at| at + 1 + usize::from(self.in_string));
                continue;
            }
            self.scanned += 1;
            match rest[0] {
                b'{' => self.depth += 1,
                byte if self.depth == 0 && !byte.is_ascii_whitespace() => return Err(RpcError::Foreign),
                b'"' => self.in_string = true,
                b'}' => {
                    self.depth -= 1;
                    if self.depth == 0 {
                        let start = std::mem::replace(&mut self.start, self.scanned);
                        // Invalid UTF-8 is accepted, since names in a database are whatever their writers chose.
                        let bytes = &self.buffer[start..self.scanned];
                        let lenient = |_| serde_json::from_str(&String::from_utf8_lossy(bytes));
                        return Ok(Some(serde_json::from_slice(bytes).or_else(lenient)?));
                    }
                }
                _ => {}
            }
        }
        if self.buffer.len() - self.start > LONGEST { Err(RpcError::TooLong) } else { Ok(None) }
    }
}
