//! `fsck-stratafs`: checks or repairs a volume, and exits as fsck(8) prescribes.

use std::fmt::Display;
use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{ArgAction, Parser};
use serde::Serialize;

use super::images::ReachArgs;
use crate::store::Access;
use crate::tools::check::{CheckOptions, Progress, check};
use crate::tools::repair::repair_beside_readers;
use crate::volume::device::Device;
use crate::{Error, Result};

const PROGRAM: &str = "fsck-stratafs";

const CLEAN: u8 = 0;
const REPAIRED: u8 = 1;
const DAMAGE_LEFT: u8 = 4;
const COULD_NOT_CHECK: u8 = 8;
const USAGE: i32 = 16;

/// Checks the structure and every checksum of a stratafs volume, and names damaged files
#[derive(Parser)]
#[command(name = PROGRAM, version)]
#[command(
    after_help = "Exit status: 0 clean, 1 repaired, 4 damage left, 8 could not check, 16 usage."
)]
pub(super) struct FsckArgs {
    /// Change nothing (the default)
    #[arg(short = 'n', conflicts_with = "repair")]
    no_changes: bool,
    /// Repair what is damaged, without asking; unreadable data becomes holes
    #[arg(short = 'y', long, visible_short_aliases = ['p', 'a'], overrides_with = "repair")]
    repair: bool,
    /// Check the structure only, and leave the data of files unread
    #[arg(long)]
    quick: bool,
    /// No effect, as an image is checked even if it seems clean
    #[arg(short = 'f', overrides_with = "even_if_clean")]
    even_if_clean: bool,
    /// Repair a snapshot even if it is the base of a fork, which is then unusable
    #[arg(long)]
    force: bool,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    reach: ReachArgs,
    /// Log more; repeat for more still
    #[arg(short, long, action = ArgAction::Count)]
    verbose: u8,
    /// An image file, a block device or an NBD URI; for a span, each of its members
    #[arg(value_name = "IMAGE", required = true)]
    images: Vec<PathBuf>,
}

/// Runs the program.
pub fn main() -> ExitCode {
    let mut arguments: FsckArgs = super::parse(PROGRAM, USAGE);
    super::init(arguments.verbose);
    // fsck(8) passes on only the first field of a line in fstab.
    if let [image] = &arguments.images[..]
        && super::called_as().starts_with("fsck.")
    {
        let listed = |name| super::fstab::paths_for(image, name);
        let (members, bases, mut passphrase) =
            (listed("member"), listed("base"), listed("passphrase_file"));
        arguments.images.extend(members);
        arguments.reach.bases.extend(bases);
        arguments.reach.passphrase_file = arguments.reach.passphrase_file.or(passphrase.pop());
    }
    ExitCode::from(match run(&arguments) {
        Ok(status) => status,
        Err(error) => {
            super::report(PROGRAM, &error);
            COULD_NOT_CHECK
        }
    })
}

fn run(arguments: &FsckArgs) -> Result<u8> {
    crate::os::require_randomness()?;
    let access = if arguments.repair { Access::Write } else { Access::Read };
    let device = Device::open(&arguments.reach.images(&arguments.images)?, access)?;
    let Device { store, name, .. } = &device;
    let options = CheckOptions { quick: arguments.quick, force: arguments.force };
    let (printed, status) = if arguments.repair {
        let mut outcome = with_bar(name, |progress| {
            repair_beside_readers(store.clone(), &device.pins(), &options, progress)
        })?;
        // Only now is it known that this program may write the volume.
        device.mend_records()?;
        device.bad_records().iter().for_each(|copy| outcome.add_mended(copy.into()));
        let if_clean = if outcome.was_clean() { CLEAN } else { REPAIRED };
        (
            print(&outcome, name, arguments.json),
            if outcome.is_clean() { if_clean } else { DAMAGE_LEFT },
        )
    } else {
        let mut report = with_bar(name, |progress| check(store.clone(), &options, progress))?;
        device.bad_records().iter().for_each(|copy| report.add(copy.into()));
        (print(&report, name, arguments.json), if report.is_clean() { CLEAN } else { DAMAGE_LEFT })
    };
    printed.map(|()| status).map_err(|cause| Error::io("standard output", cause))
}

/// Shows the progress of `work`, and makes its error name the image.
fn with_bar<T>(image: &str, work: impl FnOnce(&dyn Fn(Progress)) -> Result<T>) -> Result<T> {
    let result = super::progress::with_bar("{wide_bar} {bytes}/{total_bytes}, {eta} left", work);
    result.map_err(|error| error.of_image(image))
}

fn print(report: &(impl Display + Serialize), image: &str, json: bool) -> std::io::Result<()> {
    let mut out = std::io::stdout().lock();
    if json {
        serde_json::to_writer_pretty(&mut out, report)?;
        return writeln!(out);
    }
    report.to_string().lines().try_for_each(|line| writeln!(out, "{image}: {line}"))
}
