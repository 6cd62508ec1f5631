//! Opens the captures of `cemon simulate` and `cemon reproduce`.

use std::path::Path;

use cemon_sim::trace::{Excerpt, Totals, Trace};

use crate::base::failure::Failure;
use crate::base::files;

/// Opens a capture. Its errors name the file.
pub(crate) fn open_trace(path: &Path, excerpt: Excerpt) -> Result<Trace, Failure> {
    let trace = match path.to_str() {
        Some("-") => Trace::open(std::io::stdin(), excerpt),
        _ => Trace::open(std::fs::File::open(path).map_err(|error| files::about(path, error))?, excerpt),
    };
    trace.map_err(|error| files::about(path, error))
}

/// Says whether a capture was read to its end, and warns of what was odd about it.
pub(crate) fn finish_trace(path: &Path, trace: Trace) -> Result<Totals, Failure> {
    let totals = trace.finish().map_err(|error| files::about(path, error))?;
    if totals.cut_off {
        tracing::warn!(
            "{} is cut off in the middle of a packet; the {} packets before it were read",
            path.display(),
            totals.read.packets
        );
    }
    if totals.gaps > 0 {
        tracing::warn!("{}: {} silences of more than a minute were cut to one", path.display(), totals.gaps);
    }
    Ok(totals)
}
