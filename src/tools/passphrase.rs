//! Adds, changes and removes passphrases. Only the key record is written, one copy at a time.

use crate::Result;
use crate::error::refusal;
use crate::format::Addr;
use crate::format::keys::{Cost, KeyRecord, MAX_SLOTS};
use crate::format::layout::{KEY_RECORD, both_copies};
use crate::store::{Access, DISK, Store};
use crate::volume::device::{Device, Images, Keyring, read_key_record};

/// What to do with the passphrase that opens the images.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum PassphraseChange {
    /// Keep it, and add a new one.
    Add,
    Replace,
    Remove,
}

/// `new` is asked only once the old passphrase has proved right.
pub(crate) fn change_passphrase(
    images: &Images,
    change: PassphraseChange,
    new: &Keyring,
) -> Result<()> {
    let device = Device::open_raw(images, Access::Write)?;
    let refuse = |why: &str| Err(refusal(&device.name, why));
    match device.is_encrypted() {
        Some(true) => {}
        Some(false) => {
            return refuse("is not encrypted; `stratafs compact --encrypt` changes that");
        }
        None => return refuse("holds no volume that this program can use; run fsck-stratafs"),
    }
    let (in_use, mut record) =
        read_key_record(&device.store).map_err(|it| it.of_image(&device.name))?;
    let (slot, keys) = images.keyring.unlock(&device.name, record.clone())?;
    if change != PassphraseChange::Add {
        record.slots.remove(slot);
    }
    if change == PassphraseChange::Remove && record.slots.is_empty() {
        return refuse("that is its last passphrase; add another first");
    } else if record.slots.len() == MAX_SLOTS {
        return refuse(&format!("has {MAX_SLOTS} passphrases, the most; remove one first"));
    } else if change != PassphraseChange::Remove {
        let new = new.new_passphrase(&device.name)?;
        // Removing it later must leave no other slot that it opens.
        if new.unwrap(&record)?.is_some() {
            return refuse("already has that passphrase; choose another");
        }
        let slot = new.wrap(keys.master(), Cost::USUAL);
        record.slots.push(slot.map_err(|it| it.of_image(&device.name))?);
    }
    write_key_record(&device.store, in_use, &keys.record_with(record.slots))?;
    device.finishing();
    device.store.release()
}

/// The copy that is `in_use` goes last, since the other may be bad.
pub(crate) fn write_key_record(store: &Store, in_use: Addr, record: &KeyRecord) -> Result<()> {
    let mut copies = both_copies(KEY_RECORD);
    copies.sort_by_key(|&addr| addr == in_use);
    copies.into_iter().try_for_each(|addr| {
        store.write(DISK, addr.0, &[record.encode()])?;
        store.sync(DISK)
    })
}
