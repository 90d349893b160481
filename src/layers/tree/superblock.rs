//! Finds the header and the newest root among their copies, or says why there is no volume.
//!
//! Only a check or a repair may start from the spare, and only if the first group has nothing as new.

use super::spare;
use crate::error::ensure;
use crate::format::Addr;
use crate::format::header::{self, Features, Header};
use crate::format::layout::{FIXED_BLOCKS, HEADER, ROOTS, both_copies};
use crate::format::root::Root;
use crate::format::spare::Spare;
use crate::store::{BLOCK_SIZE, Block, DISK, Store, read_verified};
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

/// The header and the newest root, which a volume hangs on.
pub(crate) struct Superblock {
    pub header: Header,
    pub root: Root,
    /// Which of [`ROOTS`] holds `root`.
    pub slot: usize,
    /// The other slot is destroyed and may have held a newer root, whose commit could have
    /// reused the blocks of this one.
    pub salvage: bool,
    /// The header or the root is the spare's.
    pub from_spare: bool,
    /// Copies of the header or of a root that cannot be used.
    pub bad_copies: BadCopies,
}

type BadCopies = Vec<(Addr, Error)>;

/// The header alone, if a copy of it or the spare can be read.
pub(crate) fn first_header(store: &Store) -> Option<Header> {
    let read = |addr: Addr| read_verified(&**store, addr.0, |block| Header::decode(&block)).ok();
    both_copies(HEADER).into_iter().find_map(read).or_else(|| Some(spare::read(store)?.header))
}

impl Superblock {
    /// One for reading the files of any root.
    pub fn of(header: Header, root: Root) -> Superblock {
        let (slot, salvage, from_spare, bad_copies) = Default::default();
        Superblock { header, root, slot, salvage, from_spare, bad_copies }
    }

    /// Refuses a volume that only its spare identifies, and says what to do about it.
    pub fn load(store: &Store) -> Result<Superblock> {
        let superblock = Self::find(store, None).or_else(|error| match spare::read(store) {
            Some(spare) => Self::find(store, Some(&spare)),
            None => Err(error),
        })?;
        if superblock.from_spare {
            return Err(Error::damaged(format!(
                "the start of the image is destroyed, but a spare of commit {} exists; \
                 run fsck-stratafs --repair",
                superblock.root.commit.0
            )));
        }
        Ok(superblock)
    }

    /// As [`Superblock::load`], and the spare makes up for what is destroyed.
    pub fn load_with_spare(store: &Store) -> Result<Superblock> {
        match Self::find(store, None) {
            Ok(superblock) if !superblock.salvage => Ok(superblock),
            alone => spare::read(store).map_or(alone, |spare| Self::find(store, Some(&spare))),
        }
    }

    fn find(store: &Store, spare: Option<&Spare>) -> Result<Superblock> {
        let device_blocks = store.size(DISK)?;
        let mut bad_copies = Vec::new();
        let (header, mut from_spare) = load_header(store, device_blocks, spare, &mut bad_copies)?;
        header.check_supported(false)?;
        if header.features.requires(Features::ENCRYPTED) != store.keys().is_some() {
            return Err(Error::Unusable(String::from(
                "it is encrypted, and its disk has no keys: a copy of its header was altered, or a \
                 layer does not pass on `BlockStore::keys`",
            )));
        } else if device_blocks < FIXED_BLOCKS {
            return Err(cut_off(device_blocks, "more".into()));
        }

        let roots = load_roots(store, &header, &mut bad_copies);
        let salvage = roots.iter().all(|(slot, _)| *slot == roots[0].0);
        let mut newest = roots.into_iter().max_by_key(|(_, root)| root.commit);
        if let Some(Spare { root, header: vouched_for }) = spare
            && root.uuid == header.uuid
            // A repair would put its MAC on a header that somebody has altered.
            && (store.keys().is_none() || *vouched_for == header)
            && salvage
            && match &newest {
                Some((_, survivor)) => follows(root, survivor),
                None => !is_unreadable(&bad_copies),
            }
        {
            check_length(device_blocks, root)?;
            if spare::leads_to_files(store, root) {
                // It stands in for the destroyed slot, so the next commit replaces the older root.
                newest = Some((newest.map_or(0, |(slot, _)| 1 - slot), root.clone()));
                from_spare = true;
            } else if newest.is_none() {
                return Err(Error::damaged(format!(
                    "every root record is destroyed, and so are the files that the spare of \
                     commit {} names; restore a backup",
                    root.commit.0
                )));
            }
        }
        let Some((slot, root)) = newest else {
            let unreadable = bad_copies.into_iter().find(|bad| matches!(bad.1, Error::Io { .. }));
            let or_header = if store.keys().is_some() { ", or the header was altered" } else { "" };
            let destroyed = || {
                Error::damaged(format!(
                    "every root record is destroyed{or_header}; restore a backup"
                ))
            };
            return Err(unreadable.map_or_else(destroyed, |(_, error)| error));
        };
        check_length(device_blocks, &root)?;
        Ok(Superblock { header, root, slot, salvage, from_spare, bad_copies })
    }
}

