//! The command lines of the three programs. This is not part of the library's interface.
//!
//! Results go to standard output. An error is one line on standard error.
//!
//! - `stratafs`, `mkfs` and `fsck` are the programs. `helpers` is what mount(8) and umount(8) run,
//!   with `remount` and `fstab`.
//! - `mount`, `run`, `stats`, `info`, `snapshot`, `compact`, `fork`, `diff`, `import`, `unpack`,
//!   `disktest` and `install` are
//!   commands. The long ones use `interrupt` and `progress`, and `install` uses `magic`.
//! - `images`, `volume` and `options` are the arguments that several of them share.
//! - `daemon`, `auto_unmount` and `logger` are for a process that serves a mount.
//! - `supervisor`, `shared_mount` and `private` are the parts of `run`.

mod auto_unmount;
mod compact;
mod daemon;
mod diff;
mod disktest;
mod fork;
pub mod fsck;
mod fstab;
mod helpers;
mod images;
mod import;
mod info;
mod install;
mod interrupt;
mod logger;
mod magic;
pub mod mkfs;
mod mount;
mod options;
mod passphrase;
mod private;
mod progress;
mod remount;
mod run;
mod shared_mount;
mod snapshot;
mod stats;
pub mod stratafs;
mod supervisor;
mod unpack;
mod volume;

use std::ffi::OsString;
use std::io::Write;
use std::path::Path;

use clap::error::ErrorKind;
use nix::sys::signal::{SigSet, Signal};

use crate::os::limits::JobLimits;
use crate::os::sys;
use crate::tools::unpack::output_error;
use crate::{Error, Result};

/// The main program, and its status for a mistake in the command line.
const PROGRAM: &str = "stratafs";
const USAGE: i32 = 2;

/// Sets up logging from `RUST_LOG` and the count of `-v`, lets a closed pipe end the program, and
/// prepares it for a job's limits.
pub fn init(verbosity: u8) {
    sys::end_on_closed_pipe(true);
    // Passing `ulimit -f` must be an error to tidy up after, not the end of the program.
    let _ = SigSet::from(Signal::SIGXFSZ).thread_block();
    sys::limit_heaps(if JobLimits::now().has_address_limit() { 1 } else { 2 });
    logger::install(verbosity);
}

/// The name by which this program was run, which may be that of a link.
fn called_as() -> String {
    let path = std::env::args_os().next().unwrap_or_default();
    Path::new(&path).file_name().unwrap_or_default().to_string_lossy().into_owned()
}

fn print(text: &str) -> Result<()> {
    std::io::stdout().write_all(text.as_bytes()).map_err(output_error)
}

fn print_json(value: impl serde::Serialize) -> Result<()> {
    print(&format!("{:#}\n", serde_json::json!(value)))
}

/// Prints an error as one line on standard error.
pub fn report(program: &str, error: &Error) {
    // There is nowhere to report a failure to report.
    let _ = writeln!(std::io::stderr(), "{program}: {error}");
}

/// Parses the command line. A mistake in it is one line of error, and exits with `usage_status`.
pub fn parse<Arguments: clap::Parser>(program: &str, usage_status: i32) -> Arguments {
    parse_words(program, usage_status, std::env::args_os().collect())
}

fn parse_words<Arguments: clap::Parser>(
    program: &str,
    usage_status: i32,
    words: Vec<OsString>,
) -> Arguments {
    Arguments::try_parse_from(words).unwrap_or_else(|error| {
        if !error.use_stderr() {
            if let Err(cause) = error.print()
                && cause.kind() != std::io::ErrorKind::BrokenPipe
            {
                report(program, &output_error(cause));
                std::process::exit(usage_status);
            }
            std::process::exit(0);
        }
        if error.kind() != ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
            refuse_usage(program, usage_status, &one_line(&error));
        }
        let _ = error.print();
        std::process::exit(usage_status)
    })
}

fn refuse_usage(program: &str, usage_status: i32, mistake: &str) -> ! {
    report(program, &Error::Unusable(format!("{mistake}; see --help")));
    std::process::exit(usage_status)
}

/// What clap has to say, without its reminder of the usage.
fn one_line(error: &clap::Error) -> String {
    let text = error.to_string();
    let paragraphs = text.trim_start_matches("error: ").split("\n\n");
    paragraphs
        .take_while(|text| !text.starts_with("Usage:") && !text.starts_with("For more information"))
        .map(|text| text.split_whitespace().collect::<Vec<_>>().join(" "))
        .collect::<Vec<_>>()
        .join("; ")
}
