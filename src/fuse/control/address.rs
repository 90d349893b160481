//! The name of a daemon's socket, and how a client finds it from a mount.
//!
//! The name is `stratafs/MAJOR:MINOR/RANDOM`. The device number lets a client find it in
//! `/proc/net/unix`, and the random part keeps others from taking the name first.
//!
//! An older kernel does not tell a daemon the number of a descriptor that it was handed. Its socket
//! is `stratafs/unnumbered/RANDOM`, and a client learns which one by reading an attribute of the
//! mount's root. Another FUSE filesystem may pass that question on to a mount of ours below it, so
//! the answer also names the thread that asked.

use std::ffi::OsStr;

use crate::Result;
use crate::fs::ROOT;
use crate::fuse::table::{self, MountEntry};
use crate::os::random_uuid;
use crate::store::Ino;

const UNNUMBERED: &str = "unnumbered";

/// The kernel checks no permission for an attribute in this namespace, and no image can store it.
const ATTRIBUTE: &str = "system.stratafs.socket";

/// The name of one daemon's socket.
#[derive(Clone)]
pub(in crate::fuse) struct SocketName(String);

impl SocketName {
    /// A new name for the daemon of the filesystem with this `major:minor`.
    pub fn new(device: Option<&str>) -> Result<SocketName> {
        let prefix = prefix(device.unwrap_or(UNNUMBERED));
        Ok(SocketName(format!("{prefix}{}", random_uuid()?.simple())))
    }

    pub fn name(&self) -> &str {
        &self.0
    }

    /// The value of an extended attribute, if it is the one by which `thread` asks for this name.
    pub fn as_xattr(&self, file: Ino, name: &OsStr, thread: u32) -> Option<Vec<u8>> {
        (file == ROOT && name == ATTRIBUTE).then(|| format!("{thread} {}", self.0).into_bytes())
    }
}

fn prefix(device: &str) -> String {
    format!("stratafs/{device}/")
}

/// The sockets on which the daemon of `mount` may listen. The mount itself is asked only if the
/// caller gets that far, and some daemon has no number.
pub(super) fn candidates(mount: &MountEntry) -> Result<impl Iterator<Item = Vec<u8>>> {
    let sockets = table::read("/proc/net/unix")?;
    let named = |device: &str| -> Vec<Vec<u8>> {
        let prefix = prefix(device);
        table::lines(&sockets)
            .filter_map(|line| line.rsplit(|&byte| byte == b' ').next()?.strip_prefix(b"@"))
            .filter(|socket| socket.starts_with(prefix.as_bytes()))
            .map(<[u8]>::to_vec)
            .collect()
    };
    let (numbered, unnumbered) = (named(&mount.device), named(UNNUMBERED));
    let asked = std::iter::once_with(move || match unnumbered.is_empty() {
        true => None,
        false => ask(mount).filter(|name| unnumbered.contains(name)),
    });
    Ok(numbered.into_iter().chain(asked.flatten()))
}

/// The name that a mount's own daemon gives.
fn ask(mount: &MountEntry) -> Option<Vec<u8>> {
    let mut answer = [0; 128];
    let length = rustix::fs::lgetxattr(&mount.point, ATTRIBUTE, &mut answer[..]).ok()?;
    let (asker, name) = str::from_utf8(answer.get(..length)?).ok()?.split_once(' ')?;
    // This thread has a number in each PID namespace that it is in.
    let status = table::read("/proc/thread-self/status").ok()?;
    let numbers = table::lines(&status).find_map(|line| line.strip_prefix(b"NSpid:"))?;
    let is_us = numbers.split(u8::is_ascii_whitespace).any(|number| number == asker.as_bytes());
    is_us.then(|| name.into())
}
