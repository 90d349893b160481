//! Rewrites a volume as short as it can be.
//!
//! The old image is only read. The new one is written under another name, read back and checked,
//! and only then renamed, so a failure or a kill at any instant leaves the old one whole.

use std::cell::Cell;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::Arc;

use super::assemble::{NewDisk, copy_volume};
use super::check::{self, CheckOptions, Progress, Report};
use super::make::staging::{NewImages, is_same_file};
use super::make::{MakeOptions, Stop};
use crate::error::refusal;
use crate::format::frames::Compression;
use crate::format::layout::{AMPLE_VOLUME_BLOCKS, FIXED_BLOCKS, HEADER, MIN_VOLUME_BLOCKS, ROOTS};
use crate::fs::holds;
use crate::layers::cache::{Cache, Policy, WriteMode};
use crate::layers::crypt;
use crate::layers::nbd::is_uri;
use crate::layers::ram::Ram;
use crate::layers::tree::Snapshots;
use crate::layers::tree::disk::Disk;
use crate::layers::tree::superblock::Superblock;
use crate::store::pins::Pins;
use crate::store::{Access, DISK, Hint, Keys, Store};
use crate::volume::device::{Device, Images, Keyring, Member};
use crate::volume::stack;
use crate::volume::stack::disk_of;
use crate::{Error, Result};

const CACHE_BLOCKS: usize = 2048;
const BLOCKS_PER_PROGRESS: u64 = 256;

#[derive(Clone, Debug, Default)]
pub(crate) struct CompactOptions {
    /// Whether to compress, and how. By default it stays as it is.
    pub compression: Option<Option<Compression>>,
    /// Of the new volume, in bytes. By default it keeps its size, and its image grows as it fills.
    pub size: Option<u64>,
    /// Give it a new master key and passphrase, whether or not it was encrypted.
    pub encrypt: Option<Keyring>,
    /// Overwrite a new image that holds data, or replace an image that is the base of a fork.
    pub force: bool,
}

/// Writes the volume on `images` to `new`, or in their place. It gives up soon after `stop` says so.
pub(crate) fn compact(
    images: &Images,
    new: Option<&Path>,
    options: &CompactOptions,
    progress: &dyn Fn(Progress),
    stop: Stop<'_>,
) -> Result<()> {
    let new = new.filter(|new| !images.paths.iter().any(|old| is_same_file(old, new)));
    let old = Device::open(images, if new.is_some() { Access::Read } else { Access::Write })?;
    let held = old.only_file().filter(|_| new.is_none());
    if new.is_none() && held.is_none() {
        let why = "only one image file can be compacted in place; name a NEW image to write";
        return Err(refusal(&old.name, why));
    }
    if let Some(new) = new {
        check_distinct(&old, new, images)?;
        old.check_no_base_in(&images.elsewhere(new))?;
    }
    held.iter().try_for_each(|image| image.exclude_readers())?;
    let targets = images.elsewhere(new.unwrap_or(&images.paths[0]));
    let (size, force) = (options.size, options.force || held.is_some());
    let making = MakeOptions { size, force, ..MakeOptions::default() };
    let target = NewImages::prepare(&targets, &making, held)?;

    let go_on = || match stop() {
        true => Err(refusal(&old.name, "interrupted; it is as it was")),
        false => Ok(()),
    };
    let written = Source::open(old.store.clone()).map_err(|error| error.of_image(&old.name));
    let written = written.and_then(|source| {
        let Superblock { root, .. } = &source.superblock;
        if held.is_some() {
            let all = Snapshots::read(&source.disk, root)?;
            let guarded = holds::guard(&Pins::default(), all.iter(), options.force);
            guarded.map_err(|error| error.of_image(&old.name))?;
        }
        let compression = options.compression.unwrap_or(root.frames.map(|it| it.compression));
        let keys = match &options.encrypt {
            Some(keyring) => Some(keyring.create(&target.name)?),
            None => root.keys.as_ref().map(Keys::for_another_image).transpose()?,
        };
        let (device, disk) = target.begin(&making, root.blocks, compression.is_some(), keys)?;
        source.copy(&disk, compression, progress, &go_on).map_err(|error| match error {
            Error::Damaged(_) => refusal(&old.name, &format!("{error}; {REPAIR_FIRST}")),
            _ => error,
        })?;
        source.verify(&device, progress)?;
        go_on().and(device.store.release())
    });
    written.map_err(|error| target.by_final_names(error))?;
    target.publish()
}

