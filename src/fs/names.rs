//! Looking names up, listing them, making them and removing them.

use super::directory::Found;
use super::privileges::SETGID;
use super::table::Node;
use super::{Atime, Attr, Fs, Kind, Op, ROOT, SNAPSHOTS, SNAPSHOTS_NAME, TimeFrom};
use crate::error::{ensure, refuse_if};
use crate::format::bucket::END_POSITION;
use crate::format::inode::{Inode, MAX_SYMLINK};
use crate::pages::{Mark, SpaceUse};
use crate::store::Ino;
use crate::{Error, Result};

/// The `readdir` offsets that `.` and `..` take, before the first position.
pub(super) const DOTS: u64 = 2;

/// An inode to make.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NewInode<'a> {
    /// What it is.
    pub kind: Kind,
    /// The low twelve bits of the mode.
    pub permissions: u16,
    /// Permissions to take away, unless the directory has a default ACL.
    pub umask: u16,
    /// The owner.
    pub uid: u32,
    /// The group, unless the directory hands down its own.
    pub gid: u32,
    /// A device's number.
    pub rdev: u32,
    /// A symbolic link's target.
    pub target: &'a [u8],
}

impl NewInode<'_> {
    /// An inode that belongs to root.
    pub fn new(kind: Kind, permissions: u16) -> Self {
        NewInode { kind, permissions, umask: 0, uid: 0, gid: 0, rdev: 0, target: &[] }
    }
}

/// One entry of a listing.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct DirEntry<'a> {
    /// The offset from which a listing goes on after this entry, whatever changes meanwhile.
    pub next: u64,
    /// The inode.
    pub ino: Ino,
    /// What it is.
    pub kind: Kind,
    /// Its name here.
    pub name: &'a [u8],
}

impl Op<'_, '_> {
    /// The entry called `name`, and its inode.
    pub fn child(&mut self, dir: &Node, name: &[u8]) -> Result<Option<(Found, Node)>> {
        let Some(found) = self.find(dir, name)? else { return Ok(None) };
        let node = self.load_linked(found.ino, found.kind)?;
        ensure(node.links > 0, "an entry names an inode that has no links")?;
        let is_home =
            node.kind != Kind::Directory || (node.parent == dir.ino && node.ino != dir.ino);
        ensure(is_home, "an entry names a directory that lies elsewhere")?;
        Ok(Some((found, node)))
    }

    pub fn existing_child(&mut self, dir: &Node, name: &[u8]) -> Result<(Found, Node)> {
        self.child(dir, name)?.ok_or(Error::Refused(libc::ENOENT))
    }

    /// Makes and stores an inode that belongs in `dir`, and has no entry yet.
    pub fn make(&mut self, dir: &Node, new: &NewInode<'_>) -> Result<Node> {
        let (permissions, acls) = self.inherit(dir, new)?;
        let mut inode = Inode::new(new.kind, permissions, dir.ino, self.now);
        (inode.uid, inode.gid) = (new.uid, new.gid);
        if dir.permissions & SETGID != 0 {
            inode.gid = dir.gid;
            inode.permissions |= if new.kind == Kind::Directory { SETGID } else { 0 };
        }
        let mut node = self.allocate(inode)?;
        match new.kind {
            Kind::CharDevice | Kind::BlockDevice => node.extra = new.rdev,
            Kind::Symlink => {
                refuse_if(new.target.is_empty(), libc::ENOENT)?;
                refuse_if(new.target.len() as u64 > MAX_SYMLINK, libc::ENAMETOOLONG)?;
                self.write_bytes(&mut node, 0, new.target)?;
            }
            Kind::Xattrs => return Err(Error::Refused(libc::EINVAL)),
            _ => {}
        }
        self.store(&node, Mark::Structure)?;
        if !acls.is_empty() {
            self.put_xattrs(&mut node, &acls)?;
            self.store(&node, Mark::Structure)?;
        }
        Ok(node)
    }

