//! What read-ahead fetches, and what it gains on a slow disk.

use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::time::{Duration, Instant};

use super::*;
use crate::layers::slow::{self, Slow};
use crate::pages::TURNS;
use crate::store::BLOCK_SIZE;
use crate::testing::rng;

const PAGE: u64 = BLOCK_SIZE as u64;
const FILE_PAGES: u64 = 8192;

/// A disk with one file, each of whose pages is filled with the low byte of its number.
fn disk_with_a_file() -> (Arc<Ram>, Ino) {
    let ram = formatted(128);
    let fs = open(ram.clone());
    let ino = new_file(&fs, "file", b"");
    for page in 0..FILE_PAGES {
        fs.write(ino, page * PAGE, &[page as u8; BLOCK_SIZE]).unwrap();
    }
    fs.close().unwrap();
    (ram, ino)
}

fn read_pages(fs: &Fs, ino: Ino, first: u64, count: usize) {
    let mut bytes = Vec::new();
    fs.read(ino, first * PAGE, count * BLOCK_SIZE, &mut bytes).unwrap();
    assert_eq!((bytes.len(), bytes[0]), (count * BLOCK_SIZE, first as u8));
}

#[test]
fn sequential_reads_are_fetched_ahead() {
    let (ram, ino) = disk_with_a_file();
    let fs = stack::open(ram, &Options::default()).unwrap();
    (0..2).for_each(|turn| read_pages(&fs, ino, turn * 32, 32));
    // Only turns a hang into a failure.
    let patience = Instant::now() + Duration::from_secs(60);
    while fs.stats().pages.read_ahead < 64 {
        assert!(Instant::now() < patience, "nothing was fetched ahead");
        std::thread::yield_now();
    }
    // A backward read starts no further fetch, so any I/O would be the reader's own.
    let before = fs.stats().device;
    (64..128).rev().step_by(8).for_each(|page| read_pages(&fs, ino, page, 1));
    assert_eq!(fs.stats().device, before);
}

#[test]
fn a_reader_and_read_ahead_do_not_fetch_the_same_pages() {
    let (ram, ino) = disk_with_a_file();
    let disk = Arc::new(Slow::new(ram, Duration::from_millis(1)));
    let fs = stack::open(disk, &Options::default()).unwrap();
    (0..FILE_PAGES).step_by(256).for_each(|first| read_pages(&fs, ino, first, 256));
    let read = fs.stats().device.bytes_read / PAGE;
    assert!(read < FILE_PAGES + FILE_PAGES / 50, "{read} blocks");
}

#[test]
fn cached_reads_lookups_and_listings_take_no_exclusive_lock() {
    let (ram, ino) = disk_with_a_file();
    let fs = stack::open(ram, &Options::default()).unwrap();
    let read_all = || {
        (0..FILE_PAGES).step_by(32).for_each(|first| read_pages(&fs, ino, first, 32));
        assert_eq!(resolve(&fs, "file").unwrap(), ino);
        assert_eq!(children(&fs, ROOT).unwrap(), ["file"]);
    };
    // Only the second use makes all pages stay.
    (0..2).for_each(|_| read_all());
    let before = TURNS.get().0;
    read_all();
    assert!(before > 0 && TURNS.get().0 == before);
}

#[test]
fn random_reads_fetch_almost_nothing_extra() {
    let (ram, ino) = disk_with_a_file();
    let rng = rng();
    let [without, with] = [0, Options::default().read_ahead].map(|read_ahead| {
        let fs = stack::open(ram.clone(), &Options { read_ahead, ..Options::default() }).unwrap();
        let (before, mut rng) = (fs.stats().device.bytes_read, rng.clone());
        (0..2000).for_each(|_| read_pages(&fs, ino, rng.u64(..FILE_PAGES), 1));
        fs.stats().device.bytes_read - before
    });
    assert!(with <= without + without / 20, "{with} bytes against {without}");
}

