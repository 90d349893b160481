//! Many files over one disk: copy-on-write pointer trees, checksums, free space and commits.
//!
//! - A block that a commit can reach is never overwritten. A change builds new blocks up to a new
//!   file table, and a commit makes that table the root's.
//! - One [`Writer`] at a time changes the volume. A reader takes the current table and needs no
//!   lock after that, because nothing under it changes or is reused until the read has ended.
//!
//! Lock order: `draft`, then `leases`, then `view` or the log's.

pub(crate) mod bitmap;
mod change;
mod commit;
pub(crate) mod cursor;
pub(crate) mod diff;
pub(crate) mod disk;
pub(crate) mod intent;
pub(crate) mod interface;
mod lease;
mod prefetch;
pub(crate) mod rebuild;
mod retry;
mod rewrite;
mod rollback;
mod snapshots;
mod space;
pub(crate) mod spare;
pub(crate) mod superblock;
pub(crate) mod survey;
#[cfg(test)]
mod tests;
pub(crate) mod walk;
mod writer;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

pub(crate) use self::change::{Backing, Change};
use self::disk::Disk;
use self::intent::Log;
use self::lease::Leases;
use self::retry::RetryBudget;
pub(crate) use self::snapshots::Snapshots;
use self::space::Space;
use self::superblock::Superblock;
use self::writer::CommitDraft;
pub(crate) use self::writer::Writer;
use crate::error::refuse_if;
use crate::format::header::{Features, Header};
use crate::format::layout::{self, HEADER, MAX_VOLUME_BLOCKS, MIN_VOLUME_BLOCKS, ROOTS};
use crate::format::log::Patch;
use crate::format::pointer::{FileEntry, MAX_FILE_BLOCKS, MAX_FILES};
use crate::format::root::Root;
use crate::store::{BLOCK_SIZE, Block, BlockStore, DISK, Ino, Stats, Store};
use crate::text::human_size;
use crate::{Error, Result};

/// How much space there is, in blocks.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Room {
    /// Can be allocated now, and is not set aside for a preallocated block.
    pub free: u64,
    /// Freed, and usable after a commit.
    pub deferred: u64,
    pub volume: u64,
}

/// What a reader works from.
#[derive(Clone)]
struct View {
    table: FileEntry,
    snapshots: Snapshots,
    /// That of the last commit.
    root: Arc<Root>,
    /// Shared by the reads that began since the last commit.
    readers: Arc<()>,
}

/// A store of many files, over a store that is one disk.
pub(crate) struct Tree {
    disk: Disk,
    /// As it was at the open.
    header: Header,
    writable: bool,
    view: Mutex<View>,
    draft: Mutex<CommitDraft>,
    log: Log,
    leases: Leases,
    /// What the log held when the volume was opened, until the layer above takes it to commit it.
    logged: Vec<Patch>,
    commits: AtomicU64,
}

impl Tree {
    /// Makes a volume with no files on the whole of `below`. It exists on the disk once it has
    /// been committed and [`Tree::write_header`] has returned.
    pub fn format(below: Store, header: Header) -> Result<Tree> {
        let blocks = layout::volume_blocks(below.size(DISK)?);
        if !(MIN_VOLUME_BLOCKS..=MAX_VOLUME_BLOCKS).contains(&blocks) {
            return Err(Error::Unusable("a volume has from 16 MiB to 2 PiB".into()));
        }
        let root = Root { blocks, log: layout::new_log(blocks, 0), ..Root::default() };
        Tree::format_as(below, header, root, 0)
    }

