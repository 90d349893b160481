//! Puts members into a filesystem, by their paths.
//!
//! - A path is resolved inside the image and nowhere else, so no member can reach the host.
//! - Directories that a path needs are made, and take their attributes if they are listed later.
//! - A later member replaces an earlier one, except that a directory keeps its entries.
//! - The root's `.snapshots` is reserved, so the source's gets a name that the source does not use.
//! - In an OCI layer, a whiteout removes what the image had before, and every symbolic link in a
//!   path is followed as if the image were the root.

use std::borrow::Cow;

use super::Purpose;
use super::attributes::{mend_owner, mend_xattrs};
use super::compress::FramedData;
use super::feed::{Item, ItemBatch};
use super::layer::{Layer, Whiteout};
use super::progress::{PackProgress, member_name};
use super::room::Grower;
use crate::format::inode::Time;
use crate::fs::{Attr, Fs, Imported, Kind, ROOT, SNAPSHOTS_NAME};
use crate::store::Ino;
use crate::text::escape;
use crate::{Error, Result};

/// The most symbolic links in one step of a path, as in Linux.
const MAX_LINKS: u32 = 40;

/// What the image says of a file regardless of the source.
#[derive(Clone, Copy)]
pub(super) struct Stamp {
    /// Every inode's time of birth and of change.
    pub now: Time,
    /// Whether `now` is the latest time, and a file's access time is its time of modification.
    pub clamp: bool,
    pub owner: Option<(u32, u32)>,
    /// Of the directories that the source does not list.
    pub unlisted_owner: (u32, u32),
}

/// Which symbolic links a path may pass through.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Follow {
    All,
    /// Not those of the layer itself. What lay at their paths before is gone already.
    Lower,
}

pub(super) struct Builder<'a, 'd> {
    fs: &'a Fs,
    room: &'a Grower<'a>,
    /// Where the data of files goes, if not into `fs`.
    framed: Option<&'a mut FramedData<'d>>,
    stamp: Stamp,
    source: &'a str,
    progress: &'a PackProgress,
    /// The directories on the last path, which the next mostly shares.
    trail: Vec<(Vec<u8>, Ino)>,
    /// The last member, and the inode to which its data belongs, unless that is left out.
    path: Vec<u8>,
    ino: Option<Ino>,
    /// Set if the source is an OCI layer.
    layer: Option<Layer>,
    /// What the source's `.snapshots` is called in the image, and how many names were tried.
    substitute: Option<Vec<u8>>,
    substitutes_tried: u64,
    files: u64,
    bytes: u64,
}

fn refusal(problem: impl Into<String>) -> Error {
    Error::Unusable(problem.into())
}

/// The names in a path, which is taken from the root whatever it begins with.
fn names_of(path: &[u8]) -> Result<Vec<&[u8]>> {
    let names: Vec<_> = steps(path).collect();
    if names.contains(&&b".."[..]) {
        Err(refusal("a name with '..' could lead out of the image; archive it without"))
    } else if path.contains(&0) {
        Err(refusal("a name cannot hold a zero byte; rename it"))
    } else {
        Ok(names)
    }
}

fn steps(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."))
}

impl<'a, 'd> Builder<'a, 'd> {
    pub fn new(
        room: &'a Grower<'a>,
        framed: Option<&'a mut FramedData<'d>>,
        stamp: Stamp,
        source: &'a str,
        progress: &'a PackProgress,
    ) -> Self {
        Builder {
            fs: room.fs,
            room,
            framed,
            stamp,
            source,
            progress,
            trail: Vec::new(),
            path: Vec::new(),
            ino: None,
            layer: (room.purpose == Purpose::Layer).then(Layer::default),
            substitute: None,
            substitutes_tried: 0,
            files: 0,
            bytes: 0,
        }
    }

    pub fn add(&mut self, ItemBatch { items, data, .. }: ItemBatch) -> Result<()> {
        for item in items {
            match item {
                Item::Inode(path, inode) => self.member(path, |it, path| it.inode(path, inode)),
                Item::Link { path, target } => self.member(path, |it, path| it.link(path, &target)),
                Item::Data { offset, within } => self.write(offset, &data[within]),
            }
            .map_err(|error| self.explain(error))?;
        }
        self.bytes += data.len() as u64;
        self.progress.show_packed(self.files, self.bytes);
        Ok(())
    }

    /// Says what can be known only after the last member.
    pub fn finish(mut self) -> Result<()> {
        self.end_file()?;
        if let Some(name) = &self.substitute {
            self.progress.say(&format!(
                ".snapshots: is packed as {}, because an image shows its own snapshots there",
                escape(name)
            ));
        }
        Ok(())
    }

