//! Rolls a mount back while programs use it.
//!
//! 1. The kernel sends the writes that it has, so that every file that it has changed differs here.
//! 2. Requests wait while `fs` finds what differs, and commits. `nodes` learns which ids are stale.
//! 3. With requests served again, the kernel is told to drop the names, attributes and pages that
//!    differ. Until it has, `nodes` keeps what it does with the old ones from reaching the files.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::thread::sleep;
use std::time::{Duration, Instant};

use fuser::INodeNo;
use parking_lot::{Mutex, RwLockWriteGuard};

use super::cached_holes::CachedHoles;
use super::image::MountedImage;
use super::kernel_cache::KernelCache;
use super::nodes::Nodes;
use super::notifier::{Line, Notice, Notifier};
use super::outsider::OwnMount;
use super::serving::Requests;
use super::visit::{Names, visit};
use crate::fs::{Cached, Fate, Fs, Outdated, SNAPSHOTS_NAME};
use crate::store::Ino;
use crate::{Error, Result};

/// How long the kernel is given to set up an inode that it has been sent, or to forget it.
const ARRIVAL: Duration = Duration::from_secs(2);
const LOOK_AGAIN: Duration = Duration::from_millis(1);
/// How long requests first wait for a rollback that itself waits for the filesystem.
const FIRST_PATIENCE: Duration = Duration::from_millis(250);

pub(super) struct Rollbacks {
    /// Held through a whole rollback.
    notifier: Mutex<Notifier>,
    connection: Arc<OwnedFd>,
    image: Arc<MountedImage>,
    cache: Arc<KernelCache>,
    nodes: Arc<Nodes>,
    holes: Arc<CachedHoles>,
    mount: Option<OwnMount>,
    writeback_cache: bool,
}

impl Rollbacks {
    pub fn new(requests: &Requests, notifier: Notifier) -> Rollbacks {
        Rollbacks {
            notifier: notifier.into(),
            connection: requests.workers.connection.clone(),
            image: requests.remounts.image.clone(),
            cache: requests.cache.clone(),
            nodes: requests.nodes.clone(),
            holes: requests.holes.clone(),
            mount: requests.mount.clone(),
            writeback_cache: requests.options.writeback_cache,
        }
    }

    /// Returns once the rollback is durable, and the kernel shows it. Where we cannot open the
    /// mount, the `client` that asked is told what to [`visit`].
    pub fn roll_back(
        &self,
        name: &[u8],
        delete_later: bool,
        force: bool,
        client: &mut impl FnMut(&Names) -> bool,
    ) -> Result<()> {
        let mut notifier = self.notifier.lock();
        let has_all_writes = self.cache.fetch_writes()?;
        let mut line = notifier.open(&self.connection)?;
        let (outdated, ids) = self.commit(name, delete_later, force, has_all_writes)?;
        let told = self.tell(&mut line, &outdated, &ids);
        drop(line);
        self.refresh(&outdated, client);
        told.map_err(|error| {
            Error::Unusable(format!(
                "it is rolled back, but may still show later files: {error}; mount it again"
            ))
        })?;
        outdated.failure.map_or(Ok(()), |error| {
            Err(Error::Unusable(format!("it is rolled back, but that is not durable yet: {error}")))
        })
    }

