//! Keeps a volume that is being filled large enough, and not much larger: it cannot shrink.

use std::cell::Cell;

use super::Purpose;
use crate::format::layout::{FIXED_BLOCKS, log_blocks};
use crate::fs::Fs;
use crate::store::BLOCK_SIZE;
use crate::text::human_size;
use crate::{Error, Result};

/// The free space to keep: 4 MiB, or 1/32 of the volume. A volume with less grows by twice that.
const LEAST_HEADROOM: u64 = 4 << 20;
const HEADROOM_SHARE: u64 = 32;

pub(super) struct Grower<'a> {
    pub fs: &'a Fs,
    image: &'a str,
    pub purpose: Purpose,
    can_grow: bool,
    has_grown: Cell<bool>,
}

impl<'a> Grower<'a> {
    pub fn new(fs: &'a Fs, image: &'a str, purpose: Purpose, can_grow: bool) -> Grower<'a> {
        Grower { fs, image, purpose, can_grow, has_grown: Cell::new(false) }
    }

    /// Gives a volume that has grown the log of one that was made so large.
    pub fn finish(&self) -> Result<()> {
        // Only a commit tells how much space the last changes take.
        self.fs.commit()?;
        self.keep_headroom()?;
        let blocks = self.fs.info()?.size / BLOCK_SIZE as u64;
        let log = log_blocks(blocks + log_blocks(u64::MAX));
        if self.has_grown.get() && log > log_blocks(0) {
            let size = (blocks + log + 2 * FIXED_BLOCKS) * BLOCK_SIZE as u64;
            self.fs.resize(size.next_multiple_of(1 << 20)).map_err(|it| it.of_image(self.image))?;
        }
        Ok(())
    }

    pub fn keep_headroom(&self) -> Result<()> {
        let info = self.fs.info()?;
        if self.can_grow && info.usage.free_blocks * (BLOCK_SIZE as u64) < headroom(info.size) {
            return self.grow(info.size);
        }
        Ok(())
    }

    fn grow(&self, size: u64) -> Result<()> {
        let size = (size + 2 * headroom(size)).next_multiple_of(1 << 20);
        self.has_grown.set(true);
        self.fs.grow(size, false).map_err(|error| error.of_image(self.image))
    }

    /// Runs an operation, and once more on a larger volume if it found no space.
    pub fn fit<T>(&self, mut operation: impl FnMut() -> Result<T>) -> Result<T> {
        let is_full = |result: &Result<T>| matches!(result, Err(Error::Refused(libc::ENOSPC)));
        let mut result = operation();
        if self.can_grow && is_full(&result) {
            self.grow(self.fs.info()?.size)?;
            result = operation();
        }
        if is_full(&result) && !self.can_grow {
            let (image, size) = (self.image, human_size(self.fs.info()?.size));
            let way_out = match self.purpose {
                Purpose::NewImage => "give it more room, or name a file and leave out --size",
                _ => "nothing was imported, so grow it with `stratafs resize` and try again",
            };
            return Err(Error::Unusable(format!(
                "does not fit in the {size} of {image}; {way_out}"
            )));
        }
        result
    }
}

fn headroom(size: u64) -> u64 {
    (size / HEADROOM_SHARE).max(LEAST_HEADROOM)
}