    /// Gives the inode that `make` allocates its first name.
    pub fn create(
        &mut self,
        dir: Ino,
        name: &[u8],
        make: impl FnOnce(&mut Self, &Node) -> Result<Node>,
    ) -> Result<Node> {
        self.edit_directory(dir, |op, dir| {
            let node = make(op, dir)?;
            op.insert(dir, name, &node)?;
            dir.gain_child(&node).map(|()| node)
        })
    }

    /// Gives an inode that is not a directory one more name, and stores it.
    pub fn link(&mut self, node: &mut Node, dir: Ino, name: &[u8]) -> Result<()> {
        self.edit_directory(dir, |op, dir| {
            refuse_if(matches!(node.kind, Kind::Directory | Kind::Xattrs), libc::EPERM)?;
            op.insert(dir, name, node)?;
            if node.links == 0 {
                op.remove_orphan(node.ino)?;
            }
            node.gain_link()?;
            op.store_changed(node)
        })
    }

    /// Removes a name, if `allow` agrees to its kind. Returns its inode if that was its last.
    pub fn unlink(
        &mut self,
        dir: Ino,
        name: &[u8],
        allow: impl Fn(Kind) -> Result<()>,
    ) -> Result<Option<Ino>> {
        self.edit_directory(dir, |op, dir| {
            let (found, child) = op.existing_child(dir, name)?;
            allow(child.kind)?;
            refuse_if(child.kind == Kind::Directory && child.size > 0, libc::ENOTEMPTY)?;
            op.remove(dir, found)?;
            op.drop_link(dir, child)
        })
    }

    /// Notes that `child` has lost its entry in `dir`. Returns its number if that was its last.
    pub fn drop_link(&mut self, dir: &mut Node, mut child: Node) -> Result<Option<Ino>> {
        dir.lose_child(&child);
        child.links = if child.kind == Kind::Directory { 0 } else { child.links - 1 };
        self.store_changed(&mut child)?;
        if child.links > 0 {
            return Ok(None);
        }
        self.add_orphan(&child).map(|()| Some(child.ino))
    }
}

impl Node {
    /// Counts the `..` of a new subdirectory.
    pub fn gain_child(&mut self, child: &Node) -> Result<()> {
        if child.kind == Kind::Directory { self.gain_link() } else { Ok(()) }
    }

    pub fn lose_child(&mut self, child: &Node) {
        if child.kind == Kind::Directory && self.links > 2 {
            self.links -= 1;
        }
    }

    fn gain_link(&mut self) -> Result<()> {
        self.links = self.links.checked_add(1).ok_or(Error::Refused(libc::EMLINK))?;
        Ok(())
    }
}

impl Fs {
    /// The attributes of what `name` stands for in `dir`.
    pub fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Attr> {
        let leaves_snapshot = name == b".." && dir != ROOT && dir.in_snapshot(0) == ROOT;
        if dir == SNAPSHOTS {
            return self.lookup_snapshot(name);
        } else if leaves_snapshot || (dir == ROOT && name == SNAPSHOTS_NAME) {
            return self.snapshots_attr();
        }
        self.run(dir, SpaceUse::Optional, |op| {
            if name == b"." {
                return Ok(op.load(dir)?.attr());
            }
            let dir = op.load_directory(dir)?;
            if name == b".." {
                refuse_if(dir.links == 0, libc::ENOENT)?;
                return Ok(op.load_linked(dir.parent, Kind::Directory)?.attr());
            }
            Ok(op.existing_child(&dir, name)?.1.attr())
        })
        .inspect(|attr| self.prefetch_after_lookup(attr.ino))
    }

    /// Shows `each` the entries from `offset` on, `.` and `..` first, until it returns false.
    pub fn readdir(
        &self,
        dir: Ino,
        offset: u64,
        each: impl FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        self.readdir_with(dir, offset, self.atime(), each)
    }

    /// As [`Fs::readdir`], with another policy for the access time.
    pub(crate) fn readdir_with(
        &self,
        dir: Ino,
        offset: u64,
        atime: Atime,
        each: impl FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        if dir == SNAPSHOTS {
            self.list_snapshots(offset, each);
            return Ok(());
        }
        self.reported(dir, self.list(dir, offset, atime, each))
    }

