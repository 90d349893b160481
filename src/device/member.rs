//! One image of a volume, whatever it lies on.

use std::path::Path;
use std::sync::Arc;

use super::Images;
use crate::Result;
use crate::passthrough::{Access, Passthrough};
use crate::store::Store;
use crate::text::escape_path;

/// An open, locked image.
#[derive(Clone)]
pub(crate) struct Member {
    pub store: Store,
    /// For messages, with control characters escaped.
    pub name: String,
    image: Arc<Passthrough>,
}

impl Member {
    /// Opens `path` with the options of `images`.
    pub fn open(path: &Path, _images: &Images, access: Access) -> Result<Member> {
        let image = Arc::new(Passthrough::open(path, access)?);
        Ok(Member { store: image.clone(), name: escape_path(path), image })
    }

    /// Whether it is an NBD export: no file, fixed in size, and not locked.
    #[allow(dead_code)]
    pub fn is_remote(&self) -> bool {
        crate::nbd::is_uri(Path::new(&self.name))
    }

    /// From now on, a program that wants the image waits for it instead of being refused.
    pub fn finishing(&self) {
        self.image.finishing();
    }
}
