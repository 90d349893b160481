//! What the shell cannot do to packing and importing: cut the power, fail the disk, and mangle archives at random.

use std::collections::BTreeMap;
use std::io::Write;

use ::tar::{EntryType, Header};

use super::*;
use crate::Volume;
use crate::format::layout::MIN_VOLUME_BLOCKS;
use crate::fs::Kind;
use crate::layers::ram::Ram;
use crate::store::checksum;
use crate::testing::instruments::{Call, Faults, Moment, Recorder, Tape, When};
use crate::testing::{rng, rounds};
use crate::tools::check::{CheckOptions, check};

const RECORD: usize = 512;

#[derive(Default)]
struct Archive {
    bytes: Vec<u8>,
    headers: Vec<usize>,
}

impl Archive {
    fn add(&mut self, kind: u8, path: &str, target: &str, data: &[u8]) {
        let mut header = Header::new_ustar();
        header.set_entry_type(EntryType::new(kind));
        header.set_path(path).unwrap();
        header.set_link_name_literal(target).unwrap();
        header.set_size(data.len() as u64);
        header.set_cksum();
        self.headers.push(self.bytes.len());
        self.bytes.extend(header.as_bytes().iter().chain(data));
        self.bytes.resize(self.bytes.len().next_multiple_of(RECORD), 0);
    }

    /// Each record must have from 7 to 95 bytes, so that its length has two digits.
    fn extend_next(&mut self, records: &[&str]) {
        let lines = records.iter().map(|record| format!("{} {record}\n", record.len() + 4));
        self.add(b'x', "pax", "", lines.collect::<String>().as_bytes());
    }

    /// Every kind of member, and a file of `large` bytes.
    fn sample(large: usize) -> Archive {
        let mut archive = Archive::default();
        archive.add(b'0', "a/b/large", "", &vec![7; large]);
        archive.extend_next(&["mtime=-12.5", "SCHILY.acl.default=u::rwx,u:7:r,g::r,o::-"]);
        archive.add(b'5', "a", "", b"");
        archive.add(b'2', "c", "a/b", b"");
        archive.extend_next(&["SCHILY.xattr.user.a=1\n2", "LIBARCHIVE.xattr.user.%62=CgD/"]);
        archive.add(b'0', "c/small", "", b"small");
        archive.add(b'1', "a/hard", "c/small", b"");
        archive.add(b'L', "long", "", b"a/device\0");
        archive.add(b'3', "short", "", b"");
        archive.extend_next(&["GNU.sparse.size=90000", "GNU.sparse.map=0,1,8192,2"]);
        archive.add(b'0', "a/d/sparse", "", b"abc");
        archive.extend_next(&["GNU.sparse.major=1", "GNU.sparse.realsize=90000"]);
        archive.add(b'0', "a/d", "", &[&b"1\n4096\n3\n"[..], &[0; 503], b"abc"].concat());
        archive.bytes.extend([0; 2 * RECORD]);
        archive
    }
}

fn empty_volume() -> Arc<Ram> {
    let disk = Arc::new(Ram::new(MIN_VOLUME_BLOCKS));
    stack::format(disk.clone(), &MakeOptions::default().volume()).unwrap();
    disk
}

fn pack_onto(disk: Store, archive: &[u8]) -> Result<()> {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(archive).unwrap();
    let source = Source::open(file.path(), Purpose::NewImage)?;
    let job = Packing::start(source, "image", Vec::new(), &MakeOptions::default(), &|| false)?;
    job.build(disk, true, job.receive()?)
}

/// The number of inodes, if there is a filesystem, which must then be sound.
fn inodes_on(disk: &Ram) -> Option<u64> {
    let disk: Store = Arc::new(disk.clone());
    let read_only = stack::Options { read_only: true, ..stack_options() };
    stack::open(disk.clone(), &read_only).ok()?;
    let report = check(disk, &CheckOptions::default(), &|_| ()).unwrap();
    // One copy of the header is enough, and the other is all that a cut may spoil.
    let text = report.to_string();
    let is_header =
        |line: &str| ["0", "16"].iter().any(|n| line.contains(&format!("copy in block {n} ")));
    assert!(text.lines().rev().skip(1).all(is_header), "{text}");
    Some(report.inodes())
}

