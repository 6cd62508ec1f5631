use std::io::Write;
use std::process::ExitCode;

/// Why a command stops.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    /// A file or flag is wrong.
    #[error("{0}")]
    Input(String),
    #[error("{0}")]
    Other(String),
    /// Whoever reads standard output has stopped reading, which is no error.
    #[error("standard output was closed")]
    OutputClosed,
}

impl Failure {
    pub(crate) fn report(&self) -> ExitCode {
        let code = match self {
            Self::OutputClosed => return ExitCode::SUCCESS,
            Self::Input(_) => 2,
            Self::Other(_) => 1,
        };
        writeln!(std::io::stderr(), "error: {self}").ok();
        ExitCode::from(code)
    }
}

/// Says what was being done when something other than the input failed.
pub(crate) trait Doing<T> {
    fn doing(self, what: impl std::fmt::Display) -> Result<T, Failure>;
}

impl<T, E: std::fmt::Display> Doing<T> for Result<T, E> {
    fn doing(self, what: impl std::fmt::Display) -> Result<T, Failure> {
        self.map_err(|error| Failure::Other(format!("cannot {what}: {error}")))
    }
}
