//! Somebody with no passphrase changes an encrypted image. Its user gets an error or the right data.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::encrypted::{PASSPHRASE, formatted_encrypted, keys_by, unlocked};
use super::instruments::{Event, Recorder, Tape};
use super::{rng, rounds};
use crate::format::keys::KeyRecord;
use crate::format::layout::{HEADER, KEY_RECORD, ROOTS, SPARE, both_copies};
use crate::format::pointer::{Pointer, WHOLE_FILE};
use crate::format::spare::Spare;
use crate::format::{Addr, seal};
use crate::fs::tests::model::{self, Item, noise};
use crate::fs::tests::{children, new_file, open, quiet, resolve};
use crate::fs::{Fs, Kind, NewInode, ROOT, XattrMode};
use crate::layers::ram::Ram;
use crate::layers::tree::bitmap::NodeId;
use crate::layers::tree::superblock::Superblock;
use crate::layers::tree::{Snapshots, spare, walk};
use crate::store::{Access, BLOCK_SIZE, Block, BlockStore, DISK, Store};
use crate::tools::check::{CheckOptions, check};
use crate::volume::device::{Device, Images};
use crate::volume::stack::{self, FormatOptions, disk_of};

const PATHS: [&str; 6] = ["", "tiny", "large", "logged", "dir", "dir/link"];
const SYNCS: usize = 3;

/// What each path shows, in the live files and in each snapshot. `None` stands for `EIO`.
type Sight = Vec<Option<(Item, Vec<String>)>>;

fn look(fs: &Fs) -> Sight {
    let see = |path: String| -> crate::Result<_> {
        // A volume that has lost its list of snapshots shows none, and refuses writes.
        if path.starts_with(".snapshots") && fs.snapshots().is_empty() && fs.is_read_only() {
            return Err(crate::Error::Refused(libc::EIO));
        }
        let ino = resolve(fs, &path)?;
        let item = model::item(fs, ino)?;
        let names = if item.kind == Kind::Directory { children(fs, ino)? } else { Vec::new() };
        Ok((item, names))
    };
    let tops = ["", ".snapshots/0", ".snapshots/1"];
    let paths = tops.into_iter().flat_map(|top| PATHS.map(|path| format!("{top}/{path}")));
    paths
        .map(|path| see(path).map_err(|it| assert_eq!(it.errno(), libc::EIO, "{it}")).ok())
        .collect()
}

fn read(disk: &dyn BlockStore, Addr(addr): Addr) -> Block {
    disk.read(DISK, addr..addr + 1).unwrap().remove(0)
}

/// A crashed volume with two snapshots and a pending log, whose blocks have had earlier lives.
struct Sample {
    ram: Ram,
    /// What it shows with none of the log's records, with one, and so on.
    states: Vec<Sight>,
    /// All that was ever stored at each address.
    versions: BTreeMap<u64, Vec<Block>>,
}

/// Returns what it shows before the first sync, and after each.
fn populate(fs: &Fs, seed: u8) -> Vec<Sight> {
    let bytes = |length, nth| noise(length, u64::from(seed) + nth);
    let [tiny, large, logged] = ["tiny", "large", "logged"].map(|name| new_file(fs, name, b"few"));
    let dir = fs.create(ROOT, b"dir", &NewInode::new(Kind::Directory, 0o755)).unwrap().ino;
    let link = NewInode { target: &[seed; 900], ..NewInode::new(Kind::Symlink, 0o777) };
    fs.create(dir, b"link", &link).unwrap();
    fs.write(logged, 0, &bytes(5100, 9)).unwrap();
    fs.set_xattr(tiny, b"user.a", &bytes(3000, 8), XattrMode::Any).unwrap();
    fs.write(large, 0, &bytes(9000, 7)).unwrap();
    for round in 0..2 {
        fs.create_snapshot(round.to_string().as_bytes()).unwrap();
        fs.write(large, round * 5000, &bytes(100, round)).unwrap();
    }
    fs.commit().unwrap();
    let (mut states, commits) = (vec![look(fs)], fs.stats().tree.commits);
    for nth in 0..SYNCS as u64 {
        fs.write(logged, 100, &bytes(5000, 10 + nth)).unwrap();
        fs.fsync(logged, false).unwrap();
        states.push(look(fs));
    }
    assert_eq!(fs.stats().tree.commits, commits);
    assert!(states.iter().flatten().all(Option::is_some));
    states
}

