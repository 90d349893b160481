//! Wraps the master key under a passphrase: Argon2id stretches that into a key for AES-256-GCM-SIV.
//!
//! Each slot has a salt of its own, so its key wraps one value only, and the nonce can be zeros.

use std::fmt;

use aes_gcm_siv::{AeadInOut, Aes256GcmSiv, KeyInit, Nonce};
use argon2::{Algorithm, Argon2, Params, Version};
use zeroize::Zeroizing;

use super::MasterKey;
use crate::format::keys::{Cost, KeyRecord, KeySlot};
use crate::os::fill_random;
use crate::{Error, Result};

/// Any bytes. They are wiped when this is dropped, and never shown.
#[derive(Clone)]
pub(crate) struct Passphrase(pub Zeroizing<Vec<u8>>);

impl fmt::Debug for Passphrase {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Passphrase")
    }
}

impl Passphrase {
    fn stretch(&self, cost: Cost, salt: &[u8]) -> Result<Aes256GcmSiv> {
        let failed = |cause| Error::Unusable(format!("the passphrase cannot be used: {cause}"));
        let params = Params::new(cost.memory_kib, cost.passes, cost.lanes, None).map_err(failed)?;
        let mut memory = Zeroizing::new(Vec::new());
        memory.try_reserve_exact(params.block_count()).map_err(|_| {
            let size = cost.memory_kib >> 10;
            Error::Unusable(format!("a passphrase needs {size} MiB of memory; raise `ulimit -v`"))
        })?;
        memory.resize(params.block_count(), argon2::Block::new());
        let mut key = Zeroizing::new([0; 32]);
        Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
            .hash_password_into_with_memory(&self.0, salt, &mut key[..], &mut memory[..])
            .map_err(failed)?;
        Ok(Aes256GcmSiv::new((&*key).into()))
    }

    /// A new slot that this opens.
    pub fn wrap(&self, master: &MasterKey, cost: Cost) -> Result<KeySlot> {
        if self.0.is_empty() {
            return Err(Error::Unusable("the new passphrase is empty; choose a long one".into()));
        }
        let (mut salt, mut wrapped) = ([0; 16], Zeroizing::new(**master.0));
        fill_random(&mut salt)?;
        let cipher = self.stretch(cost, &salt)?;
        let tag = cipher.encrypt_inout_detached(&Nonce::default(), &[], (&mut wrapped[..]).into());
        let tag = tag.map_err(|_| Error::Bug("a key could not be wrapped".into()))?.into();
        Ok(KeySlot { cost, salt, wrapped: *wrapped, tag })
    }

    /// The first slot that this opens, and the master key in it.
    pub fn unwrap(&self, record: &KeyRecord) -> Result<Option<(usize, MasterKey)>> {
        for (index, slot) in record.slots.iter().enumerate() {
            let cipher = self.stretch(slot.cost, &slot.salt)?;
            let master = MasterKey::filled(|key| {
                key.copy_from_slice(&slot.wrapped);
                let (nonce, tag) = (Nonce::default(), slot.tag.into());
                Ok(cipher.decrypt_inout_detached(&nonce, &[], key.into(), &tag).ok())
            })?;
            if let Some(master) = master {
                return Ok(Some((index, master)));
            }
        }
        Ok(None)
    }
}
