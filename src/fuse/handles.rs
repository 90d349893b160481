//! Finds the inode of a file handle again, for `open_by_handle_at` and the NFS server.
//!
//! The kernel looks up `.` in the inode itself. For a directory it then looks up `..` until it meets
//! one that it knows, and searches each parent's listing for the child's name. `.snapshots` is in no
//! listing, so an outsider looks it up by name before the kernel is told that the way leads there.

use std::thread;
use std::time::Duration;

use fuser::ReplyEntry;
use nix::fcntl::AtFlags;
use nix::sys::stat::fstatat;

use super::outsider::OwnMount;
use super::replies::{Reply, file_attr, generation};
use crate::fs::{Attr, ROOT, SNAPSHOTS, SNAPSHOTS_NAME};

/// The reply to a lookup of `.` or `..`.
pub(super) struct HandleEntry {
    pub reply: ReplyEntry,
    /// Missing if another program has mounted.
    pub mount: Option<OwnMount>,
}

impl Reply for HandleEntry {
    type Value = Attr;

    fn send(self, result: Result<Attr, fuser::Errno>) {
        let HandleEntry { reply, mount } = self;
        match (result, mount) {
            (Ok(attr), Some(mount)) if attr.ino == SNAPSHOTS => {
                // Without a thread the reply is dropped, which answers EIO.
                let _ = thread::Builder::new().spawn(move || {
                    mount.with_root(|root| _ = fstatat(root, SNAPSHOTS_NAME, AtFlags::empty()));
                    reply.send(Ok(Some(attr)));
                });
            }
            // How long the root's attributes last is for `rights` to say.
            (Ok(attr), _) if attr.ino == ROOT => {
                reply.entry(&Duration::ZERO, &file_attr(&attr), generation(&attr))
            }
            (result, _) => reply.send(result.map(Some)),
        }
    }
}
