//! The holes that the kernel has read, which a store to a shared mapping may have filled since.
//!
//! The kernel tells us of such a store only when it writes the page back. Until it has forgotten the
//! file, `SEEK_DATA`, `SEEK_HOLE` and `st_blocks` therefore count these holes as data.
//!
//! A program that copies a file by seeking makes the kernel read ahead into the next hole. If that
//! counted, it would go on to read every hole. So a scan, in which each seek starts where the one
//! before it ended, disregards what read-only descriptors have read since it began. Any store to
//! those pages is younger than the scan.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::RwLock;
use rangemap::RangeMap;
use rustc_hash::FxHashMap;
use rustix::param::page_size;

use crate::error::refuse_if;
use crate::fs::{FileBytes, Fs, Seek};
use crate::store::{BLOCK_SIZE, Ino};
use crate::{Error, Result};

/// A file with more ranges than this gets one that covers them all.
const MAX_RANGES: usize = 1 << 14;
/// A scan that drops out of the list begins anew, and so reports more data.
const MAX_SCANS: NonZeroUsize = NonZeroUsize::new(256).unwrap();

/// A longer pause between two seeks ends a scan.
const PAUSE: Duration = Duration::from_secs(1);

/// How many scans had begun at some moment.
type ScanCount = u64;
/// Every scan counts the holes of this epoch.
const ALWAYS: ScanCount = 0;

pub(super) struct CachedHoles(RwLock<HoleTable>);

struct HoleTable {
    /// The bytes of each file that were read as zeros, and when they first were.
    files: FxHashMap<Ino, RangeMap<u64, ScanCount>>,
    /// For a file and a thread: the answer to its last seek, its time, and the epoch before its scan.
    scans: LruCache<(Ino, u32), (u64, Instant, ScanCount)>,
    epoch: ScanCount,
}

impl CachedHoles {
    pub fn new() -> CachedHoles {
        let (files, scans) = (FxHashMap::default(), LruCache::new(MAX_SCANS));
        CachedHoles(RwLock::new(HoleTable { files, scans, epoch: ALWAYS }))
    }

    /// Notes a read, before its reply. Zeros that are data are noted too, which does no harm.
    pub fn note_read(&self, file: Ino, mut offset: u64, contents: &FileBytes, can_write: bool) {
        let mut zeros: Vec<Range<u64>> = Vec::new();
        for part in contents.parts() {
            let start = offset / BLOCK_SIZE as u64 * BLOCK_SIZE as u64;
            offset = start + BLOCK_SIZE as u64;
            if part == &[0; BLOCK_SIZE][..part.len()] {
                match zeros.last_mut() {
                    Some(last) if last.end == start => last.end = offset,
                    _ => zeros.push(start..offset),
                }
            }
        }
        // Where a page is larger than a block, the file may grow into the rest of its last page.
        let rest = offset..offset.next_multiple_of(page_size() as u64);
        zeros.extend((contents.length() > 0 && !rest.is_empty()).then_some(rest));
        if !zeros.iter().all(|it| self.0.read().has(file, it, can_write)) {
            let mut table = self.0.write();
            zeros.into_iter().for_each(|range| table.add(file, range, can_write));
        }
    }

    /// Notes that `range` has become a hole. The kernel drops the pages that lie wholly within it.
    pub fn note_hole(&self, file: Ino, range: Range<u64>) {
        let whole = whole_pages(&range);
        if let Some(holes) = self.0.write().files.get_mut(&file).filter(|_| !whole.is_empty()) {
            holes.remove(whole);
        }
    }

    /// Notes that `range` of a file of `size` bytes is about to become a hole. The kernel keeps the
    /// pages at its edges, although our blocks in them may go: a page can be larger than a block,
    /// and the last block goes even if the range ends inside it.
    pub fn note_edges(&self, file: Ino, range: &Range<u64>, size: u64) {
        let page = page_size() as u64;
        for edge in [range.start, range.end] {
            let start = edge / page * page;
            if start != edge && start < size && (page > BLOCK_SIZE as u64 || edge > size) {
                self.0.write().add(file, start..start.saturating_add(page), true);
            }
        }
    }

