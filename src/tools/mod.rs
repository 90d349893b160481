//! What works on a whole image, with no mount.

pub(crate) mod assemble;
pub mod check;
pub(crate) mod compact;
pub(crate) mod diff;
pub(crate) mod disktest;
pub(crate) mod fork;
mod links;
pub(crate) mod make;
pub(crate) mod pack;
pub(crate) mod passphrase;
pub mod repair;
pub(crate) mod unpack;
