//! What is asked of a volume as a whole. A daemon does it for its clients, and a command does the
//! same by itself on an image.

use std::ffi::OsString;
use std::time::UNIX_EPOCH;

use serde::{Deserialize, Serialize};

use crate::fs::Fs;
use crate::{Error, Result};

/// A change that is one commit.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum ChangeRequest {
    CreateSnapshot(Vec<u8>),
    DeleteSnapshot(Vec<u8>),
    /// The same, even if it is held.
    DeleteHeldSnapshot(Vec<u8>),
    /// To this many bytes.
    Resize(u64),
    /// Only a daemon takes this, since it needs the filesystem to itself.
    RollBack {
        name: Vec<u8>,
        delete_later: bool,
        force: bool,
    },
}

impl ChangeRequest {
    pub fn apply(&self, fs: &Fs) -> Result<()> {
        let changed = match self {
            ChangeRequest::CreateSnapshot(name) => fs.create_snapshot(name),
            ChangeRequest::DeleteSnapshot(name) => delete(fs, name, false),
            ChangeRequest::DeleteHeldSnapshot(name) => delete(fs, name, true),
            ChangeRequest::Resize(bytes) => fs.resize(*bytes),
            ChangeRequest::RollBack { .. } => Err(Error::Bug("a rollback beside others".into())),
        };
        changed.map_err(explain)
    }
}

fn delete(fs: &Fs, name: &[u8], force: bool) -> Result<()> {
    let _excluded = if fs.is_read_only() { Vec::new() } else { fs.guard_deletion(name, force)? };
    fs.delete_snapshot(name)
}

/// What a mount shows, for another program to open too.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct MountSource {
    pub images: Vec<OsString>,
    pub bases: Vec<OsString>,
    pub snapshot: Option<Vec<u8>>,
    pub is_writable: bool,
}

/// Gives the errno of a refused change a way out.
pub(crate) fn explain(error: Error) -> Error {
    Error::Unusable(String::from(match error {
        Error::Refused(libc::EROFS) => {
            "it is read-only; mount it writable, or repair it if fsck-stratafs finds damage"
        }
        Error::Refused(libc::ENOSPC) => {
            "no space left; delete a snapshot, or grow it with `stratafs resize`"
        }
        _ => return error,
    }))
}

/// A snapshot in brief.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Listed {
    pub name: Vec<u8>,
    /// Seconds since 1970.
    pub created: u64,
    pub commit: u64,
    #[serde(default)]
    pub is_held: bool,
}

/// The snapshots, oldest first. It commits, so that each is in the image, and their sizes reflect
/// every change so far.
pub(crate) fn list_snapshots(fs: &Fs) -> Vec<Listed> {
    fs.await_deletions();
    let all = fs.snapshots();
    if let Err(error) = fs.commit() {
        log::warn!("the snapshots' sizes miss the latest changes: {error}");
    }
    let listed = all.into_iter().map(|snapshot| Listed {
        name: snapshot.name,
        created: snapshot.created.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
        commit: snapshot.commit,
        is_held: snapshot.is_held,
    });
    listed.collect()
}

/// The bytes that deleting a listed snapshot would free, or `None` if it has been deleted since.
pub(crate) fn snapshot_size(fs: &Fs, name: &[u8]) -> Result<Option<u64>> {
    match fs.snapshot_size(name) {
        Err(Error::Unusable(_)) => Ok(None),
        size => size.map(Some),
    }
}
