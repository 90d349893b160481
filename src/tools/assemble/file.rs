//! Builds the pointer tree of a file whose blocks come in order, from the bottom up.

use super::Sink;
use crate::Result;
use crate::format::Commit;
use crate::format::pointer::{FANOUT, FileEntry, MAX_HEIGHT, Pointer, span};
use crate::layers::compressed::writer::Stream;
use crate::store::Block;

pub(crate) struct FileDraft {
    stream: Stream,
    birth: Commit,
    /// For each level, the block that takes its pointers now, and that block's number in its row.
    nodes: [Option<(u64, Block)>; MAX_HEIGHT as usize + 1],
    entry: FileEntry,
}

impl FileDraft {
    pub fn new(stream: Stream, birth: Commit) -> FileDraft {
        FileDraft { stream, birth, nodes: Default::default(), entry: FileEntry::default() }
    }

    /// One past the last block so far.
    pub fn length(&self) -> u64 {
        self.entry.length
    }

    /// Adds a block, at an `index` from [`FileDraft::length`] on.
    pub fn push(&mut self, sink: &mut dyn Sink, index: u64, block: &Block) -> Result<()> {
        (self.entry.length, self.entry.blocks) = (index + 1, self.entry.blocks + 1);
        let pointer = sink.store(self.stream, block, self.birth)?;
        self.add(sink, 0, index, pointer)
    }

    fn add(&mut self, sink: &mut dyn Sink, level: usize, nth: u64, pointer: Pointer) -> Result<()> {
        if self.nodes[level].as_ref().is_some_and(|(number, _)| *number != nth / FANOUT) {
            self.close(sink, level)?;
        }
        let (_, node) = self.nodes[level].get_or_insert_with(|| (nth / FANOUT, Block::zeros()));
        pointer.put(node, nth % FANOUT);
        Ok(())
    }

    fn close(&mut self, sink: &mut dyn Sink, level: usize) -> Result<()> {
        let Some((number, node)) = self.nodes[level].take() else { return Ok(()) };
        let pointer = sink.store(self.stream.above(), &node, self.birth)?;
        self.add(sink, level + 1, number, pointer)
    }

    pub fn finish(mut self, sink: &mut dyn Sink) -> Result<FileEntry> {
        while span(self.entry.height) < self.entry.length {
            self.close(sink, self.entry.height.into())?;
            self.entry.height += 1;
        }
        let top = self.nodes[usize::from(self.entry.height)].take();
        let root = top.map_or(Ok(Pointer::Hole), |(_, node)| Pointer::at(&node, 0))?;
        Ok(FileEntry { root, ..self.entry })
    }
}
