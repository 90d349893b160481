//! The key record of an encrypted image: its salt, and the master key under each passphrase.

use bytes::{Buf, BufMut};

use super::{seal, unseal};
use crate::Result;
use crate::error::ensure;
use crate::store::Block;

const MAGIC: &[u8; 8] = b"STRAKEYS";
pub(crate) const MAX_SLOTS: usize = 8;

/// What Argon2id is asked to spend.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Cost {
    pub memory_kib: u32,
    pub passes: u32,
    pub lanes: u32,
}

impl Cost {
    /// The second choice of RFC 9106. Its first, 2 GiB, is more than many jobs may have.
    pub const USUAL: Cost = Cost { memory_kib: 64 << 10, passes: 3, lanes: 4 };

    /// Whether a stranger's image may ask for it. The limit on memory is 256 MiB.
    fn is_bounded(self) -> bool {
        (1..=16).contains(&self.lanes)
            && (8 * self.lanes..=256 << 10).contains(&self.memory_kib)
            && (1..=16).contains(&self.passes)
            && self.memory_kib * self.passes <= 1 << 20
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct KeySlot {
    pub cost: Cost,
    pub salt: [u8; 16],
    pub wrapped: [u8; 32],
    pub tag: [u8; 16],
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct KeyRecord {
    pub salt: [u8; 32],
    /// Derived from the master key, the salt and the slots.
    pub check: [u8; 16],
    pub slots: Vec<KeySlot>,
}

impl KeyRecord {
    pub fn encode(&self) -> Block {
        let mut body = [&self.salt[..], &self.check].concat();
        body.put_u32_le(self.slots.len() as u32);
        body.extend(self.encode_slots());
        seal(MAGIC, &body)
    }

    pub fn encode_slots(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        for KeySlot { cost, salt, wrapped, tag } in &self.slots {
            [cost.memory_kib, cost.passes, cost.lanes].iter().for_each(|&it| bytes.put_u32_le(it));
            bytes.put_slice(&[&salt[..], wrapped, tag].concat());
        }
        bytes
    }

    pub fn decode(block: &Block) -> Result<KeyRecord> {
        let body = &mut unseal(MAGIC, block)?;
        let (salt, check, count) = (take(body), take(body), body.get_u32_le() as usize);
        ensure((1..=MAX_SLOTS).contains(&count), "impossible number of key slots")?;
        let slot = |_| {
            let [memory_kib, passes, lanes] = [(); 3].map(|()| body.get_u32_le());
            let cost = Cost { memory_kib, passes, lanes };
            ensure(cost.is_bounded(), "a key slot asks for too much time or memory")?;
            Ok(KeySlot { cost, salt: take(body), wrapped: take(body), tag: take(body) })
        };
        Ok(KeyRecord { salt, check, slots: (0..count).map(slot).collect::<Result<_>>()? })
    }
}

fn take<const N: usize>(bytes: &mut &[u8]) -> [u8; N] {
    std::array::from_fn(|_| bytes.get_u8())
}
