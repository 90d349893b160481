//! `tests/shell/diff.sh` has the command, mounts, and layers as other programs read them.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Read;
use std::time::{SystemTime, UNIX_EPOCH};

use fastrand::Rng;

use super::ChangeKind::{Added, Modified, Removed};
use super::*;
use crate::format::xattr::Xattrs;
use crate::fs::tests::{children, contents, formatted, new_file, open, quiet, resolve};
use crate::fs::{Allocate, Attr, Fs, Kind, NewInode, ROOT, Rename, SetAttr, XattrMode};
use crate::store::{BLOCK_SIZE, Ino};
use crate::testing::compact::{LZ4, compacted};
use crate::testing::{rng, rounds};
use crate::volume::device::{Device, Images};
use crate::volume::stack::{self, Options};

const BLOCK: u64 = BLOCK_SIZE as u64;

/// Bytes, as each value and how often it repeats. A history holds every file in every state.
type Runs = Vec<(u8, usize)>;

fn runs(bytes: &[u8]) -> Runs {
    bytes.chunk_by(u8::eq).map(|run| (run[0], run.len())).collect()
}

/// All that counts of one path.
#[derive(Clone, Debug, PartialEq)]
struct Facts(Kind, u16, u32, SystemTime, Xattrs, Runs);

/// By path, where the root has an empty one.
type Listing = BTreeMap<String, (Attr, Facts)>;

fn paths(fs: &Fs) -> Vec<(String, Attr)> {
    let (mut all, mut next) = (vec![(String::new(), fs.getattr(ROOT).unwrap())], 0);
    while let Some((path, attr)) = all.get(next).cloned() {
        if attr.kind == Kind::Directory {
            for name in children(fs, attr.ino).unwrap() {
                all.push((format!("{path}/{name}"), fs.lookup(attr.ino, name.as_bytes()).unwrap()));
            }
        }
        next += 1;
    }
    all.sort_by(|a, b| a.0.cmp(&b.0));
    all
}

fn listing(fs: &Fs) -> Listing {
    let facts = |it: Attr| {
        let bytes = match it.kind {
            Kind::File => contents(fs, it.ino),
            Kind::Symlink => fs.readlink(it.ino).unwrap(),
            _ => Vec::new(),
        };
        Facts(it.kind, it.permissions, it.uid, it.mtime, fs.xattrs(it.ino).unwrap(), runs(&bytes))
    };
    paths(fs).into_iter().map(|(path, attr)| (path, (attr, facts(attr)))).collect()
}

fn plain_diff(old: &Listing, new: &Listing) -> Vec<Change> {
    let all: BTreeSet<&String> = old.keys().chain(new.keys()).collect();
    let change = |path: &String| {
        let kind = match (old.get(path), new.get(path)) {
            (None, _) => Added,
            (_, None) => Removed,
            (Some(old), Some(new)) => (old.1 != new.1).then_some(Modified)?,
        };
        Some(Change { path: if path.is_empty() { "/".into() } else { path.into() }, kind })
    };
    all.into_iter().filter_map(change).collect()
}

fn comparison(fs: &Fs, from: Option<&str>, to: Option<&str>) -> Comparison {
    Comparison::of(fs, &Versions { from: from.map(Vec::from), to: to.map(Vec::from) }).unwrap()
}

fn lines(fs: &Fs) -> String {
    let mut out = Vec::new();
    comparison(fs, None, None).write(DiffFormat::List, &mut out).unwrap();
    String::from_utf8(out).unwrap()
}

fn forget_time(fs: &Fs, ino: Ino) {
    fs.setattr(ino, &SetAttr { mtime: Some(UNIX_EPOCH), ..SetAttr::default() }).unwrap();
}

