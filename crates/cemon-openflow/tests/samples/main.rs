//! Messages that other projects and real switches wrote, against their published decodings.
#![cfg(test)]

mod captures;
mod loxigen;
mod ryu;

use std::path::{Path, PathBuf};

/// A folder of the public test data, or `None` if the tests are to run without it.
fn data(folder: &str) -> Option<PathBuf> {
    let root = std::env::var_os("CEMON_TEST_DATA");
    if root.is_none() {
        eprintln!("skipped: CEMON_TEST_DATA is not set");
    }
    Some(Path::new(&root?).join("openflow").join(folder))
}

/// The files with this extension in the folder's subfolder for each version.
fn files(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let entries = ["of10", "of13", "of14", "of15"].map(|version| std::fs::read_dir(folder.join(version)).unwrap());
    let paths = entries.into_iter().flatten().map(|entry| entry.unwrap().path());
    let mut paths: Vec<_> = paths.filter(|path| path.extension().is_some_and(|e| e == extension)).collect();
    paths.sort();
    paths
}

fn unhex(text: &str) -> Vec<u8> {
    let digits: Vec<u8> = text.chars().filter_map(|c| c.to_digit(16)).map(|digit| digit as u8).collect();
    digits.chunks(2).map(|pair| pair[0] << 4 | pair[1]).collect()
}
