//! Who may use a mount, and who checks that.
//!
//! By default the kernel keeps other users out and checks permissions, and the daemon checks nothing.
//!
//! - With `allow_root` the kernel lets everybody in, so the daemon refuses strangers. It must hear
//!   of them: it takes each open, and has the kernel ask for the root's attributes on each path.
//! - With `fakeroot` nobody checks permissions. The kernel then also passes over the sticky bit and
//!   the rules for `chown`, `chmod` and `utimes`. We do not offer it ACLs, which turn checking on.
//!
//! Until it first asks for the root's attributes, the kernel takes its owner for 0:0. In a user
//! namespace that does not map these, it refuses to make anything there. It asks at a `stat`, and
//! when it checks permissions.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use fuser::{Errno, ReplyEntry, SessionACL};
use nix::unistd::{getegid, geteuid};

use super::Options;
use super::caller::{Requester, identify};
use super::id_map::IdMap;
use super::replies::{Reply, file_attr, generation, name_ttl, ttl};
use crate::Result;
use crate::error::refuse_if;
use crate::fs::{Attr, Caller, Kind, ROOT};
use crate::store::Ino;

pub(super) struct Rights {
    pub fakeroot: bool,
    pub kernel_checks_permissions: bool,
    /// Whether the kernel may let in users other than the daemon's and root, who are not welcome.
    pub refuses_strangers: bool,
    /// Whether the kernel's next check will be its first request for the root's attributes.
    expects_root_getattr: AtomicBool,
    users: IdMap,
    groups: IdMap,
}

impl Rights {
    /// `is_handed` if another program has mounted, with flags that we do not know.
    pub fn new(options: &Options, is_handed: bool) -> Rights {
        let &Options { fakeroot, allow_root, .. } = options;
        let users = IdMap::of_process("uid_map", geteuid().as_raw());
        let groups = IdMap::of_process("gid_map", getegid().as_raw());
        // We cannot `stat` another's mount, so there the checks may have to stay.
        let kernel_checks_permissions =
            !fakeroot || (is_handed && !(users.has(0) && groups.has(0)));
        Rights {
            fakeroot,
            kernel_checks_permissions,
            expects_root_getattr: AtomicBool::new(is_handed && kernel_checks_permissions),
            refuses_strangers: allow_root || (fakeroot && is_handed),
            users,
            groups,
        }
    }

    /// Whose requests fuser passes on to us.
    pub fn admitted(&self) -> SessionACL {
        if self.refuses_strangers { SessionACL::RootAndOwner } else { SessionACL::All }
    }

    /// A runtime may start its program before our handshake, which is what turns the kernel's
    /// checks on. `ESTALE` makes the kernel walk that program's path again, with them.
    pub fn refuse_unchecked_lookup(&self, dir: Ino) -> Result<()> {
        refuse_if(dir == ROOT && self.expects_root_getattr.load(Relaxed), libc::ESTALE)
    }

    /// Adds how long the kernel may keep these attributes, which it is about to get.
    pub fn with_ttl(&self, attr: Attr) -> (Attr, Duration) {
        if attr.ino == ROOT {
            self.expects_root_getattr.store(false, Relaxed);
        }
        let is_gate = self.refuses_strangers && attr.ino == ROOT;
        (attr, if is_gate { Duration::ZERO } else { ttl(&attr) })
    }

    /// As `with_ttl`, for the reply to a change of attributes.
    pub fn after_change(&self, who: Requester, attr: Attr) -> (Attr, Duration) {
        match self.acting_owner(who) {
            Some(uid) if uid != attr.uid => (Attr { uid, ..attr }, Duration::ZERO),
            _ => self.with_ttl(attr),
        }
    }

    /// Only an owner may set an ACL, which `cp -p` and `sed -i` do right after their `chown`. So with
    /// `fakeroot` the kernel is told that the caller owns the file, until a `stat` makes it ask again.
    pub fn acting_owner(&self, who: Requester) -> Option<u32> {
        who.uid.filter(|_| !self.kernel_checks_permissions)
    }

    /// As [`identify`].
    pub fn caller(&self, who: Requester, file: &Attr, privileged: Option<bool>) -> Caller {
        if self.fakeroot { Caller::Privileged } else { identify(who, file, privileged) }
    }

    /// The kernel lets nobody change a file whose owner the user namespace does not map. With
    /// `fakeroot`, such a file is shown as that of whoever mounted.
    pub fn with_mapped_owner(&self, attr: Attr) -> Attr {
        if !self.fakeroot {
            return attr;
        }
        Attr { uid: self.users.or_own(attr.uid), gid: self.groups.or_own(attr.gid), ..attr }
    }
}

/// The reply to a lookup. Between its `chown` and its ACL, `cp -p` sets the setuid, setgid and sticky
/// bits, and after a `chmod` the kernel looks a directory up again.
pub(super) struct LookupEntry {
    pub reply: ReplyEntry,
    /// As [`Rights::acting_owner`].
    pub acting_owner: Option<u32>,
}

impl Reply for LookupEntry {
    type Value = Option<Attr>;

    fn send(self, result: Result<Option<Attr>, Errno>) {
        match (result, self.acting_owner) {
            (Ok(Some(attr)), Some(uid))
                if attr.kind == Kind::Directory && attr.permissions > 0o777 =>
            {
                let shown = file_attr(&Attr { uid, ..attr });
                self.reply.entry_with_ttls(
                    &Duration::ZERO,
                    &name_ttl(&attr),
                    &shown,
                    generation(&attr),
                );
            }
            (result, _) => self.reply.send(result),
        }
    }
}
