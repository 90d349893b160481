//! "Header", "Root record", "The spare" and "Heartbeat": the sealed blocks that describe a disk.

use super::bytes::{counted, int, is_sealed, is_zero};
use super::disk::Disk;

const HOLDS: u64 = 0x100;
const GROWS: u64 = 0x100;
const COMPRESSED: u64 = 0x200;
const FORK: u64 = 0x400;
const ENCRYPTED: u64 = 0x800;
const SPARE: u64 = 32768;

pub struct Header {
    bytes: Vec<u8>,
    pub uuid: Vec<u8>,
    pub label: Vec<u8>,
    pub allows_holds: bool,
    pub grows: bool,
    pub is_compressed: bool,
    pub is_fork: bool,
    pub is_encrypted: bool,
}

impl Header {
    pub fn read(disk: &Disk) -> Header {
        let bytes = disk.block(0);
        assert!(is_sealed(&bytes, b"STRATAFS") && bytes == disk.block(16));
        assert_eq!((int(&bytes, 16, 4), int(&bytes, 20, 4)), (1, 4096));
        let (to_write, to_read) = (int(&bytes, 32, 8), int(&bytes, 40, 8));
        assert_eq!(to_read & !(GROWS | COMPRESSED | FORK | ENCRYPTED), 0, "unknown features");
        let (uuid, label) = (bytes[48..64].to_vec(), counted(&bytes, 72).to_vec());
        assert!(is_zero(&bytes[73 + label.len()..]));
        assert!(disk.span_uuid.as_ref().is_none_or(|of_span| *of_span == uuid));
        for (offset, bits) in [(32, to_write), (40, to_read)] {
            disk.features.note_if(bits != 0, &format!("features {bits:#x} at offset {offset}"));
        }
        Header {
            bytes,
            uuid,
            label,
            allows_holds: to_write & HOLDS != 0 || to_read != 0,
            grows: to_read & GROWS != 0,
            is_compressed: to_read & COMPRESSED != 0,
            is_fork: to_read & FORK != 0,
            is_encrypted: to_read & ENCRYPTED != 0,
        }
    }

    pub fn newest_root(&self, disk: &Disk) -> Vec<u8> {
        let copies = [3, 19, 4, 20].map(|address| disk.block(address));
        for root in &copies {
            assert!(is_sealed(root, b"STRAROOT") && root[16..32] == self.uuid);
            assert!(self.grows || is_zero(&root[233..241]));
            assert!(self.is_compressed || is_zero(&root[242..284]));
            assert!(is_zero(&root[284..480]) && is_zero(&root[512..]));
            match &disk.keys {
                Some(keys) => assert!(keys.has_mac(&self.bytes, root), "the MAC of a root"),
                None => assert!(is_zero(&root[480..512])),
            }
        }
        copies.into_iter().max_by_key(|root| int(root, 32, 8)).unwrap()
    }

    /// Whether the spare holds this header and this root.
    pub fn has_spare(&self, disk: &Disk, root: &[u8]) -> bool {
        if disk.blocks() <= SPARE {
            return false;
        }
        let spare = disk.block(SPARE);
        is_sealed(&spare, b"STRASPAR")
            && spare[16..1008] == [&root[16..512], &self.bytes[16..512]].concat()
            && is_zero(&spare[1008..])
    }
}

pub fn check_heartbeat(disk: &Disk) {
    for block in [2, 18].map(|address| disk.block(address)) {
        if block.starts_with(b"STRABEAT") {
            assert!(is_sealed(&block, b"STRABEAT") && block[36] <= 2);
            assert!(is_zero(&block[38 + counted(&block, 37).len()..296]));
            assert!(block[320] <= 1 && is_zero(&block[321..]));
            disk.features.note("heartbeat");
            disk.features.note_if(!is_zero(&block[296..320]), "heartbeat with a boot ID");
            disk.features.note_if(block[320] == 1, "busy heartbeat");
        }
    }
}
