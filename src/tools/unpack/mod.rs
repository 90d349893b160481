//! Reads a volume with no mount: lists it, prints a file, or extracts it to a directory or a tar.
//!
//! - The image is not trusted. `fs` refuses impossible names and directories that lie elsewhere,
//!   and `walk` meets no name and no directory twice.
//! - What cannot be read or made is named and left out whole, and the work goes on.

mod archive;
mod contents;
mod directory;
pub(crate) mod layer;
mod list;
mod listing;
mod metadata;

mod pax;
#[cfg(test)]
mod tests;
mod walk;

pub(crate) use self::archive::Archive;
pub(crate) use self::contents::cat;
pub(crate) use self::directory::DirectorySink;
pub(crate) use self::layer::{Layer, WHITEOUT};
pub(crate) use self::list::{ListOptions, list};
use self::walk::{ImageWalk, Step};
use crate::error::ensure;
use crate::format::xattr::Xattrs;
use crate::fs::{Attr, Fs, Kind, ROOT, validate_acls};
use crate::text::escape;
use crate::{Error, Result};

/// Is told how the work goes. Paths are those in the image.
pub(crate) trait Observer {
    /// A file is missing from the result, or lacks something.
    fn failed(&self, path: &[u8], error: &Error);
    /// Something is left out that the target or the user cannot have.
    fn warned(&self, path: &[u8], warning: &str);
    fn copied(&self, bytes: u64);
}

/// One name in the image, and all about it but a file's contents.
pub(crate) struct TreeMember<'a> {
    /// `/a/b`, or nothing for the root.
    path: &'a [u8],
    name: &'a [u8],
    attr: Attr,
    xattrs: Xattrs,
    /// Of a symbolic link.
    target: Vec<u8>,
}

/// Why a member was not extracted.
pub(crate) enum Failure {
    /// The others may still be.
    Skipped(Error),
    /// Nothing more can be.
    Fatal(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        if error.errno() == libc::ENOSPC { Failure::Fatal(error) } else { Failure::Skipped(error) }
    }
}

/// Where members go. They come depth first, from entering the root to leaving it.
pub(crate) trait Sink {
    /// Begins a directory. If this fails, nothing in the directory follows.
    fn enter(&mut self, member: &TreeMember<'_>) -> Result<(), Failure>;
    /// Takes anything but a directory.
    fn add(&mut self, member: &TreeMember<'_>) -> Result<(), Failure>;
    fn leave(&mut self, member: &TreeMember<'_>) -> Result<()>;
}

/// Copies every file of `fs` to `target`. Only what ends the work early is an error here.
pub(crate) fn extract(fs: &Fs, target: &mut dyn Sink, observer: &dyn Observer) -> Result<()> {
    let mut walk = ImageWalk::new(fs, fs.getattr(ROOT)?);
    while let Some(step) = walk.step() {
        let (path, name) = (walk.path(), walk.name());
        let member = |attr: Attr, target| {
            let xattrs = xattrs_of(fs, &attr).unwrap_or_else(|error| {
                if !matches!(step, Step::Leave(_)) {
                    observer.failed(path, &error);
                }
                Xattrs::new()
            });
            TreeMember { path, name, attr, xattrs, target }
        };
        let result = match &step {
            Step::Enter(attr) => target.enter(&member(*attr, Vec::new())),
            Step::Leave(attr) => target.leave(&member(*attr, Vec::new())).map_err(Failure::Fatal),
            Step::Leaf(attr) => link_target(fs, attr)
                .map_err(Failure::Skipped)
                .and_then(|link| target.add(&member(*attr, link))),
            Step::Unreadable(error) => Err(Failure::Skipped(error.clone())),
        };
        match result {
            Ok(()) => {}
            Err(Failure::Fatal(error)) => return Err(error),
            Err(Failure::Skipped(error)) => {
                observer.failed(path, &error);
                if matches!(step, Step::Enter(_)) {
                    walk.skip_directory();
                }
            }
        }
    }
    Ok(())
}

fn xattrs_of(fs: &Fs, attr: &Attr) -> Result<Xattrs> {
    let xattrs = fs.xattrs(attr.ino)?;
    validate_acls(&xattrs).map(|()| xattrs)
}

/// Where a symbolic link points. For any other kind, nothing.
fn link_target(fs: &Fs, attr: &Attr) -> Result<Vec<u8>> {
    let target = if attr.kind == Kind::Symlink { fs.readlink(attr.ino)? } else { Vec::new() };
    ensure(!target.contains(&0), "a symbolic link has an impossible target").map(|()| target)
}

/// A device's major and minor numbers.
fn device_numbers(attr: &Attr) -> (u32, u32) {
    (libc::major(attr.rdev.into()), libc::minor(attr.rdev.into()))
}

/// The text of an error, and the way out if one is known.
pub(crate) fn with_advice(error: &Error) -> String {
    let advice = match error {
        Error::Damaged(_) => "; run fsck-stratafs",
        Error::Refused(libc::ENOENT | libc::EISDIR) => "; `stratafs ls` shows what is there",
        Error::Io { cause, .. } if cause.raw_os_error() == Some(libc::EPERM) => {
            "; extract as root, or to a tar"
        }
        _ => "",
    };
    format!("{error}{advice}")
}

/// Makes an error name a path in the image.
fn about(path: &[u8], error: &Error) -> Error {
    Error::Unusable(format!("{}: {}", escape(path), with_advice(error)))
}

pub(crate) fn output_error(cause: std::io::Error) -> Error {
    Error::io("standard output", cause)
}
