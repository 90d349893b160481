//! The top layer: it turns the kernel's requests into calls on `fs`, and holds no
//! filesystem logic.
//!
//! - `requests` speaks FUSE, helped by `serving`, `arguments`, `caller`, `listing` and `replies`.
//!   `workers` decides which threads listen, and `polling` for how long they stay awake.
//!   `dispatcher` has a request served by its listener, or by one of the `helpers`.
//! - `cookies` fits a listing's offsets in 31 bits, and `handles` finds the inode of a file handle.
//! - `mount` is the life of one mount, from the open of its `image` to its last commit. `kernel`
//!   attaches and detaches it, `handed` takes one that another has made, and `table` finds it again.
//! - `point` keeps two mounts off one mount point.
//! - `rights` decides who may use a mount, with `id_map`. `mapped_ids` shows owners to `run --private`.
//! - `remount` follows a change of flags, for which `image` may have to open the image anew.
//! - `control` lets other programs talk to a mount.
//! - `kernel_cache` gets the writes that the kernel still has, with `backlog` and `pin`, and
//!   `failed_writes` remembers those that were lost. `cached_holes` and `refused_stores` deal with
//!   stores to a mapping that we have not accepted.
//! - `rollback` rolls a mount back. `notifier` tells the kernel, and `nodes` refuses its stale ids.
//!   `visit` has the kernel ask for what it cannot be told.
//! - `outsider` and `procfs` keep the daemon from waiting for itself. `version` knows old kernels.
//! - `underway` waits for work that has begun on other threads.

mod arguments;
mod backlog;
mod cached_holes;
mod caller;
pub(crate) mod control;
mod cookies;
mod dispatcher;
mod failed_writes;
mod handed;
mod handles;
mod helpers;
mod id_map;
mod image;
mod kernel;
mod kernel_cache;
mod listing;
mod mapped_ids;
mod mount;
mod nodes;
mod notifier;
mod outsider;
mod pin;
pub(crate) mod point;
mod polling;
mod procfs;
mod refused_stores;
mod remount;
mod replies;
mod requests;
mod rights;
mod rollback;
mod serving;
mod table;
#[cfg(test)]
mod tests;
mod underway;
mod version;
mod visit;
mod workers;

pub(crate) use mapped_ids::MappedIds;
pub use mount::{Mount, Unmounter, unmount};
pub(crate) use mount::{is_mount_point, is_mounted_at, unmount_by};
pub(crate) use outsider::Outsider;
pub(crate) use remount::FLAGS;

use std::ffi::OsString;

use crate::volume::stack;
use crate::{Error, Result};

/// How to mount. By default only the caller has access, and setuid bits and devices do not work.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// The layers below.
    pub stack: stack::Options,
    /// Lets in every user whom the permissions allow.
    pub allow_other: bool,
    /// Lets in root too, and nobody else. It outweighs `allow_other`.
    pub(crate) allow_root: bool,
    /// Gives whoever mounts root's rights over the files. It outweighs `dev` and `suid`, and cannot
    /// go with `allow_other` or `allow_root`.
    pub(crate) fakeroot: bool,
    /// What the mount table shows in place of the image's path.
    pub(crate) fsname: Option<OsString>,
    /// Makes device nodes work. Only root may ask for it.
    pub dev: bool,
    /// Makes the setuid and setgid bits work. Only root may ask for it.
    pub suid: bool,
    /// Forbids running programs from the mount.
    pub noexec: bool,
    /// Follows every write with a sync of its file.
    pub sync: bool,
    /// Makes the daemon sleep between any two requests, which is slower and uses less CPU.
    pub no_poll: bool,
    /// Shows every file as this user's. What is stored does not change.
    pub uid: Option<u32>,
    /// Shows every file as this group's.
    pub gid: Option<u32>,
    /// Lets the kernel gather writes. Small ones get faster, and `ENOSPC` comes late.
    /// It has no effect on a mount point of the form `/dev/fd/N`.
    pub writeback_cache: bool,
    /// Never writes the image. The mount is writable all the same, also of a snapshot, and its changes
    /// go to a nameless file in `TMPDIR` and end with it.
    pub(crate) throwaway: bool,
    pub(crate) audience: Audience,
    /// The options as they were written after `-o`. A remount may repeat them.
    pub(crate) given: Vec<Vec<u8>>,
    /// Set if the mount is made in a user namespace that maps only these.
    pub(crate) mapped_ids: Option<MappedIds>,
}

/// Whom a mount is for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Audience {
    #[default]
    Anybody,
    /// All who `run` the same read-only line. It never becomes writable.
    Ranks,
    /// One command, in a namespace of its own. There it may cover another mount.
    Private,
}

impl Options {
    /// Refuses options that cannot go together.
    pub(crate) fn check(&self) -> Result<()> {
        if self.fakeroot && (self.allow_other || self.allow_root) {
            return Err(Error::Unusable(String::from(
                "fakeroot checks no permissions, so it cannot go with allow_other or allow_root",
            )));
        } else if self.throwaway && self.stack.read_only {
            let why = "a throwaway mount is writable; give --throwaway or --read-only, not both";
            return Err(Error::Unusable(why.into()));
        }
        Ok(())
    }
}
