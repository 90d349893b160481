//! Volumes with snapshots.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::assert_finds;
use super::image::{Image, stored};
use crate::Result;
use crate::format::Commit;
use crate::format::pointer::{Pointer, Stored};
use crate::format::snapshot::Snapshot;
use crate::fs::tests::model::noise;
use crate::fs::tests::{formatted, new_file, open};
use crate::fs::{Kind, NewInode, ROOT};
use crate::layers::tree::disk::Disk;
use crate::layers::tree::{Snapshots, walk};
use crate::store::{BLOCK_SIZE, Block, BlockStore, Ino, Store};
use crate::tools::check::finding::{Problem, Subject};
use crate::tools::check::{CheckOptions, check};

/// `/dir/file`, of four blocks. Block 0 changes after each snapshot, and block 1 after `two`.
pub const FILE: Ino = Ino(17);
/// `/gone`, which is deleted after `two`.
pub const GONE: Ino = Ino(18);
pub const NAMES: [&str; 3] = ["one", "two", "three"];

pub fn history() -> Image {
    let ram = formatted(16);
    let fs = open(ram.clone());
    let dir = fs.create(ROOT, b"dir", &NewInode::new(Kind::Directory, 0o755)).unwrap().ino;
    assert_eq!(fs.create(dir, b"file", &NewInode::new(Kind::File, 0o644)).unwrap().ino, FILE);
    fs.write(FILE, 0, &noise(4 * BLOCK_SIZE, 9)).unwrap();
    assert_eq!(new_file(&fs, "gone", &noise(9000, 8)), GONE);
    new_file(&fs, "still", &noise(9000, 7));
    for (seed, name) in (0..).zip(NAMES) {
        fs.create_snapshot(name.as_bytes()).unwrap();
        fs.write(FILE, 0, &noise(BLOCK_SIZE << usize::from(name == "two"), seed)).unwrap();
        if name == "two" {
            fs.unlink(ROOT, b"gone").unwrap();
        }
    }
    fs.close().unwrap();
    Image(ram)
}

impl Image {
    pub fn snapshots(&self) -> Snapshots {
        let root = self.root();
        Snapshots::read(&Disk::new(self.0.clone(), &root), &root).unwrap()
    }

    pub fn place_in(&self, rank: usize, ino: Ino, index: u64) -> Stored {
        let disk = Disk::new(self.0.clone(), &self.root());
        let file = walk::entry(&disk, &self.snapshots()[rank].table, ino).unwrap();
        *stored(&mut walk::pointer(&disk, &file, index).unwrap())
    }

    /// The list must have only one block.
    pub fn forge_snapshot(&self, rank: usize, change: impl FnOnce(&mut Snapshot)) {
        let mut snapshot = self.snapshots()[rank].clone();
        change(&mut snapshot);
        self.forge_root(|root| {
            self.forge_block(stored(&mut root.snapshots.root), |block| snapshot.put(block))
        });
    }
}

/// A disk that counts the reads of each block.
struct Tally(Store, Mutex<BTreeMap<u64, u32>>);

impl BlockStore for Tally {
    fn size(&self, ino: Ino) -> Result<u64> {
        self.0.size(ino)
    }
    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        run.clone().for_each(|addr| *self.1.lock().entry(addr).or_default() += 1);
        self.0.read(ino, run)
    }
    fn set_size(&self, _: Ino, _: u64) -> Result<()> {
        panic!("a check changes nothing")
    }
    fn write(&self, _: Ino, _: u64, _: &[Block]) -> Result<()> {
        panic!("a check writes nothing")
    }
    fn discard(&self, _: Ino, _: Range<u64>) -> Result<()> {
        panic!("a check discards nothing")
    }
    fn sync(&self, _: Ino) -> Result<()> {
        Ok(())
    }
    fn release(&self) -> Result<()> {
        Ok(())
    }
}

fn reads(image: &Image) -> BTreeMap<u64, u32> {
    let tally = Arc::new(Tally(image.0.clone(), Mutex::default()));
    let report = check(tally.clone(), &CheckOptions::default(), |_| {}).unwrap();
    assert!(report.is_clean() && report.used_blocks() == image.root().space.used, "{report}");
    tally.1.lock().clone()
}

