//! Where a volume is built that must be whole before anybody sees it.
//!
//! An image file is built under a temporary name beside it, and renamed when it is whole, so a
//! failure leaves an old image as it was. The old one stays locked until then. Anything that is not
//! a file is written in place.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;

use super::{
    DANGLING, MakeOptions, blank, cannot_create, check_size, make_reproducible, make_with,
    sync_parent,
};
use crate::error::refusal;
use crate::format::header::{Features, Header};
use crate::format::layout::{FIXED_BLOCKS, MIN_VOLUME_BLOCKS};
use crate::layers::nbd::is_uri;
use crate::os::random_uuid;
use crate::store::{Access, BLOCK_SIZE, Block, DISK, Keys};
use crate::text::escape_path;
use crate::tools::assemble::{NewDisk, Sizing};
use crate::volume::device::{Device, Images, Member};
use crate::{Error, Result};

const LEAST_SIZE: u64 = MIN_VOLUME_BLOCKS * BLOCK_SIZE as u64;

/// Tells one file of the host from all others.
pub(crate) type FileId = (u64, u64);

pub(crate) fn identity(metadata: &Metadata) -> FileId {
    (metadata.dev(), metadata.ino())
}

pub(crate) fn is_same_file(a: &Path, b: &Path) -> bool {
    let id = |path: &Path| path.metadata().ok().map(|metadata| identity(&metadata));
    a == b || (id(a).is_some() && id(a) == id(b))
}

pub(crate) struct NewImages {
    /// What to build on.
    images: Images,
    /// Of the first image, for messages.
    pub name: String,
    /// The image files, old and new.
    pub identities: Vec<FileId>,
    /// Whether the last image is a file.
    pub can_grow: bool,
    staged: Vec<Staged>,
}

/// A temporary file, which goes when this is dropped.
struct Staged {
    temporary: PathBuf,
    destination: PathBuf,
    name: String,
    old: Option<Old>,
}

/// A file that is to be replaced.
struct Old {
    lock: Member,
    metadata: Metadata,
    is_blank: bool,
    start: Vec<u8>,
}

impl NewImages {
    /// Refuses what `make` would refuse of the files that exist, and changes none of them.
    /// The caller may have `held` the one image open for writing already.
    pub fn prepare(
        images: &Images,
        options: &MakeOptions,
        held: Option<&Member>,
    ) -> Result<NewImages> {
        images.check_distinct()?;
        let alone = images.paths.len() == 1;
        let name = images.paths.first().map(|path| escape_path(path)).unwrap_or_default();
        let (reach, mut images, mut staged) = (images, images.clone(), Vec::<Staged>::new());
        let (mut identities, mut can_grow) = (Vec::new(), false);
        for path in &mut images.paths {
            let destination = destination_of(path)?;
            can_grow = destination.is_some();
            let Some(destination) = destination else { continue };
            let name = escape_path(path);
            if staged.iter().any(|earlier| earlier.destination == destination) {
                return Err(refusal(&name, "is given twice; leave one out"));
            }
            let lock = || Old::lock(path, reach, options.force, held);
            let old = destination.exists().then(lock).transpose()?;
            identities.extend(old.iter().map(|old| identity(&old.metadata)));
            let temporary = format!(".stratafs-{}.partial", random_uuid()?.simple());
            *path = destination.with_file_name(temporary);
            let one = Staged { temporary: path.clone(), destination, name, old };
            identities.push(one.create(alone).map_err(|cause| cannot_create(&one.name, cause))?);
            staged.push(one);
        }
        Ok(NewImages { images, name, identities, can_grow, staged })
    }

    /// Puts an empty volume on them, and opens it.
    pub fn format(&self, options: &MakeOptions, keys: Option<Keys>) -> Result<Device> {
        if let ([one], [_]) = (&self.staged[..], &self.images.paths[..]) {
            one.lengthen().map_err(|cause| cannot_create(&one.name, cause))?;
        }
        make_with(&self.images, options, || Ok(keys.clone()))?;
        self.check_old_files_unwritten()?;
        Ok(Device::open_raw(&self.images, Access::Write)?.with_keys(keys))
    }

    /// Opens them for a volume to be assembled. Without a size it gets `usual_blocks`, if they can
    /// grow. With one, a lone file is short only if it `is_compressed`.
    pub fn begin(
        &self,
        options: &MakeOptions,
        usual_blocks: u64,
        is_compressed: bool,
        keys: Option<Keys>,
    ) -> Result<(Device, NewDisk)> {
        let is_lone_file = self.can_grow && self.images.paths.len() == 1;
        let device = if is_lone_file {
            options
                .size
                .iter()
                .try_for_each(|&size| check_size(&self.name, size, MIN_VOLUME_BLOCKS))?;
            Device::open_raw(&self.images, Access::Write)?.with_keys(keys)
        } else {
            self.format(options, keys)?
        };
        let present = device.store.size(DISK)?;
        let sizing = match options.size.map(|size| size / BLOCK_SIZE as u64) {
            None if self.can_grow => Sizing::AtLeast(usual_blocks),
            Some(blocks) if is_lone_file && is_compressed => Sizing::Growing(blocks),
            Some(blocks) if self.images.paths.len() == 1 => Sizing::Whole(blocks),
            _ => Sizing::Whole(present),
        };
        let range = [if is_lone_file { 0 } else { present }, device.most_blocks()?];
        let disk = NewDisk::begin(device.store.clone(), &self.name, sizing, range)?;
        Ok((device, disk))
    }