#[test]
fn a_power_cut_leaves_all_the_files_or_no_filesystem() {
    let (mut rng, before, tape) = (rng(), empty_volume(), Tape::default());
    pack_onto(Recorder::new(&before, 0, &tape), &Archive::sample(10 << 20).bytes).unwrap();
    let mut seen = Vec::new();
    Moment::each(std::slice::from_ref(&*before), &tape.lock(), |moment| {
        seen.push((0..4).map(|how| inodes_on(&moment.cut(how, &mut rng)[0])).collect::<Vec<_>>());
        Ok::<_, ()>(())
    })
    .unwrap();
    let whole = seen.last().unwrap()[0].expect("the end is durable");
    assert!(whole > 7);
    // Until the first flush, the disk may still hold the empty volume.
    assert!(seen[1..].iter().flatten().all(|&it| it.is_none_or(|it| it == whole)), "{seen:?}");
    assert!(seen[1].iter().all(Option::is_none), "{seen:?}");
}

#[test]
fn no_failed_write_or_flush_goes_unreported() {
    let archive = Archive::sample(5000).bytes;
    for call in [Call::Write, Call::Flush] {
        for nth in 1.. {
            let disk = empty_volume();
            let faults = Faults::new(disk.clone());
            faults.fail(call, When::Nth(nth), libc::EIO);
            if pack_onto(faults, &archive).is_ok() {
                assert!(nth > 3 && inodes_on(&disk) > Some(7), "{call:?} {nth}");
                break;
            }
            assert!(nth < 200, "packing fails without a fault");
            // A failure to take the header away leaves the empty volume.
            assert!(
                inodes_on(&disk).is_none_or(|inodes| inodes == 1 && nth <= 2),
                "{call:?} {nth}"
            );
        }
    }
}

#[test]
fn a_long_ustar_path_is_kept_whatever_the_version_field_says() {
    let (path, disk) = (format!("{}/{}", "d".repeat(90), "f".repeat(50)), empty_volume());
    let mut archive = Archive::default();
    archive.add(b'0', &path, "", b"");
    let mut header = Header::from_byte_slice(&archive.bytes).clone();
    header.as_ustar_mut().unwrap().version = [0; 2];
    header.set_cksum();
    pack_onto(disk.clone(), &[&header.as_bytes()[..], &[0; 2 * RECORD]].concat()).unwrap();
    stack::open(disk, &stack_options()).unwrap().resolve(path.as_bytes(), false).unwrap();
}

#[test]
fn a_mangled_archive_gives_a_sound_image_or_one_line_of_error() {
    let (mut rng, sample) = (rng(), Archive::sample(10));
    let (mut packed, mut refused) = (0, 0);
    for _ in 0..rounds(150, 20_000) {
        let mut bytes = sample.bytes.clone();
        for _ in 0..rng.usize(1..4) {
            // Names, numbers, types, link targets and the start of the data.
            let field = rng.choice([0..10, 100..148, 156..165, 512..600]).unwrap();
            let at = rng.choice(&sample.headers).unwrap() + rng.usize(field);
            bytes[at] = *rng.choice(b"\0\x80\xff0123579./,:=\n acxgSLK").unwrap();
        }
        for &at in &sample.headers {
            let mut header = Header::from_byte_slice(&bytes[at..at + RECORD]).clone();
            header.set_cksum();
            bytes[at..at + RECORD].copy_from_slice(header.as_bytes());
        }
        let disk = empty_volume();
        match pack_onto(disk.clone(), &bytes) {
            Ok(()) => packed += u32::from(inodes_on(&disk).unwrap() > 0),
            Err(Error::Unusable(why)) => {
                assert!(!why.contains('\n') && why.contains("; "), "{why}");
                refused += 1;
            }
            Err(other) => panic!("{other}"),
        }
    }
    assert!(packed > 0 && refused > 0);
}

