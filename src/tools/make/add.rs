//! Adds an image to a volume that is not mounted.
//!
//! The image first joins the span with no addresses, and then the volume grows over it as in any
//! resize. Each step starts from what is on the disks, so a second run finishes an interrupted one.

use std::path::{Path, PathBuf};

use super::created::Created;
use super::target::Target;
use super::{BLOCK_BYTES, MIN_MEMBER_BLOCKS, check_size, refusal};
use crate::format::layout::{MAX_VOLUME_BLOCKS, volume_blocks};
use crate::format::member::{MemberRecord, prefix};
use crate::layers::span::{self, Part};
use crate::layers::tree::superblock::Superblock;
use crate::store::{Access, DISK, Store};
use crate::text::escape_path;
use crate::volume::device::{Device, Images, Member};
use crate::volume::stack::{self, Options};
use crate::{Error, Result};

/// Makes `new` the last member of the volume on `old`. `size` and `force` are as for making one.
pub(crate) fn add_member(old: &Images, new: &Path, size: Option<u64>, force: bool) -> Result<()> {
    let name = escape_path(new);
    let mut all = old.clone();
    all.paths.push(PathBuf::from(new));
    all.check_distinct()?;
    if let Some(size) = size {
        check_size(&name, size, MIN_MEMBER_BLOCKS)?;
    }
    let created = Created::missing(&[new.into()], size)?;
    let member = Member::open(new, old, Access::Write)?;
    let target = || Target::new(&member, new, size, MIN_MEMBER_BLOCKS);
    let unfinished = |error: Error| {
        Error::Unusable(format!("{error}; to finish adding {name}, run the same command again"))
    };

    let blocks = if has_joined(old, &Part::from(&member))? {
        target()?.blocks()
    } else {
        let device = Device::open(old, Access::Write)?;
        // This comes first: a member under another name would be taken for one that is in use.
        let was_prepared = vet(&device, &Part::from(&member))?;
        let target = target()?;
        if device.store.size(DISK)? + target.blocks() > MAX_VOLUME_BLOCKS {
            return Err(refusal(&name, "a volume has at most 2 PiB; give a smaller size"));
        } else if !force && !was_prepared {
            target.require_blank()?;
        }
        target.grow().inspect_err(|_| target.restore_length())?;
        // From here on the volume may need the image.
        created.keep();
        let joined = target
            .trim()
            .and_then(|()| append_member(&device.store, &device.parts(), &target.part));
        joined.and(device.store.release()).and(target.part.store.release()).map_err(unfinished)?;
        target.blocks()
    };
    drop(member);
    let device = Device::open(&all, Access::Write)?;
    grow_over(&device.store, &device.parts()[old.paths.len()], blocks).map_err(unfinished)
}

fn record_of(part: &Part) -> Option<MemberRecord> {
    span::identify(part)?.1
}

/// Whether an earlier run has got so far that the volume counts `new` as its last member.
fn has_joined(old: &Images, new: &Part) -> Result<bool> {
    let Some(own) = record_of(new).filter(|own| own.index + 1 == own.members) else {
        return Ok(false);
    };
    let agrees = |other: MemberRecord| {
        (other.uuid, other.members) == (own.uuid, own.members) && other.index != own.index
    };
    let members = old.open_each(Access::Write)?;
    Ok(members.len() <= own.index
        && members.iter().filter_map(|m| record_of(&m.into())).any(agrees))
}

/// Refuses a volume that cannot grow, and an image that is of this volume. Returns whether an
/// interrupted run has already prepared the image.
fn vet(device: &Device, new: &Part) -> Result<bool> {
    let of_volume = |error: Error| error.of_image(&device.name);
    let Superblock { header, salvage, .. } = Superblock::load(&device.store).map_err(of_volume)?;
    header.check_supported(true).map_err(of_volume)?;
    if salvage {
        return Err(refusal(&device.name, "is damaged; run fsck-stratafs --repair first"));
    }
    match span::identify(new).filter(|(uuid, _)| *uuid == header.uuid) {
        None => Ok(false),
        Some((_, Some(record))) if record.is_newcomer() && !record.era.settled => Ok(true),
        // Not even with force, since it may be a live member under another name.
        Some(_) => {
            Err(refusal(&new.name, "already holds this volume or a part of it; name another"))
        }
    }
}

/// Makes `new` a member with no addresses. `disk` is what the `old` images make together.
pub(crate) fn append_member(disk: &Store, old: &[Part], new: &Part) -> Result<()> {
    let Superblock { header, root, .. } = Superblock::load(disk)?;
    span::append_member(old, new, header.uuid, root.extent())
}

/// Grows the volume on `disk` until it covers `blocks` of its last member.
pub(crate) fn grow_over(disk: &Store, last: &Part, blocks: u64) -> Result<()> {
    let Some(MemberRecord { addrs, index, .. }) = record_of(last) else {
        return Err(refusal(&last.name, "its member record cannot be read"));
    };
    let size = addrs.start + blocks - prefix(index);
    // A volume whose image grew may be larger than all its members, and then only gains room.
    if Superblock::load(disk)?.root.length.is_some() && disk.size(DISK)? < size {
        disk.set_size(DISK, size)?;
    }
    let fs = stack::open(disk.clone(), &Options { background: false, ..Options::default() })?;
    let grown = if fs.is_read_only() {
        Err(Error::Unusable("the volume is damaged, and needs fsck-stratafs --repair".into()))
    } else if volume_blocks(size) * BLOCK_BYTES < fs.info()?.size {
        Ok(())
    } else {
        fs.resize(size * BLOCK_BYTES)
    };
    grown.and(fs.close())
}
