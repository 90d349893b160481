//! Finds what a path stands for. Symbolic links never lead out of the image.

use super::{Attr, Fs, Kind, ROOT};
use crate::Result;
use crate::error::refuse_if;

/// As many as Linux follows.
const MAX_LINKS: u32 = 40;

impl Fs {
    /// Looks `path` up from the root. A link at its end is followed only if `follow` is set.
    pub fn resolve(&self, path: &[u8], follow: bool) -> Result<Attr> {
        let (mut here, mut links) = (self.getattr(ROOT)?, 0);
        let mut pending: Vec<_> = names_backwards(path).collect();
        while let Some(name) = pending.pop() {
            refuse_if(here.kind != Kind::Directory, libc::ENOTDIR)?;
            if name.is_empty() {
                continue;
            }
            let found = self.lookup(here.ino, &name)?;
            if found.kind != Kind::Symlink || (pending.is_empty() && !follow) {
                here = found;
                continue;
            }
            links += 1;
            refuse_if(links > MAX_LINKS, libc::ELOOP)?;
            let target = self.readlink(found.ino)?;
            if target.starts_with(b"/") {
                here = self.getattr(ROOT.beside(here.ino))?;
            }
            pending.extend(names_backwards(&target));
        }
        Ok(here)
    }
}

fn names_backwards(path: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    path.rsplit(|&byte| byte == b'/').map(<[u8]>::to_vec)
}
