//! The memory of blocks: pages cut from large chunks, and reused for ever.
//!
//! The general allocator would keep freed memory for the thread that first asked for it, so each
//! thread would come to hold a whole cache's worth. It would also take a fault for each new page,
//! where a chunk takes one for 512.
//!
//! Each thread keeps a few pages of its own, and takes the common lock only once for a batch.

use std::cell::RefCell;
use std::ops::{Deref, DerefMut};

use parking_lot::Mutex;

use super::BLOCK_SIZE;
use crate::os::sys;

const HUGE_PAGE: usize = 2 << 20;
/// Only the part of a chunk that has been used takes memory.
const CHUNK: usize = 16 * HUGE_PAGE;

/// A thread holds fewer than twice this many pages.
const BATCH: usize = 16;

struct Chunks {
    returned: Vec<&'static mut [u8]>,
    unused: &'static mut [u8],
}

static COMMON: Mutex<Chunks> = Mutex::new(Chunks { returned: Vec::new(), unused: &mut [] });

impl Chunks {
    fn take(&mut self) -> &'static mut [u8] {
        if let Some(bytes) = self.returned.pop() {
            return bytes;
        }
        if self.unused.is_empty() {
            let chunk = vec![0; CHUNK + HUGE_PAGE].leak();
            let start = chunk.as_ptr().align_offset(HUGE_PAGE);
            self.unused = &mut chunk[start..start + CHUNK];
            sys::prefer_huge_pages(self.unused);
        }
        let (bytes, rest) = std::mem::take(&mut self.unused).split_at_mut(BLOCK_SIZE);
        self.unused = rest;
        bytes
    }
}

struct OwnPages(Vec<&'static mut [u8]>);

thread_local!(static OWN: RefCell<OwnPages> = const { RefCell::new(OwnPages(Vec::new())) });

impl OwnPages {
    fn take(&mut self) -> Option<&'static mut [u8]> {
        if self.0.is_empty() {
            let mut common = COMMON.lock();
            self.0.extend((0..BATCH).map(|_| common.take()));
            self.0.reverse();
        }
        self.0.pop()
    }

    fn give(&mut self, bytes: &'static mut [u8]) {
        self.0.push(bytes);
        if self.0.len() == 2 * BATCH {
            COMMON.lock().returned.extend(self.0.drain(..BATCH));
        }
    }
}

impl Drop for OwnPages {
    fn drop(&mut self) {
        COMMON.lock().returned.append(&mut self.0);
    }
}

/// [`BLOCK_SIZE`] bytes, aligned to a page.
pub(super) struct Buffer(&'static mut [u8]);

impl Buffer {
    /// A buffer with whatever its last user left in it.
    pub fn take() -> Buffer {
        // A thread that is ending has no pages of its own any more.
        let own = OWN.try_with(|own| own.borrow_mut().take()).ok().flatten();
        Buffer(own.unwrap_or_else(|| COMMON.lock().take()))
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if OWN.try_with(|own| own.borrow_mut().give(std::mem::take(&mut self.0))).is_err() {
            COMMON.lock().returned.push(std::mem::take(&mut self.0));
        }
    }
}

impl Clone for Buffer {
    fn clone(&self) -> Buffer {
        let copy = Buffer::take();
        copy.0.copy_from_slice(self.0);
        copy
    }
}

impl Deref for Buffer {
    type Target = [u8; BLOCK_SIZE];

    fn deref(&self) -> &Self::Target {
        &self.0.as_chunks().0[0]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0.as_chunks_mut().0[0]
    }
}