    /// Refuses a file that an export or a loop device among the images stands for: the rename would
    /// take that member's name. It shows only once they have been formatted.
    fn check_old_files_unwritten(&self) -> Result<()> {
        for Staged { destination, name, old, .. } in &self.staged {
            let Some(old) = old else { continue };
            if start_of(destination).map_err(|cause| Error::io(name, cause))? != old.start {
                return Err(refusal(
                    name,
                    "is given twice, also as a device or an export; leave one out",
                ));
            }
        }
        Ok(())
    }

    /// Makes an error speak of the images as the user named them.
    pub fn by_final_names(&self, error: Error) -> Error {
        Error::Unusable(self.staged.iter().fold(error.to_string(), |text, one| {
            text.replace(&escape_path(&one.temporary), &one.name)
        }))
    }

    /// Gives the finished files their names.
    pub fn publish(self) -> Result<()> {
        make_reproducible(&self.images).map_err(|error| self.by_final_names(error))?;
        for one in &self.staged {
            // This fails if another machine has taken the old image over meanwhile.
            one.old.iter().flat_map(|old| &old.lock.holder).try_for_each(|it| it.confirm())?;
            one.rename().map_err(|cause| Error::io(format!("{}: renaming", one.name), cause))?;
            sync_parent(&one.destination).map_err(|cause| Error::flush(&one.name, cause))?;
        }
        Ok(())
    }
}

/// The real path of an image that is a file or will be one.
fn destination_of(path: &Path) -> Result<Option<PathBuf>> {
    let name = escape_path(path);
    let real = match fs::metadata(path) {
        _ if is_uri(path) => return Ok(None),
        Ok(metadata) if metadata.is_file() => path.canonicalize(),
        Err(_) if path.is_symlink() => return Err(refusal(&name, DANGLING)),
        Err(cause) => match (path.parent(), path.file_name()) {
            (Some(parent), Some(file)) if cause.kind() == ErrorKind::NotFound => {
                Path::new(".").join(parent).canonicalize().map(|parent| parent.join(file))
            }
            _ => Err(cause),
        },
        Ok(_) => return Ok(None),
    };
    real.map(Some).map_err(|cause| cannot_create(&name, cause))
}

/// Whether it is a file with a volume that grows, so that its length is no size that anybody chose.
pub(super) fn is_growing_image(path: &Path) -> bool {
    let header = || Header::decode(&Block::padded(start_of(path).ok()?.get(..BLOCK_SIZE)?)).ok();
    path.is_file() && header().is_some_and(|header| header.features.requires(Features::GROWS))
}

/// The blocks of a file that hold a volume's header and a member's record.
fn start_of(path: &Path) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    File::open(path)?.take(2 * BLOCK_SIZE as u64).read_to_end(&mut start).map(|_| start)
}

impl Old {
    fn lock(path: &Path, reach: &Images, force: bool, held: Option<&Member>) -> Result<Old> {
        let name = escape_path(path);
        let failed = |cause| Error::io(&name, cause);
        let open = || Member::open(path, reach, Access::Write)?.guarded();
        let lock = held.cloned().map_or_else(open, Ok)?;
        let file = File::open(path).map_err(failed)?;
        let metadata = file.metadata().map_err(failed)?;
        let start = start_of(path).map_err(failed)?;
        match blank::contents(&file, metadata.len()).map_err(failed)? {
            Some(contents) if !force => Err(blank::occupied(&name, contents)),
            contents => Ok(Old { lock, metadata, is_blank: contents.is_none(), start }),
        }
    }
}

impl Staged {
    fn create(&self, alone: bool) -> io::Result<FileId> {
        let file = File::create_new(&self.temporary)?;
        if let Some(Old { metadata, .. }) = &self.old {
            // Only root can give a file away, and not every host has owners and modes.
            let _ = fchown(&file, Some(metadata.uid()), Some(metadata.gid()));
            let _ = file.set_permissions(metadata.permissions());
        }
        // A blank file was made for its size. That of an old image must not show in the new one.
        let blank = self.old.as_ref().filter(|old| old.is_blank);
        let size = blank.map_or(0, |old| old.metadata.len());
        file.set_len(match size {
            _ if alone => size.max(FIXED_BLOCKS * BLOCK_SIZE as u64),
            0 => LEAST_SIZE,
            _ => size,
        })?;
        Ok(identity(&file.metadata()?))
    }

    /// Makes it long enough for a whole volume.
    fn lengthen(&self) -> io::Result<()> {
        let file = File::options().write(true).open(&self.temporary)?;
        file.set_len(file.metadata()?.len().max(LEAST_SIZE))
    }

    fn rename(&self) -> io::Result<()> {
        let (from, to) = (&self.temporary, &self.destination);
        // A file that has appeared meanwhile is somebody else's.
        let flags = if self.old.is_some() { RenameFlags::empty() } else { RenameFlags::NOREPLACE };
        match renameat_with(CWD, from, CWD, to, flags) {
            Err(Errno::INVAL | Errno::NOSYS) if self.old.is_some() || !to.exists() => {
                fs::rename(from, to)
            }
            renamed => Ok(renamed?),
        }
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.temporary);
    }
}
