use std::cell::Cell;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;
use std::{fs, thread};

use nix::fcntl::{FcntlArg, fcntl};
use tempfile::NamedTempFile;

use super::*;
use crate::store::direct::Direct;
use crate::store::pins::{PinLocks, Pinning};
use crate::testing::conformance::{self, Subject, stamped};

fn image(blocks: u64) -> NamedTempFile {
    let image = NamedTempFile::new().unwrap();
    image.as_file().set_len(blocks * BLOCK_BYTES).unwrap();
    image
}

fn open(image: &NamedTempFile, access: Access) -> Passthrough {
    Passthrough::open(image.path(), access).unwrap()
}

#[track_caller]
fn assert_refused(path: &Path, access: Access, cause: &str) {
    let message = Passthrough::open(path, access).err().unwrap().to_string();
    assert!(message.starts_with(&escape_path(path)) && message.contains(cause), "{message}");
    assert!(!message.contains('\n'), "{message}");
}

#[test]
fn an_image_file_conforms() {
    conformance::check(Subject::Disk, || Arc::new(open(&image(0), Access::Write)));
}

#[test]
fn a_run_is_one_call_and_release_flushes_it() {
    let disk = open(&image(256), Access::Write);
    disk.write(DISK, 0, &stamped(0..256, 1)).unwrap();
    disk.read(DISK, 0..256).unwrap();
    disk.release().unwrap();
    let seen = *disk.stats.lock();
    assert_eq!((seen.reads, seen.writes, seen.flushes), (1, 1, 1));
    assert_eq!((seen.bytes_read, seen.bytes_written), (1 << 20, 1 << 20));
}

#[test]
fn discarding_gives_space_back_to_the_host() {
    let image = image(256);
    let disk = open(&image, Access::Write);
    let used = || image.as_file().metadata().unwrap().blocks();
    disk.write(DISK, 0, &stamped(0..256, 1)).unwrap();
    disk.sync(DISK).unwrap();
    let before = used();
    disk.discard(DISK, 1..256).unwrap();
    assert!(used() < before);
    assert_eq!(disk.read(DISK, 0..1).unwrap(), stamped(0..1, 1));
}

#[test]
fn a_reader_cannot_change_the_image() {
    let image = image(2);
    let disk = open(&image, Access::Read);
    assert!(disk.write(DISK, 0, &stamped(0..1, 1)).is_err());
    assert!(disk.discard(DISK, 0..1).is_err());
    assert!(disk.set_size(DISK, 1).is_err());
    disk.release().unwrap();
    assert_eq!(fs::read(image.path()).unwrap(), [0; 2 * BLOCK_SIZE]);
}

#[test]
fn an_image_cut_short_while_open_gives_an_error() {
    let image = image(4);
    let disk = open(&image, Access::Read);
    image.as_file().set_len(5000).unwrap();
    assert!(disk.read(DISK, 0..4).unwrap_err().to_string().contains("cut short"));
}

#[test]
fn a_partial_last_block_is_not_part_of_the_disk() {
    let image = image(0);
    fs::write(image.path(), [7; 5000]).unwrap();
    let disk = open(&image, Access::Write);
    assert_eq!(disk.size(DISK).unwrap(), 1);
    assert!(disk.set_size(DISK, u64::MAX).is_err());
    disk.set_size(DISK, 2).unwrap();
    assert!(disk.read(DISK, 1..2).unwrap()[0].is_zeros());
}

#[test]
fn a_failed_flush_is_final() {
    let mut disk = open(&image(1), Access::Write);
    // A pipe cannot be flushed.
    let pipe = File::from(nix::unistd::pipe().unwrap().1);
    let image = std::mem::replace(&mut disk.file, pipe);
    assert!(matches!(disk.sync(DISK), Err(Error::Flush { .. })));
    disk.file = image;
    assert!(matches!(disk.sync(DISK), Err(Error::Flush { .. })));
    assert!(matches!(disk.release(), Err(Error::Flush { .. })));
}

