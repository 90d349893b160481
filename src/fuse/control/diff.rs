//! A daemon compares versions of its files, and streams the result to its client.
//!
//! The answer is a row of pieces, each a `Result` of its length and then that many raw bytes. An
//! empty piece or an error ends it. A client that does not read is hung up on once the diff's lease
//! has been revoked, so it holds up neither an unmount nor a writer.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, send};
use serde::{Deserialize, Serialize};

use super::{Channel, Client, ControlRequest, MAX_MESSAGE, explain};
use crate::error::path_refusal;
use crate::fuse::image::MountedImage;
use crate::fuse::kernel_cache::KernelCache;
use crate::layers::tree::interface::Lease;
use crate::tools::diff::{Comparison, DiffFormat, Versions};
use crate::tools::unpack::output_error;
use crate::{Error, Result};

/// The length of each piece but the last. A tar that is cut off then ends between two of its blocks.
const PIECE: usize = 64 << 10;
/// How often a daemon that waits for its client looks at the lease.
const POLL: Duration = Duration::from_millis(100);

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct DiffRequest {
    versions: Versions,
    format: DiffFormat,
}

impl DiffRequest {
    pub fn answer(
        &self,
        image: &MountedImage,
        cache: &KernelCache,
        channel: &mut Channel,
    ) -> io::Result<()> {
        let comparison = match self.begin(image, cache) {
            Ok(comparison) => comparison,
            Err(error) => return channel.answer(Err::<(), _>(explain(error))),
        };
        let stream = channel.0.get_ref();
        stream.set_write_timeout(Some(POLL))?;
        let mut pieces =
            Pieces { stream, lease: &comparison.lease, next: Vec::new(), is_cut: false };
        let written = comparison.write(self.format, &mut pieces);
        if written.is_ok() {
            pieces.flush()?;
        }
        pieces.send_head(written.map(|()| 0))?;
        stream.set_write_timeout(None)
    }

    fn begin(&self, image: &MountedImage, cache: &KernelCache) -> Result<Comparison> {
        if self.versions.to.is_none() {
            cache.collect_writes()?;
        }
        let fs = image.fs.read();
        let fs = fs.as_ref().ok_or_else(|| Error::Unusable("it has been unmounted".into()))?;
        Comparison::of(fs, &self.versions)
    }
}

struct Pieces<'a> {
    stream: &'a UnixStream,
    lease: &'a Lease,
    next: Vec<u8>,
    /// Something was sent only in part, so nothing more can be.
    is_cut: bool,
}

impl Pieces<'_> {
    fn send_head(&mut self, length: Result<usize>) -> io::Result<()> {
        let head = serde_json::to_string(&length.map_err(|error| error.to_string()))?;
        self.send(format!("{head}\n").as_bytes())
    }

    fn send(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() && !self.is_cut {
            match send(self.stream.as_raw_fd(), bytes, MsgFlags::MSG_NOSIGNAL) {
                Ok(sent) => bytes = &bytes[sent..],
                Err(Errno::EAGAIN | Errno::EINTR) => self.is_cut = self.lease.check().is_err(),
                Err(_) => self.is_cut = true,
            }
        }
        if self.is_cut { Err(ErrorKind::BrokenPipe.into()) } else { Ok(()) }
    }
}

impl Write for Pieces<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.next.len() == PIECE {
            self.flush()?;
        }
        let taken = bytes.len().min(PIECE - self.next.len());
        self.next.extend_from_slice(&bytes[..taken]);
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        let piece = std::mem::take(&mut self.next);
        if !piece.is_empty() {
            self.send_head(Ok(piece.len()))?;
        }
        self.send(&piece)
    }
}

impl Client {
    /// Writes to `out` what differs between two versions of the mount's files.
    pub(crate) fn diff(
        &mut self,
        versions: Versions,
        format: DiffFormat,
        out: &mut dyn Write,
    ) -> Result<()> {
        let Client { channel, point } = self;
        let cut_off = |_| path_refusal(point, Lease::revoked());
        channel.send(&ControlRequest::Diff(DiffRequest { versions, format })).map_err(cut_off)?;
        let mut piece = Vec::new();
        loop {
            match channel.receive::<Result<u64, String>>().map_err(cut_off)? {
                Ok(0) => return Ok(()),
                Ok(length) => piece.resize(length.min(MAX_MESSAGE) as usize, 0),
                Err(why) => return Err(path_refusal(point, why)),
            }
            channel.0.read_exact(&mut piece).map_err(cut_off)?;
            out.write_all(&piece).map_err(output_error)?;
        }
    }
}
