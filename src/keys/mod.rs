//! The keys of an encrypted image, and all the cryptography that is done with them. No I/O.
//!
//! A random master key is wrapped under each passphrase (`slots`). HKDF-SHA-256 derives the others:
//!
//! | Key | For | Algorithm |
//! | --- | --- | --- |
//! | cipher | every block of one image | AES-256-XTS (`xts`) |
//! | root | the MAC of a root and the header | HMAC-SHA-256 |
//! | tag | what stands in for each checksum | the tag of AES-256-GCM-SIV, over no plaintext (`tag`) |
//!
//! The first two depend on the image's own salt. The tag key does not, so that a fork can keep the
//! pointers of its base. Each key is wiped when it is dropped.

pub(crate) mod slots;
mod tag;
#[cfg(test)]
mod tests;
mod xts;

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use hkdf::Hkdf;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use zeroize::Zeroizing;

use self::tag::Tagger;
use self::xts::Xts;
use crate::Result;
use crate::format::keys::{KeyRecord, KeySlot};
use crate::os::fill_random;
use crate::store::{Block, checksum};

/// It lies in one place in memory, however often its handle is moved.
#[derive(Clone)]
pub(crate) struct MasterKey(Arc<Zeroizing<[u8; 32]>>);

impl MasterKey {
    pub fn random() -> Result<MasterKey> {
        MasterKey::filled(|bytes| fill_random(bytes).map(Some))
            .map(|key| key.expect("it is filled"))
    }

    /// A key with the bytes that `fill` writes, unless that returns `None`.
    fn filled(fill: impl FnOnce(&mut [u8]) -> Result<Option<()>>) -> Result<Option<MasterKey>> {
        let mut key = Arc::new(Zeroizing::new([0; 32]));
        let filled = Arc::get_mut(&mut key).map(|bytes| fill(&mut bytes[..])).transpose()?;
        Ok(filled.flatten().map(|()| MasterKey(key)))
    }

    fn derive<const N: usize>(&self, salt: &[u8], purpose: &str) -> Zeroizing<[u8; N]> {
        let mut key = Zeroizing::new([0; N]);
        let hkdf = Hkdf::<Sha256>::new(Some(salt), &self.0[..]);
        hkdf.expand(purpose.as_bytes(), &mut key[..]).expect("HKDF gives up to 8,160 bytes");
        key
    }

    /// What a record has to show that its salt and its slots were set by a holder of this key.
    fn check_value(&self, record: &KeyRecord) -> [u8; 16] {
        *self.derive(&[&record.salt[..], &record.encode_slots()].concat(), "stratafs check")
    }
}

/// The keys of one encrypted image. They can only be passed on: see
/// [`BlockStore::keys`](crate::store::BlockStore::keys).
#[derive(Clone)]
pub struct Keys(Arc<ImageKeys>);

struct ImageKeys {
    /// No other keys of this process have it, and it is not 0.
    id: u64,
    master: MasterKey,
    record: KeyRecord,
    cipher: Xts,
    /// By what they are for.
    taggers: [Tagger; 2],
    root: Zeroizing<[u8; 32]>,
}

/// What a tag is for. The same bytes get unrelated tags for different uses.
#[derive(Clone, Copy)]
pub(crate) enum Tagged {
    Block = 0,
    LogRecord = 1,
}

impl Keys {
    /// The keys of the image that has `record`, if `master` is its master key.
    pub(crate) fn of(master: &MasterKey, record: KeyRecord) -> Option<Keys> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);
        let tagger = |what: Tagged| {
            let nonce = std::array::from_fn(|at| if at == 0 { what as u8 } else { 0 });
            Tagger::new(&master.derive(&[], "stratafs tag"), nonce)
        };
        (master.check_value(&record) == record.check).then(|| {
            Keys(Arc::new(ImageKeys {
                id: NEXT_ID.fetch_add(1, Relaxed),
                master: master.clone(),
                cipher: Xts::new(&master.derive(&record.salt, "stratafs cipher")),
                taggers: [Tagged::Block, Tagged::LogRecord].map(tagger),
                root: master.derive(&record.salt, "stratafs root"),
                record,
            }))
        })
    }

    /// The keys of a new image, which the passphrases of `record` open.
    pub(crate) fn fresh(master: &MasterKey, mut record: KeyRecord) -> Result<Keys> {
        fill_random(&mut record.salt)?;
        record.check = master.check_value(&record);
        Ok(Keys::of(master, record).expect("the check value was made just now"))
    }

    /// Those of another image with the same master key and passphrases.
    pub(crate) fn for_another_image(&self) -> Result<Keys> {
        Keys::fresh(&self.0.master, self.0.record.clone())
    }

    /// The image's record with other `slots`.
    pub(crate) fn record_with(&self, slots: Vec<KeySlot>) -> KeyRecord {
        let record = KeyRecord { slots, ..self.0.record.clone() };
        KeyRecord { check: self.0.master.check_value(&record), ..record }
    }

    pub(crate) fn master(&self) -> &MasterKey {
        &self.0.master
    }

    pub(crate) fn id(&self) -> u64 {
        self.0.id
    }

    pub(crate) fn record(&self) -> &KeyRecord {
        &self.0.record
    }

    pub(crate) fn encrypt(&self, addr: u64, plain: &Block) -> Block {
        let mut block = Block::padded(&plain[..]);
        self.0.cipher.encrypt(addr, block.make_mut());
        block
    }

    pub(crate) fn decrypt(&self, addr: u64, block: &mut Block) {
        self.0.cipher.decrypt(addr, block.make_mut());
    }

    pub(crate) fn tag(&self, what: Tagged, bytes: &[u8]) -> u64 {
        let tag = self.0.taggers[what as usize].tag(bytes);
        u64::from_le_bytes(std::array::from_fn(|at| tag[at]))
    }

    fn root_hmac(&self, parts: [&[u8]; 2]) -> Hmac<Sha256> {
        let hmac = Hmac::new_from_slice(&self.0.root[..]).expect("HMAC takes a key of any length");
        parts.into_iter().fold(hmac, Hmac::chain_update)
    }

    pub(crate) fn root_mac(&self, parts: [&[u8]; 2]) -> [u8; 32] {
        self.root_hmac(parts).finalize().into_bytes().into()
    }

    pub(crate) fn is_root_mac(&self, parts: [&[u8]; 2], mac: &[u8]) -> bool {
        self.root_hmac(parts).verify_slice(mac).is_ok()
    }
}

/// The checksum of a record of the log, which is a tag if the volume has `keys`.
pub(crate) fn record_checksum(keys: Option<&Keys>, bytes: &[u8]) -> u64 {
    keys.map_or_else(|| checksum(bytes), |keys| keys.tag(Tagged::LogRecord, bytes))
}

impl PartialEq for Keys {
    fn eq(&self, other: &Keys) -> bool {
        self.0.root == other.0.root
    }
}

impl Eq for Keys {}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Keys")
    }
}
