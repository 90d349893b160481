//! Finds the base of a fork, and puts its disks behind the fork's own.
//!
//! A path only says where to look. The base is known by its UUID, and by having the very file table
//! that the fork began with, in any snapshot or as its live files. Its own base is sought only once
//! it has been found, so the work grows with the length of a chain and no faster.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use uuid::Uuid;

use super::{Device, Images, Locking};
use crate::error::refusal;
use crate::format::base::BaseRecord;
use crate::format::header::Features;
use crate::format::layout::{BASE_RECORD, both_copies};
use crate::format::snapshot::Snapshot;
use crate::fs::BaseInfo;
use crate::layers::based::Based;
use crate::layers::nbd::is_uri;
use crate::layers::span;
use crate::layers::tree::superblock::first_header;
use crate::store::{Access, read_verified};
use crate::text::{escape, escape_path};
use crate::{Error, Result};

pub(crate) struct Base {
    /// It is frozen.
    pub device: Device,
    paths: Vec<PathBuf>,
}

impl Base {
    pub fn new(device: Device, images: &Images) -> Arc<Base> {
        Arc::new(Base { device, paths: images.paths.clone() })
    }

    pub(super) fn info(&self) -> Option<BaseInfo> {
        let frozen = self.device.frozen.as_ref()?;
        let snapshot = frozen.snapshot.as_ref().map(|one| one.name.clone());
        let (table, logged) = (frozen.root.table, frozen.logged.clone());
        Some(BaseInfo { name: self.device.name.clone(), snapshot, table, logged })
    }
}

impl Device {
    /// Its base, that one's base, and so on.
    pub(crate) fn bases(&self) -> impl Iterator<Item = &Base> {
        std::iter::successors(self.base.as_deref(), |base| base.device.base.as_deref())
    }

    /// Refuses to write over `new` if it holds one of its bases. Any name may stand for that: a link,
    /// a device, an export, or another view of a shared folder.
    pub(crate) fn check_no_base_in(&self, new: &Images) -> Result<()> {
        let uuid = new.uuid();
        let mut bases = self.bases().map(|base| &base.device);
        bases.find(|base| base.frozen.iter().any(|it| Some(it.header.uuid) == uuid)).map_or(
            Ok(()),
            |base| {
                let why = format!("holds {}, a base of {}, or a copy of it", base.name, self.name);
                Err(refusal(&new.name(), &format!("{why}; name another NEW image")))
            },
        )
    }

    pub(crate) fn over(self, base: Arc<Base>) -> Device {
        let store = Arc::new(Based { own: self.store, base: base.device.store.clone() });
        Device { store, base: Some(base), ..self }
    }

    /// Opens the base too, if the volume is a fork.
    pub(crate) fn with_base(self, images: &Images) -> Result<Device> {
        // An image that holds no usable volume is refused, or written over, by whoever comes next.
        let header = first_header(&self.store).filter(|it| it.check_supported(false).is_ok());
        if !header.is_some_and(|header| header.features.requires(Features::FORK)) {
            return Ok(self);
        }
        let base = self.read_record().and_then(|record| find(&record, images));
        let base = base.map_err(|error| error.of_image(&self.name))?;
        let device = self.over(base);
        let is_used = |given: &&PathBuf| device.bases().any(|base| base.paths.contains(given));
        match images.bases.iter().find(|given| images.depth.is_none() && !is_used(given)) {
            Some(stranger) => {
                let why = format!("{} is not its base; leave that out", escape_path(stranger));
                Err(refusal(&device.name, &why))
            }
            None => Ok(device),
        }
    }

    fn read_record(&self) -> Result<BaseRecord> {
        let read = |addr: u64| read_verified(&*self.store, addr, |it| BaseRecord::decode(&it));
        let [first, second] = both_copies(BASE_RECORD);
        let record = read(first.0).or_else(|_| read(second.0));
        record.map_err(|error| error.within("both copies of the record that names its base"))
    }
}

