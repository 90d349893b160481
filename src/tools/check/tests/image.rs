//! Builds small volumes record by record, so that a test can break any one rule.

use std::collections::BTreeMap;
use std::sync::Arc;

use uuid::Uuid;

use crate::format::Addr;
use crate::format::bucket::{Bucket, BucketEntry, positions_of};
use crate::format::header::Header;
use crate::format::inode::{
    FIRST_INO, INODE_TABLE, Inode, Kind, ORPHANS, RECORD_SIZE, RECORDS_PER_BLOCK, ROOT, TableHead,
    Time,
};
use crate::format::layout::{MIN_VOLUME_BLOCKS, ROOTS, both_copies};
use crate::format::pointer::{FileEntry, Pointer, Stored};
use crate::format::root::Root;
use crate::layers::ram::Ram;
use crate::layers::tree::bitmap::NodeId;
use crate::layers::tree::disk::Disk;
use crate::layers::tree::superblock::Superblock;
use crate::layers::tree::{Backing, Change, Tree, walk};
use crate::store::{BLOCK_SIZE, Block, BlockStore, DISK, Ino, Store};
use crate::testing::encrypted::unlocked;
use crate::tools::check::finding::{Problem, Subject};
use crate::tools::check::{CheckOptions, Report, check};
use crate::volume::stack::disk_of;

pub const KEY: [u8; 16] = [7; 16];

/// `/dir`.
pub const DIR: Ino = Ino(16);
/// `/dir/file`, which has two and a half blocks and a reserved one past its end.
pub const FILE: Ino = Ino(17);
/// `/link`.
pub const LINK: Ino = Ino(18);
/// `/pipe`.
pub const PIPE: Ino = Ino(19);
/// The extended attributes of [`FILE`].
pub const XATTRS: Ino = Ino(20);
/// A deleted directory that is still in use.
pub const ORPHAN: Ino = Ino(21);
pub const FREE: Ino = Ino(22);

/// A filesystem that has not been written yet.
#[derive(Clone, Default)]
pub struct Plan {
    pub inodes: BTreeMap<Ino, Inode>,
    pub blocks: BTreeMap<Ino, BTreeMap<u64, Block>>,
    pub reserved: Vec<(Ino, u64)>,
    /// Bytes to flip in the inode table: an inode, an offset in its record, and a mask.
    pub flips: Vec<(Ino, usize, u8)>,
}

impl Plan {
    /// A clean filesystem with one of everything.
    pub fn sample() -> Plan {
        let mut plan = Plan::default();
        plan.create(ROOT, Kind::Directory, ROOT);
        plan.create(ORPHANS, Kind::Directory, ROOT);
        plan.add(ROOT, "dir", DIR, Kind::Directory);
        plan.add(ROOT, "pipe", PIPE, Kind::Fifo);
        plan.add(ROOT, "link", LINK, Kind::Symlink).size = 3;
        plan.put(LINK, 0, Block::padded(b"dir"));

        let file = plan.add(DIR, "file", FILE, Kind::File);
        (file.size, file.blocks, file.xattr_file) = (10_000, 1, Some(XATTRS));
        plan.reserved.push((FILE, 5));
        (0..3).for_each(|index| plan.put(FILE, index, Block::padded(&[index as u8 + 1; 1000])));
        plan.create(XATTRS, Kind::Xattrs, FILE).size = 200;
        plan.put(XATTRS, 0, Block::padded(&[&[7, 1, 194, 0, 0][..], &[9; 195]].concat()));
        plan.add(ORPHANS, "21", ORPHAN, Kind::Directory).links = 0;
        plan.inode(ORPHAN).parent = FREE;
        plan
    }

    pub fn inode(&mut self, ino: Ino) -> &mut Inode {
        self.inodes.get_mut(&ino).unwrap()
    }

    pub fn create(&mut self, ino: Ino, kind: Kind, parent: Ino) -> &mut Inode {
        self.inodes.entry(ino).or_insert(Inode::new(kind, 0o755, parent, Time::default()))
    }

    pub fn add(&mut self, directory: Ino, name: &str, ino: Ino, kind: Kind) -> &mut Inode {
        self.name(directory, name, ino, kind);
        self.create(ino, kind, directory)
    }

    pub fn name(&mut self, directory: Ino, name: &str, ino: Ino, kind: Kind) {
        let name = name.as_bytes();
        self.enter(
            directory,
            BucketEntry { position: positions_of(&KEY, name).start, ino, kind, name },
        );
    }

    pub fn enter(&mut self, directory: Ino, entry: BucketEntry<'_>) {
        let mut bucket = self.bucket(directory);
        assert!(bucket.insert(&entry));
        self.put(directory, 0, bucket.into_block());
        let inode = self.inode(directory);
        inode.size += 1;
        inode.links += u32::from(entry.kind == Kind::Directory && directory != ORPHANS);
    }

    pub fn bucket(&self, directory: Ino) -> Bucket {
        let block = self.blocks.get(&directory).map(|blocks| blocks[&0].clone());
        block.map_or(Bucket::empty(0, 0), |block| Bucket::decode(0, block).unwrap().unwrap())
    }

    pub fn put(&mut self, ino: Ino, index: u64, block: Block) {
        if self.blocks.entry(ino).or_default().insert(index, block).is_none() {
            self.inodes.entry(ino).and_modify(|inode| inode.blocks += 1);
        }
    }

    fn record(&mut self, Ino(ino): Ino) -> &mut [u8] {
        let table = self.blocks.entry(INODE_TABLE).or_default();
        let block = table.entry(ino / RECORDS_PER_BLOCK).or_insert_with(Block::zeros);
        &mut block.make_mut()[(ino % RECORDS_PER_BLOCK) as usize * RECORD_SIZE..][..RECORD_SIZE]
    }

