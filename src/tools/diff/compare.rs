//! Goes down two trees at once, and only where they can differ.
//!
//! An entry that has the same name and number on both sides is passed over, unless it leads to an
//! inode that differs. Then all that lies below it is the same.

use std::collections::BTreeSet;

use rangemap::RangeSet;
use rustc_hash::{FxHashMap, FxHashSet};

use super::ChangeKind;
use super::names::Names;
use super::side::Side;
use crate::Result;
use crate::error::ensure;
use crate::format::bucket::Bucket;
use crate::format::inode::FIRST_INO;
use crate::format::pointer::{FileEntry, Pointer};
use crate::fs::{Attr, Kind, ROOT};
use crate::layers::tree::diff::Diff;
use crate::store::{BLOCK_SIZE, Ino};
use crate::text::escape;

/// The most blocks of two files that are compared at once.
const CHUNK: u64 = 256;

/// What a path stands for in the old version and in the new.
type Attrs = [Option<Attr>; 2];

pub(super) struct Difference {
    /// `/a/b`, or nothing for the root.
    pub path: Vec<u8>,
    pub attrs: Attrs,
    /// Missing if it stands for another file that is just the same, and either has further names.
    pub kind: Option<ChangeKind>,
}

pub(super) struct Compare<'a> {
    sides: &'a [Side; 2],
    /// The names in each new directory that lead to an inode that differs.
    marked: FxHashMap<Ino, Vec<Vec<u8>>>,
    /// Whether two files have the same bytes, so that they are read once for all their names.
    verdicts: FxHashMap<[Ino; 2], bool>,
    /// The directories met on each side. A forged tree that shares them would take for ever.
    entered: [FxHashSet<Ino>; 2],
}

impl<'a> Compare<'a> {
    pub fn new(sides: &'a [Side; 2]) -> Self {
        let (marked, verdicts, entered) = Default::default();
        Compare { sides, marked, verdicts, entered }
    }

    /// Depth first, and in the order of names.
    pub fn run(mut self) -> Result<Vec<Difference>> {
        let [old, new] = self.sides;
        for (dir, name) in Names::of(self.sides, self.changed_inodes()?)?.entries() {
            self.marked.entry(*dir).or_default().push(name.clone());
        }
        let mut found = Vec::new();
        let mut to_do =
            vec![(Vec::new(), [Some(old.fs.getattr(ROOT)?), Some(new.fs.getattr(ROOT)?)])];
        while let Some((path, attrs)) = to_do.pop() {
            let within = |error: crate::Error| error.within(format_args!("{}/", escape(&path)));
            let children = self.children(attrs).map_err(within)?.into_iter().rev();
            to_do.extend(children.map(|(name, attrs)| ([&path[..], b"/", &name].concat(), attrs)));
            let kind = match attrs {
                [None, None] => continue,
                [None, _] => Some(ChangeKind::Added),
                [_, None] => Some(ChangeKind::Removed),
                [Some(a), Some(b)] if !self.is_same(&a, &b)? => Some(ChangeKind::Modified),
                [Some(a), Some(b)] if is_relinked(&a, &b) => None,
                _ => continue,
            };
            found.push(Difference { path, attrs, kind });
        }
        Ok(found)
    }

    /// The numbers that are in use on both sides, for inodes that differ. Any other inode that has
    /// come or gone shows in the entries of its directory.
    fn changed_inodes(&mut self) -> Result<Vec<Ino>> {
        let [old, new] = self.sides;
        let mut suspects = Diff::new(&new.disk).changed_files([&old.table, &new.table])?;
        suspects.extend(old.logged_inodes.iter().chain(&new.logged_inodes));
        let (mut changed, mut owners) = (Vec::new(), Vec::new());
        let mut suspects = suspects.into_iter();
        while let Some(ino) = suspects.next().or_else(|| owners.pop()) {
            let Some(inode) = (ino.0 >= FIRST_INO).then(|| new.inode(ino)).transpose()?.flatten()
            else {
                continue;
            };
            if inode.kind == Kind::Xattrs {
                let is_file = new.inode(inode.parent)?.is_some_and(|it| it.kind != Kind::Xattrs);
                owners.extend(is_file.then_some(inode.parent));
            } else if old.inode(ino)?.is_some_and(|earlier| earlier.kind != Kind::Xattrs)
                && (!self.is_same(&old.fs.getattr(ino)?, &new.fs.getattr(ino)?)?
                    || (inode.kind == Kind::Directory && old.entry(ino)? != new.entry(ino)?))
            {
                changed.push(ino);
            }
        }
        Ok(changed)
    }

