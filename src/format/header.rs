//! The header: what a volume is, and what a program must know to use it.

use bytes::{Buf, BufMut};
use uuid::Uuid;

use super::{seal, unseal};
use crate::error::ensure;
use crate::store::{BLOCK_SIZE, Block};
use crate::{Error, Result};

pub(crate) const MAGIC: &[u8; 8] = b"STRATAFS";
pub(crate) const VERSION: u32 = 1;
pub(crate) const MAX_LABEL: usize = 255;

/// Feature flags, by what a program may do if it does not know one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Features {
    pub safe_to_ignore: u64,
    pub safe_to_read: u64,
    pub required: u64,
}

impl Features {
    /// The image may be shorter than the volume, and grows as it fills.
    pub const GROWS: u64 = 1 << 8;
    /// The volume's first base is compressed.
    pub const COMPRESSED: u64 = 1 << 9;
    /// The volume has a base in another image.
    pub const FORK: u64 = 1 << 10;
    /// Every block is encrypted, and every checksum is a tag.
    pub const ENCRYPTED: u64 = 1 << 11;
    /// Those that add fields to the root.
    pub const OF_ROOT: u64 =
        Features::GROWS | Features::COMPRESSED | Features::FORK | Features::ENCRYPTED;
    /// Safe to read: a snapshot may be held, which a writer must respect. Any of the above implies it.
    pub const HOLDS: u64 = 1 << 8;
    const KNOWN: u64 = Features::OF_ROOT;

    /// The unknown features that a program must know to write or check the volume.
    pub fn unknown_to_writers(&self) -> u64 {
        self.safe_to_read & !Features::HOLDS
    }

    pub fn requires(&self, feature: u64) -> bool {
        self.required & feature != 0
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Header {
    pub version: u32,
    pub features: Features,
    pub uuid: Uuid,
    /// Seconds since 1970.
    pub created: i64,
    pub label: Vec<u8>,
}

impl Header {
    pub fn new(uuid: Uuid, created: i64, label: &[u8]) -> Result<Header> {
        if label.len() > MAX_LABEL {
            let length = label.len();
            return Err(Error::Unusable(format!(
                "the label has {length} bytes; use at most {MAX_LABEL}"
            )));
        }
        let features = Features::default();
        Ok(Header { version: VERSION, features, uuid, created, label: label.to_vec() })
    }

    pub fn encode(&self) -> Block {
        let mut body = Vec::new();
        body.put_u32_le(self.version);
        body.put_u32_le(BLOCK_SIZE as u32);
        body.put_u64_le(self.features.safe_to_ignore);
        body.put_u64_le(self.features.safe_to_read);
        body.put_u64_le(self.features.required);
        body.put_slice(self.uuid.as_bytes());
        body.put_i64_le(self.created);
        body.put_u8(self.label.len() as u8);
        body.put_slice(&self.label);
        seal(MAGIC, &body)
    }

    /// Decodes a header of any version: every version keeps the seal and the version field.
    pub fn decode(block: &Block) -> Result<Header> {
        let mut body = unseal(MAGIC, block)?;
        let version = body.get_u32_le();
        let block_size = body.get_u32_le();
        ensure(version > VERSION || block_size == BLOCK_SIZE as u32, "wrong block size")?;
        ensure(version > 0, "format version 0")?;
        let features = Features {
            safe_to_ignore: body.get_u64_le(),
            safe_to_read: body.get_u64_le(),
            required: body.get_u64_le(),
        };
        let uuid = Uuid::from_u128(body.get_u128());
        let created = body.get_i64_le();
        let length = usize::from(body.get_u8());
        Ok(Header { version, features, uuid, created, label: body[..length].to_vec() })
    }

    /// Takes in the version and features of the other copy, since a write to this one may be lost.
    pub fn add_demands_of(&mut self, copy: &Header) {
        self.version = self.version.max(copy.version);
        self.features.safe_to_read |= copy.features.safe_to_read;
        self.features.required |= copy.features.required;
    }

    /// Refuses a volume that this build would misread, or harm by writing.
    pub fn check_supported(&self, writing: bool) -> Result<()> {
        let safe_to_read = self.features.unknown_to_writers();
        let required = self.features.required & !Features::KNOWN;
        let problem = if self.version > VERSION {
            format!(
                "format {} is newer than this program's {VERSION}; upgrade stratafs",
                self.version
            )
        } else if required != 0 {
            format!("uses unknown features ({required:#x}); upgrade stratafs")
        } else if writing && safe_to_read != 0 {
            format!(
                "uses unknown features ({safe_to_read:#x}); use it read-only, or upgrade stratafs"
            )
        } else {
            return Ok(());
        };
        Err(Error::Unusable(problem))
    }
}
