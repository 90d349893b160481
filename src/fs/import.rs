//! Building a tree whose attributes come from elsewhere.
//!
//! Nothing here reads the clock, hands a group or an ACL down, or changes a directory's times. The
//! caller's `now` becomes the time of birth and of the last change.

use super::table::Node;
use super::{Caller, Fs, Kind, Op, TimeFrom};
use crate::Result;
use crate::error::refuse_if;
use crate::format::inode::{Inode, MAX_FILE_SIZE, MAX_SYMLINK, MAX_XATTR_BYTES, Time};
use crate::format::pointer::{ENTRIES_PER_BLOCK, ENTRY_SIZE, FileEntry};
use crate::format::xattr::{self, MAX_VALUE, Xattrs};
use crate::pages::{Backing, Mark, SpaceUse};
use crate::store::Ino;

/// In a volume that is only a step in packing, a file laid out as a file table. It has the entries of
/// the files whose blocks lie elsewhere.
pub(crate) const IMPORTED_ENTRIES: Ino = Ino(4);

/// All that an inode has, except the bytes of a regular file.
#[derive(Clone, Debug)]
pub(crate) struct Imported {
    pub kind: Kind,
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    /// A device's number, in the kernel's 32-bit encoding.
    pub rdev: u32,
    /// Of a regular file, which starts as one hole.
    pub size: u64,
    /// A symbolic link's target.
    pub target: Vec<u8>,
    pub atime: Time,
    pub mtime: Time,
    /// An access ACL among them overrides the low nine bits of `permissions`.
    pub xattrs: Xattrs,
}

impl Imported {
    /// An empty inode that belongs to root.
    pub fn new(kind: Kind, permissions: u16, time: Time) -> Imported {
        Imported {
            kind,
            permissions,
            uid: 0,
            gid: 0,
            rdev: 0,
            size: 0,
            target: Vec::new(),
            atime: time,
            mtime: time,
            xattrs: Xattrs::new(),
        }
    }
}

impl Op<'_, '_> {
    /// Gives an inode the attributes of `new`, and stores it.
    fn take_attributes(&mut self, node: &mut Node, new: &Imported) -> Result<()> {
        node.permissions = if node.kind == Kind::Symlink { 0o777 } else { new.permissions };
        (node.uid, node.gid, node.atime, node.mtime) = (new.uid, new.gid, new.atime, new.mtime);
        let mut xattrs = Xattrs::new();
        for (name, value) in &new.xattrs {
            refuse_if(value.len() > MAX_VALUE, libc::E2BIG)?;
            if name.is_acl() {
                node.set_acl(&mut xattrs, name, value, Caller::Privileged)?;
            } else {
                xattrs.insert(name.clone(), value.clone());
            }
        }
        refuse_if(xattr::encode(&xattrs).len() as u64 > MAX_XATTR_BYTES, libc::E2BIG)?;
        if !xattrs.is_empty() {
            // The xattr inode must not get the number of an inode that is not stored yet.
            self.store(node, Mark::Structure)?;
        }
        self.put_xattrs(node, &xattrs)?;
        self.store_changed(node)
    }
}

impl Fs {
    /// From now on nothing is committed, until [`Fs::publish_import`] commits it all.
    pub(crate) fn begin_import(&self) -> Result<()> {
        self.pages.hold_commits()
    }

    pub(crate) fn publish_import(&self) -> Result<()> {
        self.pages.commit_held()
    }

    /// Leaves the volume at its last commit, and gives the host back the space that was written.
    pub(crate) fn abandon_import(self) -> Result<()> {
        self.pages.abandon_held()
    }

    /// Makes an inode, called `name` in `dir`.
    pub(crate) fn import(&self, dir: Ino, name: &[u8], new: &Imported, now: Time) -> Result<Ino> {
        self.transact(SpaceUse::Growth, TimeFrom::Import(now), |op| {
            let inode = Inode::new(new.kind, 0, dir, now);
            let mut node = op.create(dir, name, |op, _| op.allocate(inode))?;
            match new.kind {
                Kind::CharDevice | Kind::BlockDevice => node.extra = new.rdev,
                Kind::File => {
                    refuse_if(new.size > MAX_FILE_SIZE, libc::EFBIG)?;
                    node.size = new.size;
                }
                Kind::Symlink => {
                    refuse_if(new.target.is_empty() || new.target.contains(&0), libc::ENOLINK)?;
                    refuse_if(new.target.len() as u64 > MAX_SYMLINK, libc::ENOLINK)?;
                    op.write_bytes(&mut node, 0, &new.target)?;
                }
                _ => {}
            }
            op.take_attributes(&mut node, new).map(|()| node.ino)
        })
    }

    /// Notes the entry of a new regular file in [`IMPORTED_ENTRIES`]. The file can no longer be read.
    pub(crate) fn import_entry(&self, ino: Ino, entry: &FileEntry) -> Result<()> {
        let mut bytes = [0; ENTRY_SIZE];
        entry.encode(&mut bytes);
        let (index, slot) = (ino.0 / ENTRIES_PER_BLOCK, (ino.0 % ENTRIES_PER_BLOCK) as usize);
        self.transact(SpaceUse::Growth, TimeFrom::Clock, |op| {
            let mut node = op.load(ino)?;
            node.blocks = entry.blocks;
            let is_new = op.txn.page(IMPORTED_ENTRIES, index)?.is_zeros();
            let replaced = if is_new { Backing::Hole } else { Backing::Data };
            op.txn.patch(IMPORTED_ENTRIES, index, slot * ENTRY_SIZE, &bytes, replaced)?;
            op.store(&node, Mark::Structure)
        })
    }

    /// Replaces the attributes of a directory, which keeps its entries.
    pub(crate) fn import_over(&self, dir: Ino, new: &Imported, now: Time) -> Result<()> {
        self.transact(SpaceUse::Growth, TimeFrom::Import(now), |op| {
            let mut dir = op.load_directory(dir)?;
            op.take_attributes(&mut dir, new)
        })
    }

    /// Gives an inode that has a name, and is not a directory, one more.
    pub(crate) fn import_link(&self, ino: Ino, dir: Ino, name: &[u8], now: Time) -> Result<()> {
        self.transact(SpaceUse::Growth, TimeFrom::Import(now), |op| {
            let mut node = op.load(ino)?;
            op.link(&mut node, dir, name)
        })
    }

    /// Gives an entry of `dir` another name there, which must be free.
    pub(crate) fn import_rename(&self, dir: Ino, old: &[u8], new: &[u8], now: Time) -> Result<()> {
        self.transact(SpaceUse::Growth, TimeFrom::Import(now), |op| {
            op.edit_directory(dir, |op, dir| {
                let (found, child) = op.existing_child(dir, old)?;
                op.insert(dir, new, &child)?;
                op.remove(dir, found)
            })
        })
    }

    /// Removes a name of any kind. A directory must be empty.
    pub(crate) fn import_removal(&self, dir: Ino, name: &[u8], now: Time) -> Result<()> {
        self.transact(SpaceUse::Removal, TimeFrom::Import(now), |op| {
            op.unlink(dir, name, |_| Ok(()))
        })
        .map(|orphan| self.orphaned(orphan))
    }
}
