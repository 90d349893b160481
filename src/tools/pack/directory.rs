//! A directory of the host as a source.
//!
//! A small file costs five system calls: open, stat, the list of its attributes, read and close.

use std::ffi::{CString, OsStr};
use std::fs::{File, Metadata};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::{self as host, FileType, SeekFrom};
use rustix::io::Errno;

use super::feed::{Feed, device_number};
use super::walk::SourceWalk;
use crate::format::inode::Time;
use crate::format::xattr::{MAX_VALUE, Xattrs};
use crate::fs::{Imported, Kind};
use crate::store::BLOCK_SIZE;
use crate::text::escape_path;
use crate::tools::links::Links;
use crate::tools::make::staging::{FileId, identity};
use crate::{Error, Result};

/// The bytes first offered for the names of extended attributes.
const SHORT_LIST: usize = 256;

/// How to ask for extended attributes. A descriptor that is only a path cannot be asked.
enum XattrHandle<'a> {
    Open(&'a File),
    Named(PathBuf),
}

struct DirectoryReader<'a> {
    top: &'a Path,
    walk: SourceWalk,
    images: &'a [FileId],
    /// The first path of each inode with names still to come.
    linked: Links<FileId, Vec<u8>>,
    feed: &'a mut Feed,
    /// Linux limits a value, and a list of names, to this length.
    buffer: Vec<u8>,
}

/// Feeds the tree under `top`, which is open as `dir`, except for the files that are `images`.
pub(super) fn read(
    top: &Path,
    dir: File,
    metadata: &Metadata,
    images: &[FileId],
    feed: &mut Feed,
) -> Result<()> {
    let walk = SourceWalk::new(&dir).map_err(|cause| explain(top, &cause))?;
    if feed.progress.is_shown()
        && let Ok(ahead) = SourceWalk::new(&dir)
    {
        let progress = feed.progress.clone();
        // Without this thread the bar stays a spinner.
        let _ = std::thread::Builder::new().spawn(move || progress.set_total(ahead.count()));
    }
    let (linked, buffer) = (Links::default(), vec![0; MAX_VALUE]);
    let mut reader = DirectoryReader { top, walk, images, linked, feed, buffer };
    reader.read_all(&dir, metadata).map_err(|cause| explain(&reader.host_path(), &cause))
}

fn explain(path: &Path, cause: &io::Error) -> Error {
    let problem = match cause.kind() {
        ErrorKind::PermissionDenied => "permission denied; pack as a user who may read it".into(),
        ErrorKind::NotFound | ErrorKind::UnexpectedEof => {
            "it went or shrank while it was read; pack a tree that nothing changes".into()
        }
        _ => cause.to_string(),
    };
    Error::Unusable(format!("{}: {problem}", escape_path(path)))
}

