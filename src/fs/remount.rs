//! What a remount changes in an open filesystem.

use super::orphans::LookupCounts;
use super::{Atime, Fs};
use crate::Result;
use crate::format::pointer::FileEntry;

/// Changes whenever anybody writes a volume or replaces it. Two copies that went their own ways can
/// agree in the UUID and the commit's number, but not in the file table.
pub(crate) type VolumeVersion = (uuid::Uuid, u64, FileEntry);

/// What an open filesystem knows beside its volume.
pub(crate) struct Handover {
    lookups: LookupCounts,
    atime: Atime,
}

impl Fs {
    pub(crate) fn atime(&self) -> Atime {
        *self.atime.lock()
    }

    pub(crate) fn set_atime(&self, atime: Atime) {
        *self.atime.lock() = atime;
    }

    /// While it is paused, no access time is renewed, and snapshots and the size cannot change.
    pub(crate) fn set_paused(&self, paused: bool) {
        self.pages.set_paused(paused);
    }

    /// Commits. If it is paused, it also does now every write that would come later, even at the close.
    pub(crate) fn settle(&self) -> Result<()> {
        self.await_deletions();
        self.pages.settle()
    }

    pub(crate) fn version(&self) -> VolumeVersion {
        let info = self.pages.info();
        (info.header.uuid, info.root.commit.0, info.table)
    }

    /// Lets go of a volume that was only read, for another `Fs` on it to [`Fs::take_over`].
    pub(crate) fn hand_over(self) -> Handover {
        Handover { atime: self.atime(), lookups: self.lookups }
    }

    pub(crate) fn take_over(&mut self, Handover { lookups, atime }: Handover) {
        (self.lookups, self.atime) = (lookups, atime.into());
    }
}
