//! Each used block in turn is damaged, and only what lay in or under it may be lost.

use std::ops::Range;

use super::repaired;
use super::sample::{Fact, Facts, sample, sample_on};
use crate::format::Addr;
use crate::format::bucket::Bucket;
use crate::format::inode::{INODE_TABLE, Inode, Kind, RECORD_SIZE, RECORDS_PER_BLOCK};
use crate::format::layout::{HEADER, KEY_RECORD, ROOTS, both_copies};
use crate::fs::ROOT;
use crate::fs::tests::model::noise;
use crate::fs::tests::{contents, new_file, open};
use crate::layers::tree::bitmap::NodeId;
use crate::store::{BLOCK_SIZE, Block, Ino};
use crate::testing::encrypted::formatted_encrypted;
use crate::testing::{rng, rounds};
use crate::tools::check::finding::Subject;
use crate::tools::check::tests::image::Image;
use crate::tools::repair::outcome::{Action, bytes_of};

/// Blocks of a file that has no second copy of them.
struct Loss {
    file: Ino,
    inode: Inode,
    blocks: Range<u64>,
    /// For a directory, the names in those blocks.
    names: Vec<String>,
}

impl Loss {
    fn of(image: &Image, addr: Addr) -> Option<Loss> {
        let map = image.map();
        let (Subject::File(ino), position, stored) = Image::owner_of(&map, addr)? else {
            return None;
        };
        let records = image.read_plain(image.place_of(INODE_TABLE, ino / RECORDS_PER_BLOCK).addr);
        let record = &records[(ino % RECORDS_PER_BLOCK) as usize * RECORD_SIZE..];
        let inode = stored.copy.is_none().then(|| Inode::decode(record).unwrap().unwrap())?;
        let mut names = Vec::new();
        for (_, leaf, stored) in
            map.iter().filter(|it| it.0 == Subject::File(ino) && it.1.level == 0)
        {
            if inode.kind == Kind::Directory && position.blocks().contains(&leaf.first) {
                let bucket =
                    Bucket::decode(leaf.first, image.read_plain(stored.addr)).unwrap().unwrap();
                let entries = bucket.entries(bucket.positions());
                names.extend(entries.map(|it| String::from_utf8(it.unwrap().name.into()).unwrap()));
            }
        }
        Some(Loss { file: Ino(ino), inode, blocks: position.blocks(), names })
    }

    /// The inode in which a user meets the damage.
    fn victim(&self) -> Ino {
        if self.inode.kind == Kind::Xattrs { self.inode.parent } else { self.file }
    }

    fn covers(&self, ino: Ino, fact: &Fact, value: &[u8]) -> bool {
        match (self.inode.kind, fact) {
            // A link without its target goes, with its name.
            (Kind::Symlink, Fact::Entry(_)) => value == self.file.0.to_le_bytes(),
            _ if ino != self.victim() => false,
            (Kind::File, Fact::Block(index)) => self.blocks.contains(index),
            (Kind::Directory, Fact::Entry(name)) => self.names.contains(name),
            // The first attribute lies in block 0, and the others can be found only through it.
            (Kind::Xattrs, Fact::Xattr(name)) => name != b"user.a" || self.blocks.start == 0,
            (Kind::Symlink, Fact::Target) => true,
            _ => false,
        }
    }
}

/// `damage` gets an image, a used block and another one. It returns the blocks that it spoilt.
fn sweep(mut damage: impl FnMut(&Image, Addr, Addr) -> Vec<Addr>) {
    sweep_of(&sample(), 1, &mut damage);
    sweep_of(&sample_on(formatted_encrypted(16)), rounds(24, 1), damage);
}

