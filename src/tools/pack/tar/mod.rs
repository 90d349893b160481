//! A tar archive as a source: v7, ustar, GNU and pax, plain or compressed.
//!
//! The `tar` crate gives the layout of a header. The reading is done here, because pax values may
//! hold any bytes, sparse files must keep their holes, and no size that an archive states may
//! decide an allocation unchecked. The input is read to its very end: archives that were joined
//! are all taken, and a compressor's last checksum is verified.
//!
//! Where the standard leaves a choice, or writers depart from it, this does what GNU tar does.

mod acl;
mod compression;
mod foreign;
mod lookahead;
mod number;
mod pax;
mod sparse;

use std::fs::File;
use std::io::{self, BufRead, ErrorKind, Read};
use std::time::SystemTime;

use tar::Header;

use self::compression::Streams;
use self::lookahead::Lookahead;
use self::pax::Extended;
use super::feed::{Feed, device_number};
use crate::format::inode::Time;
use crate::fs::{Imported, Kind};
use crate::os::names;
use crate::text::{escape, human_size};
use crate::{Error, Result};

/// Headers and data take whole records.
const RECORD: usize = 512;
/// The most bytes of pax headers for one member, and of the global ones of an archive.
const MAX_EXTENDED: u64 = 32 << 20;
const MAX_GLOBAL: u64 = 1 << 20;
const MAX_PATH: u64 = 64 << 10;

fn damaged(problem: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, problem.into())
}

fn unsupported(problem: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::Unsupported, problem.into())
}

/// Returns `size`, unless it is over `limit`.
fn limited(what: &str, size: u64, limit: u64) -> io::Result<u64> {
    let problem = || format!("{what} is over the limit of {}; leave it out", human_size(limit));
    if size > limit { Err(unsupported(problem())) } else { Ok(size) }
}

/// Where the reader is, for messages.
enum Whereabouts {
    Start,
    Within(Vec<u8>),
    After(Vec<u8>),
}

struct TarReader<'a> {
    name: &'a str,
    input: Lookahead<Streams>,
    feed: &'a mut Feed,
    whereabouts: Whereabouts,
    /// What global pax headers say of every later member.
    global: Extended,
    global_bytes: u64,
    /// Whether to refuse an archive that neither a marker nor a checksum shows to be whole.
    needs_end: bool,
}

/// Feeds the members of the archive in `file`, which messages call `name`.
pub(super) fn read(name: &str, file: File, needs_end: bool, feed: &mut Feed) -> Result<()> {
    let streams = Streams::open(file, feed.progress.clone());
    let mut reader = TarReader {
        name,
        input: Lookahead::new(streams.map_err(|cause| explain(name, &Whereabouts::Start, &cause))?),
        feed,
        whereabouts: Whereabouts::Start,
        global: Extended::default(),
        global_bytes: 0,
        needs_end,
    };
    reader.read_all().map_err(|mut cause| {
        if cause.kind() == ErrorKind::UnexpectedEof && reader.input.inner.trailing_bytes > 0 {
            cause = damaged("other bytes follow the compressed ones");
        }
        explain(name, &reader.whereabouts, &cause)
    })
}

fn not_tar() -> io::Error {
    unsupported(
        "is not a tar archive; give one that is plain or compressed with gzip, bzip2, xz, lzma, \
         lzip, zstd or lz4",
    )
}

fn explain(name: &str, whereabouts: &Whereabouts, cause: &io::Error) -> Error {
    let problem = match (cause.kind(), whereabouts) {
        (ErrorKind::Unsupported, _) => cause.to_string(),
        _ if cause.raw_os_error().is_some() => cause.to_string(),
        (ErrorKind::UnexpectedEof, Whereabouts::Start) => {
            "is cut off, or not a tar archive; get a whole one".into()
        }
        (ErrorKind::UnexpectedEof, _) => "the archive is cut off; get a whole copy".into(),
        _ => format!("the archive is damaged ({cause}); get a good copy"),
    };
    Error::Unusable(match whereabouts {
        Whereabouts::Start => format!("{name}: {problem}"),
        Whereabouts::Within(path) => format!("{name}: {}: {problem}", escape(path)),
        Whereabouts::After(path) => format!("{name}: after {}: {problem}", escape(path)),
    })
}

/// Whether a record has the checksum of a header. Some old programs summed signed bytes.
fn is_header(record: &[u8]) -> bool {
    const FIELD: std::ops::Range<usize> = 148..156;
    let sum = |value: fn(u8) -> i32| {
        let total = |bytes: &[u8]| bytes.iter().map(|&byte| value(byte)).sum::<i32>();
        i64::from(total(record) - total(&record[FIELD]) + total(&[b' '; 8]))
    };
    record.len() == RECORD
        && number::field::<i64>(&record[FIELD]).is_ok_and(|stated| {
            stated == sum(i32::from) || stated == sum(|byte| i32::from(byte as i8))
        })
}

