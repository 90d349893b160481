//! What `stratafs` does when mount(8) or umount(8) runs it through a link in `/sbin`.
//!
//! Their manuals prescribe these command lines and exit codes, under "External helpers".

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

use clap::{ArgAction, Parser};

use super::options::{IfUnknown, MountPlan};
use super::remount;
use crate::error::path_refusal;
use crate::fuse::unmount_by;
use crate::{Error, Result};

pub(super) const MOUNT: &str = "mount.fuse.stratafs";
pub(super) const MOUNT_ALIAS: &str = "mount.stratafs";
pub(super) const UMOUNT: &str = "umount.fuse.stratafs";

const USAGE: i32 = 1;
const FAILED: u8 = 32;

/// Mount a stratafs image for mount(8) and fstab
#[derive(Parser)]
#[command(name = MOUNT, version)]
pub(super) struct MountHelperArgs {
    /// An image file, a block device or an NBD URI
    image: PathBuf,
    /// The directory to mount it on
    mountpoint: PathBuf,
    /// Those of `stratafs mount`, but for root the default is dev,suid
    #[arg(short, value_name = "OPTION,...")]
    options: Vec<OsString>,
    /// Pass over unknown options
    #[arg(short)]
    sloppy: bool,
    /// Check the options, and mount nothing
    #[arg(short)]
    fake: bool,
    /// No effect, as /etc/mtab is never written
    #[arg(short)]
    no_mtab: bool,
    /// No effect
    #[arg(short = 't', value_name = "TYPE")]
    kind: Option<OsString>,
    #[arg(short = 'N', hide = true)]
    namespace: Option<OsString>,
    /// Log more
    #[arg(short, action = ArgAction::Count)]
    verbose: u8,
}

/// Unmount stratafs for umount(8), and return once everything is durable
#[derive(Parser)]
#[command(name = UMOUNT, version)]
pub(super) struct UmountHelperArgs {
    /// Where the filesystem is mounted
    mountpoint: PathBuf,
    /// Cut the daemon off, and do not wait
    #[arg(short)]
    force: bool,
    /// Detach it even if it is busy, and do not wait
    #[arg(short)]
    lazy: bool,
    /// Do not write /etc/mtab
    #[arg(short)]
    no_mtab: bool,
    /// If it is busy, make it read-only
    #[arg(short)]
    read_only: bool,
    /// No effect
    #[arg(short = 't', value_name = "TYPE")]
    kind: Option<OsString>,
    /// Unmount in this mount namespace, and do not wait
    #[arg(short = 'N')]
    namespace: Option<OsString>,
    /// Log more
    #[arg(short, action = ArgAction::Count)]
    verbose: u8,
}

/// Runs the helper that has this name, if one has.
pub(super) fn run(name: &str) -> Option<ExitCode> {
    let result = match name {
        MOUNT | MOUNT_ALIAS => mount(super::parse(name, USAGE)),
        UMOUNT => umount(&super::parse(name, USAGE)),
        _ => return None,
    };
    Some(result.unwrap_or_else(|error| {
        super::report(name, &error);
        FAILED.into()
    }))
}

fn mount(arguments: MountHelperArgs) -> Result<ExitCode> {
    let MountHelperArgs { image, mountpoint, mut options, .. } = arguments;
    super::init(arguments.verbose);
    if arguments.namespace.is_some() {
        let why = "cannot mount in another namespace; run mount under `nsenter --mount`";
        return Err(path_refusal(&mountpoint, why));
    }
    if nix::unistd::geteuid().is_root() {
        // These are the defaults of mount(8), which passes on only their opposites.
        options.insert(0, "dev,suid".into());
    }
    if remount::is_asked(&options) {
        match arguments.fake {
            true => drop(remount::flags(&mountpoint, &options)?),
            false => remount::execute(&mountpoint, &options)?,
        }
        return Ok(ExitCode::SUCCESS);
    }
    let if_unknown = if arguments.sloppy { IfUnknown::Skip } else { IfUnknown::Refuse };
    let plan = MountPlan::from_options(image, mountpoint, &options, if_unknown)?;
    let mounted = arguments.fake || super::mount::execute(plan)? == ExitCode::SUCCESS;
    Ok(if mounted { ExitCode::SUCCESS } else { FAILED.into() })
}

/// umount(8) knows who may unmount what, so it does the work, and this adds only the wait.
fn umount(arguments: &UmountHelperArgs) -> Result<ExitCode> {
    let &UmountHelperArgs { force, lazy, no_mtab, read_only, .. } = arguments;
    super::init(arguments.verbose);
    let mut umount = Command::new("umount");
    umount.arg("--internal-only");
    // Before util-linux 2.35, a user is refused every other flag but -l. Of these, -c and -n
    // change nothing that a user could see, so they are left out.
    let is_root = nix::unistd::getuid().is_root();
    let flags = [
        (is_root, "-c"),
        (force, "-f"),
        (lazy, "-l"),
        (no_mtab && is_root, "-n"),
        (read_only, "-r"),
    ];
    umount.args(flags.iter().filter(|(given, _)| *given).map(|(_, flag)| flag));
    if let Some(namespace) = &arguments.namespace {
        umount.arg("-N").arg(namespace);
    }
    umount.arg("--").arg(&arguments.mountpoint);
    let mut detach = || match umount.status() {
        Ok(status) => Ok(status.success()),
        Err(cause) => Err(Error::io("cannot run umount", cause)),
    };
    // The first two are for a daemon that no longer answers.
    let detached = match force || lazy || arguments.namespace.is_some() {
        true => detach()?,
        false if read_only => remount::unmount_or_remount(&arguments.mountpoint, detach)?,
        false => unmount_by(&arguments.mountpoint, detach)?,
    };
    Ok(if detached { ExitCode::SUCCESS } else { FAILED.into() })
}
