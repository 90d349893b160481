//! How every command is told where its volume lies.

use std::path::PathBuf;

use crate::device::Images;

/// The flags that say how to reach an image.
#[derive(clap::Args)]
#[group(skip)]
pub(super) struct ReachArgs {}

impl ReachArgs {
    pub fn images(&self, paths: &[PathBuf]) -> Images {
        Images::new(paths)
    }
}

/// For a command that takes one image, and more arguments after it.
#[derive(clap::Args)]
#[group(skip)]
pub(super) struct MemberArgs {
    /// A further image of a volume that spans several; may be repeated
    #[arg(long = "member", value_name = "IMAGE")]
    members: Vec<PathBuf>,
    #[command(flatten)]
    reach: ReachArgs,
}

impl MemberArgs {
    pub fn images(&self, first: &std::path::Path) -> Images {
        self.reach.images(&[&[first.to_owned()], &self.members[..]].concat())
    }
}
