//! One version of the files, both as a filesystem and as the pointers that lie under it.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::format::inode::{INODE_TABLE, Inode, RECORD_SIZE, RECORDS_PER_BLOCK};
use crate::format::log::Patch;
use crate::format::pointer::FileEntry;
use crate::fs::{Attr, Fs};
use crate::layers::tree::disk::Disk;
use crate::layers::tree::interface::Lease;
use crate::layers::tree::walk;
use crate::store::Ino;
use crate::volume::stack;
use crate::{Error, Result};

pub(super) struct Side {
    pub fs: Fs,
    pub disk: Disk,
    pub table: FileEntry,
    inodes: FileEntry,
    /// The blocks of files that the intent log changes. Only `fs` shows those changes.
    logged: BTreeSet<(Ino, u64)>,
    /// The inodes of those files, and those whose records the log changes.
    pub logged_inodes: BTreeSet<Ino>,
}

impl Side {
    pub fn open(lease: &Arc<Lease>, table: FileEntry, logged: &[Patch]) -> Result<Side> {
        let root = lease.root.showing(table, 0);
        let disk = Disk::new(lease.clone(), &root);
        let inode = |patch: &Patch| match patch.file {
            INODE_TABLE => {
                Ino(patch.index * RECORDS_PER_BLOCK + (patch.offset / RECORD_SIZE) as u64)
            }
            file => file,
        };
        Ok(Side {
            inodes: walk::entry(&disk, &table, INODE_TABLE)?,
            fs: stack::open_above(lease.clone(), lease.header.clone(), root, logged)?,
            disk,
            table,
            logged: logged.iter().map(|patch| (patch.file, patch.index)).collect(),
            logged_inodes: logged.iter().map(inode).collect(),
        })
    }

    pub fn entry(&self, ino: Ino) -> Result<FileEntry> {
        walk::entry(&self.disk, &self.table, ino)
    }

    /// The record of an inode, unless it is free or an orphan. The log changes no kind, link or parent.
    pub fn inode(&self, ino: Ino) -> Result<Option<Inode>> {
        Ok(walk::inode(&self.disk, &self.inodes, ino)?.filter(|inode| inode.links > 0))
    }

    pub fn logged_blocks(&self, ino: Ino) -> impl Iterator<Item = u64> {
        self.logged.range((ino, 0)..=(ino, u64::MAX)).map(|&(_, index)| index)
    }

    pub fn child(&self, dir: Ino, name: &[u8]) -> Result<Option<Attr>> {
        match self.fs.lookup(dir, name) {
            Err(Error::Refused(libc::ENOENT)) => Ok(None),
            found => found.map(Some),
        }
    }
}
