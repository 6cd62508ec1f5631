//! Undoes a capture's compression, which its first bytes tell.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use ruzstd::decoding::{FrameDecoder, StreamingDecoder};

/// The memory that an xz stream may ask for, in KiB. `xz -9` takes 65 MiB.
const XZ_MEMORY: u32 = 512 << 10;

pub(super) type Stream = Box<dyn Read + Send>;

pub(super) fn unpack(mut input: impl Read + Send + 'static) -> io::Result<Stream> {
    let mut magic = Vec::new();
    input.by_ref().take(4).read_to_end(&mut magic)?;
    let whole = BufReader::with_capacity(1 << 16, Cursor::new(magic.clone()).chain(input));
    let unpacked: Stream = match magic[..] {
        [0x1f, 0x8b, ..] => Box::new(flate2::bufread::MultiGzDecoder::new(whole)),
        [0xfd, b'7', b'z', b'X'] => Box::new(lzma_rust2::XzReader::new_mem_limit(whole, true, XZ_MEMORY)),
        [b'B', b'Z', b'h', _] => Box::new(bzip2::bufread::MultiBzDecoder::new(whole)),
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => Box::new(Zstd(next_frame(whole)?)),
        _ => return Ok(Box::new(whole)),
    };
    Ok(Box::new(BufReader::new(unpacked)))
}

/// Reads one zstd frame after another.
struct Zstd<R: BufRead>(Option<StreamingDecoder<R, FrameDecoder>>);

/// Starts on the next frame that holds data, if there is one.
fn next_frame<R: BufRead>(mut input: R) -> io::Result<Option<StreamingDecoder<R, FrameDecoder>>> {
    while let [0x50..=0x5f, ..] = input.fill_buf()? {
        let mut header = [0; 8];
        input.read_exact(&mut header)?;
        io::copy(&mut input.by_ref().take(u64::from_le_bytes(header) >> 32), &mut io::sink())?;
    }
    if input.fill_buf()?.is_empty() {
        Ok(None)
    } else {
        StreamingDecoder::new(input).map(Some).map_err(io::Error::other)
    }
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(frame) = &mut self.0 {
            match frame.read(buffer) {
                Ok(0) if !buffer.is_empty() => {}
                Err(_) if frame.get_mut().fill_buf()?.is_empty() => return Err(io::ErrorKind::UnexpectedEof.into()),
                other => return other,
            }
            self.0 = self.0.take().map(|frame| next_frame(frame.into_inner())).transpose()?.flatten();
        }
        Ok(0)
    }
}
