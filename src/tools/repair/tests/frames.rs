//! Each block of a compressed image's region is damaged in turn, and only its frames may be lost.

use std::collections::BTreeSet;

use super::repaired;
use super::sample::{Fact, Facts, sample};
use crate::format::Addr;
use crate::format::frames::{Compression, Frames, SLOTS};
use crate::format::inode::{INODE_TABLE, Kind};
use crate::format::layout::nth_allocatable;
use crate::fs::tests::model::noise;
use crate::fs::tests::{assert_clean, new_file, open};
use crate::layers::compressed::region::Region;
use crate::layers::tree::walk;
use crate::store::{BLOCK_SIZE, Block, Ino};
use crate::testing::compact::{LZ4, ZSTD, compacted};
use crate::testing::{rng, rounds};
use crate::tools::check::finding::{Problem, Subject};
use crate::tools::check::tests::image::Image;

/// The sample with a snapshot, and with two frames of data in which some blocks repeat.
fn compressed_sample(compression: Compression) -> Image {
    let image = sample();
    let fs = open(image.0.clone());
    for number in 0..10 {
        new_file(&fs, &format!("more{number}"), &noise(4 * BLOCK_SIZE, 100 + number % 7));
        if number == 8 {
            fs.create_snapshot(b"saved").unwrap();
        }
    }
    fs.close().unwrap();
    Image(compacted(&image.0, Some(compression)).unwrap())
}

impl Image {
    fn frames(&self) -> Frames {
        self.root().frames.unwrap()
    }

    /// The inode in which a user meets damage to a file.
    fn victim(&self, file: u64) -> Ino {
        let inode = walk::inode(&self.disk(), &self.entry(INODE_TABLE), Ino(file));
        inode.ok().flatten().filter(|it| it.kind == Kind::Xattrs).map_or(Ino(file), |it| it.parent)
    }

    /// The frames that have a part in block `nth` of the region.
    fn frames_in(&self, nth: u64) -> BTreeSet<u64> {
        let (frames, size) = (self.frames(), BLOCK_SIZE as u64);
        let region = Region::of(self.0.clone(), &self.root());
        let index = region.read_index_copy(Region::index_copies(&frames, 0)[0], 0).unwrap();
        let is_hit = |&frame: &u64| {
            let bytes = index.entry(frame, &frames).unwrap().bytes();
            (bytes.start / size..bytes.end.div_ceil(size)).contains(&nth)
        };
        (0..frames.count).filter(is_hit).collect()
    }
}

fn assert_contained(sound: &Image, image: &Image, truth: &Facts, victims: &BTreeSet<Ino>) {
    let (view, report) = (image.view(), image.check());
    assert!(view.facts.iter().all(|(fact, value)| truth.facts[fact] == *value), "wrong bytes");
    assert!(view.failed.is_subset(victims), "{:?}", view.failed);
    for &ino in &view.failed {
        let is_named = report.findings.iter().any(|it| match it.subject {
            Subject::File(file) if file == ino.0 => it.path.is_some(),
            Subject::File(file) => Ino(file).snapshot_id() == 0 && sound.victim(file) == ino,
            _ => false,
        });
        assert!(is_named, "inode {ino}: {report}");
    }
}

fn assert_rest_is_kept(image: &Image, truth: &Facts, victims: &BTreeSet<Ino>) {
    let (before, outcome) = (image.view(), repaired(&image.0));
    let after = image.view();
    assert!(after.failed.is_empty());
    for (key @ (ino, fact), value) in &truth.facts {
        let now = after.facts.get(key);
        // A link without its target goes, with its name.
        let is_victims_name =
            matches!(fact, Fact::Entry(_)) && victims.iter().any(|it| *value == it.0.to_le_bytes());
        let is_kept = match fact {
            _ if now == Some(value) => true,
            Fact::Block(_) => {
                victims.contains(ino)
                    && !before.facts.contains_key(key)
                    && now == Some(&vec![0; value.len()])
            }
            _ => now.is_none() && (victims.contains(ino) || is_victims_name),
        };
        assert!(is_kept, "{key:?}: {outcome}");
    }
    let again = Image(compacted(&image.0, Some(LZ4)).unwrap());
    assert_clean(again.0.clone());
    assert!(again.view() == after);
}

/// Of the blocks that hold nothing vital, it takes one in `stride`.
fn sweep(compression: Compression, stride: usize, mut damage: impl FnMut(&mut Block)) {
    let sound = compressed_sample(compression);
    let (truth, map) = (sound.view(), sound.map());
    assert!(sound.check().is_clean() && truth.failed.is_empty());
    let mut spared_copies = BTreeSet::new();
    for nth in 0..sound.frames().region_blocks() {
        println!("block {nth} of the region");
        let (image, addr) = (sound.copy(), Addr(nth_allocatable(nth)));
        let mut block = image.read(addr);
        damage(&mut block);
        image.write([addr], &block);

        let (frames, mut victims, mut is_vital) = (sound.frames_in(nth), BTreeSet::new(), false);
        for (subject, _, stored) in &map {
            let hit = stored.addrs().position(|addr| frames.contains(&(addr.0 / SLOTS)));
            match (hit, stored.copy, subject) {
                (Some(copy), Some(_), _) => (_, is_vital) = (spared_copies.insert(copy), true),
                (Some(_), None, Subject::File(file)) => _ = victims.insert(sound.victim(*file)),
                _ => {}
            }
        }
        if is_vital || nth.is_multiple_of(stride as u64) {
            assert_contained(&sound, &image, &truth, &victims);
            assert_rest_is_kept(&image, &truth, &victims);
        }
    }
    assert_eq!(spared_copies.len(), 2);
}

#[test]
fn a_destroyed_block_costs_only_what_lay_in_its_frames() {
    sweep(ZSTD, 1, |block| *block = Block::zeros());
}

#[test]
fn a_flipped_bit_costs_only_what_lay_in_its_frame() {
    let mut rng = rng();
    for compression in [LZ4, ZSTD].into_iter().cycle().take(rounds(1, 40)) {
        sweep(compression, rounds(8, 1), |block| {
            block.make_mut()[rng.usize(..BLOCK_SIZE)] ^= 1 << rng.u8(..8)
        });
    }
}

#[test]
fn a_bad_copy_of_the_index_is_reported_and_written_again() {
    let sound = compressed_sample(ZSTD);
    for addr in Region::index_copies(&sound.frames(), 0) {
        let image = sound.copy();
        image.flip(Addr(addr));
        let problems = image.problems();
        assert!(
            matches!(problems[..], [(_, Problem::BadCopy { block, .. })] if block == addr),
            "{problems:?}"
        );
        repaired(&image.0);
        assert_eq!(image.read(Addr(addr)), sound.read(Addr(addr)));
    }
}

#[test]
fn a_volume_that_has_lost_its_whole_index_can_still_be_repaired() {
    let image = compressed_sample(ZSTD);
    Region::index_copies(&image.frames(), 0).into_iter().for_each(|addr| image.flip(Addr(addr)));
    assert!(image.check().to_string().contains("index of frames"));
    assert!(compacted(&image.0, Some(ZSTD)).is_err());
    repaired(&image.0);
}
