//! Finds what a path stands for. Symbolic links never lead out of the image.

use crate::Result;
use crate::error::refuse_if;
use crate::fs::{Attr, Fs, Kind, ROOT};

/// As many as Linux follows.
const MAX_LINKS: u32 = 40;

/// Looks `path` up from the root. A link at its end is followed only if `follow` is set.
pub(super) fn resolve(fs: &Fs, path: &[u8], follow: bool) -> Result<Attr> {
    let (mut here, mut links) = (fs.getattr(ROOT)?, 0);
    let mut pending: Vec<_> = names_backwards(path).collect();
    while let Some(name) = pending.pop() {
        refuse_if(here.kind != Kind::Directory, libc::ENOTDIR)?;
        if name.is_empty() {
            continue;
        }
        let found = fs.lookup(here.ino, &name)?;
        if found.kind != Kind::Symlink || (pending.is_empty() && !follow) {
            here = found;
            continue;
        }
        links += 1;
        refuse_if(links > MAX_LINKS, libc::ELOOP)?;
        let target = fs.readlink(found.ino)?;
        if target.starts_with(b"/") {
            here = fs.getattr(ROOT.beside(here.ino))?;
        }
        pending.extend(names_backwards(&target));
    }
    Ok(here)
}

fn names_backwards(path: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    path.rsplit(|&byte| byte == b'/').map(<[u8]>::to_vec)
}
