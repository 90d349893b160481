//! `stratafs resize`.

use super::volume::VolumeArgs;
use crate::Result;
use crate::fuse::control::Change;
use crate::text::parse_size;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(flatten)]
    volume: VolumeArgs,
    /// The new size of the whole volume, like 4G or 1.5TiB, in powers of 1024
    #[arg(value_parser = parse_size)]
    size: u64,
}

pub(super) fn execute(arguments: &Arguments) -> Result<()> {
    arguments.volume.change(Change::Resize(arguments.size))
}
