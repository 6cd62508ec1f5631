//! A message decodes or is refused, and what decodes can be printed and written again.
#![no_main]

use cemon_openflow::{Match, Message, Version};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    std::hint::black_box(Match::of_frame(bytes));
    let (header, message) = match Message::decode(bytes) {
        Ok(decoded) => decoded,
        Err(error) => return assert!(error.offset <= bytes.len()),
    };
    std::hint::black_box(format!("{message:?}"));
    for &version in Version::ALL {
        let mut written = Vec::new();
        let is_written = message.encode(version, header.xid, &mut written).is_ok();
        if is_written && version.wire() == header.version {
            assert_eq!(Message::decode(&written).err(), None, "{message:?}");
        }
    }
});
