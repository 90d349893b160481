//! From the images that a user names to the one disk at the bottom of the stack.

mod base;
mod frozen;
mod keyring;
mod member;
#[cfg(test)]
mod tests;

use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub(crate) use base::Base;
pub(crate) use frozen::Frozen;
pub(crate) use keyring::{Keyring, read_key_record};
pub(crate) use member::Member;

use crate::error::path_refusal;
use crate::format::member::MAX_MEMBERS;
use crate::fs::Surroundings;
use crate::keys::slots::Passphrase;
use crate::layers::heartbeat::{self, HeartbeatMode};
use crate::layers::nbd;
use crate::layers::span::{self, BadCopy, Part, Span};
use crate::store::pins::Pins;
use crate::store::{Access, DISK, Store};
use crate::text::escape_path;
use crate::{Error, Result};

/// Where a volume lies, and how to reach it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Images {
    /// Files, block devices or NBD URIs, in any order.
    pub paths: Vec<PathBuf>,
    pub(crate) nbd: nbd::NbdOptions,
    pub(crate) heartbeat: HeartbeatMode,
    /// Where the bases of a fork lie, if they have moved.
    pub(crate) bases: Vec<PathBuf>,
    pub(crate) keyring: Keyring,
    /// If these are a base: the depth of the fork that has it.
    depth: Option<u8>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Locking {
    /// One writer, or any number of readers.
    Usual,
    None,
}

impl Images {
    /// The volume on these images, reached with the default options.
    pub fn new(paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Images {
        Images { paths: paths.into_iter().map(Into::into).collect(), ..Images::default() }
    }

    /// Sets how long a lost connection to an NBD server is tried again: a minute by default.
    pub fn nbd_timeout(mut self, timeout: Duration) -> Images {
        self.nbd.timeout = timeout;
        self
    }

    /// Sets whether a writer keeps a heartbeat.
    pub fn heartbeat(mut self, mode: HeartbeatMode) -> Images {
        self.heartbeat = mode;
        self
    }

    /// Names an image of a fork's base, or of that one's base, that has moved away from the fork.
    pub fn base(mut self, path: impl Into<PathBuf>) -> Images {
        self.bases.push(path.into());
        self
    }

    /// Gives the passphrase of an encrypted volume, or of one that is to be made. A volume that is
    /// not encrypted is then refused. The bytes are wiped once they have been used.
    pub fn passphrase(mut self, passphrase: impl Into<Vec<u8>>) -> Images {
        self.keyring = Keyring::with(Passphrase(passphrase.into().into()));
        self
    }

    /// Another image, which is reached in the same way.
    pub(crate) fn elsewhere(&self, path: &Path) -> Images {
        Images { paths: vec![path.into()], bases: Vec::new(), ..self.clone() }
    }

    /// That of the first, for messages.
    pub(crate) fn name(&self) -> String {
        self.paths.first().map(|path| escape_path(path)).unwrap_or_default()
    }

    /// Refuses too few or too many, and one image under two names, whose lock we would wait for.
    pub(crate) fn check_distinct(&self) -> Result<()> {
        if self.paths.is_empty() {
            return Err(Error::Unusable("no image was given; name one".into()));
        } else if let Some(path) = self.paths.get(MAX_MEMBERS) {
            let problem = format!("a volume has at most {MAX_MEMBERS} images; use larger ones");
            return Err(path_refusal(path, problem));
        }
        let ids: Vec<_> = self.paths.iter().map(|path| (path, identity(path))).collect();
        for (at, (path, id)) in ids.iter().enumerate() {
            let same =
                ids[..at].iter().find(|one| one.0 == *path || (id.is_some() && one.1 == *id));
            if let Some((first, _)) = same {
                let first = escape_path(first);
                return Err(path_refusal(
                    path,
                    format!("is given twice, also as {first}; leave one out"),
                ));
            }
        }
        Ok(())
    }

    /// Opens and locks each image, whatever it holds.
    pub(crate) fn open_each(&self, access: Access) -> Result<Vec<Member>> {
        self.open_each_with(access, Locking::Usual)
    }

    fn open_each_with(&self, access: Access, locking: Locking) -> Result<Vec<Member>> {
        self.check_distinct()?;
        self.paths.iter().map(|path| Member::open_with(path, self, access, locking)).collect()
    }
}

/// What all names of one file, or of one block device, have in common.
fn identity(path: &Path) -> Option<(u64, Option<u64>)> {
    let found = path.metadata().ok()?;
    let is_device = found.file_type().is_block_device();
    Some(if is_device { (found.rdev(), None) } else { (found.dev(), Some(found.ino())) })
}

/// The index of the volume's first member, on which a heartbeat lies.
fn first_member(members: &[Member]) -> usize {
    let is_first = |member: &Member| matches!(span::identify(&member.into()), Some((_, Some(record))) if record.index == 0);
    if members.len() == 1 { 0 } else { members.iter().position(is_first).unwrap_or(0) }
}

impl From<&Member> for Part {
    fn from(member: &Member) -> Part {
        Part { store: member.store.clone(), name: member.name.clone() }
    }
}

/// The bottom of the stack: a volume's images, locked and joined into one disk.
///
/// Each image is a [`Passthrough`](crate::layers::passthrough::Passthrough) or an NBD client. A span joins
/// several, and a heartbeat guards shared ones. The locks last until this and every clone of its
/// store are dropped. The bases of a fork are further inodes of that store.
#[derive(Clone)]
pub struct Device {
    pub(crate) store: Store,
    /// That of the first image given, for messages, with control characters escaped.
    pub(crate) name: String,
    members: Vec<Member>,
    span: Option<Arc<Span>>,
    /// Only reading, if some image allows no more.
    pub(crate) access: Access,
    base: Option<Arc<Base>>,
    /// Set if it was opened for files that will not change.
    pub(crate) frozen: Option<Arc<Frozen>>,
}

impl Device {
    /// Refuses a volume that is larger than this process may write.
    pub(crate) fn check_size_limit(&self) -> Result<()> {
        self.members.iter().try_for_each(Member::check_size_limit)
    }

