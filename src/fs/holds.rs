//! What keeps a snapshot from being taken away: a reader's pin, or a fork's hold.
//!
//! A pin is a lock, and ends with its process. A fork outlives any process, so its hold is a mark in
//! the list of snapshots. Nobody knows when the last fork has gone, so only force ends a hold.

use super::Fs;
use crate::format::log::Patch;
use crate::format::pointer::FileEntry;
use crate::format::snapshot::Snapshot;
use crate::pages::VolumeChange;
use crate::store::pins::{Exclusion, Pins};
use crate::text::escape;
use crate::{Error, Result};

/// That of the name which [`Fs::hold`] gives to a snapshot.
pub(crate) const HOLD_NAME_LENGTH: usize = "fork-".len() + 12;

/// What the opener of a volume's images knows, and no layer below `fs` does.
#[derive(Clone, Default)]
pub(crate) struct Surroundings {
    pub pins: Pins,
    pub base: Option<BaseInfo>,
}

/// Where a fork came from.
#[derive(Clone, Debug)]
pub(crate) struct BaseInfo {
    /// Of its first image, for messages.
    pub name: String,
    /// Missing if the base is the live files of that image.
    pub snapshot: Option<Vec<u8>>,
    /// The files that the fork began with. They can be read as its own are.
    pub table: FileEntry,
    /// The syncs that a crash had left in the base's log. The fork began with them too.
    pub logged: Vec<Patch>,
}

/// Refuses to take away a snapshot that is pinned or, without `force`, held. Until the result is
/// dropped, none of `doomed` can be pinned.
pub(crate) fn guard<'a>(
    pins: &Pins,
    doomed: impl IntoIterator<Item = &'a Snapshot>,
    force: bool,
) -> Result<Vec<Exclusion>> {
    let guard_one = |Snapshot { id, name, is_held, .. }: &Snapshot| {
        let refuse = |why| Error::Unusable(format!("snapshot '{}' {why}", escape(name)));
        let exclusion = pins.exclude(*id..id + 1).ok_or_else(|| {
            refuse("is in use by a reader or a mounted fork; wait for that to end")
        })?;
        if *is_held && !force {
            return Err(refuse(
                "is held as the base of a fork; compact or remove its forks, and give --force",
            ));
        }
        Ok(exclusion)
    };
    doomed.into_iter().map(guard_one).collect()
}

impl Fs {
    /// As [`guard`], for deleting the snapshot called `name`.
    pub(crate) fn guard_deletion(&self, name: &[u8], force: bool) -> Result<Vec<Exclusion>> {
        let all = self.pages.info().snapshots;
        guard(&self.surroundings.pins, all.iter().filter(|one| one.name == name), force)
    }

    /// As [`guard`], for deleting all that are later than the snapshot called `name`.
    pub(crate) fn guard_later(&self, name: &[u8], force: bool) -> Result<Vec<Exclusion>> {
        let all = self.pages.info().snapshots;
        let later = all.iter().skip_while(|one| one.name != name).skip(1);
        guard(&self.surroundings.pins, later, force)
    }

    /// Marks a snapshot as the base of a fork, and returns its name once that is durable. With no
    /// `name`, it is a snapshot of the files as they are now.
    pub(crate) fn hold(&self, name: Option<&[u8]>) -> Result<Vec<u8>> {
        if let Some(name) = name {
            return self.pages.change_volume(VolumeChange::Hold { name }).map(|()| name.into());
        }
        self.await_deletions();
        self.commit()?;
        let now = self.pages.info();
        let same = now.snapshots.last().filter(|it| it.is_held && it.table == now.table);
        if let Some(same) = same.filter(|_| !self.pages.keeps_log_in_memory()) {
            // The list shows a snapshot before its commit has ended, and the fork looks on the disk.
            return self.commit().map(|()| same.name.clone());
        }
        let name = format!("fork-{:012x}", crate::os::random()? >> 16).into_bytes();
        self.add_snapshot(&name, true).map(|()| name)
    }
}
