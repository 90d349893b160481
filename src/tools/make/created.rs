//! The image files that a command creates, and removes again unless it succeeds.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use super::refusal;
use crate::layers::nbd;
use crate::text::escape_path;
use crate::{Error, Result};

pub(crate) const DANGLING: &str = "is a symbolic link to nothing; name its target instead";

/// Dropping this removes the files.
pub(super) struct Created(Vec<PathBuf>);

impl Created {
    /// Creates each path that is missing as an empty file with a durable name. That needs a `size`.
    pub fn missing(paths: &[PathBuf], size: Option<u64>) -> Result<Created> {
        let mut created = Created(Vec::new());
        for path in paths {
            if create_if_missing(path, size)? {
                created.0.push(path.clone());
                sync_parent(path).map_err(|cause| Error::flush(escape_path(path), cause))?;
            }
        }
        Ok(created)
    }

    pub fn keep(mut self) {
        self.0.clear();
    }
}

impl Drop for Created {
    fn drop(&mut self) {
        self.0.iter().for_each(|path| _ = fs::remove_file(path));
    }
}

pub(super) fn is_missing(path: &Path) -> bool {
    !nbd::is_uri(path) && matches!(path.try_exists(), Ok(false))
}

fn create_if_missing(path: &Path, size: Option<u64>) -> Result<bool> {
    if !is_missing(path) {
        return Ok(false);
    }
    let name = escape_path(path);
    if size.is_none() {
        return Err(refusal(&name, "no such file; give --size to create it"));
    }
    match File::create_new(path) {
        Ok(_) => Ok(true),
        Err(cause) if cause.kind() == ErrorKind::AlreadyExists && path.exists() => Ok(false),
        Err(cause) if cause.kind() == ErrorKind::AlreadyExists => Err(refusal(&name, DANGLING)),
        Err(cause) => Err(cannot_create(&name, cause)),
    }
}

pub(crate) fn cannot_create(name: &str, cause: io::Error) -> Error {
    match cause.kind() {
        ErrorKind::NotFound => refusal(name, "its directory does not exist; create that first"),
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem => {
            refusal(name, "its directory cannot be written; choose another")
        }
        _ => Error::io(format!("{name}: creating"), cause),
    }
}

pub(crate) fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    match File::open(parent.unwrap_or(Path::new("."))).and_then(|parent| parent.sync_all()) {
        // A directory may be writable but not readable, or on a host that cannot sync one.
        Err(cause) if matches!(cause.raw_os_error(), Some(libc::EACCES | libc::EINVAL)) => Ok(()),
        result => result,
    }
}
