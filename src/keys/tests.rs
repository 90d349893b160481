//! Published test vectors, and the rules for slots and for remembered tags.

use aes_gcm_siv::{AeadInOut, Aes256GcmSiv};
use argon2::{Algorithm, Argon2, AssociatedData, ParamsBuilder, Version};

use super::*;
use crate::format::keys::{Cost, KeySlot, MAX_SLOTS};
use crate::fs::tests::model::noise;
use crate::store::BLOCK_SIZE;
use crate::testing::encrypted::{CHEAP, new_keys, passphrase};
use crate::testing::{rng, rounds};

fn hex<const N: usize>(text: &str) -> [u8; N] {
    assert_eq!(text.len(), 2 * N);
    std::array::from_fn(|at| u8::from_str_radix(&text[2 * at..][..2], 16).unwrap())
}

fn master_of(bytes: [u8; 32]) -> MasterKey {
    MasterKey(Arc::new(bytes.into()))
}

fn record_of(slots: Vec<KeySlot>) -> KeyRecord {
    KeyRecord { slots, ..KeyRecord::default() }
}

/// Encrypts `bytes` with the crate's AES-256-GCM-SIV, and returns the tag.
fn gcm_siv(key: &[u8; 32], nonce: [u8; 12], associated: &[u8], bytes: &mut [u8]) -> [u8; 16] {
    let cipher = Aes256GcmSiv::new(key.into());
    cipher.encrypt_inout_detached(&nonce.into(), associated, bytes.into()).unwrap().into()
}

#[test]
fn xts_gives_vector_10_of_ieee_1619() {
    let xts = Xts::new(&hex("2718281828459045235360287471352662497757247093699959574966967627\
         3141592653589793238462643383279502884197169399375105820974944592"));
    let expected: [u8; 512] = hex("\
        1c3b3a102f770386e4836c99e370cf9bea00803f5e482357a4ae12d414a3e63b\
        5d31e276f8fe4a8d66b317f9ac683f44680a86ac35adfc3345befecb4bb188fd\
        5776926c49a3095eb108fd1098baec70aaa66999a72a82f27d848b21d4a741b0\
        c5cd4d5fff9dac89aeba122961d03a757123e9870f8acf1000020887891429ca\
        2a3e7a7d7df7b10355165c8b9a6d0a7de8b062c4500dc4cd120c0f7418dae3d0\
        b5781c34803fa75421c790dfe1de1834f280d7667b327f6c8cd7557e12ac3a0f\
        93ec05c52e0493ef31a12d3d9260f79a289d6a379bc70c50841473d1a8cc81ec\
        583e9645e07b8d9670655ba5bbcfecc6dc3966380ad8fecb17b6ba02469a020a\
        84e18e8f84252070c13e9f1f289be54fbc481457778f616015e1327a02b140f1\
        505eb309326d68378f8374595c849d84f4c333ec4423885143cb47bd71c5edae\
        9be69a2ffeceb1bec9de244fbe15992b11b77c040f12bd8f6a975a44a0f90c29\
        a9abc3d4d893927284c58754cce294529f8614dcd2aba991925fedc4ae74ffac\
        6e333b93eb4aff0479da9a410e4450e0dd7ae4c6e2910900575da401fc07059f\
        645e8b7e9bfdef33943054ff84011493c27b3429eaedb4ed5376441a77ed4385\
        1ad77f16f541dfd269d50d6a5f14fb0aab1cbb4c1550be97f7ab4066193c4caa\
        773dad38014bd2092fa755c824bb5e54c4f36ffda9fcea70b9c6e693e148c151");
    // A longer unit begins as the vector's does.
    for length in [expected.len(), BLOCK_SIZE] {
        let plain: Vec<u8> = (0..=255).cycle().take(length).collect();
        let mut bytes = plain.clone();
        xts.encrypt(0xff, &mut bytes);
        assert_eq!(bytes[..512], expected);
        xts.decrypt(0xff, &mut bytes);
        assert_eq!(bytes, plain);
    }
}

#[test]
fn every_bit_of_an_address_changes_the_ciphertext() {
    let (keys, zeros) = (new_keys(), Block::zeros());
    let first = keys.encrypt(0, &zeros);
    assert!((0..64).all(|bit| keys.encrypt(1 << bit, &zeros) != first));
}

