//! "Spans": one image, or several in any order, as one array of plain blocks.

use super::Features;
use super::bytes::{BLOCK, checksum, int, is_sealed, is_zero};
use super::keys::{Keys, Secret};
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

pub struct Disk {
    /// By place.
    members: Vec<Member>,
    pub span_uuid: Option<Vec<u8>>,
    pub keys: Option<Keys>,
    pub features: Features,
}

struct Member {
    image: File,
    start: u64,
    end: u64,
}

struct Record(Vec<u8>);

impl Record {
    fn of(image: &File) -> Option<Record> {
        let copies = [1, 17].map(|block| block_of(image, block));
        if !copies.iter().any(|copy| copy.starts_with(b"STRASPAN")) {
            return None;
        }
        assert!(copies.iter().all(|copy| is_sealed(copy, b"STRASPAN") && is_zero(&copy[512..])));
        assert!(copies.iter().all(|copy| int(copy, 32, 8) == 0), "unknown features of a span");
        copies.map(Record).into_iter().max_by_key(|copy| (copy.age(), copy.count(copy.place())))
    }

    fn place(&self) -> usize {
        int(&self.0, 40, 4) as usize
    }

    /// The number of the era, and whether it is settled.
    fn age(&self) -> (u64, bool) {
        (int(&self.0, 64, 8), self.0[88] == 1)
    }

    fn token(&self) -> u64 {
        int(&self.0, 72, 8)
    }

    fn count(&self, place: usize) -> u64 {
        int(&self.0, 256 + 8 * place, 8)
    }
}

impl Disk {
    pub fn open(paths: &[PathBuf], features: &Features) -> Disk {
        let mut images: Vec<_> = paths.iter().map(|path| File::open(path).unwrap()).collect();
        let features = features.clone();
        if images.len() == 1 && Record::of(&images[0]).is_none() {
            let image = images.remove(0);
            let members = vec![Member { start: 0, end: length_of(&image), image }];
            return Disk { members, span_uuid: None, keys: None, features };
        }

        features.note("span");
        let mut set: Vec<_> =
            images.into_iter().map(|image| (Record::of(&image).unwrap(), image)).collect();
        set.sort_by_key(|(record, _)| record.place());
        let (records, images): (Vec<_>, Vec<_>) = set.into_iter().unzip();
        check_set(&records);

        let mut members: Vec<Member> = Vec::new();
        for (record, image) in records.iter().zip(images) {
            let (start, end) = (int(&record.0, 48, 8), int(&record.0, 56, 8));
            assert_eq!(start, members.last().map_or(0, |before| before.end));
            let own_blocks = if start == 0 { 0 } else { 32 };
            assert!(length_of(&image) >= end.saturating_sub(start) + own_blocks);
            members.push(Member { image, start, end });
        }
        Disk { members, span_uuid: Some(records[0].0[16..32].to_vec()), keys: None, features }
    }

    pub fn unlock(&mut self, secret: Secret) {
        let record = self.block(6);
        assert!(record == self.block(22));
        let keys = Keys::unlock(&record, secret);
        self.features.note_if(keys.passphrases > 1, "several passphrases");
        self.features.note_if(self.members.len() > 1, "encrypted span");
        self.keys = Some(keys);
    }

    /// Notes a feature that counts as another one when it is encrypted.
    pub fn note(&self, feature: &str) {
        let kind = if self.keys.is_some() { "encrypted " } else { "" };
        self.features.note(&format!("{kind}{feature}"));
    }

    /// What a pointer or a summary says of a block.
    pub fn checksum(&self, block: &[u8]) -> u64 {
        self.keys.as_ref().map_or_else(|| checksum(block), |keys| keys.tag(block, false))
    }

    pub fn log_checksum(&self, bytes: &[u8]) -> u64 {
        self.keys.as_ref().map_or_else(|| checksum(bytes), |keys| keys.tag(bytes, true))
    }

    pub fn blocks(&self) -> u64 {
        self.members.last().unwrap().end
    }

    pub fn block(&self, address: u64) -> Vec<u8> {
        let mut block = self.stored(address);
        if let Some(keys) = &self.keys {
            keys.decrypt(address, &mut block);
        }
        block
    }

    fn stored(&self, address: u64) -> Vec<u8> {
        match self.members.iter().position(|member| address < member.end).unwrap() {
            0 => block_of(&self.members[0].image, address),
            place => {
                self.note(&format!("block in member {place}"));
                let member = &self.members[place];
                block_of(&member.image, address - member.start + 32)
            }
        }
    }
}

fn check_set(records: &[Record]) {
    let newest = records.iter().max_by_key(|record| record.age()).unwrap();
    let (era, settled) = newest.age();
    assert_eq!(records.len() as u64, int(&newest.0, 44, 4), "the number of members");
    for (place, record) in records.iter().enumerate() {
        assert_eq!((record.place(), &record.0[16..32]), (place, &newest.0[16..32]));
        let current = (record.age().0, record.token()) == (era, newest.token());
        let behind = (record.age().0 + 1, record.token()) == (era, int(&newest.0, 80, 8));
        assert!(current || behind && !settled, "member {place} is of another era");
        for other in records.iter().filter(|other| other.token() == record.token()) {
            assert!(record.count(place) >= other.count(place), "member {place} is an old copy");
        }
    }
}

fn length_of(image: &File) -> u64 {
    image.metadata().unwrap().len() / BLOCK as u64
}

fn block_of(image: &File, block: u64) -> Vec<u8> {
    let mut bytes = vec![0; BLOCK];
    image.read_exact_at(&mut bytes, block * BLOCK as u64).unwrap();
    bytes
}
