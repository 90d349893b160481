//! What read-ahead fetches, and what it gains on a slow disk.

use std::time::{Duration, Instant};

use super::*;
use crate::slow::{self, Slow};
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
