//! A workload as it ran: the model after each step, and when each sync began and was acknowledged.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::fs::tests::model::{self, Item, Listing, Model, Step};
use crate::fs::tests::{children, quiet, resolve};
use crate::fs::{Cached, Fs, Kind, ROOT, SNAPSHOTS};
use crate::layers::ram::Ram;
use crate::layers::span::Span;
use crate::store::Store;
use crate::testing::encrypted::unlocked;
use crate::testing::instruments::{Faults, Recorder, Tape};
use crate::volume::stack::{self, Options};
use crate::{Error, Result};

/// The model between two steps.
struct Instant {
    /// The length of the tape when the step before it began.
    begun: usize,
    listing: Listing,
    /// Which inode of the model each path leads to.
    inodes: BTreeMap<String, usize>,
}

struct Sync {
    instant: usize,
    begun: usize,
    /// Never, if it failed.
    acknowledged: Option<usize>,
    /// The model's inode and what it held then, or `None` for a commit.
    file: Option<(usize, Item)>,
}

pub(super) struct History {
    /// The disks before the first event.
    pub disks: Vec<Ram>,
    pub tape: Tape,
    instants: Vec<Instant>,
    syncs: Vec<Sync>,
    /// What was done, for the report of a failure.
    pub steps: Vec<String>,
}

/// The one device that a volume's disks make.
pub(super) fn join(mut disks: Vec<Store>) -> Result<Store> {
    if crate::testing::fork::is_fork(&disks[0]) {
        return Ok(crate::testing::fork::joined(disks.into_iter()));
    }
    match Span::open(&crate::layers::span::tests::parts(disks.clone()))? {
        Some(span) => Ok(Arc::new(span)),
        None => disks.pop().map(unlocked).ok_or_else(|| Error::Bug("no disk".into())),
    }
}

pub(super) fn recording(disks: &[Ram], tape: &Tape) -> Result<Store> {
    join(disks.iter().enumerate().map(|(n, disk)| Recorder::new(disk, n, tape) as Store).collect())
}

/// One listing of the live files, of the snapshots' files and, as a name, of the volume's size.
fn whole_volume(
    mut listing: Listing,
    size: u64,
    snapshots: impl Iterator<Item = (String, Listing)>,
) -> Listing {
    let mark = Item {
        kind: Kind::Directory,
        permissions: 0,
        links: 0,
        size: 0,
        checksum: 0,
        xattrs: BTreeMap::new(),
    };
    listing.insert(format!(".size {size}"), mark.clone());
    for (name, files) in snapshots {
        listing.extend(
            files.into_iter().map(|(path, item)| (format!(".snapshots/{name}/{path}"), item)),
        );
        listing.insert(format!(".snapshots/{name}"), mark.clone());
    }
    listing
}

/// What a real volume holds, in the form that [`History::allows`] takes.
pub(super) fn observe(fs: &Fs) -> Result<Listing> {
    let mut snapshots = Vec::new();
    for name in children(fs, SNAPSHOTS)? {
        let files = model::listing(fs, fs.lookup(SNAPSHOTS, name.as_bytes())?.ino)?;
        snapshots.push((name, files));
    }
    Ok(whole_volume(model::listing(fs, ROOT)?, fs.info()?.size, snapshots.into_iter()))
}

/// A workload that is running.
pub(super) struct Run {
    pub fs: Fs,
    pub faults: Arc<Faults>,
    pub model: Model,
    /// The snapshots, oldest first.
    pub saved: Vec<(String, Model)>,
    size: u64,
    pub history: History,
}

impl Run {
    /// Opens a copy of `disks`, which hold what `model` does, with a cache small enough to spill.
    pub fn start(disks: &[Ram], model: &Model) -> Run {
        Run::start_with(disks, model, &Options { cache_size: 2 << 20, ..quiet() })
    }

    pub fn start_with(disks: &[Ram], model: &Model, options: &Options) -> Run {
        let tape = Tape::default();
        let faults = Faults::new(recording(disks, &tape).unwrap());
        let fs = stack::open(faults.clone(), options).unwrap();
        let history = History {
            disks: disks.to_vec(),
            tape,
            instants: Vec::new(),
            syncs: Vec::new(),
            steps: Vec::new(),
        };
        let size = fs.info().unwrap().size;
        let mut run = Run { fs, faults, size, saved: Vec::new(), model: model.clone(), history };
        run.note_instant(0);
        run
    }

    fn now(&self) -> usize {
        self.history.tape.lock().len()
    }

    fn note_instant(&mut self, begun: usize) {
        let saved = self.saved.iter().map(|(name, model)| (name.clone(), model.listing()));
        let listing = whole_volume(self.model.listing(), self.size, saved);
        self.history.instants.push(Instant { begun, listing, inodes: self.model.paths.clone() });
    }