/// Few names and values, and times that are mostly put back, so that many changes undo each other.
fn churn(fs: &Fs, rng: &mut Rng, steps: usize) {
    for _ in 0..steps {
        let all = paths(fs);
        let dirs: Vec<Ino> =
            all.iter().filter(|it| it.1.kind == Kind::Directory).map(|it| it.1.ino).collect();
        let (dir, name) = (dirs[rng.usize(..dirs.len())], [rng.u8(b'a'..b'e')]);
        let (path, Attr { ino, kind, .. }) = &all[rng.usize(..all.len())];
        let (parent, own) = path.rsplit_once('/').unwrap_or(("", "a"));
        let (ino, parent, own) = (*ino, resolve(fs, parent).unwrap(), own.as_bytes());
        let offset = [0, 0, 100, BLOCK, 130 * BLOCK][rng.usize(..5)];
        let bytes = vec![rng.u8(..3); [1, 100, 3 * BLOCK_SIZE][rng.usize(..3)]];
        let set = |set| fs.setattr(ino, &set).map(drop);
        let make = |dir, name: &[u8], kind, target| {
            fs.create(dir, name, &NewInode { target, ..NewInode::new(kind, 0o755) }).map(drop)
        };
        let outcome = match rng.u8(..20) {
            0..3 => make(dir, &name, Kind::File, b""),
            3..5 => make(dir, &name, Kind::Directory, b""),
            5 => make(dir, &name, Kind::Symlink, [b"x", b"y"][rng.usize(..2)]),
            6..9 => fs.write(ino, offset, &bytes).map(drop),
            9 => fs.fallocate(ino, offset, 2 * BLOCK, Allocate::PunchHole),
            10 => fs.fallocate(ino, offset, BLOCK, Allocate::Zero { keep_size: true }),
            11 => set(SetAttr { size: Some(offset), ..SetAttr::default() }),
            12 => set(SetAttr { permissions: Some(0o754 + rng.u16(..2)), ..SetAttr::default() }),
            13 => fs.link(ino, dir, &name).map(drop),
            14 => fs.rename(parent, own, dir, &name, Rename::Replace),
            15 => fs.rename(parent, own, dir, &name, Rename::Exchange),
            16 if rng.u8(..4) == 0 => fs.remove_xattr(ino, b"user.a"),
            16 => fs.set_xattr(ino, b"user.a", &bytes, XattrMode::Any),
            17 => fs.unlink(parent, own).and_then(|()| make(parent, own, Kind::File, b"")),
            _ if *kind == Kind::Directory => fs.rmdir(parent, own),
            _ => fs.unlink(parent, own),
        };
        assert!(matches!(outcome, Ok(()) | Err(crate::Error::Refused(_))), "{outcome:?}");
    }
    for (_, attr) in paths(fs) {
        if attr.mtime != UNIX_EPOCH && rng.u8(..10) > 0 {
            forget_time(fs, attr.ino);
        }
    }
}

/// Leaves the inode table so empty that numbers are used again.
fn thin_out(fs: &Fs) {
    let names: Vec<String> = (0..40).map(|number| number.to_string()).collect();
    names.iter().for_each(|name| _ = new_file(fs, name, b""));
    names.iter().for_each(|name| fs.unlink(ROOT, name.as_bytes()).unwrap());
}

/// For each path, its kind, its bytes and the first path of the same file.
fn shape<K: Ord>(
    files: impl Iterator<Item = (String, K, Kind, Runs)>,
) -> Vec<(String, String, Kind, Runs)> {
    let mut first = BTreeMap::new();
    let each = |(path, file, kind, bytes): (String, K, _, _)| {
        (path.clone(), first.entry(file).or_insert(path).clone(), kind, bytes)
    };
    files.map(each).collect()
}