    pub(super) fn list(
        &self,
        ino: Ino,
        offset: u64,
        atime: Atime,
        mut each: impl FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        let parent = self.transact(SpaceUse::Optional, TimeFrom::Clock, |op| {
            let mut dir = op.load_directory(ino)?;
            op.accessed(&mut dir, atime).map(|()| dir.parent)
        })?;
        for (next, ino, name) in [(1, ino, "."), (DOTS, parent, "..")] {
            if offset < next
                && !each(DirEntry { next, ino, kind: Kind::Directory, name: name.as_bytes() })
            {
                return Ok(());
            }
        }
        let mut from = offset.saturating_sub(DOTS);
        while from < END_POSITION {
            let bucket = self.transact(SpaceUse::Optional, TimeFrom::Clock, |op| {
                let dir = op.load_directory(ino)?;
                (dir.size > 0).then(|| op.bucket_at(&dir, from)).transpose()
            })?;
            let Some(bucket) = bucket else { break };
            self.prefetch_for_listing(ino, &bucket);
            for entry in bucket.entries(from..END_POSITION) {
                let entry = entry?;
                let next = DOTS + entry.position + 1;
                if !each(DirEntry {
                    next,
                    ino: entry.ino.beside(ino),
                    kind: entry.kind,
                    name: entry.name,
                }) {
                    return Ok(());
                }
            }
            from = bucket.positions().end;
        }
        Ok(())
    }

    /// Makes an inode of any kind, called `name` in `dir`.
    pub fn create(&self, dir: Ino, name: &[u8], new: &NewInode<'_>) -> Result<Attr> {
        self.run(dir, SpaceUse::Growth, |op| {
            Ok(op.create(dir, name, |op, dir| op.make(dir, new))?.attr())
        })
    }

    /// Makes a regular file with no name, as if in `dir`. Its lookup count is one, and it goes
    /// when that is forgotten, unless [`Fs::link`] has named it.
    pub fn create_unnamed(&self, dir: Ino, new: &NewInode<'_>) -> Result<Attr> {
        refuse_if(new.kind != Kind::File, libc::EINVAL)?;
        let attr = self.run(dir, SpaceUse::Growth, |op| {
            let dir = op.load_directory(dir)?;
            let mut node = op.make(&dir, new)?;
            node.links = 0;
            op.store(&node, Mark::Structure)?;
            op.add_orphan(&node).map(|()| node.attr())
        })?;
        self.remember_unnamed(attr.ino);
        Ok(attr)
    }

    /// Gives an inode that is not a directory one more name.
    pub fn link(&self, ino: Ino, dir: Ino, name: &[u8]) -> Result<Attr> {
        refuse_if(ino.snapshot_id() != dir.snapshot_id(), libc::EXDEV)?;
        let may_be_in_use = self.lookups.may_be_in_use(ino);
        let attr = self.run(dir, SpaceUse::Growth, |op| {
            let mut node = op.load(ino)?;
            // An orphan that nobody uses is being freed, and part of it may be gone.
            refuse_if(node.links == 0 && !may_be_in_use, libc::ESTALE)?;
            node.parent = dir;
            op.link(&mut node, dir, name).map(|()| node.attr())
        })?;
        self.lookups.adopted(ino);
        Ok(attr)
    }

    /// Removes a name of something that is not a directory.
    pub fn unlink(&self, dir: Ino, name: &[u8]) -> Result<()> {
        let allow = |kind| refuse_if(kind == Kind::Directory, libc::EISDIR);
        self.run(dir, SpaceUse::Removal, |op| op.unlink(dir, name, allow))
            .map(|ino| self.orphaned(ino))
    }

    /// Removes an empty directory.
    pub fn rmdir(&self, dir: Ino, name: &[u8]) -> Result<()> {
        let allow = |kind| refuse_if(kind != Kind::Directory, libc::ENOTDIR);
        self.run(dir, SpaceUse::Removal, |op| op.unlink(dir, name, allow))
            .map(|ino| self.orphaned(ino))
    }
}
