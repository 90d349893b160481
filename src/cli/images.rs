//! How every command is told where its volume lies.

use std::path::PathBuf;
use std::time::Duration;

use crate::HeartbeatMode;
use crate::volume::device::Images;

const MAX_TIMEOUT_SECONDS: u64 = 86_400;

/// The flags that say how to reach an image.
#[derive(clap::Args)]
#[group(skip)]
pub(super) struct ReachArgs {
    /// How long to retry a lost NBD connection; silence for half as long is a loss [default: 60]
    #[arg(long, value_name = "SECONDS", value_parser = parse_timeout)]
    nbd_timeout: Option<Duration>,
    /// Write to an NBD export that cannot flush, whose crash may then destroy the volume
    #[arg(long)]
    allow_no_flush: bool,
    /// Whether a writer keeps a heartbeat in the volume, to keep other machines off it; auto does
    /// unless the image is on a local filesystem [default: auto]
    #[arg(long, value_name = "auto|on|off", value_parser = parse_heartbeat)]
    heartbeat: Option<HeartbeatMode>,
    /// Where the base of a fork lies, if it has moved away from the fork; may be repeated
    #[arg(long = "base", value_name = "IMAGE")]
    pub bases: Vec<PathBuf>,
    /// Take the passphrase of an encrypted image from the first line of this file, which may be
    /// /dev/fd/N [default: ask at the terminal]
    #[arg(long, value_name = "FILE")]
    pub passphrase_file: Option<PathBuf>,
}

impl ReachArgs {
    /// This reads the passphrase file, so a command calls it once.
    pub fn images(&self, paths: &[PathBuf]) -> crate::Result<Images> {
        let mut images = self.without_keyring(paths);
        images.keyring = super::passphrase::keyring(self.passphrase_file.as_deref())?;
        Ok(images)
    }

    pub fn without_keyring(&self, paths: &[PathBuf]) -> Images {
        let mut images = Images::new(paths).heartbeat(self.heartbeat.unwrap_or_default());
        images.nbd.timeout = self.nbd_timeout.unwrap_or(images.nbd.timeout);
        images.nbd.allow_no_flush = self.allow_no_flush;
        images.bases = self.bases.clone();
        images
    }
}

pub(super) fn parse_timeout(text: &str) -> Result<Duration, String> {
    match text.parse() {
        Ok(seconds @ 1..=MAX_TIMEOUT_SECONDS) => Ok(Duration::from_secs(seconds)),
        _ => Err(format!("give a whole number of seconds from 1 to {MAX_TIMEOUT_SECONDS}")),
    }
}

pub(super) fn parse_heartbeat(text: &str) -> Result<HeartbeatMode, String> {
    match text {
        "auto" => Ok(HeartbeatMode::Auto),
        "on" => Ok(HeartbeatMode::On),
        "off" => Ok(HeartbeatMode::Off),
        _ => Err("give auto, on or off".into()),
    }
}

/// The rest of a span, for a command that takes more arguments after its image.
#[derive(clap::Args)]
#[group(skip)]
pub(super) struct MemberArgs {
    /// A further image of a volume that spans several; may be repeated
    #[arg(long = "member", value_name = "IMAGE")]
    pub members: Vec<PathBuf>,
    #[command(flatten)]
    reach: ReachArgs,
}

impl MemberArgs {
    pub fn images(&self, first: &std::path::Path) -> crate::Result<Images> {
        self.after(&[first.to_owned()])
    }

    pub fn after(&self, first: &[PathBuf]) -> crate::Result<Images> {
        self.reach.images(&[first, &self.members].concat())
    }
}
