//! Reads a fuzzer's bytes as edits to the used blocks of the sample volume.

use std::sync::LazyLock;

use bytes::Buf;

use super::image::{ByteAddr, ForgedImage};
use super::sample;
use crate::format::pointer::{ENTRY_SIZE, POINTER_SIZE};
use crate::layers::ram::Ram;
use crate::store::BLOCK_SIZE;

/// A kind of 1 byte, an address of 3 and a value of 4.
pub(super) const EDIT_SIZE: usize = 8;
pub(super) const MAX_EDITS: usize = 32;
/// Most of a block is zeros or one repeated byte, so edits go to stretches of this size that vary.
const STRETCH: usize = 64;

pub(super) static SAMPLE: LazyLock<ForgedImage> =
    LazyLock::new(|| ForgedImage::new(sample::populated().unwrap()));

static STRETCHES: LazyLock<Vec<ByteAddr>> = LazyLock::new(|| {
    let of_block = |&addr| {
        let block = SAMPLE.get(addr);
        let varies = move |&at: &usize| block[at..at + STRETCH].iter().any(|&it| it != block[at]);
        (0..BLOCK_SIZE).step_by(STRETCH).filter(varies).map(move |at| (addr, at))
    };
    SAMPLE.used.iter().flat_map(of_block).collect()
});

pub(super) fn edited(input: &[u8]) -> Ram {
    let mut image = SAMPLE.clone();
    input.chunks_exact(EDIT_SIZE).take(MAX_EDITS).for_each(|edit| apply(&mut image, edit));
    image.seal();
    image.ram
}

fn apply(image: &mut ForgedImage, mut edit: &[u8]) {
    let (kind, choice, within) = (edit.get_u8(), edit.get_u16_le(), usize::from(edit.get_u8()));
    let value = edit.get_u32_le();
    let pick = |choices: &[ByteAddr], choice: u32| choices[choice as usize % choices.len()];
    let (addr, start) = pick(&STRETCHES, choice.into());
    let aligned = |size: usize| (addr, start + within % STRETCH / size * size);
    let pointer = pick(&SAMPLE.pointers, choice.into());
    let bytes_at = |(addr, at): ByteAddr, length| image.get(addr)[at..at + length].to_vec();

    let (byte, bytes) = match kind % 9 {
        0 => (aligned(1), vec![value as u8]),
        1 => (aligned(4), value.to_le_bytes().to_vec()),
        2 => (aligned(8), near_a_power(value).to_le_bytes().to_vec()),
        3 => {
            let old = (&bytes_at(aligned(8), 8)[..]).get_u64_le();
            (aligned(8), old.wrapping_add_signed(small(value)).to_le_bytes().to_vec())
        }
        4 => (aligned(8), vec![value as u8; 8 << ((value >> 8) % 6)]),
        5 => ((addr, start), bytes_at(pick(&STRETCHES, value), ENTRY_SIZE)),
        6 => (pointer, bytes_at(pick(&SAMPLE.pointers, value), POINTER_SIZE)),
        // A hole, a reserved pointer or a lost one, in or after a pointer's slot.
        7 => {
            let mut bare = vec![0; POINTER_SIZE];
            bare[6] = [0, 2, 3][value as usize % 3];
            ((pointer.0, (pointer.1 + within % 4 * POINTER_SIZE) % BLOCK_SIZE), bare)
        }
        // One pointer in many slots. At several levels, a few blocks then stand for a vast file.
        _ => ((pointer.0, 0), bytes_at(pointer, POINTER_SIZE).repeat(within + 1)),
    };
    image.put(byte, &bytes);
}

pub(super) fn near_a_power(bits: u32) -> u64 {
    1u64.unbounded_shl(bits % 65).wrapping_add_signed(small(bits >> 8))
}

/// From -8 to 7.
pub(super) fn small(bits: u32) -> i64 {
    i64::from(bits % 16) - 8
}
