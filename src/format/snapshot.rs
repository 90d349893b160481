//! One slot of the list of snapshots.

use bytes::{Buf, BufMut};

use super::Commit;
use super::bucket::is_valid_name;
use super::inode::Time;
use super::pointer::{ENTRY_SIZE, FileEntry};
use crate::Result;
use crate::error::ensure;
use crate::store::{BLOCK_SIZE, Block};

const SLOT_SIZE: usize = 512;
pub(crate) const SLOTS_PER_BLOCK: u64 = (BLOCK_SIZE / SLOT_SIZE) as u64;
pub(crate) const MAX_SNAPSHOTS: u64 = 8192;
/// Ids go from 1 to this, so that one fits above an inode's number.
pub(crate) const MAX_ID: u64 = (1 << 23) - 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Snapshot {
    /// Its place in the list, which is in no order.
    pub slot: u64,
    pub id: u64,
    /// Every block under `table` was born in this commit or before.
    pub commit: Commit,
    /// The count of reserved pointers under `table`.
    pub reserved: u64,
    pub created: Time,
    pub table: FileEntry,
    pub name: Vec<u8>,
}

impl Snapshot {
    /// Writes it to its slot of the list's block that has that slot.
    pub fn put(&self, block: &mut Block) {
        let bytes = &mut block.make_mut()[offset_of(self.slot)..][..SLOT_SIZE];
        self.table.encode(bytes);
        let mut out = &mut bytes[ENTRY_SIZE..];
        for word in [self.id, self.commit.0, self.reserved] {
            out.put_u64_le(word);
        }
        self.created.encode(&mut out);
        out.put_u8(self.name.len() as u8);
        out.put_slice(&self.name);
        out.fill(0);
    }

    /// Decodes `slot` from the list's block that has it. A free slot gives `None`.
    pub fn at(block: &Block, slot: u64) -> Result<Option<Snapshot>> {
        let (table, mut bytes) = block[offset_of(slot)..].split_at(ENTRY_SIZE);
        let [id, commit, reserved] = [(); 3].map(|()| bytes.get_u64_le());
        if id == 0 {
            return Ok(None);
        }
        let created = Time::decode(&mut bytes)?;
        let length = usize::from(bytes.get_u8());
        let name = bytes[..length].to_vec();
        ensure(
            id <= MAX_ID && commit > 0 && is_valid_name(&name),
            "a snapshot has an impossible id, commit or name",
        )?;
        Ok(Some(Snapshot {
            slot,
            id,
            commit: Commit(commit),
            reserved,
            created,
            table: FileEntry::decode(table)?,
            name,
        }))
    }
}

fn offset_of(slot: u64) -> usize {
    (slot % SLOTS_PER_BLOCK) as usize * SLOT_SIZE
}