/// It takes one block in `stride`.
fn sweep_of(sound: &Image, stride: usize, mut damage: impl FnMut(&Image, Addr, Addr) -> Vec<Addr>) {
    let truth = sound.view();
    assert!(sound.check().is_clean() && truth.failed.is_empty());
    let fixed = [HEADER, ROOTS[0], ROOTS[1]].into_iter().flat_map(both_copies);
    let bitmap = NodeId::group(0).addrs(&sound.root().space).unwrap();
    let mut used: Vec<Addr> =
        sound.map().iter().flat_map(|it| it.2.addrs()).chain(bitmap).collect();
    let log = sound.root().log;
    assert_eq!(used.len() as u64 - 2 + log.end - log.start, sound.root().space.used);
    used.extend(fixed);
    used.extend(sound.root().keys.iter().flat_map(|_| both_copies(KEY_RECORD)));
    println!("{} blocks", used.len());
    for (at, &addr) in used.iter().enumerate().skip(rng().usize(..stride)).step_by(stride) {
        println!("block {addr}");
        let image = sound.copy();
        let spoilt = damage(&image, addr, used[(at + 7) % used.len()]);
        let losses: Vec<Loss> = spoilt.iter().filter_map(|&addr| Loss::of(sound, addr)).collect();
        assert_contained(&image.copy(), &truth, &losses);
        assert_repaired(&image, &truth, &losses);
    }
}

fn assert_contained(image: &Image, truth: &Facts, losses: &[Loss]) {
    let is_victim = |ino: &Ino| losses.iter().any(|loss| loss.victim() == *ino);
    let view = image.view();
    assert!(view.facts.iter().all(|(fact, value)| truth.facts[fact] == *value), "wrong bytes");
    assert!(view.failed.iter().all(is_victim), "{:?}", view.failed);
    let is_spared = |ino: &Ino| view.reached.contains(ino) && !view.failed.contains(ino);
    assert!(truth.facts.keys().all(|fact| !is_spared(&fact.0) || view.facts.contains_key(fact)));

    let fs = open(image.store());
    for name in [&b"tiny"[..], b"plain", b"sparse", b"long"] {
        let attr = fs.lookup(ROOT, name).unwrap();
        if attr.kind == Kind::File && !is_victim(&attr.ino) {
            fs.write(attr.ino, 5, &noise(9000, 0)).unwrap();
            fs.commit().unwrap();
        }
        // A damaged file can be deleted too. That may leak blocks, for the repair to free.
        fs.unlink(ROOT, name).unwrap();
    }
    let new = new_file(&fs, "new", &noise(9000, 1));
    fs.close().unwrap();
    repaired(&image.0);
    assert!(contents(&open(image.store()), new) == noise(9000, 1));
}

fn assert_repaired(image: &Image, truth: &Facts, losses: &[Loss]) {
    let report = image.check();
    assert!(!report.is_clean());
    let outcome = repaired(&image.0);
    for Loss { file, inode, blocks, .. } in losses {
        let subject = Subject::from(*file);
        let finding = report.findings.iter().find(|it| it.subject == subject);
        // A block under another that is lost cannot be seen, nor can a name in a lost bucket.
        let is_alone = losses.len() == 1;
        assert!(
            finding.unwrap().path.is_some() || inode.kind == Kind::Xattrs || !is_alone,
            "{report}"
        );
        let start = bytes_of(blocks.clone()).start;
        let mut changes = outcome.changes.iter().filter(|it| it.subject == subject);
        assert!(
            changes
                .any(|it| matches!(&it.action, Action::Lost { bytes } if bytes.contains(&start))),
            "{outcome}"
        );
    }
    let view = image.view();
    assert!(view.failed.is_empty());
    for (key @ (ino, fact), value) in &truth.facts {
        let now = view.facts.get(key);
        if now != Some(value) {
            assert!(losses.iter().any(|loss| loss.covers(*ino, fact, value)), "{key:?}: {outcome}");
            match fact {
                Fact::Block(_) => assert!(now == Some(&vec![0; value.len()])),
                _ => assert!(now.is_none(), "{key:?} has changed"),
            }
        }
    }
}

#[test]
fn a_flipped_bit_costs_only_what_lay_in_or_under_its_block() {
    let mut rng = rng();
    sweep(|image, addr, _| {
        let mut block = image.read(addr);
        block.make_mut()[rng.usize(..BLOCK_SIZE)] ^= 1 << rng.u8(..8);
        image.write([addr], &block);
        vec![addr]
    });
}

#[test]
fn a_lost_write_costs_only_what_lay_in_or_under_its_block() {
    sweep(|image, addr, _| {
        image.write([addr], &Block::zeros());
        vec![addr]
    });
}

#[test]
fn a_misplaced_write_costs_only_what_lay_in_or_under_its_two_blocks() {
    sweep(|image, addr, other| {
        image.write([other], &image.read(addr));
        image.write([addr], &Block::zeros());
        vec![addr, other]
    });
}
