//! What Linux offers and says: system calls, threads, the mount table and a job's limits.

pub(crate) mod limits;
pub(crate) mod mountinfo;
pub(crate) mod pool;
#[allow(unsafe_code)]
pub(crate) mod sys;
pub(crate) mod waits;

use std::sync::LazyLock;

use crate::{Error, Result};

/// Starts a thread that nobody joins.
pub(crate) fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> Result<()> {
    let started = std::thread::Builder::new().name(name.into()).spawn(work);
    started.map(drop).map_err(|cause| Error::io("cannot start a thread", cause))
}

/// How many cores this process may use. The first call reads files.
pub(crate) fn cores() -> usize {
    static CORES: LazyLock<usize> =
        LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
    *CORES
}

/// A number from the kernel's source of randomness.
pub(crate) fn random() -> Result<u64> {
    let mut bytes = [0; 8];
    fill_random(&mut bytes).map(|()| u64::from_le_bytes(bytes))
}

pub(crate) fn fill_random(bytes: &mut [u8]) -> Result<()> {
    getrandom::fill(bytes)
        .map_err(|cause| Error::io("getrandom", std::io::Error::other(cause.to_string())))
}
