//! The record in which a fork names its base. It is written once, when the fork is made.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bytes::{Buf, BufMut};
use uuid::Uuid;

use super::pointer::{ENTRY_SIZE, FileEntry};
use super::{seal, unseal};
use crate::error::ensure;
use crate::store::{BLOCK_SIZE, Block};
use crate::{Error, Result};

const MAGIC: &[u8; 8] = b"STRABASE";
/// The most forks in a chain.
pub(crate) const MAX_DEPTH: u8 = 16;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct BaseRecord {
    pub uuid: Uuid,
    /// The file table that the fork began with. Its checksum stands for all that the fork needs.
    pub table: FileEntry,
    /// How many forks the chain has, up to and with this one.
    pub depth: u8,
    /// For messages: the name of the snapshot that had that table, or nothing for the live files.
    pub snapshot: Vec<u8>,
    /// Each image of the base: its path from the fork's directory, and from the root.
    pub images: Vec<[PathBuf; 2]>,
}

impl BaseRecord {
    pub fn encode(&self) -> Result<Block> {
        let mut body = self.uuid.as_bytes().to_vec();
        body.put_bytes(0, ENTRY_SIZE);
        self.table.encode(&mut body[16..]);
        body.put_slice(&[self.depth, self.images.len() as u8]);
        let paths = self.images.iter().flatten().map(|path| path.as_os_str().as_bytes());
        for text in [&self.snapshot[..]].into_iter().chain(paths) {
            body.put_u16_le(text.len() as u16);
            body.put_slice(text);
        }
        if body.len() > BLOCK_SIZE - 16 {
            let why = "the paths of its base are too long to record; move the base nearer the root";
            return Err(Error::Unusable(why.into()));
        }
        Ok(seal(MAGIC, &body))
    }

    pub fn decode(block: &Block) -> Result<BaseRecord> {
        let mut body = unseal(MAGIC, block)?;
        let uuid = Uuid::from_u128(body.get_u128());
        let table = FileEntry::decode(body)?;
        body.advance(ENTRY_SIZE);
        let (depth, count) = (body.get_u8(), body.get_u8());
        ensure((1..=MAX_DEPTH).contains(&depth) && count > 0, "impossible depth or count")?;
        let mut text = || {
            let length = body.try_get_u16_le().ok();
            let text = length.and_then(|length| body.split_off(..usize::from(length)));
            text.ok_or_else(|| Error::damaged("a path is cut off"))
        };
        let snapshot = text()?.to_vec();
        let mut path = || text().map(|bytes| PathBuf::from(OsStr::from_bytes(bytes)));
        let images = (0..count).map(|_| Ok([path()?, path()?])).collect::<Result<_>>()?;
        Ok(BaseRecord { uuid, table, depth, snapshot, images })
    }
}
