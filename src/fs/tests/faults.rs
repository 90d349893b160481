//! Faults that must stay with the file or the block that they hit.

use std::ops::Range;

use parking_lot::Mutex;

use super::model::noise;
use super::*;
use crate::Error;
use crate::format::layout::{FIXED_BLOCKS, both_copies, home};
use crate::format::pointer::Pointer;
use crate::fs::SetAttr;
use crate::layers::tree::disk::Disk;
use crate::layers::tree::superblock::Superblock;
use crate::layers::tree::walk;
use crate::store::{BLOCK_SIZE, Block, BlockStore, DISK};

/// A disk with a sector that cannot be read, on a host that is full until something is discarded.
struct Ailing {
    ram: Arc<Ram>,
    unreadable: u64,
    full: Mutex<bool>,
}

fn ailing(ram: &Arc<Ram>, unreadable: u64) -> Arc<Ailing> {
    Arc::new(Ailing { ram: ram.clone(), unreadable, full: Mutex::new(false) })
}

fn fail_if(condition: bool, errno: i32) -> Result<()> {
    if condition {
        Err(Error::io("disk", std::io::Error::from_raw_os_error(errno)))
    } else {
        Ok(())
    }
}

impl BlockStore for Ailing {
    fn size(&self, ino: Ino) -> Result<u64> {
        self.ram.size(ino)
    }
    fn set_size(&self, ino: Ino, blocks: u64) -> Result<()> {
        self.ram.set_size(ino, blocks)
    }
    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        fail_if(run.contains(&self.unreadable), libc::EIO).and_then(|()| self.ram.read(ino, run))
    }
    fn write(&self, ino: Ino, start: u64, blocks: &[Block]) -> Result<()> {
        fail_if(*self.full.lock(), libc::ENOSPC).and_then(|()| self.ram.write(ino, start, blocks))
    }
    fn discard(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        *self.full.lock() = false;
        self.ram.discard(ino, run)
    }
    fn sync(&self, ino: Ino) -> Result<()> {
        self.ram.sync(ino)
    }
    fn release(&self) -> Result<()> {
        Ok(())
    }
}

/// A volume with one file, and the address of that file's topmost block.
fn with_file(length: usize) -> (Arc<Ram>, Ino, u64) {
    let ram = formatted(256);
    let fs = open(ram.clone());
    let ino = new_file(&fs, "file", &noise(length, 0));
    fs.close().unwrap();
    let root = Superblock::load(&(ram.clone() as Store)).unwrap().root;
    let entry = walk::entry(&Disk::new(ram.clone(), &root), &root.table, ino).unwrap();
    let Pointer::Stored(top) = entry.root else { panic!("{entry:?}") };
    (ram, ino, top.addr.0)
}

#[test]
fn a_file_with_a_bad_pointer_block_can_be_copied_over() {
    for unreadable in [true, false] {
        let (ram, ino, top) = with_file(40_000);
        ram.write(DISK, top, &[Block::padded(b"junk")]).unwrap();
        let fs = open(ailing(&ram, if unreadable { top } else { u64::MAX }));
        fs.setattr(ino, &SetAttr { size: Some(0), ..SetAttr::default() }).unwrap();
        fs.write(ino, 0, &[1; 4096]).unwrap();
        fs.write(ino, 4096, &[1; 4096]).unwrap();
        fs.close().unwrap();
        assert_eq!(contents(&open(ram), ino), [1; 8192]);
    }
}

#[test]
fn a_group_whose_bitmap_is_lost_is_left_alone() {
    let (ram, ino, _) = with_file(40_000);
    for addr in [false, true].into_iter().flat_map(|second| both_copies(home(0, 0, second))) {
        ram.write(DISK, addr.0, &[Block::padded(b"junk")]).unwrap();
    }
    let fs = open(ram.clone());
    let other = new_file(&fs, "other", &noise(1 << 20, 1));
    fs.close().unwrap();
    let fs = open(ram);
    assert!(contents(&fs, ino) == noise(40_000, 0) && contents(&fs, other) == noise(1 << 20, 1));
}

#[test]
fn an_unreadable_block_costs_a_replay_only_what_lies_in_it() {
    let (ram, ino, data) = with_file(4096);
    let fs = open(ram.clone());
    fs.write(ino, 0, b"new").unwrap();
    fs.fsync(ino, true).unwrap();
    let crashed = |unreadable| ailing(&Arc::new(Ram::clone(&ram)), unreadable);

    let fs = open(crashed(FIXED_BLOCKS + 9));
    assert!(!fs.is_read_only() && contents(&fs, ino).starts_with(b"new"));
    assert!(open(crashed(FIXED_BLOCKS)).is_read_only());
    assert!(stack::open(crashed(data), &quiet()).is_err());
    let fs = stack::open(crashed(data), &Options { read_only: true, ..quiet() }).unwrap();
    assert_eq!(errno(fs.read(ino, 0, 1, &mut Vec::new())), libc::EIO);
}

#[test]
fn a_full_host_is_given_the_space_that_was_freed() {
    let (ram, ..) = with_file(1 << 20);
    let disk = ailing(&ram, u64::MAX);
    let fs = open(disk.clone());
    fs.unlink(ROOT, b"file").unwrap();
    fs.commit().unwrap();
    *disk.full.lock() = true;
    new_file(&fs, "other", b"x");
    assert_eq!(errno(fs.commit()), libc::ENOSPC);
    fs.commit().unwrap();
}

#[test]
fn a_block_that_arrived_garbled_is_read_again() {
    for pages in [1, 100] {
        let (ram, bytes) = (formatted(16), vec![7; pages * BLOCK_SIZE]);
        let fs = open(ram.clone());
        let ino = new_file(&fs, "file", &bytes);
        fs.close().unwrap();
        let good = [Block::padded(&bytes[..BLOCK_SIZE])];
        let addr = (0..).find(|&at| ram.read(DISK, at..at + 1).unwrap() == good).unwrap();

        let fs = open(ram.clone());
        ram.write(DISK, addr, &[Block::zeros()]).unwrap();
        assert_eq!(errno(fs.read(ino, 0, bytes.len(), &mut Vec::new())), libc::EIO);
        ram.write(DISK, addr, &good).unwrap();
        assert!(contents(&fs, ino) == bytes);
    }
}
