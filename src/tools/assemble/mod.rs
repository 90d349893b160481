//! Writes a whole new volume in one pass, from the start of its disk and with no gaps.
//!
//! Blocks go to a [`Sink`], which is plain or compressed. `file` builds pointer trees over them, and
//! `copy` takes them from another volume. The bitmap and the roots come next and the header last, so
//! until the end there is no filesystem.

mod copy;
mod file;
mod plain;
#[cfg(test)]
mod tests;

pub(crate) use self::copy::{Copier, copy_volume};
pub(crate) use self::file::FileDraft;
use crate::error::refusal;
use crate::format::frames::{Compression, Frames};
use crate::format::header::Header;
use crate::format::layout::{
    BASE_RECORD, FIXED_BLOCKS, GROUP_BLOCKS, MAX_VOLUME_BLOCKS, both_copies, capacity, length_for,
    new_log, volume_blocks,
};
use crate::format::pointer::{Pointer, Stored};
use crate::format::root::Root;
use crate::format::{Addr, Commit};
use crate::layers::compressed::region::Region;
use crate::layers::compressed::writer::{FrameWriter, Stream};
use crate::layers::tree::{Tree, spare};
use crate::os::limits;
use crate::store::{BLOCK_SIZE, Block, DISK, Keys, Store};
use crate::text::human_size;
use crate::{Error, Result};

/// The free blocks that a volume needs for files to be deleted from it.
const LEAST_FREE: u64 = 384;

/// Where the blocks of a new volume go.
pub(crate) trait Sink {
    /// Returns the block's address, and that of its second copy if its stream has those.
    fn put(&mut self, stream: Stream, block: &Block) -> Result<(Addr, Option<Addr>)>;

    /// Those of the new volume, if it is encrypted.
    fn keys(&self) -> Option<&Keys> {
        None
    }

    /// Whether it cares what the data of regular files is.
    fn needs_data(&self) -> bool {
        true
    }

    fn store(&mut self, stream: Stream, block: &Block, birth: Commit) -> Result<Pointer> {
        let (addr, copy) = self.put(stream, block)?;
        Ok(Pointer::Stored(Stored {
            addr,
            copy,
            checksum: block.checksum_with(self.keys()),
            birth,
        }))
    }
}

impl Sink for FrameWriter {
    fn put(&mut self, stream: Stream, block: &Block) -> Result<(Addr, Option<Addr>)> {
        FrameWriter::put(self, stream, block)
    }

    fn keys(&self) -> Option<&Keys> {
        self.keys.as_ref()
    }
}

/// The size of a new volume, in blocks.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Sizing {
    /// The image is as long as the volume.
    Whole(u64),
    /// The image is as short as it can be, and grows.
    Growing(u64),
    /// The same, and a volume that would be too small gets twice what it needs.
    AtLeast(u64),
}

/// A disk that is to get a new volume.
pub(crate) struct NewDisk {
    store: Store,
    /// For messages.
    name: String,
    sizing: Sizing,
    /// The least and the most blocks that the disk can have.
    least: u64,
    most: u64,
}

impl NewDisk {
    /// Destroys whatever volume was on `store`, whose size can be set within `range`.
    pub fn begin(store: Store, name: &str, sizing: Sizing, range: [u64; 2]) -> Result<NewDisk> {
        spare::erase(&store)?;
        if store.size(DISK)? < FIXED_BLOCKS {
            store.set_size(DISK, FIXED_BLOCKS)?;
        }
        store.write(DISK, 0, &vec![Block::zeros(); FIXED_BLOCKS as usize])?;
        store.sync(DISK)?;
        let most = match sizing {
            Sizing::Whole(blocks) | Sizing::Growing(blocks) => blocks,
            Sizing::AtLeast(_) => MAX_VOLUME_BLOCKS,
        };
        Ok(NewDisk { store, name: name.into(), sizing, least: range[0], most: range[1].min(most) })
    }

    fn region(&self) -> Region {
        Region { store: self.store.clone(), ino: DISK, most: self.most }
    }

    pub fn frame_writer(&self, compression: Compression) -> FrameWriter {
        FrameWriter::new(self.region(), compression)
    }

    /// Says what a sink's lack of room means.
    pub fn explain(&self, error: Error) -> Error {
        let Error::Refused(libc::ENOSPC) = error else { return error };
        let size = human_size(self.most * BLOCK_SIZE as u64);
        let way_out = match limits::file_size() {
            Some(bytes) if bytes / BLOCK_SIZE as u64 == self.most => "raise `ulimit -f`",
            _ => "give it more room, or name a file and leave out --size",
        };
        refusal(&self.name, &format!("the files do not fit in its {size}; {way_out}"))
    }

    /// Makes a durable volume of the files of `root`, which lie in `frames`.
    pub fn finish_compressed(&self, header: Header, root: Root, frames: Frames) -> Result<()> {
        self.finish(header, Root { bases: 1, frames: Some(frames), ..root }, frames.region_blocks())
    }

    /// Makes a durable volume of the files of `root`, which lie in the base that `record` names.
    pub fn finish_fork(&self, header: Header, root: Root, record: Option<Block>) -> Result<()> {
        let tree = self.commit(header, root, 0)?;
        for addr in both_copies(BASE_RECORD) {
            self.store.write(DISK, addr.0, record.as_slice())?;
        }
        self.store.sync(DISK)?;
        tree.write_header()
    }

    /// Makes a durable volume of the files of `root`, which take the first `used` allocatable blocks.
    fn finish(&self, header: Header, root: Root, used: u64) -> Result<()> {
        self.commit(header, root, used)?.write_header()
    }

    /// Writes all but the header.
    fn commit(&self, header: Header, root: Root, used: u64) -> Result<Tree> {
        let needed = |blocks| capacity(new_log(blocks, used).end) + root.reserved + LEAST_FREE;
        let fits = |blocks| needed(blocks) <= capacity(volume_blocks(blocks));
        let blocks = volume_blocks(match self.sizing {
            Sizing::AtLeast(blocks) if !fits(blocks) => MAX_VOLUME_BLOCKS.min(2 * needed(blocks)),
            Sizing::Whole(blocks) | Sizing::Growing(blocks) | Sizing::AtLeast(blocks) => blocks,
        });
        if !fits(blocks) {
            return Err(self.explain(Error::Refused(libc::ENOSPC)));
        }
        // The log may lie past the end, but the bitmap that counts it may not.
        let log = new_log(blocks, used);
        let end = length_for(used).max(log.start - log.start % GROUP_BLOCKS + FIXED_BLOCKS);
        let (length, disk_blocks) = match self.sizing {
            Sizing::Whole(asked) => (None, asked.max(self.least)),
            _ => (Some(end.max(self.least).min(blocks)), end.max(self.least)),
        };
        self.store.set_size(DISK, disk_blocks)?;
        let root = Root { blocks, log, log_nonce: 0, length, ..root };
        Tree::format_as(self.store.clone(), header, root, used)
    }
}
