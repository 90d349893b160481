//! POSIX over `pages`: attributes, directories, links and orphans.
//!
//! An inode's number is the number of its file in `tree`. Each operation is one transaction of
//! `pages`, so it happens whole or not at all, and this layer needs no lock for what is on disk.
//! Permissions are the caller's to check: under a mount, the kernel does.

pub(crate) mod acl;
mod attr;
mod data;
mod directory;
mod footprint;
mod handles;
pub(crate) mod holds;
mod import;
mod names;
mod orphans;
mod path;
mod prefetch;
mod privileges;
mod reaper;
mod remount;
mod rename;
mod report;
mod rollback;
mod snapshots;
mod sparse;
mod table;
#[cfg(test)]
pub(crate) mod tests;
mod xattr;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use uuid::Uuid;

pub(crate) use self::acl::validate_acls;
pub use self::attr::{Atime, Attr, SetAttr};
pub(crate) use self::data::FileBytes;
pub(crate) use self::footprint::Footprint;
pub(crate) use self::holds::{BaseInfo, Surroundings};
pub(crate) use self::import::{IMPORTED_ENTRIES, Imported};
pub use self::names::{DirEntry, NewInode};
use self::orphans::{LookupCounts, ORPHAN_TIME};
use self::prefetch::Trail;
pub use self::privileges::Caller;
use self::reaper::Reaper;
pub(crate) use self::remount::VolumeVersion;
pub use self::rename::Rename;
pub(crate) use self::rollback::{Cached, Fate, Outdated};
pub use self::snapshots::{SNAPSHOTS, SNAPSHOTS_NAME};
pub use self::sparse::{Allocate, Seek};
use self::table::Node;
pub use self::xattr::XattrMode;
use crate::Result;
use crate::format::inode::{
    FIRST_INO, INODE_TABLE, Inode, ORPHANS, RECORD_SIZE, RECORDS_PER_BLOCK, TIMES_OFFSET,
    TableHead, Time,
};
pub use crate::format::inode::{Kind, ROOT};
use crate::pages::{Lease, Mark, Pages, SpaceUse, Txn, VolumeChange, VolumeInfo};
use crate::store::{BLOCK_SIZE, Ino, Stats};

/// An open filesystem. Dropping it without [`Fs::close`] leaves the image as a crash would.
pub struct Fs {
    reaper: Reaper,
    pages: Arc<Pages>,
    hash_key: [u8; 16],
    pub(crate) surroundings: Surroundings,
    atime: Mutex<Atime>,
    lookups: LookupCounts,
    trail: Mutex<Trail>,
    /// When a snapshot last came or went, if any has since the open.
    snapshots_changed: Mutex<Option<Time>>,
    /// The inode that the log last named as damaged.
    last_reported: AtomicU64,
}

/// One operation: a transaction, and what all its steps share.
struct Op<'a, 't> {
    txn: &'a mut Txn<'t>,
    hash_key: &'a [u8; 16],
    time_from: TimeFrom,
    now: Time,
}

/// Where an operation's time comes from.
#[derive(Clone, Copy)]
enum TimeFrom {
    Clock,
    /// The caller gives it, and directories keep their times when their entries change.
    Import(Time),
}

/// What `statfs` reports. Blocks are 4 KiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Usage {
    /// Blocks that files and metadata can take.
    pub blocks: u64,
    /// Blocks that they can still take.
    pub free_blocks: u64,
    /// The size of the largest file that still fits, with its pointer blocks.
    pub available_blocks: u64,
    /// The inodes in use, and `free_files`.
    pub files: u64,
    /// About how many empty files would still fit.
    pub free_files: u64,
}

/// What a volume is.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Info {
    /// As given to mkfs.
    pub label: Vec<u8>,
    /// The volume's identity.
    pub uuid: Uuid,
    /// The version of the format.
    pub format: u32,
    /// When the volume was made.
    pub created: SystemTime,
    /// The number of the last commit.
    pub commit: u64,
    /// In bytes.
    pub size: u64,
    /// Space and files.
    pub usage: Usage,
    /// What the image takes, as of the last commit.
    pub(crate) footprint: Footprint,
    pub(crate) is_encrypted: bool,
    pub(crate) base: Option<BaseInfo>,
    /// The names of the snapshots that are held.
    pub(crate) holds: Vec<Vec<u8>>,
}

impl Fs {
    /// Puts an empty root directory on a new volume.
    pub(crate) fn format(pages: &Pages, hash_key: [u8; 16], root: Inode) -> Result<()> {
        pages.transact(SpaceUse::Growth, |txn| {
            let mut op =
                Op { txn, hash_key: &hash_key, time_from: TimeFrom::Clock, now: root.btime };
            let orphans = Inode::new(Kind::Directory, 0, ROOT, op.now);
            op.store_head(&TableHead {
                hash_key,
                end: FIRST_INO,
                used: 0,
                cursor: FIRST_INO,
                generation: 1,
            })?;
            op.store(&Node { ino: ROOT, inode: root.clone() }, Mark::Structure)?;
            op.store(&Node { ino: ORPHANS, inode: orphans }, Mark::Structure)
        })?;
        pages.finish_format()
    }

