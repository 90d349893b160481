//! Foresees which other files will be wanted from a slow device, and has them fetched together.
//!
//! Files that were made one after another have neighbouring numbers, lie side by side on the disk,
//! and mostly share a directory. So the unit is a *group* of numbers, whatever order a program
//! takes within it. Only a large directory is too wide for that, and is followed by its listing.
//!
//! Reads and lookups at random fetch next to nothing, and a fast device nothing at all.

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::ops::Range;

use lru::LruCache;

use super::table::locate;
use super::{Fs, Kind};
use crate::format::bucket::{self, Bucket, END_POSITION};
use crate::format::inode::{INODE_TABLE, Inode, RECORD_SIZE, RECORDS_PER_BLOCK};
use crate::pages::Ahead;
use crate::store::Ino;

/// The inodes whose records and directories are fetched together.
const INODE_GROUP: u64 = 512;
/// So many lookups in a group fetch it. One listing does too.
const LOOKUPS: u8 = 4;
/// The first buckets of a directory that is not being listed yet, and the next of one that is.
const BUCKETS: u64 = 16;

/// The files whose first pages are fetched together.
const FILE_GROUP: u64 = 64;
/// How many reads are remembered, and how close one must come to another to be its neighbour.
const RECENT_FILES: usize = 16;
const NEAR: u64 = 48;
/// So many reads of neighbours, less the others, fetch their group. Twice as many fetch the next too.
const STREAK: u32 = 3;

/// A directory with buckets this deep is large.
const LARGE_DEPTH: u8 = 2;
/// How many of its files are remembered for each page that may be read ahead.
const LISTED_PER_PAGE: usize = 1024;

const GROUPS: NonZeroUsize = NonZeroUsize::new(64).unwrap();

/// What was lately looked up, listed and read.
pub(super) struct Trail {
    /// How often each was used, up to [`LOOKUPS`].
    inode_groups: LruCache<u64, u8>,
    /// Those that were fetched.
    file_groups: LruCache<u64, ()>,
    recent_files: VecDeque<Ino>,
    streak: u32,
    /// The bucket that was listed last. A listing in parts comes back to it.
    bucket: (Ino, u64),
    /// The files of a large directory that were listed and not read yet, and how many at the front
    /// have been asked for.
    listed: VecDeque<Ino>,
    asked: usize,
}

impl Default for Trail {
    fn default() -> Trail {
        let (inode_groups, file_groups) = (LruCache::new(GROUPS), LruCache::new(GROUPS));
        let (recent_files, streak, bucket, listed, asked) = Default::default();
        Trail { inode_groups, file_groups, recent_files, streak, bucket, listed, asked }
    }
}

impl Trail {
    /// Counts uses of a group of inodes, and tells whether these make it worth fetching.
    fn use_group(&mut self, group: u64, uses: u8) -> bool {
        let count = self.inode_groups.get_or_insert_mut(group, || 0);
        let before = std::mem::replace(count, LOOKUPS.min(*count + uses));
        before < LOOKUPS && *count == LOOKUPS
    }

    /// The files to fetch if `file` comes next in the listing of a large directory.
    fn following_in_listing(&mut self, file: Ino) -> Option<Vec<Ino>> {
        const AHEAD: usize = 2 * FILE_GROUP as usize;
        let passed = self.listed.iter().take(RECENT_FILES).position(|&next| next == file)? + 1;
        self.listed.drain(..passed);
        self.asked = self.asked.saturating_sub(passed);
        let wanted = if self.asked > AHEAD / 2 { self.asked } else { AHEAD.min(self.listed.len()) };
        let asked = std::mem::replace(&mut self.asked, wanted);
        Some(self.listed.range(asked..wanted).copied().collect())
    }

    /// The groups to fetch if the files around `file` are being read.
    fn groups_around(&mut self, file: Ino) -> Vec<u64> {
        let is_near = self.recent_files.iter().any(|other| other.0.abs_diff(file.0) <= NEAR);
        self.streak = if is_near { (self.streak + 1).min(4 * STREAK) } else { self.streak / 2 };
        self.recent_files.truncate(RECENT_FILES - 1);
        self.recent_files.push_front(file);
        let first = file.0 / FILE_GROUP;
        let groups = first..first + u64::from(self.streak / STREAK).min(2);
        groups.filter(|&group| self.file_groups.put(group, ()).is_none()).collect()
    }
}

/// The numbers of a group. They are all in one snapshot, since the size divides [`MAX_FILES`].
///
/// [`MAX_FILES`]: crate::format::pointer::MAX_FILES
fn members(group: u64, size: u64) -> impl Iterator<Item = Ino> {
    (group * size..(group + 1) * size).map(Ino)
}

