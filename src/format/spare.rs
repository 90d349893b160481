//! The spare: the header and the last root once more, in one block far from the start of the disk.

use super::header::{self, Header};
use super::root::{self, Root};
use super::{seal, unseal};
use crate::Result;
use crate::store::{Block, Keys};

const MAGIC: &[u8; 8] = b"STRASPAR";
/// The fields of a sealed block: the rest of its first sector.
const FIELDS: usize = 496;

pub(crate) struct Spare {
    pub header: Header,
    pub root: Root,
}

impl Spare {
    /// Only the first sector changes between commits, so a torn write leaves it old or new.
    pub fn encode(header: &Header, root: &Root) -> Block {
        let blocks = [root.sign(header), header.encode()];
        seal(MAGIC, &blocks.each_ref().map(|block| &block[16..][..FIELDS]).concat())
    }

    pub fn decode(block: &Block) -> Result<Spare> {
        Spare::open(block, None)
    }

    /// As `decode`, for a volume that may have `keys`.
    pub fn open(block: &Block, keys: Option<&Keys>) -> Result<Spare> {
        let (root, header) = unseal(MAGIC, block)?[..2 * FIELDS].split_at(FIELDS);
        let header = Header::decode(&seal(header::MAGIC, header))?;
        let root = Root::open(&seal(root::MAGIC, root), &header, keys)?;
        Ok(Spare { header, root })
    }
}
