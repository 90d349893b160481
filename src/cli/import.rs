//! `stratafs import`.

use crate::{Error, Result};

#[derive(clap::Args)]
pub(super) struct ImportArgs {}

pub(super) fn execute(_: ImportArgs) -> Result<()> {
    Err(Error::Bug("not built yet".into()))
}
