//! Compresses and decompresses the bytes of one frame.

use crate::error::ensure;
use crate::format::frames::{Compression, IndexEntry, Method};
use crate::{Error, Result};

/// What one thread needs to compress frame after frame.
pub(super) enum Compressor {
    Zstd(zstd::bulk::Compressor<'static>),
    Lz4,
}

impl Compressor {
    pub fn new(compression: Compression) -> Result<Compressor> {
        match compression.method {
            Method::Lz4 => Ok(Compressor::Lz4),
            _ => zstd::bulk::Compressor::new(compression.level.into())
                .map(Compressor::Zstd)
                .map_err(|cause| Error::io("compressing", cause)),
        }
    }

    /// A frame that does not shrink stays as it is.
    pub fn compress(&mut self, plain: &[u8]) -> Result<(Method, Vec<u8>)> {
        let (method, bytes) = match self {
            Compressor::Lz4 => (Method::Lz4, lz4_flex::block::compress(plain)),
            Compressor::Zstd(zstd) => {
                (Method::Zstd, zstd.compress(plain).map_err(|it| Error::io("compressing", it))?)
            }
        };
        Ok(if bytes.len() < plain.len() { (method, bytes) } else { (Method::Plain, plain.into()) })
    }
}

/// Allocates no more than the entry's plain length, whatever `stored` says of itself.
pub(super) fn decompress(stored: Vec<u8>, entry: &IndexEntry) -> Result<Vec<u8>> {
    let length = entry.plain_length as usize;
    let plain = match entry.method {
        Method::Plain => Some(stored),
        Method::Lz4 => lz4_flex::block::decompress(&stored, length).ok(),
        Method::Zstd => {
            let no_memory = || Error::io("decompressing", nix::errno::Errno::ENOMEM);
            let mut context = zstd::zstd_safe::DCtx::try_create().ok_or_else(no_memory)?;
            let mut plain = Vec::with_capacity(length);
            context.decompress(&mut plain, &stored).ok().map(|_| plain)
        }
    };
    let plain = plain.unwrap_or_default();
    ensure(plain.len() == length, "it cannot be decompressed").map(|()| plain)
}
