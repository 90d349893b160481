//! `fsck-stratafs`: checks a volume, and exits as fsck(8) prescribes.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{ArgAction, Parser};
use indicatif::{ProgressBar, ProgressStyle};

use crate::check::{CheckOptions, Report, check};
use crate::device::Device;
use crate::passthrough::Access;
use crate::store::BLOCK_SIZE;
use crate::{Error, Result};

const PROGRAM: &str = "fsck-stratafs";

const CLEAN: u8 = 0;
const DAMAGE_LEFT: u8 = 4;
const COULD_NOT_CHECK: u8 = 8;
const USAGE: i32 = 16;

/// Checks the structure and every checksum of a stratafs volume, and names damaged files
#[derive(Parser)]
#[command(name = PROGRAM, version)]
#[command(after_help = "Exit status: 0 clean, 4 damage found, 8 could not check, 16 usage.")]
struct Arguments {
    /// Change nothing (the default)
    #[arg(short = 'n')]
    no_changes: bool,
    /// Check the structure only, and leave the data of files unread
    #[arg(long)]
    quick: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    /// Log more; repeat for more still
    #[arg(short, long, action = ArgAction::Count)]
    verbose: u8,
    /// An image file or a block device
    #[arg(value_name = "IMAGE", required = true)]
    images: Vec<PathBuf>,
}

/// Runs the program.
pub fn main() -> ExitCode {
    let arguments: Arguments = super::parse(PROGRAM, USAGE);
    super::init(arguments.verbose);
    ExitCode::from(match run(&arguments) {
        Ok(report) if report.is_clean() => CLEAN,
        Ok(_) => DAMAGE_LEFT,
        Err(error) => {
            super::report(PROGRAM, &error);
            COULD_NOT_CHECK
        }
    })
}

fn run(arguments: &Arguments) -> Result<Report> {
    let device = Device::open(&arguments.images, Access::Read)?;
    let bar = progress_bar();
    let report = check(device.store, &CheckOptions { quick: arguments.quick }, |progress| {
        bar.set_length(progress.total * BLOCK_SIZE as u64);
        bar.set_position(progress.done * BLOCK_SIZE as u64);
    });
    bar.finish_and_clear();
    let report = report.map_err(|error| match error {
        Error::Io { .. } => error,
        _ => Error::Unusable(format!("{}: {error}", device.name)),
    })?;
    print(&report, &device.name, arguments.json)
        .map_err(|cause| Error::io("standard output", cause))?;
    Ok(report)
}

/// A bar on standard error, which shows only if that is a terminal.
fn progress_bar() -> ProgressBar {
    let style =
        ProgressStyle::with_template("checking {wide_bar} {bytes}/{total_bytes}, {eta} left");
    ProgressBar::no_length().with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

fn print(report: &Report, image: &str, json: bool) -> std::io::Result<()> {
    let mut out = std::io::stdout().lock();
    if json {
        serde_json::to_writer_pretty(&mut out, report)?;
        return writeln!(out);
    }
    report.to_string().lines().try_for_each(|line| writeln!(out, "{image}: {line}"))
}
