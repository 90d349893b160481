//! Finds a stratafs mount in the kernel's table, without a request to a daemon that may be dead.

use std::ffi::OsStr;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;

use crate::text::escape_path;
use crate::{Error, Result};

pub(super) const TYPE: &str = "fuse.stratafs";

/// One stratafs mount.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Entry {
    /// `major:minor`, which no other filesystem has while this one is mounted.
    pub device: String,
    pub point: PathBuf,
    pub image: PathBuf,
    /// The user who mounted it.
    pub owner: u32,
}

impl Entry {
    /// The stratafs mount whose mount point is `path`, if there is one.
    pub fn at(path: &Path) -> Result<Option<Entry>> {
        // A trailing `/.` would ask the daemon for permission to search.
        let plain: PathBuf = path.components().collect();
        let handle = open(&plain, OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty())
            .map_err(|cause| Error::io(escape_path(path), cause))?;
        let fd = handle.as_raw_fd();
        let link = format!("/proc/self/fd/{fd}");
        let resolved = std::fs::read_link(&link).map_err(|cause| needs_proc(&link, cause))?;
        let details = read(&format!("/proc/self/fdinfo/{fd}"))?;
        let id = lines(&details).find_map(|line| line.strip_prefix(b"mnt_id:\t"));
        let table = read("/proc/self/mountinfo")?;
        let line = lines(&table).find(|line| line.split(|&byte| byte == b' ').next() == id);
        Ok(line.and_then(Entry::parse).filter(|entry| entry.point == resolved))
    }

    /// Reads a line in the format of proc_pid_mountinfo(5).
    fn parse(line: &[u8]) -> Option<Entry> {
        let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
        let [_, _, device, _, point, .., b"-", kind, source, options] = fields[..] else {
            return None;
        };
        let mut options = str::from_utf8(options).ok()?.split(',');
        let owner = options.find_map(|option| option.strip_prefix("user_id="))?.parse().ok()?;
        let device = str::from_utf8(device).ok()?.to_owned();
        let entry = Entry { device, point: unescape(point), image: unescape(source), owner };
        (kind == TYPE.as_bytes()).then_some(entry)
    }

    /// Whether the daemon has died. Unlike `stat`, `statfs` is never answered from a cache.
    pub fn is_dead(&self) -> bool {
        let answer = nix::sys::statfs::statfs(&self.point);
        matches!(answer, Err(Errno::ENOTCONN | Errno::ECONNABORTED))
    }
}

/// The contents of a file under `/proc`.
pub(super) fn read(path: &str) -> Result<Vec<u8>> {
    std::fs::read(path).map_err(|cause| needs_proc(path, cause))
}

pub(super) fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b'\n')
}

fn needs_proc(path: &str, cause: std::io::Error) -> Error {
    Error::Unusable(format!("{path}: {cause}; mount /proc"))
}

/// Undoes the kernel's escapes, which are a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    loop {
        let (byte, rest) = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a & 7) << 6 | (b & 7) << 3 | c & 7, rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsStr::from_bytes(&bytes).into(),
        };
        bytes.push(byte);
        field = rest;
    }
}
