//! `stratafs fork`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use super::volume::VolumeArgs;
use crate::Result;
use crate::fuse::control::Client;
use crate::os::mountinfo;
use crate::text::parse_size;
use crate::tools::fork::{ForkOptions, fork_with, hold_in_image};

#[derive(clap::Args)]
pub(super) struct ForkArgs {
    /// Begin with the files of this snapshot [default: the files as they are now]
    #[arg(long, value_name = "NAME")]
    snapshot: Option<OsString>,
    /// How much the fork can hold beside its base, such as 512M or 4G [default: 1T]
    #[arg(short, long, value_parser = parse_size)]
    size: Option<u64>,
    /// Overwrite NEW if it holds data
    #[arg(short, long)]
    force: bool,
    #[command(flatten)]
    volume: VolumeArgs,
    /// The image to make. It needs the other for as long as it lives
    new: PathBuf,
}

pub(super) fn execute(ForkArgs { snapshot, size, force, volume, new }: ForkArgs) -> Result<()> {
    let (mut images, mut snapshot) = (volume.images(), snapshot.map(OsString::into_vec));
    let mut writer = mountinfo::written_at(&volume.path);
    if let Some(mut daemon) = volume.daemon()? {
        let source = daemon.source()?;
        images.paths = source.images.into_iter().map(PathBuf::from).collect();
        images.bases = source.bases.into_iter().map(PathBuf::from).collect();
        snapshot = snapshot.or(source.snapshot);
        writer = match source.is_writable {
            true => Some(volume.path.clone()),
            false => mountinfo::written_at(&images.paths[0]),
        };
    }
    let hold = |name: Option<&[u8]>| {
        // The mount may be a throwaway one, or another user's.
        let daemon = writer.as_ref().and_then(|point| Client::connect(point).ok());
        match daemon.and_then(|mut daemon| daemon.source().is_ok().then_some(daemon)) {
            Some(mut daemon) => daemon.hold(name),
            None => hold_in_image(&images, name),
        }
    };
    fork_with(&images, &new, &ForkOptions { snapshot, size, force }, &hold).map(drop)
}
