//! Opens a volume at files that will not change: a snapshot, or live files that nobody may write.
//!
//! A snapshot is read with no lock on its image, so a writer may come and go. The reader finds the
//! snapshot, pins it, and makes sure that it is still there. A commit can overtake any step, and
//! then it starts again.

use std::time::Duration;

use super::{Device, Images, Locking};
use crate::format::header::Header;
use crate::format::layout::FIXED_BLOCKS;
use crate::format::log::Patch;
use crate::format::root::Root;
use crate::format::snapshot::Snapshot;
use crate::layers::tree::rebuild::read_list;
use crate::layers::tree::superblock::Superblock;
use crate::layers::tree::{Snapshots, intent};
use crate::store::{Access, DISK, Hint};
use crate::volume::stack::{Options, disk_of};
use crate::{Error, Result};

const TRIES: u32 = 20;
/// Between two tries, times their number so far.
const PAUSE: Duration = Duration::from_millis(1);

/// The files that a [`Device`] was opened for.
#[derive(Clone)]
pub(crate) struct Frozen {
    pub header: Header,
    /// It has those files as its live ones, and neither snapshots nor a log.
    pub root: Root,
    /// Missing for the live files.
    pub snapshot: Option<Snapshot>,
    /// The syncs that a crash has left in the log of the live files.
    pub logged: Vec<Patch>,
}

type IsWanted<'a> = &'a dyn Fn(&Snapshot) -> bool;

impl Device {
    /// Opens the images as `options` need them. For a snapshot, that is beside any writer.
    pub(crate) fn open_for(images: &Images, options: &Options) -> Result<Device> {
        match &options.snapshot {
            Some(name) => Device::open_frozen(images, Some(name)),
            None => Device::open(images, options.access()),
        }
    }

    /// Pins the snapshot called `name`. With none, it keeps writers off the live files.
    pub(crate) fn open_frozen(images: &Images, name: Option<&[u8]>) -> Result<Device> {
        let Some(name) = name else { return Device::open(images, Access::Read)?.freeze() };
        let missing = || Snapshots::missing(name).of_image(&images.name());
        Device::open_snapshot(images, &|one| one.name == name)?.ok_or_else(missing)
    }

    fn freeze(self) -> Result<Device> {
        let loaded = Superblock::load(&self.store).map_err(|error| error.of_image(&self.name));
        let Superblock { header, root, .. } = loaded?;
        let logged = intent::read(&disk_of(self.store.clone(), &root), &root);
        if let Some(error) = logged.damage {
            log::warn!("{}: {error}, and the last syncs with it", self.name);
        }
        let root = root.showing(root.table, root.reserved);
        let frozen = Frozen { header, root, snapshot: None, logged: logged.patches };
        Ok(Device { frozen: Some(frozen.into()), ..self })
    }

    /// Pins a snapshot that `is_wanted`, if there is one.
    pub(super) fn open_snapshot(
        images: &Images,
        is_wanted: IsWanted<'_>,
    ) -> Result<Option<Device>> {
        Device::beside_writer(images, |device, is_last_try| {
            let frozen = device.pin(is_wanted, is_last_try)?;
            Ok(frozen.map(|frozen| Device { frozen: Some(frozen.into()), ..device }))
        })
    }

    /// Pins the newest snapshot that `is_wanted`, within [`Device::beside_writer`].
    pub(crate) fn pin(&self, is_wanted: IsWanted<'_>, is_last_try: bool) -> Result<Option<Frozen>> {
        let Some(found) = self.find(is_wanted)?.and_then(|it| it.snapshot) else {
            return Ok(None);
        };
        if !self.pins().pin(found.id) {
            let why = "its writer does not let the snapshot be pinned";
            if !is_last_try {
                return Err(Error::Unusable(why.into()));
            }
            log::warn!("{}: {why}; if it is deleted, reads will fail", self.name);
        }
        self.find(&|one| (one.id, one.table) == (found.id, found.table))
    }

    /// Opens the images with no lock for `work`, until that succeeds. It is told if it is the last try.
    pub(crate) fn beside_writer<T>(
        images: &Images,
        work: impl Fn(Device, bool) -> Result<T>,
    ) -> Result<T> {
        let mut tries = 1;
        loop {
            let members = images.open_each_with(Access::Read, Locking::None)?;
            // A base is opened with tries of its own.
            let outcome = match Device::join(members, Access::Read, Locking::None) {
                Ok(device) => work(device.with_base(images)?, tries == TRIES),
                Err(error) => Err(error),
            };
            if outcome.is_ok() || tries == TRIES {
                return outcome.map_err(|error| error.of_image(&images.name()));
            }
            std::thread::sleep(PAUSE * tries);
            tries += 1;
        }
    }

    fn find(&self, is_wanted: IsWanted<'_>) -> Result<Option<Frozen>> {
        // A writer on another machine does not go through this one's cache.
        self.store.hint(DISK, 0..FIXED_BLOCKS, Hint::Suspect);
        let Superblock { header, root, .. } = Superblock::load(&self.store)?;
        let (all, _) = read_list(&disk_of(self.store.clone(), &root), &root)?;
        Ok(all.into_iter().rfind(|one| is_wanted(one)).map(|one| {
            let root = root.showing(one.table, one.reserved);
            Frozen { header, root, snapshot: Some(one), logged: Vec::new() }
        }))
    }
}