impl Sample {
    fn new() -> Sample {
        let tape = Tape::default();
        let recorder = Recorder::new(&formatted_encrypted(16), 0, &tape);
        let (uuid, created) = (Some(uuid::Uuid::from_u128(1)), Some(std::time::UNIX_EPOCH));
        let mut states = Vec::new();
        // The first life leaves the same structures at the same addresses, with other contents.
        for life in [100, 200] {
            let disk = unlocked(recorder.clone());
            stack::format(disk.clone(), &FormatOptions { uuid, created, ..Default::default() })
                .unwrap();
            states = populate(&open(disk), life);
        }

        let (ram, mut versions) = (Ram::new(16 << 8), BTreeMap::<_, Vec<_>>::new());
        ram.write(DISK, 0, &recorder.read(DISK, 0..16 << 8).unwrap()).unwrap();
        for (_, event) in tape.lock().iter() {
            if let Event::Write(addr, block) = event {
                versions.entry(*addr).or_default().push(block.clone());
            }
        }
        Sample { ram, states, versions }
    }

    /// An unlocked copy, in which `change` has given the stored bytes at `addrs`.
    fn with(&self, addrs: &[Addr], mut change: impl FnMut(Addr) -> Block) -> Store {
        let ram = Arc::new(self.ram.clone());
        addrs.iter().for_each(|&addr| ram.write(DISK, addr.0, &[change(addr)]).unwrap());
        unlocked(ram)
    }

    fn sound(&self) -> Store {
        unlocked(Arc::new(self.ram.clone()))
    }

    /// The copies of each block that a pointer or a summary leads to.
    fn used(&self) -> Vec<Vec<Addr>> {
        let root = Superblock::load(&self.sound()).unwrap().root;
        let disk = disk_of(self.sound(), &root);
        let mut used = vec![NodeId::group(0).addrs(&root.space).unwrap().to_vec()];
        let mut note = |pointer: Pointer| {
            used.push(pointer.stored()?.addrs().collect());
            Some(disk.read(&pointer).unwrap())
        };
        let snapshots = Snapshots::read(&disk, &root).unwrap();
        for table in snapshots.iter().map(|it| it.table).chain([root.table]) {
            walk::walk_table(&table, |_, _, pointer| note(pointer.unwrap()));
        }
        walk::walk(&disk, &root.snapshots, &WHOLE_FILE, &mut |_, it| Ok(note(it?).is_some()))
            .unwrap();
        used.sort();
        used.dedup();
        let count = used.iter().flatten().count() as u64;
        assert_eq!(count - 2 + root.log.end - root.log.start, root.space.used);
        used
    }

    /// Copies in which the blocks at `addrs` are altered, zeroed, moved there, or as they once were.
    fn attacks(&self, addrs: &[Addr], other: Addr, rng: &mut fastrand::Rng) -> Vec<Store> {
        let older = |addr: Addr| {
            let now = read(&self.ram, addr);
            self.versions.get(&addr.0)?.iter().rfind(|it| **it != now).cloned()
        };
        let mut attacks = vec![
            self.with(addrs, |addr| {
                let mut block = read(&self.ram, addr);
                block.make_mut()[rng.usize(..BLOCK_SIZE)] ^= 1 << rng.u8(..8);
                block
            }),
            self.with(addrs, |_| Block::zeros()),
            self.with(addrs, |_| read(&self.ram, other)),
        ];
        if addrs.iter().all(|&addr| older(addr).is_some()) {
            attacks.push(self.with(addrs, |addr| older(addr).unwrap()));
        }
        attacks
    }

    /// Returns whether all could be read.
    fn assert_no_other_data(&self, disk: Store) -> bool {
        let Ok(fs) = stack::open(disk, &quiet()) else { return false };
        let sight = look(&fs);
        for (found, right) in sight.iter().zip(&self.states[SYNCS]) {
            assert!(found.is_none() || found == right, "{found:?} is not {right:?}");
        }
        sight.iter().all(Option::is_some)
    }
}

fn is_clean(disk: &Store) -> bool {
    check(disk.clone(), &CheckOptions::default(), |_| {}).is_ok_and(|report| report.is_clean())
}

