//! XTS-AES-256 as in IEEE 1619, for data units that are whole multiples of 16 bytes.
//!
//! It is here, and not taken from a crate, so that AES gets a whole unit with one call. The
//! processor then works on many of its blocks at a time.

use aes::Aes256;
use aes::cipher::{Array, BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};

use crate::store::BLOCK_SIZE;

pub(super) struct Xts {
    data: Aes256,
    tweak: Aes256,
}

impl Xts {
    pub fn new(key: &[u8; 64]) -> Xts {
        let half = |nth: usize| Aes256::new((&key.as_chunks::<32>().0[nth]).into());
        Xts { data: half(0), tweak: half(1) }
    }

    /// `bytes` are data unit number `unit`, of at most one block.
    pub fn encrypt(&self, unit: u64, bytes: &mut [u8]) {
        self.masked(unit, bytes, |blocks| self.data.encrypt_blocks(blocks));
    }

    pub fn decrypt(&self, unit: u64, bytes: &mut [u8]) {
        self.masked(unit, bytes, |blocks| self.data.decrypt_blocks(blocks));
    }

    /// Runs `cipher` between two XORs of each 16 bytes with their mask.
    fn masked(&self, unit: u64, bytes: &mut [u8], cipher: impl FnOnce(&mut [aes::Block])) {
        let mut first = aes::Block::from(u128::from(unit).to_le_bytes());
        self.tweak.encrypt_block(&mut first);
        let (mut mask, mut masks) = (u128::from_le_bytes(first.into()), [0; BLOCK_SIZE]);
        for slot in masks.as_chunks_mut::<16>().0 {
            *slot = mask.to_le_bytes();
            // Times x in GF(2^128), with no branch on the secret bit.
            mask = (mask << 1) ^ (((mask as i128) >> 127) as u128 & 0x87);
        }
        let xor =
            |bytes: &mut [u8]| bytes.iter_mut().zip(&masks).for_each(|(it, mask)| *it ^= mask);
        xor(bytes);
        cipher(Array::slice_as_chunks_mut(bytes).0);
        xor(bytes);
    }
}
