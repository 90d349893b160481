//! The heartbeat: which program writes a volume that no file lock can guard.

use bytes::{Buf, BufMut};

use super::layout::FIXED_BLOCKS;
use super::{Addr, seal, unseal};
use crate::store::Block;
use crate::{Error, Result};

const MAGIC: &[u8; 8] = b"STRABEAT";
/// Names the writer, and changes while it lives.
pub(crate) const CLAIM: Addr = Addr(2);
/// Names whoever last set out to write the claim.
pub(crate) const DOOR: Addr = Addr(CLAIM.0 + FIXED_BLOCKS / 2);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stage {
    /// It has yet to learn whether it has won.
    Asking = 0,
    Holding = 1,
    /// It will soon let go, so others wait.
    Finishing = 2,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Beat {
    /// Random, and the same for as long as the writer has the volume open.
    pub writer: u64,
    pub count: u64,
    pub process: u32,
    pub stage: Stage,
    pub host: Vec<u8>,
}

impl Beat {
    /// Whether a block is a heartbeat, sound or not. Any other contents mean that there is no claim.
    pub fn is_in(block: &Block) -> bool {
        block.starts_with(MAGIC)
    }

    pub fn encode(&self) -> Block {
        let host = &self.host[..self.host.len().min(u8::MAX.into())];
        let mut body = Vec::new();
        body.put_u64_le(self.writer);
        body.put_u64_le(self.count);
        body.put_u32_le(self.process);
        body.put_u8(self.stage as u8);
        body.put_u8(host.len() as u8);
        body.put_slice(host);
        seal(MAGIC, &body)
    }

    pub fn decode(block: &Block) -> Result<Beat> {
        let mut body = unseal(MAGIC, block)?;
        let (writer, count, process) = (body.get_u64_le(), body.get_u64_le(), body.get_u32_le());
        let stage = match body.get_u8() {
            0 => Stage::Asking,
            1 => Stage::Holding,
            2 => Stage::Finishing,
            _ => return Err(Error::damaged("impossible stage of a heartbeat")),
        };
        let length = usize::from(body.get_u8());
        Ok(Beat { writer, count, process, stage, host: body[..length].to_vec() })
    }
}
