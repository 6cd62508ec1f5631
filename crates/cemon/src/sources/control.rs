//! The control socket of `ovs-vswitchd`, which `ovs-appctl` uses too.

use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use cemon_sources::rpc::{Framer, RpcError, request};

use super::Target;

/// How long to wait for an answer. The largest dump that is asked for takes a tenth of this.
pub(super) const PATIENCE: Duration = Duration::from_secs(3);

/// What tells one run of the switch from the next.
pub(super) type Run = (PathBuf, u64, i64);

pub(super) struct Control {
    stream: UnixStream,
    framer: Framer,
    buffer: Vec<u8>,
    pub(super) run: Run,
    /// The bytes so far, and the time for which the switch has been waited for.
    pub(super) bytes: u64,
    pub(super) waited: Duration,
}

/// The socket of the process in the pidfile, and then any other: a switch that is killed leaves its socket behind.
fn sockets(folder: &Path) -> Vec<PathBuf> {
    let pid =
        std::fs::read_to_string(folder.join("ovs-vswitchd.pid")).ok().and_then(|pid| pid.trim().parse::<u32>().ok());
    let names =
        folder.read_dir().into_iter().flatten().flatten().filter_map(|entry| entry.file_name().into_string().ok());
    let found = names.filter(|name| name.starts_with("ovs-vswitchd.") && name.ends_with(".ctl"));
    pid.map(|pid| format!("ovs-vswitchd.{pid}.ctl")).into_iter().chain(found).map(|name| folder.join(name)).collect()
}

impl Control {
    /// Connects to the switch. An error names the socket and says how to fix the problem.
    pub(super) fn open(folder: &Path) -> Result<Self, String> {
        let mut failures = Vec::new();
        for path in sockets(folder) {
            match Self::connect(&path) {
                Ok(control) => return Ok(control),
                Err(error) => failures.push((Target::Unix(path), error)),
            }
        }
        Err(match failures.iter().min_by_key(|(_, error)| error.kind() != io::ErrorKind::PermissionDenied) {
            Some((target, error)) => format!("{target}: {}", target.explain(error)),
            None => {
                format!("there is no ovs-vswitchd.PID.ctl in {}; start the switch, without --unixctl", folder.display())
            }
        })
    }

    fn connect(path: &Path) -> io::Result<Self> {
        let (stream, file) = (UnixStream::connect(path)?, path.metadata()?);
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        let (run, buffer) = ((path.to_owned(), file.ino(), file.mtime_nsec()), vec![0; 256 << 10]);
        Ok(Self { stream, framer: Framer::default(), buffer, run, bytes: 0, waited: Duration::ZERO })
    }

    /// Runs a command. The inner error is the switch's refusal; after the outer one the connection is of no more use.
    pub(super) fn call(&mut self, command: &str, arguments: &[&str]) -> io::Result<Result<String, RpcError>> {
        let (request, mut sent) = (request("cemon", command, arguments.into()), Some(Instant::now()));
        self.stream.write_all(&request)?;
        self.bytes += request.len() as u64;
        loop {
            if let Some(message) = self.framer.pop::<String>().map_err(io::Error::other)? {
                return Ok(message.checked().map(|message| message.result.unwrap_or_default()));
            }
            let len = match self.stream.read(&mut self.buffer) {
                Ok(0) => return Err(io::Error::other("the switch has closed its control socket")),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    return Err(io::Error::other("the switch does not answer"));
                }
                other => other?,
            };
            // The switch has made its whole answer before it sends any.
            self.waited += sent.take().map_or(Duration::ZERO, |sent| sent.elapsed());
            self.bytes += len as u64;
            self.framer.push(&self.buffer[..len]);
        }
    }
}
