//! Extracts to a directory, and never outside it.
//!
//! - Every call takes an open directory and one name, and follows no symbolic link.
//! - A file that is there already is never opened. The new one is made beside it and renamed over it.
//! - Only the current directory is held open, so depth has no limit. The way back is `..`, checked
//!   against the directory that was left.
//! - A directory is its owner's alone until it is left, and gets its attributes then.
//! - A file that has more names to come gets one in a private directory, the shelf, because its
//!   first name may be out of reach by then.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use nix::errno::Errno;
use nix::fcntl::{self, AtFlags, OFlag};
use nix::sys::stat::{self, FileStat, Mode, SFlag};
use nix::unistd::{self, AccessFlags, Uid, UnlinkatFlags};

use super::contents::{read_run, runs};
use super::metadata::{Handle, restore};
use super::{Failure, Observer, Sink, TreeMember};
use crate::fs::{Attr, Fs, Kind};
use crate::os::random_uuid;
use crate::store::Ino;
use crate::text::{escape, escape_path};
use crate::tools::links::Links;
use crate::{Error, Result};

const PRIVATE_FILE: Mode = Mode::S_IRUSR.union(Mode::S_IWUSR);
const DIRECTORY: OFlag = OFlag::O_DIRECTORY.union(OFlag::O_CLOEXEC);

/// A file's device and inode on the host.
type Identity = (u64, u64);

fn identity(stat: FileStat) -> Identity {
    (stat.st_dev, stat.st_ino)
}

pub(crate) struct DirectorySink<'a> {
    fs: &'a Fs,
    observer: &'a dyn Observer,
    /// The target, for messages.
    shown: String,
    top: OwnedFd,
    /// Whether the target takes the attributes of the image's root.
    adopts_root: bool,
    current: OwnedFd,
    /// The directories above `current`, from the target down.
    above: Vec<Identity>,
    /// The files that must not be replaced.
    images: Vec<Identity>,
    /// Names that no image can know: for a file that will replace another, and for the shelf.
    spare_name: String,
    shelf_name: String,
    shelf: Option<OwnedFd>,
    /// The names on the shelf.
    links: Links<Ino, String>,
}

impl<'a> DirectorySink<'a> {
    /// Opens the directory at `path`, making it if it is missing. `fs` lies on `images`.
    pub fn open(
        fs: &'a Fs,
        path: &Path,
        images: &[PathBuf],
        observer: &'a dyn Observer,
    ) -> Result<Self> {
        let shown = escape_path(path);
        let open = || -> std::io::Result<_> {
            if path.symlink_metadata().is_err() {
                std::fs::create_dir_all(path)?;
            }
            let top = fcntl::open(path, DIRECTORY, Mode::empty())?;
            unistd::faccessat(&top, ".", AccessFlags::W_OK, AtFlags::AT_EACCESS)?;
            let me = Uid::effective();
            let is_mine = me.is_root() || me.as_raw() == stat::fstat(&top)?.st_uid;
            Ok((top.try_clone()?, top, is_mine && path.read_dir()?.next().is_none()))
        };
        let (top, current, adopts_root) =
            open().map_err(|cause| Error::io(format!("{shown}: cannot extract there"), cause))?;
        let [spare_name, shelf_name] =
            [random_uuid()?, random_uuid()?].map(|unique| format!(".stratafs-{}", unique.simple()));
        Ok(DirectorySink {
            fs,
            observer,
            shown,
            top,
            adopts_root,
            current,
            above: Vec::new(),
            images: images.iter().filter_map(|it| stat::stat(it).ok()).map(identity).collect(),
            spare_name,
            shelf_name,
            shelf: None,
            links: Links::default(),
        })
    }

    fn cannot(
        &self,
        verb: &str,
        member: &TreeMember<'_>,
        cause: impl Into<std::io::Error>,
    ) -> Error {
        Error::io(format!("cannot {verb} {}{}", self.shown, escape(member.path)), cause)
    }