    /// As [`Tree::format`], with what `root` says of sizes and files. The first `used` allocatable
    /// blocks have been written already.
    pub fn format_as(below: Store, mut header: Header, root: Root, used: u64) -> Result<Tree> {
        let root = Root { keys: below.keys(), ..root };
        header.features.required &= !Features::OF_ROOT;
        header.features.required |= root.required_features();
        let root = Root { uuid: header.uuid, space: Default::default(), ..root };
        let taken = layout::allocatable_runs(0..used).chain([root.log.clone()]);
        let tree = Tree::new(below, header, root, 0, true);
        tree.disk.extend(tree.disk.extent())?;

        // Whatever volume was here must be gone before its blocks are overwritten.
        spare::erase(&tree.disk.below)?;
        tree.disk.write(HEADER, &vec![Block::zeros(); layout::FIXED_BLOCKS as usize])?;
        tree.disk.flush()?;
        let mut writer = tree.writer();
        taken.into_iter().try_for_each(|run| writer.draft.space.take(&tree.disk, run))?;
        // Each of the two slots gets a root, so that an empty one always means damage.
        for _ in ROOTS {
            writer.draft.changed = true;
            writer.commit()?;
        }
        drop(writer);
        Ok(tree)
    }

    /// Writes both copies of the header, one after the other.
    pub fn write_header(&self) -> Result<()> {
        commit::write_header(&self.disk, &self.header)
    }

    /// Opens the volume at its newest root. One that had to be salvaged opens read-only.
    /// `below` has the inodes of its bases too.
    pub fn open_at(below: Store, superblock: Superblock, writable: bool) -> Result<Tree> {
        let Superblock { header, root, slot, salvage, bad_copies, .. } = superblock;
        header.check_supported(writable)?;
        for (addr, error) in &bad_copies {
            log::warn!("block {addr}: {error}; fsck-stratafs --repair mends this");
        }
        let commit = root.commit.0;
        let mut tree = Tree::new(below, header, root, slot, writable);
        if salvage {
            tree.keep_read_only(format!(
                "a root record is destroyed, so commit {commit} may not be the last"
            ));
        }
        let logged = intent::read(&tree.disk, &tree.draft.get_mut().root);
        if let Some(error) = logged.damage {
            tree.keep_read_only(format!("{error}, and the last syncs with it"));
        }
        tree.logged = logged.patches;
        match Snapshots::read(&tree.disk, &tree.draft.get_mut().root) {
            Ok(snapshots) => tree.view.get_mut().snapshots = snapshots,
            // Without the list, nobody knows which blocks may be freed.
            Err(error) => tree.keep_read_only(format!("the snapshots: {error}")),
        }
        if tree.writable
            && let Err(error) = tree.draft.get_mut().space.bitmap.check_top(&tree.disk)
        {
            tree.keep_read_only(format!("the free-space bitmap: {error}"));
        }
        if tree.writable {
            // A killed daemon's last root may lie only in the host's cache.
            tree.disk.flush()?;
        }
        Ok(tree)
    }

    /// Opens a volume that has no base.
    #[cfg(test)]
    pub fn open(below: Store, writable: bool) -> Result<Tree> {
        Tree::open_at(below.clone(), Superblock::load(&below)?, writable)
    }

    /// Says how long an image that grows can become. With no room beyond its log, or for what has
    /// been preallocated, it is read-only.
    pub fn limit_length(&mut self, blocks: u64) {
        /// More than the reserve, without which nothing can be written.
        const LEAST_ROOM: u64 = 1024;
        let root = &self.draft.get_mut().root;
        let promised = layout::length_for(root.space.used + root.reserved);
        let least = root.extent().max(root.log.end + LEAST_ROOM).max(promised).min(root.blocks);
        if root.length.is_some() && blocks >= least {
            self.disk.limit = blocks;
        } else if root.length.is_some() && std::mem::take(&mut self.writable) {
            log::warn!(
                "the image cannot grow here, so the volume is read-only; to write to it, make its \
                 export, its device or `ulimit -f` larger than {}",
                human_size(least * BLOCK_SIZE as u64)
            );
        }
    }

    fn keep_read_only(&mut self, why: String) {
        log::warn!("{why}; the volume is read-only until fsck-stratafs --repair has run");
        self.writable = false;
    }

