//! Opens directories, and fills the reply to a request for their entries.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use fuser::{FileHandle, FopenFlags, Generation, OpenFlags, ReplyDirectoryPlus};
use parking_lot::Mutex;
use rustc_hash::FxHashSet;

use super::arguments::keeps_atime;
use super::cookies::Cookies;
use super::nodes::Nodes;
use super::replies::{file_attr, generation, no_attr, ttl};
use crate::Result;
use crate::fs::{Atime, Attr, DirEntry, Fs, Kind, SNAPSHOTS};
use crate::store::Ino;

/// The handle of a directory that was opened with `O_NOATIME`. All others have 0.
const UNTIMED: FileHandle = FileHandle(1);

#[derive(Default)]
pub(super) struct Listings {
    cookies: Cookies,
    /// The directories that have got another parent since the kernel first had them. It would go on
    /// showing the old one as `..` in a listing that it has cached.
    moved: Mutex<FxHashSet<Ino>>,
}

impl Listings {
    /// Notes that `name` has come to `dir` from another directory.
    pub fn note_arrival(&self, fs: &Fs, dir: Ino, name: &[u8]) {
        if let Ok(Attr { kind: Kind::Directory, ino, .. }) = fs.lookup(dir, name) {
            self.moved.lock().insert(ino);
        }
    }

    /// Drops what is known of a directory, unless the kernel `still_has` it.
    pub fn forget(&self, dir: Ino, still_has: impl FnOnce() -> bool) {
        let mut moved = self.moved.lock();
        if moved.contains(&dir) && !still_has() {
            moved.remove(&dir);
        }
    }

    /// The answer to an open of `dir`.
    pub fn open(&self, dir: Ino, flags: OpenFlags) -> (FileHandle, FopenFlags) {
        let mut caching = FopenFlags::FOPEN_KEEP_CACHE;
        caching.set(FopenFlags::FOPEN_CACHE_DIR, !self.moved.lock().contains(&dir));
        (if keeps_atime(flags) { UNTIMED } else { FileHandle(0) }, caching)
    }

    /// Offers `add` the entries after `cookie`, each with its own cookie as `next`, until it has no
    /// room. An error after the first entry is left for the next request to meet, because those
    /// already added must reach the kernel.
    pub fn list(
        &self,
        fs: &Fs,
        dir: Ino,
        handle: FileHandle,
        cookie: u64,
        mut add: impl FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        let mut offer = |entry: DirEntry<'_>, following| {
            add(DirEntry { next: self.cookies.cookie(dir, entry.next, following), ..entry })
        };
        // An entry's cookie depends on the entry after it, so each waits here for that one.
        let (mut waiting, mut name, mut has_room) = (None::<DirEntry<'_>>, Vec::new(), true);
        let each = |entry: DirEntry<'_>| {
            let DirEntry { next, ino, kind, .. } = entry;
            if let Some(before) = waiting.replace(DirEntry { next, ino, kind, name: &[] }) {
                has_room = offer(DirEntry { name: &name, ..before }, Some(next));
            }
            entry.name.clone_into(&mut name);
            has_room
        };
        let offset = self.cookies.offset(dir, cookie);
        let atime = if handle == UNTIMED { Atime::Never } else { fs.atime() };
        let result = fs.readdir_with(dir, offset, atime, each);
        let Some(last) = waiting else { return result };
        if has_room {
            // What could not be read may follow at once.
            offer(DirEntry { name: &name, ..last }, result.is_err().then_some(last.next + 1));
        }
        Ok(())
    }
}

/// Adds an entry with its attributes, if it fits. One whose inode is damaged is listed without.
/// So is one with an alias, which the listing would show as its number. The FORGET that this
/// brings is for an id that no longer counts.
pub(super) fn add_with_attr(
    fs: &Fs,
    nodes: &Nodes,
    reply: &mut ReplyDirectoryPlus,
    dir: Ino,
    entry: DirEntry<'_>,
    shown: impl Fn(Attr) -> Attr,
) -> bool {
    let counted = !matches!(entry.name, b"." | b"..") && nodes.issue(entry.ino) == entry.ino;
    let (attr, generation, ttl) = match counted.then(|| fs.getattr(entry.ino)) {
        Some(Ok(attr)) => (file_attr(&shown(attr)), generation(&attr), ttl(&attr)),
        _ => (no_attr(entry.ino, entry.kind), Generation(0), Duration::ZERO),
    };
    let ttl = if dir == SNAPSHOTS { Duration::ZERO } else { ttl };
    let name = OsStr::from_bytes(entry.name);
    let full = reply.add(attr.ino, entry.next, name, &ttl, &attr, generation);
    if counted && !full {
        fs.remember(entry.ino);
    }
    !full
}
