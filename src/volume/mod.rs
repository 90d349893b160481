//! Files by their paths, with no mount: what the library offers in place of `fuse`.
//!
//! `fs` knows files by numbers, and uses the number of a removed file again. So no name is removed
//! between finding a number and using it, which under a mount the kernel sees to.

pub(crate) mod device;
mod diff;
mod file;
pub mod stack;
#[cfg(test)]
mod tests;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use nix::unistd::{getegid, geteuid};
use parking_lot::RwLock;

pub use self::file::File;
use crate::error::refuse_if;
use crate::fs::{Attr, Fs, Kind, NewInode, Rename, SetAttr};
use crate::store::{Ino, Stats, Store};
use crate::volume::device::{Device, Images};
use crate::{Error, Result};

/// An open volume, which any number of threads may use at once.
///
/// Paths start at the volume's root, with or without a `/`, and symbolic links never lead out of
/// it. Permissions are not checked: whoever can open the image can read all of it. New files belong
/// to the caller.
///
/// A change is durable after the next commit, which comes as it does in a mount. Dropping a volume
/// commits too, but only [`Volume::close`] tells whether that worked.
///
/// ```
/// use std::sync::Arc;
/// use stratafs::{Volume, ram::Ram, stack};
///
/// let disk = Arc::new(Ram::new(4096));
/// stack::format(disk.clone(), &Default::default())?;
/// let volume = Volume::on(disk, &Default::default())?;
/// volume.write("greeting", b"hello")?;
/// assert_eq!(volume.read("/greeting")?, b"hello");
/// volume.close()?;
/// # Ok::<(), stratafs::Error>(())
/// ```
pub struct Volume {
    fs: Fs,
    /// Held exclusively to remove a name, and shared by every other call that takes a path.
    names: RwLock<()>,
    closed: bool,
}

/// One name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// Any bytes but `/` and zero.
    pub name: OsString,
    /// What it stands for.
    pub kind: Kind,
}

impl Volume {
    /// Opens the volume in `images`, and locks them until it is closed.
    pub fn open(images: &Images, options: &stack::Options) -> Result<Volume> {
        let device = Device::open_for(images, options)?;
        device.open_fs(options).map(Volume::new)
    }

    /// Stacks the layers that `options` asks for on any disk, and opens the volume that it holds.
    pub fn on(disk: Store, options: &stack::Options) -> Result<Volume> {
        stack::open(disk, options).map(Volume::new)
    }

    /// The attributes of what `path` leads to.
    pub fn metadata(&self, path: impl AsRef<Path>) -> Result<Attr> {
        let _names = self.names.read();
        self.find(path.as_ref())
    }

    /// As [`Volume::metadata`], but a symbolic link at the end of `path` is not followed.
    pub fn symlink_metadata(&self, path: impl AsRef<Path>) -> Result<Attr> {
        let _names = self.names.read();
        self.fs.resolve(bytes(path.as_ref()), false)
    }

    /// The entries of a directory, without `.` and `..`, in no particular order.
    pub fn read_dir(&self, path: impl AsRef<Path>) -> Result<Vec<Entry>> {
        let _names = self.names.read();
        let mut entries = Vec::new();
        self.fs.readdir(self.find(path.as_ref())?.ino, 0, |entry| {
            if !matches!(entry.name, b"." | b"..") {
                let name = OsStr::from_bytes(entry.name).into();
                entries.push(Entry { name, kind: entry.kind });
            }
            true
        })?;
        Ok(entries)
    }

    /// The target of a symbolic link.
    pub fn read_link(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        let _names = self.names.read();
        let link = self.fs.resolve(bytes(path.as_ref()), false)?;
        Ok(OsString::from_vec(self.fs.readlink(link.ino)?).into())
    }

