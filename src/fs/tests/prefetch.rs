//! How often a reader must itself wait for a slow device, and what is fetched that nobody wants.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::thread::{self, ThreadId};

use super::*;
use crate::store::{BLOCK_SIZE, Block, BlockStore, Stats};
use crate::testing::instruments::{Call, Faults, When};
use crate::testing::rng;

/// A disk on which every read sleeps, side by side with any others.
struct Far {
    ram: Arc<Ram>,
    reader: ThreadId,
    /// The reads that the thread of the test has made itself.
    waits: AtomicU64,
}

impl BlockStore for Far {
    fn size(&self, ino: Ino) -> Result<u64> {
        self.ram.size(ino)
    }

    fn set_size(&self, ino: Ino, blocks: u64) -> Result<()> {
        self.ram.set_size(ino, blocks)
    }

    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        self.waits.fetch_add(u64::from(thread::current().id() == self.reader), SeqCst);
        thread::sleep(Duration::from_millis(3));
        self.ram.read(ino, run)
    }

    fn write(&self, ino: Ino, start: u64, blocks: &[Block]) -> Result<()> {
        self.ram.write(ino, start, blocks)
    }

    fn discard(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        self.ram.discard(ino, run)
    }

    fn sync(&self, ino: Ino) -> Result<()> {
        self.ram.sync(ino)
    }

    fn release(&self) -> Result<()> {
        self.ram.release()
    }

    fn add_stats(&self, stats: &mut Stats) {
        self.ram.add_stats(stats);
    }
}

/// Runs `work` on a cold volume. Returns the reader's own waits, and all the blocks that were read.
fn cost(ram: &Arc<Ram>, work: impl FnOnce(&Fs)) -> (u64, u64) {
    let far = Arc::new(Far { ram: ram.clone(), reader: thread::current().id(), waits: 0.into() });
    let fs = stack::open(far.clone(), &Options { read_only: true, ..Options::default() }).unwrap();
    let (waits, bytes) = (far.waits.load(SeqCst), fs.stats().device.bytes_read);
    work(&fs);
    fs.close().unwrap();
    (far.waits.load(SeqCst) - waits, (fs.stats().device.bytes_read - bytes) / BLOCK_SIZE as u64)
}

fn bytes_of(ino: Ino) -> Vec<u8> {
    ino.0.to_le_bytes().repeat(1000)
}

/// A volume of directories with files of two blocks each. Returns those too.
fn tree(directories: u32, each: u32) -> (Arc<Ram>, Vec<Ino>) {
    let (ram, mut files) = (formatted(256), Vec::new());
    let fs = open(ram.clone());
    let create = |dir, n: u32, kind| {
        fs.create(dir, format!("name-{n}").as_bytes(), &NewInode::new(kind, 0o755)).unwrap().ino
    };
    for n in 0..directories {
        let dir = create(ROOT, n, Kind::Directory);
        for n in 0..each {
            let file = create(dir, n, Kind::File);
            fs.write(file, 0, &bytes_of(file)).unwrap();
            files.push(file);
        }
    }
    fs.close().unwrap();
    (ram, files)
}

/// Goes through a tree in the order of its listings, as `find` does or, with `reads`, `tar`.
fn walk(fs: &Fs, dir: Ino, reads: bool) {
    for name in children(fs, dir).unwrap() {
        let attr = fs.lookup(dir, name.as_bytes()).unwrap();
        if attr.kind == Kind::Directory {
            walk(fs, attr.ino, reads);
        } else if reads {
            assert_eq!(contents(fs, attr.ino), bytes_of(attr.ino));
        }
    }
}

#[test]
fn a_walk_waits_for_few_of_its_directories() {
    let (ram, _) = tree(400, 4);
    let (waits, _) = cost(&ram, |fs| walk(fs, ROOT, false));
    assert!(waits < 100, "{waits} waits");
}

#[test]
fn reading_a_tree_waits_for_few_of_its_files() {
    for (directories, each) in [(20, 100), (1, 2000)] {
        let (ram, _) = tree(directories, each);
        let (waits, _) = cost(&ram, |fs| walk(fs, ROOT, true));
        assert!(waits < 500, "{waits} waits in {directories} directories");
    }
}

#[test]
fn a_short_file_takes_one_read_and_files_at_random_bring_few_others() {
    let ((ram, files), mut rng) = (tree(1, 12_000), rng());
    let (waits, blocks) = cost(&ram, |fs| {
        for _ in 0..100 {
            let file = files[rng.usize(..files.len())];
            assert_eq!(contents(fs, file), bytes_of(file));
        }
    });
    // Each also needs its inode and its entry, which makes five blocks.
    assert!(waits < 320 && blocks < 1500, "{waits} waits, {blocks} blocks");
}

#[test]
fn the_runs_of_one_read_and_the_pointer_blocks_of_one_walk_are_fetched_side_by_side() {
    let ram = formatted(128);
    let fs = open(ram.clone());
    let [scattered, sparse, filler] = ["a", "b", "c"].map(|name| new_file(&fs, name, b""));
    for page in 0..128 {
        fs.write(scattered, page * 4096, &[1; 4096]).unwrap();
        fs.write(sparse, page << 19, &[2; 4096]).unwrap();
        fs.write(filler, page << 17, &[3; 1 << 17]).unwrap();
        fs.commit().unwrap();
    }
    fs.close().unwrap();
    let (waits, _) = cost(&ram, |fs| assert_eq!(contents(fs, scattered), [1; 128 * 4096]));
    assert!(waits < 32, "{waits} waits for 128 runs");
    let (waits, _) = cost(&ram, |fs| {
        let extents = fs.pages.read(|txn| txn.extents(sparse, 0..1 << 14)).unwrap();
        assert_eq!(extents.len(), 128);
    });
    assert!(waits < 32, "{waits} waits for 128 pointer blocks");
}

#[test]
fn a_job_ends_at_the_first_error_of_the_device() {
    let (ram, files) = tree(1, 200);
    let disk = Faults::new(ram);
    let options = Options { read_only: true, cache: None, ..Options::default() };
    let fs = stack::open(disk.clone(), &options).unwrap();
    disk.fail(Call::Read, When::Always, libc::EIO);
    let (before, (done, ended)) = (disk.calls(Call::Read), std::sync::mpsc::channel());
    fs.pages.look_ahead(move |ahead| {
        ahead.prefetch(files.into_iter().map(|file| (file, 0..2)));
        done.send(()).unwrap();
    });
    ended.recv().unwrap();
    let reads = disk.calls(Call::Read) - before;
    assert!((1..10).contains(&reads), "{reads} reads");
}
