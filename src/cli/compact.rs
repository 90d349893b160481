//! `stratafs compact`, and the flag that it shares with `mkfs-stratafs`.

use std::path::PathBuf;

use super::images::MemberArgs;
use super::{interrupt, passphrase, progress};
use crate::Result;
use crate::error::path_refusal;
use crate::format::frames::Compression;
use crate::fuse::is_mount_point;
use crate::text::parse_size;
use crate::tools::compact::{CompactOptions, compact};

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct CompressArg {
    /// Compress the files, with zstd at a level from 1 to 22 or with lz4. Alone it means zstd:9
    #[arg(long, value_name = "zstd[:LEVEL]|lz4", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "zstd")]
    pub compress: Option<Compression>,
}

#[derive(clap::Args)]
pub(super) struct CompactArgs {
    #[command(flatten)]
    compress: CompressArg,
    /// Store the files as they are [default: compress if the image is compressed]
    #[arg(long, conflicts_with = "compress")]
    no_compress: bool,
    /// Encrypt it with a new master key, under one new passphrase [default: keep its keys, if any]
    #[arg(long)]
    encrypt: bool,
    /// With --encrypt: take the new passphrase from the first line of this file [default: ask twice]
    #[arg(long, value_name = "FILE", requires = "encrypt")]
    new_passphrase_file: Option<PathBuf>,
    /// Of the new volume, such as 512M or 4G; at least 16M [default: the size that it has]
    #[arg(short, long, value_parser = parse_size)]
    size: Option<u64>,
    /// Overwrite NEW if it holds data. With no NEW: go on even if that makes forks of IMAGE unusable
    #[arg(short, long)]
    force: bool,
    #[command(flatten)]
    members: MemberArgs,
    /// The image to read, which must not be mounted for writing
    image: PathBuf,
    /// The image to write [default: replace IMAGE once the new file is verified and durable]
    new: Option<PathBuf>,
}

pub(super) fn execute(arguments: CompactArgs) -> Result<()> {
    let CompactArgs {
        compress,
        no_compress,
        encrypt,
        new_passphrase_file,
        size,
        force,
        members,
        image,
        new,
    } = arguments;
    if is_mount_point(&image) {
        return Err(path_refusal(&image, "is a mount point; unmount it, and name its image"));
    }
    let compression = if no_compress { Some(None) } else { compress.compress.map(Some) };
    let images = members.images(&image)?;
    let encrypt = encrypt.then(|| passphrase::new_keyring(new_passphrase_file.as_deref()));
    let options = CompactOptions { compression, size, encrypt: encrypt.transpose()?, force };
    interrupt::catch()?;
    progress::with_bar("{wide_bar} {percent}%, {eta} left", |progress| {
        compact(&images, new.as_deref(), &options, progress, &interrupt::is_asked)
    })
}
