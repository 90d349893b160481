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
use crate::store::pins::Pinning;
use crate::store::{Access, DISK, Hint};
use crate::text::escape;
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

/// Picks one of a volume's snapshots.
type Choose<'a> = &'a dyn Fn(&[Snapshot]) -> Option<&Snapshot>;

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
        let Some(name) = name else { return Device::open_live(images)?.with_base(images) };
        let found = Device::open_snapshot(images, &|all| all.iter().find(|it| it.name == name))?;
        found.ok_or_else(|| Snapshots::missing(name).of_image(&images.name()))?.with_base(images)
    }

    /// Keeps writers off the live files. It leaves the volume's base unopened.
    pub(super) fn open_live(images: &Images) -> Result<Device> {
        Device::open_raw(images, Access::Read)?.unlocked(images)?.freeze()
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

    /// Pins the snapshot that is chosen, if one is. It leaves the volume's base unopened.
    pub(super) fn open_snapshot(images: &Images, choose: Choose<'_>) -> Result<Option<Device>> {
        Device::keep_trying(images, |device, is_last_try| {
            let frozen = device.pin_chosen(choose, is_last_try)?;
            Ok(frozen.map(|frozen| Device { frozen: Some(frozen.into()), ..device }))
        })
    }

    /// Pins the newest snapshot that `is_wanted`, within [`Device::beside_writer`].
    pub(crate) fn pin(
        &self,
        is_wanted: &dyn Fn(&Snapshot) -> bool,
        is_last_try: bool,
    ) -> Result<Option<Frozen>> {
        self.pin_chosen(&|all| all.iter().rfind(|one| is_wanted(one)), is_last_try)
    }

    fn pin_chosen(&self, choose: Choose<'_>, is_last_try: bool) -> Result<Option<Frozen>> {
        let Some(found) = self.find(choose)?.and_then(|it| it.snapshot) else { return Ok(None) };
        match self.pins().pin(found.id) {
            Pinning::Taken => {}
            Pinning::Covered if is_last_try => {
                let why = "its writer does not let the snapshot be pinned";
                log::warn!("{}: {why}; if it is deleted, reads will fail", self.name);
            }
            _ => {
                let why = "is being deleted or rewritten; wait for that to end";
                return Err(Error::Unusable(format!("snapshot '{}' {why}", escape(&found.name))));
            }
        }
        self.find(&|all| all.iter().find(|one| (one.id, one.table) == (found.id, found.table)))
    }

    /// Opens the images with no lock for `work`, until that succeeds. It is told if it is the last try.
    pub(crate) fn beside_writer<T>(
        images: &Images,
        work: impl Fn(Device, bool) -> Result<T>,
    ) -> Result<T> {
        // A base is opened with tries of its own.
        Device::keep_trying(images, |device, is_last_try| match device.with_base(images) {
            Ok(device) => work(device, is_last_try).map(Ok),
            Err(error) => Ok(Err(error)),
        })?
    }

    /// As [`Device::beside_writer`], with the volume's base unopened.
    fn keep_trying<T>(images: &Images, work: impl Fn(Device, bool) -> Result<T>) -> Result<T> {
        let mut tries = 1;
        loop {
            let members = images.open_each_with(Access::Read, Locking::None)?;
            let outcome = match Device::join(members, Access::Read, Locking::None) {
                Ok(device) => work(device.unlocked(images)?, tries == TRIES),
                Err(error) => Err(error),
            };
            if outcome.is_ok() || tries == TRIES {
                return outcome.map_err(|error| error.of_image(&images.name()));
            }
            std::thread::sleep(PAUSE * tries);
            tries += 1;
        }
    }

    fn find(&self, choose: Choose<'_>) -> Result<Option<Frozen>> {
        // A writer on another machine does not go through this one's cache.
        self.store.hint(DISK, 0..FIXED_BLOCKS, Hint::Suspect);
        let Superblock { header, root, .. } = Superblock::load(&self.store)?;
        let (all, _) = read_list(&disk_of(self.store.clone(), &root), &root)?;
        Ok(choose(&all).cloned().map(|one| {
            let root = root.showing(one.table, one.reserved);
            Frozen { header, root, snapshot: Some(one), logged: Vec::new() }
        }))
    }
}
