//! The spare: the header and the last root once more, in one block far from the start of the disk.

use super::header::{self, Header};
use super::root::{self, Root};
use super::{seal, unseal};
use crate::Result;
use crate::error::ensure;
use crate::store::Block;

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
        let blocks = [root.encode(), header.encode()];
        seal(MAGIC, &blocks.each_ref().map(|block| &block[16..][..FIELDS]).concat())
    }

    pub fn decode(block: &Block) -> Result<Spare> {
        let (root, header) = unseal(MAGIC, block)?[..2 * FIELDS].split_at(FIELDS);
        let header = Header::decode(&seal(header::MAGIC, header))?;
        let root = Root::decode(&seal(root::MAGIC, root), &header.features)?;
        ensure(root.uuid == header.uuid, "root of another volume").map(|()| Spare { header, root })
    }
}
