//! Where a server was found, in a form that needs no path to reach it again.
//!
//! A daemon reconnects while it serves a request. Its own mount may be the root by then, so looking
//! up a host's name or an absolute path could make it wait for itself.

use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;
use std::{panic, thread};

use nix::sched::{CloneFlags, unshare};
use nix::sys::socket::{self, AddressFamily, SockFlag, SockType, UnixAddr, sockopt};
use nix::sys::time::{TimeVal, TimeValLike};
use nix::unistd::fchdir;

use super::uri::Address;
use crate::os::names;

pub(super) enum Endpoint {
    Tcp(Vec<SocketAddr>),
    /// With the directory and the name of a socket that has a path.
    Unix(UnixAddr, Option<(File, OsString)>),
}

impl Endpoint {
    pub fn resolve(address: &Address) -> io::Result<Endpoint> {
        Ok(match address {
            Address::Tcp(host, port) => Endpoint::Tcp(names::addresses(host, *port)?),
            Address::Unix(path) => Endpoint::Unix(UnixAddr::new(path)?, entry_of(path)),
            Address::Abstract(name) => Endpoint::Unix(UnixAddr::new_abstract(name)?, None),
        })
    }

    pub fn connect(&self, patience: Duration) -> io::Result<OwnedFd> {
        match self {
            Endpoint::Tcp(addresses) => connect_tcp(addresses, patience),
            Endpoint::Unix(address, entry) => {
                let by_entry = entry.as_ref().and_then(|entry| connect_by_entry(entry, patience));
                by_entry.unwrap_or_else(|| connect_unix(address, patience))
            }
        }
    }
}

/// `connect` takes no directory, so a thread with a current directory of its own calls it. That
/// cannot be done where `unshare` is forbidden, or once the directory has been removed.
fn connect_by_entry(entry: &(File, OsString), patience: Duration) -> Option<io::Result<OwnedFd>> {
    let (directory, name) = entry;
    let address = UnixAddr::new(name.as_os_str()).ok()?;
    let connect = || {
        directory.metadata().ok().filter(|found| found.nlink() > 0)?;
        unshare(CloneFlags::CLONE_FS).and_then(|()| fchdir(directory)).ok()?;
        Some(connect_unix(&address, patience))
    };
    thread::scope(|scope| {
        let thread = thread::Builder::new().spawn_scoped(scope, connect).ok()?;
        thread.join().unwrap_or_else(|cause| panic::resume_unwind(cause))
    })
}

fn entry_of(path: &Path) -> Option<(File, OsString)> {
    let directory = File::options().read(true).custom_flags(libc::O_PATH).open(path.parent()?);
    Some((directory.ok()?, path.file_name()?.into()))
}

fn connect_tcp(addresses: &[SocketAddr], patience: Duration) -> io::Result<OwnedFd> {
    let mut failure = io::Error::other("the host has no address");
    for address in addresses {
        match TcpStream::connect_timeout(address, patience) {
            Ok(stream) => return stream.set_nodelay(true).map(|()| stream.into()),
            Err(cause) => failure = cause,
        }
    }
    Err(failure)
}

/// The standard library's would wait for ever on a server whose backlog is full.
fn connect_unix(address: &UnixAddr, patience: Duration) -> io::Result<OwnedFd> {
    let fd = socket::socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
    socket::setsockopt(&fd, sockopt::SendTimeout, &time_value(patience))?;
    socket::connect(fd.as_raw_fd(), address)?;
    Ok(fd)
}

pub(super) fn time_value(time: Duration) -> TimeVal {
    TimeVal::microseconds(time.as_micros() as i64)
}
