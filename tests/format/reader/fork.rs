//! "Forks": the record that names a fork's base.

use super::bytes::{int, is_sealed, is_zero};
use super::disk::Disk;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

pub struct BaseRecord {
    pub uuid: Vec<u8>,
    pub table: Vec<u8>,
    pub depth: u8,
    /// Empty for the live files.
    pub snapshot: Vec<u8>,
    pub images: Vec<PathBuf>,
}

impl BaseRecord {
    /// `directory` holds the fork.
    pub fn read(disk: &Disk, directory: &Path) -> BaseRecord {
        let record = disk.block(5);
        assert!(is_sealed(&record, b"STRABASE") && record == disk.block(21));
        let mut rest = &record[98..];
        let mut text = || {
            let length = int(rest, 0, 2) as usize;
            OsStr::from_bytes(&rest.split_off(..2 + length).unwrap()[2..])
        };
        let snapshot = text().as_bytes().to_vec();
        let images = (0..record[97]).map(|_| {
            let (relative, absolute) = (Path::new(text()), Path::new(text()));
            assert!(relative.is_relative() && absolute.is_absolute());
            directory.join(relative)
        });
        let images: Vec<_> = images.collect();
        assert!(is_zero(rest));

        let depth = record[96];
        assert!((1..=16).contains(&depth));
        disk.features.note(&format!("fork of depth {depth}"));
        disk.features.note_if(snapshot.is_empty(), "fork of live files");
        disk.features.note_if(images.len() > 1, "fork of a span");
        let (uuid, table) = (record[16..32].to_vec(), record[32..96].to_vec());
        BaseRecord { uuid, table, depth, snapshot, images }
    }
}
