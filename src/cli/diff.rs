//! `stratafs diff`.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write, stdout};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use super::volume::VolumeArgs;
use crate::tools::diff::{self, DiffFormat, Versions};
use crate::tools::unpack::output_error;
use crate::{Error, Result};

const OUTPUT_BUFFER: usize = 64 << 10;

#[derive(clap::Args)]
pub(super) struct DiffArgs {
    /// Print one JSON object
    #[arg(long, conflicts_with = "tar")]
    json: bool,
    /// Write the changes to standard output, as a layer of an OCI image
    #[arg(long)]
    tar: bool,
    #[command(flatten)]
    volume: VolumeArgs,
    /// The snapshot to start at [default: a fork's base, or else the newest snapshot]
    from: Option<OsString>,
    /// The snapshot to end at [default: the live files]
    to: Option<OsString>,
}

pub(super) fn execute(DiffArgs { json, tar, volume, from, to }: DiffArgs) -> Result<()> {
    let versions = Versions { from: from.map(OsString::into_vec), to: to.map(OsString::into_vec) };
    if !tar {
        // A pager must not keep the volume in use.
        let mut text = Vec::new();
        write(
            &volume,
            versions,
            if json { DiffFormat::Json } else { DiffFormat::List },
            &mut text,
        )?;
        return stdout().write_all(&text).map_err(output_error);
    } else if stdout().is_terminal() {
        let why = "standard output is a terminal; send the tar to a file or a pipe";
        return Err(Error::Unusable(why.into()));
    }
    // `Stdout` would search all that it is given for line ends.
    let file = File::from(stdout().as_fd().try_clone_to_owned().map_err(output_error)?);
    let mut out =
        TarOutput { out: BufWriter::with_capacity(OUTPUT_BUFFER, file), has_begun: false };
    let written = write(&volume, versions, DiffFormat::Layer, &mut out);
    if written.is_err() && out.has_begun {
        // A tar that ends between two members passes for a whole one. Most readers notice a byte more.
        let _ = out.write_all(b"!");
    }
    written.and(out.flush().map_err(output_error))
}

fn write(
    volume: &VolumeArgs,
    mut versions: Versions,
    format: DiffFormat,
    out: &mut dyn Write,
) -> Result<()> {
    let mut images = volume.images()?;
    if let Some(mut daemon) = volume.daemon()? {
        // The daemon of a snapshot knows no other.
        let Some(source) = daemon.source().ok().filter(|source| source.snapshot.is_some()) else {
            // An older daemon has hung up, and says why if it is asked again.
            return volume.daemon()?.unwrap_or(daemon).diff(versions, format, out);
        };
        images.paths = source.images.into_iter().map(PathBuf::from).collect();
        images.bases = source.bases.into_iter().map(PathBuf::from).collect();
        versions.to = versions.to.or(source.snapshot);
    }
    diff::with_image(&images, &versions, |comparison| comparison.write(format, out))
}

struct TarOutput {
    out: BufWriter<File>,
    has_begun: bool,
}

impl Write for TarOutput {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.has_begun = true;
        self.out.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}
