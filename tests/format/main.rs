//! Holds docs/internals/format.md, the frozen images and today's programs to one format.

mod listing;
mod reader;

use reader::BLOCK;
use std::collections::BTreeSet;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};
use std::process::Command;
use tempfile::TempDir;

const FROZEN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/frozen/1");
const VOLUMES: [&str; 6] = ["files", "grown", "span", "crashed", "repaired", "abandoned"];

/// Unpacks the images of a frozen volume.
fn thaw(name: &str) -> (TempDir, Vec<PathBuf>) {
    let directory = TempDir::new().unwrap();
    let archive = File::open(format!("{FROZEN}/{name}.tar.zst")).unwrap();
    tar::Archive::new(zstd::Decoder::new(archive).unwrap()).unpack(&directory).unwrap();
    let images = fs::read_dir(&directory).unwrap().map(|entry| entry.unwrap().path()).collect();
    (directory, images)
}

fn assert_listed(name: &str, images: &[PathBuf]) {
    let found = listing::of_volume(&reader::read(images));
    let listed = fs::read_to_string(format!("{FROZEN}/{name}.txt")).unwrap();
    found.iter().zip(listed.lines()).for_each(|(found, listed)| assert_eq!(found, listed));
    assert_eq!(found.len(), listed.lines().count(), "the lines of {name}");
}

#[test]
fn the_document_is_enough_to_read_every_frozen_volume() {
    for name in VOLUMES {
        assert_listed(name, &thaw(name).1);
    }
}

#[test]
fn the_members_of_a_span_are_read_in_any_order() {
    let (_directory, mut images) = thaw("span");
    for _ in 0..2 {
        for _ in 0..images.len() {
            images.rotate_left(1);
            assert_listed("span", &images);
        }
        images.reverse();
    }
}

#[test]
fn the_frozen_volumes_use_every_feature() {
    let used: BTreeSet<_> =
        VOLUMES.iter().flat_map(|name| reader::read(&thaw(name).1).features).collect();
    let listed = fs::read_to_string(format!("{FROZEN}/features")).unwrap();
    assert_eq!(used, listed.lines().map(str::to_owned).collect());
}

#[test]
fn an_orphan_keeps_its_contents() {
    let live = reader::read(&thaw("crashed").1).live;
    let orphans = live.orphans.iter().map(|n| &live.nodes[n].inode);
    let files = orphans.filter(|inode| inode.kind == reader::REGULAR);
    assert_eq!(files.map(|inode| inode.contents()).collect::<Vec<_>>(), [b"orphan\n".repeat(1000)]);
}

#[test]
#[should_panic(expected = "the checksum at (File(")]
fn the_reader_notices_a_flipped_bit() {
    let (_directory, images) = thaw("files");
    let mut bytes = fs::read(&images[0]).unwrap();
    for block in bytes.chunks_mut(BLOCK).filter(|block| block.starts_with(b"one-block 1\n")) {
        block[100] ^= 1;
    }
    fs::write(&images[0], bytes).unwrap();
    reader::read(&images);
}

fn run(program: &str, directory: &Path, arguments: &str) {
    let output = Command::new(program).args(arguments.split(' ')).current_dir(directory).output();
    let output = output.unwrap();
    assert!(output.status.success(), "{arguments}: {}", String::from_utf8_lossy(&output.stderr));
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

    let volume = reader::read(&[path("b"), path("a")]);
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
