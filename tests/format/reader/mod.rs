//! A reader of format 1, written from docs/internals/format.md and from nothing else.
//!
//! It must never use the library: it is the proof that the document is enough, and that the
//! programs write what it says. It panics at the first rule that an image breaks.

mod bases;
mod bytes;
mod directory;
mod disk;
mod file;
mod fork;
mod frames;
mod header;
mod inode;
mod keys;
mod log;
mod space;
mod tree;
mod volume;

pub use bytes::{BLOCK, checksum};
pub use inode::{BLOCK_DEVICE, CHARACTER_DEVICE, DIRECTORY, FIFO, REGULAR, SOCKET, SYMLINK};
pub use tree::{Node, Tree};
pub use volume::{Volume, read};

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

/// The parts of the format that an image turned out to use.
#[derive(Clone, Default)]
struct Features(Rc<RefCell<BTreeSet<String>>>);

impl Features {
    fn note(&self, feature: &str) {
        self.0.borrow_mut().insert(feature.to_owned());
    }

    fn note_if(&self, used: bool, feature: &str) {
        if used {
            self.note(feature);
        }
    }
}
