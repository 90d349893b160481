//! "Snapshots" and "An image that grows": a whole volume with its bases, read at once.

use super::bases::Disks;
use super::bytes::{counted, int, is_zero, time};
use super::disk::Disk;
use super::file::{File, Owner, Walker};
use super::fork::BaseRecord;
use super::frames::Frames;
use super::header::{Header, check_heartbeat};
use super::keys::Secret;
use super::tree::Tree;
use super::{Features, log, space};
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

pub struct Volume {
    pub label: Vec<u8>,
    pub uuid: Vec<u8>,
    pub blocks: u64,
    /// Whether the spare holds the header and the newest root.
    pub has_recent_spare: bool,
    pub live: Tree,
    /// By name.
    pub snapshots: BTreeMap<Vec<u8>, Tree>,
    /// With those of its bases.
    pub features: BTreeSet<String>,
    disks: Disks,
    /// The entries of its file tables by the snapshot's name, which is empty for the live one.
    tables: BTreeMap<Vec<u8>, Vec<u8>>,
}

/// The passphrase is used only if the volume is encrypted.
pub fn read(images: &[PathBuf], passphrase: &str) -> Volume {
    open(images, Secret::Passphrase(passphrase.as_bytes()), &Features::default())
}

fn open(images: &[PathBuf], secret: Secret, features: &Features) -> Volume {
    let mut disk = Disk::open(images, features);
    let header = Header::read(&disk);
    if header.is_encrypted {
        disk.unlock(secret);
    }
    let root = header.newest_root(&disk);
    let (commit, blocks, nonce) = (int(&root, 32, 8), int(&root, 40, 8), int(&root, 72, 8));
    let length = if header.grows { int(&root, 233, 8) } else { blocks };
    assert!(blocks >= 1 << 12 && (33..=blocks.min(disk.blocks())).contains(&length));
    assert_eq!(root[232], 0, "a repair is half done");
    check_heartbeat(&disk);
    let has_recent_spare = header.has_spare(&disk, &root);
    if has_recent_spare {
        disk.note("spare");
    }

    let mut disks = bases(&disk, &header, &root, images);
    disks.chain.push(disk);
    assert_eq!(disks.bases(), u64::from(root[241]), "the number of bases");
    let disk = disks.own();

    let log = int(&root, 56, 8)..int(&root, 64, 8);
    assert!(log.end <= if nonce == 0 { blocks } else { length });
    features.note_if(log.end > length, "log past the length");
    features.note_if(log.start != 32 && !header.is_compressed, "moved log");
    let mut walker = Walker::new(&disks, length);
    if let Some(frames) = disks.frames.as_ref().filter(|_| !header.is_fork) {
        assert!(frames.region.iter().all(|&block| block < log.start.min(length)));
        frames.region.iter().for_each(|&block| walker.take(block));
    }
    log.clone().for_each(|block| walker.take(block));

    let (mut snapshots, mut tables) = (BTreeMap::new(), BTreeMap::new());
    for slot in snapshot_slots(&mut walker, &header, &root) {
        let (name, commit) = (counted(&slot, 100), int(&slot, 72, 8));
        let files = table(&mut walker, &slot[..64], commit, int(&slot, 80, 8));
        walker.end_snapshot(commit);
        assert!(snapshots.insert(name.to_vec(), Tree::new(files, features)).is_none());
        tables.insert(name.to_vec(), slot[..64].to_vec());
    }
    let mut files = table(&mut walker, &root[104..168], commit, int(&root, 48, 8));
    tables.insert(Vec::new(), root[104..168].to_vec());
    assert!(space::marked(disk, blocks, &root[88..104]) == walker.used, "the bitmap is wrong");
    log::replay(disk, log, nonce, &mut files);

    let live = Tree::new(files, features);
    let Header { label, uuid, .. } = header;
    let features = features.0.borrow().clone();
    Volume { label, uuid, blocks, has_recent_spare, live, snapshots, features, disks, tables }
}

/// The disks that come before this one.
fn bases(disk: &Disk, header: &Header, root: &[u8], images: &[PathBuf]) -> Disks {
    let description = header.is_compressed.then(|| &root[242..284]);
    if !header.is_fork {
        return Disks { frames: description.map(|it| Frames::read(disk, it)), chain: Vec::new() };
    }
    let record = BaseRecord::read(disk, images[0].parent().unwrap());
    let secret = disk.keys.as_ref().map_or(Secret::None, |keys| Secret::MasterKey(keys.master));
    let base = open(&record.images, secret, &disk.features);
    assert_eq!(base.uuid, record.uuid, "the base is another volume");
    let has_table = |(name, table): (&Vec<u8>, &Vec<u8>)| {
        *table == record.table && (!name.is_empty() || record.snapshot.is_empty())
    };
    assert!(base.tables.iter().any(has_table), "the base has lost the fork's files");
    assert_eq!(usize::from(record.depth), base.disks.chain.len());
    let fixed = |description: &[u8]| [&description[..32], &description[40..]].concat();
    let of_base = base.disks.frames.as_ref().map(|frames| fixed(&frames.description));
    assert_eq!(description.map(fixed), of_base);
    base.disks
}

/// By rising commit.
fn snapshot_slots(walker: &mut Walker, header: &Header, root: &[u8]) -> Vec<Vec<u8>> {
    let list = walker.file(Owner::SnapshotList, &root[168..232], int(root, 32, 8));
    let mut slots: Vec<_> = list.slots(512).map(|(_, slot)| slot.to_vec()).collect();
    slots.sort_by_key(|slot| int(slot, 72, 8));
    let features = &walker.disks.own().features;
    features.note_if(int(root, 80, 8) > slots.len() as u64, "deleted snapshot");
    for slot in &slots {
        let (id, commit, name) = (int(slot, 64, 8), int(slot, 72, 8), counted(slot, 100));
        assert!((1..1 << 23).contains(&id) && (1..=int(root, 32, 8)).contains(&commit));
        assert!(time(slot, 88).0 > 0 && is_zero(&slot[101 + name.len()..356]));
        assert!(slot[356] <= header.allows_holds.into() && is_zero(&slot[357..]));
        features.note_if(slot[356] == 1, "held snapshot");
        features.note_if(walker.disks.is_in_frame(int(slot, 0, 6)), "snapshot in frames");
    }
    slots
}

fn table(walker: &mut Walker, entry: &[u8], commit: u64, reserved: u64) -> BTreeMap<u64, File> {
    let table = walker.file(Owner::Table, entry, commit);
    let files: BTreeMap<_, _> =
        table.slots(64).map(|(n, entry)| (n, walker.file(Owner::File(n), entry, commit))).collect();
    assert_eq!(files.values().map(|file| file.reserved.len() as u64).sum::<u64>(), reserved);
    files
}
