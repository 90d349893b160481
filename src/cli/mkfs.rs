//! `mkfs-stratafs`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::compact::CompressArg;
use super::images::ReachArgs;
use super::interrupt;
use crate::text::{escape, parse_size};
use crate::tools::make::{MakeOptions, make};
use crate::tools::pack::{PackOptions, pack};
use crate::{Error, Result};

const PROGRAM: &str = "mkfs-stratafs";

/// Make a stratafs filesystem, empty or from a directory or a tar archive.
#[derive(clap::Parser)]
#[command(mut_arg("passphrase_file", |flag| flag.requires("encrypt")))]
#[command(name = PROGRAM, version, mut_arg("bases", |flag| flag.hide(true)), mut_arg("compress", |flag| flag.requires("from")))]
pub(super) struct MkfsArgs {
    /// Such as 512M, 4G or 1.5T, in powers of 1024; at least 16M [default: the image's size,
    /// or one that fits --from; 1T in a file that grows, if it is new and empty or compressed]
    #[arg(short, long, value_parser = parse_size)]
    size: Option<u64>,
    /// A name for the filesystem, of up to 255 bytes
    #[arg(short = 'L', long, value_name = "TEXT")]
    label: Option<OsString>,
    /// Fill it from a directory, or from a tar archive that is plain or compressed with gzip,
    /// bzip2, xz, lzma, lzip, zstd or lz4; - reads one from standard input
    #[arg(long, value_name = "DIR|TAR|-")]
    from: Option<PathBuf>,
    #[command(flatten)]
    compress: CompressArg,
    /// Encrypt it, under a passphrase from the terminal or from --passphrase-file
    #[arg(long)]
    encrypt: bool,
    /// Give the root directory and every file to this user and group, such as 0:0
    #[arg(long, value_name = "UID:GID", value_parser = parse_owner)]
    owner: Option<(u32, u32)>,
    /// The filesystem's identity. With this and SOURCE_DATE_EPOCH, the same input gives the same
    /// bytes [default: a random one]
    #[arg(short = 'U', long)]
    uuid: Option<uuid::Uuid>,
    /// Overwrite an image that holds data
    #[arg(short, long)]
    force: bool,
    #[command(flatten)]
    reach: ReachArgs,
    /// Log more; may be repeated
    #[arg(short, long, action = clap::ArgAction::Count)]
    verbose: u8,
    /// A block device, an NBD URI, or a file, which is created sparse if it is missing. Several
    /// make one volume, and --size is then that of each
    #[arg(value_name = "IMAGE", required = true)]
    images: Vec<PathBuf>,
}

/// Runs the program.
pub fn main() -> ExitCode {
    let MkfsArgs {
        size,
        label,
        from,
        compress,
        encrypt,
        owner,
        uuid,
        force,
        reach,
        verbose,
        images,
    } = super::parse(PROGRAM, 2);
    super::init(verbose);
    let label = label.unwrap_or_default().into_vec();
    let made = source_date().and_then(|created| {
        let images = reach.images(&images)?;
        let options = MakeOptions { size, label, force, uuid, created, owner, encrypt };
        let Some(from) = from else { return make(&images, &options) };
        if verbose == 0 && std::env::var_os("RUST_LOG").is_none() {
            // The layers would log a failure as one that they will retry, before it is reported.
            log::set_max_level(log::LevelFilter::Off);
        }
        interrupt::catch()?;
        let options = PackOptions { from, make: options, compression: compress.compress };
        pack(&images, &options, &interrupt::is_asked)
    });
    made.map_or_else(
        |error| {
            super::report(PROGRAM, &error);
            interrupt::failure()
        },
        |()| ExitCode::SUCCESS,
    )
}

fn source_date() -> Result<Option<SystemTime>> {
    let Some(text) = std::env::var_os("SOURCE_DATE_EPOCH").filter(|text| !text.is_empty()) else {
        return Ok(None);
    };
    let seconds = text.to_str().and_then(|text| text.parse().ok());
    let date = seconds.and_then(|seconds| UNIX_EPOCH.checked_add(Duration::from_secs(seconds)));
    date.map(Some).ok_or_else(|| {
        Error::Unusable(format!(
            "SOURCE_DATE_EPOCH: '{}' is not a time; give whole seconds since 1970",
            escape(&text.into_vec())
        ))
    })
}

fn parse_owner(text: &str) -> Result<(u32, u32), &'static str> {
    // To the kernel, the largest ID means none.
    let id = |text: &str| text.parse().ok().filter(|&id| id != u32::MAX);
    let owner = text.split_once(':').and_then(|(user, group)| id(user).zip(id(group)));
    owner.ok_or("write two numbers, like 0:0 or 1000:100")
}
