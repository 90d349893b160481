//! `stratafs fork`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use super::volume::VolumeArgs;
use crate::Result;
use crate::error::path_refusal;
use crate::fuse::control::Client;
use crate::os::mountinfo;
use crate::text::parse_size;
use crate::tools::fork::{ForkOptions, fork_with, hold_in_image};
use crate::volume::device::Images;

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
    let (mut images, mut snapshot) = (volume.images()?, snapshot.map(OsString::into_vec));
    let mut named = None;
    if let Some(mut daemon) = volume.daemon()? {
        let source = daemon.source()?;
        images.paths = source.images.into_iter().map(PathBuf::from).collect();
        images.bases = source.bases.into_iter().map(PathBuf::from).collect();
        snapshot = snapshot.or(source.snapshot);
        if !serves(&mut daemon, &images) {
            let why = format!("its image {} was moved or replaced; put it back", images.name());
            return Err(path_refusal(&volume.path, why));
        }
        named = source.is_writable.then_some(&volume.path);
    }
    let hold = |name: Option<&[u8]>| match named
        .map(|it| Client::connect(it))
        .or_else(|| writer(&images).map(Ok))
    {
        Some(daemon) => daemon?.hold(name),
        None => hold_in_image(&images, name),
    };
    fork_with(&images, &new, &ForkOptions { snapshot, size, force }, &hold).map(drop)
}

fn serves(daemon: &mut Client, images: &Images) -> bool {
    daemon.info().is_ok_and(|about| images.uuid().is_some_and(|it| it.to_string() == about.uuid))
}

/// The daemon that writes `images`. Other mounts of them may be throwaway ones, or another user's.
fn writer(images: &Images) -> Option<Client> {
    let table = std::fs::read(mountinfo::PATH).ok()?;
    let paths: Vec<_> = images.paths.iter().flat_map(|path| path.canonicalize()).collect();
    let rows = mountinfo::rows(&table).filter(|it| paths.contains(&it.image) && !it.is_read_only());
    rows.flat_map(|row| Client::connect(&row.point)).find_map(|mut daemon| {
        (daemon.source().is_ok() && serves(&mut daemon, images)).then_some(daemon)
    })
}
