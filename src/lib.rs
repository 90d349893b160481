//! A whole filesystem in one image file.
//!
//! The modules are the layers, and each calls only the one below it: `fuse`, `fs`, `pages`, and
//! then the block stores `tree`, `cache`, `queue` and `passthrough`. `docs/design.md` explains them.

pub mod cache;
pub mod check;
#[doc(hidden)]
pub mod cli;
#[cfg(test)]
mod crash_tests;
mod device;
mod disktest;
mod error;
mod format;
pub mod fs;
pub mod fuse;
#[cfg(any(test, feature = "fuzz"))]
#[doc(hidden)]
pub mod fuzz;
mod heartbeat;
#[cfg(test)]
mod instruments;
mod make;
mod mountinfo;
mod nbd;
mod pack;
mod pages;
pub mod passthrough;
pub mod queue;
pub mod ram;
pub mod repair;
mod slow;
mod span;
pub mod stack;
pub mod store;
mod sys;
#[cfg(test)]
mod testing;
mod text;
mod tree;
mod unpack;

pub use device::Images;
pub use error::{Error, Result};
