//! The writes from the kernel's cache that we could not take.
//!
//! The kernel marks such pages clean, and tells only a later `fsync`, `msync` or `close`. A program
//! that has stored to a mapping often calls none of them, so whoever asks for durability is told.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use rustc_hash::FxHashMap;

use crate::store::Ino;
use crate::{Error, Result};

#[derive(Default)]
pub(super) struct FailedWrites {
    /// The first failure of each file that nobody has been told of.
    untold: Mutex<FxHashMap<Ino, Error>>,
    /// The files of which the kernel may still show what was lost.
    files: Mutex<BTreeSet<Ino>>,
}

impl FailedWrites {
    pub fn add(&self, file: Ino, error: &Error) {
        self.files.lock().insert(file);
        self.untold.lock().entry(file).or_insert_with(|| {
            log::error!("inode {file}: data from the kernel's cache is lost: {error}");
            error.clone()
        });
    }

    /// Notes that `close` has told the file's writer.
    pub fn told(&self, file: Ino) {
        self.untold.lock().remove(&file);
    }

    pub fn files(&self) -> BTreeSet<Ino> {
        self.files.lock().clone()
    }

    /// Notes that a rollback has discarded those writes in any case.
    pub fn clear(&self) {
        self.untold.lock().clear();
        self.files.lock().clear();
    }

    /// Fails once for all that has been lost so far.
    pub fn report(&self) -> Result<()> {
        let failed = std::mem::take(&mut *self.untold.lock());
        let Some((file, error)) = failed.iter().min_by_key(|(file, _)| **file) else {
            return Ok(());
        };
        let others = if failed.len() > 1 { " and others" } else { "" };
        Err(Error::Unusable(format!(
            "writes to inode {file}{others} that waited in the kernel's cache are lost: {error}"
        )))
    }
}
