//! `mkfs-stratafs`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::process::ExitCode;

use nix::sys::signal::{SigSet, Signal};

use super::images::ReachArgs;
use crate::make::{MakeOptions, make};
use crate::text::parse_size;

const PROGRAM: &str = "mkfs-stratafs";

/// Make an empty stratafs filesystem in an image file or on a block device.
#[derive(clap::Parser)]
#[command(name = PROGRAM, version)]
struct Arguments {
    /// Such as 512M, 4G or 1.5T, in powers of 1024; at least 16M [default: the image's size]
    #[arg(short, long, value_parser = parse_size)]
    size: Option<u64>,
    /// A name for the filesystem, of up to 255 bytes
    #[arg(short = 'L', long, value_name = "TEXT")]
    label: Option<OsString>,
    /// Overwrite an image that holds data
    #[arg(short, long)]
    force: bool,
    #[command(flatten)]
    reach: ReachArgs,
    /// Log more; may be repeated
    #[arg(short, long, action = clap::ArgAction::Count)]
    verbose: u8,
    /// A block device, or a file, which is created sparse if it is missing
    #[arg(value_name = "IMAGE", required = true)]
    images: Vec<PathBuf>,
}

/// Runs the program.
pub fn main() -> ExitCode {
    let Arguments { size, label, force, reach, verbose, images } = super::parse(PROGRAM, 2);
    super::init(verbose);
    // Passing `ulimit -f` must be an error to tidy up after, not the end of the program.
    let _ = SigSet::from(Signal::SIGXFSZ).thread_block();
    let label = label.unwrap_or_default().into_vec();
    let options = MakeOptions { size, label, force, ..MakeOptions::default() };
    match make(&reach.images(&images), &options) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            super::report(PROGRAM, &error);
            ExitCode::FAILURE
        }
    }
}
