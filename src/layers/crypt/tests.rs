use std::collections::HashSet;

use super::*;
use crate::format::keys::KeyRecord;
use crate::fs::tests::assert_clean;
use crate::layers::ram::Ram;
use crate::store::DISK;
use crate::testing::conformance::{self, Subject, stamped};
use crate::testing::encrypted::{formatted_encrypted, new_keys, unlocked};
use crate::{Images, MakeOptions, Volume, make};

/// A layer as a user would write one. It may hide the first blocks, or forget the keys.
struct Above {
    below: Store,
    hidden: u64,
    keys: Option<Keys>,
}

impl Above {
    fn addr(&self, addr: u64) -> u64 {
        if addr < 1 << 62 { addr + self.hidden } else { addr }
    }

    fn run(&self, run: Range<u64>) -> Range<u64> {
        self.addr(run.start)..self.addr(run.end)
    }
}

impl BlockStore for Above {
    fn size(&self, ino: Ino) -> Result<u64> {
        Ok(self.below.size(ino)? - self.hidden)
    }

    fn set_size(&self, ino: Ino, blocks: u64) -> Result<()> {
        self.below.set_size(ino, self.addr(blocks))
    }

    fn read(&self, ino: Ino, run: Range<u64>) -> Result<Vec<Block>> {
        self.below.read(ino, self.run(run))
    }

    fn write(&self, ino: Ino, start: u64, blocks: &[Block]) -> Result<()> {
        self.below.write(ino, self.addr(start), blocks)
    }

    fn discard(&self, ino: Ino, run: Range<u64>) -> Result<()> {
        self.below.discard(ino, self.run(run))
    }

    fn hint(&self, ino: Ino, run: Range<u64>, hint: Hint) {
        self.below.hint(ino, self.run(run), hint);
    }

    fn keys(&self) -> Option<Keys> {
        self.keys.clone()
    }

    fn sync(&self, ino: Ino) -> Result<()> {
        self.below.sync(ino)
    }

    fn release(&self) -> Result<()> {
        self.below.release()
    }

    fn add_stats(&self, stats: &mut Stats) {
        self.below.add_stats(stats);
    }
}

#[test]
fn it_conforms_past_the_key_record() {
    let hidden = both_copies(KEY_RECORD)[1].0 + 1;
    conformance::check(Subject::Disk, || {
        let below = over(Arc::new(Ram::new(hidden)), Some(new_keys()));
        Arc::new(Above { below, hidden, keys: None })
    });
}

#[test]
fn only_eight_fixed_blocks_are_plain_and_nothing_repeats_in_the_others() {
    let (ram, keys) = (Arc::new(Ram::new(64)), new_keys());
    let crypt = over(ram.clone(), Some(keys.clone()));
    for written in [stamped(0..64, 1), vec![Block::zeros(); 64]] {
        crypt.write(DISK, 0, &written).unwrap();
        let (stored, read) = (ram.read(DISK, 0..64).unwrap(), crypt.read(DISK, 0..64).unwrap());
        let mut pieces: HashSet<&[u8]> = written.iter().flat_map(|it| it.chunks(16)).collect();
        for (addr, stored) in stored.iter().enumerate() {
            match addr {
                6 | 22 => {
                    assert_eq!(KeyRecord::decode(stored).unwrap(), *keys.record());
                    assert_eq!(read[addr], *stored);
                    continue;
                }
                0..=2 | 16..=18 => assert_eq!(*stored, written[addr]),
                _ => assert!(stored.chunks(16).all(|piece| pieces.insert(piece)), "block {addr}"),
            }
            assert_eq!(read[addr], written[addr]);
        }
    }
}

#[test]
fn a_custom_layer_works_if_it_passes_on_the_keys() {
    let disk = unlocked(formatted_encrypted(16));
    let open = |keys| {
        Volume::on(Arc::new(Above { below: disk.clone(), hidden: 0, keys }), &Default::default())
    };
    let volume = open(disk.keys()).unwrap();
    volume.write("file", [7; 9000]).unwrap();
    volume.close().unwrap();
    let error = open(None).err().unwrap().to_string();
    assert!(error.contains("BlockStore::keys"), "{error}");
    assert_eq!(open(disk.keys()).unwrap().read("file").unwrap(), [7; 9000]);
    assert_clean(disk);
}

#[test]
fn the_library_makes_and_opens_an_image_with_a_passphrase() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("image");
    let open = |images: &Images| Volume::open(images, &Default::default());
    let refusal = |images: Images| open(&images).err().unwrap().to_string();
    let with = |passphrase: &str| Images::new([&path]).passphrase(passphrase);

    assert!(make(&with("right"), &MakeOptions::default()).is_err() && !path.exists());
    let images = with("right");
    make(&images, &MakeOptions { encrypt: true, ..Default::default() }).unwrap();
    let volume = open(&images).unwrap();
    volume.write("hidden name", "hidden contents".repeat(1000)).unwrap();
    volume.close().unwrap();

    let bytes = std::fs::read(&path).unwrap();
    assert!(!bytes.windows(6).any(|it| it == b"hidden"));
    assert!(refusal(Images::new([&path])).contains("needs a passphrase"));
    assert!(refusal(with("wrong")).contains("wrong passphrase"));
    assert!(std::fs::read(&path).unwrap() == bytes);
    assert_eq!(open(&with("right")).unwrap().read("hidden name").unwrap().len(), 15_000);

    make(&Images::new([&path]), &MakeOptions { force: true, ..Default::default() }).unwrap();
    assert!(refusal(with("right")).contains("is not encrypted"));
}