/// The page of the inode table that has the record of `ino`.
fn record_page(ino: Ino) -> (Ino, Range<u64>) {
    let (index, _) = locate(ino.in_snapshot(0));
    (INODE_TABLE.beside(ino), index..index + 1)
}

/// Fetches the records of a group, and the directories and long symbolic links among them.
fn fetch_inodes(ahead: &Ahead<'_>, group: u64) {
    let (table, first) = record_page(Ino(group * INODE_GROUP));
    let pages = ahead.pages(table, first.start..first.start + INODE_GROUP / RECORDS_PER_BLOCK);
    let records = pages.iter().flat_map(|page| page.chunks(RECORD_SIZE));
    ahead.prefetch(members(group, INODE_GROUP).zip(records).filter_map(|(ino, record)| {
        let inode = Inode::decode(record).ok()??;
        (inode.kind != Kind::File && inode.blocks > 0)
            .then(|| (ino, 0..BUCKETS.min(inode.blocks.saturating_mul(2) - 1)))
    }));
}

/// Fetches what listing a bucket leads to: the records, the subdirectories and the next buckets.
fn fetch_entries(ahead: &Ahead<'_>, dir: Ino, bucket: &Bucket) {
    let positions = bucket.positions();
    let later = (positions.end..END_POSITION).step_by((positions.end - positions.start) as usize);
    let later = later.map(|position| bucket::block_of(position, bucket.depth()));
    let mut wanted: Vec<_> = later.take(BUCKETS as usize).map(|at| (dir, at..at + 1)).collect();
    for entry in bucket.entries(positions).flatten() {
        wanted.push(record_page(entry.ino.beside(dir)));
        if entry.kind == Kind::Directory {
            wanted.push((entry.ino.beside(dir), 0..1));
        }
    }
    wanted.sort_unstable_by_key(|(file, run)| (*file, run.start));
    wanted.dedup();
    ahead.prefetch(wanted);
}

impl Fs {
    fn use_inode_group(&self, trail: &mut Trail, group: u64, uses: u8) {
        if trail.use_group(group, uses) {
            self.pages.look_ahead(move |ahead| fetch_inodes(ahead, group));
        }
    }

    pub(super) fn prefetch_after_lookup(&self, found: Ino) {
        // A lookup does not wait for others, only to be counted.
        if self.pages.is_device_slow()
            && let Some(mut trail) = self.trail.try_lock()
        {
            self.use_inode_group(&mut trail, found.0 / INODE_GROUP, 1);
        }
    }

    /// Notes that a bucket of `dir` is about to be listed.
    pub(super) fn prefetch_for_listing(&self, dir: Ino, bucket: &Bucket) {
        if !self.pages.is_device_slow() {
            return;
        }
        let trail = &mut *self.trail.lock();
        if std::mem::replace(&mut trail.bucket, (dir, bucket.index)) == (dir, bucket.index) {
            return;
        }
        let listed = bucket.clone();
        self.pages.look_ahead(move |ahead| fetch_entries(ahead, dir, &listed));
        for group in [0, 1].map(|step| dir.0 / INODE_GROUP + step) {
            self.use_inode_group(trail, group, LOOKUPS);
        }
        if bucket.depth() < LARGE_DEPTH {
            return;
        } else if bucket.index == 0 {
            (trail.listed, trail.asked) = Default::default();
        }
        if trail.listed.len() < LISTED_PER_PAGE * self.pages.read_ahead_limit() as usize {
            let entries = bucket.entries(bucket.positions()).flatten();
            let files = entries.filter(|entry| entry.kind == Kind::File);
            trail.listed.extend(files.map(|entry| entry.ino.beside(dir)));
        }
    }

    /// Notes that the start of a file has been read, and was not in the cache before.
    pub(super) fn prefetch_after_read(&self, file: Ino) {
        if !self.pages.is_device_slow() {
            return;
        }
        let mut trail = self.trail.lock();
        let batches = match trail.following_in_listing(file) {
            Some(files) => vec![files],
            None => {
                let groups = trail.groups_around(file).into_iter();
                groups.map(|group| members(group, FILE_GROUP).collect()).collect()
            }
        };
        // Few files are this long, so a group rarely comes to more than one window of read-ahead.
        let head = 0..(8 * self.pages.read_ahead_limit() / FILE_GROUP).max(1);
        for mut files in batches.into_iter().filter(|files| !files.is_empty()) {
            files.retain(|other| !trail.recent_files.contains(other));
            let head = head.clone();
            self.pages.look_ahead(move |ahead| {
                ahead.prefetch(files.into_iter().map(|file| (file, head.clone())));
            });
        }
    }
}
