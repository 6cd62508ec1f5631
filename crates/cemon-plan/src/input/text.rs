//! Detects a text file's encoding, and decodes it.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use unicode_normalization::UnicodeNormalization;

use super::InputError;

/// Turns a text file's bytes into text whose lines end in `\n`.
///
/// A byte-order mark or an XML declaration names the encoding. Without either, the file is UTF-16
/// if it starts as UTF-16 does, UTF-8 if it is valid as that, and otherwise Windows-1252.
pub fn decode(bytes: &[u8]) -> Result<String, InputError> {
    let encoding = match bytes {
        [0, 1..=255, 0, _, ..] => UTF_16BE,
        [1..=255, 0, _, 0, ..] => UTF_16LE,
        _ if std::str::from_utf8(bytes).is_ok() => UTF_8,
        _ => declared_in_xml(bytes).unwrap_or(WINDOWS_1252),
    };
    // `decode` lets a byte-order mark overrule the guess.
    let (text, encoding, damaged) = encoding.decode(bytes);
    let text = if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text.into_owned() };
    if let Some(at) = text.find('\0') {
        return Err(InputError::new(line_at(&text, at), "this is not a text file: it holds a zero byte"));
    }
    if let Some(at) = text.find('\u{fffd}').filter(|_| damaged) {
        return Err(InputError::new(
            line_at(&text, at),
            format!("the text is not valid {}; save it as UTF-8", encoding.name()),
        ));
    }
    // Some systems save an accent as a character of its own.
    Ok(if text.is_ascii() { text } else { text.nfc().collect() })
}

/// The line that holds a byte of the text, counted from 1.
pub(super) fn line_at(text: &str, at: usize) -> usize {
    text.bytes().take(at).filter(|&byte| byte == b'\n').count() + 1
}

fn declared_in_xml(bytes: &[u8]) -> Option<&'static Encoding> {
    let declaration = bytes.strip_prefix(b"<?xml")?.split(|&byte| byte == b'>').next()?;
    let (_, rest) = std::str::from_utf8(declaration).ok()?.split_once("encoding")?;
    Encoding::for_label(rest.split(['"', '\'']).nth(1)?.as_bytes()).map(Encoding::output_encoding)
}
