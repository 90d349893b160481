//! `stratafs run`: a mount that lasts as long as one command.

use std::ffi::OsString;
use std::process::ExitCode;
use std::sync::mpsc::channel;

use super::options::{self, MountPlan};
use super::shared_mount::Share;
use super::supervisor::Supervisor;
use super::{PROGRAM, auto_unmount, private, report};
use crate::fuse::Outsider;
use crate::{Error, Result};

#[derive(clap::Args)]
pub(super) struct RunArgs {
    /// Mount in a namespace that only the command sees, as the same user and with no fusermount3
    #[arg(long)]
    private: bool,
    #[command(flatten)]
    mount: options::MountArgs,
    /// The command and its arguments. It starts in the current directory
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

pub(super) fn execute(arguments: RunArgs) -> Result<ExitCode> {
    let RunArgs { private, mount, command } = arguments;
    let mut plan = mount.into_plan()?;
    plan.unlock()?;
    let supervisor = Supervisor::new()?;
    let (status, ended) = if private {
        private::enter(&mut plan)?;
        serve_and_run(&plan, supervisor, command)?
    } else if let Some(share) = Share::take(&mut plan)? {
        plan.images.keyring.wipe();
        (supervisor.run(&command), share.give_up())
    } else {
        auto_unmount::arrange(&plan)?;
        serve_and_run(&plan, supervisor, command)?
    };
    match ended {
        Ok(()) => Ok(status.into()),
        Err(error) => {
            report(PROGRAM, &error);
            Ok(status.max(1).into())
        }
    }
}

/// Serves the mount from this process. Returns the command's status, and how the mount ended.
fn serve_and_run(
    plan: &MountPlan,
    supervisor: Supervisor,
    command: Vec<OsString>,
) -> Result<(u8, Result<()>)> {
    // Until its exec, the child has its parent's descriptors, and its program may lie in the mount.
    let parent = Outsider::start(|_| true)?;
    let mount = plan.mount()?;
    let unmounter = mount.unmounter();
    let (done, status) = channel();
    parent.post(move || {
        let _ = done.send(supervisor.run(&command));
        unmounter.unmount();
    });
    // The command may unmount by itself, and then waits for the last commit.
    let ended = mount.wait();
    Ok((status.recv().map_err(|_| Error::Bug("the command was lost".into()))?, ended))
}
