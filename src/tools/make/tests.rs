use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::*;
use crate::format::header::Header;
use crate::fs::tests::assert_clean;
use crate::layers::ram::Ram;
use crate::layers::span::tests::parts;
use crate::store::{BlockStore, DISK, Store};
use crate::testing::conformance::stamped;
use crate::testing::instruments::{Call, Faults, When};

const MIB: u64 = 1 << 20;

struct Place {
    image: [PathBuf; 1],
    _dir: tempfile::TempDir,
}

impl Place {
    fn new() -> Place {
        let dir = tempfile::tempdir().unwrap();
        Place { image: [dir.path().join("image")], _dir: dir }
    }

    fn path(&self) -> &Path {
        &self.image[0]
    }

    fn make(&self, size: Option<u64>, label: &[u8], force: bool) -> Result<()> {
        make(
            &Images::new(&self.image),
            &MakeOptions { size, label: label.to_vec(), force, ..MakeOptions::default() },
        )
    }

    fn label(&self) -> Vec<u8> {
        let device = Device::open(&Images::new(&self.image), Access::Read).unwrap();
        Header::decode(&device.store.read(DISK, 0..1).unwrap()[0]).unwrap().label
    }

    #[track_caller]
    fn assert_refused(&self, size: Option<u64>, label: &[u8], force: bool, cause: &str) {
        let before = fs::read(self.path()).ok();
        let message = self.make(size, label, force).unwrap_err().to_string();
        assert!(message.starts_with(&crate::text::escape_path(self.path())), "{message}");
        assert!(message.contains(cause), "{message}");
        assert!(before == fs::read(self.path()).ok(), "the image changed");
    }
}

#[test]
fn a_new_image_is_sparse_and_has_the_size_asked_for() {
    for size in [16 * MIB, 20_000_001, 1 << 40] {
        let place = Place::new();
        place.make(Some(size), b"new", false).unwrap();
        let metadata = place.path().metadata().unwrap();
        assert_eq!(metadata.len(), size);
        assert!(metadata.blocks() * 512 < 8 * MIB);
        assert_eq!(place.label(), b"new");
    }
}

#[test]
fn with_no_size_a_new_image_is_short_and_clean() {
    let place = Place::new();
    place.make(None, b"new", false).unwrap();
    assert!(place.path().metadata().unwrap().len() < MIB);
    assert_eq!(place.label(), b"new");
    let device = Device::open(&Images::new(&place.image), Access::Read).unwrap();
    crate::fs::tests::assert_clean(device.store);
}

#[test]
fn a_refusal_leaves_no_file_behind() {
    let place = Place::new();
    place.assert_refused(None, &[b'x'; 256], false, "label");
    place.assert_refused(Some(16 * MIB - 1), b"", false, "at least 16 MiB");
    place.assert_refused(Some(u64::MAX), b"", false, "at most 2 PiB");
    place.assert_refused(Some(16 * MIB), &[b'x'; 256], false, "label");
}

#[test]
fn zeros_are_overwritten_without_force() {
    let place = Place::new();
    fs::write(place.path(), vec![0; 17 << 20]).unwrap();
    place.make(None, b"zeros", false).unwrap();
    assert_eq!(place.path().metadata().unwrap().len(), 17 * MIB);
    assert_eq!(place.label(), b"zeros");
}

#[test]
fn one_byte_anywhere_needs_force() {
    for offset in [0, 9 * MIB + 5, 20 * MIB + 2] {
        let place = Place::new();
        let file = File::create(place.path()).unwrap();
        file.set_len(20 * MIB + 3).unwrap();
        file.write_all_at(&[0; 100], MIB).unwrap();
        file.write_all_at(&[1], offset).unwrap();
        place.assert_refused(Some(16 * MIB), b"", false, "holds data; use --force");
    }
}

#[test]
fn force_replaces_old_contents_and_frees_their_space() {
    let place = Place::new();
    fs::write(place.path(), vec![7; 20 << 20]).unwrap();
    place.make(Some(16 * MIB), b"first", true).unwrap();
    let metadata = place.path().metadata().unwrap();
    assert_eq!(metadata.len(), 16 * MIB);
    assert!(metadata.blocks() * 512 < 8 * MIB);
    place.assert_refused(None, b"second", false, "a stratafs filesystem");
    place.make(None, b"second", true).unwrap();
    assert_eq!(place.label(), b"second");
}