    /// The names that may differ below a path, in order.
    fn children(&mut self, attrs: Attrs) -> Result<Vec<(Vec<u8>, Attrs)>> {
        let dirs = attrs.map(|attr| attr.filter(|it| it.kind == Kind::Directory).map(|it| it.ino));
        let mut files = [FileEntry::default(); 2];
        for (side, dir) in dirs.iter().enumerate() {
            if let Some(dir) = *dir {
                ensure(self.entered[side].insert(dir), "a directory has a second name")?;
                files[side] = self.sides[side].entry(dir)?;
            }
        }
        let mut names = self.differing_entries(files)?;
        names.extend(dirs[1].and_then(|dir| self.marked.remove(&dir)).into_iter().flatten());
        let child = |side: usize, name: &[u8]| {
            dirs[side].map_or(Ok(None), |dir| self.sides[side].child(dir, name))
        };
        let both = |name: Vec<u8>| {
            let attrs = [child(0, &name)?, child(1, &name)?];
            Ok((name, attrs))
        };
        names.into_iter().map(both).collect()
    }

    /// The names that only one of two directories has, or that have different numbers in them.
    fn differing_entries(&self, [old, new]: [FileEntry; 2]) -> Result<BTreeSet<Vec<u8>>> {
        let disk = &self.sides[1].disk;
        let mut entries = [FxHashSet::default(), FxHashSet::default()];
        Diff::new(disk).leaves([&old, &new], &mut |index, pointers| {
            for (entries, pointer) in entries.iter_mut().zip(pointers) {
                let Some(bucket) = Bucket::decode(index, disk.read(&pointer)?)? else { continue };
                for entry in bucket.entries(bucket.positions()) {
                    entries.insert(entry.map(|entry| (entry.name.to_vec(), entry.ino))?);
                }
            }
            Ok(())
        })?;
        Ok(entries[0].symmetric_difference(&entries[1]).map(|(name, _)| name.clone()).collect())
    }

    /// For directories, this leaves out their entries.
    fn is_same(&mut self, a: &Attr, b: &Attr) -> Result<bool> {
        let [old, new] = self.sides;
        let facts = |it: &Attr| {
            let size = if it.kind == Kind::Directory { 0 } else { it.size };
            (it.kind, it.permissions, it.uid, it.gid, it.rdev, it.mtime, size)
        };
        if facts(a) != facts(b) || old.fs.xattrs(a.ino)? != new.fs.xattrs(b.ino)? {
            return Ok(false);
        }
        match (a.kind, self.verdicts.get(&[a.ino, b.ino])) {
            (_, Some(&verdict)) => Ok(verdict),
            (Kind::Symlink, _) => Ok(old.fs.readlink(a.ino)? == new.fs.readlink(b.ino)?),
            (Kind::File, _) => {
                let verdict = self.has_same_bytes([a.ino, b.ino], a.size)?;
                self.verdicts.insert([a.ino, b.ino], verdict);
                Ok(verdict)
            }
            _ => Ok(true),
        }
    }

    /// Reads only the blocks that two files of one size do not share.
    fn has_same_bytes(&self, [a, b]: [Ino; 2], size: u64) -> Result<bool> {
        let [old, new] = self.sides;
        let files = [old.entry(a)?, new.entry(b)?];
        let mut suspects = RangeSet::new();
        let mut suspect = |index: u64| suspects.insert(index..index + 1);
        if files.iter().any(|file| file.blocks == 0) {
            // The first bytes may lie in the inode.
            suspect(0);
        }
        old.logged_blocks(a).chain(new.logged_blocks(b)).for_each(&mut suspect);
        Diff::new(&new.disk).leaves(files.each_ref(), &mut |index, pointers| {
            if !pointers.iter().all(|it| matches!(it, Pointer::Hole | Pointer::Reserved)) {
                suspect(index);
            }
            Ok(())
        })?;
        let (block, [mut before, mut after]) = (BLOCK_SIZE as u64, [Vec::new(), Vec::new()]);
        for run in suspects {
            for first in (run.start..run.end.min(size.div_ceil(block))).step_by(CHUNK as usize) {
                let length = (CHUNK.min(run.end - first) * block) as usize;
                old.fs.read(a, first * block, length, &mut before)?;
                new.fs.read(b, first * block, length, &mut after)?;
                if before != after {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}

fn is_relinked(old: &Attr, new: &Attr) -> bool {
    new.kind != Kind::Directory && old.ino != new.ino && old.links.max(new.links) > 1
}