    fn end_file(&mut self) -> Result<()> {
        self.framed.as_mut().map_or(Ok(()), |framed| framed.end_file(self.fs))
    }

    fn member(
        &mut self,
        path: Vec<u8>,
        add: impl FnOnce(&mut Self, &[&[u8]]) -> Result<()>,
    ) -> Result<()> {
        self.end_file()?;
        self.files += 1;
        self.path.clone_from(&path);
        self.ino = None;
        let names = names_of(&path)?;
        match self.layer.as_ref().map_or(Ok(None), |_| Whiteout::at(&names))? {
            Some(whiteout) => self.white_out(whiteout),
            None => add(self, &names),
        }
    }

    fn white_out(&mut self, whiteout: Whiteout<'_>) -> Result<()> {
        let (parents, name) = match whiteout {
            Whiteout::Entry { parents, name } => (parents, Some(name)),
            Whiteout::Opaque { dir } => (dir, None),
            Whiteout::Below => {
                self.progress.warn(&self.path, "leaving it out, since it lies under a whiteout");
                return Ok(());
            }
        };
        // An opaque directory may be about to replace a link, whose target it does not hide.
        if name.is_none() && self.find(parents)?.is_some_and(|it| it.kind != Kind::Directory) {
            return Ok(());
        }
        let dir = self.descend(ROOT, parents.iter().copied(), Follow::Lower, &mut { MAX_LINKS })?;
        let unlisted = self.unlisted_directory();
        self.trail.clear();
        match (dir, name, &mut self.layer) {
            (Some(ROOT), Some(SNAPSHOTS_NAME), _) | (None, ..) | (.., None) => Ok(()),
            (Some(dir), name, Some(layer)) => layer.hide(self.room, dir, name, &unlisted),
        }
    }

    fn explain(&self, error: Error) -> Error {
        let problem = match error {
            Error::Io { .. } | Error::Flush { .. } => return error,
            Error::Refused(libc::ENAMETOOLONG) => "a name is longer than 255 bytes; shorten it",
            Error::Refused(libc::ENOLINK) => {
                "a symbolic link needs a target of 1 to 4095 bytes; leave it out"
            }
            Error::Refused(libc::EFBIG) => "it is larger than 1 EiB; leave it out",
            _ => &error.to_string(),
        };
        refusal(format!("{}: {}: {problem}", self.source, member_name(&self.path)))
    }

    fn inode(&mut self, path: &[&[u8]], mut inode: Imported) -> Result<()> {
        let (fs, now) = (self.fs, self.stamp.now);
        (inode.uid, inode.gid) = self.stamp.owner.unwrap_or((inode.uid, inode.gid));
        let warn = |text: &str| self.progress.warn(&self.path, text);
        mend_owner(&mut inode, self.stamp.unlisted_owner, warn);
        mend_xattrs(&mut inode, warn);
        if self.stamp.clamp {
            inode.mtime = inode.mtime.min(now);
            inode.atime = inode.mtime;
        }
        let is_directory = inode.kind == Kind::Directory;
        if path.is_empty() && is_directory {
            return match self.room.purpose {
                Purpose::Import => Ok(()),
                _ => self.room.fit(|| fs.import_over(ROOT, &inode, now)),
            };
        }
        let (dir, name) = self.parent_of(path)?;
        let name = &*name;
        let create = || self.room.fit(|| fs.import(dir, name, &inode, now));
        let ino = match create() {
            Err(Error::Refused(libc::EEXIST)) => {
                let old = self.fs.lookup(dir, name)?;
                if is_directory && old.kind == Kind::Directory {
                    self.layer.iter_mut().for_each(|layer| layer.note_listed(old.ino));
                    return self.room.fit(|| fs.import_over(old.ino, &inode, now));
                }
                self.remove(dir, name, &old)?;
                self.trail.clear();
                create()?
            }
            created => created?,
        };
        self.ino = Some(ino);
        self.layer.iter_mut().for_each(|layer| layer.note_made(ino));
        if let (Some(framed), Kind::File) = (&mut self.framed, inode.kind) {
            framed.begin_file(ino, inode.size);
        }
        Ok(())
    }

