//! A tar archive as a source: v7, ustar, GNU and pax, plain or compressed.
//!
//! The `tar` crate gives the layout of a header. The reading is done here, because pax values may
//! hold any bytes, sparse files must keep their holes, and no size that an archive states may
//! decide an allocation unchecked. The input is read to its very end: archives that were joined
//! are all taken, and a compressor's last checksum is verified.

mod acl;
mod compression;
mod number;
mod pax;
mod sparse;

use std::fs::File;
use std::io::{self, BufRead, ErrorKind, Read};

use tar::Header;

use self::pax::Extended;
use super::feed::{Feed, device_number};
use crate::format::inode::Time;
use crate::fs::{Imported, Kind};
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

fn over_limit(what: &str, limit: u64) -> io::Error {
    unsupported(format!("{what} is over the limit of {}; leave it out", human_size(limit)))
}

/// Where the reader is, for messages.
enum Place {
    Start,
    Within(Vec<u8>),
    After(Vec<u8>),
}

struct Reader<'a> {
    input: Box<dyn BufRead>,
    feed: &'a mut Feed,
    place: Place,
    /// What global pax headers say of every later member.
    global: Extended,
    global_bytes: u64,
}

/// Feeds the members of the archive in `file`, which messages call `name`.
pub(super) fn read(name: &str, file: File, feed: &mut Feed) -> Result<()> {
    let input = compression::open(file, feed.progress.clone());
    let input = input.map_err(|cause| explain(name, &Place::Start, &cause))?;
    let global = Extended::default();
    let mut reader = Reader { input, feed, place: Place::Start, global, global_bytes: 0 };
    reader.read_all().map_err(|cause| explain(name, &reader.place, &cause))
}

fn explain(name: &str, place: &Place, cause: &io::Error) -> Error {
    let problem = match (cause.kind(), place) {
        (ErrorKind::Unsupported, _) => cause.to_string(),
        _ if cause.raw_os_error().is_some() => cause.to_string(),
        (ErrorKind::UnexpectedEof, Place::Start) => {
            "is cut off, or not a tar archive; get a whole one".into()
        }
        (_, Place::Start) => format!(
            "is not a tar archive, or is damaged ({cause}); give one that is plain or compressed \
             with gzip, bzip2, xz or zstd"
        ),
        (ErrorKind::UnexpectedEof, _) => "the archive is cut off; get a whole copy".into(),
        _ => format!("the archive is damaged ({cause}); get a good copy"),
    };
    Error::Unusable(match place {
        Place::Start => format!("{name}: {problem}"),
        Place::Within(path) => format!("{name}: {}: {problem}", escape(path)),
        Place::After(path) => format!("{name}: after {}: {problem}", escape(path)),
    })
}