/// Applies the layer to `old` as the OCI specification says, and expects `new`.
fn assert_layer_leads(comparison: &Comparison, old: &Listing, new: &Listing) {
    let mut bytes = Vec::new();
    comparison.write(DiffFormat::Layer, &mut bytes).unwrap();
    let file = |(path, (attr, facts)): (&String, &(Attr, Facts))| {
        (path.clone(), (attr.ino.to_string(), attr.kind, facts.5.clone()))
    };
    let (mut tree, mut seen): (BTreeMap<_, _>, _) =
        (old.iter().map(file).collect(), BTreeSet::new());
    let text = |bytes: &[u8]| str::from_utf8(&bytes[1..]).unwrap().trim_end_matches('/').to_owned();
    for entry in tar::Archive::new(&bytes[..]).entries().unwrap() {
        let (mut entry, mut bytes) = (entry.unwrap(), Vec::new());
        entry.read_to_end(&mut bytes).unwrap();
        let (name, link) = (text(&entry.path_bytes()), entry.link_name_bytes().unwrap_or_default());
        assert!(name.rsplit_once('/').is_none_or(|(dir, _)| seen.contains(dir)), "{name}");
        assert!(seen.insert(name.clone()), "{name} comes twice");
        let path = name.replace("/.wh.", "/");
        let file = match entry.header().entry_type() {
            tar::EntryType::Directory => (name.clone(), Kind::Directory, runs(&bytes)),
            tar::EntryType::Symlink => (name.clone(), Kind::Symlink, runs(&link)),
            tar::EntryType::Link => tree[seen.get(&text(&link)).unwrap()].clone(),
            _ => (name.clone(), Kind::File, runs(&bytes)),
        };
        if file.1 != Kind::Directory {
            tree.retain(|other, _| *other != path && !other.starts_with(&format!("{path}/")));
        }
        if path == name {
            tree.insert(path, file);
        }
    }
    let flat = |(path, (file, kind, bytes))| (path, file, kind, bytes);
    assert!(shape(tree.into_iter().map(flat)) == shape(new.iter().map(file).map(flat)));
}

fn assert_agrees(
    fs: &Fs,
    (from, old): (Option<&str>, &Listing),
    (to, new): (Option<&str>, &Listing),
) {
    let comparison = comparison(fs, from, to);
    assert_eq!(comparison.changes().unwrap(), plain_diff(old, new), "{from:?} to {to:?}");
    assert_layer_leads(&comparison, old, new);
}

/// Changes the files and takes snapshots, and compares each state with earlier ones, both ways.
fn run_history(fs: &Fs, rng: &mut Rng, history: &mut Vec<(String, Listing)>) {
    for _ in 0..rounds(12, 100) {
        let steps = [1, 4, 40][rng.usize(..3)];
        churn(fs, rng, steps);
        let (name, now) = (history.len().to_string(), listing(fs));
        history
            .last()
            .into_iter()
            .for_each(|(last, old)| assert_agrees(fs, (Some(last), old), (None, &now)));
        fs.create_snapshot(name.as_bytes()).unwrap();
        history.push((name, now));
        let [a, b] = [(); 2].map(|()| &history[rng.usize(..history.len())]);
        assert_agrees(fs, (Some(&a.0), &a.1), (Some(&b.0), &b.1));
    }
}

#[test]
fn random_changes_agree_with_a_plain_comparison_also_once_compressed() {
    let (mut rng, ram, mut history) = (rng(), formatted(256), Vec::new());
    let fs = open(ram.clone());
    thin_out(&fs);
    churn(&fs, &mut rng, 100);
    run_history(&fs, &mut rng, &mut history);
    fs.close().unwrap();
    run_history(&open(compacted(&ram, Some(LZ4)).unwrap()), &mut rng, &mut history);
}

#[test]
fn random_changes_to_a_fork_agree_with_a_plain_comparison_with_its_base() {
    let (mut rng, dir) = (rng(), tempfile::tempdir().unwrap());
    let [base, fork] = ["base", "fork"].map(|name| Images::new([dir.path().join(name)]));
    let open = |images| Device::open_for(images, &quiet()).unwrap().open_fs(&quiet()).unwrap();
    crate::make(&base, &crate::MakeOptions { size: Some(64 << 20), ..Default::default() }).unwrap();
    let fs = open(&base);
    thin_out(&fs);
    churn(&fs, &mut rng, 150);
    let first = listing(&fs);
    fs.close().unwrap();
    drop(fs);
    crate::fork(&base, &fork.paths[0], &Default::default()).unwrap();
    let fs = open(&fork);
    assert_eq!(lines(&fs), "");
    run_history(&fs, &mut rng, &mut Vec::new());
    assert_agrees(&fs, (None, &first), (None, &listing(&fs)));
}

