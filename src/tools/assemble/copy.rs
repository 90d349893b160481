//! Copies files from a sound volume to a sink, and keeps what its snapshots share.
//!
//! Tables share a block only with their neighbours in time, and only at the same position. So all
//! tables are walked in step. At each position their equal pointers make one *version*, which is
//! copied once and born in the commit of the first table that has it.

use super::plain::{CountingSink, PlainSink};
use super::{FileDraft, NewDisk, Sink};
use crate::Result;
use crate::format::Commit;
use crate::format::frames::Compression;
use crate::format::header::{Features, Header};
use crate::format::inode::{INODE_TABLE, Kind};
use crate::format::pointer::{ENTRIES_PER_BLOCK, FANOUT, FileEntry, Pointer, is_vital};
use crate::format::root::Root;
use crate::format::snapshot::Snapshot;
use crate::layers::compressed::writer::Stream;
use crate::layers::tree::Snapshots;
use crate::layers::tree::disk::Disk;
use crate::layers::tree::rebuild::list_change;
use crate::layers::tree::walk::{self, Position};
use crate::store::{Block, Ino};

/// Is called for each block that is copied, and can end the work.
type Tick<'a> = &'a dyn Fn() -> Result<()>;

/// Makes `new` a volume with the files and snapshots of `root`, which is on `disk`.
pub(crate) fn copy_volume(
    (disk, mut header, root): (&Disk, Header, &Root),
    new: &NewDisk,
    compression: Option<Compression>,
    tick: Tick<'_>,
) -> Result<()> {
    header.features.safe_to_read &= !Features::HOLDS;
    let copied = || match compression {
        Some(compression) => {
            let mut frames = new.frame_writer(compression);
            let root = copy_tables(disk, root, &mut frames, tick)?;
            new.finish_compressed(header, root, frames.finish()?)
        }
        None => {
            let mut count = CountingSink::default();
            copy_tables(disk, root, &mut count, &|| Ok(()))?;
            let mut plain = PlainSink::new(new.region(), count.0);
            let root = copy_tables(disk, root, &mut plain, tick)?;
            new.finish(header, root, plain.finish()?)
        }
    };
    copied().map_err(|error| new.explain(error))
}

/// Returns a root with the new files, and nothing about where they lie.
pub(super) fn copy_tables(
    disk: &Disk,
    root: &Root,
    sink: &mut dyn Sink,
    tick: Tick<'_>,
) -> Result<Root> {
    let mut snapshots: Vec<Snapshot> = Snapshots::read(disk, root)?.to_vec();
    let commit = root.commit.next();
    let tables = snapshots.iter().map(|one| (one.table, one.commit)).chain([(root.table, commit)]);
    let mut copier = Copier::new(disk, tables.collect(), sink, tick);
    let old: Vec<_> = copier.tables.iter().map(|table| table.entry).enumerate().collect();
    let mut new = copier.files(&old, Stream::Tables)?;

    let table = new.pop().unwrap_or_default();
    // No fork can use the copy as its base, since every address is new.
    snapshots.iter_mut().zip(new).for_each(|(it, table)| (it.table, it.is_held) = (table, false));
    let slots: Vec<u64> = snapshots.iter().map(|one| one.slot).collect();
    let mut list = FileDraft::new(Stream::Tables, commit);
    for (index, block) in list_change(&snapshots, &slots).blocks {
        list.push(sink, index, &block)?;
    }
    let (snapshots, &Root { reserved, last_snapshot_id, .. }) = (list.finish(sink)?, root);
    Ok(Root { commit, reserved, last_snapshot_id, table, snapshots, ..Root::default() })
}

struct SourceTable {
    entry: FileEntry,
    inodes: FileEntry,
    birth: Commit,
}

/// A pointer, and its level. That is below the level of its position above a file's root.
type Subtree = (Pointer, u8);

pub(crate) struct Copier<'a> {
    disk: &'a Disk,
    /// Oldest first. A *rank* is an index here.
    tables: Vec<SourceTable>,
    pub sink: &'a mut dyn Sink,
    tick: Tick<'a>,
}

