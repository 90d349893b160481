//! Attributes: reading them, setting them, and keeping the times.

use std::time::SystemTime;

use super::table::Node;
use super::{Caller, Fs, Kind, Op};
use crate::Result;
use crate::pages::{Mark, SpaceUse};
use crate::store::{BLOCK_SIZE, Ino};

/// Under [`Atime::Relative`], an access time this old is renewed in any case.
const DAY_SECONDS: i64 = 24 * 60 * 60;

/// When reading a file renews its access time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Atime {
    /// If the file has changed since, or a day has passed: `relatime`.
    #[default]
    Relative,
    /// `noatime`.
    Never,
    /// `strictatime`.
    Always,
}

/// What `stat` reports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attr {
    /// Stable for the inode's life.
    pub ino: Ino,
    /// Tells apart the inodes that have had this number.
    pub generation: u32,
    /// What the inode is.
    pub kind: Kind,
    /// The low twelve bits of the mode.
    pub permissions: u16,
    /// The count of hard links.
    pub links: u32,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// A device's number, in the kernel's 32-bit encoding.
    pub rdev: u32,
    /// In bytes.
    pub size: u64,
    /// The space that the contents take, in units of 512 bytes.
    pub blocks: u64,
    /// The last access.
    pub atime: SystemTime,
    /// The last change of the contents.
    pub mtime: SystemTime,
    /// The last change of any kind.
    pub ctime: SystemTime,
    /// The inode's birth.
    pub btime: SystemTime,
}

/// The attributes to change.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct SetAttr {
    /// The low twelve bits of the mode.
    pub permissions: Option<u16>,
    /// The owner.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// Cuts a regular file short, or extends it with a hole.
    pub size: Option<u64>,
    /// The time of the last access.
    pub atime: Option<SystemTime>,
    /// The time of the last change of the contents. A new size makes it now, by default.
    pub mtime: Option<SystemTime>,
    /// The time of the last change of any kind: now, by default.
    pub ctime: Option<SystemTime>,
    /// Who asks, which decides what a new size or owner does to the setuid and setgid bits.
    pub caller: Caller,
}

impl Node {
    pub fn attr(&self) -> Attr {
        let is_device = matches!(self.kind, Kind::CharDevice | Kind::BlockDevice);
        // Programs take a file with no blocks for one hole, so inline data counts as a block.
        let blocks = match self.kind {
            Kind::Directory => self.blocks.max(1),
            Kind::File if !self.inline_data.is_empty() => 1,
            _ => self.blocks,
        };
        Attr {
            ino: self.ino,
            generation: self.generation,
            kind: self.kind,
            permissions: self.permissions,
            links: self.links,
            uid: self.uid,
            gid: self.gid,
            rdev: if is_device { self.extra } else { 0 },
            size: if self.kind == Kind::Directory { blocks * BLOCK_SIZE as u64 } else { self.size },
            blocks: blocks * (BLOCK_SIZE as u64 / 512),
            atime: self.atime.into(),
            mtime: self.mtime.into(),
            ctime: self.ctime.into(),
            btime: self.btime.into(),
        }
    }
}

impl Op<'_, '_> {
    /// Stores an inode whose attributes have changed.
    pub fn store_changed(&mut self, node: &mut Node) -> Result<()> {
        node.ctime = self.now;
        self.store(node, Mark::Structure)
    }

    /// Stores an inode whose contents have changed.
    pub fn store_modified(&mut self, node: &mut Node, mark: Mark) -> Result<()> {
        (node.mtime, node.ctime) = (self.now, self.now);
        self.store(node, mark)
    }

    /// Renews the access time of an inode that has been read, if `policy` says so.
    pub fn accessed(&mut self, node: &mut Node, policy: Atime) -> Result<()> {
        let due = match policy {
            _ if node.ino.snapshot_id() != 0 => false,
            Atime::Never => false,
            Atime::Always => true,
            Atime::Relative => {
                node.atime <= node.mtime.max(node.ctime)
                    || self.now.seconds.saturating_sub(node.atime.seconds) >= DAY_SECONDS
            }
        };
        // A file with an mtime in the future would otherwise be dirtied by every read.
        if !due
            || (policy == Atime::Relative
                && node.atime > node.ctime
                && node.atime.seconds == self.now.seconds)
        {
            return Ok(());
        }
        node.atime = self.now;
        self.store(node, Mark::Times)
    }
}

impl Fs {
    /// The attributes of an inode.
    pub fn getattr(&self, ino: Ino) -> Result<Attr> {
        if ino == super::SNAPSHOTS {
            return self.snapshots_attr();
        }
        self.run(ino, SpaceUse::Optional, |op| Ok(op.load(ino)?.attr()))
    }

    /// Changes attributes, and returns them all.
    pub fn setattr(&self, ino: Ino, set: &SetAttr) -> Result<Attr> {
        let survey = set.size.map(|size| self.survey(ino, size..u64::MAX)).unwrap_or_default();
        self.run(ino, SpaceUse::Rewrite, |op| {
            let mut node = op.load(ino)?;
            if let Some(size) = set.size {
                op.truncate(&mut node, size)?;
                op.txn.add_survey(ino, &survey);
                op.drop_privileges_for_write(&mut node, set.caller)?;
                node.mtime = op.now;
            }
            if set.uid.or(set.gid).is_some() {
                op.drop_privileges_for_chown(&mut node, set.caller)?;
            }
            if let Some(permissions) = set.permissions {
                op.chmod(&mut node, permissions)?;
            }
            node.uid = set.uid.unwrap_or(node.uid);
            node.gid = set.gid.unwrap_or(node.gid);
            node.atime = set.atime.map_or(node.atime, Into::into);
            node.mtime = set.mtime.map_or(node.mtime, Into::into);
            node.ctime = set.ctime.map_or(op.now, Into::into);
            let only_times =
                set.size.is_none() && set.permissions.is_none() && set.uid.or(set.gid).is_none();
            op.store(&node, if only_times { Mark::Times } else { Mark::Structure })?;
            Ok(node.attr())
        })
    }
}
