//! "Bases": the numbered disks that the pointers of a volume lead to.

use super::disk::Disk;
use super::frames::Frames;

#[derive(Default)]
pub struct Disks {
    /// Disk 0, if there are any.
    pub frames: Option<Frames>,
    /// The rest by rising number, so that the volume's own is the last.
    pub chain: Vec<Disk>,
}

impl Disks {
    pub fn own(&self) -> &Disk {
        self.chain.last().unwrap()
    }

    /// The number of the own disk.
    pub fn bases(&self) -> u64 {
        self.chain.len() as u64 - 1 + u64::from(self.frames.is_some())
    }

    pub fn is_in_frame(&self, address: u64) -> bool {
        self.frames.is_some() && split(address).0 == 0
    }

    pub fn block(&self, address: u64) -> Vec<u8> {
        let (number, block) = split(address);
        let features = &self.own().features;
        features
            .note_if(self.bases() > 0, &format!("block on disk {number} of {}", self.bases() + 1));
        match &self.frames {
            Some(frames) if number == 0 => frames.block(block),
            Some(_) => self.chain[number as usize - 1].block(block),
            None => self.chain[number as usize].block(block),
        }
    }
}

/// The number of a disk, and a block of that disk.
pub fn split(address: u64) -> (u64, u64) {
    (address >> 40, address & ((1 << 40) - 1))
}