#[test]
fn a_block_that_is_altered_zeroed_moved_or_old_is_never_data() {
    let (sample, mut rng) = (Sample::new(), rng());
    assert!(is_clean(&sample.sound()) && sample.assert_no_other_data(sample.sound()));
    let used = sample.used();
    for (at, copies) in used.iter().enumerate().cycle().take(used.len() * rounds(1, 50)) {
        let other = used[(at + rng.usize(1..used.len())) % used.len()][0];
        for addrs in copies.chunks(1).chain(copies.chunks_exact(2)) {
            let attacks = sample.attacks(addrs, other, &mut rng);
            assert_eq!(attacks.len(), 4, "{addrs:?} has no older version");
            for (nth, disk) in attacks.into_iter().enumerate() {
                println!("attack {nth} on {addrs:?}");
                assert!(rng.usize(..rounds(4, 1)) > 0 || !is_clean(&disk));
                assert!(sample.assert_no_other_data(disk) || addrs == copies);
            }
        }
    }
}

#[test]
fn a_block_that_is_spoiled_for_the_replay_and_then_put_back_loses_no_sync() {
    let sample = Sample::new();
    for copies in sample.used() {
        let ram = Arc::new(sample.ram.clone());
        let write = |Addr(addr), block| ram.write(DISK, addr, &[block]).unwrap();
        copies.iter().for_each(|&addr| write(addr, Block::zeros()));
        drop(stack::open(unlocked(ram.clone()), &quiet()));
        copies.iter().for_each(|&addr| write(addr, read(&sample.ram, addr)));
        sample.assert_no_other_data(unlocked(ram));
    }
}

#[test]
fn one_copy_of_the_header_a_root_or_the_key_record_can_be_spared() {
    let (sample, mut rng) = (Sample::new(), rng());
    let fixed: Vec<_> = [HEADER, ROOTS[0], ROOTS[1], KEY_RECORD].map(both_copies).concat();
    for (at, &addr) in fixed.iter().enumerate() {
        for disk in sample.attacks(&[addr], fixed[(at + 2) % fixed.len()], &mut rng) {
            assert!(sample.assert_no_other_data(disk), "{addr:?}");
        }
    }
}

/// The loss of the last record looks like a write that the crash tore.
#[test]
fn an_attack_on_the_log_ends_it_and_is_reported_unless_it_hits_the_last_record() {
    let (sample, mut rng) = (Sample::new(), rng());
    let (sound, mut record) = (sample.sound(), 0);
    let log = Superblock::load(&sound).unwrap().root.log;
    let length = u64::from(read(&*sound, Addr(log.start))[40]);
    for addr in (log.start..).take(length as usize * SYNCS) {
        record += usize::from(read(&*sound, Addr(addr)).starts_with(b"STRALOG1"));
        let attacks = sample.attacks(&[Addr(addr)], Addr(addr + length), &mut rng);
        assert_eq!(attacks.len(), 4);
        for disk in attacks {
            assert_eq!(is_clean(&disk), record == SYNCS);
            let fs = open(disk);
            assert_eq!(fs.is_read_only(), record < SYNCS);
            assert!(look(&fs) == sample.states[record - 1]);
        }
    }
    assert_eq!(record, SYNCS);
}

/// `block`, with the lowest bit of one byte flipped and a right seal.
fn resealed(mut block: Block, offset: usize) -> Block {
    block.make_mut()[offset] ^= 1;
    seal(block[..8].try_into().unwrap(), &block[16..])
}

#[test]
fn a_header_that_is_altered_under_a_right_seal_is_refused() {
    let sample = Sample::new();
    for offset in (16..100).step_by(rounds(4, 1)).chain([41, 327, 328, 511, BLOCK_SIZE - 1]) {
        let with =
            |addrs: &[Addr]| sample.with(addrs, |at| resealed(read(&sample.ram, at), offset));
        assert!(stack::open(with(&both_copies(HEADER)), &quiet()).is_err(), "byte {offset}");
        for addr in both_copies(HEADER) {
            assert!(!is_clean(&with(&[addr])), "byte {offset} of {addr:?}");
            sample.assert_no_other_data(with(&[addr]));
        }
    }
}