fn is_zeros(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}

fn until_zero(bytes: &[u8]) -> &[u8] {
    bytes.split(|&byte| byte == 0).next().unwrap_or_default()
}

/// As in GNU tar and bsdtar, the magic alone says that there is a prefix, whatever the version.
fn path_in(header: &Header) -> Vec<u8> {
    let (bytes, name) = (header.as_bytes(), until_zero(&header.as_old().name));
    match (&bytes[257..263], until_zero(&bytes[345..500])) {
        (b"ustar\0", prefix @ [_, ..]) => [prefix, b"/", name].concat(),
        _ => name.to_vec(),
    }
}

/// What is left of a hard link's target after its last `..`, if it has any.
fn after_dot_dot(target: &[u8]) -> Option<Vec<u8>> {
    let names: Vec<_> = target.split(|&byte| byte == b'/').collect();
    Some(names[names.iter().rposition(|name| name == b"..")? + 1..].join(&b'/'))
}

impl TarReader<'_> {
    fn read_all(&mut self) -> io::Result<()> {
        self.check_start()?;
        let mut is_joined = false;
        loop {
            while !is_zeros(self.input.peek(RECORD)?) {
                self.read_member()?;
            }
            let mut zero_records = 0;
            while self.input.peek(RECORD)? == [0; RECORD] {
                self.input.consume(RECORD);
                zero_records += 1;
            }
            if zero_records < 2 || !is_header(self.input.peek(RECORD)?) {
                return self.read_end(zero_records);
            }
            if !std::mem::replace(&mut is_joined, true) {
                self.warn_of_archive("more members follow an end marker, and are packed too");
            }
            (self.global, self.global_bytes) = (Extended::default(), 0);
        }
    }

    /// Refuses what is no tar archive at all.
    fn check_start(&mut self) -> io::Result<()> {
        let first = self.input.peek(RECORD)?;
        // With the magic alone it is one, but damaged or cut off.
        if is_header(first) || first.get(257..262) == Some(b"ustar") {
            return Ok(());
        }
        let is_compressed = self.input.inner.is_compressed;
        let start = self.input.peek(foreign::START_BYTES)?;
        match (foreign::describe(start, is_compressed), start.get(..RECORD)) {
            (Some(description), _) => Err(unsupported(description)),
            (None, Some(first)) if is_zeros(first) => Ok(()),
            (None, Some(_)) => Err(not_tar()),
            (None, None) if start.is_empty() && is_compressed => Ok(()),
            (None, None) => Err(ErrorKind::UnexpectedEof.into()),
        }
    }

    /// Reads all that follows the last member and its `zero_records`, of which two are the marker.
    fn read_end(&mut self, zero_records: u64) -> io::Result<()> {
        self.input.skip_zeros()?;
        let rest = self.input.skip_up_to(u64::MAX)?;
        let Streams { has_checksums, trailing_bytes, .. } = self.input.inner;
        let is_empty = matches!(self.whereabouts, Whereabouts::Start);
        let left_out = |bytes| format!("leaving out the {} after", human_size(bytes));
        match (zero_records, rest) {
            (_, 1..) if is_empty => return Err(not_tar()),
            (0, _) if self.needs_end && !has_checksums => {
                return Err(unsupported(
                    "has no end marker, so its writer may have failed; if it is whole, import it \
                     from a file",
                ));
            }
            (0, _) if is_empty => self.warn_of_archive("holds nothing, not even an end marker"),
            (0, _) if has_checksums && trailing_bytes == 0 => {}
            (0, _) => self.warn_of_archive("has no end marker, so later members may be missing"),
            (1, 0) => self.warn_of_archive("ends with a lone zero block, half an end marker"),
            (1, _) => self.warn_of_archive(&format!(
                "{} a lone zero block, where 'tar -i' may find more members",
                left_out(rest)
            )),
            (_, 0) => {}
            (_, _) => self.warn_of_archive(&format!("{} the end marker", left_out(rest))),
        }
        if trailing_bytes > 0 {
            self.warn_of_archive(&format!("{} the compressed data", left_out(trailing_bytes)));
        }
        Ok(())
    }

    /// Files may be missing, so this is said however many warnings came before.
    fn warn_of_archive(&self, text: &str) {
        self.feed.progress.say(&format!("{}: {text}", self.name));
    }

    /// Reads the next headers and the member that they describe. Of two alike, the later counts.
    fn read_member(&mut self) -> io::Result<()> {
        let (mut records, mut path, mut target) = (None, None, None);
        loop {
            let record: [u8; RECORD] = self.input.next_bytes()?;
            if !is_header(&record) {
                return Err(damaged("a header fails its checksum"));
            }
            let header = Header::from_byte_slice(&record);
            let size = || number::field::<u64>(&header.as_old().size);
            match header.as_old().linkflag[0] {
                b'x' | b'X' => {
                    records =
                        Some(self.read_whole(limited("a pax header", size()?, MAX_EXTENDED)?)?)
                }
                b'g' => self.read_global(size()?)?,
                b'L' => path = Some(self.read_name(size()?)?),
                b'K' => target = Some(self.read_name(size()?)?),
                _ => {
                    let mut extended = self.global.clone();
                    extended.parse(&records.unwrap_or_default())?;
                    extended.path = extended.path.or(path);
                    extended.target = extended.target.or(target);
                    return self.read_entry(header, extended);
                }
            }
            if records.is_none() && path.is_none() && target.is_none() {
                return Ok(());
            } else if self.input.peek(RECORD)? == [0; RECORD] {
                self.feed.progress.warn(self.name.as_bytes(), "a header describes no member");
                return Ok(());
            }
        }
    }

    fn read_global(&mut self, size: u64) -> io::Result<()> {
        self.global_bytes = self.global_bytes.saturating_add(size);
        limited("a global pax header", self.global_bytes, MAX_GLOBAL)?;
        let records = self.read_whole(size)?;
        self.global.parse(&records)
    }

    fn read_name(&mut self, size: u64) -> io::Result<Vec<u8>> {
        let size = limited("a path", size, MAX_PATH)?;
        Ok(until_zero(&self.read_whole(size)?).to_vec())
    }

    /// Reads data whose size has been checked.
    fn read_whole(&mut self, size: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; (size as usize).next_multiple_of(RECORD)];
        self.input.read_exact(&mut bytes)?;
        bytes.truncate(size as usize);
        Ok(bytes)
    }

    fn read_entry(&mut self, header: &Header, mut extended: Extended) -> io::Result<()> {
        let path = extended.sparse.path.take().or(extended.path.take());
        let path = path.unwrap_or_else(|| path_in(header));
        limited("a path", path.len() as u64, MAX_PATH)?;
        self.whereabouts = Whereabouts::Within(path.clone());
        self.warn_of_oddities(header, &extended, &path);
        let old = header.as_old();
        let flag = old.linkflag[0];
        let kind = self.kind_of(flag, &path)?;
        let mut size = match flag {
            // Some programs state a size for these, but store nothing.
            b'1' => extended.size.unwrap_or(0),
            b'2'..=b'6' => 0,
            _ => extended.size.map_or_else(|| number::field(&old.size), Ok)?,
        };
        // For these, some store what they state and some do not.
        if size > 0 && (flag == b'1' || (kind == Some(Kind::Directory) && flag != b'D')) {
            let next = self.input.peek(RECORD)?;
            if is_header(next) || is_zeros(next) {
                size = 0;
            }
        }
        let target = extended.target.take().unwrap_or_else(|| until_zero(&old.linkname).to_vec());
        match kind {
            Some(Kind::File) => self.read_file(header, extended, &path, size)?,
            Some(kind) => {
                let inode = self.describe(kind, header, &extended, &path)?;
                self.feed.inode(&path, Imported { target, ..inode })?;
            }
            None if flag == b'1' => self.read_link(&path, target)?,
            None => {}
        }
        if kind != Some(Kind::File) {
            self.input.skip(size)?;
        }
        // Some container layers end with the last byte of their last file.
        self.input.skip_up_to(size.wrapping_neg() % RECORD as u64)?;
        self.whereabouts = Whereabouts::After(path);
        Ok(())
    }

    fn warn_of_oddities(&self, header: &Header, extended: &Extended, path: &[u8]) {
        let old = header.as_old();
        let numbers = [old.mode[0], old.uid[0], old.gid[0], old.size[0], old.mtime[0]];
        for (is_odd, text) in [
            (path.is_empty(), "a member without a name is taken as the root"),
            (path.starts_with(b"/"), "removing the leading '/'"),
            (old.linkflag == *b"7", "ignoring that it is marked as contiguous"),
            (numbers.iter().any(|first| b"+-".contains(first)), "has obsolete base-64 numbers"),
        ] {
            if is_odd {
                self.feed.progress.remark(path, text);
            }
        }
        for key in &extended.unknown {
            self.feed
                .progress
                .remark(path, &format!("ignoring the unknown pax keyword '{}'", escape(key)));
        }
    }

    fn read_link(&mut self, path: &[u8], mut target: Vec<u8>) -> io::Result<()> {
        if let Some(rest) = after_dot_dot(&target) {
            self.feed.progress.remark(path, "removing all up to '..' from the hard link's target");
            target = rest;
        } else if target.starts_with(b"/") {
            self.feed.progress.remark(path, "removing the leading '/' from the hard link's target");
        }
        self.feed.link(path, target)
    }

    /// The inode that a type of header stands for, if any.
    fn kind_of(&self, flag: u8, path: &[u8]) -> io::Result<Option<Kind>> {
        let warn = |text| self.feed.progress.warn(path, text);
        Ok(Some(match flag {
            // v7 has no type for directories, and `D` is one from an incremental dump.
            0 | b'0' | b'7' if path.ends_with(b"/") => Kind::Directory,
            b'5' | b'D' => Kind::Directory,
            0 | b'0' | b'7' | b'S' => Kind::File,
            b'2' => Kind::Symlink,
            b'3' => Kind::CharDevice,
            b'4' => Kind::BlockDevice,
            b'6' => Kind::Fifo,
            // A hard link, and the label of a tape.
            b'1' | b'V' => return Ok(None),
            b'A' => {
                warn("leaving out a Solaris ACL");
                return Ok(None);
            }
            b'M' => {
                return Err(unsupported("continues another volume; make one archive of them all"));
            }
            // As POSIX prescribes.
            _ => {
                warn("is of an unknown type, and taken as a regular file");
                Kind::File
            }
        }))
    }

    fn read_file(
        &mut self,
        header: &Header,
        mut extended: Extended,
        path: &[u8],
        stored: u64,
    ) -> io::Result<()> {
        let inode = self.describe(Kind::File, header, &extended, path)?;
        let layout = extended.sparse.layout(header, stored, &mut self.input)?;
        self.feed.inode(path, Imported { size: layout.size, ..inode })?;
        for run in layout.runs {
            self.feed.data(run, |buffer, _| self.input.read_exact(buffer))?;
        }
        if layout.unmapped > 0 {
            self.feed.progress.warn(path, "leaving out data that its sparse map has no place for");
        }
        self.input.skip(layout.unmapped)
    }

    /// An owner or a group from a header. Its name counts only if its number is unusable.
    fn id(
        &self,
        path: &[u8],
        (number, name): (&[u8], &[u8]),
        look_up: fn(&str) -> Option<u32>,
    ) -> io::Result<u32> {
        number::field(number).or_else(|cause| {
            let id = str::from_utf8(until_zero(name)).ok().and_then(look_up).ok_or(cause)?;
            self.feed
                .progress
                .remark(path, "its owner or group has no valid number, and is taken by name");
            Ok(id)
        })
    }

    fn describe(
        &self,
        kind: Kind,
        header: &Header,
        extended: &Extended,
        path: &[u8],
    ) -> io::Result<Imported> {
        let old = header.as_old();
        let mtime = match extended.mtime {
            Some(mtime) => mtime,
            None => Time { seconds: number::field(&old.mtime)?, nanos: 0 },
        };
        if mtime.seconds < 0 {
            self.feed.progress.remark(path, "its time is before 1970");
        } else if mtime > SystemTime::now().into() {
            self.feed.progress.remark(path, "its time is in the future");
        }
        let permissions = (number::field::<i128>(&old.mode)? & 0o7777) as u16;
        let mut inode = Imported::new(kind, permissions, mtime);
        inode.atime = extended.atime.unwrap_or(mtime);
        let (user, group) = (&header.as_bytes()[265..297], &header.as_bytes()[297..329]);
        inode.uid =
            extended.uid.map_or_else(|| self.id(path, (&old.uid, user), names::user_id), Ok)?;
        inode.gid =
            extended.gid.map_or_else(|| self.id(path, (&old.gid, group), names::group_id), Ok)?;
        if matches!(kind, Kind::CharDevice | Kind::BlockDevice) {
            let (major, minor) = (&header.as_bytes()[329..337], &header.as_bytes()[337..345]);
            inode.rdev = device_number(
                extended.major.map_or_else(|| number::field(major), Ok)?,
                extended.minor.map_or_else(|| number::field(minor), Ok)?,
            )?;
        }
        let warn = |text: &str| self.feed.progress.warn(path, text);
        for (name, value) in extended.xattrs() {
            match value {
                Some(value) => self.feed.keep_xattr(&mut inode.xattrs, path, &name, value),
                None => warn(&format!("leaving out the malformed attribute {}", escape(&name))),
            }
        }
        if extended.has_nfs4_acl {
            warn("leaving out an NFSv4 ACL");
        }
        acl::add_text_acls(&mut inode, extended, &warn);
        Ok(inode)
    }
}
