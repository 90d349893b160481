//! The block stores. Each implements [`BlockStore`](crate::store::BlockStore), and calls only the
//! store below it. From the top:
//!
//! | Layer | What it adds |
//! | --- | --- |
//! | [`tree`] | Many files on one disk: copy-on-write, checksums, free space and commits |
//! | [`compressed`] | A read-only disk, kept as compressed frames |
//! | [`cache`] | A bounded cache of blocks |
//! | [`queue`] | An order for waiting requests, and the merging of neighbours |
//! | [`based`] | The disks of a fork's base, behind its own |
//! | [`crypt`] | Encryption of every block |
//! | [`heartbeat`] | One writer, on storage that several machines share |
//! | [`span`] | Several images end to end |
//! | [`passthrough`], [`nbd`], [`ram`] | A disk: a file or block device, an NBD export, or memory |
//!
//! [`slow`] delays each call, so that the others can be measured as on a slow disk.

pub(crate) mod based;
pub mod cache;
pub(crate) mod compressed;
pub(crate) mod crypt;
pub(crate) mod heartbeat;
pub(crate) mod nbd;
pub mod passthrough;
pub mod queue;
pub mod ram;
pub(crate) mod slow;
pub(crate) mod span;
pub(crate) mod tree;
