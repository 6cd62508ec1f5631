//! Compression of the messages between members.

/// The most that a message may expand to.
pub(super) const MOST_BYTES: usize = 256 << 20;

pub(super) use lz4_flex::compress_prepend_size as compress;

pub(super) fn expand(bytes: &[u8]) -> Option<Vec<u8>> {
    let fits = lz4_flex::block::uncompressed_size(bytes).is_ok_and(|(length, _)| length <= MOST_BYTES);
    fits.then(|| crate::store::expand(bytes).ok())?
}