/// Imports with the least cache, so that little data is written back in many steps.
fn import_onto(disk: Store, purpose: Purpose, archive: &Archive) -> Result<()> {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(&[&archive.bytes[..], &[0; 2 * RECORD]].concat()).unwrap();
    let source = Source::open(file.path(), purpose)?;
    let job = Packing::start(source, "image", Vec::new(), &MakeOptions::default(), &|| false)?;
    let options = stack::Options { cache_size: stack::MIN_CACHE_SIZE, ..stack_options() };
    job.import(stack::open(disk, &options)?, job.receive()?)
}

/// Every path of a volume, which must be sound, with its mode and the checksum of its bytes.
fn files_on(disk: &Ram) -> BTreeMap<PathBuf, (u16, u64)> {
    let disk: Store = Arc::new(disk.clone());
    let report = check(disk.clone(), &CheckOptions::default(), &|_| ()).unwrap().to_string();
    assert_eq!(report.lines().count(), 1, "{report}");
    let volume = Volume::on(disk, &stack::Options { read_only: true, ..stack_options() }).unwrap();
    let (mut files, mut pending) = (BTreeMap::new(), vec![PathBuf::from("/")]);
    while let Some(path) = pending.pop() {
        let attr = volume.symlink_metadata(&path).unwrap();
        if attr.kind == Kind::Directory {
            pending.extend(volume.read_dir(&path).unwrap().iter().map(|it| path.join(&it.name)));
        }
        let bytes = if attr.kind == Kind::File { volume.read(&path).unwrap() } else { Vec::new() };
        files.insert(path, (attr.permissions, checksum(&bytes)));
    }
    files
}

/// A volume with files, and a layer that removes, replaces and adds some, one of `large` bytes.
fn volume_and_layer(large: usize) -> (Ram, Archive) {
    let (disk, mut layer) = (empty_volume(), Archive::default());
    import_onto(disk.clone(), Purpose::Import, &Archive::sample(large)).unwrap();
    layer.add(b'0', "a/b/.wh.large", "", b"");
    layer.add(b'0', "c/small", "", &vec![1; large]);
    layer.add(b'0', "c/small", "", &vec![2; large]);
    layer.add(b'1', "new/link", "a/hard", b"");
    layer.add(b'0', "a/.wh..wh..opq", "", b"");
    ((*disk).clone(), layer)
}

fn commit_of(disk: &Ram) -> u64 {
    stack::open(Arc::new(disk.clone()), &stack_options()).unwrap().info().unwrap().commit
}

#[test]
fn a_power_cut_leaves_all_of_an_import_or_none() {
    let (mut rng, (before, layer), tape) = (rng(), volume_and_layer(3 << 20), Tape::default());
    import_onto(Recorder::new(&before, 0, &tape), Purpose::Layer, &layer).unwrap();
    let (mut seen, mut last) = (Vec::new(), before.clone());
    Moment::each(std::slice::from_ref(&before), &tape.lock(), |moment| {
        seen.extend((0..6).map(|how| files_on(&moment.cut(how, &mut rng)[0])));
        last = moment.cut(0, &mut rng).remove(0);
        Ok::<_, ()>(())
    })
    .unwrap();
    let (old, new) = (files_on(&before), files_on(&last));
    let paths: Vec<_> = new.keys().map(|path| path.to_str().unwrap()).collect();
    assert_eq!(paths, ["/", "/a", "/a/b", "/a/b/small", "/c", "/new", "/new/link"]);
    assert!(seen[0] == old && seen.iter().all(|files| *files == old || *files == new));
    assert_eq!(commit_of(&last), commit_of(&before) + 1);
}

