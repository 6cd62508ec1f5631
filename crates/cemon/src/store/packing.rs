//! How values that are not columns are stored: in postcard's wire format, the long ones compressed as LZ4 blocks.
//!
//! Each stored value is a tuple or a type of the store's own, so that a change to the engine's types cannot change the format.

use cemon_core::Endpoint;
use cemon_core::traffic::Count;
use cemon_openflow::{Dpid, PortNo};
use rusqlite::Result;
use serde::{Deserialize, Serialize};

/// LZ4 shrinks nothing to less than this part, so a greater length is damage.
const MOST_GAIN: usize = 255;

/// The error for a stored value that cannot be read.
pub(super) fn damaged(what: impl ToString) -> rusqlite::Error {
    rusqlite::Error::FromSqlConversionFailure(0, rusqlite::types::Type::Blob, what.to_string().into())
}

/// Adds a value to the end of some bytes. Writing to memory cannot fail.
#[inline]
pub(super) fn append(bytes: &mut Vec<u8>, value: &impl Serialize) {
    postcard::serialize_with_flavor(value, Appending(bytes)).ok();
}

/// The end of a vector, for postcard to write to. Its own kind takes the vector away for each value.
struct Appending<'a>(&'a mut Vec<u8>);

impl postcard::ser_flavors::Flavor for Appending<'_> {
    type Output = ();

    #[inline(always)]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    #[inline(always)]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        // Most values take a byte or two, which a call to copy them would take longer for.
        match *bytes {
            [byte] => self.0.push(byte),
            _ => self.0.extend_from_slice(bytes),
        }
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

/// Reads a value from the start of some bytes, and moves past it.
#[inline]
pub(super) fn take<'a, T: Deserialize<'a>>(bytes: &mut &'a [u8]) -> Result<T> {
    let (value, rest) = postcard::take_from_bytes(bytes).map_err(damaged)?;
    *bytes = rest;
    Ok(value)
}

/// Moves past two numbers without reading them. A number ends with its first byte below 128.
#[inline]
pub(super) fn skip_two_numbers(bytes: &mut &[u8]) -> Result<()> {
    let ends = bytes.first_chunk().map_or(0, |&word| !u64::from_le_bytes(word) & 0x8080_8080_8080_8080);
    match ends & ends.wrapping_sub(1) {
        0 => _ = take::<(u64, u64)>(bytes)?,
        later => *bytes = &bytes[later.trailing_zeros() as usize / 8 + 1..],
    }
    Ok(())
}

pub(super) fn pack(value: &impl Serialize) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(32);
    append(&mut bytes, value);
    bytes
}

pub(super) fn compress(bytes: &[u8]) -> Vec<u8> {
    lz4_flex::compress_prepend_size(bytes)
}

pub(crate) fn expand(bytes: &[u8]) -> Result<Vec<u8>> {
    let (length, rest) = lz4_flex::block::uncompressed_size(bytes).map_err(damaged)?;
    if length / MOST_GAIN > rest.len() {
        return Err(damaged("a compressed value has a wrong length"));
    }
    lz4_flex::decompress(rest, length).map_err(damaged)
}

/// A count for SQLite, which has no unsigned integer. The cap is above any real count, and keeps sums in range.
pub(super) fn signed(count: u64) -> i64 {
    count.min(1 << 46) as i64
}

/// A count from a column, which may be a sum in floating point.
pub(super) fn count(row: &rusqlite::Row, column: usize) -> Result<u64> {
    row.get::<_, f64>(column).map(|count| count as u64)
}

pub(super) type StoredPort = (u64, u32);
pub(super) type StoredCount = (i64, i64);

pub(super) fn from_port(port: Endpoint) -> StoredPort {
    (port.dpid.0, port.port.0)
}

pub(super) fn to_port((dpid, port): StoredPort) -> Endpoint {
    Endpoint { dpid: Dpid(dpid), port: PortNo(port) }
}

pub(super) fn from_count(count: Count) -> StoredCount {
    (count.packets, count.bytes)
}

pub(super) fn to_count((packets, bytes): StoredCount) -> Count {
    Count { packets, bytes }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn skipping_numbers_ends_where_reading_them_does() {
        let numbers = || (0..64).map(|bits| 1u64 << bits).chain([0, u64::MAX]);
        for pair in numbers().flat_map(|first| numbers().map(move |second| (first, second))) {
            for rest in [&[][..], &[0xff; 9], &[1; 9]] {
                let all = [&pack(&pair), rest].concat();
                let mut bytes = &all[..];
                skip_two_numbers(&mut bytes).unwrap();
                assert_eq!(bytes, rest);
            }
        }
        assert!(skip_two_numbers(&mut &[1, 0xff, 0xff][..]).is_err());
    }
}
