//! Writes chosen files as a layer of an OCI image.
//!
//! Nothing may be missing from a layer, so any failure ends it. Holes are written as zeros, as the
//! specification advises, and ACLs also as the extended attributes that container tools read.

use std::io::Write;
use std::time::UNIX_EPOCH;

use super::pax::Dialect;
use super::{Archive, Failure, Observer, Sink, TreeMember, about, link_target, xattrs_of};
use crate::format::xattr::Xattrs;
use crate::fs::{Attr, Fs, Kind};
use crate::{Error, Result};

/// An empty file whose name begins so removes the file that has the rest of that name.
pub(crate) const WHITEOUT: &[u8] = b".wh.";

pub(crate) struct Layer<'a> {
    fs: &'a Fs,
    archive: Archive<'a>,
}

struct Unobserved;

impl Observer for Unobserved {
    fn failed(&self, _: &[u8], _: &Error) {}
    fn warned(&self, _: &[u8], _: &str) {}
    fn copied(&self, _: u64) {}
}

impl<'a> Layer<'a> {
    pub fn new(fs: &'a Fs, out: &'a mut dyn Write) -> Self {
        Layer { fs, archive: Archive::new(fs, out, &Unobserved).in_dialect(Dialect::Oci) }
    }

    /// Adds a file, or a directory without what is in it. `path` is `/a/b`, or nothing for the root.
    pub fn add(&mut self, path: &[u8], attr: Attr) -> Result<()> {
        let named = |error| about(path, &error);
        let xattrs = xattrs_of(self.fs, &attr).map_err(named)?;
        let target = link_target(self.fs, &attr).map_err(named)?;
        let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
        let member = TreeMember { path, name, attr, xattrs, target };
        let added = match attr.kind {
            Kind::Directory => self.archive.enter(&member),
            _ => self.archive.add(&member),
        };
        added.map_err(|(Failure::Skipped(error) | Failure::Fatal(error))| error)
    }

    /// Removes `name` from the directory `dir` at `path`.
    pub fn white_out(&mut self, path: &[u8], dir: Attr, name: &[u8]) -> Result<()> {
        let (path, time) = (&[path, b"/", WHITEOUT, name].concat(), UNIX_EPOCH);
        let attr =
            Attr { kind: Kind::File, permissions: 0o644, size: 0, atime: time, mtime: time, ..dir };
        let member = TreeMember { path, name, attr, xattrs: Xattrs::new(), target: Vec::new() };
        self.archive.write_dense(&member)
    }

    pub fn finish(mut self) -> Result<()> {
        self.archive.finish()
    }
}