#[test]
fn what_is_not_an_image_is_refused_with_its_cause() {
    let dir = tempfile::tempdir().unwrap();
    let fifo = dir.path().join("fifo");
    nix::unistd::mkfifo(&fifo, nix::sys::stat::Mode::S_IRWXU).unwrap();
    for access in [Access::Read, Access::Write] {
        assert_refused(&dir.path().join("two\nlines"), access, "no such file");
        assert_refused(dir.path(), access, "is a directory");
        assert_refused(&fifo, access, "is a FIFO");
        assert_refused(&fifo.join("below"), access, "not a directory");
    }
}

#[test]
fn readers_share_an_image_and_keep_a_writer_out() {
    let image = image(1);
    let (_staying, leaving) = (open(&image, Access::Read), open(&image, Access::Read));
    leaving.finishing();
    drop(leaving);
    assert_refused(image.path(), Access::Write, "in use");
}

#[test]
fn a_writer_keeps_everybody_out() {
    let image = image(1);
    let _writer = open(&image, Access::Write);
    assert!(image.as_file().try_lock_shared().is_err());
    assert_refused(image.path(), Access::Read, "in use");
}

#[test]
fn a_finishing_writer_is_waited_for_while_a_plain_flock_is_not() {
    let (ending, busy) = (image(1), image(1));
    let writer = open(&ending, Access::Write);
    writer.finishing();
    busy.as_file().lock().unwrap();
    thread::scope(|scope| {
        let next = scope.spawn(|| open(&ending, Access::Write).read(DISK, 0..1).unwrap());
        // Two refusals outlast the grace period of the waiting thread.
        assert_refused(busy.path(), Access::Read, "in use");
        assert_refused(busy.path(), Access::Write, "in use");
        writer.write(DISK, 0, &stamped(0..1, 1)).unwrap();
        drop(writer);
        assert_eq!(next.join().unwrap(), stamped(0..1, 1));
    });
}