    fn link(&mut self, path: &[&[u8]], target: &[u8]) -> Result<()> {
        let (fs, now) = (self.fs, self.stamp.now);
        let (dir, name) = self.parent_of(path)?;
        let name = &*name;
        let unusable = || {
            refusal(format!(
                "is a hard link to {}, which is no earlier file; archive them together",
                escape(target)
            ))
        };
        let target = names_of(target)?;
        let found = self.find(&target)?;
        if let (Some(layer), Some(found)) = (&mut self.layer, &found) {
            layer.note_link(dir, name, found.ino);
        }
        if found.is_some() && target == path {
            return Ok(());
        }
        let ino = found.filter(|it| it.kind != Kind::Directory).ok_or_else(unusable)?.ino;
        let link = || self.room.fit(|| fs.import_link(ino, dir, name, now));
        match link() {
            Err(Error::Refused(libc::EEXIST)) => {}
            linked => return linked,
        }
        let old = self.fs.lookup(dir, name)?;
        // GNU tar stores a name that it meets twice as a link to itself.
        if old.ino == ino {
            return Ok(());
        }
        self.remove(dir, name, &old)?;
        self.trail.clear();
        link().map_err(|error| if error.errno() == libc::ESTALE { unusable() } else { error })
    }

    fn write(&mut self, mut offset: u64, mut bytes: &[u8]) -> Result<()> {
        if let Some(written) = self.framed.as_mut().and_then(|it| it.write(offset, bytes)) {
            return written;
        }
        let Some(ino) = self.ino else { return Ok(()) };
        while !bytes.is_empty() {
            let written = self.room.fit(|| self.fs.write_untimed(ino, offset, bytes))?;
            (offset, bytes) = (offset + written as u64, &bytes[written..]);
        }
        Ok(())
    }

    fn lookup(&self, dir: Ino, name: &[u8]) -> Result<Option<Attr>> {
        match self.fs.lookup(dir, name) {
            Err(Error::Refused(libc::ENOENT)) => Ok(None),
            found => found.map(Some),
        }
    }

    /// What the source calls `name` in `dir`.
    fn lookup_member(&self, dir: Ino, name: &[u8]) -> Result<Option<Attr>> {
        match (dir, name, self.substitute.as_deref()) {
            (ROOT, SNAPSHOTS_NAME, Some(substitute)) => self.lookup(ROOT, substitute),
            (ROOT, b"..", _) if self.layer.is_some() => self.lookup(ROOT, b"."),
            (ROOT, SNAPSHOTS_NAME | b"..", _) => Ok(None),
            (ROOT, _, Some(substitute)) if name == substitute => Ok(None),
            _ => self.lookup(dir, name),
        }
    }