    pub fn build(self) -> Image {
        self.build_on(MIN_VOLUME_BLOCKS)
    }

    /// What makes its files on a volume that has none.
    pub fn changes(mut self) -> Vec<Change> {
        let end = self.inodes.keys().last().unwrap().0 + 1;
        let used = self.inodes.range(Ino(FIRST_INO)..).count() as u64;
        let head = TableHead { hash_key: KEY, end, used, cursor: FIRST_INO, generation: 1 };
        self.record(INODE_TABLE).copy_from_slice(&head.encode());
        for (ino, inode) in std::mem::take(&mut self.inodes) {
            self.record(ino).copy_from_slice(&inode.encode());
        }
        for (ino, offset, mask) in self.flips.clone() {
            self.record(ino)[offset] ^= mask;
        }
        let changes = self.blocks.into_iter().map(|(file, blocks)| {
            let reserved = self.reserved.iter().filter(|reserved| reserved.0 == file);
            let zeroed = reserved.map(|&(_, at)| (at..at + 1, Backing::Preallocated)).collect();
            Change { file, zeroed, blocks: blocks.into_iter().collect(), ..Change::default() }
        });
        changes.collect()
    }

    pub fn build_on(self, volume_blocks: u64) -> Image {
        let store = Arc::new(Ram::new(volume_blocks));
        let header = Header::new(Uuid::from_u128(1), 0, b"").unwrap();
        let tree = Tree::format(store.clone(), header).unwrap();
        tree.writer().apply(&self.changes()).unwrap();
        tree.writer().commit().unwrap();
        tree.write_header().unwrap();
        Image(store)
    }
}

/// A written volume. Its `forge` methods keep every checksum valid.
pub struct Image(pub Arc<Ram>);

impl Image {
    /// Its disk, unlocked if it is encrypted. `read` and `write` work below that.
    pub fn store(&self) -> Store {
        unlocked(self.0.clone())
    }

    pub fn read_plain(&self, Addr(addr): Addr) -> Block {
        self.store().read(DISK, addr..addr + 1).unwrap().remove(0)
    }

    pub fn check(&self) -> Report {
        check(self.store(), &CheckOptions::default(), |_| {}).unwrap()
    }

    pub fn assert_repairable(&self) {
        crate::tools::repair::tests::repaired(&Arc::new(Ram::clone(&self.0)));
    }

    pub fn problems(&self) -> Vec<(Subject, Problem)> {
        self.check().findings.into_iter().map(|it| (it.subject, it.problem)).collect()
    }

    pub fn root(&self) -> Root {
        Superblock::load(&self.store()).unwrap().root
    }

    pub fn read(&self, Addr(addr): Addr) -> Block {
        self.0.read(DISK, addr..addr + 1).unwrap().remove(0)
    }

    pub fn write(&self, addrs: impl IntoIterator<Item = Addr>, block: &Block) {
        for Addr(addr) in addrs {
            self.0.write(DISK, addr, std::slice::from_ref(block)).unwrap();
        }
    }

    pub fn flip(&self, addr: Addr) {
        let mut block = self.read(addr);
        block.make_mut()[BLOCK_SIZE / 2] ^= 1;
        self.write([addr], &block);
    }

    pub fn disk(&self) -> Disk {
        disk_of(self.store(), &self.root())
    }

    pub fn entry(&self, ino: Ino) -> FileEntry {
        walk::entry(&self.disk(), &self.root().table, ino).unwrap()
    }

    pub fn place_of(&self, ino: Ino, index: u64) -> Stored {
        *stored(&mut walk::pointer(&self.disk(), &self.entry(ino), index).unwrap())
    }

    pub fn forge_root(&self, change: impl FnOnce(&mut Root)) {
        let Superblock { mut root, slot, .. } = Superblock::load(&self.store()).unwrap();
        change(&mut root);
        self.write(both_copies(ROOTS[slot]), &root.encode());
    }

    pub fn forge_block(&self, stored: &mut Stored, change: impl FnOnce(&mut Block)) {
        let mut block = self.read(stored.addr);
        change(&mut block);
        self.write(stored.addrs(), &block);
        stored.checksum = block.checksum();
    }

    /// The file table must have only one block.
    pub fn forge_entry(&self, Ino(ino): Ino, change: impl FnOnce(&mut FileEntry)) {
        self.forge_root(|root| {
            self.forge_block(stored(&mut root.table.root), |leaf| {
                let mut entry = FileEntry::at(leaf, ino).unwrap();
                change(&mut entry);
                entry.put(leaf, ino);
            })
        });
    }

    /// Changes a pointer in the root block of a file.
    pub fn forge_pointer(&self, ino: Ino, slot: u64, change: impl FnOnce(&mut Pointer)) {
        self.forge_entry(ino, |entry| {
            self.forge_block(stored(&mut entry.root), |node| {
                let mut pointer = Pointer::at(node, slot).unwrap();
                change(&mut pointer);
                pointer.put(node, slot);
            })
        });
    }

    /// Changes the top block of the free-space tree.
    pub fn forge_space(&self, level: u8, change: impl FnOnce(&mut Block)) {
        self.forge_root(|root| {
            let addrs = NodeId { level, index: 0 }.addrs(&root.space).unwrap();
            let mut block = self.read(addrs[0]);
            change(&mut block);
            self.write(addrs, &block);
            root.space.checksum = block.checksum();
        });
    }
}

pub fn stored(pointer: &mut Pointer) -> &mut Stored {
    match pointer {
        Pointer::Stored(stored) => stored,
        other => panic!("{other:?} leads to no block"),
    }
}
