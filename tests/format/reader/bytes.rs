//! Integers, checksums and seals.

pub const BLOCK: usize = 4096;

/// The little-endian integer of `size` bytes at `offset`.
pub fn int(bytes: &[u8], offset: usize, size: usize) -> u64 {
    bytes[offset..offset + size].iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// The bytes that follow the one-byte length at `offset`.
pub fn counted(bytes: &[u8], offset: usize) -> &[u8] {
    &bytes[offset + 1..][..usize::from(bytes[offset])]
}

/// Seconds and nanoseconds.
pub fn time(bytes: &[u8], offset: usize) -> (i64, u64) {
    let nanoseconds = int(bytes, offset + 8, 4);
    assert!(nanoseconds < 1_000_000_000);
    (int(bytes, offset, 8) as i64, nanoseconds)
}

pub fn checksum(bytes: &[u8]) -> u64 {
    twox_hash::XxHash3_64::oneshot(bytes)
}

pub fn is_sealed(bytes: &[u8], magic: &[u8; 8]) -> bool {
    bytes.starts_with(magic) && int(bytes, 8, 8) == checksum(&bytes[16..])
}

pub fn is_zero(bytes: &[u8]) -> bool {
    bytes == &[0; BLOCK][..bytes.len()]
}
