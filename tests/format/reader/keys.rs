//! "Encryption": the key record, and what its keys do to blocks, checksums and roots.

use super::bytes::{int, is_sealed, is_zero};
use aes::Aes256;
use aes::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};
use aes_gcm_siv::{AeadInOut, Aes256GcmSiv};
use argon2::{Algorithm, Argon2, Params, Version};
use hkdf::Hkdf;
use hmac::{Hmac, Mac};
use sha2::Sha256;

#[derive(Clone, Copy)]
pub enum Secret<'a> {
    None,
    Passphrase(&'a [u8]),
    /// What a fork gives to its base.
    MasterKey([u8; 32]),
}

pub struct Keys {
    pub master: [u8; 32],
    pub passphrases: usize,
    data: Aes256,
    tweak: Aes256,
    root: [u8; 32],
    tag: Aes256GcmSiv,
}

impl Keys {
    pub fn unlock(record: &[u8], secret: Secret) -> Keys {
        let (salt, passphrases) = (&record[16..48], int(record, 64, 4) as usize);
        assert!(is_sealed(record, b"STRAKEYS") && (1..=8).contains(&passphrases));
        let (slots, padding) = record[68..].split_at(76 * passphrases);
        assert!(is_zero(padding));
        let master = match secret {
            Secret::None => None,
            Secret::Passphrase(phrase) => slots.chunks(76).find_map(|slot| open(slot, phrase)),
            Secret::MasterKey(master) => Some(master),
        };
        let master = master.expect("no slot has this passphrase");
        assert_eq!(derive::<16>(&master, &[salt, slots].concat(), "check"), record[48..64]);

        let cipher: [u8; 64] = derive(&master, salt, "cipher");
        Keys {
            master,
            passphrases,
            data: Aes256::new_from_slice(&cipher[..32]).unwrap(),
            tweak: Aes256::new_from_slice(&cipher[32..]).unwrap(),
            root: derive(&master, salt, "root"),
            tag: Aes256GcmSiv::new(&derive::<32>(&master, &[], "tag").into()),
        }
    }

    /// XTS, as IEEE 1619 has it for a unit of whole cipher blocks.
    pub fn decrypt(&self, address: u64, block: &mut [u8]) {
        if [0, 1, 2, 6, 16, 17, 18, 22].contains(&address) || is_zero(block) {
            return;
        }
        let mut first = u128::from(address).to_le_bytes().into();
        self.tweak.encrypt_block(&mut first);
        let mut tweak = u128::from_le_bytes(first.into());
        for piece in block.as_chunks_mut::<16>().0 {
            let mask = |bytes: [u8; 16]| (u128::from_le_bytes(bytes) ^ tweak).to_le_bytes();
            let mut masked = mask(*piece).into();
            self.data.decrypt_block(&mut masked);
            *piece = mask(masked.into());
            tweak = (tweak << 1) ^ ((tweak >> 127) * 0x87);
        }
    }

    pub fn tag(&self, bytes: &[u8], of_log: bool) -> u64 {
        let mut nonce = [0; 12];
        nonce[0] = of_log.into();
        let tag = self.tag.encrypt_inout_detached(&nonce.into(), bytes, (&mut [][..]).into());
        int(&tag.unwrap(), 0, 8)
    }

    pub fn has_mac(&self, header: &[u8], root: &[u8]) -> bool {
        let mac = Hmac::<Sha256>::new_from_slice(&self.root).unwrap();
        mac.chain_update(header).chain_update(&root[16..480]).verify_slice(&root[480..512]).is_ok()
    }
}

/// The master key, if this is the slot's passphrase.
fn open(slot: &[u8], passphrase: &[u8]) -> Option<[u8; 32]> {
    let [memory, passes, lanes] = [0, 4, 8].map(|at| int(slot, at, 4) as u32);
    assert!((1..=16).contains(&lanes) && (8 * lanes..=1 << 18).contains(&memory));
    assert!((1..=16).contains(&passes) && passes * memory <= 1 << 20);
    let costs = Params::new(memory, passes, lanes, None).unwrap();
    let mut scratch = vec![argon2::Block::default(); costs.block_count()];
    let mut key = [0; 32];
    Argon2::new(Algorithm::Argon2id, Version::V0x13, costs)
        .hash_password_into_with_memory(passphrase, &slot[12..28], &mut key, &mut scratch)
        .unwrap();

    let mut master: [u8; 32] = slot[28..60].try_into().unwrap();
    let tag = slot[60..76].try_into().unwrap();
    Aes256GcmSiv::new(&key.into())
        .decrypt_inout_detached(&[0; 12].into(), &[], (&mut master[..]).into(), tag)
        .ok()?;
    Some(master)
}

fn derive<const N: usize>(master: &[u8], salt: &[u8], purpose: &str) -> [u8; N] {
    let mut value = [0; N];
    let info = format!("stratafs {purpose}");
    Hkdf::<Sha256>::new(Some(salt), master).expand(info.as_bytes(), &mut value).unwrap();
    value
}
