//! The list of snapshots: its slots, and the rules between them.

use bytes::{Buf, BufMut};
use rustc_hash::FxHashSet;

use super::Commit;
use super::bucket::is_valid_name;
use super::inode::Time;
use super::pointer::{ENTRY_SIZE, FileEntry};
use super::root::Root;
use crate::error::ensure;
use crate::store::{BLOCK_SIZE, Block};
use crate::text::escape;
use crate::{Error, Result};

pub(crate) const SLOT_SIZE: usize = 512;
const HELD_OFFSET: usize = 356;
pub(crate) const SLOTS_PER_BLOCK: u64 = (BLOCK_SIZE / SLOT_SIZE) as u64;
pub(crate) const MAX_SNAPSHOTS: u64 = 8192;
pub(crate) const LIST_BLOCKS: u64 = MAX_SNAPSHOTS / SLOTS_PER_BLOCK;
/// Ids go from 1 to this, so that one fits above an inode's number.
pub(crate) const MAX_ID: u64 = (1 << 23) - 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Snapshot {
    /// Where it lies in the list, which is in no order.
    pub slot: u64,
    pub id: u64,
    /// Every block under `table` was born in this commit or before.
    pub commit: Commit,
    /// The count of reserved pointers under `table`.
    pub reserved: u64,
    pub created: Time,
    pub table: FileEntry,
    pub name: Vec<u8>,
    /// It is, or was, the base of a fork.
    pub is_held: bool,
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
        bytes[HELD_OFFSET] = self.is_held.into();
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
            is_held: block[offset_of(slot) + HELD_OFFSET] == 1,
        }))
    }
}

/// A slot's number, and what it holds.
pub(crate) type ListSlot = (u64, Result<Snapshot>);

/// The slots in use in block `index` of the list.
pub(crate) fn slots(block: &Block, index: u64) -> impl Iterator<Item = ListSlot> {
    (index * SLOTS_PER_BLOCK..(index + 1) * SLOTS_PER_BLOCK)
        .filter_map(|slot| Some((slot, Snapshot::at(block, slot).transpose()?)))
}

/// The snapshots that can be used, oldest first, and the slots that cannot.
pub(crate) type Sifted = (Vec<Snapshot>, Vec<(u64, Error)>);

/// Applies the rules that hold between the slots, and between them and the root.
pub(crate) fn sift(mut slots: Vec<ListSlot>, root: &Root) -> Sifted {
    slots.sort_by_key(|(_, one)| one.as_ref().ok().map(|one| one.commit));
    let (mut sound, mut bad) = (Vec::<Snapshot>::new(), Vec::new());
    let (mut ids, mut names) = (FxHashSet::default(), FxHashSet::default());
    for (slot, one) in slots {
        match one {
            Ok(one)
                if one.commit <= root.commit
                    && one.reserved <= root.blocks
                    && sound.last().is_none_or(|last| last.commit < one.commit)
                    && ids.insert(one.id)
                    && names.insert(one.name.clone()) =>
            {
                sound.push(one)
            }
            Ok(one) => {
                let name = escape(&one.name);
                let why = format!("snapshot '{name}' contradicts another or the root");
                bad.push((slot, Error::damaged(why)));
            }
            Err(error) => bad.push((slot, error)),
        }
    }
    (sound, bad)
}

fn offset_of(slot: u64) -> usize {
    (slot % SLOTS_PER_BLOCK) as usize * SLOT_SIZE
}