/// Whether another program could lock the whole image with `fcntl`.
fn could_lock(image: &NamedTempFile, kind: i32) -> bool {
    let whole = libc::flock { l_type: kind as i16, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    fcntl(image.reopen().unwrap(), FcntlArg::F_OFD_SETLK(&whole)).is_ok()
}

#[test]
fn an_image_is_locked_with_fcntl_too() {
    let (read, written) = (image(1), image(1));
    let _open = [open(&read, Access::Read), open(&written, Access::Write)];
    assert!(could_lock(&read, libc::F_RDLCK) && !could_lock(&read, libc::F_WRLCK));
    assert!(!could_lock(&written, libc::F_RDLCK));
}

#[test]
fn a_holder_of_whom_only_the_fcntl_lock_shows_keeps_a_writer_out() {
    let image = image(1);
    let far = open(&image, Access::Write);
    far.file.unlock().unwrap();
    assert_refused(image.path(), Access::Write, "in use");
}

#[test]
fn both_locks_or_neither_are_taken_whatever_the_host_makes_of_them() {
    use lock::Attempt::{Busy, Taken, Unsupported};
    let none = Unsupported(Errno::ENOLCK);
    // What others leave of the byte and of flock, whether our two clash, and what we end up holding.
    for (offered, clash, outcome, held) in [
        ([Taken, Taken], false, Taken, [true, true]),
        ([Taken, Taken], true, Taken, [false, true]),
        ([Busy, Taken], false, Busy, [false, false]),
        ([Taken, Busy], false, Busy, [false, false]),
        ([none, Taken], false, Taken, [false, true]),
        ([none, Busy], false, Busy, [false, false]),
        ([Taken, none], false, none, [true, false]),
        ([none, none], false, none, [false, false]),
    ] {
        let ours = &[Cell::new(false), Cell::new(false)];
        let lock = |which: usize| {
            move |take: bool| {
                let attempt = if clash && ours[1 - which].get() { Busy } else { offered[which] };
                ours[which].set(take && attempt == Taken);
                Ok(attempt)
            }
        };
        assert_eq!(lock::try_both(lock(0), lock(1)).unwrap(), outcome);
        assert_eq!(ours.each_ref().map(Cell::get), held, "{offered:?} {clash}");
    }
}

#[test]
fn direct_blocks_reach_the_image_with_or_without_a_second_descriptor() {
    for is_refused in [false, true] {
        let image = image(4);
        let mut disk = open(&image, Access::Write);
        disk.is_local = false;
        if is_refused {
            disk.direct.set(None).unwrap();
        }
        let [ours, theirs] = [1, 2].map(|version| stamped(2..3, version).remove(0));
        disk.write_direct(2, ours.clone()).unwrap();
        assert_eq!(fs::read(image.path()).unwrap()[2 * BLOCK_SIZE..][..BLOCK_SIZE], *ours);
        image.as_file().write_all_at(&*theirs, 2 * BLOCK_BYTES).unwrap();
        assert_eq!(disk.read_direct(2).unwrap(), theirs);
        assert!(disk.read_direct(4).is_err() && disk.write_direct(4, ours).is_err());
    }
}

#[test]
fn a_failed_direct_write_puts_the_unflushed_writes_in_doubt() {
    let image = image(4);
    let disk = open(&image, Access::Write);
    disk.direct.set(File::open(image.path()).ok()).unwrap();
    disk.write(DISK, 3, &stamped(3..4, 1)).unwrap();
    // The host loses the write, and tells only the heartbeat.
    image.as_file().write_all_at(&[0; BLOCK_SIZE], 3 * BLOCK_BYTES).unwrap();
    assert!(disk.write_direct(2, Block::zeros()).is_err());
    let is_stored = || fs::read(image.path()).unwrap()[3 * BLOCK_SIZE..] == *stamped(3..4, 1)[0];
    assert!(disk.sync(DISK).is_err() || is_stored());
}

#[test]
fn revalidating_finds_an_image_that_has_grown_or_was_replaced() {
    let (old, new) = (image(1), image(1));
    let disk = open(&old, Access::Write);
    old.as_file().set_len(3 * BLOCK_BYTES).unwrap();
    disk.revalidate().unwrap();
    assert_eq!(disk.size(DISK).unwrap(), 3);
    new.persist(old.path()).unwrap();
    assert!(disk.revalidate().unwrap_err().to_string().contains("was replaced"));
}

#[test]
fn an_image_that_is_replaced_before_its_lock_comes_is_refused() {
    let (old, new) = (image(1), image(1));
    new.persist(old.path()).unwrap();
    let error = lock::acquire(old.as_file(), old.path(), Access::Write, || None).unwrap_err();
    assert!(error.to_string().contains("was replaced"), "{error}");
}

#[test]
fn after_too_long_a_pause_nothing_changes() {
    let image = image(1);
    let disk = open(&image, Access::Write);
    disk.write(DISK, 0, &stamped(0..1, 1)).unwrap();
    disk.limit_pauses(std::time::Duration::ZERO);
    let write = disk.write(DISK, 0, &stamped(0..1, 2));
    for change in [write, disk.discard(DISK, 0..1), disk.set_size(DISK, 0)] {
        assert!(change.unwrap_err().is_interruption());
    }
    assert_eq!(fs::read(image.path()).unwrap(), *stamped(0..1, 1)[0]);
}

#[test]
fn a_pin_and_an_exclusion_of_one_snapshot_keep_each_other_out() {
    let image = image(1);
    let (writer, reader) =
        (open(&image, Access::Write), Passthrough::open_beside_writer(image.path()).unwrap());
    assert_eq!(reader.pin(1), Pinning::Taken);
    assert!(!writer.exclude(1..2) && !writer.exclude(0..u64::MAX) && writer.exclude(2..3));
    assert_eq!(reader.pin(2), Pinning::Excluded);
    writer.admit(2..3);
    assert_eq!(reader.pin(2), Pinning::Taken);
    drop(reader);
    assert!(writer.exclude(0..u64::MAX));
}

#[test]
fn a_lock_on_every_byte_is_told_from_an_exclusion() {
    let image = image(1);
    let whole =
        libc::flock { l_type: libc::F_WRLCK as i16, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    fcntl(image.as_file(), FcntlArg::F_OFD_SETLK(&whole)).unwrap();
    assert_eq!(Passthrough::open_beside_writer(image.path()).unwrap().pin(1), Pinning::Covered);
}
