//! `stratafs ls`, `cat` and `extract`.

use std::cell::Cell;
use std::ffi::OsString;
use std::fs::File;
use std::io::{BufWriter, IsTerminal, Write, stderr, stdout};
use std::os::fd::AsFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::process::ExitCode;

use indicatif::{ProgressBar, ProgressStyle};
use log::LevelFilter;

use super::PROGRAM;
use super::images::MemberArgs;
use crate::fs::Fs;
use crate::text::escape;
use crate::tools::unpack::{self, Archive, DirectorySink, ListOptions, Observer, output_error};
use crate::volume::device::Device;
use crate::volume::stack;
use crate::{Error, Result};

/// Little is read twice, so a mount's cache would be wasted.
const CACHE_SIZE: u64 = 64 << 20;
const OUTPUT_BUFFER: usize = 64 << 10;

#[derive(clap::Args)]
struct SourceArgs {
    /// Read this snapshot in place of the live files
    #[arg(long, value_name = "NAME")]
    snapshot: Option<OsString>,
    #[command(flatten)]
    members: MemberArgs,
    /// The image to read
    image: PathBuf,
}

#[derive(clap::Args)]
pub(super) struct LsArgs {
    /// Show the mode, links, owner, group, size and time of each file
    #[arg(short, long)]
    long: bool,
    /// List what is in the directories too
    #[arg(short = 'R', long)]
    recursive: bool,
    #[command(flatten)]
    source: SourceArgs,
    /// A directory or a file in the image
    #[arg(default_value = "/")]
    path: OsString,
}

#[derive(clap::Args)]
pub(super) struct CatArgs {
    #[command(flatten)]
    source: SourceArgs,
    /// A file in the image
    path: OsString,
}

#[derive(clap::Args)]
pub(super) struct ExtractArgs {
    #[command(flatten)]
    source: SourceArgs,
    /// A directory, which is made if missing, or - for a tar on standard output
    #[arg(value_name = "DIR|-")]
    target: PathBuf,
}

pub(super) fn ls(arguments: &LsArgs) -> Result<ExitCode> {
    let options = ListOptions { long: arguments.long, recursive: arguments.recursive };
    arguments.source.read(ProgressBar::hidden(), |fs, out, reporter| {
        unpack::list(fs, arguments.path.as_bytes(), options, out, reporter)
    })
}

pub(super) fn cat(arguments: &CatArgs) -> Result<ExitCode> {
    let path = arguments.path.as_bytes();
    arguments.source.read(ProgressBar::hidden(), |fs, out, _| unpack::cat(fs, path, out))
}

pub(super) fn extract(ExtractArgs { source, target }: &ExtractArgs) -> Result<ExitCode> {
    let is_stream = target.as_os_str() == "-";
    if is_stream && stdout().is_terminal() {
        let why = "standard output is a terminal; send the tar to a file or a pipe";
        return Err(Error::Unusable(why.into()));
    }
    let style = ProgressStyle::with_template("{spinner} {bytes} extracted, {bytes_per_sec}");
    let bar = ProgressBar::no_length()
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_spinner()));
    source.read(bar, |fs, out, reporter| {
        if is_stream {
            return unpack::extract(fs, &mut Archive::new(fs, out, reporter), reporter);
        }
        let images = [std::slice::from_ref(&source.image), &source.members.members].concat();
        unpack::extract(fs, &mut DirectorySink::open(fs, target, &images, reporter)?, reporter)
    })
}

impl SourceArgs {
    /// Opens the filesystem for `work`, which also gets standard output. It fails if any file did.
    fn read(
        &self,
        bar: ProgressBar,
        work: impl FnOnce(&Fs, &mut dyn Write, &Reporter<'_>) -> Result<()>,
    ) -> Result<ExitCode> {
        let options = stack::Options {
            read_only: true,
            snapshot: self.snapshot.clone().map(OsString::into_vec),
            cache_size: CACHE_SIZE,
            ..Default::default()
        };
        let device = Device::open_for(&self.members.images(&self.image)?, &options)?;
        let fs = device.open_fs(&options)?;
        // The log would name each damaged file a second time.
        if log::max_level() <= LevelFilter::Warn {
            log::set_max_level(LevelFilter::Off);
        }
        // `Stdout` would search all that it is given for line ends.
        let out = File::from(stdout().as_fd().try_clone_to_owned().map_err(output_error)?);
        let mut out = BufWriter::with_capacity(OUTPUT_BUFFER, out);
        let reporter = Reporter { image: &device.name, bar, has_failed: Cell::new(false) };
        let result = work(&fs, &mut out, &reporter).and(out.flush().map_err(output_error));
        reporter.bar.finish_and_clear();
        result.and(fs.close()).map_err(|error| error.of_image(&device.name))?;
        Ok(if reporter.has_failed.get() { ExitCode::FAILURE } else { ExitCode::SUCCESS })
    }
}

/// Prints a line for each file that has a problem, above the progress bar.
struct Reporter<'a> {
    image: &'a str,
    bar: ProgressBar,
    has_failed: Cell<bool>,
}

impl Reporter<'_> {
    fn say(&self, path: &[u8], text: &str) {
        let path = if path.is_empty() { "/".into() } else { escape(path) };
        // There is nowhere to report a failure to report.
        let _ =
            self.bar.suspend(|| writeln!(stderr(), "{PROGRAM}: {}: {path}: {text}", self.image));
    }
}

impl Observer for Reporter<'_> {
    fn failed(&self, path: &[u8], error: &Error) {
        self.has_failed.set(true);
        self.say(path, &unpack::with_advice(error));
    }

    fn warned(&self, path: &[u8], warning: &str) {
        self.say(path, &format!("warning: {warning}"));
    }

    fn copied(&self, bytes: u64) {
        self.bar.inc(bytes);
    }
}
