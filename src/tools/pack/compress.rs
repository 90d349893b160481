//! Packs into frames, with no uncompressed copy of the data anywhere.
//!
//! A file's data goes straight into frames. Names and attributes can change until the last member,
//! so they are built in a *scratch* volume in a nameless temporary file, and copied at the end. There
//! a file with data has no blocks, and its entry waits in [`IMPORTED_ENTRIES`].

use std::sync::Arc;

use crate::Result;
use crate::error::ensure;
use crate::format::Commit;
use crate::format::inode::{INLINE_SIZE, INODE_TABLE, Kind, RECORDS_PER_BLOCK};
use crate::format::pointer::{ENTRIES_PER_BLOCK, FileEntry, is_vital};
use crate::format::root::Root;
use crate::fs::{Fs, IMPORTED_ENTRIES};
use crate::layers::cache::{Cache, Policy, WriteMode};
use crate::layers::compressed::writer::{FrameWriter, Stream};
use crate::layers::tree::disk::Disk;
use crate::layers::tree::superblock::Superblock;
use crate::layers::tree::walk;
use crate::store::{BLOCK_SIZE, Block, Ino, Store};
use crate::tools::assemble::{Copier, FileDraft, NewDisk};

const BLOCK_BYTES: u64 = BLOCK_SIZE as u64;
const BIRTH: Commit = Commit(1);
const CACHE_BLOCKS: usize = 512;

/// The data of the files, on its way into frames.
pub(super) struct FramedData<'a> {
    disk: &'a NewDisk,
    frames: FrameWriter,
    file: Option<OpenFile>,
}

struct OpenFile {
    ino: Ino,
    draft: FileDraft,
    /// The last block that was begun, and its index.
    tail: Option<(u64, Block)>,
}

impl OpenFile {
    fn end_block(&mut self, frames: &mut FrameWriter) -> Result<()> {
        self.tail.take().map_or(Ok(()), |(index, block)| self.draft.push(frames, index, &block))
    }

    fn write(&mut self, frames: &mut FrameWriter, mut offset: u64, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let (index, at) = (offset / BLOCK_BYTES, (offset % BLOCK_BYTES) as usize);
            let (part, rest) = bytes.split_at(bytes.len().min(BLOCK_SIZE - at));
            if self.tail.as_ref().is_some_and(|tail| tail.0 != index) {
                self.end_block(frames)?;
            }
            ensure(index >= self.draft.length(), "its data comes out of order")?;
            match &mut self.tail {
                tail @ None if at == 0 => *tail = Some((index, Block::padded(part))),
                tail => {
                    let (_, block) = tail.get_or_insert_with(|| (index, Block::zeros()));
                    block.make_mut()[at..at + part.len()].copy_from_slice(part);
                }
            }
            (offset, bytes) = (offset + part.len() as u64, rest);
        }
        Ok(())
    }
}

impl<'a> FramedData<'a> {
    pub fn new(disk: &'a NewDisk, frames: FrameWriter) -> FramedData<'a> {
        FramedData { disk, frames, file: None }
    }

    /// Takes the data of a new regular file from now on, unless its inode may have room for that.
    pub fn begin_file(&mut self, ino: Ino, size: u64) {
        let draft = FileDraft::new(Stream::of_file(size.div_ceil(BLOCK_BYTES)), BIRTH);
        self.file = (size > INLINE_SIZE as u64).then_some(OpenFile { ino, draft, tail: None });
    }

    /// Adds bytes to the file that was begun, if one was.
    pub fn write(&mut self, offset: u64, bytes: &[u8]) -> Option<Result<()>> {
        let written = self.file.as_mut()?.write(&mut self.frames, offset, bytes);
        Some(written.map_err(|error| self.disk.explain(error)))
    }

    pub fn end_file(&mut self, scratch: &Fs) -> Result<()> {
        let Some(mut file) = self.file.take() else { return Ok(()) };
        let entry = file.end_block(&mut self.frames).and(file.draft.finish(&mut self.frames));
        scratch.import_entry(file.ino, &entry.map_err(|error| self.disk.explain(error))?)
    }

    /// Adds all that the closed volume on `scratch` holds, and makes the new one durable.
    pub fn finish(mut self, scratch: Store, go_on: &dyn Fn() -> Result<()>) -> Result<()> {
        let Superblock { header, root, .. } = Superblock::load(&scratch)?;
        let cache = Cache::new(scratch, CACHE_BLOCKS, Policy::Clock, WriteMode::Through);
        let scratch = Disk::new(Arc::new(cache), &root);
        let finished = join(&scratch, &root.table, &mut self.frames, go_on).and_then(|table| {
            let (frames, root) =
                (self.frames.finish()?, Root { commit: BIRTH, table, ..Root::default() });
            go_on()?;
            self.disk.finish_compressed(header, root, frames)
        });
        finished.map_err(|error| self.disk.explain(error))
    }
}

/// Copies the files of the scratch volume, and returns a table of those and of the framed ones.
fn join(
    scratch: &Disk,
    old: &FileEntry,
    frames: &mut FrameWriter,
    go_on: &dyn Fn() -> Result<()>,
) -> Result<FileEntry> {
    let (inodes, framed) = (INODE_TABLE, IMPORTED_ENTRIES);
    let (inodes, framed) = (walk::entry(scratch, old, inodes)?, walk::entry(scratch, old, framed)?);
    let mut copier = Copier::new(scratch, vec![(*old, BIRTH)], frames, go_on);
    let mut table = FileDraft::new(Stream::Tables, BIRTH);
    for index in 0..(inodes.length * RECORDS_PER_BLOCK).div_ceil(ENTRIES_PER_BLOCK) {
        let mut leaf = Block::zeros();
        for (slot, ino) in
            (0..ENTRIES_PER_BLOCK).map(|it| (it, Ino(index * ENTRIES_PER_BLOCK + it)))
        {
            // A member that was replaced has left its entry, and its inode may be another's now.
            let is_framed = || -> Result<bool> {
                let inode = walk::inode(scratch, &inodes, ino)?;
                Ok(inode.is_some_and(|inode| inode.kind == Kind::File && inode.blocks > 0))
            };
            let entry = match walk::entry(scratch, old, ino)? {
                _ if ino == IMPORTED_ENTRIES => continue,
                own if own != FileEntry::default() => copier.file(ino, &[(0, own)])?.remove(0),
                _ if !is_vital(ino) && is_framed()? => walk::entry(scratch, &framed, ino)?,
                _ => continue,
            };
            entry.put(&mut leaf, slot);
        }
        if !leaf.is_zeros() {
            table.push(copier.sink, index, &leaf)?;
        }
    }
    table.finish(copier.sink)
}
