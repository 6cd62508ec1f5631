//! Big-endian reading and writing. Reading past the end is an error that gives the offset.

use std::fmt::Display;
use std::time::Duration;

use crate::{DecodeError, EncodeError, Version};

pub(crate) type Decoded<T> = Result<T, DecodeError>;
pub(crate) type Encoded = Result<(), EncodeError>;

#[derive(Clone)]
pub(crate) struct Reader<'a> {
    bytes: &'a [u8],
    offset: usize,
    pub(crate) version: Version,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(bytes: &'a [u8], version: Version) -> Self {
        Self { bytes, offset: 0, version }
    }

    #[inline]
    pub(crate) fn is_v10(&self) -> bool {
        self.version == Version::V1_0
    }

    #[inline]
    pub(crate) fn remaining(&self) -> usize {
        self.bytes.len()
    }

    #[cold]
    pub(crate) fn error(&self, expected: impl Display, found: impl Display) -> DecodeError {
        DecodeError { offset: self.offset, expected: expected.to_string(), found: found.to_string() }
    }

    #[cold]
    fn too_short(&self, wanted: usize) -> DecodeError {
        self.error(format_args!("{wanted} more bytes"), self.bytes.len())
    }

    #[cold]
    fn bad_length(&self, what: &str, least: usize, len: usize) -> DecodeError {
        let expected = format!("{what} of at least {least} bytes, within the {} left", self.remaining());
        self.error(expected, format_args!("length {len}"))
    }

    #[inline]
    pub(crate) fn take(&mut self, len: usize) -> Decoded<&'a [u8]> {
        let (head, tail) = self.bytes.split_at_checked(len).ok_or_else(|| self.too_short(len))?;
        self.bytes = tail;
        self.offset += len;
        Ok(head)
    }

    #[inline]
    pub(crate) fn rest(&mut self) -> &'a [u8] {
        self.offset += self.bytes.len();
        std::mem::take(&mut self.bytes)
    }

    #[inline]
    pub(crate) fn skip(&mut self, len: usize) -> Decoded<()> {
        self.take(len).map(drop)
    }

    /// Skips the padding that brings a structure of `len` bytes to a multiple of 8.
    #[inline]
    pub(crate) fn skip_padding(&mut self, len: usize) -> Decoded<()> {
        self.skip(len.next_multiple_of(8) - len)
    }

    #[inline]
    pub(crate) fn array<const N: usize>(&mut self) -> Decoded<[u8; N]> {
        let (head, tail) = self.bytes.split_first_chunk().ok_or_else(|| self.too_short(N))?;
        self.bytes = tail;
        self.offset += N;
        Ok(*head)
    }

    #[inline]
    pub(crate) fn u8(&mut self) -> Decoded<u8> {
        self.array().map(u8::from_be_bytes)
    }

    #[inline]
    pub(crate) fn u16(&mut self) -> Decoded<u16> {
        self.array().map(u16::from_be_bytes)
    }

    #[inline]
    pub(crate) fn u32(&mut self) -> Decoded<u32> {
        self.array().map(u32::from_be_bytes)
    }

    #[inline]
    pub(crate) fn u64(&mut self) -> Decoded<u64> {
        self.array().map(u64::from_be_bytes)
    }

    /// A counter. All ones means that the switch does not keep it.
    #[inline]
    pub(crate) fn counter(&mut self) -> Decoded<Option<u64>> {
        self.u64().map(|count| (count != u64::MAX).then_some(count))
    }

    /// Seconds and nanoseconds. All ones means that the switch does not keep time.
    #[inline]
    pub(crate) fn duration(&mut self) -> Decoded<Option<Duration>> {
        let (seconds, nanos) = (self.u32()?, self.u32()?);
        let nanos = if nanos < 1_000_000_000 { nanos } else { 0 };
        Ok((seconds != u32::MAX).then(|| Duration::new(seconds.into(), nanos)))
    }

    /// Text in a field of fixed width, ended by a zero byte.
    pub(crate) fn text(&mut self, width: usize) -> Decoded<String> {
        let text = self.take(width)?.split(|&byte| byte == 0).next().unwrap_or_default();
        Ok(String::from_utf8_lossy(text).into_owned())
    }

    /// The next `len` bytes, as a reader of their own.
    #[inline]
    pub(crate) fn part(&mut self, len: usize) -> Decoded<Self> {
        let offset = self.offset;
        Ok(Self { bytes: self.take(len)?, offset, version: self.version })
    }

    /// The next record, which gives its own length as 16 bits at byte `length_at`.
    #[inline(always)]
    pub(crate) fn record(&mut self, what: &str, length_at: usize, least: usize) -> Decoded<Self> {
        let mut peek = self.clone();
        peek.skip(length_at)?;
        let len = usize::from(peek.u16()?);
        if len < least || len > self.remaining() {
            return Err(self.bad_length(what, least, len));
        }
        self.part(len)
    }

    /// Reads items until the bytes run out. `item` must consume at least one byte.
    pub(crate) fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Decoded<T>) -> Decoded<Vec<T>> {
        let mut items = Vec::new();
        while self.remaining() > 0 {
            items.push(item(self)?);
        }
        Ok(items)
    }

    /// Visits a list of type-length-value elements that are padded to 8 bytes.
    pub(crate) fn properties(&mut self, mut visit: impl FnMut(u16, Self) -> Decoded<()>) -> Decoded<()> {
        while self.remaining() > 0 {
            let mut property = self.record("an element", 2, 4)?;
            let len = property.remaining();
            let kind = property.u16()?;
            property.skip(2)?;
            visit(kind, property)?;
            // Some switches leave the last element unpadded.
            self.skip((len.next_multiple_of(8) - len).min(self.remaining()))?;
        }
        Ok(())
    }
}