    /// Whoever has the filesystem for long may be waiting for a request, so these get their turns.
    fn quiesce(&self) -> RwLockWriteGuard<'_, Option<Fs>> {
        let mut patience = FIRST_PATIENCE;
        loop {
            if let Some(fs) = self.image.fs.try_write_for(patience) {
                return fs;
            }
            sleep(patience);
            patience *= 2;
        }
    }

    /// Also returns the ids that the kernel has for the outdated inodes, in their order.
    fn commit(
        &self,
        name: &[u8],
        delete_later: bool,
        force: bool,
        has_all_writes: bool,
    ) -> Result<(Outdated, Vec<INodeNo>)> {
        let mut fs = self.quiesce();
        let fs = fs.as_mut().ok_or_else(|| Error::Unusable("it has been unmounted".into()))?;
        let guards = delete_later && !fs.is_read_only();
        let _excluded = guards.then(|| fs.guard_later(name, force)).transpose()?;
        let doubted = if has_all_writes { self.cache.failed.files() } else { fs.inodes_in_use()? };
        let cached = Cached { keeps_sizes: self.writeback_cache, doubted };
        let outdated = fs.roll_back_live(name, delete_later, &cached)?;
        self.cache.failed.clear();
        self.nodes.rolled_back(&outdated);
        for (&ino, _) in outdated.inodes.iter().filter(|(_, fate)| **fate != Fate::Attributes) {
            self.holes.forget(ino, || false);
        }
        let ids = outdated.inodes.keys().map(|&ino| self.nodes.id(ino)).collect();
        Ok((outdated, ids))
    }

    fn tell(&self, line: &mut Line<'_>, outdated: &Outdated, ids: &[INodeNo]) -> Result<()> {
        let inodes: Vec<(Ino, INodeNo, Fate)> =
            outdated.inodes.iter().zip(ids).map(|((&ino, &fate), &id)| (ino, id, fate)).collect();
        let notice = |&(_, id, fate): &(Ino, INodeNo, Fate)| match fate {
            Fate::Attributes => Notice::Attributes(id),
            _ => Notice::Contents(id),
        };
        let name = |(dir, name): &(Ino, Vec<u8>)| {
            let at = inodes.binary_search_by_key(dir, |inode| inode.0).ok()?;
            Some(Notice::Name(inodes[at].1, name.clone()))
        };
        // No reply from before the commit may come after a notice. The names go first: each waits
        // for the lookups and listings that are under way in its directory.
        self.nodes.requests.wait();
        let mut told = line.send(outdated.names.iter().filter_map(name)).map(drop);

        // An inode that we count and the kernel lacks is on its way there, or its FORGET is.
        let (mut missed, deadline) = (inodes.clone(), Instant::now() + ARRIVAL);
        while !missed.is_empty() && Instant::now() < deadline {
            let found = line.send(missed.iter().map(notice));
            let mut found = found.map_err(|error| told = Err(error)).into_iter().flatten();
            missed.retain(|_| found.next() == Some(false));
            if !missed.is_empty() {
                sleep(LOOK_AGAIN);
            }
            missed.retain(|&(_, id, _)| self.is_counted(id));
        }

        // Before Linux 6.16, the write of an old page can outlive the page.
        self.cache.backlog.wait();
        self.nodes.caught_up();
        // The writes of some new pages may have been dropped too.
        told.and(line.send(inodes.iter().map(notice)).map(drop))
    }

    fn is_counted(&self, id: INodeNo) -> bool {
        self.image.fs.read().as_ref().is_some_and(|fs| match self.nodes.ino(id) {
            Ok(ino) => fs.is_remembered(ino),
            Err(_) => self.nodes.is_held_stale(id),
        })
    }

    /// Has the kernel look up what it would not ask for by itself: the size of a file that is
    /// mapped or appended to, and the place of a directory that is somebody's working directory.
    fn refresh(&self, outdated: &Outdated, client: &mut impl FnMut(&Names) -> bool) {
        let mut visit = |names: &Names| {
            let copy = names.clone();
            let own = self.mount.as_ref().and_then(|it| it.with_root(move |at| visit(at, &copy)));
            own.unwrap_or_else(|| client(names))
        };
        let is_counted = |ino: Ino| self.is_counted(self.nodes.id(ino));
        for (&file, fate) in &outdated.inodes {
            if *fate == (Fate::Contents { is_resized: true }) && is_counted(file) {
                let has_size = self.cache.refused.with_alias(file, |alias| {
                    let names = vec![SNAPSHOTS_NAME.into(), alias.into()];
                    let has_size = visit(&names);
                    // This finds nothing, which makes the kernel forget the name.
                    visit(&names);
                    Some(has_size)
                });
                self.nodes.note_size_known(file, || has_size == Some(true));
            }
        }
        for &dir in outdated.moved.iter().filter(|&&dir| is_counted(dir)) {
            let names = self.image.fs.read().as_ref().and_then(|fs| fs.names_to(dir).ok());
            if let Some(names) = names {
                visit(&names);
            }
        }
    }
}
