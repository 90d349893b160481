//! The contents of files: reading, writing and truncating.
//!
//! The bytes past a file's size are always zeros, so growing it never has to clear anything.

use std::ops::Range;

use super::table::Node;
use super::{Atime, Fs, Kind, Op, TimeFrom};
use crate::error::refuse_if;
use crate::format::inode::{INLINE_SIZE, MAX_FILE_SIZE};
use crate::format::pointer::{FANOUT, MAX_FILE_BLOCKS};
use crate::pages::{Backing, Extents, Mark, SpaceUse, Survey};
use crate::store::{BLOCK_SIZE, Block, Ino};
use crate::{Error, Result};

pub(super) const PAGE: u64 = BLOCK_SIZE as u64;
/// The most bytes that one transaction reads or writes.
pub(super) const MAX_TRANSFER: usize = 1 << 20;

/// The part of a write that falls in one page.
enum PagePiece<'a> {
    /// Copied before the transaction begins, so that its lock is held briefly.
    Whole(Block),
    Part(usize, &'a [u8]),
}

/// Bytes to write, cut at the edges of pages.
struct Pieces<'a> {
    offset: u64,
    bytes: &'a [u8],
    pieces: Vec<PagePiece<'a>>,
}

impl<'a> Pieces<'a> {
    fn new(offset: u64, bytes: &'a [u8]) -> Self {
        let within = (offset % PAGE) as usize;
        let (first, rest) = bytes.split_at(bytes.len().min(BLOCK_SIZE - within));
        let parts =
            [(within, first)].into_iter().chain(rest.chunks(BLOCK_SIZE).map(|part| (0, part)));
        let pieces = parts.map(|(at, part)| match part.len() {
            BLOCK_SIZE => PagePiece::Whole(Block::padded(part)),
            _ => PagePiece::Part(at, part),
        });
        Pieces { offset, bytes, pieces: pieces.collect() }
    }

    fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.bytes.len() as u64
    }
}

/// Bytes of a file, shared so that they can be copied after the transaction.
pub(crate) struct FileBytes {
    pages: Vec<Block>,
    range: Range<u64>,
}

impl FileBytes {
    pub fn length(&self) -> usize {
        (self.range.end - self.range.start) as usize
    }

    /// The bytes, where they lie.
    pub fn parts(&self) -> impl Iterator<Item = &[u8]> {
        let (mut skip, mut left) = ((self.range.start % PAGE) as usize, self.length());
        self.pages.iter().map(move |page| {
            let part = &page[std::mem::take(&mut skip)..];
            let part = &part[..part.len().min(left)];
            left -= part.len();
            part
        })
    }

    pub fn append_to(&self, out: &mut Vec<u8>) {
        self.parts().for_each(|part| out.extend_from_slice(part));
    }
}

/// The pages that some bytes touch.
pub(super) fn pages_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / PAGE..bytes.end.div_ceil(PAGE)
}

/// The blocks that take space.
pub(super) fn count(extents: &Extents) -> u64 {
    extents.iter().map(|(run, _)| run.end - run.start).sum()
}

impl Node {
    pub fn require_file(&self) -> Result<()> {
        refuse_if(self.kind == Kind::Directory, libc::EISDIR)?;
        refuse_if(self.kind != Kind::File, libc::EINVAL)
    }
}

impl Op<'_, '_> {
    /// What lay in a run of pages before this operation.
    pub fn extents(&mut self, node: &Node, run: Range<u64>) -> Result<Extents> {
        if node.blocks == 0 || run.is_empty() {
            Ok(Extents::new())
        } else {
            self.txn.extents(node.ino, run)
        }
    }

    /// The bytes of `range` that lie within the file.
    pub fn read_bytes(&mut self, node: &Node, range: Range<u64>) -> Result<FileBytes> {
        let range = range.start.min(node.size)..range.end.min(node.size);
        let run = if range.is_empty() { 0..0 } else { pages_of(&range) };
        let inline = |at| if at == 0 { Block::padded(&node.inline_data) } else { Block::zeros() };
        let pages = match node.blocks {
            0 => run.map(inline).collect(),
            _ => self.txn.pages(node.ino, run)?,
        };
        Ok(FileBytes { pages, range })
    }

