//! Gets from a passphrase to the keys of an image.
//!
//! The passphrase is asked for at most once, and wiped as soon as it has given the master key. That
//! stays for as long as any clone of the [`Images`] does, and also opens the bases of a fork.

use std::fmt;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Device, Images};
use crate::error::refusal;
use crate::format::Addr;
use crate::format::header::Features;
use crate::format::keys::{Cost, KeyRecord};
use crate::format::layout::{KEY_RECORD, both_copies};
use crate::keys::MasterKey;
use crate::keys::slots::Passphrase;
use crate::layers::crypt;
use crate::layers::tree::superblock::{Superblock, first_header};
use crate::store::{Keys, Store, read_verified};
use crate::{Error, Result};

/// Gets a passphrase from the user, given an image's name and whether the passphrase is to be new.
pub(crate) type Ask = fn(&str, bool) -> Result<Passphrase>;

#[derive(Clone, Default)]
pub(crate) struct Keyring(Arc<Mutex<KeyringState>>);

// Programs may take an `Images` into `catch_unwind`. A panic can at worst lose the passphrase.
impl UnwindSafe for Keyring {}
impl RefUnwindSafe for Keyring {}

#[derive(Default)]
struct KeyringState {
    /// The user has given a passphrase, and so expects the volume to be encrypted.
    is_expected: bool,
    passphrase: Option<Passphrase>,
    ask: Option<Ask>,
    /// With the number of the slot that it came from.
    master: Option<(usize, MasterKey)>,
}

impl Keyring {
    pub fn with(passphrase: Passphrase) -> Keyring {
        let passphrase = Some(passphrase);
        Keyring(Arc::new(
            KeyringState { is_expected: true, passphrase, ..Default::default() }.into(),
        ))
    }

    pub fn asking(ask: Ask) -> Keyring {
        Keyring(Arc::new(KeyringState { ask: Some(ask), ..Default::default() }.into()))
    }

    pub fn is_expected(&self) -> bool {
        self.0.lock().is_expected
    }

    pub fn new_passphrase(&self, name: &str) -> Result<Passphrase> {
        self.0.lock().passphrase(name, true)
    }

    /// Wipes all that it knows, for every clone.
    pub fn wipe(&self) {
        *self.0.lock() = KeyringState::default();
    }

    /// The keys for a new image called `name`, with a new master key.
    pub fn create(&self, name: &str) -> Result<Keys> {
        let mut state = self.0.lock();
        let (passphrase, master) = (state.passphrase(name, true)?, MasterKey::random()?);
        let slots = vec![passphrase.wrap(&master, Cost::USUAL).map_err(|it| it.of_image(name))?];
        state.master = Some((0, master.clone()));
        Keys::fresh(&master, KeyRecord { slots, ..KeyRecord::default() })
    }

    /// The keys of the image called `name` that has `record`, and the slot that gave the master key.
    pub fn unlock(&self, name: &str, record: KeyRecord) -> Result<(usize, Keys)> {
        let (slot, master) = self.master(name, &record)?;
        let why = "its key record was altered, or has another master key; restore a backup";
        Ok((slot, Keys::of(&master, record).ok_or_else(|| refusal(name, why))?))
    }

    fn master(&self, name: &str, record: &KeyRecord) -> Result<(usize, MasterKey)> {
        let mut state = self.0.lock();
        if let Some(known) = &state.master {
            return Ok(known.clone());
        }
        let passphrase = state.passphrase(name, false)?;
        let found = passphrase.unwrap(record).map_err(|error| error.of_image(name))?;
        let found = found.ok_or_else(|| refusal(name, "wrong passphrase; nothing was changed"));
        state.master = found.clone().ok();
        state.passphrase = found.is_err().then_some(passphrase);
        found
    }
}

impl KeyringState {
    fn passphrase(&mut self, name: &str, is_new: bool) -> Result<Passphrase> {
        match (self.passphrase.take(), self.ask) {
            (Some(passphrase), _) => Ok(passphrase),
            (None, Some(ask)) => ask(name, is_new),
            (None, None) => Err(refusal(name, "needs a passphrase; give `Images::passphrase` one")),
        }
    }
}

/// It is the same whatever it knows.
impl fmt::Debug for Keyring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Keyring")
    }
}

/// The first good copy of the key record, and where that lies.
pub(crate) fn read_key_record(store: &Store) -> Result<(Addr, KeyRecord)> {
    let read = |addr: Addr| {
        read_verified(&**store, addr.0, |block| KeyRecord::decode(&block)).map(|it| (addr, it))
    };
    let [first, second] = both_copies(KEY_RECORD);
    read(first).or_else(|error| read(second).map_err(|_| error)).map_err(|error| match error {
        Error::Damaged(why) => Error::damaged(format!(
            "both copies of its key record are bad ({why}); restore a backup"
        )),
        other => other,
    })
}

impl Device {
    /// Whether it holds an encrypted volume. `None` if it holds none that this program can use.
    pub(crate) fn is_encrypted(&self) -> Option<bool> {
        let header = first_header(&self.store).filter(|it| it.check_supported(false).is_ok())?;
        Some(header.features.requires(Features::ENCRYPTED))
    }

    /// Puts `crypt` on the disk, if there are `keys`.
    pub(crate) fn with_keys(self, keys: Option<Keys>) -> Device {
        Device { store: crypt::over(self.store, keys), ..self }
    }

    /// Unlocks the volume, if it is encrypted.
    pub(crate) fn unlocked(self, images: &Images) -> Result<Device> {
        let Images { keyring, .. } = images;
        let needs_keys = keyring.is_expected() || keyring.0.lock().master.is_some();
        match self.is_encrypted() {
            Some(true) => {}
            // The spare can stand in for both headers, once it can be read.
            None if read_key_record(&self.store).is_ok() => {}
            _ if !needs_keys => return Ok(self),
            // Otherwise whoever can replace the image would be sent its user's files unencrypted.
            is_encrypted => {
                let why = "is not encrypted; if that is right, give no passphrase";
                let fault =
                    is_encrypted.map_or_else(|| Superblock::load(&self.store).err(), |_| None);
                return Err(fault.map_or(refusal(&self.name, why), |it| it.of_image(&self.name)));
            }
        }
        let (_, record) = read_key_record(&self.store).map_err(|it| it.of_image(&self.name))?;
        let (_, keys) = keyring.unlock(&self.name, record)?;
        Ok(self.with_keys(Some(keys)))
    }
}
