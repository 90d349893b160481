//! Which inode the kernel means by a node id, and what it may not be trusted with after a rollback.
//!
//! A node id is the inode's number, until a rollback takes away an inode that the kernel has. That
//! id is *stale* until the kernel forgets it. If the number is needed before then, it gets an
//! *alias*, and keeps it for the rest of the mount. Every request on an id that is stale, or is no
//! longer the number's, gets `ESTALE`.
//!
//! All of it changes only under the lock on the filesystem. A mount that has never rolled back
//! reads one flag.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use fuser::INodeNo;
use parking_lot::RwLock;
use rustc_hash::{FxHashMap, FxHashSet};

use super::underway::Underway;
use crate::Result;
use crate::error::refuse_if;
use crate::format::snapshot::MAX_ID;
use crate::fs::{Fate, Outdated};
use crate::store::Ino;

/// No inode's number has this bit. An alias has a serial number where a snapshot's id would be.
const ALIAS: u64 = 1 << 63;

pub(super) fn is_alias(id: Ino) -> bool {
    id.0 & ALIAS != 0
}

/// The number that an id has or had.
pub(super) fn number_of(id: Ino) -> Ino {
    if is_alias(id) { id.in_snapshot(0) } else { id }
}

#[derive(Default)]
pub(super) struct Nodes {
    has_rolled_back: AtomicBool,
    table: RwLock<NodeTable>,
    /// The requests that have begun, until their replies are sent.
    pub requests: Underway,
}

#[derive(Default)]
struct NodeTable {
    aliases: FxHashMap<Ino, Ino>,
    /// The numbers whose present ids are stale, and the lookups that the kernel has of those.
    stale: FxHashMap<Ino, u64>,
    /// The files whose size the kernel may have wrong.
    resized: FxHashSet<Ino>,
    /// The files of which the kernel may still have pages from before the rollback.
    old_pages: FxHashSet<Ino>,
    /// By directory, the names that it may still have from then.
    old_names: FxHashMap<Ino, BTreeSet<Vec<u8>>>,
}

impl NodeTable {
    fn id(&self, ino: Ino) -> Ino {
        self.aliases.get(&ino).copied().unwrap_or(ino)
    }
}

impl Nodes {
    /// Whether there has been a rollback, and `holds`.
    fn is_so(&self, holds: impl FnOnce(&NodeTable) -> bool) -> bool {
        self.has_rolled_back.load(Relaxed) && holds(&self.table.read())
    }

    /// The inode that a request is for.
    pub fn ino(&self, INodeNo(id): INodeNo) -> Result<Ino> {
        let (id, ino) = (Ino(id), number_of(Ino(id)));
        let is_stale = match self.has_rolled_back.load(Relaxed) {
            true => self.is_so(|table| table.id(ino) != id || table.stale.contains_key(&ino)),
            false => id != ino,
        };
        refuse_if(is_stale, libc::ESTALE).map(|()| ino)
    }

    /// The id under which the kernel is to get an inode.
    pub fn issue(&self, ino: Ino) -> Ino {
        if !self.is_so(|table| table.aliases.contains_key(&ino) || table.stale.contains_key(&ino)) {
            return ino;
        }
        let mut table = self.table.write();
        if table.stale.remove(&ino).is_some() {
            let serial = Ino(table.id(ino).0 & !ALIAS).snapshot_id() % MAX_ID + 1;
            table.aliases.insert(ino, Ino(ino.in_snapshot(serial).0 | ALIAS));
        }
        table.id(ino)
    }

    /// Takes back lookups of a stale id. For any other, returns the inode whose lookups they are.
    pub fn forget(&self, id: INodeNo, count: u64) -> Option<Ino> {
        if let Ok(ino) = self.ino(id) {
            return Some(ino);
        }
        let (mut table, ino) = (self.table.write(), number_of(Ino(id.0)));
        if table.id(ino).0 == id.0
            && let Some(left) = table.stale.remove(&ino).filter(|&left| left > count)
        {
            table.stale.insert(ino, left - count);
        }
        None
    }

    /// Whether the kernel has yet to forget an id that is stale, as far as that is known.
    pub fn is_held_stale(&self, id: INodeNo) -> bool {
        let ino = number_of(Ino(id.0));
        self.is_so(|table| table.id(ino).0 == id.0 && table.stale.contains_key(&ino))
    }

