//! Feeds bytes to each decoder of `format`. What one accepts must encode, and decode to the same.

use std::sync::{Arc, LazyLock};
use std::time::SystemTime;

use super::image::seal_record;
use super::sample;
use crate::format::base::BaseRecord;
use crate::format::bucket::{Bucket, BucketEntry, END_POSITION};
use crate::format::frames::{Frame, FrameDraft, Frames, IndexBlock, MAX_FRAME_BYTES};
use crate::format::header::{self, Features, Header};
use crate::format::heartbeat::Beat;
use crate::format::inode::{FIRST_INO, Inode, Kind, ROOT, TableHead};
use crate::format::keys::KeyRecord;
use crate::format::log::{self, LogRecord};
use crate::format::pointer::{FileEntry, Pointer};
use crate::format::root::Root;
use crate::format::snapshot::Snapshot;
use crate::format::spare::Spare;
use crate::format::summary::Summary;
use crate::format::{seal, xattr};
use crate::fs::{Fs, XattrMode};
use crate::store::{BLOCK_SIZE, Block, Ino};
use crate::volume::stack;

const DECODERS: [fn(&[u8]); 18] = [
    header, root, pointer, file_entry, summary, inode, table_head, bucket, xattrs, acl, record,
    snapshot, heartbeat, spare, index, frame, base, key_record,
];

/// The first byte of `input` chooses a decoder, which gets the rest.
pub fn decoders(input: &[u8]) {
    if let Some((&choice, bytes)) = input.split_first() {
        DECODERS[usize::from(choice) % DECODERS.len()](bytes);
    }
}

fn block(bytes: &[u8]) -> Block {
    Block::padded(&bytes[..bytes.len().min(BLOCK_SIZE)])
}

fn sealed(magic: &[u8; 8], body: &[u8]) -> Block {
    seal(magic, &block(body)[..BLOCK_SIZE - 16])
}

fn header(bytes: &[u8]) {
    let Ok(header) = Header::decode(&sealed(header::MAGIC, bytes)) else { return };
    assert_eq!(Header::decode(&header.encode()).unwrap(), header);
}

fn root(bytes: &[u8]) {
    for required in [
        0,
        Features::GROWS,
        Features::FORK,
        Features::GROWS | Features::COMPRESSED,
        Features::OF_ROOT,
    ] {
        let features = Features { required, ..Features::default() };
        let Ok(root) = Root::decode(&sealed(b"STRAROOT", bytes), &features) else { continue };
        assert_eq!(Root::decode(&root.encode(), &features).unwrap(), root);
    }
}

fn base(bytes: &[u8]) {
    let Ok(record) = BaseRecord::decode(&sealed(b"STRABASE", bytes)) else { return };
    assert_eq!(BaseRecord::decode(&record.encode().unwrap()).unwrap(), record);
}

fn index(bytes: &[u8]) {
    let block = sealed(b"STRAINDX", &[&[0; 8], bytes].concat());
    let frames = Frames { count: 1, index: [0, 1 << 38], ..Frames::default() };
    let first = |block| IndexBlock::decode(block, 0).unwrap().entry(0, &frames);
    let Ok(entry) = first(block) else { return };
    assert!(entry.stored_length.max(entry.plain_length) as usize <= MAX_FRAME_BYTES);
    assert_eq!(first(IndexBlock::encode(0, &[entry])).unwrap(), entry);
}

fn frame(bytes: &[u8]) {
    let Ok(frame) = Frame::decode(bytes.into()) else { return };
    let mut draft = FrameDraft::default();
    let blocks = |frame: &Frame| (0..frame.slots()).map(|at| frame.block(at).unwrap()).collect();
    let before: Vec<Block> = blocks(&frame);
    before.iter().for_each(|block| _ = draft.push(FrameDraft::trim(block)));
    assert_eq!(before, blocks(&Frame::decode(draft.encode()).unwrap()));
}

fn spare(bytes: &[u8]) {
    let Ok(Spare { header, root }) = Spare::decode(&sealed(b"STRASPAR", bytes)) else { return };
    let again = Spare::decode(&Spare::encode(&header, &root)).unwrap();
    assert_eq!((again.header, again.root), (header, root));
}

fn key_record(bytes: &[u8]) {
    let Ok(record) = KeyRecord::decode(&sealed(b"STRAKEYS", bytes)) else { return };
    let mut costs = record.slots.iter().map(|slot| slot.cost);
    assert!(costs.all(|it| u64::from(it.memory_kib) * u64::from(it.passes) <= 1 << 20));
    assert_eq!(KeyRecord::decode(&record.encode()).unwrap(), record);
}