/// This forger can even encrypt, so only the MAC stands in the way.
#[test]
fn a_root_that_is_altered_under_a_right_seal_is_not_used() {
    let sample = Sample::new();
    let newest = both_copies(ROOTS[Superblock::load(&sample.sound()).unwrap().slot]);
    for offset in (16..512).step_by(rounds(7, 1)) {
        let with = |addrs: &[Addr]| {
            let disk = sample.sound();
            for &addr in addrs {
                disk.write(DISK, addr.0, &[resealed(read(&*disk, addr), offset)]).unwrap();
            }
            Superblock::load(&disk)
        };
        assert!(with(&ROOTS.map(both_copies).concat()).is_err(), "byte {offset}");
        assert!(with(&newest).unwrap().salvage, "byte {offset}");
        let found = with(&newest[..1]).unwrap();
        assert!(!found.salvage && found.bad_copies.len() == 1, "byte {offset}");
    }
}

#[test]
fn a_spare_that_is_altered_under_a_right_seal_is_not_used() {
    let disk = unlocked(formatted_encrypted(256));
    open(disk.clone()).close().unwrap();
    let (sound, right) = (read(&*disk, SPARE), spare::read(&disk).unwrap());
    for offset in 16..1008 {
        disk.write(DISK, SPARE.0, &[resealed(sound.clone(), offset)]).unwrap();
        // The header's padding means nothing, and is not passed on.
        if let Some(Spare { header, root }) = spare::read(&disk) {
            assert!(offset >= 512 && header == right.header && root == right.root, "byte {offset}");
        }
    }
}

#[test]
fn a_key_record_that_is_altered_under_a_right_seal_gives_no_keys() {
    let ram = formatted_encrypted(16);
    assert!(keys_by(PASSPHRASE, Ram::clone(&ram)).is_some());
    let sound = read(&*ram, KEY_RECORD);
    for offset in 16..68 + 76 {
        ram.write(DISK, KEY_RECORD.0, &[resealed(sound.clone(), offset)]).unwrap();
        ram.write(DISK, both_copies(KEY_RECORD)[1].0, &[read(&*ram, KEY_RECORD)]).unwrap();
        assert!(keys_by(PASSPHRASE, Ram::clone(&ram)).is_none(), "byte {offset}");
    }
    // Another image's record, which the same passphrase opens.
    ram.write(DISK, KEY_RECORD.0, &[read(&*formatted_encrypted(16), KEY_RECORD)]).unwrap();
    assert!(stack::open(unlocked(ram), &quiet()).is_err());
}

#[test]
fn a_slot_that_is_doubled_gives_no_keys() {
    let ram = formatted_encrypted(16);
    let mut record = KeyRecord::decode(&read(&*ram, KEY_RECORD)).unwrap();
    record.slots.extend_from_within(..);
    ram.write(DISK, KEY_RECORD.0, &[record.encode()]).unwrap();
    assert!(keys_by(PASSPHRASE, Ram::clone(&ram)).is_none());
}

#[test]
fn key_records_that_differ_are_a_finding() {
    let ram = formatted_encrypted(16);
    let disk = unlocked(ram.clone());
    assert!(is_clean(&disk));
    let keys = disk.keys().unwrap();
    let other = keys.record_with(vec![keys.record().slots[0].clone(); 2]);
    ram.write(DISK, both_copies(KEY_RECORD)[1].0, &[other.encode()]).unwrap();
    assert!(!is_clean(&disk));
}

#[test]
fn the_spare_does_not_vouch_for_an_altered_header() {
    let ram = formatted_encrypted(256);
    open(unlocked(ram.clone())).close().unwrap();
    let mut header = Superblock::load(&unlocked(ram.clone())).unwrap().header;
    header.label = "forged".into();
    ram.write(DISK, HEADER.0, &[header.encode()]).unwrap();
    assert!(Superblock::load_with_spare(&unlocked(ram)).is_err());
}

/// The storage could show a plain volume a moment later.
#[test]
fn with_a_passphrase_no_disk_is_opened_without_keys() {
    let blank = tempfile::NamedTempFile::new().unwrap();
    blank.as_file().set_len(16 << 20).unwrap();
    let images = Images::new([blank.path()]);
    assert!(Device::open(&images, Access::Write).is_ok());
    assert!(Device::open(&images.passphrase(PASSPHRASE), Access::Write).is_err());
}
