//! Teaches file(1) to recognise an image.
//!
//! `file` has no directory to drop rules into. Beside its own it reads `~/.magic`, and on Debian,
//! Red Hat and SUSE also `/etc/magic`. Others write there too, so our rules stand between two
//! marks, and nothing outside the marks is changed.

use std::fs;
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};

use nix::unistd::geteuid;

use crate::error::path_refusal;
use crate::os::replace::{replace, write_new};
use crate::text::escape_path;
use crate::{Error, Result};

pub(super) const RULES: &str = include_str!("magic.txt");

const SYSTEM_FILE: &str = "/etc/magic";
const BEGIN: &str = "# BEGIN stratafs";
const END: &str = "# END stratafs";

/// Adds our rules, or brings them up to date: for everyone if this is root, or else for this user.
pub(super) fn add() -> Result<()> {
    let path = rules_file()?;
    let compiled = path.with_extension("mgc");
    if compiled.exists() {
        return Err(path_refusal(&compiled, "hides the rules that would be added beside it"));
    }
    // To make it would be of no use, or would stand in the way of the package that owns it.
    if path == Path::new(SYSTEM_FILE) && !path.exists() {
        return Err(path_refusal(&path, "is missing, so `file` is too, or reads no such file"));
    }
    put_section(&path, &format!("{BEGIN}\n{RULES}{END}\n"))?;
    if std::env::var_os("MAGIC").is_some() {
        log::warn!("MAGIC is set, so `file` reads {} only if that lists it", escape_path(&path));
    }
    Ok(())
}

pub(super) fn remove() -> Result<()> {
    put_section(&rules_file()?, "")
}

fn rules_file() -> Result<PathBuf> {
    if geteuid().is_root() {
        return Ok(SYSTEM_FILE.into());
    }
    let home = std::env::var_os("HOME").filter(|home| !home.is_empty());
    let home = home.ok_or_else(|| Error::Unusable("HOME is not set".into()))?;
    Ok(Path::new(&home).join(".magic"))
}

fn put_section(path: &Path, section: &str) -> Result<()> {
    let failed = |cause| Error::io(escape_path(path), cause);
    let old = match fs::read(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound && !path.is_symlink() => Vec::new(),
        read => read.map_err(failed)?,
    };
    let new = with_section(&old, section)
        .ok_or_else(|| path_refusal(path, format!("has `{BEGIN}` with no `{END}` after it")))?;
    if new == old {
        Ok(())
    } else if new.is_empty() && path != Path::new(SYSTEM_FILE) && !path.is_symlink() {
        fs::remove_file(path).map_err(failed)
    } else {
        rewrite(path, &new).map_err(failed)
    }
}

/// `text` with `section` at its end, and no other of ours. `None` if one of those never ends.
fn with_section(text: &[u8], section: &str) -> Option<Vec<u8>> {
    let mut lines = text.split_inclusive(|&byte| byte == b'\n');
    let mut kept = Vec::new();
    while let Some(line) = lines.next() {
        if line.trim_ascii_end() == BEGIN.as_bytes() {
            lines.find(|line| line.trim_ascii_end() == END.as_bytes())?;
        } else {
            kept.extend(line);
        }
    }
    if !section.is_empty() && kept.last().is_some_and(|&last| last != b'\n') {
        kept.push(b'\n');
    }
    kept.extend(section.as_bytes());
    Some(kept)
}

/// Changes a file in one step, and keeps its owner, its mode and any symlink that leads to it.
fn rewrite(path: &Path, text: &[u8]) -> io::Result<()> {
    let path = path.canonicalize().unwrap_or_else(|_| path.into());
    let old = path.metadata().ok();
    replace(&path, |draft| {
        write_new(draft, text, 0o644)?;
        let Some(old) = old else { return Ok(()) };
        // Only root can give a file away.
        let _ = chown(draft, Some(old.uid()), Some(old.gid()));
        fs::set_permissions(draft, fs::Permissions::from_mode(old.mode()))
    })
}