    /// Opens a regular file that exists.
    pub fn open_file(&self, path: impl AsRef<Path>) -> Result<File<'_>> {
        let _names = self.names.read();
        File::open(&self.fs, &self.find(path.as_ref())?)
    }

    /// Opens a regular file and empties it, or makes it with the mode 644. A symbolic link that
    /// leads nowhere is refused.
    pub fn create_file(&self, path: impl AsRef<Path>) -> Result<File<'_>> {
        let _names = self.names.read();
        match self.create(path.as_ref(), NewInode::new(Kind::File, 0o644)) {
            Err(Error::Refused(libc::EEXIST)) => {
                let file = File::open(&self.fs, &self.find(path.as_ref())?)?;
                file.set_len(0).map(|()| file)
            }
            made => File::open(&self.fs, &made?),
        }
    }

    /// The whole of a file.
    pub fn read(&self, path: impl AsRef<Path>) -> Result<Vec<u8>> {
        self.open_file(path)?.read_whole()
    }

    /// Replaces the contents of a file, which is made if it is missing.
    pub fn write(&self, path: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> Result<()> {
        self.create_file(path)?.write_whole(contents.as_ref())
    }

    /// Makes a directory with the mode 755.
    pub fn create_dir(&self, path: impl AsRef<Path>) -> Result<()> {
        let _names = self.names.read();
        self.create(path.as_ref(), NewInode::new(Kind::Directory, 0o755)).map(drop)
    }

    /// Makes `path` a symbolic link to `target`.
    pub fn symlink(&self, target: impl AsRef<Path>, path: impl AsRef<Path>) -> Result<()> {
        let link =
            NewInode { target: bytes(target.as_ref()), ..NewInode::new(Kind::Symlink, 0o777) };
        refuse_if(link.target.contains(&0), libc::EINVAL)?;
        let _names = self.names.read();
        self.create(path.as_ref(), link).map(drop)
    }

    /// Sets the low twelve bits of a file's mode.
    pub fn set_permissions(&self, path: impl AsRef<Path>, permissions: u16) -> Result<()> {
        let set = SetAttr { permissions: Some(permissions & 0o7777), ..SetAttr::default() };
        let _names = self.names.read();
        self.fs.setattr(self.find(path.as_ref())?.ino, &set).map(drop)
    }

    /// Removes a name of a file or a link, or an empty directory.
    pub fn remove(&self, path: impl AsRef<Path>) -> Result<()> {
        let (_names, path) = (self.names.write(), path.as_ref());
        let (dir, name) = self.parent(path)?;
        if ends_in_slash(path) || self.fs.lookup(dir, name)?.kind == Kind::Directory {
            self.fs.rmdir(dir, name)
        } else {
            self.fs.unlink(dir, name)
        }
    }

    /// Renames as rename(2) does: whatever was at `to` is replaced in the same step.
    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<()> {
        let (_names, from, to) = (self.names.write(), from.as_ref(), to.as_ref());
        let ((dir, name), (new_dir, new_name)) = (self.parent(from)?, self.parent(to)?);
        if ends_in_slash(from) || ends_in_slash(to) {
            refuse_if(self.fs.lookup(dir, name)?.kind != Kind::Directory, libc::ENOTDIR)?;
        }
        self.fs.rename(dir, name, new_dir, new_name, Rename::Replace)
    }

    /// Makes durable every change that has returned.
    pub fn commit(&self) -> Result<()> {
        self.fs.commit()
    }

    /// Every layer's counters.
    pub fn stats(&self) -> Stats {
        self.fs.stats()
    }

    /// Makes everything durable, and lets go of the images.
    pub fn close(mut self) -> Result<()> {
        self.closed = true;
        self.fs.close()
    }

    fn new(fs: Fs) -> Volume {
        Volume { fs, names: RwLock::default(), closed: false }
    }

    fn find(&self, path: &Path) -> Result<Attr> {
        self.fs.resolve(bytes(path), true)
    }

    fn create(&self, path: &Path, new: NewInode<'_>) -> Result<Attr> {
        let (dir, name) = self.parent(path)?;
        refuse_if(ends_in_slash(path) && new.kind == Kind::File, libc::EISDIR)?;
        refuse_if(ends_in_slash(path) && new.kind == Kind::Symlink, libc::ENOENT)?;
        let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
        self.fs.create(dir, name, &NewInode { uid, gid, ..new })
    }

    /// The directory that holds the last name of `path`, and that name.
    fn parent<'p>(&self, path: &'p Path) -> Result<(Ino, &'p [u8])> {
        // `Path` passes over a dot at the end, and would give the name before it.
        let last = bytes(path).rsplit(|&byte| byte == b'/').find(|name| !name.is_empty());
        refuse_if(last == Some(b"."), libc::EINVAL)?;
        let (dir, name) =
            path.parent().zip(path.file_name()).ok_or(Error::Refused(libc::EINVAL))?;
        Ok((self.find(dir)?.ino, name.as_bytes()))
    }
}

impl Drop for Volume {
    fn drop(&mut self) {
        if !self.closed
            && let Err(error) = self.fs.close()
        {
            log::error!("closing a volume: {error}");
        }
    }
}

fn bytes(path: &Path) -> &[u8] {
    path.as_os_str().as_bytes()
}

/// Such a path stands only for a directory.
fn ends_in_slash(path: &Path) -> bool {
    bytes(path).ends_with(b"/")
}