#[test]
fn an_import_that_meets_a_fault_is_whole_or_absent() {
    let (before, layer) = volume_and_layer(700 << 10);
    let (whole, old) = (Arc::new(before.clone()), files_on(&before));
    let counter = Faults::new(whole.clone());
    import_onto(counter.clone(), Purpose::Layer, &layer).unwrap();
    let new = files_on(&whole);
    for call in [Call::Write, Call::Flush, Call::Read] {
        let mut failures = 0;
        for nth in 1..=counter.calls(call) {
            let disk = Arc::new(before.clone());
            let faults = Faults::new(disk.clone());
            faults.fail(call, When::TwiceFrom(nth), libc::EIO);
            let (result, files) = (import_onto(faults, Purpose::Layer, &layer), files_on(&disk));
            assert!(files == new || (files == old && result.is_err()), "{call:?} {nth}");
            let error = result.err().map(|error| error.to_string());
            assert!(!error.as_ref().is_some_and(|it| it.contains("resize")), "{call:?} {nth}");
            failures += u32::from(error.is_some());
        }
        assert!(failures > 1, "{call:?}");
    }
}

#[test]
fn an_import_that_fits_only_in_what_it_frees_changes_nothing() {
    let (disk, mut archive) = (empty_volume(), Archive::default());
    archive.add(b'0', "large", "", &vec![1; 8 << 20]);
    import_onto(disk.clone(), Purpose::Import, &archive).unwrap();
    let before = (files_on(&disk), commit_of(&disk));
    let error = import_onto(disk.clone(), Purpose::Import, &archive).unwrap_err().to_string();
    assert!(error.contains("`stratafs resize`"), "{error}");
    assert_eq!((files_on(&disk), commit_of(&disk)), before);
}

#[test]
fn an_import_reuses_the_blocks_that_it_wrote_and_freed() {
    let (disk, mut archive) = (empty_volume(), Archive::default());
    (1..=12).for_each(|byte| archive.add(b'0', "again", "", &vec![byte; 2 << 20]));
    import_onto(disk.clone(), Purpose::Import, &archive).unwrap();
    assert_eq!(files_on(&disk)[&PathBuf::from("/again")].1, checksum(&vec![12; 2 << 20]));
}

#[test]
fn whiteouts_do_the_same_wherever_they_stand_in_a_layer() {
    const MEMBERS: [(u8, &str, &str); 7] = [
        (b'5', "", ""),
        (b'0', "f", ""),
        (b'1', "f", "kept/file"),
        (b'0', ".wh.f", ""),
        (b'0', ".wh.a", ""),
        (b'0', ".wh.b", ""),
        (b'0', ".wh..wh..opq", ""),
    ];
    let (mut rng, mut changed) = (rng(), 0);
    let path = |rng: &mut fastrand::Rng, depth: usize| -> String {
        (0..depth).map(|_| rng.choice(["a/", "b/"]).unwrap()).collect()
    };
    for _ in 0..rounds(30, 2000) {
        let (lower, mut archive) = (empty_volume(), Archive::default());
        archive.add(b'0', "kept/file", "", b"kept");
        for depth in [1, 2, 2, 3, 3, 3] {
            archive.add(b'5', &path(&mut rng, depth), "", b"");
            archive.add(b'0', &(path(&mut rng, depth) + "f"), "", b"lower");
        }
        import_onto(lower.clone(), Purpose::Import, &archive).unwrap();
        let mut members = Vec::new();
        for _ in 0..8 {
            let depth = rng.usize(1..4);
            let (kind, name, target) = *rng.choice(&MEMBERS).unwrap();
            members.push((kind, path(&mut rng, depth) + name, target));
        }
        let apply = |members: &[(u8, String, &str)]| {
            let (disk, mut layer) = (Arc::new((*lower).clone()), Archive::default());
            members.iter().for_each(|(kind, path, target)| layer.add(*kind, path, target, b""));
            import_onto(disk.clone(), Purpose::Layer, &layer).unwrap();
            files_on(&disk)
        };
        let (as_drawn, order) = (apply(&members), format!("{members:?}"));
        members.sort_by_key(|member| !member.1.contains(".wh."));
        assert_eq!(as_drawn, apply(&members), "{order}");
        assert!(as_drawn.keys().all(|path| !path.to_str().unwrap().contains(".wh.")));
        changed += u32::from(files_on(&lower).keys().any(|path| !as_drawn.contains_key(path)));
    }
    assert!(changed > 0);
}