    /// How many blocks the disk can come to have. Only its last image grows.
    pub(crate) fn most_blocks(&self) -> Result<u64> {
        let index = |member: &&Member| span::identify(&(*member).into())?.1.map(|it| it.index);
        let last = match &self.members[..] {
            [only] => Some(only),
            all => all.iter().max_by_key(index),
        };
        let room = last.map_or(Ok(0), Member::room_to_grow)?;
        Ok(self.store.size(DISK)?.saturating_add(room))
    }

    /// Its one image, if that is a regular file.
    pub(crate) fn only_file(&self) -> Option<&Member> {
        self.members.first().filter(|only| self.members.len() == 1 && only.is_regular_file())
    }

    /// Opens the images. A set that is not one whole volume is refused by name.
    pub fn open(images: &Images, access: Access) -> Result<Device> {
        Device::open_raw(images, access)?.unlocked(images)?.with_base(images)
    }

    /// As [`Device::open`], with the blocks as they are stored and without any base.
    pub(crate) fn open_raw(images: &Images, access: Access) -> Result<Device> {
        Device::join(images.open_each(access)?, access, Locking::Usual)
    }

    /// As `open_raw`, for a look at what never changes. It takes no lock.
    pub(crate) fn peek(images: &Images) -> Result<Device> {
        Device::join(
            images.open_each_with(Access::Read, Locking::None)?,
            Access::Read,
            Locking::None,
        )
    }

    /// An empty disk in a nameless temporary file. Messages call it `name`.
    pub(crate) fn temporary(name: &str) -> Result<Device> {
        Device::join(vec![Member::temporary(name.into())?], Access::Write, Locking::None)
    }

    pub(crate) fn pins(&self) -> Pins {
        self.members[first_member(&self.members)].pins()
    }

    pub(crate) fn surroundings(&self) -> Surroundings {
        Surroundings { pins: self.pins(), base: self.base.as_ref().and_then(|base| base.info()) }
    }

    fn join(members: Vec<Member>, access: Access, locking: Locking) -> Result<Device> {
        let name = members[0].name.clone();
        let access =
            if members.iter().all(|one| one.access == access) { access } else { Access::Read };

        // The claim comes first, since its last holder may be changing the span's records.
        let first = first_member(&members);
        let mut disks: Vec<_> = members.iter().map(|member| member.image.clone()).collect();
        disks.swap(0, first);
        let beats = members.iter().any(|member| member.beats);
        let holder = match locking {
            Locking::Usual => heartbeat::guard(&disks, &name, access, beats)?,
            Locking::None => None,
        };
        if holder.is_some() && first_member(&members) != first {
            return Err(Error::Unusable(format!(
                "{name}: another program has changed it; try again"
            )));
        }
        let members: Vec<_> = members.iter().map(|one| one.fenced(holder.clone())).collect();

        let span = Span::open(&members.iter().map(Part::from).collect::<Vec<_>>())?.map(Arc::new);
        let store: Store = match &span {
            Some(span) => span.clone(),
            None => members[0].store.clone(),
        };
        let store = holder.map_or(store.clone(), |holder| holder.cover(store));
        Ok(Device { store, name, members, span, access, base: None, frozen: None })
    }

    /// The disk, to be checked, or to have layers put on it.
    pub fn store(&self) -> Store {
        self.store.clone()
    }

    /// The images, in the order in which they were given.
    pub(crate) fn parts(&self) -> Vec<Part> {
        self.members.iter().map(Part::from).collect()
    }

    /// The copies of a span's records that were unusable when it was opened.
    pub(crate) fn bad_records(&self) -> &[BadCopy] {
        self.span.as_ref().map_or(&[], |span| span.bad_copies())
    }

    /// Writes those copies anew.
    pub(crate) fn mend_records(&self) -> Result<()> {
        self.span.iter().filter(|span| !span.bad_copies().is_empty()).try_for_each(|s| s.mend())
    }

    /// As [`Span::adopt_volume`], if this is a span.
    pub(crate) fn adopt_volume(&self) -> Result<()> {
        self.span.iter().try_for_each(|span| span.adopt_volume())
    }

    /// From now on, a program that wants the disk waits for it instead of being refused.
    pub(crate) fn finishing(&self) {
        self.members.iter().for_each(Member::finishing);
        self.span.iter().for_each(|span| span.finishing());
    }
}
