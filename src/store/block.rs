//! The shared, reference-counted buffer that travels up and down the stack.

use std::fmt;
use std::ops::Deref;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, OnceLock};

use super::buffers::Buffer;
use crate::keys::{Keys, Tagged};

/// The bytes in a block.
pub const BLOCK_SIZE: usize = 4096;

/// The checksum of the whole format: XXH3, 64 bits.
pub(crate) fn checksum(bytes: &[u8]) -> u64 {
    twox_hash::XxHash3_64::oneshot(bytes)
}

/// 4 KiB that several layers can hold at once. A clone shares the memory until one side changes it.
#[derive(Clone)]
pub struct Block(Arc<SummedBuffer>);

struct SummedBuffer {
    /// Zero until it is computed. A block that comes from a cache is thus verified for free.
    checksum: AtomicU64,
    /// The id of the first keys that asked for its tag, and that tag. Others must not get it.
    tag: OnceLock<(u64, u64)>,
    bytes: Buffer,
}

impl Clone for SummedBuffer {
    fn clone(&self) -> Self {
        SummedBuffer {
            checksum: AtomicU64::new(0),
            tag: OnceLock::new(),
            bytes: self.bytes.clone(),
        }
    }
}

impl Block {
    /// A block of zeros, which takes no memory until it is changed.
    pub fn zeros() -> Self {
        static ZEROS: LazyLock<Block> = LazyLock::new(|| Block::padded(&[]));
        ZEROS.clone()
    }

    /// A block that begins with `bytes` and goes on with zeros.
    ///
    /// # Panics
    /// If there are more than [`BLOCK_SIZE`] bytes.
    pub fn padded(bytes: &[u8]) -> Self {
        let mut block = Block::scratch();
        let (start, rest) = block.make_mut().split_at_mut(bytes.len());
        start.copy_from_slice(bytes);
        rest.fill(0);
        block
    }

    /// A block for the caller to fill. Its bytes are arbitrary.
    pub(crate) fn scratch() -> Self {
        Block(Arc::new(SummedBuffer {
            checksum: AtomicU64::new(0),
            tag: OnceLock::new(),
            bytes: Buffer::take(),
        }))
    }

    /// The bytes for changing, copied first if another holder shares them.
    pub fn make_mut(&mut self) -> &mut [u8; BLOCK_SIZE] {
        let buffer = Arc::make_mut(&mut self.0);
        *buffer.checksum.get_mut() = 0;
        buffer.tag.take();
        &mut buffer.bytes
    }

    pub(crate) fn checksum(&self) -> u64 {
        let mut sum = self.0.checksum.load(Relaxed);
        if sum == 0 {
            sum = checksum(&self[..]);
            self.0.checksum.store(sum, Relaxed);
        }
        sum
    }

    /// What a pointer to it has: its checksum or, with `keys`, its tag.
    pub(crate) fn checksum_with(&self, keys: Option<&Keys>) -> u64 {
        let Some(keys) = keys else { return self.checksum() };
        let tag = || keys.tag(Tagged::Block, &self[..]);
        match *self.0.tag.get_or_init(|| (keys.id(), tag())) {
            (id, known) if id == keys.id() => known,
            _ => tag(),
        }
    }

    pub(crate) fn is_zeros(&self) -> bool {
        **self == [0; BLOCK_SIZE]
    }
}

impl Deref for Block {
    type Target = [u8; BLOCK_SIZE];

    fn deref(&self) -> &Self::Target {
        &self.0.bytes
    }
}

impl PartialEq for Block {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Block {}

impl fmt::Debug for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Block({:02x?}.., sum {:016x})", &self[..8], self.checksum())
    }
}