#[test]
fn the_tag_gives_the_first_vector_of_rfc_8452_appendix_c2() {
    let key = hex("0100000000000000000000000000000000000000000000000000000000000000");
    let tagger = Tagger::new(&key, hex("030000000000000000000000"));
    assert_eq!(tagger.tag(&[]), hex("07f5f4169bbf55a8400cd47ea6fd400f"));
}

#[test]
fn the_tag_equals_that_of_the_whole_aead() {
    let mut rng = rng();
    for length in (0..300).chain([BLOCK_SIZE - 16, BLOCK_SIZE]).cycle().take(rounds(302, 100_000)) {
        let (mut key, mut nonce, bytes) = ([0; 32], [0; 12], noise(length, rng.u64(..)));
        rng.fill(&mut key);
        rng.fill(&mut nonce);
        assert_eq!(Tagger::new(&key, nonce).tag(&bytes), gcm_siv(&key, nonce, &bytes, &mut []));
    }
}

/// The vector has a secret and associated data, which a slot has not. The next test has neither.
#[test]
fn argon2id_gives_the_vector_of_rfc_9106_section_5_3() {
    let data = AssociatedData::new(&[4; 12]).unwrap();
    let params = ParamsBuilder::new().m_cost(32).t_cost(3).p_cost(4).data(data).build().unwrap();
    let argon = Argon2::new_with_secret(&[3; 8], Algorithm::Argon2id, Version::V0x13, params);
    let (mut key, mut memory) = ([0; 32], vec![argon2::Block::new(); 32]);
    argon
        .unwrap()
        .hash_password_into_with_memory(&[1; 32], &[2; 16], &mut key, &mut memory)
        .unwrap();
    assert_eq!(key, hex("0d640df58d78766c08c037a34a8b53c9d01ef0452d75b65eb52520e96b01e659"));
}

#[test]
fn a_slot_is_the_master_key_under_argon2id_with_its_own_salt_and_costs() {
    let cost = Cost { memory_kib: 32, passes: 3, lanes: 4 };
    let slot = passphrase("words").wrap(&master_of([7; 32]), cost).unwrap();
    let params = ParamsBuilder::new().m_cost(32).t_cost(3).p_cost(4).build().unwrap();
    let (mut key, mut memory, mut wrapped) = ([0; 32], vec![argon2::Block::new(); 32], [7; 32]);
    Argon2::new(Algorithm::Argon2id, Version::V0x13, params)
        .hash_password_into_with_memory(b"words", &slot.salt, &mut key, &mut memory)
        .unwrap();
    let tag = gcm_siv(&key, [0; 12], &[], &mut wrapped);
    assert_eq!(slot, KeySlot { cost, salt: slot.salt, wrapped, tag });
}

/// A master key is longer than their keys, so the crate stands between those and `derive`.
#[test]
fn keys_are_derived_as_in_cases_1_and_3_of_rfc_5869() {
    let by_the_crate = |key: &[u8], salt: &[u8], info: &[u8]| {
        let mut derived = [0; 42];
        Hkdf::<Sha256>::new(Some(salt), key).expand(info, &mut derived).unwrap();
        derived
    };
    let (salt, info) = (hex::<13>("000102030405060708090a0b0c"), hex::<10>("f0f1f2f3f4f5f6f7f8f9"));
    assert_eq!(
        by_the_crate(&[0x0b; 22], &salt, &info),
        hex("3cb25f25faacd57a90434f64d0362f2a2d2d0a90cf1a5a4c5db02d56ecc4c5bf34007208d5b887185865")
    );
    assert_eq!(
        by_the_crate(&[0x0b; 22], &[], &[]),
        hex("8da4e775a563c18f715f802a063c5a31b8a11f5c5ee1879ec3454e5f3c738d2d9d201395faa4b61a96c8")
    );
    for salt in [&salt[..], &[]] {
        let ours = master_of([0x0b; 32]).derive::<42>(salt, "purpose");
        assert_eq!(*ours, by_the_crate(&[0x0b; 32], salt, b"purpose"));
    }
}

