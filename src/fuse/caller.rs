//! How the process behind a request stands to a file.
//!
//! A request names one user and one group. The other groups and the capabilities are in `/proc`,
//! which is read only for a setuid or setgid file.

use fuser::Request;

use super::procfs;
use crate::fs::{Attr, Caller};

const CAP_FSETID: u32 = 4;

/// The process that a request names.
#[derive(Clone, Copy)]
pub(super) struct Requester {
    pub uid: Option<u32>,
    gid: Option<u32>,
    pub pid: u32,
}

impl Requester {
    pub fn of(request: &Request) -> Requester {
        Requester { uid: request.uid(), gid: request.gid(), pid: request.pid() }
    }

    pub fn is_root(self) -> bool {
        self.uid == Some(0)
    }
}

/// `privileged` is what the kernel said of `CAP_FSETID`, if this kind of request can say it.
pub(super) fn identify(who: Requester, file: &Attr, privileged: Option<bool>) -> Caller {
    if !file.is_set_id() || privileged == Some(true) {
        return Caller::Privileged;
    }
    // A process outside our PID namespace has no entry, and is judged by the request alone.
    let status = procfs::read(&format!("{}/status", who.pid)).unwrap_or_default();
    let field = |name| status.lines().find_map(|line| line.strip_prefix(name)).unwrap_or_default();
    let capabilities = u64::from_str_radix(field("CapEff:").trim(), 16).unwrap_or(u64::MAX);
    let mut groups = field("Groups:").split_whitespace().filter_map(|group| group.parse().ok());
    // Anybody can have capabilities in a user namespace, so only root's count.
    if privileged.unwrap_or(who.is_root() && capabilities >> CAP_FSETID & 1 == 1) {
        Caller::Privileged
    } else if who.gid == Some(file.gid) || groups.any(|group: u32| group == file.gid) {
        Caller::Member
    } else {
        Caller::Outsider
    }
}