    pub(crate) fn open(pages: Pages, atime: Atime, most_counted: usize) -> Result<Fs> {
        let hash_key = pages.read(table::head)?.hash_key;
        let lookups = LookupCounts::new(most_counted);
        let (trail, snapshots_changed, last_reported) = Default::default();
        let pages = Arc::new(pages);
        let fs = Fs {
            reaper: Reaper::new(pages.clone(), hash_key),
            pages,
            hash_key,
            surroundings: Surroundings::default(),
            atime: atime.into(),
            lookups,
            trail,
            snapshots_changed,
            last_reported,
        };
        fs.run(ROOT, SpaceUse::Optional, |op| op.load_directory(ROOT))?;
        fs.free_all_orphans(fs.deadline(ORPHAN_TIME));
        Ok(fs)
    }

    fn now(&self) -> Time {
        SystemTime::now().into()
    }

    /// Runs an operation as one transaction, and does nothing about its failure.
    fn transact<T>(
        &self,
        space: SpaceUse,
        time_from: TimeFrom,
        mut work: impl FnMut(&mut Op<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        let now = if let TimeFrom::Import(now) = time_from { now } else { self.now() };
        self.pages
            .transact(space, |txn| work(&mut Op { txn, hash_key: &self.hash_key, time_from, now }))
    }

    /// Runs an operation for a caller. If it meets damage, the log names the file `about`. If it
    /// lacks space, it waits a moment for files that are being deleted.
    fn run<T>(
        &self,
        about: Ino,
        space: SpaceUse,
        mut work: impl FnMut(&mut Op<'_, '_>) -> Result<T>,
    ) -> Result<T> {
        let mut attempt = || self.reported(about, self.transact(space, TimeFrom::Clock, &mut work));
        if space == SpaceUse::Optional { attempt() } else { self.retry_after_orphans(attempt) }
    }

    /// Makes a file's data and attributes durable. With `data_only`, its times may be left out.
    pub fn fsync(&self, ino: Ino, data_only: bool) -> Result<()> {
        if ino.snapshot_id() != 0 {
            return Ok(());
        } else if self.getattr(ino)?.kind != Kind::File {
            return self.commit();
        }
        let start = ino.0 * RECORD_SIZE as u64;
        let length = if data_only { TIMES_OFFSET } else { RECORD_SIZE };
        self.pages.sync(ino, data_only, INODE_TABLE, start..start + length as u64)
    }

    /// Makes durable every operation that has returned.
    pub fn commit(&self) -> Result<()> {
        self.pages.commit()
    }

    /// Keeps the last commit readable, until the volume is closed or its space is needed.
    pub(crate) fn lease(&self) -> Arc<Lease> {
        self.pages.lease()
    }

    /// Grows the volume to `bytes`, and its device if that is smaller, in one commit.
    pub fn resize(&self, bytes: u64) -> Result<()> {
        self.grow(bytes, true)
    }

    /// As [`Fs::resize`]. One who grows it in many steps leaves the log as it is until the last.
    pub(crate) fn grow(&self, bytes: u64, lengthens_log: bool) -> Result<()> {
        let blocks = bytes / BLOCK_SIZE as u64;
        self.pages.change_volume(VolumeChange::Grow { blocks, lengthens_log })
    }

    /// Frees the orphans, makes everything durable and releases the image. What cannot be freed
    /// within a few seconds is left for the next writable open.
    pub fn close(&self) -> Result<()> {
        self.close_within(ORPHAN_TIME)
    }

    fn close_within(&self, orphan_time: Duration) -> Result<()> {
        let deadline = self.deadline(orphan_time);
        self.reaper.stop();
        self.free_all_orphans(deadline);
        self.reaper.finish(deadline);
        self.pages.close()
    }

    /// Whether the volume was opened read-only, or had to be.
    pub fn is_read_only(&self) -> bool {
        !self.pages.is_writable()
    }

    /// The space and the files there are, counting changes that are only in memory.
    pub fn usage(&self) -> Result<Usage> {
        self.lookups.await_last_unlink();
        let capacity = self.pages.capacity();
        // The inode table is stored twice.
        let free_files = capacity.available * RECORDS_PER_BLOCK / 2;
        let files = self.pages.read(table::head)?.used + 1 + free_files;
        let (free_blocks, available_blocks) = (capacity.available, capacity.for_data);
        Ok(Usage { blocks: capacity.usable, free_blocks, available_blocks, files, free_files })
    }

    /// What the volume is.
    pub fn info(&self) -> Result<Info> {
        let VolumeInfo { header, root, snapshots, .. } = self.pages.info();
        Ok(Info {
            label: header.label.clone(),
            uuid: header.uuid,
            format: header.version,
            created: Time { seconds: header.created, nanos: 0 }.into(),
            commit: root.commit.0,
            size: self.pages.capacity().volume * BLOCK_SIZE as u64,
            usage: self.usage()?,
            footprint: Footprint::of(&root),
            is_encrypted: root.keys.is_some(),
            base: self.surroundings.base.clone(),
            holds: snapshots.iter().filter(|one| one.is_held).map(|one| one.name.clone()).collect(),
        })
    }

    /// Every layer's counters.
    pub fn stats(&self) -> Stats {
        self.pages.stats()
    }
}
