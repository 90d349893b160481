//! Making a new filesystem in one image or several, and adding an image to one.
//!
//! Everything that can be refused is refused before the first write. After a later failure, an
//! image that existed gets its old bytes back, and one that did not is removed.

mod add;
mod blank;
mod created;
pub(crate) mod staging;
mod target;
#[cfg(test)]
mod tests;
mod trial;

use std::sync::Arc;

pub(crate) use add::add_member;
#[cfg(test)]
pub(crate) use add::{append_member, grow_over};
use created::Created;
use created::{DANGLING, cannot_create, sync_parent};
use target::Target;
use trial::Trial;

use crate::error::refusal;
use crate::format::layout::{MAX_VOLUME_BLOCKS, MIN_VOLUME_BLOCKS, SPARE};
use crate::format::member::prefix;
use crate::layers::crypt;
use crate::layers::span::{Part, Span};
use crate::layers::tree::spare;
use crate::store::{Access, BLOCK_SIZE, Keys};
use crate::text::human_size;
use crate::volume::device::{Device, Images};
use crate::volume::stack::{self, FormatOptions};
use crate::{Error, Result};

const BLOCK_BYTES: u64 = BLOCK_SIZE as u64;
/// 1 MiB.
const MIN_MEMBER_BLOCKS: u64 = 256;

/// Says whether to give up.
pub(crate) type Stop<'a> = &'a dyn Fn() -> bool;

/// How to make a filesystem.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct MakeOptions {
    /// Of each image, in bytes. Without it, an image keeps its size, and a lone file that is missing
    /// or holds a volume that grows is made short and grows as it fills.
    pub size: Option<u64>,
    /// Any bytes, up to 255.
    pub label: Vec<u8>,
    /// Overwrite an image that holds data.
    pub force: bool,
    /// Random by default.
    pub uuid: Option<uuid::Uuid>,
    /// Now by default.
    pub created: Option<std::time::SystemTime>,
    /// The root directory's user and group: the caller's by default.
    pub owner: Option<(u32, u32)>,
    /// Encrypt it, under the [passphrase](Images::passphrase) of its images.
    pub encrypt: bool,
}

impl MakeOptions {
    /// New keys, if the volume is to be encrypted.
    pub(crate) fn keys(&self, images: &Images) -> Result<Option<Keys>> {
        if !self.encrypt && images.keyring.is_expected() {
            return Err(refusal(
                &images.name(),
                "a passphrase is given, so ask for encryption too",
            ));
        }
        self.encrypt.then(|| images.keyring.create(&images.name())).transpose()
    }

    /// What the new volume starts with.
    pub(crate) fn volume(&self) -> FormatOptions {
        let MakeOptions { uuid, created, owner, .. } = *self;
        let caller = FormatOptions::default();
        let (uid, gid) = owner.unwrap_or((caller.uid, caller.gid));
        FormatOptions { label: self.label.clone(), uid, gid, uuid, created }
    }
}

/// Makes an empty, durable filesystem on the images, end to end in the order given.
pub fn make(images: &Images, options: &MakeOptions) -> Result<()> {
    images.check_distinct()?;
    let count = images.paths.len();
    let is_sizeless = |path| created::is_missing(path) || staging::is_growing_image(path);
    if options.size.is_none() && count == 1 && is_sizeless(&images.paths[0]) {
        return super::compact::make_growing(images, options);
    }
    make_with(images, options, || options.keys(images))
}

/// As [`make`], for images with a size. `keys` is called once nothing is left to refuse.
fn make_with(
    images: &Images,
    options: &MakeOptions,
    keys: impl FnOnce() -> Result<Option<Keys>>,
) -> Result<()> {
    let (name, count) = (images.name(), images.paths.len());
    let least = if count == 1 { MIN_VOLUME_BLOCKS } else { MIN_MEMBER_BLOCKS };
    if let Some(size) = options.size {
        check_size(&name, size, least)?;
        check_total(&name, &vec![size; count])?;
    }
    let created = Created::missing(&images.paths, options.size)?;
    let targets = (images.open_each(Access::Write)?.iter().zip(&images.paths))
        .map(|(member, path)| Target::new(member, path, options.size, least))
        .collect::<Result<Vec<_>>>()?;
    check_total(&name, &targets.iter().map(|target| target.size).collect::<Vec<_>>())?;
    if !options.force {
        targets.iter().try_for_each(Target::require_blank)?;
    }
    let made = make_on(&targets, options, keys()?);
    if made.is_ok() || targets.iter().any(Target::is_lost) {
        created.keep();
    }
    made.map_err(|error| match error {
        Error::Unusable(why) if !targets.iter().any(|one| why.starts_with(&one.part.name)) => {
            refusal(&name, &why)
        }
        error => error,
    })
}

