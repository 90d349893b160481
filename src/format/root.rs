//! The root record: everything that one commit holds hangs on it.

use std::ops::Range;

use bytes::{Buf, BufMut};
use uuid::Uuid;

use super::base::MAX_DEPTH;
use super::frames::{FRAMES_SIZE, Frames};
use super::header::{Features, Header};
use super::layout::{self, FIXED_BLOCKS, GROUP_BLOCKS, MAX_VOLUME_BLOCKS, MIN_VOLUME_BLOCKS};
use super::pointer::{ENTRY_SIZE, FileEntry};
use super::summary::{SUMMARY_SIZE, Summary};
use super::{Commit, seal, unseal};
use crate::Result;
use crate::error::ensure;
use crate::store::{Block, Keys};

pub(super) const MAGIC: &[u8; 8] = b"STRAROOT";
/// The end of the first sector.
const MAC: Range<usize> = 480..512;
const MAX_LOG_BLOCKS: u64 = 4096;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Root {
    pub uuid: Uuid,
    pub commit: Commit,
    /// The size of the volume.
    pub blocks: u64,
    /// Free blocks that are set aside for the reserved pointers of the live files.
    pub reserved: u64,
    /// The blocks of the intent log. They lie in one group, and are in use in the bitmap.
    pub log: Range<u64>,
    /// The random value that this commit's log records carry, or 0 if there can be none.
    pub log_nonce: u64,
    /// The number that the newest snapshot was given.
    pub last_snapshot_id: u64,
    pub space: Summary,
    /// The file whose blocks hold the entries of all other files.
    pub table: FileEntry,
    /// The file that lists the snapshots.
    pub snapshots: FileEntry,
    /// A repair has stopped between two file tables, so births do not tell what they share.
    pub half_repaired: bool,
    /// How many blocks the image has at least, if it grows as the volume fills.
    pub length: Option<u64>,
    /// How many bases it has, which is also the number of its own disk.
    pub bases: u8,
    /// Disk 0, if that is compressed. Its region lies on disk 1.
    pub frames: Option<Frames>,
    /// Of an encrypted volume: what its checksums and its MAC are made with. They are not stored.
    pub keys: Option<Keys>,
}

impl Root {
    /// The blocks of its own disk that a pointer may lead to.
    pub fn extent(&self) -> u64 {
        self.length.unwrap_or(self.blocks)
    }

    pub fn is_fork(&self) -> bool {
        self.bases > self.frames.is_some().into()
    }

    /// A root for reading the files of `table` alone, which has so many `reserved` pointers.
    pub fn showing(&self, table: FileEntry, reserved: u64) -> Root {
        Root { table, reserved, snapshots: FileEntry::default(), log_nonce: 0, ..self.clone() }
    }

    /// The frames, if they lie on its own disk.
    pub fn own_frames(&self) -> Option<Frames> {
        self.frames.filter(|_| self.bases == 1)
    }

    /// The runs of its own disk that are in use although no pointer leads there.
    pub fn fixtures(&self) -> impl Iterator<Item = Range<u64>> + use<> {
        let region = self.own_frames().map_or(0, |frames| frames.region_blocks());
        layout::allocatable_runs(0..region).chain([self.log.clone()])
    }

    pub fn is_fixture(&self, block: u64) -> bool {
        let region = self.own_frames().map_or(0, |frames| frames.region_blocks());
        layout::capacity(block) < region || self.log.contains(&block)
    }

    /// About how many blocks its own disk would give to files and snapshots with no compression.
    pub fn plain_blocks(&self) -> u64 {
        let log = self.log.end - self.log.start;
        let frames = self.own_frames().unwrap_or_default();
        let written = self.space.used.saturating_sub(log + frames.region_blocks());
        written.saturating_add(frames.blocks.saturating_sub(frames.dropped)).min(MAX_VOLUME_BLOCKS)
    }

    /// The features that a header must name for this root.
    pub fn required_features(&self) -> u64 {
        let bit = |is_used: bool, feature: u64| if is_used { feature } else { 0 };
        bit(self.length.is_some(), Features::GROWS)
            | bit(self.frames.is_some(), Features::COMPRESSED)
            | bit(self.is_fork(), Features::FORK)
            | bit(self.keys.is_some(), Features::ENCRYPTED)
    }

