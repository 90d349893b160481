//! Finds the names of inodes, which only their directories record.
//!
//! A directory knows its parent. Any other inode has only a hint, so if that does not yield all its
//! names, the whole tree is searched until they are found.

use std::collections::{BTreeMap, BTreeSet};

use rustc_hash::{FxHashMap, FxHashSet};

use super::side::Side;
use crate::Result;
use crate::error::ensure;
use crate::fs::{DirEntry, Kind, ROOT};
use crate::store::Ino;

/// The offset in a listing that follows `.` and `..`.
const AFTER_DOTS: u64 = 2;

/// A directory, and a name in it.
pub(super) type Name = (Ino, Vec<u8>);

/// The names of some inodes in the new version, and of all the directories above them.
#[derive(Default)]
pub(super) struct Names {
    found: FxHashMap<Ino, BTreeSet<Name>>,
    /// How many names of each inode are still to be found.
    missing: FxHashMap<Ino, u32>,
}

impl Names {
    pub fn of(sides: &[Side; 2], inodes: impl IntoIterator<Item = Ino>) -> Result<Names> {
        let ([old, new], mut names) = (sides, Names::default());
        let (mut dirs, mut hinted) = (Vec::new(), [Vec::new(), Vec::new()]);
        for ino in inodes {
            let Some(inode) = new.inode(ino)? else { continue };
            if inode.kind == Kind::Directory {
                dirs.push(ino);
                continue;
            }
            names.missing.insert(ino, inode.links);
            hinted[0].push((inode.parent, ino));
            // A new link takes over the hint, and the old one may still be true as well.
            hinted[1].extend(old.inode(ino)?.map(|earlier| (earlier.parent, ino)));
        }
        hinted.iter().try_for_each(|hints| names.follow(new, hints))?;
        names.search(new)?;

        dirs.extend(names.entries().map(|&(dir, _)| dir));
        let mut parents = Vec::new();
        while let Some(dir) = dirs.pop() {
            if dir != ROOT && names.missing.insert(dir, 1).is_none() {
                let parent = new.inode(dir)?.map_or(ROOT, |inode| inode.parent);
                parents.push((parent, dir));
                dirs.push(parent);
            }
        }
        names.follow(new, &parents)?;
        ensure(names.missing.is_empty(), "a directory is missing from its parent").map(|()| names)
    }

    pub fn entries(&self) -> impl Iterator<Item = &Name> {
        self.found.values().flatten()
    }

    /// All the paths of one of the inodes.
    pub fn paths(&self, ino: Ino) -> Result<Vec<Vec<u8>>> {
        let path = |(dir, name): &Name| {
            let (mut dir, mut parts) = (*dir, vec![name.clone()]);
            while let Some((above, name)) = self.found.get(&dir).and_then(BTreeSet::first) {
                ensure(parts.len() <= self.found.len(), "a directory lies within itself")?;
                parts.push(name.clone());
                dir = *above;
            }
            parts.push(Vec::new());
            parts.reverse();
            Ok(parts.join(&b'/'))
        };
        self.found.get(&ino).into_iter().flatten().map(path).collect()
    }

    /// Lists each directory until the inodes that are expected in it lack no name.
    fn follow(&mut self, side: &Side, hints: &[(Ino, Ino)]) -> Result<()> {
        let mut expected: BTreeMap<Ino, FxHashSet<Ino>> = BTreeMap::new();
        hints.iter().for_each(|&(dir, ino)| _ = expected.entry(dir).or_default().insert(ino));
        for (dir, mut inodes) in expected {
            inodes.retain(|ino| self.missing.contains_key(ino));
            if !inodes.is_empty() && side.inode(dir)?.is_some_and(|it| it.kind == Kind::Directory) {
                side.fs.readdir(dir, AFTER_DOTS, |entry| {
                    if self.note(dir, &entry) {
                        inodes.remove(&entry.ino);
                    }
                    !inodes.is_empty()
                })?;
            }
        }
        Ok(())
    }

    fn search(&mut self, side: &Side) -> Result<()> {
        let (mut dirs, mut seen) = (vec![ROOT], FxHashSet::default());
        while let Some(dir) = dirs.pop().filter(|_| !self.missing.is_empty()) {
            side.fs.readdir(dir, AFTER_DOTS, |entry| {
                if entry.kind == Kind::Directory && seen.insert(entry.ino) {
                    dirs.push(entry.ino);
                }
                self.note(dir, &entry);
                !self.missing.is_empty()
            })?;
        }
        ensure(self.missing.is_empty(), "a file has more links than names")
    }

    /// Keeps an entry if it is wanted. Returns whether it was the last name that its inode lacked.
    fn note(&mut self, dir: Ino, entry: &DirEntry<'_>) -> bool {
        let Some(missing) = self.missing.get_mut(&entry.ino) else { return false };
        let is_new = self.found.entry(entry.ino).or_default().insert((dir, entry.name.into()));
        *missing -= u32::from(is_new);
        *missing == 0 && self.missing.remove(&entry.ino).is_some()
    }
}
