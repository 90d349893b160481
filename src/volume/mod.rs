//! Files by their paths, with no mount: what the library offers in place of `fuse`.

mod file;
#[cfg(test)]
mod tests;

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use nix::unistd::{getegid, geteuid};

pub use self::file::File;
use crate::device::{Device, Images};
use crate::fs::{Attr, Fs, Kind, NewInode, Rename, SetAttr};
use crate::store::{Ino, Stats, Store};
use crate::{Error, Result, stack};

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
        let device = Device::open(images, options.access())?;
        Ok(Volume { fs: device.open_fs(options)?, closed: false })
    }

    /// Stacks the layers that `options` asks for on any disk, and opens the volume that it holds.
    pub fn on(disk: Store, options: &stack::Options) -> Result<Volume> {
        Ok(Volume { fs: stack::open(disk, options)?, closed: false })
    }

    /// The attributes of what `path` leads to.
    pub fn metadata(&self, path: impl AsRef<Path>) -> Result<Attr> {
        self.fs.resolve(bytes(path.as_ref()), true)
    }

    /// As [`Volume::metadata`], but a symbolic link at the end of `path` is not followed.
    pub fn symlink_metadata(&self, path: impl AsRef<Path>) -> Result<Attr> {
        self.fs.resolve(bytes(path.as_ref()), false)
    }

    /// The entries of a directory, without `.` and `..`, in no particular order.
    pub fn read_dir(&self, path: impl AsRef<Path>) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        self.fs.readdir(self.metadata(path)?.ino, 0, |entry| {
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
        Ok(OsString::from_vec(self.fs.readlink(self.symlink_metadata(path)?.ino)?).into())
    }

    /// Opens a regular file that exists.
    pub fn open_file(&self, path: impl AsRef<Path>) -> Result<File<'_>> {
        File::open(&self.fs, &self.metadata(path)?)
    }

    /// Opens a regular file and empties it, or makes it with the mode 644.
    pub fn create_file(&self, path: impl AsRef<Path>) -> Result<File<'_>> {
        match self.create(path.as_ref(), NewInode::new(Kind::File, 0o644)) {
            Err(Error::Refused(libc::EEXIST)) => {
                let file = self.open_file(path)?;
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
        self.create(path.as_ref(), NewInode::new(Kind::Directory, 0o755)).map(drop)
    }

    /// Makes `path` a symbolic link to `target`.
    pub fn symlink(&self, target: impl AsRef<Path>, path: impl AsRef<Path>) -> Result<()> {
        let link =
            NewInode { target: bytes(target.as_ref()), ..NewInode::new(Kind::Symlink, 0o777) };
        self.create(path.as_ref(), link).map(drop)
    }

    /// Sets the low twelve bits of a file's mode.
    pub fn set_permissions(&self, path: impl AsRef<Path>, permissions: u16) -> Result<()> {
        let set = SetAttr { permissions: Some(permissions & 0o7777), ..SetAttr::default() };
        self.fs.setattr(self.metadata(path)?.ino, &set).map(drop)
    }

    /// Removes a name of a file or a link, or an empty directory.
    pub fn remove(&self, path: impl AsRef<Path>) -> Result<()> {
        let (dir, name) = self.parent(path.as_ref())?;
        match self.fs.lookup(dir, name)?.kind {
            Kind::Directory => self.fs.rmdir(dir, name),
            _ => self.fs.unlink(dir, name),
        }
    }

    /// Renames as rename(2) does: whatever was at `to` is replaced in the same step.
    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) -> Result<()> {
        let ((dir, name), (new_dir, new_name)) =
            (self.parent(from.as_ref())?, self.parent(to.as_ref())?);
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

    fn create(&self, path: &Path, new: NewInode<'_>) -> Result<Attr> {
        let (dir, name) = self.parent(path)?;
        let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
        self.fs.create(dir, name, &NewInode { uid, gid, ..new })
    }

    /// The directory that holds the last name of `path`, and that name.
    fn parent<'p>(&self, path: &'p Path) -> Result<(Ino, &'p [u8])> {
        let (dir, name) =
            path.parent().zip(path.file_name()).ok_or(Error::Refused(libc::EINVAL))?;
        Ok((self.metadata(dir)?.ino, name.as_bytes()))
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