fn heartbeat(bytes: &[u8]) {
    let Ok(beat) = Beat::decode(&sealed(b"STRABEAT", bytes)) else { return };
    assert_eq!(Beat::decode(&beat.encode()).unwrap(), beat);
}

fn pointer(bytes: &[u8]) {
    let mut node = block(bytes);
    let Ok(pointer) = Pointer::at(&node, 0) else { return };
    pointer.put(&mut node, 0);
    assert_eq!(node, block(bytes));
}

fn file_entry(bytes: &[u8]) {
    let mut leaf = block(bytes);
    let Ok(entry) = FileEntry::at(&leaf, 0) else { return };
    entry.put(&mut leaf, 1);
    assert_eq!(FileEntry::at(&leaf, 1).unwrap(), entry);
}

fn snapshot(bytes: &[u8]) {
    let mut list = block(bytes);
    let Ok(Some(snapshot)) = Snapshot::at(&list, 0) else { return };
    snapshot.put(&mut list);
    assert_eq!(Snapshot::at(&list, 0).unwrap(), Some(snapshot));
}

fn summary(bytes: &[u8]) {
    let mut node = block(bytes);
    let Ok(summary) = Summary::at(&node, 0) else { return };
    summary.put(&mut node, 0);
    assert_eq!(node, block(bytes));
}

fn inode(bytes: &[u8]) {
    let Ok(Some(inode)) = Inode::decode(&block(bytes)[..]) else { return };
    assert_eq!(inode.mtime, SystemTime::from(inode.mtime).into());
    assert_eq!(Inode::decode(&inode.encode()).unwrap(), Some(inode));
}

fn table_head(bytes: &[u8]) {
    let Ok(head) = TableHead::decode(&block(bytes)[..]) else { return };
    assert_eq!(TableHead::decode(&head.encode()).unwrap(), head);
}

fn bucket(bytes: &[u8]) {
    let Some((index, bytes)) = bytes.split_first_chunk() else { return };
    let Ok(Some(mut bucket)) = Bucket::decode(u64::from_le_bytes(*index), block(bytes)) else {
        return;
    };
    let count = |bucket: &Bucket| {
        let again = Bucket::decode(bucket.index, bucket.clone().into_block()).unwrap().unwrap();
        again.entries(0..END_POSITION).count()
    };
    let (before, position) = (count(&bucket), bucket.positions().start);
    let entry = BucketEntry { position, ino: Ino(FIRST_INO), kind: Kind::File, name: b"new" };
    if bucket.entries(position..position + 1).count() == 0 && bucket.insert(&entry) {
        assert_eq!(count(&bucket), before + 1);
        bucket.remove(position);
    }
    if bucket.depth() < crate::format::bucket::MAX_DEPTH {
        let upper = bucket.split();
        assert_eq!(count(&bucket) + count(&upper), before);
    }
}

fn xattrs(bytes: &[u8]) {
    let Ok(xattrs) = xattr::decode(bytes) else { return };
    assert_eq!(xattr::encode(&xattrs), bytes);
}

/// The decoder of ACLs is private to `fs`, so it is reached by setting one.
fn acl(bytes: &[u8]) {
    static FS: LazyLock<Fs> =
        LazyLock::new(|| stack::open(Arc::new(sample::empty()), &sample::options()).unwrap());
    let name = b"system.posix_acl_default";
    if FS.set_xattr(ROOT, name, bytes, XattrMode::Any).is_ok() && bytes.len() > 4 {
        assert_eq!(FS.get_xattr(ROOT, name).unwrap(), bytes);
    }
}

fn record(bytes: &[u8]) {
    let nonce = 1;
    let bytes = [b"STRALOG1", &[0; 8], &u64::to_le_bytes(nonce), bytes].concat();
    let mut blocks: Vec<_> = bytes.chunks(BLOCK_SIZE).map(Block::padded).collect();
    seal_record(&mut blocks);
    let Some(record) = LogRecord::find(&blocks, nonce, None) else { return };
    let Ok(patches) = record.patches() else { return };
    let again = LogRecord::find(&log::encode(record.head, &patches, None), nonce, None).unwrap();
    assert_eq!((again.head, again.patches().unwrap()), (record.head, patches));
}