impl<'a> Copier<'a> {
    /// Each of `tables` comes with the birth of the blocks that no earlier one has.
    pub fn new(
        disk: &'a Disk,
        tables: Vec<(FileEntry, Commit)>,
        sink: &'a mut dyn Sink,
        tick: Tick<'a>,
    ) -> Copier<'a> {
        // A repair may have left a snapshot without its inodes.
        let inodes = |entry| walk::entry(disk, &entry, INODE_TABLE).unwrap_or(FileEntry::LOST);
        let table = |(entry, birth)| SourceTable { entry, inodes: inodes(entry), birth };
        Copier { disk, tables: tables.into_iter().map(table).collect(), sink, tick }
    }

    /// Copies the versions of one file, each given with the rank of its first table.
    pub fn file(&mut self, ino: Ino, versions: &[(usize, FileEntry)]) -> Result<Vec<FileEntry>> {
        let Some(&(rank, newest)) = versions.iter().rfind(|it| it.1.root != Pointer::Hole) else {
            return Ok(versions.iter().map(|version| version.1).collect());
        };
        let stream = match walk::inode(self.disk, &self.tables[rank].inodes, ino) {
            _ if is_vital(ino) => Stream::Vital,
            Ok(Some(inode)) if inode.kind != Kind::File => Stream::Directories,
            _ => Stream::of_file(newest.blocks),
        };
        self.files(versions, stream)
    }

    fn files(&mut self, versions: &[(usize, FileEntry)], stream: Stream) -> Result<Vec<FileEntry>> {
        let level = versions.iter().map(|(_, file)| file.height).max().unwrap_or(0);
        let tops: Vec<_> =
            versions.iter().map(|(rank, it)| (*rank, (it.root, it.height))).collect();
        let top = Position { level, first: 0 };
        let roots = each_version(&tops, |distinct| self.subtrees(top, distinct, stream))?;
        Ok(versions
            .iter()
            .zip(roots)
            .map(|((_, file), root)| FileEntry { root, ..*file })
            .collect())
    }

    /// The new pointer for each version at a position.
    fn subtrees(
        &mut self,
        at: Position,
        versions: &[(usize, Subtree)],
        stream: Stream,
    ) -> Result<Vec<Pointer>> {
        let is_here = |(pointer, level): Subtree| level == at.level && pointer.stored().is_some();
        let mut new: Vec<Pointer> = versions.iter().map(|(_, (pointer, _))| *pointer).collect();
        if new.iter().all(|pointer| pointer.stored().is_none()) {
            return Ok(new);
        }
        let is_skipped = at.level == 0 && stream.is_data() && !self.sink.needs_data();
        let read = |&(_, top): &(usize, Subtree)| match is_here(top) && !is_skipped {
            true => self.disk.read(&top.0),
            false => Ok(Block::zeros()),
        };
        let mut blocks = versions.iter().map(read).collect::<Result<Vec<Block>>>()?;
        if at.level > 0 {
            self.children(at, versions, &mut blocks, stream)?;
        } else if stream == Stream::Tables {
            self.entries(at.first, versions, &mut blocks)?;
        }
        for ((&(rank, top), block), new) in versions.iter().zip(&blocks).zip(&mut new) {
            if is_here(top) {
                (self.tick)()?;
                let stream = if at.level > 0 { stream.above() } else { stream };
                *new = self.sink.store(stream, block, self.tables[rank].birth)?;
            } else if top.1 < at.level {
                *new = Pointer::at(block, 0)?;
            }
        }
        Ok(new)
    }

    /// Replaces the pointers in `nodes`. A file that is not this tall has its root in slot 0.
    fn children(
        &mut self,
        at: Position,
        versions: &[(usize, Subtree)],
        nodes: &mut [Block],
        stream: Stream,
    ) -> Result<()> {
        if at.level == 1 && self.sink.needs_data() {
            nodes.last().into_iter().for_each(|node| self.disk.read_children(node));
        }
        for slot in 0..FANOUT {
            let child = |(&(rank, top), node): (&(usize, Subtree), &Block)| match slot {
                0 if top.1 < at.level => Ok((rank, top)),
                _ => Pointer::at(node, slot).map(|pointer| (rank, (pointer, at.level - 1))),
            };
            let old = versions.iter().zip(&*nodes).map(child).collect::<Result<Vec<_>>>()?;
            if old.iter().any(|(_, (pointer, _))| *pointer != Pointer::Hole) {
                let new = each_version(&old, |it| self.subtrees(at.child(slot), it, stream))?;
                new.iter().zip(&mut *nodes).for_each(|(pointer, node)| pointer.put(node, slot));
            }
        }
        Ok(())
    }

    /// Replaces the entries in the versions of block `index` of the file table.
    fn entries(
        &mut self,
        index: u64,
        versions: &[(usize, Subtree)],
        leaves: &mut [Block],
    ) -> Result<()> {
        for slot in 0..ENTRIES_PER_BLOCK {
            let entry = |(&(rank, _), leaf)| FileEntry::at(leaf, slot).map(|entry| (rank, entry));
            let old = versions.iter().zip(&*leaves).map(entry).collect::<Result<Vec<_>>>()?;
            let new = self.file(Ino(index * ENTRIES_PER_BLOCK + slot), &old)?;
            new.iter().zip(&mut *leaves).for_each(|(entry, leaf)| entry.put(leaf, slot));
        }
        Ok(())
    }
}

/// Lets `copy` work on one of each run of equal subtrees, and returns its result for every one.
fn each_version(
    all: &[(usize, Subtree)],
    copy: impl FnOnce(&[(usize, Subtree)]) -> Result<Vec<Pointer>>,
) -> Result<Vec<Pointer>> {
    let runs = || all.chunk_by(|a, b| a.1 == b.1);
    let copies = copy(&runs().map(|run| run[0]).collect::<Vec<_>>())?;
    Ok(runs().zip(copies).flat_map(|(run, copy)| std::iter::repeat_n(copy, run.len())).collect())
}