    /// Drops what is known of a file, unless the kernel `still_has` it.
    pub fn forget(&self, file: Ino, still_has: impl FnOnce() -> bool) {
        let files = &mut self.0.write().files;
        if files.contains_key(&file) && !still_has() {
            files.remove(&file);
        }
    }

    pub fn any_in(&self, file: Ino) -> bool {
        self.0.read().files.get(&file).is_some_and(|holes| !holes.is_empty())
    }

    /// As [`Fs::seek`], for the thread `seeker`.
    pub fn seek(&self, fs: &Fs, file: Ino, offset: u64, seek: Seek, seeker: u32) -> Result<u64> {
        let size = fs.getattr(file)?.size;
        refuse_if(offset >= size, libc::ENXIO)?;
        let epoch = self.0.write().scan(file, seeker, offset);
        let cached = |within| self.0.read().first(file, within, epoch);
        let found = match seek {
            Seek::Data => {
                let stored = or_end(fs.seek(file, offset, seek), size)?;
                let found = cached(offset..stored).map_or(stored, |range| range.start.max(offset));
                refuse_if(found >= size, libc::ENXIO).map(|()| found)?
            }
            Seek::Hole => {
                let mut found = fs.seek(file, offset, seek)?;
                while let Some(range) = cached(found..size.min(found + 1)) {
                    found = or_end(fs.seek(file, range.end, seek), size)?;
                }
                found
            }
        };
        self.0.write().scans.put((file, seeker), (found, Instant::now(), epoch));
        Ok(found)
    }
}

impl HoleTable {
    /// Whether `add` would change nothing.
    fn has(&self, file: Ino, range: &Range<u64>, can_write: bool) -> bool {
        self.files.get(&file).is_some_and(|holes| {
            holes.gaps(range).next().is_none()
                && holes.overlapping(range).all(|(_, &read)| read == ALWAYS || !can_write)
        })
    }

    fn add(&mut self, file: Ino, range: Range<u64>, can_write: bool) {
        let holes = self.files.entry(file).or_default();
        if can_write {
            holes.insert(range, ALWAYS);
        } else {
            let new: Vec<Range<u64>> = holes.gaps(&range).collect();
            new.into_iter().for_each(|gap| holes.insert(gap, self.epoch));
        }
        if holes.len() > MAX_RANGES
            && let (Some(first), Some(last)) = (holes.first_range_value(), holes.last_range_value())
        {
            let all = first.0.start..last.0.end;
            holes.insert(all, ALWAYS);
        }
    }

    /// The last epoch that counts for a seek from `offset`.
    fn scan(&mut self, file: Ino, seeker: u32, offset: u64) -> ScanCount {
        match self.scans.pop(&(file, seeker)) {
            Some((answer, at, epoch)) if answer == offset && offset > 0 && at.elapsed() < PAUSE => {
                epoch
            }
            _ => {
                self.epoch += 1;
                self.epoch - 1
            }
        }
    }

    /// The first range that overlaps `within`, and was read by the end of `epoch`.
    fn first(&self, file: Ino, within: Range<u64>, epoch: ScanCount) -> Option<Range<u64>> {
        let holes = self.files.get(&file).filter(|_| !within.is_empty())?;
        holes.overlapping(&within).find(|(_, read)| **read <= epoch).map(|(range, _)| range.clone())
    }
}

fn whole_pages(range: &Range<u64>) -> Range<u64> {
    let page = page_size() as u64;
    range.start.div_ceil(page).saturating_mul(page)..range.end / page * page
}

fn or_end(found: Result<u64>, size: u64) -> Result<u64> {
    match found {
        Err(Error::Refused(libc::ENXIO)) => Ok(size),
        found => found,
    }
}
