//! `stratafs import`.

use std::path::PathBuf;

use super::images::MemberArgs;
use super::interrupt;
use crate::Result;
use crate::error::path_refusal;
use crate::fuse::is_mount_point;
use crate::tools::pack::import;

#[derive(clap::Args)]
pub(super) struct ImportArgs {
    /// Apply it as an OCI image layer, whose whiteouts remove files
    #[arg(long)]
    layer: bool,
    #[command(flatten)]
    members: MemberArgs,
    /// The image to add to, which must not be mounted
    image: PathBuf,
    /// A directory, or a tar archive that is plain or compressed; - reads one from standard input
    #[arg(value_name = "DIR|TAR|-")]
    from: PathBuf,
}

pub(super) fn execute(ImportArgs { layer, members, image, from }: ImportArgs) -> Result<()> {
    if is_mount_point(&image) {
        return Err(path_refusal(&image, "is a mount point; unmount it, and name its image"));
    }
    if log::max_level() <= log::LevelFilter::Warn && std::env::var_os("RUST_LOG").is_none() {
        // The layers would log a failure as one that they will retry, before it is reported.
        log::set_max_level(log::LevelFilter::Off);
    }
    interrupt::catch()?;
    import(&members.images(&image)?, &from, layer, &interrupt::is_asked)
}
