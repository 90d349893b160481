//! `-o auto_unmount`: a process that outlives the daemon, and removes the mount if that is dead.
//!
//! `fusermount3` can do this too, but root mounts without it.

use std::io::{self, Read};
use std::os::fd::AsRawFd;

use nix::sys::prctl;
use nix::sys::signal::SigSet;

use super::daemon::{Inheritance, fork_orphan};
use super::options::MountPlan;
use crate::fuse::point;
use crate::{Error, Result};

/// Starts that process, if the plan asks for it. It acts once this process and its later forks have
/// ended. There must be no other thread yet.
pub(super) fn arrange(plan: &MountPlan) -> Result<()> {
    if !plan.auto_unmount {
        return Ok(());
    }
    let failed = |cause| Error::io("-o auto_unmount: cannot start its process", cause);
    let point = point::resolve(&plan.point);
    let (mut end, life) = io::pipe().map_err(failed)?;
    let inheritance = Inheritance::all_but(end.as_raw_fd())?;
    if !fork_orphan().map_err(failed)? {
        std::mem::forget(life);
        return Ok(());
    }
    plan.images.keyring.wipe();
    let _ = SigSet::all().thread_block();
    // It must survive a kill of all that is called stratafs.
    let _ = prctl::set_name(c"auto_unmount");
    inheritance.let_go();
    let _ = end.read_to_end(&mut Vec::new());
    std::process::exit(point::clear_dead(&point).is_err().into())
}
