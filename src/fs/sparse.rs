//! Holes and preallocated blocks: `fallocate`, `SEEK_DATA` and `SEEK_HOLE`.

use std::ops::Range;

use super::data::{PAGE, count, pages_of};
use super::table::Node;
use super::{Fs, Op, TimeFrom};
use crate::error::refuse_if;
use crate::format::inode::MAX_FILE_SIZE;
use crate::pages::{Backing, Mark, SpaceUse};
use crate::store::Ino;
use crate::{Error, Result};

/// The most pages that one transaction preallocates.
const PREALLOCATE_PAGES: u64 = 8192;
/// The pages that a seek looks at first. Each further look takes in four times as many.
const SEEK_PAGES: u64 = 128;

/// What [`Fs::fallocate`] does to a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Allocate {
    /// Sets space aside for the first write to each hole.
    Preallocate {
        /// Whether the file keeps its size even if the range goes past it.
        keep_size: bool,
    },
    /// As `Preallocate`, and the whole range reads as zeros.
    Zero {
        /// Whether the file keeps its size even if the range goes past it.
        keep_size: bool,
    },
    /// Makes the range a hole.
    PunchHole,
}

/// What [`Fs::seek`] looks for. Preallocated blocks count as holes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Seek {
    /// The next page that has been written.
    Data,
    /// The next page that has not, or the end of the file.
    Hole,
}

impl Op<'_, '_> {
    /// Clears the parts of `range` that share a page with other bytes. Returns the pages between.
    fn clear_edges(&mut self, node: &mut Node, range: &Range<u64>) -> Result<Range<u64>> {
        let first = range.start.next_multiple_of(PAGE).min(range.end);
        let last = (range.end / PAGE * PAGE).max(first);
        self.clear_within_page(node, range.start..first)?;
        self.clear_within_page(node, last..range.end)?;
        Ok(first / PAGE..last / PAGE)
    }

    fn punch_hole(&mut self, node: &mut Node, range: &Range<u64>) -> Result<()> {
        // As on ext4, blocks preallocated past the end stay.
        let end = if range.end > node.size { node.size.next_multiple_of(PAGE) } else { range.end };
        if range.start < node.size {
            let whole = self.clear_edges(node, &(range.start..end))?;
            self.punch(node, whole)?;
        }
        Ok(())
    }

    fn preallocate(&mut self, node: &mut Node, range: &Range<u64>, zero: bool) -> Result<()> {
        let (run, blocks) = (pages_of(range), node.blocks);
        let mut extents = self.extents(node, run.clone())?;
        let whole = if zero { self.clear_edges(node, range)? } else { 0..0 };
        if whole.contains(&0) {
            node.inline_data.clear();
        }
        if self.spill(node) && run.contains(&0) {
            extents.insert(0..1, Backing::Data);
        }
        node.blocks += run.end - run.start - count(&extents);
        for gap in extents.gaps(&run) {
            self.txn.preallocate(node.ino, gap.clone(), gap.end - gap.start);
        }
        for (written, _) in extents.overlapping(&whole).filter(|extent| *extent.1 == Backing::Data)
        {
            self.txn.preallocate(
                node.ino,
                written.start.max(whole.start)..written.end.min(whole.end),
                0,
            );
        }
        if node.blocks > blocks {
            self.txn.set_space_use(SpaceUse::Growth);
        }
        Ok(())
    }

    /// The first page of `run` that is what `seek` wants.
    fn first_page(&mut self, node: &Node, mut run: Range<u64>, seek: Seek) -> Result<Option<u64>> {
        let mut extents = self.extents(node, run.clone())?;
        if !node.inline_data.is_empty() && run.contains(&0) {
            extents.insert(0..1, Backing::Data);
        }
        let data = extents.iter().find(|extent| *extent.1 == Backing::Data).map(|extent| extent.0);
        Ok(match (seek, data) {
            (Seek::Data, data) => data.map(|data| data.start),
            (Seek::Hole, Some(data)) if data.start == run.start => (data.end..run.end).next(),
            (Seek::Hole, _) => run.next(),
        })
    }
}

impl Fs {
    /// Preallocates, zeroes or punches `length` bytes of a file, from `offset` on.
    ///
    /// A long range is preallocated in parts, and those before a failure stay.
    pub fn fallocate(&self, ino: Ino, offset: u64, length: u64, how: Allocate) -> Result<()> {
        refuse_if(length == 0, libc::EINVAL)?;
        let range = offset..offset.saturating_add(length);
        match how {
            Allocate::Preallocate { keep_size } => self.preallocate(ino, range, false, keep_size),
            Allocate::Zero { keep_size } => self.preallocate(ino, range, true, keep_size),
            Allocate::PunchHole => {
                let survey = self.survey(ino, range.clone());
                self.retry_after_orphans(|| {
                    self.reshape(ino, SpaceUse::Removal, |op, node| {
                        op.txn.add_survey(ino, &survey);
                        op.punch_hole(node, &range)
                    })
                })
            }
        }
    }

    fn reshape(
        &self,
        ino: Ino,
        space: SpaceUse,
        work: impl Fn(&mut Op<'_, '_>, &mut Node) -> Result<()>,
    ) -> Result<()> {
        let result = self.transact(space, TimeFrom::Clock, |op| {
            let mut node = op.load(ino)?;
            node.require_file()?;
            work(op, &mut node)?;
            op.store_modified(&mut node, Mark::Structure)
        });
        self.reported(ino, result)
    }

    fn preallocate(
        &self,
        ino: Ino,
        mut range: Range<u64>,
        zero: bool,
        keep_size: bool,
    ) -> Result<()> {
        refuse_if(range.end > MAX_FILE_SIZE, libc::EFBIG)?;
        let blocks = self.run(ino, SpaceUse::Optional, |op| Ok(op.load(ino)?.blocks))?;
        let least = ((range.end - range.start) / PAGE).saturating_sub(blocks);
        self.retry_after_orphans(|| {
            refuse_if(least > self.pages.capacity().available, libc::ENOSPC)
        })?;
        self.retry_after_orphans(|| {
            let mut pages = PREALLOCATE_PAGES;
            while !range.is_empty() {
                let part = range.start..range.end.min((range.start / PAGE + pages) * PAGE);
                let result = self.reshape(ino, SpaceUse::Rewrite, |op, node| {
                    op.preallocate(node, &part, zero)?;
                    node.size = if keep_size { node.size } else { node.size.max(part.end) };
                    Ok(())
                });
                match result {
                    Err(Error::Refused(libc::ENOSPC)) if pages > 1 => pages /= 2,
                    result => range.start = result.map(|()| part.end)?,
                }
            }
            Ok(())
        })
    }

    /// The first offset from `offset` on that lies in data, or in a hole.
    pub fn seek(&self, ino: Ino, offset: u64, seek: Seek) -> Result<u64> {
        let mut run = offset / PAGE..offset / PAGE + SEEK_PAGES;
        loop {
            let (found, size) = self.run(ino, SpaceUse::Optional, |op| {
                let node = op.load(ino)?;
                node.require_file()?;
                refuse_if(offset >= node.size, libc::ENXIO)?;
                let within = run.start..run.end.min(node.size.div_ceil(PAGE));
                Ok((op.first_page(&node, within, seek)?, node.size))
            })?;
            match found {
                Some(page) => return Ok(offset.max(page * PAGE)),
                None if run.end * PAGE >= size => {
                    return refuse_if(seek == Seek::Data, libc::ENXIO).map(|()| size);
                }
                None => run = run.end..run.end + 4 * (run.end - run.start),
            }
        }
    }
}
