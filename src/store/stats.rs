//! Every layer's counters. The field names are the keys of `stratafs stats --json`.

use serde::{Deserialize, Serialize};

macro_rules! counters {
    ($(#[$doc:meta] $name:ident { $(#[$field_doc:meta] $field:ident: $type:ty,)* })*) => {$(
        #[$doc]
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(default)]
        #[non_exhaustive]
        pub struct $name { $(#[$field_doc] pub $field: $type,)* }
    )*};
}

counters! {
    /// The counters of a whole stack, since it was opened.
    Stats {
        /// The page cache.
        pages: PageStats,
        /// Commits and the intent log.
        tree: TreeStats,
        /// The frames of a compressed image.
        compressed: CompressedStats,
        /// The block cache.
        cache: CacheStats,
        /// The request queue.
        queue: QueueStats,
        /// The image.
        device: DeviceStats,
    }
    /// The counters of the page cache.
    PageStats {
        /// Pages in memory now.
        cached: u64,
        /// Pages that have yet to be written back.
        dirty: u64,
        /// Pages fetched before they were asked for.
        read_ahead: u64,
    }
    /// The counters of `tree`.
    TreeStats {
        /// Roots made durable.
        commits: u64,
        /// Syncs that the intent log served.
        logged_syncs: u64,
    }
    /// The counters of the layer that decompresses frames.
    CompressedStats {
        /// Reads that found their frame in memory.
        hits: u64,
        /// Frames that were read from below and decompressed.
        misses: u64,
        /// Of those, the ones that nobody had asked for yet.
        read_ahead: u64,
        /// The bytes that those frames have in the image.
        stored_bytes: u64,
        /// Their bytes after decompression.
        plain_bytes: u64,
        /// The bytes of the frames in memory now.
        cached_bytes: u64,
    }
    /// The counters of the block cache, in blocks.
    CacheStats {
        /// Read from a slot.
        read_hits: u64,
        /// Read from below.
        read_misses: u64,
        /// Of those, read before they were asked for.
        read_ahead: u64,
        /// Written to the slot that they already had.
        write_hits: u64,
        /// Written when they had no slot.
        write_misses: u64,
        /// Dropped to make room.
        evictions: u64,
    }
    /// The counters of the request queue.
    QueueStats {
        /// Requests received.
        requests: u64,
        /// Requests that joined a neighbour's call.
        merged: u64,
        /// Blocks between the end of each call and the start of the next.
        head_travel: u64,
    }
    /// The counters of the device.
    DeviceStats {
        /// Read calls.
        reads: u64,
        /// Write calls.
        writes: u64,
        /// Flushes.
        flushes: u64,
        /// Bytes read.
        bytes_read: u64,
        /// Bytes written.
        bytes_written: u64,
    }
}

impl DeviceStats {
    pub(crate) fn count_read(&mut self, bytes: usize) {
        self.reads += 1;
        self.bytes_read += bytes as u64;
    }

    pub(crate) fn count_write(&mut self, bytes: usize) {
        self.writes += 1;
        self.bytes_written += bytes as u64;
    }
}
