//! The tag of AES-256-GCM-SIV (RFC 8452) over associated data alone, for one fixed nonce.
//!
//! That is POLYVAL followed by AES, which is a pseudorandom function. The AEAD derives its two keys
//! from the nonce anew for each message, which here would cost as much as the tag itself.

use aes::Aes256Enc;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use polyval::Polyval;
use polyval::universal_hash::UniversalHash;
use zeroize::Zeroizing;

pub(super) struct Tagger {
    hash: Polyval,
    cipher: Aes256Enc,
    nonce: [u8; 12],
}

impl Tagger {
    pub fn new(key: &[u8; 32], nonce: [u8; 12]) -> Tagger {
        let generator = Aes256Enc::new(key.into());
        let mut keys = Zeroizing::new([0; 48]);
        for (counter, part) in (0u32..).zip(keys.as_chunks_mut::<8>().0) {
            let mut block = Zeroizing::new([0; 16]);
            block[..4].copy_from_slice(&counter.to_le_bytes());
            block[4..].copy_from_slice(&nonce);
            generator.encrypt_block((&mut *block).into());
            part.copy_from_slice(&block[..8]);
        }
        let hash = Polyval::new((&keys.as_chunks::<16>().0[0]).into());
        let cipher = Aes256Enc::new((&keys[16..].as_chunks::<32>().0[0]).into());
        Tagger { hash, cipher, nonce }
    }

    pub fn tag(&self, bytes: &[u8]) -> [u8; 16] {
        let mut hash = self.hash.clone();
        hash.update_padded(bytes);
        // The lengths in bits: of these bytes, and of no plaintext.
        hash.update_padded(&(8 * bytes.len() as u128).to_le_bytes());
        let mut tag = hash.finalize();
        tag.iter_mut().zip(self.nonce).for_each(|(byte, nonce)| *byte ^= nonce);
        tag[15] &= 0x7f;
        self.cipher.encrypt_block(&mut tag);
        tag.into()
    }
}