/// Refuses a device or an export that may stand for an `old` image, since those are written in place.
/// An earlier compacted copy has the same header, but other roots.
fn check_distinct(old: &Device, new: &Path, reach: &Images) -> Result<()> {
    if !is_uri(new) && !new.metadata().is_ok_and(|it| it.file_type().is_block_device()) {
        return Ok(());
    }
    let marks = |image: &Store| {
        let runs = [HEADER.0..HEADER.0 + 2, ROOTS[0].0..ROOTS[1].0 + 1];
        runs.into_iter().map(|run| image.read(DISK, run)).collect::<Result<Vec<_>>>()
    };
    let new = Member::open(new, reach, Access::Read)?;
    if new.store.size(DISK)? < FIXED_BLOCKS {
        return Ok(());
    }
    let theirs = marks(&new.store)?;
    for part in old.parts() {
        if marks(&part.store)? == theirs {
            let why = format!("is {} itself, or an exact copy; name another NEW image", part.name);
            return Err(refusal(&new.name, &why));
        }
    }
    Ok(())
}

const REPAIR_FIRST: &str = "run fsck-stratafs --repair first";

/// A volume whose structure is sound, as its next writable mount would leave it.
pub(crate) struct Source {
    superblock: Superblock,
    disk: Disk,
    report: Report,
}

impl Source {
    pub fn open(store: Store) -> Result<Source> {
        let report = check::check(
            store.clone(),
            &CheckOptions { quick: true, ..Default::default() },
            |_| {},
        )?;
        if let Some(first) = report.findings.first() {
            return Err(Error::Unusable(format!("it is damaged ({first}); {REPAIR_FIRST}")));
        }
        let store = check::replayed(store)?;
        let superblock = Superblock::load(&store)?;
        let cache = Arc::new(Cache::new(store, CACHE_BLOCKS, Policy::Clock, WriteMode::Through));
        let disk = disk_of(cache, &superblock.root);
        Ok(Source { superblock, disk, report })
    }

    /// Copying is the first half of the progress, and verifying the second.
    pub fn copy(
        &self,
        new: &NewDisk,
        compression: Option<Compression>,
        progress: &dyn Fn(Progress),
        go_on: &dyn Fn() -> Result<()>,
    ) -> Result<()> {
        let Superblock { header, root, .. } = &self.superblock;
        let (done, total) = (Cell::new(0), root.plain_blocks());
        copy_volume((&self.disk, header.clone(), root), new, compression, &|| {
            if !done.replace(done.get() + 1u64).is_multiple_of(BLOCKS_PER_PROGRESS) {
                return Ok(());
            }
            progress(Progress { done: done.get().min(total), total: 2 * total });
            go_on()
        })
    }

    /// Reads all of the copy back from its storage. Each pointer has the checksum of a block that
    /// was verified when it was read here.
    fn verify(&self, copy: &Device, progress: &dyn Fn(Progress)) -> Result<()> {
        copy.store.hint(DISK, 0..copy.store.size(DISK)?, Hint::Suspect);
        let show =
            |Progress { done, total }| progress(Progress { done: total + done, total: 2 * total });
        let report = check::check(copy.store.clone(), &CheckOptions::default(), show)?;
        // The replay has freed the orphans.
        if report.is_clean() && report.inodes() <= self.report.inodes() {
            return Ok(());
        }
        let first = report.findings.first().map(|it| format!(" ({it})")).unwrap_or_default();
        Err(refusal(&copy.name, &format!("the copy does not read back as it was written{first}")))
    }
}

/// Makes an empty volume of ample size, in a new file that grows.
pub(crate) fn make_growing(images: &Images, options: &MakeOptions) -> Result<()> {
    let target = NewImages::prepare(images, options, None)?;
    let keys = options.keys(images)?;
    let empty = crypt::over(Arc::new(Ram::new(MIN_VOLUME_BLOCKS)), keys.clone());
    let made = stack::format(empty.clone(), &options.volume()).and_then(|()| {
        let (device, disk) = target.begin(options, AMPLE_VOLUME_BLOCKS, false, keys)?;
        Source::open(empty)?.copy(&disk, None, &|_| {}, &|| Ok(()))?;
        device.store.release()
    });
    made.map_err(|error| target.by_final_names(error).of_image(&target.name))?;
    target.publish()
}
