//! A whole filesystem in one image file.
//!
//! | To | Use |
//! | --- | --- |
//! | make a volume | [`make()`], or [`stack::format`] on any disk |
//! | fork a volume | [`fork()`] |
//! | read and write files with no mount | [`Volume`] |
//! | list what has changed | [`Volume::diff`] |
//! | mount | [`fuse::Mount`] |
//! | check and repair | [`check::check`] and [`repair::repair`], on the store of a [`Device`] |
//! | add a layer | [`store::BlockStore`], with [`Volume::on`] or [`fuse::Mount::with_layer`] |
//!
//! Each layer calls only the one below it: `fuse`, `fs`, `pages`, and then the block stores `tree`,
//! [`cache`], [`queue`], `span` and [`passthrough`] or `nbd`. `docs/internals/design.md` explains them.

#![warn(missing_docs, unnameable_types)]
#![deny(unsafe_code)]

#[doc(hidden)]
pub mod cli;
mod error;
mod format;
mod fs;
pub mod fuse;
mod keys;
mod layers;
mod os;
mod pages;
pub mod store;
#[cfg(any(test, feature = "fuzz"))]
mod testing;
mod text;
mod tools;
mod volume;

pub use error::{Error, Result};
pub use fs::{Atime, Attr, Kind};
pub use layers::heartbeat::HeartbeatMode;
pub use layers::{cache, passthrough, queue, ram};
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub use testing::fuzz;
pub use tools::diff::{Change, ChangeKind};
pub use tools::fork::{ForkOptions, fork};
pub use tools::make::{MakeOptions, make};
pub use tools::{check, repair};
#[doc(no_inline)]
pub use uuid::Uuid;
pub use volume::device::{Device, Images};
pub use volume::{Entry, File, Volume, stack};
