//! Where the stored bytes of a file belong. A sparse file has a map, in one of four forms:
//!
//! | Format  | The map lies                                                   |
//! | ------- | -------------------------------------------------------------- |
//! | old GNU | in the header, and in records between it and the data          |
//! | pax 0.0 | in repeated `GNU.sparse.offset` and `GNU.sparse.numbytes` keys |
//! | pax 0.1 | in `GNU.sparse.map`, with commas                               |
//! | pax 1.0 | at the start of the data: a count, then a number to a line     |

use std::io::{self, Read};
use std::ops::Range;

use tar::{GnuExtSparseHeader, GnuSparseHeader, Header};

use super::number::{decimal, field};
use super::{RECORD, damaged, unsupported};

const MAX_RUNS: usize = 1 << 21;
/// The digits of the largest number.
const MAX_LINE: usize = 20;

#[derive(Clone, Default)]
pub(super) struct Sparse {
    /// The real name, where the header has a made-up one.
    pub path: Option<Vec<u8>>,
    size: Option<u64>,
    map_is_in_data: bool,
    /// Offsets and lengths in turn.
    map: Vec<u64>,
}

fn malformed() -> io::Error {
    damaged("the map of a sparse file is malformed")
}

impl Sparse {
    /// Takes in a pax record, whose key has lost its `GNU.sparse.`.
    pub fn set(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        match (key, value) {
            (b"name", _) => self.path = Some(value.to_vec()),
            (b"size" | b"realsize", _) => self.size = Some(decimal(value)?),
            (b"major", b"0" | b"1") => self.map_is_in_data = value == b"1",
            (b"major", _) => {
                return Err(unsupported("a sparse format is unknown; archive with version 1.0"));
            }
            (b"offset" | b"numbytes", _) => self.push(decimal(value)?)?,
            (b"map", [_, ..]) => {
                for number in value.split(|&byte| byte == b',') {
                    self.push(decimal(number)?)?;
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn push(&mut self, number: u64) -> io::Result<()> {
        if self.map.len() == 2 * MAX_RUNS {
            let problem = format!("a sparse file has over {MAX_RUNS} runs; archive it whole");
            return Err(unsupported(problem));
        }
        self.map.push(number);
        Ok(())
    }

    /// The file's size and its runs of data, which `input` then holds one after the other. They
    /// and any map that is part of the data add up to `stored`.
    pub fn layout(
        &mut self,
        header: &Header,
        mut stored: u64,
        input: &mut impl Read,
    ) -> io::Result<(u64, Vec<Range<u64>>)> {
        if header.entry_type().is_gnu_sparse() {
            self.read_old_map(header, input)?;
        } else if self.map_is_in_data {
            self.read_map_in_data(input, &mut stored)?;
        } else if self.size.is_none() && self.map.is_empty() {
            (self.size, self.map) = (Some(stored), vec![0, stored]);
        }
        self.runs(stored).ok_or_else(malformed)
    }

    fn runs(&self, mut stored: u64) -> Option<(u64, Vec<Range<u64>>)> {
        let (size, (pairs, odd)) = (self.size?, self.map.as_chunks());
        let (mut runs, mut end) = (Vec::new(), 0);
        for &[offset, length] in pairs.iter().filter(|pair| pair[1] > 0) {
            end = offset.checked_add(length).filter(|&new| end <= offset && new <= size)?;
            stored = stored.checked_sub(length)?;
            runs.push(offset..end);
        }
        (stored == 0 && odd.is_empty()).then_some((size, runs))
    }

    fn read_old_map(&mut self, header: &Header, input: &mut impl Read) -> io::Result<()> {
        let foreign = || unsupported("a sparse format is unknown; archive with GNU tar or bsdtar");
        let header = header.as_gnu().ok_or_else(foreign)?;
        self.size = Some(field(&header.realsize)?);
        self.push_old(&header.sparse)?;
        let mut goes_on = header.isextended != [0];
        while goes_on {
            let mut record = GnuExtSparseHeader::new();
            input.read_exact(record.as_mut_bytes())?;
            self.push_old(&record.sparse)?;
            goes_on = record.isextended != [0];
        }
        Ok(())
    }

    fn push_old(&mut self, runs: &[GnuSparseHeader]) -> io::Result<()> {
        for run in runs.iter().take_while(|run| run.numbytes[0] != 0) {
            self.push(field(&run.offset)?)?;
            self.push(field(&run.numbytes)?)?;
        }
        Ok(())
    }

    fn read_map_in_data(&mut self, input: &mut impl Read, stored: &mut u64) -> io::Result<()> {
        let (mut record, mut line, mut count) = ([0; RECORD], Vec::new(), None);
        loop {
            *stored = stored.checked_sub(RECORD as u64).ok_or_else(malformed)?;
            input.read_exact(&mut record)?;
            for byte in record {
                match (byte, count) {
                    (b'\n', None) => count = Some(decimal::<usize>(&std::mem::take(&mut line))?),
                    (b'\n', _) => self.push(decimal(&std::mem::take(&mut line))?)?,
                    _ if line.len() == MAX_LINE => return Err(malformed()),
                    _ => line.push(byte),
                }
                if count == Some(self.map.len() / 2) {
                    return Ok(());
                }
            }
        }
    }
}
