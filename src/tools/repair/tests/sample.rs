//! A small volume with one of everything, a map of its blocks, and a way to see all that it holds.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use crate::Result;
use crate::format::Addr;
use crate::format::pointer::{Pointer, Stored, WHOLE_FILE};
use crate::fs::tests::model::noise;
use crate::fs::tests::{children, formatted, new_file, open, quiet};
use crate::fs::{Allocate, Fs, Kind, NewInode, ROOT, XattrMode};
use crate::layers::ram::Ram;
use crate::layers::tree::walk::{Position, walk};
use crate::store::{BLOCK_SIZE, Ino, Store};
use crate::testing::encrypted::unlocked;
use crate::tools::check::finding::Subject;
use crate::tools::check::tests::image::Image;
use crate::volume::stack::{self, Options};

/// The blocks that files of the sample may have. The last lies under three levels of pointers.
pub const INDEXES: [u64; 6] = [0, 1, 2, 3, 200, 20_000];
const INODES: u64 = 100;

pub fn sample() -> Image {
    sample_on(formatted(16))
}

/// Fills an empty volume, which may be encrypted.
pub fn sample_on(ram: Arc<Ram>) -> Image {
    let fs = open(unlocked(ram.clone()));
    let create = |dir, name: &str, kind| {
        fs.create(dir, name.as_bytes(), &NewInode::new(kind, 0o755)).unwrap().ino
    };
    let set = |ino, name: &str, length| {
        fs.set_xattr(ino, name.as_bytes(), &noise(length, 7), XattrMode::Any).unwrap();
    };
    let tiny = new_file(&fs, "tiny", b"tiny");
    let plain = new_file(&fs, "plain", &noise(14_000, 1));
    let sparse = new_file(&fs, "sparse", b"");
    for index in INDEXES {
        fs.write(sparse, index * BLOCK_SIZE as u64, &noise(BLOCK_SIZE, index + 2)).unwrap();
    }
    fs.fallocate(plain, 1 << 16, 8192, Allocate::Preallocate { keep_size: true }).unwrap();
    set(tiny, "user.inline", 10);
    ["user.a", "user.b", "user.c"].into_iter().for_each(|name| set(plain, name, 3000));
    for (name, target) in [(&b"short"[..], &[b's'; 9][..]), (b"long", &[b'l'; 900])] {
        fs.create(ROOT, name, &NewInode { target, ..NewInode::new(Kind::Symlink, 0o777) }).unwrap();
    }
    let wide = create(ROOT, "wide", Kind::Directory);
    for number in 0..60 {
        let ino = create(wide, &format!("{number:0150}"), Kind::File);
        fs.write(ino, 0, &noise(if number % 10 == 9 { 300 } else { 20 }, number)).unwrap();
    }
    let deep = create(create(wide, "sub", Kind::Directory), "deep", Kind::Directory);
    fs.link(plain, deep, b"again").unwrap();
    create(deep, "pipe", Kind::Fifo);
    let orphan = new_file(&fs, "orphan", &noise(5000, 3));
    fs.remember(orphan);
    fs.unlink(ROOT, b"orphan").unwrap();
    fs.commit().unwrap();
    Image(ram)
}

impl Image {
    pub fn copy(&self) -> Image {
        Image(Arc::new(Ram::clone(&self.0)))
    }

    pub fn destroy(&self, stored: Stored) {
        stored.addrs().for_each(|addr| self.flip(addr));
    }

    /// Every block that a pointer leads to.
    pub fn map(&self) -> Vec<(Subject, Position, Stored)> {
        let (root, mut map) = (self.root(), Vec::new());
        let disk = self.disk();
        let files = (0..INODES).map(|ino| (Subject::File(ino), self.entry(Ino(ino))));
        for (subject, entry) in files.chain([(Subject::FileTable, root.table)]) {
            walk(&disk, &entry, &WHOLE_FILE, &mut |position, pointer| {
                if let Pointer::Stored(stored) = pointer? {
                    map.push((subject, position, stored));
                }
                Ok(true)
            })
            .unwrap();
        }
        map
    }

    pub fn owner_of(
        map: &[(Subject, Position, Stored)],
        addr: Addr,
    ) -> Option<(Subject, Position, Stored)> {
        map.iter().find(|it| it.2.addrs().any(|other| other == addr)).copied()
    }

    pub fn view(&self) -> Facts {
        Facts::of(self.store())
    }
}

/// One thing that can be read from an inode.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fact {
    Size,
    Block(u64),
    Target,
    Xattr(Vec<u8>),
    Entry(String),
}

/// All that can be read from the root down.
#[derive(Default, PartialEq, Eq)]
pub struct Facts {
    pub facts: BTreeMap<(Ino, Fact), Vec<u8>>,
    pub reached: BTreeSet<Ino>,
    /// The inodes that gave `EIO`.
    pub failed: BTreeSet<Ino>,
}

impl Facts {
    pub fn of(disk: Store) -> Facts {
        let fs = stack::open(disk, &Options { read_only: true, ..quiet() }).unwrap();
        let mut view = Facts::default();
        view.add(&fs, ROOT);
        view
    }

    fn ok<T>(&mut self, ino: Ino, result: Result<T>) -> Option<T> {
        let fail = |error: crate::Error| {
            assert_eq!(error.errno(), libc::EIO, "{error}");
            self.failed.insert(ino);
        };
        result.map_err(fail).ok()
    }

    fn learn(&mut self, ino: Ino, fact: Fact, bytes: Result<Vec<u8>>) {
        if let Some(bytes) = self.ok(ino, bytes) {
            self.facts.insert((ino, fact), bytes);
        }
    }

    fn add(&mut self, fs: &Fs, ino: Ino) {
        self.reached.insert(ino);
        let attr = fs.getattr(ino).unwrap();
        for name in self.ok(ino, fs.list_xattrs(ino)).unwrap_or_default() {
            self.learn(ino, Fact::Xattr(name.clone()), fs.get_xattr(ino, &name));
        }
        match attr.kind {
            Kind::Symlink => self.learn(ino, Fact::Target, fs.readlink(ino)),
            Kind::File => {
                self.learn(ino, Fact::Size, Ok(attr.size.to_le_bytes().into()));
                for index in
                    INDEXES.into_iter().filter(|index| index * (BLOCK_SIZE as u64) < attr.size)
                {
                    let mut bytes = Vec::new();
                    let read = fs.read(ino, index * BLOCK_SIZE as u64, BLOCK_SIZE, &mut bytes);
                    self.learn(ino, Fact::Block(index), read.map(|()| bytes));
                }
            }
            Kind::Directory => {
                for name in self.ok(ino, children(fs, ino)).unwrap_or_default() {
                    let child = fs.lookup(ino, name.as_bytes()).unwrap().ino;
                    self.learn(ino, Fact::Entry(name), Ok(child.0.to_le_bytes().into()));
                    self.add(fs, child);
                }
            }
            _ => {}
        }
    }
}