    /// The whole of something that is known to be small.
    pub fn read_all(&mut self, node: &Node) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.read_bytes(node, 0..node.size)?.append_to(&mut bytes);
        Ok(bytes)
    }

    /// Writes bytes, and changes the record in memory. The caller stores it.
    pub fn write_bytes(&mut self, node: &mut Node, offset: u64, bytes: &[u8]) -> Result<()> {
        self.write_pieces(node, &Pieces::new(offset, bytes))
    }

    fn write_pieces(&mut self, node: &mut Node, new: &Pieces<'_>) -> Result<()> {
        let range = new.range();
        node.size = node.size.max(range.end);
        if node.blocks == 0 && range.end <= (INLINE_SIZE - node.inline_xattrs.len()) as u64 {
            let length = node.inline_data.len().max(range.end as usize);
            node.inline_data.resize(length, 0);
            node.inline_data[range.start as usize..range.end as usize].copy_from_slice(new.bytes);
            return Ok(());
        }
        let mut extents = self.extents(node, pages_of(&range))?;
        if self.spill(node) {
            extents.insert(0..1, Backing::Data);
        }
        for (index, piece) in pages_of(&range).zip(&new.pieces) {
            let replaced = extents.get(&index).copied().unwrap_or(Backing::Hole);
            node.blocks += u64::from(replaced == Backing::Hole);
            match piece {
                PagePiece::Whole(block) => self.txn.put(node.ino, index, block.clone(), replaced),
                PagePiece::Part(at, part) => {
                    self.txn.patch(node.ino, index, *at, part, replaced)?
                }
            }
        }
        Ok(())
    }

    /// Moves inline data to the first page. Returns whether there was any.
    pub fn spill(&mut self, node: &mut Node) -> bool {
        let data = std::mem::take(&mut node.inline_data);
        if !data.is_empty() {
            self.txn.put(node.ino, 0, Block::padded(&data), Backing::Hole);
            node.blocks = 1;
        }
        !data.is_empty()
    }

    /// Clears bytes that lie within one page, without giving a hole a block.
    pub fn clear_within_page(&mut self, node: &mut Node, range: Range<u64>) -> Result<()> {
        let range = range.start..range.end.min(node.size);
        if range.is_empty() {
            return Ok(());
        }
        node.inline_data
            .iter_mut()
            .take(range.end as usize)
            .skip(range.start as usize)
            .for_each(|byte| *byte = 0);
        let index = range.start / PAGE;
        if self.extents(node, index..index + 1)?.get(&index) == Some(&Backing::Data) {
            let zeros = &Block::zeros()[..(range.end - range.start) as usize];
            self.txn.patch(node.ino, index, (range.start % PAGE) as usize, zeros, Backing::Data)?;
        }
        Ok(())
    }

    /// Makes a run of pages a hole.
    pub fn punch(&mut self, node: &mut Node, run: Range<u64>) -> Result<()> {
        let freed = match run {
            // This reads no pointer, so it works on a damaged file too.
            Range { start: 0, end: MAX_FILE_BLOCKS } => node.blocks,
            _ => count(&self.extents(node, run.clone())?),
        };
        if run.contains(&0) {
            node.inline_data.clear();
        }
        if freed > 0 {
            node.blocks = node.blocks.saturating_sub(freed);
            self.txn.punch(node.ino, if node.blocks == 0 { 0..MAX_FILE_BLOCKS } else { run });
        }
        Ok(())
    }

    pub fn truncate(&mut self, node: &mut Node, size: u64) -> Result<()> {
        node.require_file()?;
        refuse_if(size > MAX_FILE_SIZE, libc::EFBIG)?;
        // As on ext4, blocks preallocated past the end go unless the file grows.
        if size <= node.size {
            self.txn.set_space_use(SpaceUse::Removal);
            node.inline_data.truncate(size as usize);
            self.clear_within_page(node, size..size.next_multiple_of(PAGE))?;
            self.punch(node, size.div_ceil(PAGE)..MAX_FILE_BLOCKS)?;
        }
        node.size = size;
        Ok(())
    }
}

impl Fs {
    /// Reads the pointers that an operation will drop if it makes a hole of `bytes`, so that no
    /// commit has to. Past the end of the file there is none to read.
    pub(super) fn survey(&self, ino: Ino, bytes: Range<u64>) -> Survey {
        let run = bytes.start.div_ceil(PAGE)..(bytes.end / PAGE).min(MAX_FILE_BLOCKS);
        let is_worthwhile = |node: Node| bytes.start <= node.size && node.may_have_pointer_blocks();
        // An error is left for the operation to meet.
        let load = || self.transact(SpaceUse::Optional, TimeFrom::Clock, |op| op.load(ino));
        if run.start + FANOUT <= run.end
            && ino.snapshot_id() == 0
            && load().is_ok_and(is_worthwhile)
        {
            self.pages.survey(ino, &[run])
        } else {
            Survey::default()
        }
    }

    /// Up to `length` bytes of a file from `offset` on, in one step and not copied. The caller
    /// keeps `length` near [`MAX_TRANSFER`] at most, as the kernel does.
    pub fn read_shared(&self, ino: Ino, offset: u64, length: usize) -> Result<FileBytes> {
        self.read_with(ino, offset, length, self.atime())
    }

