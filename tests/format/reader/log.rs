//! "The intent log": lays its patches over the live files.

use super::bytes::{BLOCK, int};
use super::disk::Disk;
use super::file::File;
use std::collections::BTreeMap;
use std::ops::Range;

pub fn replay(disk: &Disk, log: Range<u64>, nonce: u64, files: &mut BTreeMap<u64, File>) {
    if nonce == 0 {
        return;
    }
    let valid = |at: u64| {
        let first = disk.block(at);
        let blocks = int(&first, 40, 4);
        if int(&first, 16, 8) != nonce || !(1..=256).contains(&blocks) || at + blocks > log.end {
            return None;
        }
        let record = (at..at + blocks).map(|at| disk.block(at)).collect::<Vec<_>>().concat();
        let is_sound = int(&record, 8, 8) == disk.log_checksum(&record[16..]);
        (record.starts_with(b"STRALOG1") && is_sound).then_some(record)
    };

    let (mut at, mut sequence) = (log.start, 1);
    while at < log.end {
        let Some(record) = valid(at).filter(|record| int(record, 24, 8) == sequence) else { break };
        apply(&record, files);
        disk.note("log record");
        disk.features.note_if(record.len() > BLOCK, "log record of several blocks");
        disk.features.note_if(int(&record, 48 + 18, 2) == 220, "log record of fdatasync");
        at += (record.len() / BLOCK) as u64;
        sequence += 1;
    }
    assert!((at..log.end).filter_map(valid).all(|later| int(&later, 32, 8) < sequence));
}

fn apply(record: &[u8], files: &mut BTreeMap<u64, File>) {
    let mut rest = &record[48..];
    for _ in 0..int(record, 44, 4) {
        let (offset, length) = (int(rest, 16, 2) as usize, int(rest, 18, 2) as usize);
        let (file, index) = (files.entry(int(rest, 0, 8)).or_default(), int(rest, 8, 8));
        file.reserved.remove(&index);
        let block = file.stored.entry(index).or_insert_with(|| vec![0; BLOCK]);
        block[offset..][..length].copy_from_slice(&rest[20..][..length]);
        rest = &rest[20 + length..];
    }
    assert!(rest.iter().all(|&byte| byte == 0));
}
