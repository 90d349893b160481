//! Lets a long reader, such as a diff, read one commit while later ones are made.
//!
//! A lease counts as one read, so nothing that is freed while it lasts is used again. Whoever would
//! have to wait for it revokes it instead, and from then on its reads fail.

use std::ops::Range;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::{Snapshots, Tree};
use crate::format::header::Header;
use crate::format::log::Patch;
use crate::format::root::Root;
use crate::store::{Block, BlockStore, Hint, Ino, Store};
use crate::{Error, Result};

/// The store below `tree`, read-only, and what a commit has on it.
pub(crate) struct Lease {
    pub header: Header,
    pub root: Root,
    pub snapshots: Snapshots,
    /// What a volume that is read-only has laid over the live files, from its intent log.
    pub logged: Vec<Patch>,
    /// The store, and the token of the commit's readers.
    held: Mutex<Option<(Store, Arc<()>)>>,
}

/// Those of one tree. They end with it.
#[derive(Default)]
pub(super) struct Leases(Mutex<Vec<Weak<Lease>>>);

impl Leases {
    /// The reads that are under way still end as any other does.
    pub fn revoke(&self) {
        for lease in self.0.lock().drain(..).filter_map(|lease| lease.upgrade()) {
            *lease.held.lock() = None;
        }
    }
}

impl Drop for Leases {
    fn drop(&mut self) {
        self.revoke();
    }
}

impl Tree {
    /// A lease on the last commit.
    pub(super) fn lease(&self) -> Arc<Lease> {
        let mut leases = self.leases.0.lock();
        let view = self.view.lock().clone();
        let mut root = Root::clone(&view.root);
        // The newest snapshot may be ahead of that commit, on an image that has grown since.
        root.length = root.length.map(|_| self.disk.extent());
        if !self.writable {
            root.table = view.table;
        }
        let lease = Arc::new(Lease {
            header: self.header.clone(),
            root,
            snapshots: view.snapshots,
            logged: self.logged.clone(),
            held: Mutex::new(Some((self.disk.below.clone(), view.readers))),
        });
        leases.retain(|other| other.strong_count() > 0);
        leases.push(Arc::downgrade(&lease));
        lease
    }
}

impl Lease {
    /// Fails once it has been revoked.
    pub fn check(&self) -> Result<()> {
        self.with_store(|_| Ok(()))
    }

    pub fn revoked() -> Error {
        let why = "the diff was cut off, because the volume was closed or remounted, or a writer \
                   needed the space that the diff kept in use; try again";
        Error::Unusable(why.into())
    }

    fn with_store<T>(&self, work: impl FnOnce(&Store) -> Result<T>) -> Result<T> {
        let (store, _reading) = self.held.lock().clone().ok_or_else(Lease::revoked)?;
        work(&store)
    }
}

impl BlockStore for Lease {
    fn inode_count(&self) -> u64 {
        1 + u64::from(self.root.bases)
    }

    fn size(&self, ino: Ino) -> Result<u64> {
        self.with_store(|store| store.size(ino))
    }

    fn set_size(&self, _: Ino, _: u64) -> Result<()> {
        Err(Error::Refused(libc::EROFS))
    }

    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        self.with_store(|store| store.read(ino, run))
    }

    fn write(&self, _: Ino, _: u64, _: &[Block]) -> Result<()> {
        Err(Error::Refused(libc::EROFS))
    }

    fn discard(&self, _: Ino, _: Range<u64>) -> Result<()> {
        Err(Error::Refused(libc::EROFS))
    }

    fn hint(&self, ino: Ino, run: Range<u64>, hint: Hint) {
        let held = self.held.lock().clone();
        if let Some((store, _reading)) = held {
            store.hint(ino, run, hint);
        }
    }

    fn sync(&self, _: Ino) -> Result<()> {
        Ok(())
    }

    fn release(&self) -> Result<()> {
        Ok(())
    }
}