#[test]
fn each_passphrase_opens_its_own_slot_and_no_other_opens_any() {
    let (master, texts) = (MasterKey::random().unwrap(), ["one", "two", "one "]);
    let wrap = |text| passphrase(text).wrap(&master, CHEAP);
    let record = record_of(texts.map(|text| wrap(text).unwrap()).into());
    let record = KeyRecord::decode(&record.encode()).unwrap();
    for (index, text) in texts.into_iter().enumerate() {
        let (slot, found) = passphrase(text).unwrap(&record).unwrap().unwrap();
        assert_eq!((slot, **found.0), (index, **master.0));
    }
    for text in ["", "on", "One", "one\0", "one\n"] {
        assert!(passphrase(text).unwrap(&record).unwrap().is_none(), "{text:?}");
    }
    let again = wrap("one").unwrap();
    assert!(again.salt != record.slots[0].salt && again.wrapped != record.slots[0].wrapped);
    assert!(wrap("").unwrap_err().to_string().contains("empty"));
}

/// Decoding runs no Argon2id, and nothing else makes a record from an image.
#[test]
fn forged_costs_and_counts_are_refused_by_the_decoder() {
    let slot = new_keys().record().slots[0].clone();
    let is_accepted = |slots| KeyRecord::decode(&record_of(slots).encode()).is_ok();
    let may_cost = |(memory_kib, passes, lanes)| {
        let cost = Cost { memory_kib, passes, lanes };
        is_accepted(vec![slot.clone(), KeySlot { cost, ..slot.clone() }])
    };
    for cost in [(8, 1, 1), (128, 16, 16), (1 << 18, 4, 1), (1 << 16, 16, 4)] {
        assert!(may_cost(cost), "{cost:?}");
    }
    let too_little = [(0, 1, 1), (8, 0, 1), (8, 1, 0), (31, 1, 4)];
    let too_much = [((1 << 18) + 1, 1, 1), (8, 17, 1), (1024, 1, 17), (1 << 18, 5, 1)];
    let overflowing = [(u32::MAX, 1, 1), (8, u32::MAX, 1), (8, 1, 1 << 29), (1 << 16, 1 << 16, 1)];
    for cost in [too_little, too_much, overflowing].concat() {
        assert!(!may_cost(cost), "{cost:?}");
    }
    let counts = [0, MAX_SLOTS, MAX_SLOTS + 1].map(|count| is_accepted(vec![slot.clone(); count]));
    assert_eq!(counts, [false, true, false]);
}

#[test]
fn another_image_shares_only_the_tags() {
    let (keys, block) = (new_keys(), Block::padded(b"bytes"));
    let other = keys.for_another_image().unwrap();
    assert_eq!(keys.tag(Tagged::Block, b"bytes"), other.tag(Tagged::Block, b"bytes"));
    assert_ne!(keys.tag(Tagged::Block, b"bytes"), keys.tag(Tagged::LogRecord, b"bytes"));
    assert_ne!(keys.encrypt(40, &block), other.encrypt(40, &block));
    let parts: [&[u8]; 2] = [b"header", b"root"];
    let mac = keys.root_mac(parts);
    assert!(keys.is_root_mac(parts, &mac) && !other.is_root_mac(parts, &mac));
    assert!(!keys.is_root_mac(parts, &mac[..31]));
    assert!(Keys::of(&MasterKey::random().unwrap(), keys.record().clone()).is_none());
}

#[test]
fn a_remembered_tag_is_for_one_key_and_one_contents() {
    let fresh = || Keys::fresh(&MasterKey::random().unwrap(), KeyRecord::default()).unwrap();
    let both = [fresh(), fresh()];
    for mut block in [Block::zeros(), Block::padded(b"bytes")] {
        for _ in 0..2 {
            let expected = both.each_ref().map(|keys| keys.tag(Tagged::Block, &block[..]));
            assert_ne!(expected[0], expected[1]);
            for nth in [0, 1, 0, 1] {
                assert_eq!(block.clone().checksum_with(Some(&both[nth])), expected[nth]);
                assert_eq!(block.checksum_with(None), checksum(&block[..]));
            }
            block.make_mut()[0] += 1;
        }
    }
}

#[test]
fn secrets_are_not_printed() {
    assert_eq!(format!("{:?} {:?}", new_keys(), passphrase("secret")), "Keys Passphrase");
}