/// Whether a record has the checksum of a header. Some old programs summed signed bytes.
fn is_header(record: &[u8; RECORD]) -> bool {
    const FIELD: std::ops::Range<usize> = 148..156;
    let sum = |value: fn(u8) -> i32| {
        let total = |bytes: &[u8]| bytes.iter().map(|&byte| value(byte)).sum::<i32>();
        i64::from(total(record) - total(&record[FIELD]) + total(&[b' '; 8]))
    };
    number::field::<i64>(&record[FIELD])
        .is_ok_and(|stated| stated == sum(i32::from) || stated == sum(|byte| i32::from(byte as i8)))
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

impl Reader<'_> {
    fn read_all(&mut self) -> io::Result<()> {
        let mut zero_records = 0u64;
        while zero_records == 0 || !self.input.fill_buf()?.is_empty() {
            let mut record = Vec::with_capacity(RECORD);
            self.input.by_ref().take(RECORD as u64).read_to_end(&mut record)?;
            let is_zeros = record.iter().all(|&byte| byte == 0);
            if is_zeros && (record.len() == RECORD || zero_records > 0) {
                zero_records += 1;
                (self.global, self.global_bytes) = (Extended::default(), 0);
                continue;
            } else if zero_records == 1 {
                return Err(damaged("a header is blank"));
            }
            zero_records = 0;
            self.read_member(record.try_into().map_err(|_| ErrorKind::UnexpectedEof)?)?;
        }
        Ok(())
    }

    /// Reads the headers that begin with `record`, and the member that they describe.
    fn read_member(&mut self, mut record: [u8; RECORD]) -> io::Result<()> {
        let mut extended = self.global.clone();
        let mut allowance = MAX_EXTENDED;
        loop {
            if !is_header(&record) {
                return Err(damaged("a header fails its checksum"));
            }
            let header = Header::from_byte_slice(&record);
            let size = || number::field::<u64>(&header.as_old().size);
            match header.as_old().linkflag[0] {
                b'x' | b'X' => {
                    allowance = (allowance.checked_sub(size()?))
                        .ok_or_else(|| over_limit("a pax header", MAX_EXTENDED))?;
                    extended.parse(&self.read_whole(size()?)?)?;
                }
                b'g' => return self.read_global(size()?),
                b'L' => _ = extended.path.get_or_insert(self.read_name(size()?)?),
                b'K' => _ = extended.target.get_or_insert(self.read_name(size()?)?),
                _ => return self.read_entry(header, extended),
            }
            self.input.read_exact(&mut record)?;
        }
    }

    fn read_global(&mut self, size: u64) -> io::Result<()> {
        self.global_bytes = self.global_bytes.saturating_add(size);
        if self.global_bytes > MAX_GLOBAL {
            return Err(over_limit("a global pax header", MAX_GLOBAL));
        }
        let records = self.read_whole(size)?;
        self.global.parse(&records)
    }

    fn read_name(&mut self, size: u64) -> io::Result<Vec<u8>> {
        if size > MAX_PATH {
            return Err(over_limit("a path", MAX_PATH));
        }
        Ok(until_zero(&self.read_whole(size)?).to_vec())
    }

    /// Reads data whose size has been checked.
    fn read_whole(&mut self, size: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; (size as usize).next_multiple_of(RECORD)];
        self.input.read_exact(&mut bytes)?;
        bytes.truncate(size as usize);
        Ok(bytes)
    }

    fn skip(&mut self, bytes: u64) -> io::Result<()> {
        let skipped = io::copy(&mut self.input.by_ref().take(bytes), &mut io::sink())?;
        if skipped == bytes { Ok(()) } else { Err(ErrorKind::UnexpectedEof.into()) }
    }

    fn read_entry(&mut self, header: &Header, mut extended: Extended) -> io::Result<()> {
        let path = extended.sparse.path.take().or(extended.path.take());
        let path = path.unwrap_or_else(|| path_in(header));
        if path.len() as u64 > MAX_PATH {
            return Err(over_limit("a path", MAX_PATH));
        }
        self.place = Place::Within(path.clone());
        let old = header.as_old();
        let flag = old.linkflag[0];
        let size = match flag {
            // Some programs state a size for these, but store nothing.
            b'1' => extended.size.unwrap_or(0),
            b'2'..=b'6' => 0,
            _ => extended.size.map_or_else(|| number::field(&old.size), Ok)?,
        };
        let target = extended.target.take().unwrap_or_else(|| until_zero(&old.linkname).to_vec());
        let kind = self.kind_of(flag, &path)?;
        match kind {
            Some(Kind::File) => self.read_file(header, extended, &path, size)?,
            Some(kind) => {
                let inode = self.describe(kind, header, &extended, &path)?;
                self.feed.inode(&path, Imported { target, ..inode })?;
            }
            None if flag == b'1' => self.feed.link(&path, target)?,
            None => {}
        }
        if kind != Some(Kind::File) {
            self.skip(size)?;
        }
        self.skip(size.wrapping_neg() % RECORD as u64)?;
        self.place = Place::After(path);
        Ok(())
    }

    /// The inode that a type of header stands for, if any.
    fn kind_of(&self, flag: u8, path: &[u8]) -> io::Result<Option<Kind>> {
        let warn = |text| self.feed.progress.warn(path, text);
        Ok(Some(match flag {
            // v7 has no type for directories, and `D` is one from an incremental dump.
            0 | b'0' if path.ends_with(b"/") => Kind::Directory,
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
        let (size, runs) = extended.sparse.layout(header, stored, &mut self.input)?;
        self.feed.inode(path, Imported { size, ..inode })?;
        for run in runs {
            self.feed.data(run, |buffer, _| self.input.read_exact(buffer))?;
        }
        Ok(())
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
        let permissions = (number::field::<u64>(&old.mode)? & 0o7777) as u16;
        let mut inode = Imported::new(kind, permissions, mtime);
        inode.atime = extended.atime.unwrap_or(mtime);
        inode.uid = extended.uid.map_or_else(|| number::field(&old.uid), Ok)?;
        inode.gid = extended.gid.map_or_else(|| number::field(&old.gid), Ok)?;
        if matches!(kind, Kind::CharDevice | Kind::BlockDevice) {
            let (major, minor) = (&header.as_bytes()[329..337], &header.as_bytes()[337..345]);
            inode.rdev = device_number(
                extended.major.map_or_else(|| number::field(major), Ok)?,
                extended.minor.map_or_else(|| number::field(minor), Ok)?,
            )?;
        }
        for (name, value) in extended.xattrs()? {
            self.feed.keep_xattr(&mut inode.xattrs, path, &name, value);
        }
        if extended.has_nfs4_acl {
            self.feed.progress.warn(path, "leaving out an NFSv4 ACL");
        }
        acl::add_text_acls(&mut inode, extended).map(|()| inode)
    }
}
