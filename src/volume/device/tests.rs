//! Forks and readers of snapshots, on image files.

use std::fs;
use std::os::unix::fs::FileExt;

use tempfile::TempDir;

use super::*;
use crate::format::base::{BaseRecord, MAX_DEPTH};
use crate::format::layout::{BASE_RECORD, both_copies};
use crate::fs::Fs;
use crate::fs::tests::model::noise;
use crate::fs::tests::{new_file, quiet};
use crate::store::{BLOCK_SIZE, Block};
use crate::testing::rounds;
use crate::tools::fork::fork_with;
use crate::volume::stack::Options;
use crate::{ForkOptions, MakeOptions, Volume, fork, make};

/// A folder with the image `0`, which has one file.
struct Folder(TempDir);

impl Folder {
    fn new() -> Folder {
        let folder = Folder(TempDir::new().unwrap());
        make(&folder.images(0), &MakeOptions::default()).unwrap();
        let volume = folder.open(0).unwrap();
        volume.write("file", noise(9000, 0)).and(volume.close()).unwrap();
        folder
    }

    fn path(&self, number: u8) -> PathBuf {
        self.0.path().join(number.to_string())
    }

    fn images(&self, number: u8) -> Images {
        Images::new([self.path(number)])
    }

    fn open(&self, number: u8) -> Result<Volume> {
        Volume::open(&self.images(number), &quiet())
    }

    fn writer(&self) -> Fs {
        Device::open(&self.images(0), Access::Write).unwrap().open_fs(&quiet()).unwrap()
    }

    fn reader(&self, snapshot: &str) -> Result<Volume> {
        Volume::open(&self.images(0), &Options { snapshot: Some(snapshot.into()), ..quiet() })
    }

    fn fork(&self, base: u8, new: u8) -> Result<bool> {
        fork(&self.images(base), &self.path(new), &ForkOptions::default())
    }

    fn forge(&self, number: u8, edit: impl Fn(&mut BaseRecord)) {
        let file = fs::File::options().read(true).write(true).open(self.path(number)).unwrap();
        for at in both_copies(BASE_RECORD).map(|addr| addr.0 * BLOCK_SIZE as u64) {
            let mut block = Block::zeros();
            file.read_exact_at(block.make_mut(), at).unwrap();
            let mut record = BaseRecord::decode(&block).unwrap();
            edit(&mut record);
            file.write_all_at(&record.encode().unwrap()[..], at).unwrap();
        }
    }
}

#[track_caller]
fn assert_refused<T>(result: Result<T>, cause: &str) {
    let message = result.err().unwrap().to_string();
    assert!(message.contains(cause), "{message}");
}

/// How many reads this thread makes of the host during `work`.
fn reads_during(work: impl FnOnce()) -> u64 {
    let count = || {
        let text = fs::read_to_string("/proc/thread-self/io").unwrap();
        text.lines().find_map(|line| line.strip_prefix("syscr: ")?.parse::<u64>().ok()).unwrap()
    };
    let before = count();
    work();
    count() - before
}

#[test]
fn a_fork_and_its_base_go_their_own_ways() {
    let folder = Folder::new();
    assert!(folder.fork(0, 1).unwrap());
    let volumes = [0, 1].map(|number| folder.open(number).unwrap());
    assert!(volumes[1].read("file").unwrap() == noise(9000, 0));
    volumes[0].write("file", "base").and(volumes[1].write("new", "fork")).unwrap();
    volumes.into_iter().for_each(|volume| volume.close().unwrap());
    assert!(folder.open(0).unwrap().read("new").is_err());

    fs::rename(folder.path(0), folder.path(9)).unwrap();
    assert_refused(folder.open(1), "is missing");
    let found = Volume::open(&folder.images(1).base(folder.path(9)), &quiet()).unwrap();
    assert!(found.read("file").unwrap() == noise(9000, 0));
    assert_eq!(found.read("new").unwrap(), b"fork");
}

#[test]
fn each_base_of_a_chain_is_opened_once_whether_or_not_it_ends_well() {
    let folder = Folder::new();
    let unwritable = |_: Option<&[u8]>| Err(Error::Refused(libc::EROFS));
    for new in 1..=MAX_DEPTH {
        let (base, options) = (folder.images(new - 1), ForkOptions::default());
        assert!(!fork_with(&base, &folder.path(new), &options, &unwritable).unwrap());
    }
    assert_refused(folder.fork(MAX_DEPTH, 99), "chain of 16 forks");
    let read = || assert!(folder.open(MAX_DEPTH).unwrap().read("file").unwrap() == noise(9000, 0));
    assert!(reads_during(read) < 2000);

    // Each record gives two places, and both lead to a base that has changed.
    for new in 1..=MAX_DEPTH {
        fs::hard_link(folder.path(new - 1), folder.path(100 + new)).unwrap();
        folder.forge(new, |record| record.images[0][1] = folder.path(100 + new));
    }
    let volume = folder.open(0).unwrap();
    volume.write("file", "changed").and(volume.close()).unwrap();
    assert!(reads_during(|| assert_refused(folder.open(MAX_DEPTH), "has changed")) < 2000);
}

#[test]
fn a_fork_that_names_itself_as_its_base_is_refused() {
    let folder = Folder::new();
    folder.fork(0, 1).and(folder.fork(1, 2)).unwrap();
    let uuid = folder.images(1).uuid().unwrap();
    for depth in [1, 2, MAX_DEPTH] {
        let images = vec![[folder.path(1), folder.path(1)]];
        folder.forge(1, |it| (it.uuid, it.depth, it.images) = (uuid, depth, images.clone()));
        for number in [1, 2] {
            assert_refused(folder.open(number), "does not lead to an end");
        }
    }
}

#[test]
fn a_fork_pins_the_snapshot_that_is_held_and_not_a_later_one_like_it() {
    let folder = Folder::new();
    folder.fork(0, 1).unwrap();
    let writer = folder.writer();
    writer.create_snapshot(b"daily").unwrap();
    let _fork = folder.open(1).unwrap();
    writer.guard_deletion(b"daily", false).unwrap();
    assert_refused(writer.guard_deletion(&writer.snapshots()[0].name, true), "in use");
}

#[test]
fn a_snapshot_that_is_being_deleted_is_not_read() {
    let folder = Folder::new();
    let writer = folder.writer();
    writer.create_snapshot(b"doomed").unwrap();
    let excluded = writer.guard_deletion(b"doomed", false).unwrap();
    assert_refused(folder.reader("doomed"), "is being deleted");
    drop(excluded);
    assert!(folder.reader("doomed").unwrap().read("file").unwrap() == noise(9000, 0));
}

#[test]
fn a_reader_is_overtaken_by_commits_that_make_the_image_longer() {
    let folder = Folder::new();
    let writer = folder.writer();
    writer.create_snapshot(b"kept").unwrap();
    std::thread::scope(|scope| {
        let writing = scope.spawn(|| {
            for round in 0..rounds(30, 1000) {
                new_file(&writer, &round.to_string(), &noise(300_000, 1));
                writer.create_snapshot(b"brief").and(writer.delete_snapshot(b"brief")).unwrap();
            }
        });
        loop {
            assert!(folder.reader("kept").unwrap().read("file").unwrap() == noise(9000, 0));
            if writing.is_finished() {
                break;
            }
        }
    });
}
