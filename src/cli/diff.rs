//! `stratafs diff`.

use crate::{Error, Result};

#[derive(clap::Args)]
pub(super) struct DiffArgs {}

pub(super) fn execute(_: DiffArgs) -> Result<()> {
    Err(Error::Bug("not built yet".into()))
}
