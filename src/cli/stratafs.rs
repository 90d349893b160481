//! The `stratafs` program: its commands, and those that are one call.

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{ArgAction, CommandFactory, Parser, Subcommand};

use super::images::MemberArgs;
use super::options::MountArgs;
use super::volume::VolumeArgs;
use super::{PROGRAM, USAGE};
use super::{
    compact, diff, disktest, fork, helpers, import, info, install, interrupt, mount, run, snapshot,
    stats, unpack,
};
use crate::Result;
use crate::fuse;
use crate::fuse::control::{ChangeRequest, Client};
use crate::text::parse_size;
use crate::tools::make::add_member;

/// Mount and manage stratafs images
#[derive(Parser)]
#[command(name = PROGRAM, version)]
struct MainArgs {
    #[command(subcommand)]
    command: MainCommand,
    /// Log more; repeat for more still. RUST_LOG sets levels too
    #[arg(short, long, global = true, action = ArgAction::Count)]
    verbose: u8,
}

#[derive(Subcommand)]
enum MainCommand {
    /// Mount an image, and return once the mount is usable
    #[command(override_usage = "stratafs mount [OPTIONS] <IMAGE>... <MOUNTPOINT>")]
    Mount(MountArgs),
    /// Unmount, and return once everything is durable; fail if it is not
    #[command(alias = "umount")]
    Unmount {
        /// Where the filesystem is mounted
        mountpoint: PathBuf,
    },
    /// Mount an image, run a command, unmount, and exit as the command did
    #[command(override_usage = "stratafs run [OPTIONS] <IMAGE>... <MOUNTPOINT> -- <COMMAND>...")]
    Run(run::RunArgs),
    /// Commit every change now
    Sync {
        /// Where the filesystem is mounted
        mountpoint: PathBuf,
    },
    /// Show every layer's counters
    Stats(stats::StatsArgs),
    /// Show the label, UUID, format, space and files of an image or a mount
    Info(info::InfoArgs),
    /// Create, delete, list or roll back to snapshots
    #[command(subcommand)]
    Snapshot(snapshot::SnapshotCommand),
    /// Grow an image or a mount
    Resize {
        #[command(flatten)]
        volume: VolumeArgs,
        /// The new size of the whole volume, like 4G or 1.5TiB, in powers of 1024
        #[arg(value_parser = parse_size)]
        size: u64,
    },
    /// Rewrite an image as short as it can be, with its snapshots
    Compact(compact::CompactArgs),
    /// Make a new, writable image that begins with the files of another, and copy nothing
    Fork(fork::ForkArgs),
    /// List what has changed since a snapshot or a fork's base, or write it as a container layer
    Diff(diff::DiffArgs),
    /// Add a directory or a tar archive to an image, with no mount: all of it or none
    Import(import::ImportArgs),
    /// Add, change or remove a passphrase of an encrypted image
    #[command(subcommand)]
    Passphrase(super::passphrase::PassphraseCommand),
    /// List the files in an image, with no mount
    Ls(unpack::LsArgs),
    /// Print a file in an image, with no mount
    Cat(unpack::CatArgs),
    /// Copy all the files in an image to a directory or a tar, with no mount
    Extract(unpack::ExtractArgs),
    /// Add an image to a volume that is not mounted, and grow the volume over it
    #[command(after_help = "If it is interrupted, run the same command again.")]
    AddMember {
        /// Of NEW, such as 512M or 4G, in powers of 1024; at least 1M [default: the size that it has]
        #[arg(short, long, value_parser = parse_size)]
        size: Option<u64>,
        /// Overwrite NEW if it holds data
        #[arg(short, long)]
        force: bool,
        #[command(flatten)]
        members: MemberArgs,
        /// An image of the volume
        image: PathBuf,
        /// The image to add. A file that is missing is created sparse
        new: PathBuf,
    },
    /// Exercise the block layers on a scratch image
    Disktest(disktest::DisktestArgs),
    /// Install the programs, manuals, completions, rules for file(1), and helpers for mount, fsck and mkfs
    Install(install::InstallArgs),
}

/// Runs the program. It exits with 1 on an error, and with 2 on a mistake in the command line.
pub fn main() -> ExitCode {
    if let Some(status) = helpers::run(&super::called_as()) {
        return status;
    }
    let words = words();
    let result = super::remount::for_generic_helper(&words).unwrap_or_else(|| {
        let arguments: MainArgs = super::parse_words(PROGRAM, USAGE, words);
        super::init(arguments.verbose);
        execute(arguments.command)
    });
    result.unwrap_or_else(|error| {
        super::report(PROGRAM, &error);
        interrupt::failure()
    })
}

/// The command line, with `mount` added to the `IMAGE MOUNTPOINT -o OPTIONS` of mount.fuse3(8).
fn words() -> Vec<OsString> {
    let mut words: Vec<OsString> = std::env::args_os().collect();
    let is_ours = |word: &str| word.starts_with('-') || MainCommand::has_subcommand(word);
    if let [_, image, _, flag, ..] = &words[..]
        && flag == "-o"
        && !image.to_str().is_some_and(is_ours)
    {
        words.insert(1, "mount".into());
    }
    words
}

fn execute(command: MainCommand) -> Result<ExitCode> {
    crate::os::require_randomness()?;
    match command {
        MainCommand::Mount(arguments) => return mount::execute(arguments.into_plan()?),
        MainCommand::Run(arguments) => return run::execute(arguments),
        MainCommand::Ls(arguments) => return unpack::ls(&arguments),
        MainCommand::Cat(arguments) => return unpack::cat(&arguments),
        MainCommand::Extract(arguments) => return unpack::extract(&arguments),
        MainCommand::Unmount { mountpoint } => fuse::unmount(&mountpoint)?,
        MainCommand::Sync { mountpoint } => Client::connect(&mountpoint)?.sync()?,
        MainCommand::Stats(arguments) => stats::execute(&arguments)?,
        MainCommand::Snapshot(command) => snapshot::execute(command)?,
        MainCommand::Resize { volume, size } => volume.change(ChangeRequest::Resize(size))?,
        MainCommand::AddMember { size, force, members, image, new } => {
            add_member(&members.images(&image)?, &new, size, force)?
        }
        MainCommand::Compact(arguments) => compact::execute(arguments)?,
        MainCommand::Fork(arguments) => fork::execute(arguments)?,
        MainCommand::Diff(arguments) => diff::execute(arguments)?,
        MainCommand::Import(arguments) => import::execute(arguments)?,
        MainCommand::Passphrase(command) => super::passphrase::execute(command)?,
        MainCommand::Disktest(arguments) => disktest::execute(&arguments)?,
        MainCommand::Install(arguments) => install::execute(&arguments, MainArgs::command())?,
        MainCommand::Info(arguments) => info::execute(&arguments)?,
    }
    Ok(ExitCode::SUCCESS)
}