    /// Notes a change to the whole volume that began at `begun`, and was one commit.
    fn note_commit(&mut self, begun: usize, what: String) {
        self.history.steps.push(format!("{begun}: {what}"));
        self.note_instant(begun);
        let (instant, acknowledged) = (self.history.instants.len() - 1, Some(self.now()));
        self.history.syncs.push(Sync { instant, begun, acknowledged, file: None });
    }

    pub fn create_snapshot(&mut self, name: String) {
        let begun = self.now();
        self.fs.create_snapshot(name.as_bytes()).unwrap();
        self.saved.push((name.clone(), self.model.clone()));
        self.note_commit(begun, format!("snapshot {name}"));
    }

    pub fn delete_snapshot(&mut self, position: usize) {
        let (begun, (name, _)) = (self.now(), self.saved.remove(position));
        self.fs.delete_snapshot(name.as_bytes()).unwrap();
        self.note_commit(begun, format!("delete snapshot {name}"));
    }

    pub fn grow(&mut self, by: u64) {
        let begun = self.now();
        self.fs.resize(self.size + by).unwrap();
        self.size = self.fs.info().unwrap().size;
        self.note_commit(begun, format!("grow by {by}"));
    }

    /// Rolls back with a close and an open or, at every other step, while the volume stays open.
    pub fn roll_back(mut self, position: usize) -> Run {
        let (begun, is_live) = (self.now(), self.history.steps.len().is_multiple_of(2));
        self.saved.truncate(position + 1);
        let (name, model) = self.saved[position].clone();
        if is_live {
            let outdated = self.fs.roll_back_live(name.as_bytes(), true, &Cached::default());
            assert!(outdated.unwrap().failure.is_none());
        } else {
            self.fs.roll_back(name.as_bytes(), true).unwrap();
            self.fs = stack::open(self.faults.clone(), &quiet()).unwrap();
        }
        self.model = model;
        self.note_commit(begun, format!("roll back to {name}, live: {is_live}"));
        self
    }

    /// Takes a step. One that fails must leave no trace, so the model does not take it.
    pub fn step(&mut self, step: &Step) -> Result<()> {
        let begun = self.now();
        let result = step.run(&self.fs, ROOT);
        self.history.steps.push(format!("{begun}: {step:?} -> {result:?}"));
        if result.is_ok() {
            self.model
                .apply(step)
                .unwrap_or_else(|errno| panic!("the model gives {errno} for {step:?}"));
            self.note_instant(begun);
        }
        result
    }

    pub fn fsync(&mut self, path: &str, data_only: bool) -> Result<()> {
        let ino = resolve(&self.fs, path)?;
        let file = (self.model.paths[path], self.model.listing().remove(path).unwrap());
        self.sync(Some(file), |fs| fs.fsync(ino, data_only))
    }

    pub fn commit(&mut self) -> Result<()> {
        self.sync(None, Fs::commit)
    }

    pub fn close(&mut self) -> Result<()> {
        self.sync(None, Fs::close)
    }

    fn sync(
        &mut self,
        file: Option<(usize, Item)>,
        call: impl FnOnce(&Fs) -> Result<()>,
    ) -> Result<()> {
        let (begun, instant) = (self.now(), self.history.instants.len() - 1);
        let result = call(&self.fs);
        self.history.steps.push(format!("{begun}: sync {file:?} -> {result:?}"));
        let acknowledged = result.is_ok().then(|| self.now());
        self.history.syncs.push(Sync { instant, begun, acknowledged, file });
        result
    }
}

impl History {
    /// Whether a cut after `time` events may leave `found`.
    pub fn allows(&self, time: usize, found: &Listing) -> bool {
        let begun: Vec<&Sync> = self.syncs.iter().filter(|sync| sync.begun <= time).collect();
        let is_acknowledged = |sync: &Sync| sync.acknowledged.is_some_and(|at| at <= time);
        let committed = begun.iter().rfind(|sync| sync.file.is_none() && is_acknowledged(sync));
        let instants =
            self.instants.iter().enumerate().skip(committed.map_or(0, |sync| sync.instant));
        let mut candidates =
            instants.filter(|(_, at)| at.begun <= time && at.listing.keys().eq(found.keys()));
        candidates.any(|(number, at)| {
            let later = || {
                begun
                    .iter()
                    .filter(|sync| sync.instant > number)
                    .filter_map(|sync| Some((sync.file.as_ref()?, is_acknowledged(sync))))
            };
            let synced_files_exist = later().all(|((inode, _), acknowledged)| {
                !acknowledged || at.inodes.values().any(|other| other == inode)
            });
            synced_files_exist
                && found.iter().all(|(path, item)| {
                    // The last acknowledged sync replaces what went before. One after it may have landed.
                    let mut allowed = vec![&at.listing[path]];
                    for ((_, synced), acknowledged) in
                        later().filter(|(file, _)| Some(&file.0) == at.inodes.get(path))
                    {
                        allowed.truncate(if acknowledged { 0 } else { usize::MAX });
                        allowed.push(synced);
                    }
                    allowed.contains(&item)
                })
        })
    }
}
