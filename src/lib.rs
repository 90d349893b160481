//! A whole filesystem in one image file.
//!
//! The modules are the layers, and each calls only the one below it: `fuse`, `fs`, `pages`, and
//! then the block stores `tree`, `cache` and `passthrough`. `docs/design.md` explains them.

#[doc(hidden)]
pub mod cli;

mod cache;

pub mod check;

mod device;

mod error;

mod format;

mod fs;

mod fuse;

#[cfg(test)]
mod instruments;

mod pages;

mod make;

mod passthrough;

mod ram;

mod stack;

mod store;

#[cfg(test)]
mod testing;

mod text;

mod sys;
mod tree;

pub use error::{Error, Result};
