//! Holds docs/internals/format.md, the frozen images and today's programs to one format.

mod listing;
mod reader;

use reader::{BLOCK, Volume};
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use tempfile::TempDir;

const FROZEN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/frozen");
const PASSPHRASE: &str = include_str!("../frozen/passphrase").trim_ascii_end();
const SECOND_PASSPHRASE: &str = include_str!("../frozen/second-passphrase").trim_ascii_end();

fn paths_in(directory: impl AsRef<Path>) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path())
}

/// Unpacks a frozen volume, named as `SET/NAME`, and gives its images without those of its bases.
fn thaw(name: &str) -> (TempDir, Vec<PathBuf>) {
    let directory = TempDir::new().unwrap();
    let archive = File::open(format!("{FROZEN}/{name}.tar.zst")).unwrap();
    tar::Archive::new(zstd::Decoder::new(archive).unwrap()).unpack(&directory).unwrap();
    let is_own = |path: &PathBuf| path.file_name().unwrap().as_bytes().starts_with(b"img");
    let images = paths_in(&directory).filter(is_own).collect();
    (directory, images)
}

fn read(images: &[PathBuf]) -> Volume {
    reader::read(images, PASSPHRASE)
}

fn assert_listed(name: &str, volume: &Volume) {
    let found = listing::of_volume(volume);
    let listed = fs::read_to_string(format!("{FROZEN}/{name}.txt")).unwrap();
    found.iter().zip(listed.lines()).for_each(|(found, listed)| assert_eq!(found, listed));
    assert_eq!(found.len(), listed.lines().count(), "the lines of {name}");
}

/// Reads every volume of a set, and must meet exactly the features that the set lists.
fn assert_set_is_read(set: &str) {
    let mut used = BTreeSet::new();
    for path in paths_in(format!("{FROZEN}/{set}")) {
        if path.extension().is_some_and(|extension| extension == "txt") {
            let name = format!("{set}/{}", path.file_stem().unwrap().display());
            println!("volume {name}");
            let volume = read(&thaw(&name).1);
            assert_listed(&name, &volume);
            used.extend(volume.features);
        }
    }
    let listed = fs::read_to_string(format!("{FROZEN}/{set}/features")).unwrap();
    assert_eq!(used, listed.lines().map(str::to_owned).collect());
}

#[test]
fn the_document_is_enough_to_read_the_volumes_of_the_first_release() {
    assert_set_is_read("1");
}

#[test]
fn the_document_is_enough_to_read_the_volumes_of_release_0_2() {
    assert_set_is_read("1-release-0.2");
}

#[test]
fn the_members_of_a_span_are_read_in_any_order() {
    for name in ["1/span", "1-release-0.2/encrypted_span"] {
        let (_directory, mut images) = thaw(name);
        for _ in 0..2 {
            for _ in 0..images.len() {
                images.rotate_left(1);
                assert_listed(name, &read(&images));
            }
            images.reverse();
        }
    }
}

#[test]
fn the_second_passphrase_opens_the_same_volume() {
    let name = "1-release-0.2/encrypted";
    assert_listed(name, &reader::read(&thaw(name).1, SECOND_PASSPHRASE));
}

#[test]
#[should_panic(expected = "no slot has this passphrase")]
fn the_reader_needs_the_right_passphrase() {
    reader::read(&thaw("1-release-0.2/encrypted_fork").1, SECOND_PASSPHRASE);
}

#[test]
fn an_orphan_keeps_its_contents() {
    let live = read(&thaw("1/crashed").1).live;
    let orphans = live.orphans.iter().map(|n| &live.nodes[n].inode);
    let files = orphans.filter(|inode| inode.kind == reader::REGULAR);
    assert_eq!(files.map(|inode| inode.contents()).collect::<Vec<_>>(), [b"orphan\n".repeat(1000)]);
}

#[test]
#[should_panic(expected = "the checksum at (File(")]
fn the_reader_notices_a_flipped_bit() {
    let (_directory, images) = thaw("1/files");
    let mut bytes = fs::read(&images[0]).unwrap();
    for block in bytes.chunks_mut(BLOCK).filter(|block| block.starts_with(b"one-block 1\n")) {
        block[100] ^= 1;
    }
    fs::write(&images[0], bytes).unwrap();
    read(&images);
}

fn run(program: &str, directory: &Path, arguments: &str) {
    let output = Command::new(program).args(arguments.split(' ')).current_dir(directory).output();
    let output = output.unwrap();
    assert!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
}

/// An image with that many frames is too large to freeze.
#[test]
fn frames_go_round_the_fixed_blocks_of_the_second_group() {
    let directory = TempDir::new().unwrap();
    let mut noise = vec![0; 129 << 20];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    fs::create_dir(directory.path().join("tree")).unwrap();
    fs::write(directory.path().join("tree/noise"), &noise).unwrap();
    run(env!("CARGO_BIN_EXE_mkfs-stratafs"), directory.path(), "--compress=lz4 --from tree img");

    let volume = read(&[directory.path().join("img")]);
    assert!(volume.features.contains("frames past the first group") && volume.has_recent_spare);
    assert!(volume.live.look_up("noise").unwrap().inode.contents() == noise);
}

#[test]
fn todays_programs_write_what_the_document_says() {
    let directory = TempDir::new().unwrap();
    let path = |name: &str| directory.path().join(name);
    let contents = |n: usize| format!("{n} ").repeat(n * 7).into_bytes();
    fs::create_dir_all(path("tree/many")).unwrap();
    (0..400).for_each(|n| fs::write(path(&format!("tree/many/{n}")), contents(n)).unwrap());
    File::create(path("tree/sparse")).unwrap().write_all_at(b"far", 1 << 33).unwrap();
    fs::hard_link(path("tree/many/9"), path("tree/again")).unwrap();
    symlink("many/9", path("tree/link")).unwrap();

    let uuid = "00010203-0405-0607-0809-0a0b0c0d0e0f";
    let make = format!("--size 16M --label today --uuid {uuid} --from tree a");
    run(env!("CARGO_BIN_EXE_mkfs-stratafs"), directory.path(), &make);
    for command in [
        "snapshot create a first",
        "snapshot create a second",
        "snapshot delete a first",
        "add-member --size 4M a b",
        "resize --member b a 200M",
    ] {
        run(env!("CARGO_BIN_EXE_stratafs"), directory.path(), command);
    }

    let volume = read(&[path("b"), path("a")]);
    assert_eq!((&volume.label[..], volume.blocks), (&b"today"[..], 200 * 256));
    assert!(volume.has_recent_spare);
    assert_eq!(volume.uuid, Vec::from_iter(0..16));
    assert_eq!(Vec::from_iter(volume.snapshots.keys()), [b"second"]);
    for tree in [&volume.live, &volume.snapshots[&b"second"[..]]] {
        let inode = |path: &str| &tree.look_up(path).unwrap().inode;
        (0..400).for_each(|n| assert!(inode(&format!("many/{n}")).contents() == contents(n)));
        assert!(tree.look_up("many/400").is_none());
        assert_eq!(inode("sparse").runs(), [(1 << 33, &b"far"[..])]);
        assert_eq!((inode("again").links, inode("link").contents()), (2, b"many/9".to_vec()));
    }
}
