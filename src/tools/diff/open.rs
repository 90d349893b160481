//! Finds the two versions to compare, in an open filesystem or in an image.

use std::sync::Arc;

use super::side::Side;
use super::{Comparison, Versions};
use crate::format::log::Patch;
use crate::format::pointer::FileEntry;
use crate::fs::Fs;
use crate::layers::tree::Snapshots;
use crate::layers::tree::interface::Lease;
use crate::store::Access;
use crate::volume::device::{Device, Images};
use crate::volume::stack::Options;
use crate::{Error, Result};

/// Little is read twice, so a mount's cache would be wasted.
const CACHE_SIZE: u64 = 64 << 20;

/// A file table, and what an intent log lays over it.
type Files<'a> = (FileEntry, &'a [Patch]);

impl Comparison {
    /// The live files are those after every operation that has returned.
    pub fn of(fs: &Fs, Versions { from, to }: &Versions) -> Result<Comparison> {
        if to.is_none() {
            fs.commit()?;
        }
        let lease = fs.lease();
        let all = &lease.snapshots;
        let named = |name| all.rank(name).map(|rank| (all[rank].table, &[][..]));
        let old = match from {
            Some(name) => named(name)?,
            None => default_start(fs, all.last().map(|newest| newest.table))?,
        };
        let new = to.as_deref().map_or(Ok((lease.root.table, &lease.logged[..])), named)?;
        Comparison::new(&lease, old, new)
    }

    fn new(lease: &Arc<Lease>, old: Files<'_>, new: Files<'_>) -> Result<Comparison> {
        let [old, new] = [old, new].map(|(table, logged)| Side::open(lease, table, logged));
        lease.check()?;
        Ok(Comparison { lease: lease.clone(), sides: [old?, new?] })
    }
}

fn default_start(fs: &Fs, snapshot: Option<FileEntry>) -> Result<Files<'_>> {
    let base = fs.surroundings.base.as_ref().map(|base| (base.table, &base.logged[..]));
    base.or(snapshot.map(|table| (table, &[][..]))).ok_or_else(|| {
        let why =
            "there is no earlier snapshot to compare with; `stratafs snapshot create` makes one";
        Error::Unusable(why.into())
    })
}

/// Opens the images for `work`. Two snapshots are read beside any writer.
pub(crate) fn with_image(
    images: &Images,
    versions: &Versions,
    work: impl FnOnce(&Comparison) -> Result<()>,
) -> Result<()> {
    let options = Options { read_only: true, cache_size: CACHE_SIZE, ..Options::default() };
    let (device, pinned) = match &versions.to {
        Some(to) => pin_both(images, versions.from.as_deref(), to)?,
        None => (Device::open(images, Access::Read).map_err(with_way_past_a_writer)?, None),
    };
    let fs = device.open_fs(&options)?;
    let comparison = match (&versions.from, &versions.to) {
        (_, None) => Comparison::of(&fs, versions),
        (from, Some(_)) => {
            let (lease, named) = (fs.lease(), pinned.filter(|_| from.is_some()));
            let old = named.map_or_else(|| default_start(&fs, pinned), |it| Ok((it, &[][..])));
            old.and_then(|old| Comparison::new(&lease, old, (lease.root.table, &[])))
        }
    };
    comparison.and_then(|it| work(&it)).and(fs.close()).map_err(|it| it.of_image(&device.name))
}

/// A device that shows `to`, and the table of `from`. By default that is the snapshot before `to`.
fn pin_both(
    images: &Images,
    from: Option<&[u8]>,
    to: &[u8],
) -> Result<(Device, Option<FileEntry>)> {
    let pinned = Device::beside_writer(images, |mut device, is_last_try| {
        let named = |name: &[u8]| device.pin(&|one| one.name == name, is_last_try);
        // The root that is read last covers the blocks of both.
        let (old, new) = (from.map(named).transpose()?, named(to)?);
        let Some(new) = new else { return Ok(Err(Snapshots::missing(to))) };
        let old = match (from, old.flatten()) {
            (Some(name), None) => return Ok(Err(Snapshots::missing(name))),
            (Some(_), old) => old,
            (None, _) => {
                let made = new.snapshot.as_ref().map(|one| one.commit);
                device.pin(&|one| Some(one.commit) < made, is_last_try)?
            }
        };
        device.frozen = Some(new.into());
        Ok(Ok((device, old.map(|old| old.root.table))))
    });
    pinned?.map_err(|error| error.of_image(&images.name()))
}

/// A diff has no `--snapshot`, which is what other readers are advised to give.
fn with_way_past_a_writer(error: Error) -> Error {
    let Error::Unusable(why) = error else { return error };
    let ours = ", or name its mount point or two of its snapshots";
    Error::Unusable(why.replace(Access::Read.way_past_a_writer(), ours))
}