impl DirectoryReader<'_> {
    fn host_path(&self) -> PathBuf {
        self.top.join(OsStr::from_bytes(&self.walk.path))
    }

    fn read_all(&mut self, top: &File, metadata: &Metadata) -> io::Result<()> {
        let root = self.describe(metadata, &XattrHandle::Open(top))?;
        self.feed.inode(b"", root)?;
        while let Some((name, kind)) = self.walk.advance()? {
            self.read_entry(&name, kind)?;
            self.feed.progress.advance(1);
        }
        Ok(())
    }

    fn read_entry(&mut self, name: &CString, listed: FileType) -> io::Result<()> {
        let file = self.walk.open(name, listed)?;
        let metadata = file.metadata()?;
        let kind = FileType::from_raw_mode(metadata.mode());
        if kind == FileType::RegularFile && self.images.contains(&identity(&metadata)) {
            return Ok(());
        } else if let Some(first) = self.earlier_name(&metadata) {
            return self.feed.link(&self.walk.path, first);
        }
        let is_readable = |kind| matches!(kind, FileType::RegularFile | FileType::Directory);
        // What is mounted on an entry may be of another type than the entry.
        if is_readable(kind) && !is_readable(listed) {
            return self.read_entry(name, kind);
        }
        let handle = if is_readable(listed) {
            XattrHandle::Open(&file)
        } else {
            XattrHandle::Named(self.path_to(name))
        };
        let mut inode = self.describe(&metadata, &handle)?;
        if kind == FileType::Symlink {
            inode.target = host::readlinkat(&file, c"", Vec::new())?.into_bytes();
        }
        self.feed.inode(&self.walk.path, inode)?;
        match kind {
            FileType::Directory => self.walk.enter(file),
            FileType::RegularFile => self.read_data(&file, &metadata),
            _ => Ok(()),
        }
    }

    /// A path of the current entry that is short enough for the host.
    fn path_to(&self, name: &CString) -> PathBuf {
        let whole = self.host_path();
        if whole.as_os_str().len() < libc::PATH_MAX as usize {
            return whole;
        }
        let dir = PathBuf::from(format!("/proc/self/fd/{}", self.walk.dir.as_raw_fd()));
        dir.join(OsStr::from_bytes(name.as_bytes()))
    }

    fn earlier_name(&mut self, metadata: &Metadata) -> Option<Vec<u8>> {
        if metadata.is_dir() || metadata.nlink() < 2 {
            return None;
        }
        let earlier = self.linked.meet(identity(metadata));
        if earlier.is_none() {
            self.linked.remember(identity(metadata), metadata.nlink(), self.walk.path.clone());
        }
        earlier.map(|(first, _)| first)
    }

    fn describe(&mut self, metadata: &Metadata, handle: &XattrHandle<'_>) -> io::Result<Imported> {
        let kind = Kind::from_code((metadata.mode() >> 12) as u8);
        let kind = kind.filter(|&kind| kind != Kind::Xattrs);
        let (major, minor) = (host::major(metadata.rdev()), host::minor(metadata.rdev()));
        Ok(Imported {
            kind: kind.ok_or_else(|| io::Error::other("it is of no known type"))?,
            permissions: (metadata.mode() & 0o7777) as u16,
            uid: metadata.uid(),
            gid: metadata.gid(),
            rdev: device_number(major.into(), minor.into())?,
            size: metadata.len(),
            target: Vec::new(),
            atime: Time::from(metadata.accessed()?),
            mtime: Time::from(metadata.modified()?),
            xattrs: self.xattrs(handle)?,
        })
    }

    fn xattrs(&mut self, handle: &XattrHandle<'_>) -> io::Result<Xattrs> {
        let mut xattrs = Xattrs::new();
        let list = |buffer: &mut [u8]| match handle {
            XattrHandle::Open(file) => host::flistxattr(file, buffer),
            XattrHandle::Named(path) => host::llistxattr(path, buffer),
        };
        // The kernel allocates as much as it is offered, and most files have no attributes.
        let length = match list(&mut self.buffer[..SHORT_LIST]) {
            Err(Errno::NOTSUP) => 0,
            Err(Errno::RANGE) => list(&mut self.buffer)?,
            listed => listed?,
        };
        let names = self.buffer[..length].to_vec();
        for name in names.split(|&byte| byte == 0).filter(|name| !name.is_empty()) {
            let got = match handle {
                XattrHandle::Open(file) => host::fgetxattr(file, name, &mut self.buffer[..]),
                XattrHandle::Named(path) => host::lgetxattr(path, name, &mut self.buffer[..]),
            };
            if got != Err(Errno::NODATA) {
                let value = self.buffer[..got?].to_vec();
                self.feed.keep_xattr(&mut xattrs, &self.walk.path, name, value);
            }
        }
        Ok(xattrs)
    }

    fn read_data(&mut self, file: &File, metadata: &Metadata) -> io::Result<()> {
        let size = metadata.len();
        let is_one_block = size <= BLOCK_SIZE as u64 && metadata.blocks() > 0;
        let mut done = 0;
        while done < size {
            let run = if is_one_block { 0..size } else { next_data(file, done..size)? };
            done = run.end;
            self.feed.data(run, |buffer, offset| file.read_exact_at(buffer, offset))?;
        }
        Ok(())
    }
}

/// The first run of data within `rest`, or an empty one at its end.
fn next_data(file: &File, rest: Range<u64>) -> io::Result<Range<u64>> {
    let start = match host::seek(file, SeekFrom::Data(rest.start)) {
        Ok(start) if start < rest.end => start.max(rest.start),
        Err(Errno::NXIO) if file.metadata()?.len() < rest.end => {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(_) | Err(Errno::NXIO) => return Ok(rest.end..rest.end),
        Err(Errno::INVAL | Errno::NOTSUP | Errno::SPIPE) => return Ok(rest),
        Err(cause) => return Err(cause.into()),
    };
    let hole = host::seek(file, SeekFrom::Hole(start))?;
    Ok(start..if hole > start { hole.min(rest.end) } else { rest.end })
}