#[test]
fn a_number_that_is_used_again_under_the_same_name_is_compared_by_what_it_holds() {
    let fs = open(formatted(16));
    let first = new_file(&fs, "file", b"one");
    [ROOT, first].into_iter().for_each(|ino| forget_time(&fs, ino));
    fs.create_snapshot(b"s").unwrap();
    for (bytes, expected) in [(b"two", "modified /file\n"), (b"one", "")] {
        fs.unlink(ROOT, b"file").unwrap();
        assert_eq!(new_file(&fs, "file", bytes), first);
        [ROOT, first].into_iter().for_each(|ino| forget_time(&fs, ino));
        assert_eq!(lines(&fs), expected);
    }
}

#[test]
fn the_same_bytes_again_are_no_change_and_a_new_hole_is_one() {
    let fs = open(formatted(16));
    let file = new_file(&fs, "file", &[7; 3 * BLOCK_SIZE]);
    forget_time(&fs, file);
    fs.create_snapshot(b"s").unwrap();
    fs.write(file, 0, &[7; BLOCK_SIZE]).unwrap();
    forget_time(&fs, file);
    assert_eq!(lines(&fs), "");
    fs.fallocate(file, BLOCK, BLOCK, Allocate::PunchHole).unwrap();
    forget_time(&fs, file);
    assert_eq!(lines(&fs), "modified /file\n");
}

#[test]
fn the_live_files_of_a_crashed_volume_include_its_log() {
    let ram = formatted(16);
    let fs = open(ram.clone());
    let file = new_file(&fs, "file", &[7; 3 * BLOCK_SIZE]);
    fs.create_snapshot(b"s").unwrap();
    fs.write_untimed(file, BLOCK, b"synced").unwrap();
    fs.fsync(file, true).unwrap();
    assert_eq!(fs.stats().tree.logged_syncs, 1);
    let old = listing(&fs);
    drop(fs);
    let fs = stack::open(ram, &Options { read_only: true, ..quiet() }).unwrap();
    assert_eq!(lines(&fs), "modified /file\n");
    assert_layer_leads(&comparison(&fs, None, None), &Listing::new(), &old);
}

#[test]
fn one_edit_among_many_files_reads_a_few_dozen_blocks() {
    let (ram, width) = (formatted(rounds(64, 1024) as u64), rounds(25, 100));
    let fs = open(ram.clone());
    let mut level = vec![ROOT];
    for kind in [Kind::Directory, Kind::Directory, Kind::File] {
        let names = level.iter().flat_map(|&dir| (0..width).map(move |it| (dir, it.to_string())));
        let new = NewInode::new(kind, 0o755);
        level =
            names.map(|(dir, name)| fs.create(dir, name.as_bytes(), &new).unwrap().ino).collect();
    }
    fs.create_snapshot(b"s").unwrap();
    fs.write(resolve(&fs, "12/13/14").unwrap(), 0, &[1; BLOCK_SIZE]).unwrap();
    fs.close().unwrap();
    let fs = open(ram);
    let misses = || fs.stats().cache.read_misses;
    let before = misses();
    assert_eq!(lines(&fs), "modified /12/13/14\n");
    let read = misses() - before;
    println!("{read} blocks");
    assert!((1..=60).contains(&read), "{read} blocks");
}

#[test]
fn a_comparison_keeps_its_commit_until_a_writer_needs_the_space() {
    let fs = open(formatted(32));
    fs.create_snapshot(b"s").unwrap();
    let (old, file) = (listing(&fs), new_file(&fs, "file", &vec![1; 4 << 20]));
    let (new, held) = (listing(&fs), comparison(&fs, None, None));
    let overwrite = |byte| {
        assert_eq!(fs.write(file, 0, &vec![byte; 4 << 20]).unwrap(), 4 << 20);
        fs.commit().unwrap();
    };
    (2..4).for_each(overwrite);
    assert_layer_leads(&held, &old, &new);
    let held = comparison(&fs, None, None);
    (4..20).for_each(overwrite);
    let error = held.write(DiffFormat::Layer, &mut Vec::new()).unwrap_err();
    assert!(error.to_string().contains("cut off"), "{error}");

    let held = comparison(&fs, None, None);
    overwrite(20);
    fs.close().unwrap();
    assert!(held.changes().unwrap_err().to_string().contains("cut off"));
}
