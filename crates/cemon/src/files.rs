//! Reads input files, and puts their names into errors.

use std::io::Read;
use std::path::Path;

use cemon_plan::input::InputError;

use crate::failure::Failure;

/// The largest input file. A million flows take about 40 MB.
const MOST_BYTES: u64 = 512 << 20;

pub(crate) fn at_line(path: &Path, error: &InputError) -> Failure {
    Failure::Input(format!("{}:{}: {}", path.display(), error.line, error.cause))
}

pub(crate) fn about(path: &Path, cause: impl std::fmt::Display) -> Failure {
    Failure::Input(format!("{}: {cause}", path.display()))
}

pub(crate) fn read<T>(path: &Path, parse: impl FnOnce(&[u8]) -> Result<T, InputError>) -> Result<T, Failure> {
    let bad = |cause: &dyn std::fmt::Display| about(path, cause);
    let too_large = || bad(&format_args!("the file is larger than the limit of {} MiB", MOST_BYTES >> 20));
    let file = std::fs::File::open(path).map_err(|error| bad(&error))?;
    if file.metadata().is_ok_and(|metadata| metadata.len() > MOST_BYTES) {
        return Err(too_large());
    }
    let mut bytes = Vec::new();
    if file.take(MOST_BYTES + 1).read_to_end(&mut bytes).map_err(|error| bad(&error))? as u64 > MOST_BYTES {
        return Err(too_large());
    }
    parse(&bytes).map_err(|error| at_line(path, &error))
}
