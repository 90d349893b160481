//! What Linux offers and says: system calls, threads, names, the mount table and a job's limits.

pub(crate) mod limits;
pub(crate) mod mountinfo;
pub(crate) mod names;
pub(crate) mod pool;
mod random;
pub(crate) mod replace;
#[allow(unsafe_code)]
pub(crate) mod sys;
pub(crate) mod waits;

use std::sync::LazyLock;

pub(crate) use self::random::{fill_random, random, random_uuid, require_randomness};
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
