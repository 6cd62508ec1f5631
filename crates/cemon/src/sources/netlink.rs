//! Dumps from the kernel, which need no privilege and leave `ovs-vswitchd` alone.

use std::io;

use cemon_sources::netlink::{Device, Family, datapath_of, each_answer, family_of};

const ROUTE: isize = 0;
const GENERIC: isize = 16;
/// The size of the receive buffer. The kernel fills no more than half of it at a time.
const BUFFER: usize = 64 << 10;
/// The one datapath that `ovs-vswitchd` makes in the kernel.
const DATAPATH: &str = "ovs-system";

/// Sends a request on a socket of its own, and hands each answer to `visit`. Returns the bytes of all.
#[cfg(target_os = "linux")]
fn ask(protocol: isize, request: &[u8], is_dump: bool, mut visit: impl FnMut(&[u8])) -> io::Result<u64> {
    let (socket, mut buffer, mut bytes) = (netlink_sys::Socket::new(protocol)?, Vec::with_capacity(BUFFER), 0);
    socket.connect(&netlink_sys::SocketAddr::new(0, 0))?;
    socket.send(request, 0)?;
    loop {
        buffer.clear();
        bytes += socket.recv(&mut buffer, 0)? as u64;
        if each_answer(&buffer, &mut visit).map_err(io::Error::other)? || !is_dump {
            return Ok(bytes + request.len() as u64);
        }
    }
}

#[cfg(not(target_os = "linux"))]
fn ask(_: isize, _: &[u8], _: bool, _: impl FnMut(&[u8])) -> io::Result<u64> {
    Err(io::ErrorKind::Unsupported.into())
}

pub(super) fn devices() -> io::Result<Vec<Device>> {
    let mut devices = Vec::new();
    ask(ROUTE, &Device::request(), true, |answer| devices.extend(Device::decode(answer)))?;
    Ok(devices)
}

fn dump(family: Family, index: u32, visit: impl FnMut(&[u8])) -> io::Result<u64> {
    let mut id = None;
    ask(GENERIC, &family.lookup(), false, |answer| id = family_of(answer))?;
    ask(GENERIC, &family.dump(id.ok_or(io::ErrorKind::NotFound)?, index), true, visit)
}

/// The kernel's datapath as it is just now.
#[derive(Debug, Clone, Copy)]
pub(super) struct Datapath {
    pub(super) index: u32,
    pub(super) entries: usize,
}

impl Datapath {
    /// Finds the kernel's datapath. `None` if this network namespace has none.
    pub(super) fn find() -> Option<Self> {
        let mut all = Vec::new();
        dump(Family::Datapath, 0, |answer| all.extend(datapath_of(answer))).ok()?;
        all.into_iter().find(|(name, ..)| name == DATAPATH).map(|(_, index, entries)| Self { index, entries })
    }

    pub(super) fn dump(self, family: Family, visit: impl FnMut(&[u8])) -> io::Result<u64> {
        dump(family, self.index, visit)
    }
}