    fn new(below: Store, header: Header, root: Root, slot: usize, writable: bool) -> Tree {
        let view = View {
            table: root.table,
            snapshots: Snapshots::default(),
            root: root.clone().into(),
            readers: Arc::default(),
        };
        let space = Space::new(&root);
        Tree {
            disk: Disk::new(below, &root),
            header: header.clone(),
            writable,
            view: Mutex::new(view),
            draft: Mutex::new(CommitDraft {
                header,
                root,
                slot,
                space,
                changed: false,
                logging: false,
                unpublished: None,
                retired_ids: Default::default(),
            }),
            log: Log::default(),
            leases: Leases::default(),
            logged: Vec::new(),
            commits: AtomicU64::new(0),
        }
    }

    /// Lets a commit give up a block that has given read errors for this long.
    pub fn set_patience(&mut self, patience: Duration) {
        self.disk.retry_budget = Some(RetryBudget::new(patience));
    }

    /// Lets reads ask a slow device for blocks ahead of time.
    pub fn allow_prefetching(&mut self) {
        self.disk.prefetches = true;
    }

    pub fn is_encrypted(&self) -> bool {
        self.disk.keys().is_some()
    }

    pub fn is_writable(&self) -> bool {
        self.writable
    }

    /// The changes that the last commit's log holds. The caller must apply them before any other.
    pub fn take_logged(&mut self) -> Vec<Patch> {
        if self.writable { std::mem::take(&mut self.logged) } else { self.logged.clone() }
    }

    pub fn writer(&self) -> Writer<'_> {
        Writer { tree: self, draft: self.draft.lock() }
    }

    /// Runs `read` on a file as it is now. None of its blocks is reused meanwhile.
    fn with_file<T>(&self, file: Ino, read: impl FnOnce(&FileEntry) -> Result<T>) -> Result<T> {
        self.with_table(file, |table| read(&walk::entry(&self.disk, table, file.in_snapshot(0))?))
    }

    /// As `with_file`, for the file table that `file` lies in.
    fn with_table<T>(&self, file: Ino, read: impl FnOnce(&FileEntry) -> Result<T>) -> Result<T> {
        let view = self.view.lock().clone();
        let table = match file.snapshot_id() {
            0 => &view.table,
            id => {
                let snapshot = view.snapshots.iter().find(|one| one.id == id);
                &snapshot.ok_or(Error::Refused(libc::ESTALE))?.table
            }
        };
        read(table)
    }

    fn punch(&self, file: Ino, run: Range<u64>, least_length: u64) -> Result<()> {
        let zeroed = if run.is_empty() { Vec::new() } else { vec![(run, Backing::Hole)] };
        self.writer().apply(&[Change { file, zeroed, least_length, ..Change::default() }])
    }
}

impl BlockStore for Tree {
    fn inode_count(&self) -> u64 {
        MAX_FILES
    }

    fn size(&self, ino: Ino) -> Result<u64> {
        self.with_file(ino, |file| Ok(file.length))
    }

    fn set_size(&self, ino: Ino, blocks: u64) -> Result<()> {
        self.punch(ino, blocks..MAX_FILE_BLOCKS, blocks)
    }

    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        self.with_file(ino, |file| {
            self.disk.read_short_file(file, &run);
            self.disk.read_all(&walk::pointers(&self.disk, file, run)?)
        })
    }

    fn write(&self, ino: Ino, start: u64, blocks: &[Block]) -> Result<()> {
        refuse_if(start >= MAX_FILE_BLOCKS, libc::EFBIG)?;
        let blocks = (start..).zip(blocks.iter().cloned()).collect();
        self.writer().apply(&[Change { file: ino, blocks, ..Change::default() }])
    }

    fn discard(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        self.punch(ino, run.start..run.end.min(MAX_FILE_BLOCKS - 1), 0)
    }

    /// Commits every file: they share one root.
    fn sync(&self, _: Ino) -> Result<()> {
        self.writer().commit()
    }

    fn release(&self) -> Result<()> {
        self.leases.revoke();
        if self.writable {
            let mut writer = self.writer();
            writer.commit()?;
            writer.reclaim();
            writer.discard(u64::MAX);
        }
        self.disk.below.release()
    }

    fn add_stats(&self, stats: &mut Stats) {
        stats.tree.commits = self.commits.load(Relaxed);
        self.disk.below.add_stats(stats);
    }
}
