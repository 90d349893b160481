//! Random operations on so few names that several processes keep meeting.
//!
//! A byte is either zero or a function of its offset, so any read can be checked, whoever wrote it.

use std::fs::{self, File};
use std::io::{Error, Result};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use fastrand::Rng;
use libc::{EEXIST, EINVAL, ENOENT, ENOTEMPTY};
use rustix::fs::{CWD, FallocateFlags, RenameFlags, XattrFlags};

pub fn run(root: &Path, seed: u64, seconds: u64) -> Result<()> {
    let mut rng = Rng::with_seed(seed);
    let end = Instant::now() + Duration::from_secs(seconds);
    let (mut done, mut refused) = (0u64, 0u64);
    while Instant::now() < end {
        let (result, expected): (_, &[i32]) = match rng.u8(..10) {
            0..2 => (change_directory(root, &mut rng), &[ENOENT, EEXIST, ENOTEMPTY, EINVAL]),
            2..6 => (change_name(root, &mut rng), &[ENOENT, EEXIST]),
            _ => (use_file(root, &mut rng), &[ENOENT]),
        };
        match result {
            Ok(()) => done += 1,
            Err(error) if error.raw_os_error().is_some_and(|code| expected.contains(&code)) => {
                refused += 1;
            }
            Err(error) => return Err(error),
        }
    }
    println!("{done} done, {refused} refused");
    Ok(())
}

fn any_directory(root: &Path, depth: usize, rng: &mut Rng) -> PathBuf {
    (0..depth).fold(root.to_owned(), |path, _| path.join(format!("d{}", rng.u8(..3))))
}

fn any_file(root: &Path, rng: &mut Rng) -> PathBuf {
    any_directory(root, rng.usize(..3), rng).join(format!("f{}", rng.u8(..6)))
}

fn change_directory(root: &Path, rng: &mut Rng) -> Result<()> {
    let [one, other] = [(); 2].map(|()| any_directory(root, rng.usize(1..3), rng));
    match rng.u8(..8) {
        0..4 => fs::create_dir(one),
        4 => fs::remove_dir_all(one),
        5 => fs::rename(one, other),
        6 => fs::read_dir(one)?.try_for_each(|entry| entry.map(drop)),
        _ => fs::remove_dir(one),
    }
}

fn change_name(root: &Path, rng: &mut Rng) -> Result<()> {
    let [one, other] = [(); 2].map(|()| any_file(root, rng));
    match rng.u8(..4) {
        0 => fs::remove_file(one),
        1 => fs::hard_link(one, other),
        2 => fs::rename(one, other),
        _ => Ok(rustix::fs::renameat_with(CWD, one, CWD, other, RenameFlags::EXCHANGE)?),
    }
}

fn use_file(root: &Path, rng: &mut Rng) -> Result<()> {
    let path = any_file(root, rng);
    let file = File::options().read(true).write(true).create(true).truncate(false).open(&path)?;
    // The file may have lost its name by now, which is no excuse for any error.
    change_contents(&file, rng)
        .map_err(|error| Error::other(format!("{}: {error}", path.display())))
}

fn change_contents(file: &File, rng: &mut Rng) -> Result<()> {
    let scale = [100, 10_000, 300_000][rng.usize(..3)];
    let (offset, length) = (rng.u64(..scale), rng.u64(1..scale));
    let mut bytes: Vec<u8> = (offset..offset + length).map(byte_at).collect();
    let allocate = |flags| Ok(rustix::fs::fallocate(file, flags, offset, length)?);
    match rng.u8(..32) {
        0 => file.sync_all(),
        1 => file.sync_data(),
        2..5 => file.set_len(offset),
        5..7 => allocate(FallocateFlags::empty()),
        7..9 => allocate(FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE),
        9..11 => {
            bytes.truncate(2000);
            Ok(rustix::fs::fsetxattr(file, "user.churn", &bytes, XattrFlags::empty())?)
        }
        11..24 => file.write_all_at(&bytes, offset),
        _ => {
            let count = file.read_at(&mut bytes, offset)?;
            let mut read = (offset..).zip(&bytes[..count]);
            match read.find(|&(at, &byte)| byte != 0 && byte != byte_at(at)) {
                Some((at, _)) => Err(Error::other(format!("a wrong byte at {at}"))),
                None => Ok(()),
            }
        }
    }
}

fn byte_at(offset: u64) -> u8 {
    (offset % 251) as u8 + 1
}
