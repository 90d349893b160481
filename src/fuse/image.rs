//! The open image of a mount, which a mount that began read-only can open again for writing.
//!
//! A reader's lock cannot become a writer's, so the image is let go for a moment. The kernel's caches
//! stay, so the mount goes on only if it finds the volume at the very commit that it was showing.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};

use super::control::MountSource;
use crate::fs::{Fs, VolumeVersion};
use crate::layers::nbd;
use crate::store::Access;
use crate::volume::device::{Device, Images};
use crate::volume::stack;
use crate::{Error, Result};

/// The filesystem, until it is taken out to be closed. A request holds the lock for reading, so
/// the last commit covers every change that was acknowledged.
type Served = Arc<RwLock<Option<Fs>>>;

pub(super) struct MountedImage {
    /// For messages.
    pub name: String,
    pub fs: Served,
    /// Missing once the mount has ended. It is locked before `fs`.
    device: Mutex<Option<Device>>,
    /// With absolute paths. Missing if the changes go to a nameless file.
    images: Option<Images>,
    /// Why they may not be opened again.
    stays: Option<&'static str>,
    options: stack::Options,
    is_writable: AtomicBool,
}

impl MountedImage {
    /// `fs` was opened with `options` on `device`, which is just what `images` make unless it `stays`.
    pub fn new(
        device: Device,
        fs: Fs,
        images: Option<&Images>,
        stays: Option<&'static str>,
        options: &stack::Options,
    ) -> Arc<MountedImage> {
        let mut images = images.cloned();
        let paths = images.iter_mut().flat_map(|it| it.paths.iter_mut().chain(&mut it.bases));
        for path in paths.filter(|path| !nbd::is_uri(path)) {
            *path = std::path::absolute(&path).unwrap_or_else(|_| path.clone());
        }
        Arc::new(MountedImage {
            name: device.name.clone(),
            is_writable: AtomicBool::new(!fs.is_read_only()),
            fs: Arc::new(Some(fs).into()),
            images,
            stays,
            device: Mutex::new(Some(device)),
            options: options.clone(),
        })
    }

    pub fn is_writable(&self) -> bool {
        self.is_writable.load(Relaxed)
    }

    pub fn source(&self) -> Result<MountSource> {
        let why = "its changes are thrown away; fork its image, or keep them with `diff --tar`";
        let images = self.images.as_ref().ok_or_else(|| Error::Unusable(why.into()))?;
        let texts = |paths: &[PathBuf]| paths.iter().map(|path| path.into()).collect();
        Ok(MountSource {
            images: texts(&images.paths),
            bases: texts(&images.bases),
            snapshot: self.options.snapshot.clone(),
            is_writable: self.is_writable(),
        })
    }

    /// Makes the last commit, and unlocks the image.
    pub fn close(&self) -> Result<()> {
        let device = self.device.lock().take();
        device.iter().for_each(Device::finishing);
        self.fs.read().iter().for_each(Fs::expect_close);
        let fs = self.fs.write().take();
        fs.map_or(Ok(()), |fs| fs.close()).map_err(|error| {
            Error::Unusable(format!("{}: the latest changes are not durable: {error}", self.name))
        })
    }

    /// Opens the image for writing, unless it is. Requests wait meanwhile.
    pub fn make_writable(&self) -> Result<()> {
        let refuse = |why: &str| Error::Unusable(format!("stays read-only: {why}"));
        let mut device = self.device.lock();
        if self.is_writable() {
            return Ok(());
        } else if self.options.snapshot.is_some() {
            return Err(refuse("a snapshot cannot be written"));
        } else if device.as_ref().is_some_and(|device| device.access == Access::Write) {
            return Err(refuse("the volume is damaged; unmount it, and run fsck-stratafs"));
        }
        let images = self.images.as_ref().filter(|_| self.stays.is_none());
        let images = images.ok_or_else(|| refuse(self.stays.unwrap_or("it has no image")))?;
        let shown = self.fs.read().as_ref().map(Fs::version);
        let shown = shown.ok_or_else(|| refuse("it has ended"))?;
        // The image is let go only if there is a way back.
        self.reopen(images, Access::Read, shown).map_err(|error| refuse(&error.to_string()))?;

        let mut served = self.fs.write();
        let handover = served.take().map(Fs::hand_over);
        *device = None;
        let (reopened, outcome) = match self.reopen(images, Access::Write, shown) {
            Ok(writer) => (Ok(writer), Ok(())),
            Err(error) => (self.reopen(images, Access::Read, shown), Err(error)),
        };
        let (mut fs, reopened) = reopened.map_err(|error| {
            Error::Unusable(format!("has lost its image: {error}; unmount it, and mount it again"))
        })?;
        handover.into_iter().for_each(|handover| fs.take_over(handover));
        self.is_writable.store(!fs.is_read_only(), Relaxed);
        (*served, *device) = (Some(fs), Some(reopened));
        outcome.map_err(|error| refuse(&error.to_string()))?;
        if self.is_writable() {
            return Ok(());
        }
        Err(refuse("its export is read-only, or the volume is damaged"))
    }

    fn reopen(
        &self,
        images: &Images,
        access: Access,
        shown: VolumeVersion,
    ) -> Result<(Fs, Device)> {
        let device = Device::open(images, access)?;
        let open =
            |read_only| device.open_fs(&stack::Options { read_only, ..self.options.clone() });
        // Opening it for writing commits, so the comparison comes first.
        let mut fs = open(true)?;
        if fs.version() != shown {
            let why = "another program has changed or replaced it since it was mounted";
            return Err(Error::Unusable(format!("{}: {why}", self.name)));
        } else if access == Access::Write {
            drop(fs);
            fs = open(false)?;
        }
        Ok((fs, device))
    }
}
