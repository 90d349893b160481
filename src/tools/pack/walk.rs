//! Goes through a tree of the host, depth first and by the bytes of the names. A directory's files
//! come before its subdirectories, so that they lie together in the image.
//!
//! It holds one descriptor and follows no symbolic link, so a tree may be of any depth. Its memory
//! is the names of the directories that it is in.

use std::ffi::CString;
use std::fs::File;
use std::io;

use rustix::fs::{AtFlags, FileType, Mode, OFlags, RawDir, openat, statat};
use rustix::io::Errno;

use crate::tools::make::staging::{FileId, identity};

const LISTING_BYTES: usize = 32 << 10;

struct SourceLevel {
    /// The entries still to visit, last first.
    rest: Vec<(CString, FileType)>,
    path_length: usize,
    identity: FileId,
}

pub(super) struct SourceWalk {
    /// The directory of the last level.
    pub dir: File,
    /// Of the current entry, from the top.
    pub path: Vec<u8>,
    levels: Vec<SourceLevel>,
    /// Only a file's owner may read it without changing its access time.
    no_atime: OFlags,
    listing: Vec<u8>,
}

impl SourceWalk {
    pub fn new(top: &File) -> io::Result<SourceWalk> {
        let mut walk = SourceWalk {
            dir: top.try_clone()?,
            path: Vec::new(),
            levels: Vec::new(),
            no_atime: OFlags::NOATIME,
            listing: Vec::with_capacity(LISTING_BYTES),
        };
        let top = walk.open(&c".".into(), FileType::Directory)?;
        walk.enter(top).map(|()| walk)
    }

    /// Makes the entries of a directory, which is the current entry, the next to be visited.
    pub fn enter(&mut self, dir: File) -> io::Result<()> {
        let mut rest = Vec::new();
        let mut entries = RawDir::new(&dir, self.listing.spare_capacity_mut());
        while let Some(entry) = entries.next().transpose()? {
            if !matches!(entry.file_name().to_bytes(), b"." | b"..") {
                let (name, mut kind) = (entry.file_name().to_owned(), entry.file_type());
                if kind == FileType::Unknown {
                    // An error shows again when the entry is opened.
                    let status = statat(&dir, &name, AtFlags::SYMLINK_NOFOLLOW);
                    kind = status.map_or(kind, |status| FileType::from_raw_mode(status.st_mode));
                }
                rest.push((name, kind));
            }
        }
        // An empty directory may lack the permission to get out of it again.
        if !rest.is_empty() {
            let is_directory = |kind| kind == FileType::Directory;
            rest.sort_unstable_by(|a, b| (is_directory(b.1), &b.0).cmp(&(is_directory(a.1), &a.0)));
            let identity = identity(&dir.metadata()?);
            self.levels.push(SourceLevel { rest, path_length: self.path.len(), identity });
            self.dir = dir;
        }
        Ok(())
    }

    /// Moves to the next entry, and returns its name and type.
    pub fn advance(&mut self) -> io::Result<Option<(CString, FileType)>> {
        while let Some(level) = self.levels.last_mut() {
            self.path.truncate(level.path_length);
            let Some((name, kind)) = level.rest.pop() else {
                self.leave()?;
                continue;
            };
            if !self.path.is_empty() {
                self.path.push(b'/');
            }
            self.path.extend(name.as_bytes());
            return Ok(Some((name, kind)));
        }
        Ok(None)
    }

    fn leave(&mut self) -> io::Result<()> {
        self.levels.pop();
        let Some(parent) = self.levels.last() else { return Ok(()) };
        self.dir = openat(&self.dir, c"..", OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?.into();
        if identity(&self.dir.metadata()?) != parent.identity {
            return Err(io::Error::other("it moved while it was read"));
        }
        Ok(())
    }

    /// Opens the current entry: a file or a directory to be read, and the rest only as a path.
    pub fn open(&mut self, name: &CString, kind: FileType) -> io::Result<File> {
        let flags = match kind {
            FileType::Directory => OFlags::DIRECTORY,
            FileType::RegularFile => OFlags::NONBLOCK | OFlags::NOCTTY,
            _ => OFlags::PATH,
        } | OFlags::NOFOLLOW
            | OFlags::CLOEXEC;
        match openat(&self.dir, name, flags | self.no_atime, Mode::empty()) {
            Err(Errno::PERM) if !self.no_atime.is_empty() => {
                self.no_atime = OFlags::empty();
                self.open(name, kind)
            }
            opened => Ok(opened?.into()),
        }
    }

    /// About how many entries are left. It passes over what it cannot read.
    pub fn count(mut self) -> u64 {
        let mut count = 0;
        while let Ok(Some((name, kind))) = self.advance() {
            count += 1;
            if kind == FileType::Directory {
                let _ = self.open(&name, kind).and_then(|dir| self.enter(dir));
            }
        }
        count
    }
}
