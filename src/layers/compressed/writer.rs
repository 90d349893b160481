//! Puts blocks into frames, compresses those on all cores, and writes them with their index.
//!
//! A block has its address as soon as it is put, so a pointer to it can be made at once. Frames are
//! written in the order in which they filled, so the bytes never depend on timing.
//!
//! ```text
//! | frames | index | the last frames that are stored once | second copies of frames | index |
//! ```

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, sync_channel};

use parking_lot::Mutex;

use super::codec::Compressor;
use super::duplicates::Duplicates;
use super::region::Region;
use crate::error::refuse_if;
use crate::format::Addr;
use crate::format::frames::{
    Compression, FrameDraft, Frames, INDEX_ENTRIES, IndexBlock, IndexEntry, MAX_FRAMES, Method,
    SLOTS,
};
use crate::os::cores;
use crate::os::pool::Pool;
use crate::store::{BLOCK_SIZE, Block, Keys};
use crate::{Error, Result};

const BLOCK_BYTES: u64 = BLOCK_SIZE as u64;
/// Bytes go to the disk in writes of about this length.
const WRITE_BYTES: usize = 1 << 20;
/// What is held back to lie between the two copies, so that one bad stretch cannot take both.
const SPACER_BYTES: usize = 1 << 20;
const WAITING_FRAMES_PER_CORE: usize = 4;

/// A kind of block. Each has frames of its own, since its like compress well and are read together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stream {
    SmallFiles,
    LargeFiles,
    Pointers,
    /// With long symbolic links and extended attributes.
    Directories,
    /// The inode table and the other vital files, with their pointer blocks.
    Vital,
    /// File tables and the list of snapshots, with their pointer blocks.
    Tables,
}

impl Stream {
    /// The stream for the data of a regular file of so many blocks.
    pub fn of_file(blocks: u64) -> Stream {
        if blocks > 128 { Stream::LargeFiles } else { Stream::SmallFiles }
    }

    pub fn is_doubled(self) -> bool {
        matches!(self, Stream::Vital | Stream::Tables)
    }

    /// The stream for the pointer blocks over blocks of this one.
    pub fn above(self) -> Stream {
        if self.is_doubled() { self } else { Stream::Pointers }
    }

    pub fn is_data(self) -> bool {
        matches!(self, Stream::SmallFiles | Stream::LargeFiles)
    }

    /// A longer frame compresses better, and costs more to whoever wants one block of it.
    fn frame_bytes(self) -> usize {
        if self == Stream::LargeFiles { 512 << 10 } else { 128 << 10 }
    }
}

/// A frame that has been compressed.
struct Packed {
    number: u64,
    is_doubled: bool,
    method: Method,
    plain_length: usize,
    bytes: Vec<u8>,
}

pub(crate) struct FrameWriter {
    /// Those of the region's disk.
    pub keys: Option<Keys>,
    compression: Compression,
    /// For each stream, the frame that is being filled and its number.
    open: [Option<(u64, FrameDraft)>; 6],
    duplicates: Duplicates,
    blocks: u64,
    threads: Pool,
    idle_compressors: Arc<Mutex<Vec<Compressor>>>,
    compressing: VecDeque<Receiver<Result<Packed>>>,
    spacer: VecDeque<Packed>,
    spacer_bytes: usize,
    index: Vec<IndexEntry>,
    /// The frames that are stored twice. The second copy of each has the next number.
    doubled: Vec<u64>,
    output: Appender,
}

impl FrameWriter {
    pub fn new(region: Region, compression: Compression) -> FrameWriter {
        FrameWriter {
            keys: region.store.keys(),
            compression,
            open: Default::default(),
            duplicates: Duplicates::default(),
            blocks: 0,
            threads: Pool::reserved("compress", cores()),
            idle_compressors: Arc::default(),
            compressing: VecDeque::new(),
            spacer: VecDeque::new(),
            spacer_bytes: 0,
            index: Vec::new(),
            doubled: Vec::new(),
            output: Appender { region, written: 0, waiting: Vec::new() },
        }
    }

    /// Returns the block's address, and that of its second copy if its stream has those.
    pub fn put(&mut self, stream: Stream, block: &Block) -> Result<(Addr, Option<Addr>)> {
        let bytes = FrameDraft::trim(block);
        self.blocks += if stream.is_doubled() { 2 } else { 1 };
        let key = Duplicates::key(bytes, stream.is_data());
        if let Some(addr) = key.and_then(|key| self.duplicates.find(key)) {
            return Ok((addr, None));
        }
        let (number, draft) = self.open[stream as usize].get_or_insert_with(|| {
            let number = self.index.len();
            self.index.resize(number + 1 + usize::from(stream.is_doubled()), Default::default());
            (number as u64, FrameDraft::default())
        });
        refuse_if(*number + 1 >= MAX_FRAMES, libc::ENOSPC)?;
        let addr = Addr(*number * SLOTS + draft.push(bytes));
        if draft.is_full(stream.frame_bytes()) {
            self.close(stream)?;
        }
        key.into_iter().for_each(|key| self.duplicates.insert(key, addr));
        Ok((addr, stream.is_doubled().then_some(Addr(addr.0 + SLOTS))))
    }