impl Images {
    /// That of the volume on the first image, whoever writes it.
    pub(crate) fn uuid(&self) -> Option<Uuid> {
        let members = self.open_each_with(Access::Read, Locking::None).ok()?;
        span::identify(&members.first()?.into()).map(|(uuid, _)| uuid)
    }
}

/// Tries the paths that the user gave, then those from the fork's directory, then those from the root.
fn find(record: &BaseRecord, fork: &Images) -> Result<Arc<Base>> {
    if fork.depth.is_some_and(|above| record.depth + 1 != above) {
        return Err(Error::damaged("its chain of bases does not lead to an end"));
    }
    let reach = |paths| Images { paths, depth: Some(record.depth), ..fork.clone() };
    let is_member = |path: &&PathBuf| fork.elsewhere(path).uuid() == Some(record.uuid);
    let given: Vec<PathBuf> = fork.bases.iter().filter(is_member).cloned().collect();
    let folder = |fork: &PathBuf| Some(fork.canonicalize().ok()?.parent()?.to_owned());
    let beside = |folder: PathBuf| record.images.iter().map(|it| join(&folder, &it[0])).collect();
    let absolute: Vec<PathBuf> = record.images.iter().map(|paths| paths[1].clone()).collect();
    let mut places: Vec<Vec<PathBuf>> = fork.paths.iter().filter_map(folder).map(beside).collect();
    places.push(absolute.clone());
    places.dedup();
    places.retain(|paths| paths.iter().all(|path| is_uri(path) || path.exists()));

    let mut first_error = None;
    for images in if given.is_empty() { places } else { vec![given] }.into_iter().map(reach) {
        match open(record, &images) {
            Ok(device) => {
                let within = |error| Error::Unusable(format!("its base: {error}"));
                return Ok(Base::new(device.with_base(&images).map_err(within)?, &images));
            }
            Err(error) => _ = first_error.get_or_insert(error),
        }
    }
    Err(Error::Unusable(match (first_error, fork.bases.last()) {
        (Some(error), _) => format!("its base: {error}"),
        (None, given) => {
            let other = given.map(|it| format!(", and {} is not that volume", escape_path(it)));
            let (name, other) = (escape_path(&absolute[0]), other.unwrap_or_default());
            format!("its base {name} is missing{other}; put it back, or name it with --base")
        }
    }))
}

/// `folder` has no symbolic links, so `..` can be taken off it.
fn join(folder: &Path, relative: &Path) -> PathBuf {
    if is_uri(relative) {
        return relative.into();
    }
    let mut path = folder.to_owned();
    relative.iter().for_each(|name| if name == ".." { _ = path.pop() } else { path.push(name) });
    path
}

fn open(record: &BaseRecord, images: &Images) -> Result<Device> {
    let name = images.name();
    let first = images.open_each_with(Access::Read, Locking::None)?;
    if first.iter().any(|it| span::identify(&it.into()).is_some_and(|it| it.0 != record.uuid)) {
        let way_out = "put the right one back, or name it with --base";
        return Err(refusal(&name, &format!("is another volume, not {}; {way_out}", record.uuid)));
    }
    // Several may have that table, and the one that is held for the fork has its name.
    let fit = |one: &&Snapshot| (one.name == record.snapshot, one.is_held);
    let found = Device::open_snapshot(images, &|all| {
        all.iter().filter(|one| one.table == record.table).max_by_key(fit)
    })?;
    let device = match found {
        Some(device) => Some(device),
        None if record.snapshot.is_empty() => Some(Device::open_live(images)?),
        None => None,
    };
    let has_table =
        |it: &Device| it.frozen.as_ref().is_some_and(|it| it.root.table == record.table);
    device.filter(has_table).ok_or_else(|| {
        let what = match &record.snapshot[..] {
            [] => "has changed since it was forked".into(),
            name => format!("has changed: it no longer has snapshot '{}' as it was", escape(name)),
        };
        refusal(&name, &format!("{what}; name an older copy of it with --base"))
    })
}
