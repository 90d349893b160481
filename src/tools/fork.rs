//! Makes a fork: a new volume that begins with the files of another, and reads their blocks there.
//!
//! Nothing is copied. The fork's first root has the base's file table, and a record names the base.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use super::assemble::{NewDisk, Sizing};
use super::make::MakeOptions;
use super::make::staging::NewImages;
use crate::error::{path_refusal, refusal};
use crate::format::base::{BaseRecord, MAX_DEPTH};
use crate::format::header::Header;
use crate::format::inode::Time;
use crate::format::layout::AMPLE_VOLUME_BLOCKS;
use crate::format::root::Root;
use crate::fs::holds::HOLD_NAME_LENGTH;
use crate::layers::nbd::is_uri;
use crate::layers::tree::superblock::Superblock;
use crate::os::random_uuid;
use crate::store::{Access, Keys};
use crate::text::escape_path;
use crate::volume::device::{Base, Device, Frozen, Images};
use crate::volume::stack;
use crate::{Error, Result};

/// How to fork.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ForkOptions {
    /// Begin with the files of this snapshot. By default they are the live ones.
    pub snapshot: Option<Vec<u8>>,
    /// In bytes: how much the fork can hold beside its base. By default that is ample.
    pub size: Option<u64>,
    /// Overwrite a file that holds data.
    pub force: bool,
}

/// Marks a snapshot as held, or makes one of the live files, and returns its name.
pub(crate) type Hold<'a> = &'a dyn Fn(Option<&[u8]>) -> Result<Vec<u8>>;

/// Makes `new` a writable image with the files of the volume on `base`, in the same time at any size.
///
/// The fork needs its base for as long as it lives. So the base keeps those files in a snapshot that
/// is marked as held. Returns whether it does: if it cannot be written now, a warning is logged.
pub fn fork(base: &Images, new: &Path, options: &ForkOptions) -> Result<bool> {
    fork_with(base, new, options, &|name| hold_in_image(base, name))
}

pub(crate) fn hold_in_image(images: &Images, name: Option<&[u8]>) -> Result<Vec<u8>> {
    let device = Device::open(images, Access::Write)?;
    // Many may fork one image at once, and each needs it only for a moment.
    device.finishing();
    let options = stack::Options { background: false, logging: false, ..Default::default() };
    let fs = device.open_fs(&options)?;
    let name = fs.hold(name).and_then(|name| fs.close().map(|()| name));
    name.map_err(|error| error.of_image(&device.name))
}

/// As [`fork`], for a base that `hold` knows how to write.
pub(crate) fn fork_with(
    images: &Images,
    new: &Path,
    options: &ForkOptions,
    hold: Hold<'_>,
) -> Result<bool> {
    let name = options.snapshot.as_deref();
    let (old, root) = Device::beside_writer(images, |device, _| {
        Superblock::load(&device.store).map(|found| (device, found.root))
    })?;
    let target = images.elsewhere(new);
    if target.uuid() == Some(root.uuid) {
        return Err(path_refusal(new, "is the image to be forked, or a copy; name a new one"));
    }
    old.check_no_base_in(&target)?;
    check_depth(old.bases().count(), &old.name)?;
    drop(old);
    let pinned = name.map(|name| Device::open_frozen(images, Some(name))).transpose()?;
    let making = MakeOptions { size: options.size, force: options.force, ..Default::default() };
    let target = NewImages::prepare(&target, &making, None)?;
    let keys = root.keys.as_ref().map(Keys::for_another_image).transpose()?;
    let begun = target.begin(&making, root.blocks.max(AMPLE_VOLUME_BLOCKS), true, keys);
    let (device, disk) = begun.map_err(|error| target.by_final_names(error))?;

    // A hold outlives a failure, so all that can be refused comes before it.
    let mut record = places(images, new, name)?;

    let is_held =
        |base: &Device| frozen(base).is_ok_and(|it| it.snapshot.iter().any(|it| it.is_held));
    let (base, held) = match pinned {
        Some(base) if is_held(&base) => (base, Ok(())),
        Some(base) => (base, hold(name).map(drop)),
        None => match hold(None) {
            Ok(name) => (Device::open_frozen(images, Some(&name))?, Ok(())),
            Err(error) => match Device::open_frozen(images, None) {
                Ok(base) => (base, Err(error)),
                Err(next) if next.to_string().starts_with(&error.to_string()) => return Err(next),
                Err(next) => return Err(Error::Unusable(format!("{error}; {next}"))),
            },
        },
    };
    let Frozen { header, root, snapshot, .. } = frozen(&base)?;
    (record.uuid, record.table) = (header.uuid, root.table);
    record.depth = base.bases().count() as u8 + 1;
    record.snapshot = snapshot.as_ref().map(|one| one.name.clone()).unwrap_or_default();
    let written = write(device, &disk, Base::new(base, images), Some(&record))
        .and_then(|device| device.store.release());
    written.map_err(|error| target.by_final_names(error.of_image(&target.name)))?;
    target.publish()?;
    if let Err(error) = &held {
        let loss = if name.is_some() { "that snapshot is deleted" } else { "its base is written" };
        log::warn!("{error}");
        log::warn!("{}: nothing holds its base, so it is lost if {loss}", escape_path(new));
    }
    Ok(held.is_ok())
}

