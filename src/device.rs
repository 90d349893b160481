//! From the images that a user names to the one disk at the bottom of the stack.

use std::path::PathBuf;
use std::sync::Arc;

use crate::passthrough::{Access, Passthrough};
use crate::store::Store;
use crate::text::escape_path;
use crate::{Error, Result};

/// An open, locked disk. The lock lasts until this and every clone of `store` are dropped.
#[derive(Clone)]
pub(crate) struct Device {
    pub store: Store,
    /// For messages, with control characters escaped.
    pub name: String,
    image: Arc<Passthrough>,
}

impl Device {
    pub fn open(images: &[PathBuf], access: Access) -> Result<Device> {
        let path = only_image(images)?;
        let image = Arc::new(Passthrough::open(path, access)?);
        Ok(Device { store: image.clone(), name: escape_path(path), image })
    }

    /// From now on, a program that wants the disk waits for it instead of being refused.
    pub fn finishing(&self) {
        self.image.finishing();
    }
}

pub(crate) fn only_image(images: &[PathBuf]) -> Result<&PathBuf> {
    match images {
        [image] => Ok(image),
        [] => Err(Error::Unusable("no image was given; name one".into())),
        [_, second, ..] => Err(Error::Unusable(format!(
            "{}: a volume cannot span several images; name only one",
            escape_path(second)
        ))),
    }
}