/// Ends the filling of a new volume. That leaves random tokens in a span's records, which go here.
fn make_reproducible(images: &Images) -> Result<()> {
    if images.paths.len() == 1 {
        return Ok(());
    }
    let device = Device::open_raw(images, Access::Write)?;
    device.adopt_volume().and(device.store.release())
}

fn check_size(name: &str, size: u64, least: u64) -> Result<()> {
    let (problem, limit) = match size / BLOCK_BYTES {
        blocks if blocks < least => ("too small; give a size of at least", least),
        ..=MAX_VOLUME_BLOCKS => return Ok(()),
        _ => ("too large; give a size of at most", MAX_VOLUME_BLOCKS),
    };
    let limit = human_size(limit * BLOCK_BYTES);
    Err(refusal(name, &format!("{size} bytes is {problem} {limit}")))
}

/// Refuses images of these sizes, each of which has passed [`check_size`], if they make no volume.
fn check_total(name: &str, sizes: &[u64]) -> Result<()> {
    let blocks = sizes.iter().enumerate().map(|(index, size)| size / BLOCK_BYTES - prefix(index));
    let blocks: u64 = blocks.sum();
    if (MIN_VOLUME_BLOCKS..=MAX_VOLUME_BLOCKS).contains(&blocks) {
        return Ok(());
    }
    let problem = format!("together the images give {} bytes", blocks * BLOCK_BYTES);
    Err(refusal(name, &format!("{problem}; choose sizes that give from 16 MiB to 2 PiB")))
}

/// A file grows first and shrinks last, so that a failure finds all of its old bytes.
fn make_on(targets: &[Target], options: &MakeOptions, keys: Option<Keys>) -> Result<()> {
    let disks: Vec<_> = targets.iter().map(|one| (one.part.clone(), one.blocks())).collect();
    let result =
        targets.iter().try_for_each(Target::grow).and_then(|()| format(&disks, options, keys));
    if result.is_err() {
        targets.iter().for_each(Target::restore_length);
        return result;
    }
    targets.iter().try_for_each(|target| target.trim().and_then(|()| target.part.store.release()))
}

/// Formats so many blocks at the start of each disk, or leaves them all as they were.
fn format(disks: &[(Part, u64)], options: &MakeOptions, keys: Option<Keys>) -> Result<()> {
    let (mut trials, mut parts) = (Vec::new(), Vec::new());
    for (Part { store, name }, blocks) in disks {
        let trial = Arc::new(Trial::new(store.clone(), *blocks));
        parts.push(Part { store: trial.clone(), name: name.clone() });
        trials.push(trial);
    }
    let result = match &parts[..] {
        [only] => stack::format(crypt::over(only.store.clone(), keys), &options.volume()),
        _ => Span::create(&parts).map(Arc::new).and_then(|span| {
            stack::format(crypt::over(span.clone(), keys), &options.volume())?;
            span.adopt_volume()
        }),
    };
    // Last first, since two addresses of one export show only once both have been written.
    for trial in trials.iter().rev() {
        let tidied = if result.is_ok() { trial.discard_the_rest() } else { trial.undo() };
        if let Err(error) = tidied {
            log::warn!("tidying up: {error}");
        }
    }
    result?;
    // An old volume's spare may lie where the new one has written nothing.
    for (index, (Part { store, .. }, blocks)) in disks.iter().enumerate() {
        if (index > 0 || *blocks <= SPARE.0) && spare::read(store).is_some() {
            spare::erase(store)?;
        }
    }
    Ok(())
}