    /// The id that the kernel has for an inode, if it has any.
    pub fn id(&self, ino: Ino) -> INodeNo {
        INodeNo(self.table.read().id(ino).0)
    }

    /// Takes in a rollback. No request may be at work.
    pub fn rolled_back(&self, outdated: &Outdated) {
        self.has_rolled_back.store(true, Relaxed);
        let table = &mut *self.table.write();
        for (&ino, fate) in &outdated.inodes {
            match *fate {
                Fate::Attributes => {}
                Fate::Contents { is_resized } => {
                    table.old_pages.insert(ino);
                    table.resized.extend(is_resized.then_some(ino));
                }
                Fate::Lost { lookups } => {
                    table.resized.remove(&ino);
                    table.stale.insert(ino, lookups);
                }
            }
        }
        for (dir, name) in &outdated.names {
            table.old_names.entry(*dir).or_default().insert(name.clone());
        }
    }

    /// Notes that the kernel has no name or page left from before the rollback.
    pub fn caught_up(&self) {
        let mut table = self.table.write();
        (table.old_pages, table.old_names) = Default::default();
    }

    pub fn may_have_old_pages(&self, file: Ino) -> bool {
        self.is_so(|table| table.old_pages.contains(&file))
    }

    fn is_old_name(&self, dir: Ino, name: &[u8]) -> bool {
        self.is_so(|table| table.old_names.get(&dir).is_some_and(|names| names.contains(name)))
    }

    /// As `ino`, for the directory in which `name` is to change. If the kernel may take that name
    /// for another inode, `ESTALE` makes it look the name up and ask again.
    pub fn parent(&self, dir: INodeNo, name: &[u8]) -> Result<Ino> {
        let dir = self.ino(dir)?;
        refuse_if(self.is_old_name(dir, name), libc::ESTALE).map(|()| dir)
    }

    pub fn note_lookup(&self, dir: Ino, name: &[u8]) {
        if self.is_old_name(dir, name) {
            self.table.write().old_names.entry(dir).or_default().remove(name);
        }
    }

    /// The kernel appends at the size that it has cached, even if told that this is outdated.
    pub fn may_have_old_size(&self, file: Ino) -> bool {
        self.is_so(|table| table.resized.contains(&file))
    }

    /// Notes that the kernel has the size of a file, or nothing of it, if that `is_so`.
    pub fn note_size_known(&self, file: Ino, is_so: impl FnOnce() -> bool) {
        if self.may_have_old_size(file) && is_so() {
            self.table.write().resized.remove(&file);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: Ino = Ino(20);

    fn lose(nodes: &Nodes, lookups: u64) {
        let inodes = [(FILE, Fate::Lost { lookups })].into();
        nodes.rolled_back(&Outdated { inodes, ..Outdated::default() });
    }

    #[test]
    fn a_number_is_its_own_id_again_once_the_kernel_has_forgotten_it() {
        let (nodes, id) = (Nodes::default(), INodeNo(FILE.0));
        lose(&nodes, 3);
        assert_eq!(nodes.forget(id, 2), None);
        assert!(nodes.ino(id).is_err() && nodes.is_held_stale(id));
        assert_eq!(nodes.forget(id, 1), None);
        assert_eq!((nodes.issue(FILE), nodes.forget(id, 1)), (FILE, Some(FILE)));
    }

    #[test]
    fn no_earlier_id_of_a_number_reaches_its_inode_or_its_lookups() {
        let (nodes, mut earlier) = (Nodes::default(), vec![INodeNo(FILE.0)]);
        for _ in 0..4 {
            lose(&nodes, 1);
            let id = INodeNo(nodes.issue(FILE).0);
            for &old in &earlier {
                assert_eq!(nodes.ino(old).unwrap_err().errno(), libc::ESTALE);
                assert_eq!(nodes.forget(old, 1), None);
            }
            assert_eq!((nodes.ino(id).unwrap(), nodes.issue(FILE).0), (FILE, id.0));
            assert!(Nodes::default().ino(id).is_err(), "another mount knows no alias");
            earlier.push(id);
        }
    }
}
