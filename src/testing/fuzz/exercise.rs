//! Does to a volume what fsck and a mount would, in a bounded number of calls.
//!
//! Any call may fail, but none with [`Error::Bug`]. If the checker finds the volume clean, no call
//! may meet damage, and the volume must be clean afterwards. A repair must make it clean, and a
//! compaction that succeeds must give a clean copy.

use std::sync::Arc;

use super::sample;
use crate::format::snapshot::Snapshot;
use crate::fs::{Allocate, Fs, Kind, NewInode, ROOT, Rename, SNAPSHOTS, Seek, SetAttr, XattrMode};
use crate::layers::ram::Ram;
use crate::layers::tree::Snapshots;
use crate::layers::tree::superblock::Superblock;
use crate::store::{Ino, Store};
use crate::testing::compact::compacted;
use crate::tools::check::{CheckOptions, Report, check, faulty_snapshots};
use crate::tools::repair::repair;
use crate::volume::stack::disk_of;
use crate::volume::stack::{self, Options};
use crate::{Error, Result};

/// A walk ends after this many names, since directories may form a cycle.
const MAX_NAMES: usize = 48;

struct NamedInode {
    dir: Ino,
    name: Vec<u8>,
    ino: Ino,
    kind: Kind,
}

#[derive(Clone, Copy)]
struct Tolerance {
    clean: bool,
}

const LENIENT: Tolerance = Tolerance { clean: false };

impl Tolerance {
    #[track_caller]
    fn allow<T>(self, result: Result<T>) -> Option<T> {
        match result {
            Err(error @ Error::Bug(_)) => panic!("{error}"),
            Err(error @ Error::Damaged(_)) if self.clean => panic!("on a clean volume: {error}"),
            result => result.ok(),
        }
    }
}

pub(super) fn exercise(ram: Ram) {
    let (ram, options) = (Arc::new(ram), CheckOptions::default());
    let report = LENIENT.allow(check(ram.clone(), &options, |_| {}));
    let clean = report.as_ref().map(Report::is_clean);
    if clean == Some(false) {
        assert_repairable(Arc::new(Ram::clone(&ram)));
    }
    compact(&ram, Tolerance { clean: clean == Some(true) });
    assert_differences_tell_all(ram.clone());
    roll_back(Arc::new(Ram::clone(&ram)));
    mount(&ram, Tolerance { clean: clean == Some(true) });
    if clean == Some(true) {
        assert_clean(ram, "changes to a clean volume");
    }
}

fn assert_repairable(ram: Arc<Ram>) {
    if LENIENT.allow(repair(ram.clone(), &CheckOptions::default(), |_| {})).is_some() {
        assert_clean(ram, "a repair");
    }
}

fn compact(ram: &Arc<Ram>, tolerance: Tolerance) {
    let Ok(Superblock { root, .. }) = Superblock::load(&(ram.clone() as Store)) else { return };
    if let Some(copy) = tolerance.allow(compacted(ram, root.frames.map(|it| it.compression))) {
        // Damage that only a read of the data shows is copied, or ends the work.
        let options = CheckOptions { quick: !tolerance.clean, ..Default::default() };
        let report = check(copy, &options, |_| {}).unwrap();
        assert!(report.is_clean(), "after a compaction: {report}");
    }
}

/// A snapshot is faulty by its differences from the next table exactly if it is faulty alone.
fn assert_differences_tell_all(ram: Store) {
    let Ok(Superblock { root, .. }) = Superblock::load(&ram) else { return };
    let disk = disk_of(ram, &root);
    let mut all = Snapshots::read(&disk, &root).unwrap_or_default().to_vec();
    all.extend(all.last().cloned().map(|last| Snapshot { id: 0, table: root.table, ..last }));
    let alone = all.chunks(1).flat_map(|one| faulty_snapshots(&disk, &root, one));
    assert_eq!(faulty_snapshots(&disk, &root, &all), alone.collect());
}

fn roll_back(ram: Arc<Ram>) {
    if let Some(fs) = LENIENT.allow(stack::open(ram.clone(), &sample::options()))
        && LENIENT.allow(fs.roll_back(b"early", true)).is_some()
    {
        assert_repairable(ram);
    }
}

fn assert_clean(ram: Arc<Ram>, after: &str) {
    let report = check(ram, &CheckOptions::default(), |_| {}).unwrap();
    assert!(report.is_clean(), "after {after}: {report}");
}