/// Whether a spare's root is that of the destroyed slot, or of the commit under way after it. One
/// that is further ahead of the surviving root is left from another life of the volume.
fn follows(spare: &Root, survivor: &Root) -> bool {
    matches!(spare.commit.0.checked_sub(survivor.commit.0), Some(1 | 2))
}

/// Also says whether the header is the spare's.
fn load_header(
    store: &Store,
    device_blocks: u64,
    spare: Option<&Spare>,
    bad: &mut BadCopies,
) -> Result<(Header, bool)> {
    if device_blocks == 0 {
        return Err(not_ours("it is empty, or shorter than one block"));
    }
    let mut header: Option<Header> = None;
    for addr in both_copies(HEADER).into_iter().filter(|addr| addr.0 < device_blocks) {
        let decode = |block: Block| {
            let copy = Header::decode(&block)?;
            // The root's MAC covers only what is decoded, and only of one copy.
            let is_exact = || header.as_ref().unwrap_or(&copy).encode() == block;
            let is_known = copy.check_supported(true).is_ok();
            ensure(store.keys().is_none() || !is_known || is_exact(), "it was altered")
                .map(|()| copy)
        };
        match read_verified(&**store, addr.0, decode) {
            Ok(copy) => header.get_or_insert_with(|| copy.clone()).add_demands_of(&copy),
            Err(error) => bad.push((addr, error)),
        }
    }
    let mut missing = not_ours("it has no stratafs header");
    if bad.iter().any(|bad| bad.0 == HEADER) {
        match read_verified(&**store, HEADER.0, Ok) {
            Ok(first) if first.starts_with(header::MAGIC) => {
                missing = Error::damaged("both headers are destroyed; restore a backup")
            }
            // Another mkfs may have left our second copy standing, or our spare.
            Ok(first) => refuse_foreign(&first, spare.is_some())?,
            Err(error) => missing = error,
        }
    }
    match (header, spare) {
        (Some(header), _) => Ok((header, false)),
        (None, Some(spare)) if !is_unreadable(bad) && !has_foreign_root(store, &spare.header) => {
            Ok((spare.header.clone(), true))
        }
        (None, _) => Err(missing),
    }
}

fn root_copies() -> impl Iterator<Item = (usize, Addr)> {
    (0..ROOTS.len()).flat_map(|slot| both_copies(ROOTS[slot]).map(|addr| (slot, addr)))
}

/// The valid copies of roots, each with its slot.
fn load_roots(store: &Store, header: &Header, bad: &mut BadCopies) -> Vec<(usize, Root)> {
    let keys = store.keys();
    let decode = |block| Root::open(&block, header, keys.as_ref());
    let mut roots = Vec::new();
    for (slot, addr) in root_copies() {
        match read_verified(&**store, addr.0, decode) {
            Ok(root) => roots.push((slot, root)),
            Err(error) => bad.push((addr, error)),
        }
    }
    roots
}

/// Whether a later volume has taken the disk over from the one with this header.
fn has_foreign_root(store: &Store, header: &Header) -> bool {
    let decode = |block| Root::decode(&block, &Default::default());
    root_copies()
        .flat_map(|(_, addr)| read_verified(&**store, addr.0, decode))
        .any(|root| root.uuid != header.uuid)
}

/// Whether both copies of a block gave read errors. They may be sound, and newer than the spare.
fn is_unreadable(bad: &BadCopies) -> bool {
    let failed =
        |addr: &Addr| bad.iter().any(|it| it.0 == *addr && matches!(it.1, Error::Io { .. }));
    [HEADER].into_iter().chain(ROOTS).any(|addr| both_copies(addr).iter().all(failed))
}

fn check_length(device_blocks: u64, root: &Root) -> Result<()> {
    if device_blocks < root.extent() {
        return Err(cut_off(device_blocks, (root.extent() * BLOCK_SIZE as u64).to_string()));
    }
    Ok(())
}

fn refuse_foreign(first: &Block, has_spare: bool) -> Result<()> {
    match SIGNATURES.iter().find(|(_, at, bytes)| first[*at..].starts_with(bytes)) {
        None => Ok(()),
        Some((name, ..)) if has_spare => Err(Error::Unusable(format!(
            "not a stratafs image: it holds {name}, over a volume whose spare exists; to recover \
             that volume, zero the first 4 KiB of a copy and run fsck-stratafs --repair on it"
        ))),
        Some((name, ..)) => Err(not_ours(&format!("it holds {name}"))),
    }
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
