//! `run --private`: moves this process into namespaces in which it can mount, unseen by others.

use std::io;

use nix::errno::Errno;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::prctl;
use nix::unistd::{getegid, geteuid, getgroups};
use rustix::thread::{
    CapabilitySet, CapabilitySets, capabilities, capability_is_in_bounding_set,
    remove_capability_from_bounding_set, set_capabilities,
};

use super::options::MountPlan;
use crate::fuse::{Audience, MappedIds, point};
use crate::{Error, Result};

/// Enters the namespaces, and fits the plan to them. There must be no other thread yet.
pub(super) fn enter(plan: &mut MountPlan) -> Result<()> {
    plan.options.audience = Audience::Private;
    // In there, a mount that was made out here cannot be removed.
    point::clear_dead(&point::resolve(&plan.point))?;
    // Root needs no user namespace, and would lose its rights over other users' files in one.
    if unshare(CloneFlags::CLONE_NEWNS).is_err() {
        plan.options.mapped_ids = Some(enter_user_namespace().map_err(forbidden)?);
    }
    // Mounts from outside still come in, as those of an automounter must.
    let flags = MsFlags::MS_REC | MsFlags::MS_SLAVE;
    mount(None::<&str>, "/", None::<&str>, flags, None::<&str>).map_err(|it| forbidden(it.into()))
}

fn enter_user_namespace() -> io::Result<MappedIds> {
    let (uid, gid) = (geteuid().as_raw(), getegid().as_raw());
    let groups = getgroups()?.iter().map(|group| group.as_raw()).collect();
    let held = capabilities(None)?;
    let each = || (0..u64::BITS).map(|bit| CapabilitySet::from_bits_retain(1 << bit));
    // User 0 is given its whole bounding set by an exec.
    let is_beyond = |&it: &CapabilitySet| {
        capability_is_in_bounding_set(it)
            .is_ok_and(|is_in| !is_in || (uid == 0 && !held.permitted.contains(it)))
    };
    let beyond: Vec<CapabilitySet> = each().filter(is_beyond).collect();

    unshare(CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNS)?;
    // A process that has had a passphrase does not own its files in /proc.
    let was_dumpable = prctl::get_dumpable()?;
    prctl::set_dumpable(true)?;
    std::fs::write("/proc/self/setgroups", "deny")?;
    std::fs::write("/proc/self/uid_map", format!("{uid} {uid} 1"))?;
    std::fs::write("/proc/self/gid_map", format!("{gid} {gid} 1"))?;
    prctl::set_dumpable(was_dumpable)?;

    // A new namespace gives every capability. We keep only the one to mount, so that an image
    // without write permission is still refused, and the command's exec loses that one too.
    beyond.into_iter().try_for_each(remove_capability_from_bounding_set)?;
    let kept = held.effective | CapabilitySet::SYS_ADMIN;
    let inheritable = CapabilitySet::empty();
    set_capabilities(None, CapabilitySets { effective: kept, permitted: kept, inheritable })?;
    Ok(MappedIds { uid, gid, groups })
}

fn forbidden(cause: io::Error) -> Error {
    let reason = match cause.raw_os_error().map(Errno::from_raw) {
        Some(Errno::ENOSPC | Errno::EUSERS) => {
            "the sysctl user.max_user_namespaces or user.max_mnt_namespaces allows no more".into()
        }
        Some(Errno::EPERM | Errno::EACCES) => {
            format!("{cause}, as by a container, a chroot, AppArmor or a sysctl")
        }
        _ => cause.to_string(),
    };
    Error::Unusable(format!(
        "--private needs a user and a mount namespace, which are forbidden here: {reason}; \
         leave it out to mount through fusermount3"
    ))
}