    /// As [`Fs::read_shared`], with another policy for the access time.
    pub(crate) fn read_with(
        &self,
        ino: Ino,
        offset: u64,
        length: usize,
        atime: Atime,
    ) -> Result<FileBytes> {
        let (contents, size) = self.run(ino, SpaceUse::Optional, |op| {
            let mut node = op.load(ino)?;
            node.require_file()?;
            let contents = op.read_bytes(&node, offset..offset.saturating_add(length as u64))?;
            op.accessed(&mut node, atime).map(|()| (contents, node.size))
        })?;
        if self.pages.note_read(ino, &contents.range, size) && offset == 0 {
            self.prefetch_after_read(ino);
        }
        Ok(contents)
    }

    /// Replaces `out` with up to `length` bytes of a file, from `offset` on.
    pub fn read(&self, ino: Ino, offset: u64, length: usize, out: &mut Vec<u8>) -> Result<()> {
        out.clear();
        loop {
            let wanted = (length - out.len()).min(MAX_TRANSFER);
            let contents = self.read_shared(ino, offset + out.len() as u64, wanted)?;
            contents.append_to(out);
            if out.len() == length || contents.length() < wanted {
                return Ok(());
            }
        }
    }

    /// The target of a symbolic link.
    pub fn readlink(&self, ino: Ino) -> Result<Vec<u8>> {
        self.run(ino, SpaceUse::Optional, |op| {
            let mut node = op.load(ino)?;
            refuse_if(node.kind != Kind::Symlink, libc::EINVAL)?;
            op.accessed(&mut node, self.atime())?;
            op.read_all(&node)
        })
    }

    /// Writes bytes to a file. Returns how many were accepted: fewer only if the next would fail.
    pub fn write(&self, ino: Ino, offset: u64, bytes: &[u8]) -> Result<usize> {
        self.write_all(ino, offset, bytes, true)
    }

    /// As [`Fs::write`], for a caller that keeps the file's times itself.
    pub(crate) fn write_untimed(&self, ino: Ino, offset: u64, bytes: &[u8]) -> Result<usize> {
        self.write_all(ino, offset, bytes, false)
    }

    fn write_all(&self, ino: Ino, offset: u64, bytes: &[u8], timed: bool) -> Result<usize> {
        let mut done = 0;
        while done < bytes.len() {
            let at = offset.saturating_add(done as u64);
            match self.retry_after_orphans(|| self.write_some(ino, at, &bytes[done..], timed)) {
                Ok(written) => done += written,
                Err(error) if done == 0 => return Err(error),
                Err(_) => break,
            }
        }
        Ok(done)
    }

    /// Copies up to `length` bytes between files, or between parts of one that do not overlap.
    /// Returns how many: fewer only at the end of `from`, or if the next would fail.
    pub fn copy_range(
        &self,
        from: Ino,
        from_offset: u64,
        to: Ino,
        to_offset: u64,
        length: u64,
    ) -> Result<u64> {
        let length = length.min(self.getattr(from)?.size.saturating_sub(from_offset));
        refuse_if(from == to && from_offset.abs_diff(to_offset) < length, libc::EINVAL)?;
        let (mut done, mut bytes) = (0, Vec::new());
        while done < length {
            let part = (length - done).min(MAX_TRANSFER as u64) as usize;
            let read = self.read(from, from_offset + done, part, &mut bytes);
            match read.and_then(|()| self.write(to, to_offset.saturating_add(done), &bytes)) {
                Err(error) if done == 0 => return Err(error),
                Err(_) | Ok(0) => break,
                Ok(written) => done += written as u64,
            }
        }
        Ok(done)
    }

    /// Writes as much as fits in one transaction, and on the volume.
    fn write_some(&self, ino: Ino, offset: u64, bytes: &[u8], timed: bool) -> Result<usize> {
        refuse_if(offset >= MAX_FILE_SIZE, libc::EFBIG)?;
        let mut length = bytes.len().min(MAX_TRANSFER).min((MAX_FILE_SIZE - offset) as usize);
        loop {
            let pieces = Pieces::new(offset, &bytes[..length]);
            let result = self.transact(SpaceUse::Rewrite, TimeFrom::Clock, |op| {
                let mut node = op.load(ino)?;
                node.require_file()?;
                let blocks = node.blocks;
                op.write_pieces(&mut node, &pieces)?;
                if node.blocks > blocks {
                    op.txn.set_space_use(SpaceUse::Growth);
                }
                if timed {
                    op.store_modified(&mut node, Mark::Data)
                } else {
                    op.store(&node, Mark::Data)
                }
            });
            match (self.reported(ino, result), pieces.pieces.len() / 2) {
                (Err(Error::Refused(libc::ENOSPC)), half @ 1..) => {
                    length = half * BLOCK_SIZE - (offset % PAGE) as usize;
                }
                (result, _) => return result.map(|()| length),
            }
        }
    }
}