pub(crate) struct Writer<'a> {
    out: &'a mut Vec<u8>,
    pub(crate) version: Version,
}

impl<'a> Writer<'a> {
    pub(crate) fn new(out: &'a mut Vec<u8>, version: Version) -> Self {
        Self { out, version }
    }

    pub(crate) fn is_v10(&self) -> bool {
        self.version == Version::V1_0
    }

    pub(crate) fn unsupported<T>(&self, what: &'static str) -> Result<T, EncodeError> {
        Err(EncodeError::Unsupported { version: self.version, what })
    }

    pub(crate) fn position(&self) -> usize {
        self.out.len()
    }

    #[inline]
    pub(crate) fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.out.extend_from_slice(bytes);
        self
    }

    pub(crate) fn zeros(&mut self, len: usize) -> &mut Self {
        self.out.resize(self.out.len() + len, 0);
        self
    }

    /// Pads what was written since `start` to a multiple of 8.
    pub(crate) fn pad(&mut self, start: usize) {
        let len = self.position() - start;
        self.zeros(len.next_multiple_of(8) - len);
    }

    pub(crate) fn u8(&mut self, value: u8) -> &mut Self {
        self.bytes(&[value])
    }

    pub(crate) fn u16(&mut self, value: u16) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    pub(crate) fn u32(&mut self, value: u32) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    pub(crate) fn u64(&mut self, value: u64) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    pub(crate) fn counter(&mut self, count: Option<u64>) -> &mut Self {
        self.u64(count.unwrap_or(u64::MAX))
    }

    pub(crate) fn duration(&mut self, duration: Option<Duration>) -> &mut Self {
        match duration.map(|d| (u32::try_from(d.as_secs()), d.subsec_nanos())) {
            Some((Ok(seconds), nanos)) => self.u32(seconds).u32(nanos),
            _ => self.u64(u64::MAX),
        }
    }

    pub(crate) fn text(&mut self, text: &str, width: usize) -> &mut Self {
        let kept = &text.as_bytes()[..text.len().min(width)];
        self.bytes(kept).zeros(width - kept.len())
    }

    /// Fills the 16-bit field at `at` with the number of bytes written since `start`.
    pub(crate) fn set_length(&mut self, at: usize, start: usize) -> Encoded {
        let len = self.position() - start;
        let field = u16::try_from(len).map_err(|_| EncodeError::TooLong(len))?;
        self.out[at..at + 2].copy_from_slice(&field.to_be_bytes());
        Ok(())
    }

    /// Writes a record that gives its own length as 16 bits at byte `length_at`.
    pub(crate) fn record(&mut self, length_at: usize, body: impl FnOnce(&mut Self) -> Encoded) -> Encoded {
        let start = self.position();
        body(self)?;
        self.set_length(start + length_at, start)
    }
}
