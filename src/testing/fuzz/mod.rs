//! The bodies of the fuzz targets in `fuzz/`. Each takes any bytes, and panics if it finds a fault.
//!
//! An image may come from a stranger, so checksums are made right before anything reads it.

mod decoders;
mod edit;
mod exercise;
mod frames;
mod image;
mod sample;
#[cfg(test)]
mod tests;

pub use self::decoders::decoders;

/// Edits the sample volume as `input` says, and then checks, repairs, compacts, reads and changes it.
pub fn image(input: &[u8]) {
    exercise::exercise(edit::edited(input));
}

/// The same for a compressed volume, with edits to its index, its frames and its root.
pub fn frames(input: &[u8]) {
    exercise::exercise(frames::edited(input));
}