    /// Has a stream's frame compressed, if it has begun one.
    fn close(&mut self, stream: Stream) -> Result<()> {
        let Some((number, draft)) = self.open[stream as usize].take() else { return Ok(()) };
        let (plain, (sender, receiver)) = (Arc::new(draft.encode()), sync_channel(1));
        let (idle, compression) = (self.idle_compressors.clone(), self.compression);
        let job = move || {
            let reused = idle.lock().pop();
            let packed =
                reused.map_or_else(|| Compressor::new(compression), Ok).and_then(|mut it| {
                    let (method, bytes) = it.compress(&plain)?;
                    idle.lock().push(it);
                    let (is_doubled, plain_length) = (stream.is_doubled(), plain.len());
                    Ok(Packed { number, is_doubled, method, plain_length, bytes })
                });
            // A writer that has gone has its own error to report.
            let _ = sender.send(packed);
        };
        if !self.threads.run(job.clone()) {
            job();
        }
        self.compressing.push_back(receiver);
        self.collect(WAITING_FRAMES_PER_CORE * cores())
    }

    /// Takes the oldest frames from the threads, until no more than `left` are with them.
    fn collect(&mut self, left: usize) -> Result<()> {
        while self.compressing.len() > left
            && let Some(receiver) = self.compressing.pop_front()
        {
            let packed =
                receiver.recv().map_err(|_| Error::Bug("compressing panicked".into()))??;
            if packed.is_doubled {
                self.doubled.push(packed.number);
                self.append(packed)?;
                continue;
            }
            self.spacer_bytes += packed.bytes.len();
            self.spacer.push_back(packed);
            while let Some(oldest) =
                self.spacer.pop_front_if(|it| self.spacer_bytes - it.bytes.len() >= SPACER_BYTES)
            {
                self.spacer_bytes -= oldest.bytes.len();
                self.append(oldest)?;
            }
        }
        Ok(())
    }

    fn append(&mut self, packed: Packed) -> Result<()> {
        self.index[packed.number as usize] = entry_of(&packed, self.output.position());
        self.output.append(&packed.bytes)
    }

    /// Writes all that is left. It is durable after the next flush of the disk.
    pub fn finish(mut self) -> Result<Frames> {
        use Stream::*;
        let streams = [Vital, Tables, Directories, Pointers, SmallFiles, LargeFiles];
        streams.into_iter().try_for_each(|stream| self.close(stream))?;
        self.collect(0)?;
        let (count, first) = (self.index.len() as u64, self.output.end_block()?);

        // The first copy of the index must say where the frames after it will lie.
        let mut offset = (first + count.div_ceil(INDEX_ENTRIES)) * BLOCK_BYTES;
        for packed in &self.spacer {
            self.index[packed.number as usize] = entry_of(packed, offset);
            offset += packed.bytes.len() as u64;
        }
        for &number in &self.doubled {
            let copy = IndexEntry { offset, ..self.index[number as usize] };
            (self.index[number as usize + 1], offset) = (copy, copy.bytes().end);
        }

        self.output.append_index(&self.index)?;
        self.spacer.iter().try_for_each(|packed| self.output.append(&packed.bytes))?;
        for &number in &self.doubled {
            let bytes = self.output.region.read(self.index[number as usize].bytes())?;
            self.output.append(&bytes)?;
        }
        let second = self.output.end_block()?;
        self.output.append_index(&self.index)?;
        self.output.end_block()?;
        let (blocks, compression) = (self.blocks, self.compression);
        Ok(Frames { count, index: [first, second], blocks, dropped: 0, compression })
    }
}

fn entry_of(packed: &Packed, offset: u64) -> IndexEntry {
    let (stored_length, plain_length) = (packed.bytes.len() as u32, packed.plain_length as u32);
    IndexEntry { offset, method: packed.method, stored_length, plain_length }
}

/// Writes a region from its start.
struct Appender {
    region: Region,
    /// In blocks.
    written: u64,
    waiting: Vec<u8>,
}

impl Appender {
    fn position(&self) -> u64 {
        self.written * BLOCK_BYTES + self.waiting.len() as u64
    }

    fn append(&mut self, bytes: &[u8]) -> Result<()> {
        self.waiting.extend_from_slice(bytes);
        match self.waiting.len() {
            length @ WRITE_BYTES.. => self.write(length - length % BLOCK_SIZE),
            _ => Ok(()),
        }
    }

    fn append_index(&mut self, index: &[IndexEntry]) -> Result<()> {
        let mut blocks = (0..).zip(index.chunks(INDEX_ENTRIES as usize));
        blocks.try_for_each(|(number, part)| self.append(&IndexBlock::encode(number, part)[..]))
    }

    /// Writes all that waits, padded to a whole block. Returns how many blocks there are then.
    fn end_block(&mut self) -> Result<u64> {
        self.write(self.waiting.len()).map(|()| self.written)
    }

    fn write(&mut self, length: usize) -> Result<()> {
        let blocks: Vec<_> = self.waiting[..length].chunks(BLOCK_SIZE).map(Block::padded).collect();
        self.region.write(self.written, &blocks)?;
        self.written += blocks.len() as u64;
        self.waiting.drain(..length);
        Ok(())
    }
}
