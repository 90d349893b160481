//! What a volume takes on its host, and how much of that `compact` could give back.

use serde::{Deserialize, Serialize};

use crate::format::layout::{capacity, length_for};
use crate::format::root::Root;
use crate::store::BLOCK_SIZE;

/// The field names are keys of `stratafs info --json`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Footprint {
    /// As `--compress` takes it.
    pub compression: Option<String>,
    /// The length of the image, holes included.
    pub stored_bytes: u64,
    /// What the files and snapshots would take with no compression.
    pub plain_bytes: u64,
    /// An estimate. It takes every block to shrink as those in the frames did on average.
    pub reclaimable_bytes: u64,
}

impl Footprint {
    pub(super) fn of(root: &Root) -> Footprint {
        let frames = root.own_frames().unwrap_or_default();
        let (region, plain) = (frames.region_blocks(), root.plain_blocks());
        let compacted = match frames.blocks {
            0 => plain,
            blocks => (region as f64 * plain as f64 / blocks as f64).round() as u64,
        };
        // Compacting a fork copies its base in.
        let compacted = if root.is_fork() { u64::MAX } else { compacted };
        let least = length_for(compacted.min(capacity(root.extent())));
        let bytes = |blocks: u64| blocks.saturating_mul(BLOCK_SIZE as u64);
        Footprint {
            compression: root.frames.map(|frames| frames.compression.to_string()),
            stored_bytes: bytes(root.extent()),
            plain_bytes: bytes(plain),
            reclaimable_bytes: bytes(root.extent().saturating_sub(least)),
        }
    }
}