/// A fork in a nameless temporary file, which is gone with the last clone of its store.
pub(crate) fn throwaway(images: &Images, snapshot: Option<&[u8]>) -> Result<Device> {
    let base = Device::open_frozen(images, snapshot)?;
    check_depth(base.bases().count(), &base.name)?;
    let keys = base.store.keys().as_ref().map(Keys::for_another_image).transpose()?;
    let device = Device::temporary(&base.name)?.with_keys(keys);
    let sizing = Sizing::AtLeast(frozen(&base)?.root.blocks.max(AMPLE_VOLUME_BLOCKS));
    let disk = NewDisk::begin(device.store(), &base.name, sizing, [0, device.most_blocks()?])?;
    write(device, &disk, Base::new(base, images), None)
}

fn check_depth(forks: usize, name: &str) -> Result<()> {
    if forks < MAX_DEPTH.into() {
        return Ok(());
    }
    Err(refusal(name, &format!("ends a chain of {MAX_DEPTH} forks, the most; compact it first")))
}

fn frozen(base: &Device) -> Result<&Frozen> {
    base.frozen.as_deref().ok_or_else(|| Error::Bug("a base can still change".into()))
}

/// Makes the volume on `disk`, which is that of `device`.
fn write(
    device: Device,
    disk: &NewDisk,
    base: Arc<Base>,
    record: Option<&BaseRecord>,
) -> Result<Device> {
    let Frozen { header, root, logged, .. } = frozen(&base.device)?;
    assemble(disk, header, root, record)?;
    let device = device.over(base.clone());
    if !logged.is_empty() {
        stack::replay(device.store(), logged)?;
    }
    Ok(device)
}

/// Makes a volume on `disk` whose files are those of `root`, which is its base's as `header` is.
pub(crate) fn assemble(
    disk: &NewDisk,
    header: &Header,
    root: &Root,
    record: Option<&BaseRecord>,
) -> Result<()> {
    let created = Time::from(SystemTime::now()).seconds;
    let header = Header::new(random_uuid()?, created, &header.label)?;
    let &Root { commit, reserved, table, frames, bases, .. } = root;
    let root = Root { commit, reserved, table, frames, bases: bases + 1, ..Root::default() };
    disk.finish_fork(header, root, record.map(BaseRecord::encode).transpose()?)
}

/// A record of where `images` lie, as seen from `fork`. It is known to fit its block.
fn places(images: &Images, fork: &Path, snapshot: Option<&[u8]>) -> Result<BaseRecord> {
    let real = |path: &Path| path.canonicalize().map_err(|it| Error::io(escape_path(path), it));
    let folder = match fork.canonicalize() {
        _ if is_uri(fork) => PathBuf::from("/"),
        Ok(old) => old.parent().unwrap_or(&old).to_owned(),
        Err(_) => real(&Path::new(".").join(fork.parent().unwrap_or(fork)))?,
    };
    let both = |path: &PathBuf| match is_uri(path) {
        true => Ok([path.clone(), path.clone()]),
        false => real(path).map(|path| [relative(&folder, &path), path]),
    };
    let images = images.paths.iter().map(both).collect::<Result<_>>()?;
    let snapshot = snapshot.map_or(vec![0; HOLD_NAME_LENGTH], Vec::from);
    let record = BaseRecord { snapshot, images, ..BaseRecord::default() };
    record.encode().map(|_| record).map_err(|error| error.of_image(&escape_path(fork)))
}

/// The way from `folder` to `path`. Both are absolute, with no symbolic links.
fn relative(folder: &Path, path: &Path) -> PathBuf {
    let shared = folder.iter().zip(path).take_while(|(a, b)| a == b).count();
    let up = folder.iter().skip(shared).map(|_| "..".as_ref());
    up.chain(path.iter().skip(shared)).collect()
}
