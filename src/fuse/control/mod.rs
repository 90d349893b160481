//! How other programs talk to a mount's daemon: lines of JSON over a Unix socket.
//!
//! The socket is abstract, so it needs no directory that both sides agree on, and dies with the
//! daemon. `address` has its name.
//!
//! - The daemon talks only to its own user and to root.
//! - The client talks only to a socket of its own user, or of the one who made the mount.
//! - A daemon greets a client only while its connection to the kernel lives. No other mount can
//!   have its device number until then, so a greeting comes from this very mount.

mod address;
mod client;
mod diff;
pub(crate) mod remount;
mod server;
mod volume;

use std::io::{self, BufRead, BufReader, Read};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::time::UNIX_EPOCH;

use nix::sys::socket::{MsgFlags, getsockopt, send, sockopt::PeerCredentials};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub(super) use address::SocketName;
pub(crate) use client::Client;
pub(super) use client::{find, mount_at};
pub(super) use server::Server;
pub(crate) use volume::{
    ChangeRequest, Listed, MountSource, explain, list_snapshots, snapshot_size,
};

use super::remount::MountFlags;
use crate::fs::Info;
use crate::store::BLOCK_SIZE;
use crate::text::escape;

const MAX_MESSAGE: u64 = 16 << 20;

/// What a client can ask. The answer is a `Result` of the type named here, or of an error's text.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum ControlRequest {
    /// Collect the kernel's writes, and commit: `()`.
    Sync,
    /// [`Description`].
    Info,
    /// The counters, or nothing after an unmount: `Option<Stats>`.
    Stats,
    /// `()`, once it is durable and the kernel shows it. Before that, a rollback may answer with
    /// `Names`, for the client to `visit` and to send the result.
    Change(ChangeRequest),
    /// As `Fs::hold`: the snapshot's name.
    Hold(Option<Vec<u8>>),
    /// A stream, which [`diff`] describes.
    Diff(diff::DiffRequest),
    /// [`MountSource`].
    Source,
    /// `Vec<Listed>`.
    Snapshots,
    /// As [`snapshot_size`]. Each is asked alone, so that an unmount need not wait for them all.
    SnapshotSize(Vec<u8>),
    /// The client is about to unmount: `()`, once the writes that the kernel has queued are served.
    PrepareUnmount,
    /// The options that the mount was given with `-o`: `Vec<Vec<u8>>`.
    Options,
    /// The client is about to remount for writing: `()`, once the image is open for that.
    MakeWritable,
    /// The client has remounted: `()`, once all is durable.
    Remounted(MountFlags),
    /// The client has unmounted, and waits until all is durable: [`Ending`].
    AwaitEnd,
}

/// What became of a filesystem that was unmounted. Either way, its changes are durable.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Ending {
    Closed,
    /// A bind mount, or a copy in another mount namespace, keeps it alive.
    MountedElsewhere,
}

/// A volume in brief. The field names are the keys of `stratafs info --json`.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Description {
    pub label: String,
    pub uuid: String,
    pub format: u32,
    /// Seconds since 1970.
    pub created: u64,
    pub commit: u64,
    pub size: u64,
    pub used_bytes: u64,
    pub free_bytes: u64,
    pub files: u64,
    #[serde(default)]
    pub encrypted: bool,
    #[serde(flatten)]
    pub footprint: crate::fs::Footprint,
    /// Of a fork: its base's image, and the snapshot there unless it is the live files.
    #[serde(default)]
    pub base: Option<String>,
    #[serde(default)]
    pub base_snapshot: Option<String>,
    /// The snapshots that are the bases of forks.
    #[serde(default)]
    pub holds: Vec<String>,
}

impl From<Info> for Description {
    fn from(info: Info) -> Self {
        let usage = info.usage;
        let bytes = |blocks: u64| blocks.saturating_mul(BLOCK_SIZE as u64);
        Description {
            label: String::from_utf8(info.label).unwrap_or_else(|label| escape(label.as_bytes())),
            uuid: info.uuid.to_string(),
            format: info.format,
            created: info.created.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
            commit: info.commit,
            size: info.size,
            used_bytes: bytes(usage.blocks.saturating_sub(usage.free_blocks)),
            free_bytes: bytes(usage.available_blocks),
            files: usage.files.saturating_sub(usage.free_files),
            encrypted: info.is_encrypted,
            footprint: info.footprint,
            base_snapshot: info.base.as_ref().and_then(|base| base.snapshot.as_deref()).map(escape),
            base: info.base.map(|base| base.name),
            holds: info.holds.iter().map(|name| escape(name)).collect(),
        }
    }
}

/// One end of a conversation.
struct Channel(BufReader<UnixStream>);

impl Channel {
    fn new(stream: UnixStream) -> Self {
        Channel(BufReader::new(stream))
    }

    /// The user at the other end.
    fn peer(&self) -> io::Result<u32> {
        Ok(getsockopt(self.0.get_ref(), PeerCredentials)?.uid())
    }

    fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        let mut rest = &line[..];
        while !rest.is_empty() {
            // A peer that has gone is an error to report, where a closed pipe would end the program.
            let sent = send(self.0.get_ref().as_raw_fd(), rest, MsgFlags::MSG_NOSIGNAL)?;
            rest = &rest[sent..];
        }
        Ok(())
    }

    /// Sends the result of a request, with an error as its text.
    fn answer(&mut self, result: crate::Result<impl Serialize>) -> io::Result<()> {
        self.send(&result.map_err(|error| error.to_string()))
    }

    fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let mut line = Vec::new();
        self.0.by_ref().take(MAX_MESSAGE).read_until(b'\n', &mut line)?;
        Ok(serde_json::from_slice(&line)?)
    }
}
