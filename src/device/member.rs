//! One image of a volume, whatever it lies on.

use std::path::Path;
use std::sync::Arc;

use super::Images;
use crate::nbd::{self, Nbd};
use crate::passthrough::{Access, Passthrough};
use crate::store::Store;
use crate::text::escape_path;
use crate::{Result, heartbeat};

/// An open image, which is locked if it is local.
#[derive(Clone)]
pub(crate) struct Member {
    pub store: Store,
    /// For messages, with control characters escaped.
    pub name: String,
    /// What it is open for. A mount settles for reading an export that is read-only.
    pub access: Access,
    local: Option<Arc<Passthrough>>,
}

impl Member {
    /// Opens `path` with the options of `images`.
    pub fn open(path: &Path, images: &Images, access: Access) -> Result<Member> {
        let name = escape_path(path);
        if nbd::is_uri(path) {
            let export = Nbd::open(path, &images.nbd, access)?;
            let access = export.access();
            return Ok(Member { store: Arc::new(export), name, access, local: None });
        }
        let image = Arc::new(Passthrough::open(path, access)?);
        Ok(Member { store: image.clone(), name, access, local: Some(image) })
    }

    /// For a writer that goes around [`Device`](super::Device): honours and keeps a heartbeat on
    /// this image alone.
    pub fn guarded(&self) -> Result<Member> {
        let heartbeat = heartbeat::guard(&self.store, &self.name, self.access, self.is_remote())?;
        Ok(Member { store: heartbeat.map_or(self.store.clone(), |layer| layer), ..self.clone() })
    }

    /// Whether it is an NBD export: no file, fixed in size, and not locked.
    pub fn is_remote(&self) -> bool {
        self.local.is_none()
    }

    /// From now on, a program that wants the image waits for it instead of being refused.
    pub fn finishing(&self) {
        self.local.iter().for_each(|image| image.finishing());
    }
}
