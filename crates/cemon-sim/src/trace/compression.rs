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
        [0x28, 0xb5, 0x2f, 0xfd] => Box::new(Zstd(Some(StreamingDecoder::new(whole).map_err(io::Error::other)?))),
        _ => return Ok(Box::new(whole)),
    };
    Ok(Box::new(BufReader::new(unpacked)))
}

/// Reads one zstd frame after another.
struct Zstd<R: BufRead>(Option<StreamingDecoder<R, FrameDecoder>>);

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(frame) = &mut self.0 {
            match frame.read(buffer) {
                Ok(0) if !buffer.is_empty() => {}
                Err(_) if frame.get_mut().fill_buf()?.is_empty() => return Err(io::ErrorKind::UnexpectedEof.into()),
                other => return other,
            }
            let more = !frame.get_mut().fill_buf()?.is_empty();
            let rest = self.0.take().filter(|_| more).map(StreamingDecoder::into_inner);
            self.0 = rest.map(StreamingDecoder::new).transpose().map_err(io::Error::other)?;
        }
        Ok(0)
    }
}