    /// The name in the image for what the source is about to put in `dir` as `name`.
    fn name_in_image<'n>(&mut self, dir: Ino, name: &'n [u8]) -> Result<Cow<'n, [u8]>> {
        if dir == ROOT && name == SNAPSHOTS_NAME {
            let substitute = self.substitute.take().map_or_else(|| self.next_substitute(), Ok)?;
            return Ok(self.substitute.insert(substitute).clone().into());
        } else if dir == ROOT && self.substitute.as_deref() == Some(name) {
            let next = self.next_substitute()?;
            self.room.fit(|| self.fs.import_rename(ROOT, name, &next, self.stamp.now))?;
            self.substitute = Some(next);
        }
        Ok(name.into())
    }

    fn next_substitute(&mut self) -> Result<Vec<u8>> {
        loop {
            self.substitutes_tried += 1;
            let name = match self.substitutes_tried {
                1 => ".snapshots.orig".into(),
                nth => format!(".snapshots.orig.{nth}"),
            };
            if self.lookup(ROOT, name.as_bytes())?.is_none() {
                return Ok(name.into());
            }
        }
    }

    /// What is at a path already.
    fn find(&self, path: &[&[u8]]) -> Result<Option<Attr>> {
        let Some((name, parents)) = path.split_last() else { return Ok(None) };
        let dir = self.descend(ROOT, parents.iter().copied(), Follow::All, &mut { MAX_LINKS })?;
        dir.map_or(Ok(None), |dir| self.lookup_member(dir, name))
    }

    /// The directory that `names` lead to from `dir`, if they never leave the image. They may
    /// pass through `links` symbolic links in all, which outside a layer must be relative.
    fn descend<'n>(
        &self,
        mut dir: Ino,
        names: impl Iterator<Item = &'n [u8]>,
        follow: Follow,
        links: &mut u32,
    ) -> Result<Option<Ino>> {
        for name in names {
            let next = match self.lookup_member(dir, name)? {
                Some(Attr { kind: Kind::Directory, ino, .. }) => Some(ino),
                Some(Attr { kind: Kind::Symlink, ino, .. }) if *links > 0 => {
                    *links -= 1;
                    let target = self.fs.readlink(ino)?;
                    match (&self.layer, target.starts_with(b"/")) {
                        (Some(layer), _) if follow == Follow::Lower && layer.has_made(ino) => None,
                        (None, true) => None,
                        (_, true) => self.descend(ROOT, steps(&target), follow, links)?,
                        (_, false) => self.descend(dir, steps(&target), follow, links)?,
                    }
                }
                _ => None,
            };
            let Some(next) = next else { return Ok(None) };
            dir = next;
        }
        Ok(Some(dir))
    }

    /// The directory and the name for a new member.
    fn parent_of<'p>(&mut self, path: &[&'p [u8]]) -> Result<(Ino, Cow<'p, [u8]>)> {
        let (name, parents) = path
            .split_last()
            .ok_or_else(|| refusal("only a directory can be the root; give it a name"))?;
        let shared = self.trail.iter().zip(parents).take_while(|(old, new)| old.0 == **new).count();
        self.trail.truncate(shared);
        let mut dir = self.trail.last().map_or(ROOT, |last| last.1);
        for parent in &parents[shared..] {
            dir = self.directory(dir, parent, &mut { MAX_LINKS })?;
            self.trail.push((parent.to_vec(), dir));
        }
        Ok((dir, self.name_in_image(dir, name)?))
    }

    /// The directory called `name` in `dir`, made if need be.
    fn directory(&mut self, dir: Ino, name: &[u8], links: &mut u32) -> Result<Ino> {
        let in_image = self.name_in_image(dir, name)?;
        match self.lookup(dir, &in_image)? {
            Some(Attr { kind: Kind::Directory, ino, .. }) => return Ok(ino),
            Some(Attr { kind: Kind::Symlink, ino, .. }) if self.layer.is_some() && *links > 0 => {
                *links -= 1;
                let target = self.fs.readlink(ino)?;
                let start = if target.starts_with(b"/") { ROOT } else { dir };
                return steps(&target)
                    .try_fold(start, |dir, step| self.directory(dir, step, links));
            }
            Some(Attr { kind: Kind::Symlink, .. }) => {
                return self.descend(dir, [name].into_iter(), Follow::All, links)?.ok_or_else(|| {
                    refusal(format!(
                        "lies behind the symbolic link {}, which leads to no directory within the \
                         image; archive it by its real path",
                        escape(name)
                    ))
                });
            }
            Some(other) => self.remove(dir, &in_image, &other)?,
            None => {}
        }
        let unlisted = self.unlisted_directory();
        let ino = self.room.fit(|| self.fs.import(dir, &in_image, &unlisted, self.stamp.now))?;
        self.layer.iter_mut().for_each(|layer| layer.note_made(ino));
        Ok(ino)
    }

    fn unlisted_directory(&self) -> Imported {
        let Stamp { now, unlisted_owner: (uid, gid), .. } = self.stamp;
        Imported { uid, gid, ..Imported::new(Kind::Directory, 0o755, now) }
    }

    /// Removes `old`, which is called `name` in `dir`, and all that lies under it.
    fn remove(&self, dir: Ino, name: &[u8], old: &Attr) -> Result<()> {
        let may_surprise = old.kind == Kind::Directory && self.layer.is_none();
        if may_surprise && next_entry(self.fs, old.ino, &mut 0)?.is_some() {
            self.progress.warn(&self.path, "replaces an earlier directory and its files");
        }
        let mut doomed = vec![(dir, name.to_vec(), 0)];
        while let Some((dir, name, offset)) = doomed.last_mut() {
            match self.room.fit(|| self.fs.import_removal(*dir, name, self.stamp.now)) {
                Err(full @ Error::Refused(libc::ENOTEMPTY)) => {
                    let inner = self.fs.lookup(*dir, name)?.ino;
                    let next = next_entry(self.fs, inner, offset)?.ok_or(full)?;
                    doomed.push((inner, next, 0));
                }
                removed => removed.map(|()| drop(doomed.pop()))?,
            }
        }
        Ok(())
    }
}

/// The first name in `dir` from `offset` on, which moves past it.
pub(super) fn next_entry(fs: &Fs, dir: Ino, offset: &mut u64) -> Result<Option<Vec<u8>>> {
    let mut name = None;
    fs.readdir(dir, *offset, |entry| {
        *offset = entry.next;
        name = (!matches!(entry.name, b"." | b"..")).then(|| entry.name.to_vec());
        name.is_none()
    })?;
    Ok(name)
}
