//! The power is cut while many threads read, write, sync and delete, beside the volume's own.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::freeing::free_when_emptied;
use super::history::recording;
use crate::fs::tests::freeing::{STRIDE, scattered};
use crate::fs::tests::model::noise;
use crate::fs::tests::{assert_clean, children, contents, formatted, new_file, open, resolve};
use crate::fs::{Fs, ROOT, Rename, SetAttr};
use crate::layers::ram::Ram;
use crate::layers::slow::Slow;
use crate::testing::instruments::{Moment, Tape};
use crate::testing::{rng, rounds};
use crate::volume::stack::{self, Options};

const WRITERS: u64 = 6;
const VERSIONS: u64 = 12;
const LARGE: [&str; 2] = ["large-a", "large-b"];

/// Each version is longer than the last, so its length tells its number.
fn version(writer: u64, number: u64) -> Vec<u8> {
    noise(5000 + number as usize, writer << 32 | number)
}

/// Writes each version of a file, in place or by a rename, and tells `acknowledge` when it is synced.
fn write_versions(fs: &Fs, writer: u64, mut rng: fastrand::Rng, acknowledge: impl Fn(u64)) {
    let (name, draft) = (writer.to_string(), format!("{writer}.new"));
    for number in 1..=VERSIONS {
        let bytes = version(writer, number);
        if rng.bool() {
            new_file(fs, &draft, &bytes);
            fs.rename(ROOT, draft.as_bytes(), ROOT, name.as_bytes(), Rename::Replace).unwrap();
        } else {
            fs.write(resolve(fs, &name).unwrap(), 0, &bytes).unwrap();
        }
        let ino = resolve(fs, &name).unwrap();
        if rng.u8(..5) == 0 { fs.commit() } else { fs.fsync(ino, rng.bool()) }.unwrap();
        acknowledge(number);
        assert!(contents(fs, ino) == bytes);
    }
}

fn delete_large_files(fs: &Fs, mut rng: fastrand::Rng) {
    fs.unlink(ROOT, LARGE[0].as_bytes()).unwrap();
    fs.create_snapshot(b"s").unwrap();
    let size = Some(rng.u64(..300) * STRIDE);
    fs.setattr(resolve(fs, LARGE[1]).unwrap(), &SetAttr { size, ..SetAttr::default() }).unwrap();
    fs.unlink(ROOT, LARGE[1].as_bytes()).unwrap();
    fs.delete_snapshot(b"s").unwrap();
}

#[test]
fn readers_writers_and_deleters_at_once_survive() {
    let mut rng = rng();
    let ram = formatted(16);
    let fs = open(ram.clone());
    let empty = free_when_emptied(&fs, &[]);
    let steady = noise(2 << 20, 0);
    let steady_ino = new_file(&fs, "steady", &steady);
    (0..WRITERS).for_each(|writer| _ = new_file(&fs, &writer.to_string(), &version(writer, 0)));
    LARGE.iter().for_each(|name| _ = scattered(&fs, name, 300));
    fs.close().unwrap();
    let disks = [Ram::clone(&ram)];

    for round in 0..rounds(2, 100) {
        let (tape, acknowledged) = (&Tape::default(), &Mutex::new(Vec::new()));
        let mut disk = recording(&disks, tape).unwrap();
        if round % 2 == 1 {
            disk = Arc::new(Slow::new(disk, Duration::from_micros(100)));
        }
        let commit_interval = Duration::from_millis(5);
        let options = Options { commit_interval, cache_size: 2 << 20, ..Options::default() };
        let fs = stack::open(disk, &options).unwrap();
        std::thread::scope(|scope| {
            let fs = &fs;
            for writer in 0..WRITERS {
                let acknowledge = move |number| {
                    let time = tape.lock().len();
                    acknowledged.lock().push((time, writer, number));
                };
                let rng = rng.fork();
                scope.spawn(move || write_versions(fs, writer, rng, acknowledge));
            }
            for _ in 0..3 {
                scope.spawn(|| {
                    let mut bytes = Vec::new();
                    for (n, part) in steady.chunks(1 << 16).enumerate() {
                        fs.read(steady_ino, (n as u64) << 16, part.len(), &mut bytes).unwrap();
                        assert!(bytes == part && fs.usage().is_ok());
                    }
                });
            }
            delete_large_files(fs, rng.fork());
        });
        drop(fs);

        let acknowledged = acknowledged.lock();
        let judge = |moment: &Moment| {
            let disk = Arc::new(moment.cut(rng.usize(..4), &mut rng).remove(0));
            assert_clean(disk.clone());
            let fs = open(disk);
            for writer in 0..WRITERS {
                let found = contents(&fs, resolve(&fs, &writer.to_string()).unwrap());
                let number = found.len() as u64 - 5000;
                assert!(found == version(writer, number), "at {}", moment.time);
                let is_lost = |ack: &&(usize, u64, u64)| {
                    ack.0 <= moment.time && ack.1 == writer && ack.2 > number
                };
                assert_eq!(acknowledged.iter().find(is_lost), None, "at {}", moment.time);
            }
            let names = children(&fs, ROOT).unwrap();
            let names: Vec<&str> = names.iter().map(String::as_str).collect();
            assert_eq!(free_when_emptied(&fs, &names), empty, "at {}", moment.time);
            Ok::<(), ()>(())
        };
        Moment::each(&disks, &tape.lock(), judge).unwrap();
    }
}
