//! Encrypted volumes in memory. They share one master key, so a test needs no passphrase.

use std::sync::{Arc, LazyLock};

use crate::format::keys::{Cost, KeyRecord};
use crate::keys::MasterKey;
use crate::keys::slots::Passphrase;
use crate::layers::crypt;
use crate::layers::ram::Ram;
use crate::store::{Keys, Store};
use crate::volume::device::{Keyring, read_key_record};
use crate::volume::stack::{self, FormatOptions};

pub(crate) const CHEAP: Cost = Cost { memory_kib: 8, passes: 1, lanes: 1 };
pub(crate) const PASSPHRASE: &str = "open sesame";
pub(crate) static MASTER: LazyLock<MasterKey> = LazyLock::new(|| MasterKey::random().unwrap());

pub(crate) fn passphrase(text: &str) -> Passphrase {
    Passphrase(text.as_bytes().to_vec().into())
}

/// Those of a new image, which [`PASSPHRASE`] opens.
pub(crate) fn new_keys() -> Keys {
    let slots = vec![passphrase(PASSPHRASE).wrap(&MASTER, CHEAP).unwrap()];
    Keys::fresh(&MASTER, KeyRecord { slots, ..KeyRecord::default() }).unwrap()
}

/// A disk of `mebibytes` with an empty, encrypted filesystem.
pub(crate) fn formatted_encrypted(mebibytes: u64) -> Arc<Ram> {
    let ram = Arc::new(Ram::new(mebibytes << 8));
    stack::format(crypt::over(ram.clone(), Some(new_keys())), &FormatOptions::default()).unwrap();
    ram
}

/// `disk`, with `crypt` on it if it has a key record.
pub(crate) fn unlocked(disk: Store) -> Store {
    let keys = read_key_record(&disk).ok().and_then(|(_, record)| Keys::of(&MASTER, record));
    crypt::over(disk, keys)
}

/// The keys that a user gets from `disk` with this passphrase.
pub(crate) fn keys_by(text: &str, disk: Ram) -> Option<Keys> {
    let (_, record) = read_key_record(&(Arc::new(disk) as Store)).ok()?;
    Keyring::with(passphrase(text)).unlock("disk", record).map(|(_, keys)| keys).ok()
}
