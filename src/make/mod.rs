//! Making a new filesystem in an image.
//!
//! Everything that can be refused is refused before the first write. After a later failure, an
//! image that existed gets its old bytes back, and one that did not is removed.

pub(crate) mod blank;
#[cfg(test)]
mod tests;
mod trial;

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use trial::Trial;

use crate::device::{Device, Images, only_image};
use crate::format::layout::{MAX_VOLUME_BLOCKS, MIN_VOLUME_BLOCKS};
use crate::passthrough::Access;
use crate::stack::{self, FormatOptions};
use crate::store::{BLOCK_SIZE, DISK, Store};
use crate::text::{escape_path, human_size};
use crate::{Error, Result};

const BLOCK_BYTES: u64 = BLOCK_SIZE as u64;

/// How to make a filesystem.
#[derive(Clone, Debug, Default)]
pub(crate) struct MakeOptions {
    /// In bytes. Without it, the image must exist and keeps its size.
    pub size: Option<u64>,
    pub label: Vec<u8>,
    /// Overwrite an image that holds data.
    pub force: bool,
    /// Random by default.
    pub uuid: Option<uuid::Uuid>,
    /// Now by default.
    pub created: Option<std::time::SystemTime>,
    /// The root directory's user and group: the caller's by default.
    pub owner: Option<(u32, u32)>,
}

impl MakeOptions {
    /// What the new volume starts with.
    pub fn volume(&self) -> FormatOptions {
        let MakeOptions { uuid, created, owner, .. } = *self;
        let caller = FormatOptions::default();
        let (uid, gid) = owner.unwrap_or((caller.uid, caller.gid));
        FormatOptions { label: self.label.clone(), uid, gid, uuid, created }
    }
}

/// Makes an empty, durable filesystem whose root belongs to the caller.
pub(crate) fn make(images: &Images, options: &MakeOptions) -> Result<()> {
    let path = only_image(images)?;
    let name = escape_path(path);
    if let Some(size) = options.size {
        check_size(&name, size)?;
    }
    let created = create_if_missing(path, options)?;
    let result = Device::open(images, Access::Write).and_then(|device| {
        if created {
            sync_parent(path).map_err(|cause| Error::flush(&name, cause))?;
        }
        make_on(&device, path, options)
    });
    if created && result.is_err() {
        let _ = fs::remove_file(path);
    }
    result.map_err(|error| match error {
        Error::Unusable(why) if !why.starts_with(&name) => refusal(&name, &why),
        error => error,
    })
}

fn refusal(name: &str, problem: &str) -> Error {
    Error::Unusable(format!("{name}: {problem}"))
}

fn check_size(name: &str, size: u64) -> Result<()> {
    let (problem, limit) = match size / BLOCK_BYTES {
        ..MIN_VOLUME_BLOCKS => ("too small; give a size of at least", MIN_VOLUME_BLOCKS),
        MIN_VOLUME_BLOCKS..=MAX_VOLUME_BLOCKS => return Ok(()),
        _ => ("too large; give a size of at most", MAX_VOLUME_BLOCKS),
    };
    let limit = human_size(limit * BLOCK_BYTES);
    Err(refusal(name, &format!("{size} bytes is {problem} {limit}")))
}

fn create_if_missing(path: &Path, options: &MakeOptions) -> Result<bool> {
    if !matches!(path.try_exists(), Ok(false)) {
        return Ok(false);
    }
    let name = escape_path(path);
    if options.size.is_none() {
        return Err(refusal(&name, "no such file; give --size to create it"));
    }
    let Err(cause) = File::create_new(path) else { return Ok(true) };
    let problem = match cause.kind() {
        ErrorKind::AlreadyExists if path.exists() => return Ok(false),
        ErrorKind::AlreadyExists => "is a symbolic link to nothing; name its target instead",
        ErrorKind::NotFound => "its directory does not exist; create that first",
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => {
            "its directory cannot be written; choose another"
        }
        _ => return Err(Error::io(format!("{name}: creating"), cause)),
    };
    Err(refusal(&name, problem))
}

fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    match File::open(parent.unwrap_or(Path::new("."))).and_then(|parent| parent.sync_all()) {
        // A directory may be writable but not readable, or on a host that cannot sync one.
        Err(cause) if matches!(cause.raw_os_error(), Some(libc::EACCES | libc::EINVAL)) => Ok(()),
        result => result,
    }
}

fn make_on(device: &Device, path: &Path, options: &MakeOptions) -> Result<()> {
    let name = &device.name;
    let failed = |cause| Error::io(name, cause);
    let file = File::options().read(true).write(true).open(path).map_err(failed)?;
    let metadata = file.metadata().map_err(failed)?;
    let device_size = device.store.size(DISK)? * BLOCK_BYTES;
    let old_size = if metadata.is_file() { metadata.len() } else { device_size };

    let size = options.size.unwrap_or(old_size);
    check_size(name, size)?;
    if !metadata.is_file() && size > device_size {
        let problem = format!("the device holds only {}; leave out --size", human_size(old_size));
        return Err(refusal(name, &problem));
    }
    if !options.force
        && let Some(contents) = blank::contents(&file, old_size).map_err(failed)?
    {
        return Err(refusal(
            name,
            &format!("already holds {contents}; use --force to overwrite it"),
        ));
    }

    if metadata.is_file() {
        format_file(device, &file, old_size, size, options)?;
    } else {
        format(&device.store, size / BLOCK_BYTES, options)?;
    }
    device.store.release()
}

/// The file grows first and shrinks last, so that a failure finds all of its old bytes.
fn format_file(
    device: &Device,
    file: &File,
    old_size: u64,
    size: u64,
    options: &MakeOptions,
) -> Result<()> {
    let failed = |cause| Error::io(&device.name, cause);
    // The disk ends at the last whole block, and does not keep what follows when it grows.
    let mut tail = vec![0; (old_size % BLOCK_BYTES) as usize];
    let tail_start = old_size - tail.len() as u64;
    file.read_exact_at(&mut tail, tail_start).map_err(failed)?;

    let blocks = size / BLOCK_BYTES;
    let result = grow(device, blocks.max(old_size / BLOCK_BYTES))
        .and_then(|()| format(&device.store, blocks, options));
    if result.is_err() {
        let _ = file.set_len(old_size).and_then(|()| file.write_all_at(&tail, tail_start));
        return result;
    }
    device.store.set_size(DISK, blocks)?;
    file.set_len(size).map_err(failed)
}

fn grow(device: &Device, blocks: u64) -> Result<()> {
    device.store.set_size(DISK, blocks).map_err(|error| match &error {
        Error::Io { cause, .. } if cause.kind() == ErrorKind::FileTooLarge => {
            let size = human_size(blocks * BLOCK_BYTES);
            refusal(
                &device.name,
                &format!("the host allows no file of {size}; give a smaller size"),
            )
        }
        _ => error,
    })
}

/// Formats the first `blocks` of a disk, or leaves them as they were.
fn format(disk: &Store, blocks: u64, options: &MakeOptions) -> Result<()> {
    let trial = Arc::new(Trial::new(disk.clone(), blocks));
    let result = stack::format(trial.clone(), &options.volume());
    let tidied = if result.is_ok() { trial.discard_the_rest() } else { trial.undo() };
    if let Err(error) = tidied {
        log::warn!("tidying up: {error}");
    }
    result
}