    pub fn encode(&self) -> Block {
        let mut body = self.uuid.as_bytes().to_vec();
        for word in [
            self.commit.0,
            self.blocks,
            self.reserved,
            self.log.start,
            self.log.end,
            self.log_nonce,
            self.last_snapshot_id,
        ] {
            body.put_u64_le(word);
        }
        let mut tail = [0; SUMMARY_SIZE + 2 * ENTRY_SIZE];
        self.space.encode(&mut tail);
        self.table.encode(&mut tail[SUMMARY_SIZE..]);
        self.snapshots.encode(&mut tail[SUMMARY_SIZE + ENTRY_SIZE..]);
        body.put_slice(&tail);
        body.put_u8(self.half_repaired.into());
        body.put_u64_le(self.length.unwrap_or(0));
        body.put_u8(self.bases);
        self.frames.iter().for_each(|frames| frames.encode(&mut body));
        seal(MAGIC, &body)
    }

    /// The record as it is stored. With keys, it has a MAC of itself and of `header`.
    pub fn sign(&self, header: &Header) -> Block {
        let mut block = self.encode();
        let Some(keys) = &self.keys else { return block };
        let mac = keys.root_mac([&header.encode()[..], &block[16..MAC.start]]);
        block.make_mut()[MAC].copy_from_slice(&mac);
        seal(MAGIC, &block[16..])
    }

    /// Decodes a stored record, and verifies that it belongs to `header`.
    pub fn open(block: &Block, header: &Header, keys: Option<&Keys>) -> Result<Root> {
        let root = Root { keys: keys.cloned(), ..Root::decode(block, &header.features)? };
        ensure(root.uuid == header.uuid, "root of another volume")?;
        let is_authentic = match keys {
            Some(keys) => {
                keys.is_root_mac([&header.encode()[..], &block[16..MAC.start]], &block[MAC])
            }
            None => !header.features.requires(Features::ENCRYPTED),
        };
        ensure(is_authentic, "the header or the root record was altered").map(|()| root)
    }

    /// The fields of a feature count only if the header's `features` name it.
    pub fn decode(block: &Block, features: &Features) -> Result<Root> {
        let mut body = unseal(MAGIC, block)?;
        let mut root = Root {
            uuid: Uuid::from_u128(body.get_u128()),
            commit: Commit(body.get_u64_le()),
            blocks: body.get_u64_le(),
            reserved: body.get_u64_le(),
            log: body.get_u64_le()..body.get_u64_le(),
            log_nonce: body.get_u64_le(),
            last_snapshot_id: body.get_u64_le(),
            space: Summary::decode(body)?,
            table: FileEntry::decode(&body[SUMMARY_SIZE..])?,
            snapshots: FileEntry::decode(&body[SUMMARY_SIZE + ENTRY_SIZE..])?,
            half_repaired: body[SUMMARY_SIZE + 2 * ENTRY_SIZE] != 0,
            ..Root::default()
        };
        body.advance(SUMMARY_SIZE + 2 * ENTRY_SIZE + 1);
        let (length, bases) = (body.get_u64_le(), body.get_u8());
        root.length = features.requires(Features::GROWS).then_some(length);
        if features.requires(Features::COMPRESSED) {
            root.frames = Some(Frames::decode(&body[..FRAMES_SIZE])?);
        }
        if features.requires(Features::COMPRESSED | Features::FORK) {
            let forks = if features.requires(Features::FORK) { 1..=MAX_DEPTH } else { 0..=0 };
            let depth = bases.checked_sub(root.frames.is_some().into());
            ensure(depth.is_some_and(|it| forks.contains(&it)), "impossible number of bases")?;
            root.bases = bases;
        }
        root.validate().map(|()| root)
    }

    fn validate(&self) -> Result<()> {
        let Root { blocks, log, .. } = self;
        ensure(self.commit.0 < 1 << 63, "impossible commit number")?;
        ensure(
            (MIN_VOLUME_BLOCKS..=MAX_VOLUME_BLOCKS).contains(blocks)
                && layout::volume_blocks(*blocks) == *blocks,
            "impossible volume size",
        )?;
        ensure(
            self.space.used <= layout::capacity(*blocks) && self.reserved <= *blocks,
            "more blocks are in use than there are",
        )?;
        ensure(
            log.start < log.end
                && log.end <= *blocks
                && log.end - log.start <= MAX_LOG_BLOCKS
                && log.start % GROUP_BLOCKS >= FIXED_BLOCKS
                && log.start / GROUP_BLOCKS == (log.end - 1) / GROUP_BLOCKS,
            "impossible place for the intent log",
        )?;
        let region = self.own_frames().map_or(0, |frames| frames.region_blocks());
        let end = layout::length_for(region);
        // The log may lie past the end, but the bitmap that counts it may not.
        let least = end.max(log.start - log.start % GROUP_BLOCKS + FIXED_BLOCKS);
        ensure(
            (least..=*blocks).contains(&self.extent()) && (region == 0 || end <= log.start),
            "impossible length of the image",
        )
    }
}