    /// Refuses to go on if the member's name is that of an image being read.
    fn spare_images(&self, member: &TreeMember<'_>) -> Result<()> {
        match Handle::Named(self.current.as_fd(), member.name).stat() {
            Ok(old) if self.images.contains(&identity(old)) => {
                Err(Error::Unusable("would replace the image itself; extract elsewhere".into()))
            }
            _ => Ok(()),
        }
    }

    /// Makes a member with `create` and completes it with `fill`, both of which are told its name.
    /// What had the name before stays unless both succeed.
    fn put<T>(
        &self,
        member: &TreeMember<'_>,
        create: impl Fn(&[u8]) -> nix::Result<T>,
        fill: impl FnOnce(T, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let (dir, spare) = (&self.current, self.spare_name.as_bytes());
        let (name, created) = match create(member.name) {
            Err(Errno::EEXIST) => self.spare_images(member).map(|()| (spare, create(spare)))?,
            created => (member.name, created),
        };
        let mut result = fill(created.map_err(|errno| self.cannot("make", member, errno))?, name);
        if result.is_ok() && name == spare {
            let rename = || fcntl::renameat(dir, spare, dir, member.name);
            let remove_empty = || unistd::unlinkat(dir, member.name, UnlinkatFlags::RemoveDir);
            result = match rename() {
                Err(Errno::EISDIR) => remove_empty().and_then(|()| rename()),
                renamed => renamed,
            }
            .map_err(|errno| self.cannot("replace", member, errno));
        }
        if result.is_err() {
            let _ = unistd::unlinkat(dir, name, UnlinkatFlags::NoRemoveDir);
        }
        result
    }

    fn add_file(&self, member: &TreeMember<'_>) -> Result<()> {
        let flags = OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_EXCL | OFlag::O_CLOEXEC;
        let create = |name: &[u8]| fcntl::openat(&self.current, name, flags, PRIVATE_FILE);
        self.put(member, create, |fd, _| {
            let (file, attr, mut end) = (File::from(fd), &member.attr, 0);
            let unwritable = |cause| self.cannot("write", member, cause);
            for run in runs(self.fs, attr) {
                read_run(self.fs, attr, run?, |offset, bytes| {
                    end = offset + bytes.len() as u64;
                    self.observer.copied(bytes.len() as u64);
                    file.write_all_at(bytes, offset).map_err(unwritable)
                })?;
            }
            if end < attr.size {
                file.set_len(attr.size).map_err(unwritable)?;
            }
            restore(Handle::Open(file.as_fd()), member, self.observer);
            // A network filesystem may report a failed write only now.
            unistd::close(file).map_err(|errno| unwritable(errno.into()))
        })
    }

    fn add_special(&self, member: &TreeMember<'_>) -> Result<()> {
        let (dir, attr) = (self.current.as_fd(), &member.attr);
        let kind = SFlag::from_bits_truncate((attr.kind as u32) << 12);
        let create = |name: &[u8]| match attr.kind {
            Kind::Symlink => unistd::symlinkat(&member.target[..], dir, name),
            _ => stat::mknodat(dir, name, kind, PRIVATE_FILE, attr.rdev.into()),
        };
        self.put(member, create, |(), name| {
            restore(Handle::Named(dir, name), member, self.observer);
            Ok(())
        })
    }

    /// Makes the member one more name of a file on the shelf, if it is there.
    fn add_link(&mut self, member: &TreeMember<'_>) -> Option<Result<()>> {
        let ((shelved, is_last), shelf) = (self.links.meet(member.attr.ino)?, self.shelf.as_ref()?);
        let link = |name: &[u8]| {
            unistd::linkat(shelf, &shelved[..], &self.current, name, AtFlags::empty())
        };
        let result = self.put(member, link, |(), _| Ok(()));
        if is_last {
            let _ = unistd::unlinkat(shelf, &shelved[..], UnlinkatFlags::NoRemoveDir);
        }
        Some(result)
    }

    fn shelve(&mut self, name: &[u8], attr: &Attr) -> nix::Result<()> {
        let shelf = match &mut self.shelf {
            Some(shelf) => &*shelf,
            none => none.insert(make_directory(self.top.as_fd(), self.shelf_name.as_bytes())?),
        };
        let shelved = attr.ino.to_string();
        unistd::linkat(&self.current, name, shelf, &shelved[..], AtFlags::empty())?;
        self.links.remember(attr.ino, attr.links.into(), shelved);
        Ok(())
    }

    fn remove_shelf(&mut self) {
        let Some(shelf) = self.shelf.take() else { return };
        for shelved in self.links.unfinished() {
            let _ = unistd::unlinkat(&shelf, &shelved[..], UnlinkatFlags::NoRemoveDir);
        }
        let _ = unistd::unlinkat(&self.top, &self.shelf_name[..], UnlinkatFlags::RemoveDir);
    }
}

/// Opens the directory `name` so that it can be filled, and makes it in place of anything else.
fn make_directory(parent: BorrowedFd<'_>, name: &[u8]) -> nix::Result<OwnedFd> {
    let (make, named) =
        (|| stat::mkdirat(parent, name, Mode::S_IRWXU), Handle::Named(parent, name));
    match make() {
        Err(Errno::EEXIST) => {
            let old = named.stat()?.st_mode;
            if old & libc::S_IFMT != libc::S_IFDIR {
                unistd::unlinkat(parent, name, UnlinkatFlags::NoRemoveDir)?;
                make()?;
            } else if old & libc::S_IRWXU != libc::S_IRWXU {
                // If it is someone else's, the calls that follow say what is not allowed.
                let _ = named.chmod(Mode::from_bits_truncate(old) | Mode::S_IRWXU);
            }
        }
        made => made?,
    }
    let dir = fcntl::openat(parent, name, DIRECTORY | OFlag::O_NOFOLLOW, Mode::empty())?;
    // Without the right to search it, there would be no way back.
    stat::fstatat(&dir, "..", AtFlags::empty()).map(|_| dir)
}

impl Sink for DirectorySink<'_> {
    fn enter(&mut self, member: &TreeMember<'_>) -> Result<(), Failure> {
        if member.path.is_empty() {
            return Ok(());
        }
        self.spare_images(member)?;
        let cannot = |errno| self.cannot("make", member, errno);
        let parent = stat::fstat(&self.current).map_err(cannot)?;
        self.current = make_directory(self.current.as_fd(), member.name).map_err(cannot)?;
        self.above.push(identity(parent));
        Ok(())
    }

