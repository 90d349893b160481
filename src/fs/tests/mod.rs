//! Tests of the whole filesystem, with no mount.

mod compaction;
mod encrypted;
mod faults;
mod files;
mod forks;
pub(crate) mod freeing;
mod growth;
mod misreads;
pub(crate) mod model;
mod prefetch;
mod random;
mod read_ahead;
mod rollback;
mod snapshots;
mod space;
mod sparse;
mod sync;
mod xattrs;

use std::sync::Arc;
use std::time::Duration;

use super::{Fs, Kind, NewInode, ROOT};
use crate::Result;
use crate::format::root::Root;
use crate::layers::ram::Ram;
use crate::layers::tree::superblock::Superblock;
use crate::store::{Ino, Store};
use crate::tools::check::{self, CheckOptions};
use crate::volume::stack::{self, FormatOptions, Options};

/// A disk of `mebibytes` with an empty filesystem.
pub(crate) fn formatted(mebibytes: u64) -> Arc<Ram> {
    let ram = Arc::new(Ram::new(mebibytes << 8));
    stack::format(ram.clone(), &FormatOptions::default()).unwrap();
    ram
}

/// Options under which the page cache does nothing unless it is called.
pub(crate) fn quiet() -> Options {
    Options { background: false, patience: Duration::ZERO, ..Options::default() }
}

pub(crate) fn open(disk: Store) -> Fs {
    stack::open(disk, &quiet()).unwrap()
}

/// Opens what a crash at this instant would leave.
pub(crate) fn after_crash(ram: &Ram) -> Fs {
    let ram = Arc::new(ram.clone());
    assert_clean(ram.clone());
    open(ram)
}

pub(crate) fn root_of(ram: &Arc<Ram>) -> Root {
    Superblock::load(&(ram.clone() as Store)).unwrap().root
}

pub(crate) fn assert_clean(disk: Store) {
    let report = check::check(disk, &CheckOptions::default(), |_| {}).unwrap();
    assert!(report.is_clean(), "{report}");
}

pub(crate) fn resolve(fs: &Fs, path: &str) -> Result<Ino> {
    resolve_below(fs, ROOT, path)
}

pub(crate) fn resolve_below(fs: &Fs, top: Ino, path: &str) -> Result<Ino> {
    let mut names = path.split('/').filter(|name| !name.is_empty());
    names.try_fold(top, |dir, name| Ok(fs.lookup(dir, name.as_bytes())?.ino))
}

/// The names in a directory, without the dots.
pub(crate) fn children(fs: &Fs, dir: Ino) -> Result<Vec<String>> {
    let mut names = Vec::new();
    fs.readdir(dir, 2, |entry| {
        names.push(String::from_utf8_lossy(entry.name).into_owned());
        true
    })?;
    Ok(names)
}

pub(crate) fn new_file(fs: &Fs, name: &str, contents: &[u8]) -> Ino {
    let ino = fs.create(ROOT, name.as_bytes(), &NewInode::new(Kind::File, 0o644)).unwrap().ino;
    assert_eq!(fs.write(ino, 0, contents).unwrap(), contents.len());
    ino
}

pub(crate) fn contents(fs: &Fs, ino: Ino) -> Vec<u8> {
    let mut bytes = Vec::new();
    fs.read(ino, 0, usize::MAX, &mut bytes).unwrap();
    bytes
}

pub(crate) fn errno<T: std::fmt::Debug>(result: Result<T>) -> i32 {
    result.unwrap_err().errno()
}
