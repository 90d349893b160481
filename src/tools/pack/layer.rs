//! The whiteouts of an OCI image layer.
//!
//! A whiteout hides only what the image had before, wherever it stands in the archive. So the layer
//! remembers what is its own, and a whiteout goes round that.

use rustc_hash::{FxHashMap, FxHashSet};

use super::builder::next_entry;
use super::room::Grower;
use crate::fs::{Imported, Kind};
use crate::store::Ino;
use crate::tools::unpack::layer::WHITEOUT;
use crate::{Error, Result};

const OPAQUE: &[u8] = b".wh..wh..opq";

pub(super) enum Whiteout<'p> {
    Entry {
        parents: &'p [&'p [u8]],
        name: &'p [u8],
    },
    /// Hides all the entries of a directory.
    Opaque {
        dir: &'p [&'p [u8]],
    },
    /// A member that lies under a whiteout's name, as the bookkeeping of aufs does.
    Below,
}

impl<'p> Whiteout<'p> {
    /// What a member with this path is, whatever its type, if it is not to be stored.
    pub fn at(path: &'p [&'p [u8]]) -> Result<Option<Whiteout<'p>>> {
        let Some((&last, parents)) = path.split_last() else { return Ok(None) };
        match last.strip_prefix(WHITEOUT) {
            _ if parents.iter().any(|name| name.starts_with(WHITEOUT)) => Ok(Some(Whiteout::Below)),
            _ if last == OPAQUE => Ok(Some(Whiteout::Opaque { dir: parents })),
            Some(b"" | b"." | b"..") => {
                Err(Error::Unusable("is a whiteout that names no file; leave it out".into()))
            }
            name => Ok(name.map(|name| Whiteout::Entry { parents, name })),
        }
    }
}

/// A set that takes a few bits for each of the inodes whose numbers are neighbours.
#[derive(Default)]
struct Inodes(FxHashMap<u64, u64>);

impl Inodes {
    fn insert(&mut self, Ino(number): Ino) {
        *self.0.entry(number / 64).or_default() |= 1 << (number % 64);
    }

    fn contains(&self, Ino(number): Ino) -> bool {
        self.0.get(&(number / 64)).is_some_and(|bits| bits >> (number % 64) & 1 == 1)
    }
}

/// What a layer has put in the image so far.
#[derive(Default)]
pub(super) struct Layer {
    /// Inodes of which every name and every entry is the layer's.
    made: Inodes,
    /// Lower directories that it has given attributes.
    listed: Inodes,
    /// The names that it has given to lower files in lower directories.
    links: FxHashSet<(Ino, Vec<u8>)>,
}

/// A lower directory whose entries are being hidden.
struct Sweep {
    dir: Ino,
    offset: u64,
    /// Its parent and its name there, if it is hidden itself.
    place: Option<(Ino, Vec<u8>)>,
}

impl Layer {
    pub fn note_made(&mut self, ino: Ino) {
        self.made.insert(ino);
    }

    pub fn note_listed(&mut self, dir: Ino) {
        self.listed.insert(dir);
    }

    pub fn note_link(&mut self, dir: Ino, name: &[u8], ino: Ino) {
        if !self.has_made(ino) && !self.has_made(dir) {
            self.links.insert((dir, name.to_vec()));
        }
    }

    pub fn has_made(&self, ino: Ino) -> bool {
        self.made.contains(ino)
    }

    /// Removes what is not the layer's at and under `name` in `dir`, or with no name under `dir`.
    /// A hidden directory that holds members, and is not one itself, becomes as `unlisted`.
    pub fn hide(
        &mut self,
        room: &Grower<'_>,
        dir: Ino,
        name: Option<&[u8]>,
        unlisted: &Imported,
    ) -> Result<()> {
        let (fs, now) = (room.fs, unlisted.mtime);
        let remove = |dir, name: &[u8]| room.fit(|| fs.import_removal(dir, name, now));
        // Removes a lower file at once, and returns what a lower directory needs.
        let visit = |layer: &Layer, place: (Ino, Vec<u8>)| match fs.lookup(place.0, &place.1) {
            Err(Error::Refused(libc::ENOENT)) => Ok(None),
            Err(error) => Err(error),
            Ok(found) if layer.has_made(found.ino) || layer.links.contains(&place) => Ok(None),
            Ok(found) if found.kind != Kind::Directory => remove(place.0, &place.1).map(|()| None),
            Ok(found) => Ok(Some(Sweep { dir: found.ino, offset: 0, place: Some(place) })),
        };
        let mut sweeps = Vec::from_iter(match name {
            _ if self.has_made(dir) => None,
            Some(name) => visit(self, (dir, name.to_vec()))?,
            None => Some(Sweep { dir, offset: 0, place: None }),
        });
        while let Some(mut sweep) = sweeps.pop() {
            let dir = sweep.dir;
            if let Some(name) = next_entry(fs, dir, &mut sweep.offset)? {
                sweeps.push(sweep);
                sweeps.extend(visit(self, (dir, name))?);
            } else if let Some((parent, name)) = sweep.place {
                match (!self.listed.contains(dir)).then(|| remove(parent, &name)) {
                    Some(Err(Error::Refused(libc::ENOTEMPTY))) => {
                        room.fit(|| fs.import_over(dir, unlisted, now))?
                    }
                    removed => removed.unwrap_or(Ok(()))?,
                }
                // Nothing lower is left in it, and a number that is used again is the layer's.
                self.made.insert(dir);
            }
        }
        Ok(())
    }
}
