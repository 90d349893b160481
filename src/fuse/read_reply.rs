//! Answers a read from the pages themselves.
//!
//! fuser sends one slice, which for several pages means copying them. A long reply is therefore
//! written to the connection here, as a header and the pages in one vectored call.

use std::io::IoSlice;
use std::os::fd::OwnedFd;

use fuser::{Errno, ReplyData};
use nix::sys::uio::writev;

use super::replies::Reply;
use crate::fs::Contents;

/// Shorter replies are copied.
const LONG: usize = 64 << 10;
/// The size of the kernel's `fuse_out_header`: the length, an error and the request's number.
const HEADER: usize = 16;

pub(super) struct ReadReply<'a> {
    pub reply: ReplyData,
    pub request: u64,
    pub connection: &'a OwnedFd,
}

impl ReadReply<'_> {
    fn write_directly(&self, contents: &Contents) -> nix::Result<usize> {
        let mut header = [0; HEADER];
        header[..4].copy_from_slice(&((HEADER + contents.length()) as u32).to_ne_bytes());
        header[8..].copy_from_slice(&self.request.to_ne_bytes());
        let parts = [&header[..]].into_iter().chain(contents.parts());
        writev(self.connection, &parts.map(IoSlice::new).collect::<Vec<_>>())
    }
}

impl Reply for ReadReply<'_> {
    type Value = Contents;

    fn send(self, result: Result<Contents, Errno>) {
        match result {
            Err(errno) => self.reply.error(errno),
            Ok(contents) if contents.length() >= LONG && self.write_directly(&contents).is_ok() => {
                // Dropped, it would answer again. All that leaks is a count on fuser's descriptor.
                std::mem::forget(self.reply);
            }
            Ok(contents) => match contents.parts().collect::<Vec<_>>()[..] {
                [whole] => self.reply.data(whole),
                ref parts => self.reply.data(&parts.concat()),
            },
        }
    }
}
