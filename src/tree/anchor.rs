//! Finds the header and the newest root among their copies, or says why there is no volume.

use super::disk::read_one;
use crate::format::Addr;
use crate::format::header::{self, Header};
use crate::format::layout::{FIXED_BLOCKS, HEADER, ROOTS, both_copies};
use crate::format::root::Root;
use crate::store::{BLOCK_SIZE, Block, DISK, Store};
use crate::{Error, Result};

/// What other formats have in their first block: a name, an offset and the bytes there.
const SIGNATURES: [(&str, usize, &[u8]); 7] = [
    ("an ext2, ext3 or ext4 filesystem", 1080, b"\x53\xef"),
    ("an XFS filesystem", 0, b"XFSB"),
    ("an NTFS filesystem", 3, b"NTFS    "),
    ("a SquashFS filesystem", 0, b"hsqs"),
    ("a qcow2 image", 0, b"QFI\xfb"),
    ("a LUKS volume", 0, b"LUKS\xba\xbe"),
    ("a FAT filesystem or a partition table", 510, b"\x55\xaa"),
];

/// The fixed blocks that a volume hangs on.
pub(crate) struct Anchor {
    pub header: Header,
    pub root: Root,
    /// Which of [`ROOTS`] holds `root`.
    pub place: usize,
    /// The other place is destroyed and may have held a newer root, whose commit could have
    /// reused the blocks of this one.
    pub salvage: bool,
    /// Copies of the header or of a root that cannot be used.
    pub bad_copies: Vec<(Addr, Error)>,
}

impl Anchor {
    pub fn load(store: &Store) -> Result<Anchor> {
        let device_blocks = store.size(DISK)?;
        let mut bad_copies = Vec::new();
        let header = load_header(store, device_blocks, &mut bad_copies)?;
        header.check_supported(false)?;
        if device_blocks < FIXED_BLOCKS {
            return Err(cut_off(device_blocks, "more".into()));
        }

        let mut roots = Vec::new();
        for (place, addr) in ROOTS.into_iter().enumerate() {
            for addr in both_copies(addr) {
                // A passing read error must not make an older root look like the newest.
                let block = read_one(store, addr).or_else(|_| read_one(store, addr));
                match block.and_then(|block| Root::decode(&block)) {
                    Ok(root) if root.uuid == header.uuid => roots.push((place, root)),
                    Ok(_) => bad_copies.push((addr, Error::damaged("root of another volume"))),
                    Err(error) => bad_copies.push((addr, error)),
                }
            }
        }
        let salvage = roots.iter().all(|(place, _)| *place == roots[0].0);
        let Some((place, root)) = roots.into_iter().max_by_key(|(_, root)| root.commit) else {
            let unreadable = bad_copies.into_iter().find(|bad| matches!(bad.1, Error::Io { .. }));
            let destroyed = || Error::damaged("every root record is destroyed; restore a backup");
            return Err(unreadable.map_or_else(destroyed, |(_, error)| error));
        };
        if device_blocks < root.blocks {
            return Err(cut_off(device_blocks, (root.blocks * BLOCK_SIZE as u64).to_string()));
        }
        Ok(Anchor { header, root, place, salvage, bad_copies })
    }
}

fn load_header(store: &Store, device_blocks: u64, bad: &mut Vec<(Addr, Error)>) -> Result<Header> {
    if device_blocks == 0 {
        return Err(not_ours("it is empty, or shorter than one block"));
    }
    let first = read_one(store, HEADER);
    let is_ours = first.as_ref().is_ok_and(|block| block.starts_with(header::MAGIC));
    // Another mkfs may have left our second copy standing.
    if !is_ours && let Some(name) = first.as_ref().ok().and_then(foreign_format) {
        return Err(not_ours(&format!("it holds {name}")));
    }
    let mut header: Option<Header> = None;
    for addr in both_copies(HEADER).into_iter().filter(|addr| addr.0 < device_blocks) {
        match read_one(store, addr).and_then(|block| Header::decode(&block)) {
            Ok(copy) => header.get_or_insert_with(|| copy.clone()).add_demands_of(&copy),
            Err(error) => bad.push((addr, error)),
        }
    }
    match header {
        Some(header) => Ok(header),
        None if is_ours => Err(Error::damaged("both headers are destroyed; restore a backup")),
        None => first.and(Err(not_ours("it has no stratafs header"))),
    }
}

fn foreign_format(block: &Block) -> Option<&'static str> {
    SIGNATURES.iter().find(|(_, at, bytes)| block[*at..].starts_with(bytes)).map(|found| found.0)
}

fn not_ours(why: &str) -> Error {
    Error::Unusable(format!("not a stratafs image: {why}; mkfs-stratafs makes one"))
}

fn cut_off(device_blocks: u64, needed: String) -> Error {
    let bytes = device_blocks * BLOCK_SIZE as u64;
    Error::Unusable(format!(
        "the image is cut off: it has {bytes} bytes and its volume needs {needed}; copy it again"
    ))
}