#[test]
fn an_image_in_use_is_refused_even_with_force() {
    let place = Place::new();
    place.make(Some(16 * MIB), b"", false).unwrap();
    let _reader = Device::open(&Images::new(&place.image), Access::Read).unwrap();
    place.assert_refused(None, b"", true, "in use");
}

#[test]
fn a_failure_after_growing_restores_the_file() {
    let place = Place::new();
    fs::write(place.path(), [7; 5000]).unwrap();
    place.assert_refused(Some(16 * MIB), &[b'x'; 256], true, "label");
}

#[test]
fn a_failure_of_any_write_or_flush_restores_the_disk() {
    let old = Ram::new(MIN_VOLUME_BLOCKS);
    old.write(DISK, 2, &stamped(2..200, 1)).unwrap();
    let contents = |disk: &dyn BlockStore| disk.read(DISK, 0..MIN_VOLUME_BLOCKS).unwrap();
    for call in [Call::Write, Call::Flush] {
        for nth in 1.. {
            let faults = Faults::new(Arc::new(old.clone()));
            faults.fail(call, When::Nth(nth), libc::EIO);
            let disk: Store = faults;
            let part = Part { store: disk.clone(), name: "disk".into() };
            if format(&[(part, MIN_VOLUME_BLOCKS)], &MakeOptions::default(), None).is_ok() {
                assert!(nth > 1);
                break;
            }
            assert!(contents(&*disk) == contents(&old), "{call:?} {nth}");
        }
    }
}

#[test]
fn a_failure_of_any_write_or_flush_of_any_member_restores_them_all() {
    let sizes = [300, 2000, 2000];
    let old = sizes.map(Ram::new);
    old.iter().for_each(|disk| disk.write(DISK, 0, &stamped(0..100, 1)).unwrap());
    let contents = |disk: &dyn BlockStore| disk.read(DISK, 0..disk.size(DISK).unwrap()).unwrap();
    for (call, failing) in [(Call::Write, 0), (Call::Write, 2), (Call::Flush, 0), (Call::Flush, 1)]
    {
        for nth in 1.. {
            let faults = old.clone().map(|disk| Faults::new(Arc::new(disk)));
            faults[failing].fail(call, When::Nth(nth), libc::EIO);
            let parts = parts(faults.iter().map(|disk| disk.clone() as Store));
            let disks: Vec<_> = parts.iter().cloned().zip(sizes).collect();
            if format(&disks, &MakeOptions::default(), None).is_ok() {
                assert_clean(Arc::new(Span::open(&parts).unwrap().unwrap()));
                // A lost word to a neighbour fails nothing, so this is not always the last.
                if faults[failing].calls(call) < nth {
                    break;
                }
                continue;
            }
            let same = |(now, old): (&Arc<Faults>, &Ram)| contents(&**now) == contents(old);
            assert!(faults.iter().zip(&old).all(same), "{call:?} {nth} of {failing}");
        }
    }
}

#[test]
fn one_disk_under_two_names_is_refused_and_left_as_it_was() {
    let disk: Store = Arc::new(Ram::new(MIN_VOLUME_BLOCKS));
    disk.write(DISK, 0, &stamped(0..40, 1)).unwrap();
    let disks = parts([disk.clone(), disk.clone()]).into_iter().map(|p| (p, MIN_VOLUME_BLOCKS));
    let error = format(&disks.collect::<Vec<_>>(), &MakeOptions::default(), None).unwrap_err();
    assert!(error.to_string().contains("given twice"), "{error}");
    assert_eq!(disk.read(DISK, 0..40).unwrap(), stamped(0..40, 1));
}

#[test]
fn a_span_with_a_given_uuid_and_time_has_the_same_bytes_each_time() {
    let (uuid, created) = (Some(uuid::Uuid::from_u128(7)), Some(std::time::UNIX_EPOCH));
    let options = MakeOptions { size: Some(9 * MIB), uuid, created, ..MakeOptions::default() };
    let bytes = || {
        let dir = tempfile::tempdir().unwrap();
        let paths = ["a", "b"].map(|name| dir.path().join(name));
        make(&Images::new(&paths), &options).unwrap();
        paths.map(|path| fs::read(path).unwrap())
    };
    assert!(bytes() == bytes());
}
