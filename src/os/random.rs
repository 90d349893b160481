//! Randomness from the kernel. Where there is none, the caller gets an error, and nothing weaker.
//!
//! `Uuid::new_v4` and the standard `HashMap` would panic instead, so only tests use them.

use std::io;

use uuid::{Builder, Uuid};

use super::sys;
use crate::{Error, Result};

/// For those who are about to use a crate that has a standard `HashMap`, as progress bars do.
pub(crate) fn require_randomness() -> Result<()> {
    random().map(drop)
}

pub(crate) fn random() -> Result<u64> {
    let mut bytes = [0; 8];
    fill_random(&mut bytes).map(|()| u64::from_le_bytes(bytes))
}

pub(crate) fn random_uuid() -> Result<Uuid> {
    let mut bytes = [0; 16];
    fill_random(&mut bytes).map(|()| Builder::from_random_bytes(bytes).into_uuid())
}

pub(crate) fn fill_random(bytes: &mut [u8]) -> Result<()> {
    // The crate looks for the call with dlsym, so in a static program it has only /dev/urandom.
    // That is still the way on a kernel that lacks the call, or under a filter that forbids it.
    fill_by_call(bytes).or_else(|refusal| {
        getrandom::fill(bytes).map_err(|cause| {
            let causes = format!("getrandom: {refusal}; /dev/urandom: {cause}");
            Error::io("no source of random numbers", io::Error::other(causes))
        })
    })
}

fn fill_by_call(mut bytes: &mut [u8]) -> io::Result<()> {
    while !bytes.is_empty() {
        match sys::getrandom(bytes) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(filled) => bytes = bytes.get_mut(filled..).unwrap_or_default(),
            Err(cause) if cause.kind() == io::ErrorKind::Interrupted => {}
            Err(cause) => return Err(cause),
        }
    }
    Ok(())
}