    fn add(&mut self, member: &TreeMember<'_>) -> Result<(), Failure> {
        if let Some(linked) = self.add_link(member) {
            return Ok(linked?);
        }
        match member.attr.kind {
            Kind::File => self.add_file(member)?,
            _ => self.add_special(member)?,
        }
        if member.attr.links > 1 {
            let shelved = self.shelve(member.name, &member.attr);
            shelved.map_err(|errno| self.cannot("make hard links to", member, errno))?;
        }
        Ok(())
    }

    fn leave(&mut self, member: &TreeMember<'_>) -> Result<()> {
        let Some(expected) = self.above.pop() else {
            self.remove_shelf();
            if self.adopts_root {
                restore(Handle::Open(self.top.as_fd()), member, self.observer);
            }
            return Ok(());
        };
        let cannot = |errno| self.cannot("leave", member, errno);
        let parent =
            fcntl::openat(&self.current, "..", DIRECTORY, Mode::empty()).map_err(cannot)?;
        if identity(stat::fstat(&parent).map_err(cannot)?) != expected {
            let moved = std::io::Error::other("it was moved meanwhile; extract again");
            return Err(self.cannot("finish", member, moved));
        }
        restore(Handle::Open(self.current.as_fd()), member, self.observer);
        self.current = parent;
        Ok(())
    }
}

impl Drop for DirectorySink<'_> {
    fn drop(&mut self) {
        self.remove_shelf();
    }
}
