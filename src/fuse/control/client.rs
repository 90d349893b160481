//! The asking end of the control channel.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{ChangeRequest, Channel, ControlRequest, Description, Ending, Listed, address};
use crate::Result;
use crate::error::path_refusal;
use crate::fuse::point;
use crate::fuse::table::MountEntry;
use crate::fuse::visit::{Names, visit};
use crate::os::mountinfo;
use crate::store::Stats;
use crate::text::escape_path;

/// A conversation with the daemon of one mount.
pub(crate) struct Client {
    pub(super) channel: Channel,
    pub(super) point: PathBuf,
}

impl Client {
    /// Reaches the daemon of the mount at `point`.
    pub(crate) fn connect(point: &Path) -> Result<Client> {
        Client::to(&find(point)?)
    }

    pub(in crate::fuse) fn to(mount: &MountEntry) -> Result<Client> {
        let refuse = |why: &str| path_refusal(&mount.point, why);
        let user = geteuid();
        match address::candidates(mount)?.find_map(|socket| dial(&socket, mount.owner).ok()) {
            Some(channel) => Ok(Client { channel, point: mount.point.clone() }),
            None if !user.is_root() && user.as_raw() != mount.owner => Err(refuse(&format!(
                "mounted by user {}; ask as that user or as root",
                mount.owner
            ))),
            None if mount.is_dead() => {
                Err(refuse("its daemon has died; mount it again, or unmount it"))
            }
            None => Err(refuse(
                "its daemon is dead or in another network namespace; `sync DIRECTORY` and `umount` need no access to it",
            )),
        }
    }

    /// Makes every change so far durable.
    pub(crate) fn sync(&mut self) -> Result<()> {
        self.ask(&ControlRequest::Sync)
    }

    pub(crate) fn info(&mut self) -> Result<Description> {
        self.ask(&ControlRequest::Info)
    }

    /// Every layer's counters, or `None` once the filesystem has been unmounted.
    pub(crate) fn stats(&mut self) -> Result<Option<Stats>> {
        self.ask(&ControlRequest::Stats)
    }

    /// Makes a change durable, however long that takes.
    pub(crate) fn change(&mut self, change: ChangeRequest) -> Result<()> {
        let mut wanted: Option<Names> = self.ask(&ControlRequest::Change(change))?;
        while let Some(names) = wanted {
            let is_visited = File::open(&self.point).is_ok_and(|root| visit(&root, &names));
            wanted = self.ask(&is_visited)?;
        }
        Ok(())
    }

    /// Marks a snapshot as held, or makes one of the live files. Returns its name.
    pub(crate) fn hold(&mut self, name: Option<&[u8]>) -> Result<Vec<u8>> {
        self.ask(&ControlRequest::Hold(name.map(Vec::from)))
    }

    pub(crate) fn source(&mut self) -> Result<super::MountSource> {
        self.ask(&ControlRequest::Source)
    }

    /// As [`list_snapshots`](super::list_snapshots).
    pub(crate) fn snapshots(&mut self) -> Result<Vec<Listed>> {
        self.ask(&ControlRequest::Snapshots)
    }

    /// As [`snapshot_size`](super::snapshot_size).
    pub(crate) fn snapshot_size(&mut self, name: &[u8]) -> Result<Option<u64>> {
        self.ask(&ControlRequest::SnapshotSize(name.to_vec()))
    }

    /// Waits until an unmount would drop no write. An older daemon does not know the request and
    /// hangs up, so this has a conversation of its own, and no result.
    pub(in crate::fuse) fn prepare_unmount(mount: &MountEntry) {
        let _: Result<()> =
            Client::to(mount).and_then(|mut it| it.ask(&ControlRequest::PrepareUnmount));
    }

    /// Waits, after an unmount, until every change is durable.
    pub(in crate::fuse) fn await_end(&mut self) -> Result<()> {
        if let Ending::MountedElsewhere = self.ask(&ControlRequest::AwaitEnd)? {
            log::warn!(
                "{}: unmounted and synced, but its image is still mounted elsewhere",
                escape_path(&self.point)
            );
        }
        Ok(())
    }

    pub(super) fn ask<T: DeserializeOwned>(&mut self, request: &impl Serialize) -> Result<T> {
        let answer: io::Result<Result<T, String>> =
            self.channel.send(request).and_then(|()| self.channel.receive());
        let why = match answer {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(why)) => why,
            Err(cause) => format!(
                "no answer from its daemon ({cause}); changes since the last sync may be lost"
            ),
        };
        Err(path_refusal(&self.point, why))
    }
}

/// The stratafs mount at `path`, if there is one. A mount of the plain type `fuse`, as a
/// container runtime makes, is one only if a daemon of ours answers for it.
pub(in crate::fuse) fn mount_at(path: &Path) -> Result<Option<MountEntry>> {
    if let Some(mount) = MountEntry::at(path)? {
        return Ok(Some(mount));
    }
    Ok(MountEntry::of_type(mountinfo::PLAIN_TYPE, path)?.filter(|mount| Client::to(mount).is_ok()))
}

/// The mount at `point`, which must be there.
pub(in crate::fuse) fn find(point: &Path) -> Result<MountEntry> {
    let why = "not a stratafs mount point; `findmnt -t fuse.stratafs` lists them";
    mount_at(point)?.ok_or_else(|| path_refusal(point, why))
}

/// Connects to a socket, if `owner` or our own user listens on it and greets us. The two may be one
/// user, because the mount table gives the number in the user namespace of whoever mounted.
fn dial(name: &[u8], owner: u32) -> io::Result<Channel> {
    let mut channel = Channel::new(point::dial(name)?);
    if ![owner, geteuid().as_raw()].contains(&channel.peer()?) {
        return Err(ErrorKind::PermissionDenied.into());
    }
    channel.receive::<()>()?;
    Ok(channel)
}