#[test]
fn streams_see_what_was_written_amid_commits_syncs_and_eviction() {
    const PAGES: u64 = 1024;
    let (ram, ino) = disk_with_a_file();
    let disk = Arc::new(Slow::new(ram, Duration::from_micros(200)));
    let options = Options { cache_size: stack::MIN_CACHE_SIZE, ..Options::default() };
    let (fs, mut rng) = (stack::open(disk, &options).unwrap(), rng());
    // The second byte of each page counts its writes, from the value that the file began with.
    let writes: Vec<AtomicU8> = (0..PAGES).map(|_| AtomicU8::new(0)).collect();
    let write = || {
        for turn in 0..400 {
            let page = rng.u64(..PAGES);
            let count = writes[page as usize].load(SeqCst) + 1;
            fs.write(ino, page * PAGE + 1, &[count.wrapping_add(page as u8)]).unwrap();
            writes[page as usize].store(count, SeqCst);
            if turn % 4 == 0 { fs.commit() } else { fs.fsync(ino, true) }.unwrap();
        }
    };
    let stream = || {
        let mut bytes = Vec::new();
        for page in 0..PAGES {
            let least = writes[page as usize].load(SeqCst);
            fs.read(ino, page * PAGE, BLOCK_SIZE, &mut bytes).unwrap();
            assert_eq!(bytes[0], page as u8);
            assert!(bytes[1].wrapping_sub(page as u8) >= least, "page {page} is stale");
        }
    };
    std::thread::scope(|scope| {
        let writer = scope.spawn(write);
        while !writer.is_finished() {
            let other = scope.spawn(stream);
            stream();
            other.join().unwrap();
        }
    });
    stream();
}

#[test]
fn reading_does_not_drop_what_a_read_only_open_replayed() {
    let (ram, ino) = disk_with_a_file();
    let fs = open(ram.clone());
    fs.write(ino, 500 * PAGE + 1, b"logged").unwrap();
    fs.fsync(ino, false).unwrap();
    assert_eq!(fs.stats().tree.logged_syncs, 1);
    drop(fs);

    let options =
        Options { read_only: true, cache_size: stack::MIN_CACHE_SIZE, ..Options::default() };
    let (fs, mut bytes) = (stack::open(ram, &options).unwrap(), Vec::new());
    for _ in 0..2 {
        (0..1024).step_by(4).for_each(|first| read_pages(&fs, ino, first, 4));
        fs.read(ino, 500 * PAGE + 1, 6, &mut bytes).unwrap();
        assert_eq!(bytes, b"logged");
    }
}

#[test]
#[ignore = "a benchmark"]
fn benchmark_a_cold_sequential_read_on_the_slow_disk() {
    let (ram, ino) = disk_with_a_file();
    for pages in [4, 32] {
        for read_ahead in [0, Options::default().read_ahead] {
            let disk = Arc::new(Slow::new(ram.clone(), Duration::from_millis(2)));
            let options = Options { read_ahead, queue_depth: slow::DEPTH, ..Options::default() };
            let fs = stack::open(disk, &options).unwrap();
            let (before, began) = (fs.stats().device, Instant::now());
            (0..FILE_PAGES).step_by(pages).for_each(|first| read_pages(&fs, ino, first, pages));
            let (time, after) = (began.elapsed(), fs.stats().device);
            println!(
                "reads of {} KiB, read-ahead {} KiB: {time:.0?}, {} device reads, {} KiB",
                pages * 4,
                read_ahead >> 10,
                after.reads - before.reads,
                (after.bytes_read - before.bytes_read) >> 10,
            );
        }
    }
}

#[test]
#[ignore = "a benchmark"]
fn benchmark_the_exclusive_lock() {
    let (ram, ino) = disk_with_a_file();
    for pages in [1, 32] {
        let options = Options { read_ahead: 0, ..Options::default() };
        let fs = stack::open(ram.clone(), &options).unwrap();
        for pass in ["first", "second", "cached"] {
            let ((turns, held), began) = (TURNS.get(), Instant::now());
            for first in (0..FILE_PAGES).step_by(pages) {
                fs.read_shared(ino, first * PAGE, pages * BLOCK_SIZE).unwrap();
            }
            let reads = FILE_PAGES as u32 / pages as u32;
            println!(
                "{} KiB, {pass}: {:.2?} a read, with {:.2} exclusive holds of {:.2?} in all",
                pages * 4,
                began.elapsed() / reads,
                f64::from(TURNS.get().0 - turns) / f64::from(reads),
                (TURNS.get().1 - held) / reads,
            );
        }
    }
}