#[test]
fn a_thousand_snapshots_add_no_read_of_a_shared_block() {
    let image = Image(formatted(64));
    let fs = open(image.0.clone());
    let still = new_file(&fs, "still", &noise(1 << 20, 0));
    let busy = new_file(&fs, "busy", &noise(1 << 20, 1));
    fs.close().unwrap();
    let most = *reads(&image).values().max().unwrap();
    let fs = open(image.0.clone());
    for number in 0..1000 {
        fs.create_snapshot(number.to_string().as_bytes()).unwrap();
        fs.write(busy, number % 256 * BLOCK_SIZE as u64, &number.to_le_bytes()).unwrap();
    }
    fs.close().unwrap();
    let reads = reads(&image);
    assert_eq!(reads.values().max(), Some(&most));
    assert_eq!(reads[&stored(&mut image.entry(still).root).addr.0], 1);
    for index in (0..256).step_by(32) {
        let places = [image.place_of(still, index), image.place_in(500, busy, index)];
        assert_eq!(places.map(|place| reads[&place.addr.0]), [1, 1]);
    }
}

#[test]
fn a_damaged_block_is_reported_once_by_its_newest_path() {
    for (rank, ino, index, path, others) in [
        (0, FILE, 0, "/.snapshots/one/dir/file (inode 17)", "checksum\n"),
        (0, GONE, 2, "/.snapshots/two/gone (inode 18)", "snapshot 'one' shares it\n"),
        (0, FILE, 3, "/dir/file (inode 17)", "snapshots 'one' to 'three' share it\n"),
    ] {
        let image = history();
        image.flip(image.place_in(rank, ino, index).addr);
        let report = image.check();
        let text = report.to_string();
        assert!(report.findings.len() == 1 && text.starts_with(path), "{text}");
        assert!(text.contains(others), "{text}");
    }
}

#[test]
fn the_bits_of_blocks_that_only_a_snapshot_holds_are_checked_exactly() {
    let image = history();
    let (first, leaked) = (image.place_in(0, FILE, 0).addr.0, 4000);
    image.forge_space(0, |bits| {
        [first, leaked].into_iter().for_each(|at| bits.make_mut()[at as usize / 8] ^= 1 << (at % 8))
    });
    let expected =
        [Problem::MarkedFree { first, count: 1 }, Problem::Leaked { first: leaked, count: 1 }];
    assert_eq!(image.problems(), expected.map(|problem| (Subject::FreeSpace, problem)));
}

#[test]
fn a_birth_that_would_free_a_shared_block_or_leak_another_is_found() {
    let newest = history().snapshots()[2].clone();
    for (slot, birth) in [(3, newest.commit.next()), (0, newest.commit), (3, newest.commit)] {
        let image = history();
        image.forge_pointer(FILE, slot, |pointer| stored(pointer).birth = birth);
        assert_finds!(image, Subject::table(newest.id), Problem::WrongSharing);
    }
}

#[test]
fn a_shared_block_must_keep_its_position() {
    let image = history();
    let (table, blocks) = (Subject::table(3), [2, 3].map(|index| image.place_of(FILE, index)));
    image.forge_pointer(FILE, 2, |pointer| *pointer = Pointer::Stored(blocks[1]));
    image.forge_pointer(FILE, 3, |pointer| *pointer = Pointer::Stored(blocks[0]));
    assert_finds!(image, table, Problem::WrongSharing);
}

#[test]
fn a_block_younger_than_its_snapshot_is_found() {
    let image = history();
    image.forge_snapshot(0, |first| first.commit = Commit(1));
    assert_finds!(image, Subject::table(1), Problem::WrongBirth { .. });
}

#[test]
fn a_slot_that_makes_no_sense_or_repeats_another_is_found() {
    let changes: [fn(&mut Snapshot); 5] = [
        |it| it.name = b"one".into(),
        |it| it.name = b"a/b".into(),
        |it| it.id = 1,
        |it| it.commit = Commit(1 << 40),
        |it| it.reserved = u64::MAX,
    ];
    for change in changes {
        let image = history();
        image.forge_snapshot(1, change);
        assert_finds!(image, Subject::SnapshotList, Problem::BadSnapshot { slot: 1, .. });
    }
}