fn mount(ram: &Arc<Ram>, tolerance: Tolerance) {
    for read_only in [true, false] {
        let options = Options { read_only, ..sample::options() };
        let Some(fs) = tolerance.allow(stack::open(ram.clone(), &options)) else { continue };
        // A clean volume may have lost pointers in a snapshot.
        let mut mount = Exercise { fs, tolerance: LENIENT };
        if read_only {
            mount.walk(SNAPSHOTS).iter().for_each(|named| mount.read(named));
        }
        mount.tolerance = tolerance;
        let names = mount.walk(ROOT);
        let distinct = || names.chunk_by(|a, b| a.ino == b.ino).map(|same| &same[0]);
        if read_only {
            distinct().for_each(|named| mount.read(named));
        } else {
            distinct().for_each(|named| mount.change(named));
            tolerance.allow(mount.fs.create_snapshot(b"new"));
            tolerance.allow(mount.fs.snapshot_size(b"early"));
            tolerance.allow(mount.fs.delete_snapshot(b"late"));
            names.iter().rev().for_each(|named| mount.remove(named));
            tolerance.allow(mount.fs.delete_snapshot(b"new"));
        }
        tolerance.allow(mount.fs.info());
        tolerance.allow(mount.fs.close());
    }
}

struct Exercise {
    fs: Fs,
    tolerance: Tolerance,
}

impl Exercise {
    /// `top`, and then each name after that of its directory.
    fn walk(&self, top: Ino) -> Vec<NamedInode> {
        let mut names =
            vec![NamedInode { dir: ROOT, name: b"root".into(), ino: top, kind: Kind::Directory }];
        for next in 0..MAX_NAMES {
            let Some(&NamedInode { ino: dir, kind: Kind::Directory, .. }) = names.get(next) else {
                continue;
            };
            self.tolerance.allow(self.fs.readdir(dir, 2, |entry| {
                names.push(NamedInode {
                    dir,
                    name: entry.name.into(),
                    ino: entry.ino,
                    kind: entry.kind,
                });
                names.len() < MAX_NAMES
            }));
        }
        names
    }

    fn read(&self, &NamedInode { dir, ref name, ino, .. }: &NamedInode) {
        let Exercise { fs, tolerance } = self;
        tolerance.allow(fs.lookup(dir, name));
        tolerance.allow(fs.lookup(ino, b".."));
        tolerance.allow(fs.readlink(ino));
        for name in tolerance.allow(fs.list_xattrs(ino)).unwrap_or_default().iter().take(4) {
            tolerance.allow(fs.get_xattr(ino, name));
        }
        let size = tolerance.allow(fs.getattr(ino)).map_or(0, |attr| attr.size);
        for offset in [0, size.saturating_sub(5000)] {
            tolerance.allow(fs.read(ino, offset, 1 << 14, &mut Vec::new()));
            tolerance.allow(fs.seek(ino, offset, Seek::Data));
            tolerance.allow(fs.seek(ino, offset, Seek::Hole));
        }
    }

    fn change(&self, &NamedInode { dir, ref name, ino, kind }: &NamedInode) {
        let Exercise { fs, tolerance } = self;
        tolerance
            .allow(fs.setattr(ino, &SetAttr { permissions: Some(0o750), ..SetAttr::default() }));
        if kind == Kind::Directory {
            tolerance.allow(fs.create(ino, &[b'n'; 255], &NewInode::new(Kind::Directory, 0o755)));
            tolerance.allow(fs.create_unnamed(ino, &NewInode::new(Kind::File, 0o644)));
            tolerance.allow(fs.rename(ino, &[b'n'; 255], dir, b"moved", Rename::Replace));
            tolerance.allow(fs.rename(ROOT, b"wide", ino, b"wide", Rename::NoReplace));
            tolerance.allow(fs.rename(ino, b"wide", ROOT, b"wide", Rename::NoReplace));
        } else {
            let size = tolerance.allow(fs.getattr(ino)).map_or(0, |attr| attr.size);
            tolerance.allow(fs.write(ino, size, b"more"));
            tolerance.allow(fs.write(ino, 4000, &[3; 200]));
            tolerance.allow(fs.copy_range(ino, 0, ino, 1 << 16, 5000));
            tolerance.allow(fs.fallocate(
                ino,
                8000,
                9000,
                Allocate::Preallocate { keep_size: false },
            ));
            tolerance.allow(fs.fallocate(ino, 100, 9000, Allocate::PunchHole));
            let size = Some(size / 2 + 1);
            tolerance.allow(fs.setattr(ino, &SetAttr { size, ..SetAttr::default() }));
            tolerance.allow(fs.link(ino, dir, b"link"));
            tolerance.allow(fs.rename(dir, b"link", dir, name, Rename::Exchange));
            tolerance.allow(fs.unlink(dir, b"link"));
        }
        tolerance.allow(fs.set_xattr(ino, b"user.new", &[5; 100], XattrMode::Any));
        tolerance.allow(fs.remove_xattr(ino, b"user.large"));
    }

    fn remove(&self, &NamedInode { dir, ref name, ino, kind }: &NamedInode) {
        let Exercise { fs, tolerance } = self;
        if kind == Kind::Directory {
            tolerance.allow(fs.rmdir(ino, b"moved"));
            tolerance.allow(fs.rmdir(dir, name));
            return;
        }
        if name == b"sparse" {
            tolerance.allow(fs.write(ino, 0, b"logged"));
            tolerance.allow(fs.fsync(ino, false));
            fs.remember(ino);
        }
        tolerance.allow(fs.unlink(dir, name));
    }
}
