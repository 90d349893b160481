//! One image of a volume, whatever it lies on.

use std::path::Path;
use std::sync::Arc;

use super::{Images, Locking};
use crate::Result;
use crate::error::refusal;
use crate::layers::heartbeat::{self, HeartbeatMode, Holder};
use crate::layers::nbd::{self, Nbd};
use crate::layers::passthrough::Passthrough;
use crate::os::{limits, mountinfo};
use crate::store::direct::Direct;
use crate::store::pins::{PinLocks, Pins};
use crate::store::{Access, BLOCK_SIZE, DISK, Store};
use crate::text::escape_path;

/// An open image, which is locked if its host has locks.
#[derive(Clone)]
pub(crate) struct Member {
    pub store: Store,
    /// For messages, with control characters escaped.
    pub name: String,
    /// What it is open for. A mount settles for reading an export that is read-only.
    pub access: Access,
    /// That of the heartbeat which guards `store`, if one does.
    pub holder: Option<Arc<Holder>>,
    /// The image itself, whatever layers `store` has.
    pub(super) image: Arc<dyn Direct>,
    /// Whether a writer of this image keeps a heartbeat.
    pub(super) beats: bool,
    file: Option<Arc<Passthrough>>,
}

impl Member {
    /// Opens `path` with the options of `images`.
    pub fn open(path: &Path, images: &Images, access: Access) -> Result<Member> {
        Member::open_with(path, images, access, Locking::Usual)
    }

    pub(super) fn temporary(name: String) -> Result<Member> {
        let file = Arc::new(Passthrough::temporary()?);
        let (store, image, (holder, beats)) = (file.clone(), file.clone(), Default::default());
        Ok(Member { store, name, access: Access::Write, holder, image, beats, file: Some(file) })
    }

    pub(super) fn open_with(
        path: &Path,
        images: &Images,
        access: Access,
        locking: Locking,
    ) -> Result<Member> {
        let (image, access, file): (Arc<dyn Direct>, _, _) = if nbd::is_uri(path) {
            let export = Arc::new(Nbd::open(path, &images.nbd, access)?);
            (export.clone(), export.access(), None)
        } else {
            let mounted_at = || mountinfo::mounted_at(path);
            let file = Arc::new(match locking {
                Locking::Usual => Passthrough::open_even_unlocked(path, access, mounted_at)?,
                Locking::None => Passthrough::open_beside_writer(path)?,
            });
            (file.clone(), access, Some(file))
        };
        let name = escape_path(path);
        let beats = match images.heartbeat {
            HeartbeatMode::Auto => !file.as_ref().is_some_and(|file| file.is_guarded_by_lock()),
            HeartbeatMode::On => true,
            HeartbeatMode::Off => false,
        };
        if !beats && let Some(file) = &file {
            file.require_lock("leave the heartbeat on")?;
        }
        Ok(Member { store: image.clone(), name, access, holder: None, image, beats, file })
    }

    /// For a writer that goes around [`Device`](super::Device): honours and keeps a heartbeat on
    /// this image alone, and keeps the readers of its snapshots off.
    pub fn guarded(&self) -> Result<Member> {
        self.exclude_readers()?;
        let image = std::slice::from_ref(&self.image);
        let holder = heartbeat::guard(image, &self.name, self.access, self.beats)?;
        let Member { store, holder, .. } = self.fenced(holder);
        let store = holder.as_ref().map_or(store.clone(), |holder| holder.cover(store));
        Ok(Member { store, holder, ..self.clone() })
    }

    pub(super) fn pins(&self) -> Pins {
        Pins(self.file.clone().map(|file| file as _))
    }

    /// Refuses an image with a pinned snapshot, and lets nobody pin one until it is closed.
    pub fn exclude_readers(&self) -> Result<()> {
        if self.access == Access::Read || self.file.iter().all(|it| it.exclude(0..u64::MAX)) {
            return Ok(());
        }
        let why = "in use by the reader of a snapshot, or by a mounted fork; wait for that to end";
        Err(refusal(&self.name, why))
    }

    /// The same image, which changes only while `holder` has its claim.
    pub(super) fn fenced(&self, holder: Option<Arc<Holder>>) -> Member {
        let store = self.store.clone();
        let store = holder.as_ref().map_or(store.clone(), |holder| holder.fence(store));
        Member { store, holder, ..self.clone() }
    }

    pub(super) fn check_size_limit(&self) -> Result<()> {
        self.file.iter().try_for_each(|file| file.check_size_limit())
    }

    /// How many more blocks it can get.
    pub(super) fn room_to_grow(&self) -> Result<u64> {
        let most = limits::file_size().unwrap_or(u64::MAX) / BLOCK_SIZE as u64;
        Ok(if self.is_regular_file() { most.saturating_sub(self.image.size(DISK)?) } else { 0 })
    }

    pub fn is_regular_file(&self) -> bool {
        self.file.as_ref().is_some_and(|file| !file.is_block_device())
    }

    /// Whether it is an NBD export: no file, fixed in size, and not locked.
    pub fn is_remote(&self) -> bool {
        self.file.is_none()
    }

    /// From now on, a program that wants the image waits for it instead of being refused.
    pub fn finishing(&self) {
        self.file.iter().for_each(|file| file.finishing());
        self.holder.iter().for_each(|holder| holder.finishing());
    }
}
