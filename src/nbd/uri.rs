//! NBD URIs, as `doc/uri.md` of the NBD project defines them.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// Whether an image's name is an NBD URI of any kind, even one that cannot be used.
pub(crate) fn is_uri(image: &Path) -> bool {
    let text = image.as_os_str().as_bytes();
    let length = text.iter().take_while(|&&c| c.is_ascii_alphabetic() || c == b'+').count();
    text[..length].to_ascii_lowercase().starts_with(b"nbd") && text[length..].starts_with(b"://")
}
