//! Extracts to a pax stream.
//!
//! A header cannot be taken back, so a file is read to its end before its header is written. If it
//! then fails on the second reading, the stream stops short, which its reader will notice.

use std::io::Write;
use std::ops::Range;

use tar::EntryType;

use super::contents::{read_run, runs};
use super::pax::{BLOCK, Body, Dialect, headers};
use super::{Failure, Observer, Sink, TreeMember, about, output_error};
use crate::Result;
use crate::fs::{Attr, Fs, Kind};
use crate::store::Ino;
use crate::tools::links::Links;

/// An archive is a whole number of these.
const RECORD: usize = 20 * BLOCK;

pub(crate) struct Archive<'a> {
    fs: &'a Fs,
    out: &'a mut dyn Write,
    observer: &'a dyn Observer,
    dialect: Dialect,
    written: u64,
    links: Links<Ino, Vec<u8>>,
}

/// What the first reading of a file found.
#[derive(Default)]
struct DataMap {
    runs: u64,
    data_bytes: u64,
    /// The length of the runs' lines in a sparse map.
    map_bytes: u64,
}

fn map_lines(run: &Range<u64>) -> String {
    format!("{}\n{}\n", run.start, run.end - run.start)
}

fn data_map(fs: &Fs, attr: &Attr) -> Result<DataMap> {
    let mut data_map = DataMap::default();
    for run in runs(fs, attr) {
        let run = run?;
        data_map.runs += 1;
        data_map.data_bytes += run.end - run.start;
        data_map.map_bytes += map_lines(&run).len() as u64;
        read_run(fs, attr, run, |_, _| Ok(()))?;
    }
    Ok(data_map)
}

impl<'a> Archive<'a> {
    pub fn new(fs: &'a Fs, out: &'a mut dyn Write, observer: &'a dyn Observer) -> Self {
        Archive { fs, out, observer, dialect: Dialect::Gnu, written: 0, links: Links::default() }
    }

    pub(super) fn in_dialect(self, dialect: Dialect) -> Self {
        Archive { dialect, ..self }
    }

    pub(super) fn finish(&mut self) -> Result<()> {
        self.write(&[0; 2 * BLOCK])?;
        self.pad_to(RECORD)
    }

    fn write(&mut self, bytes: &[u8]) -> Result<()> {
        self.written += bytes.len() as u64;
        self.out.write_all(bytes).map_err(output_error)
    }

    fn pad_to(&mut self, unit: usize) -> Result<()> {
        let missing = self.written.next_multiple_of(unit as u64) - self.written;
        self.write(&[0; RECORD][..missing as usize])
    }

    fn write_headers(&mut self, member: &TreeMember<'_>, body: Body<'_>) -> Result<()> {
        let slash: &[u8] = if member.attr.kind == Kind::Directory { b"/" } else { b"" };
        self.write(&headers(member, &[b".", member.path, slash].concat(), body, self.dialect))
    }

    /// Writes a file with its holes as zeros, and reads it only once.
    pub(super) fn write_dense(&mut self, member: &TreeMember<'_>) -> Result<()> {
        self.write_headers(member, Body::Dense)?;
        read_run(self.fs, &member.attr, 0..member.attr.size, |_, bytes| self.write(bytes))?;
        self.pad_to(BLOCK)
    }

    fn write_file(&mut self, member: &TreeMember<'_>, data_map: &DataMap) -> Result<()> {
        let (fs, attr) = (self.fs, &member.attr);
        if data_map.data_bytes == attr.size {
            self.write_headers(member, Body::Dense)?;
        } else {
            // An empty run at the end makes GNU tar give the file its size.
            let (first, last) =
                (format!("{}\n", data_map.runs + 1), map_lines(&(attr.size..attr.size)));
            let map_bytes = (first.len() + last.len()) as u64 + data_map.map_bytes;
            let stored = map_bytes.next_multiple_of(BLOCK as u64) + data_map.data_bytes;
            self.write_headers(member, Body::Sparse(stored))?;
            self.write(first.as_bytes())?;
            runs(fs, attr).try_for_each(|run| self.write(map_lines(&run?).as_bytes()))?;
            self.write(last.as_bytes())?;
            self.pad_to(BLOCK)?;
        }
        for run in runs(fs, attr) {
            read_run(fs, attr, run?, |_, bytes| {
                self.observer.copied(bytes.len() as u64);
                self.write(bytes)
            })?;
        }
        self.pad_to(BLOCK)
    }
}

impl Sink for Archive<'_> {
    fn enter(&mut self, member: &TreeMember<'_>) -> Result<(), Failure> {
        self.write_headers(member, Body::None(EntryType::Directory)).map_err(Failure::Fatal)
    }

    fn add(&mut self, member: &TreeMember<'_>) -> Result<(), Failure> {
        let attr = &member.attr;
        if let Some((first, _)) = self.links.meet(attr.ino) {
            let body = Body::Link(EntryType::Link, &first);
            return self.write_headers(member, body).map_err(Failure::Fatal);
        }
        let written = match attr.kind {
            Kind::File if self.dialect == Dialect::Oci => {
                self.write_dense(member).map_err(|error| about(member.path, &error))
            }
            Kind::File => {
                let data_map = data_map(self.fs, attr)?;
                self.write_file(member, &data_map).map_err(|error| about(member.path, &error))
            }
            Kind::Symlink => {
                self.write_headers(member, Body::Link(EntryType::Symlink, &member.target))
            }
            Kind::Fifo => self.write_headers(member, Body::None(EntryType::Fifo)),
            Kind::CharDevice => self.write_headers(member, Body::None(EntryType::Char)),
            Kind::BlockDevice => self.write_headers(member, Body::None(EntryType::Block)),
            _ => {
                self.observer.warned(member.path, "left out, as a tar cannot hold a socket");
                return Ok(());
            }
        };
        if attr.links > 1 {
            self.links.remember(attr.ino, attr.links.into(), [b".", member.path].concat());
        }
        written.map_err(Failure::Fatal)
    }

    fn leave(&mut self, member: &TreeMember<'_>) -> Result<()> {
        if member.path.is_empty() { self.finish() } else { Ok(()) }
    }
}
