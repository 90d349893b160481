//! `stratafs mount`.

use std::process::ExitCode;
use std::sync::mpsc::channel;

use super::auto_unmount;
use super::daemon::{self, Role, Signals};
use super::options::MountPlan;
use crate::Result;
use crate::fuse::{Mount, Unmounter};
use crate::os::{self, sys};

/// Returns once the mount is usable and, in the process that serves it, once it has ended.
pub(super) fn execute(mut plan: MountPlan) -> Result<ExitCode> {
    plan.unlock()?;
    let plan = &plan;
    daemon::outlive_warnings();
    sys::keep_exit_statuses();
    auto_unmount::arrange(plan)?;
    if plan.foreground {
        start(plan)?.wait()?;
        return Ok(ExitCode::SUCCESS);
    }
    match daemon::fork()? {
        Role::Launcher(status) => Ok(status),
        Role::Daemon(caller) => {
            let mount = start(plan)?;
            caller.release();
            let ended = mount.wait().inspect_err(|error| log::error!("{error}"));
            log::logger().flush();
            ended.map(|()| ExitCode::SUCCESS)
        }
    }
}

/// Mounts, so that a signal to end the process unmounts.
fn start(plan: &MountPlan) -> Result<Mount> {
    let signals = Signals::catch()?;
    // It starts first, so that a job with no thread to spare is refused before the mount is made.
    let (mounted, unmounter) = channel::<Unmounter>();
    os::spawn("signals", move || {
        if let Ok(unmounter) = unmounter.recv() {
            signals.next();
            unmounter.unmount();
        }
    })?;
    let mount = plan.mount()?;
    let _ = mounted.send(mount.unmounter());
    Ok(mount)
}
