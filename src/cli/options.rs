//! What `mount` and `run` are told, as flags or in the style of mount(8).
//!
//! A flag and its `-o` form share one parser, so a bad value is refused before any image is opened.

use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::fstab::{self, MountOption};
use super::images::{ReachArgs, parse_heartbeat, parse_timeout};
use super::{PROGRAM, USAGE, passphrase};
use crate::fs::Atime;
use crate::fuse::{self, Mount};
use crate::layers::cache::{Policy, WriteMode};
use crate::layers::queue::Order;
use crate::text::{escape, escape_path, human_size, parse_size};
use crate::tools::make::{MakeOptions, make};
use crate::volume::device::Images;
use crate::volume::stack::{self, MIN_CACHE_SIZE};
use crate::{Error, Result};

const MAX_COMMIT_SECONDS: f64 = 86_400.0;

/// The flags that choose the block layers.
#[derive(clap::Args)]
#[group(skip)]
pub(super) struct LayerArgs {
    /// The block cache's replacement policy; none leaves that layer out [default: clock]
    #[arg(long, value_name = "clock|lru|none", value_parser = parse_cache)]
    cache: Option<CacheChoice>,
    /// Memory for pages and blocks together, in powers of 1024; at least 2M [default: 256M, or less under a job's limits]
    #[arg(long, value_name = "SIZE", value_parser = parse_cache_size)]
    cache_size: Option<u64>,
    /// Make the block cache forward each write at once
    #[arg(long)]
    write_through: bool,
    /// The order in which waiting requests are served [default: elevator]
    #[arg(long, value_name = "elevator|fifo", value_parser = parse_queue)]
    queue: Option<Order>,
}

/// A policy, or no cache at all.
type CacheChoice = Option<Policy>;

impl LayerArgs {
    /// Sets what was given, and leaves the rest.
    pub fn apply(&self, options: &mut stack::Options) {
        options.cache = self.cache.unwrap_or(options.cache);
        options.cache_size = self.cache_size.unwrap_or(options.cache_size);
        options.queue = self.queue.unwrap_or(options.queue);
        if self.write_through {
            options.write_mode = WriteMode::Through;
        }
    }
}

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct MountArgs {
    /// Stay attached, and exit once unmounted and committed; SIGINT and SIGTERM unmount
    #[arg(short, long)]
    foreground: bool,
    /// Make the image, and the mount point, if missing. SIZE is like 4G or 1.5TiB, in powers of 1024
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    create: Option<u64>,
    /// Never write the image; any number of readers may share it
    #[arg(short, long)]
    read_only: bool,
    /// Mount this snapshot in place of the live files, read-only and beside any writer
    #[arg(long, value_name = "NAME")]
    snapshot: Option<OsString>,
    /// Be writable, but never write the image: changes go to a nameless file in TMPDIR, and end
    /// with the mount
    #[arg(long)]
    throwaway: bool,
    #[command(flatten)]
    layers: LayerArgs,
    #[command(flatten)]
    reach: ReachArgs,
    /// The share of the cache at which dirty pages start to be written back [default: 10]
    #[arg(long, value_name = "PERCENT", value_parser = parse_percent)]
    dirty_ratio: Option<u8>,
    /// The most to read ahead of a sequential reader; 0 turns that off [default: 4M]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    read_ahead: Option<u64>,
    /// The longest that a change stays uncommitted [default: 5]
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    commit: Option<Duration>,
    /// Sleep between requests instead of polling briefly: slower, and uses less CPU
    #[arg(long)]
    no_poll: bool,
    /// Any of the above, as in commit=1, and ro, rw, allow_other, allow_root, fakeroot,
    /// fsname=NAME, auto_unmount, [no]dev, [no]suid, [no]exec,
    /// noatime, relatime, strictatime, sync, async, uid=N, gid=N, writeback_cache, member=IMAGE. The
    /// last word wins. Those of fstab, such as nofail and x-*, have no effect, nor have those of FUSE
    /// that ask for what is done anyway, such as big_writes and kernel_cache
    #[arg(short = 'o', value_name = "OPTION,...")]
    options: Vec<OsString>,
    /// The images of a volume, in any order, and then the directory to mount it on
    #[arg(value_name = "IMAGE|MOUNTPOINT", required = true, num_args = 1..)]
    paths: Vec<PathBuf>,
}

/// A mount that is to be made.
#[derive(Default)]
pub(super) struct MountPlan {
    pub foreground: bool,
    create: Option<u64>,
    passphrase_file: Option<PathBuf>,
    pub auto_unmount: bool,
    pub options: fuse::Options,
    pub images: Images,
    pub point: PathBuf,
}

/// What to do about an option that means nothing to us.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IfUnknown {
    Refuse,
    Skip,
}

impl MountArgs {
    pub fn into_plan(self) -> Result<MountPlan> {
        let mut paths = self.paths;
        let point = paths.pop().unwrap_or_default();
        // If clap asked for two paths, it would allow no option between them.
        if paths.is_empty() {
            super::refuse_usage(PROGRAM, USAGE, "give an IMAGE and then a MOUNTPOINT");
        }
        let images = self.reach.without_keyring(&paths);
        let MountArgs { foreground, create, .. } = self;
        let mut plan = MountPlan { foreground, create, ..MountPlan::new(images, point) };
        plan.passphrase_file = self.reach.passphrase_file;
        plan.options.no_poll = self.no_poll;
        plan.options.throwaway = self.throwaway;
        let stack = &mut plan.options.stack;
        self.layers.apply(stack);
        stack.snapshot = self.snapshot.map(OsString::into_vec);
        stack.dirty_ratio = self.dirty_ratio.unwrap_or(stack.dirty_ratio);
        stack.read_ahead = self.read_ahead.unwrap_or(stack.read_ahead);
        stack.commit_interval = self.commit.unwrap_or(stack.commit_interval);
        plan.apply_all(&self.options, IfUnknown::Refuse)?;
        // A promise not to write outweighs an `rw` that a script adds by habit.
        plan.options.stack.read_only |= self.read_only;
        Ok(plan)
    }
}

impl MountPlan {
    fn new(mut images: Images, point: PathBuf) -> MountPlan {
        images.nbd.settle_for_reading = true;
        MountPlan { images, point, ..MountPlan::default() }
    }

    /// The mount that mount(8) describes.
    pub fn from_options(
        image: PathBuf,
        point: PathBuf,
        lists: &[OsString],
        if_unknown: IfUnknown,
    ) -> Result<MountPlan> {
        let mut plan = MountPlan::new(Images::new([image]), point);
        plan.apply_all(lists, if_unknown).map(|()| plan)
    }

    fn apply_all(&mut self, lists: &[OsString], if_unknown: IfUnknown) -> Result<()> {
        for option in lists.iter().flat_map(|list| fstab::options(list)) {
            let refuse = |why| Error::Unusable(format!("-o {}: {why}", escape(option.whole)));
            self.apply(&option, if_unknown).map_err(refuse)?;
            self.options.given.push(option.whole.into());
        }
        if self.create.is_some() && self.options.stack.snapshot.is_some() {
            return Err(Error::Unusable(
                "a new image has no snapshots; give --create or --snapshot, not both".into(),
            ));
        }
        self.check_fsname()?;
        self.options.check()
    }

    /// Programs find an image's mount by its path in the mount table, so that must not be another's.
    fn check_fsname(&self) -> Result<()> {
        let name = self.options.fsname.as_ref().map(Path::new).filter(|name| name.is_absolute());
        let Some(file) = name.and_then(|name| name.canonicalize().ok()) else { return Ok(()) };
        let is_ours = |image: &PathBuf| image.canonicalize().is_ok_and(|image| image == file);
        if file.is_dir() || self.images.paths.iter().any(is_ours) {
            return Ok(());
        }
        Err(Error::Unusable(format!(
            "-o fsname: {} is another file, and would seem to be mounted; choose another name",
            escape_path(&file)
        )))
    }

    fn apply(&mut self, option: &MountOption<'_>, if_unknown: IfUnknown) -> Result<(), String> {
        const NEEDS_VALUE: &str = "needs a value after `=`";
        if option.has_open_quote() {
            return Err("a double quote is not closed".into());
        }
        let name = String::from_utf8_lossy(option.name);
        let value = option.value.map(String::from_utf8_lossy);
        let text = value.as_deref().ok_or(NEEDS_VALUE);
        let size = |text| parse_size(text).map_err(|error| error.to_string());
        let options = &mut self.options;
        match (name.replace('-', "_").as_str(), option.value) {
            ("member", _) => self.images.paths.push(option.path().ok_or(NEEDS_VALUE)?),
            ("base", _) => self.images.bases.push(option.path().ok_or(NEEDS_VALUE)?),
            ("passphrase_file", _) => {
                self.passphrase_file = Some(option.path().ok_or(NEEDS_VALUE)?)
            }
            ("throwaway", None) => options.throwaway = true,
            ("foreground", None) => self.foreground = true,
            ("auto_unmount", None) => self.auto_unmount = true,
            ("create", _) => self.create = Some(size(text?)?),
            ("snapshot", name) => options.stack.snapshot = Some(name.ok_or(NEEDS_VALUE)?.into()),
            ("cache", _) => options.stack.cache = parse_cache(text?)?,
            ("cache_size", _) => options.stack.cache_size = parse_cache_size(text?)?,
            ("write_through", None) => options.stack.write_mode = WriteMode::Through,
            ("queue", _) => options.stack.queue = parse_queue(text?)?,
            ("dirty_ratio", _) => options.stack.dirty_ratio = parse_percent(text?)?,
            ("read_ahead", _) => options.stack.read_ahead = size(text?)?,
            ("commit", _) => options.stack.commit_interval = parse_seconds(text?)?,
            ("ro" | "read_only" | "rw", None) => options.stack.read_only = name != "rw",
            ("nbd_timeout", _) => self.images.nbd.timeout = parse_timeout(text?)?,
            ("allow_no_flush", None) => self.images.nbd.allow_no_flush = true,
            ("heartbeat", _) => self.images.heartbeat = parse_heartbeat(text?)?,
            ("noatime", None) => options.stack.atime = Atime::Never,
            ("atime" | "relatime", None) => options.stack.atime = Atime::Relative,
            ("strictatime", None) => options.stack.atime = Atime::Always,
            (whom @ ("allow_other" | "allow_root"), None) => {
                options.allow_other = whom == "allow_other";
                options.allow_root = whom == "allow_root";
            }
            ("fakeroot", None) => options.fakeroot = true,
            ("fsname", name) => {
                let name = name.filter(|name| !name.is_empty()).ok_or(NEEDS_VALUE)?;
                options.fsname = Some(OsString::from_vec(name.into()));
            }
            ("dev" | "nodev", None) => options.dev = name == "dev",
            ("suid" | "nosuid", None) => options.suid = name == "suid",
            ("exec" | "noexec", None) => options.noexec = name == "noexec",
            ("sync" | "async", None) => options.sync = name == "sync",
            ("poll" | "nopoll" | "no_poll", None) => options.no_poll = name != "poll",
            ("uid", _) => options.uid = Some(parse_id(text?)?),
            ("gid", _) => options.gid = Some(parse_id(text?)?),
            (cache @ ("writeback_cache" | "no_writeback_cache"), None) => {
                options.writeback_cache = cache == "writeback_cache";
            }
            ("remount", None) => {
                return Err("give it to mount(8), as in `mount -o remount,ro MOUNTPOINT`".into());
            }
            _ if option.has_no_effect() || if_unknown == IfUnknown::Skip => {}
            _ => return Err("unknown option; `stratafs mount --help` lists them".into()),
        }
        Ok(())
    }

    /// Gets the passphrase, if one is needed. This comes before any fork, and any blocking of signals.
    pub fn unlock(&mut self) -> Result<()> {
        self.images.keyring = passphrase::keyring(self.passphrase_file.as_deref())?;
        passphrase::unlock_early(&self.images)
    }

    /// Makes what is missing, if that was asked for, and mounts.
    pub fn mount(&self) -> Result<Mount> {
        if let Some(size) = self.create
            && !is_no_directory(&self.point)
        {
            if self.images.paths.iter().all(|image| is_missing(image)) {
                let (size, encrypt) = (Some(size), self.passphrase_file.is_some());
                make(&self.images, &MakeOptions { size, encrypt, ..Default::default() })?;
            }
            // Without /proc, the name of a descriptor seems to be missing.
            if is_missing(&self.point) && !self.point.starts_with("/dev/fd") {
                let failed = |cause| {
                    Error::io(format!("{}: cannot create", escape_path(&self.point)), cause)
                };
                std::fs::create_dir_all(&self.point).map_err(failed)?;
            }
        }
        Mount::new(&self.images, &self.point, &self.options)
    }
}

/// Whether mounting there is sure to be refused. A dead mount or a mounted descriptor is not.
fn is_no_directory(path: &Path) -> bool {
    path.metadata().map_or_else(|cause| cause.kind() == ErrorKind::NotADirectory, |it| it.is_file())
}

fn is_missing(path: &Path) -> bool {
    !crate::layers::nbd::is_uri(path)
        && path.symlink_metadata().is_err_and(|cause| cause.kind() == ErrorKind::NotFound)
}

fn parse_cache(text: &str) -> Result<CacheChoice, String> {
    match text {
        "clock" => Ok(Some(Policy::Clock)),
        "lru" => Ok(Some(Policy::Lru)),
        "none" => Ok(None),
        _ => Err("give clock, lru or none".into()),
    }
}

fn parse_cache_size(text: &str) -> Result<u64, String> {
    match parse_size(text).map_err(|error| error.to_string())? {
        size @ MIN_CACHE_SIZE.. => Ok(size),
        _ => Err(format!("too small; give at least {}", human_size(MIN_CACHE_SIZE))),
    }
}

fn parse_queue(text: &str) -> Result<Order, String> {
    match text {
        "elevator" => Ok(Order::Elevator),
        "fifo" => Ok(Order::Fifo),
        _ => Err("give elevator or fifo".into()),
    }
}

fn parse_id(text: &str) -> Result<u32, String> {
    match text.parse() {
        Ok(id) if id != u32::MAX => Ok(id),
        _ => Err("give a number, as `id -u` or `id -g` prints it".into()),
    }
}

fn parse_percent(text: &str) -> Result<u8, String> {
    match text.strip_suffix('%').unwrap_or(text).parse() {
        Ok(percent @ 0..=100) => Ok(percent),
        _ => Err("give a whole number from 0 to 100".into()),
    }
}

fn parse_seconds(text: &str) -> Result<Duration, String> {
    match text.parse::<f64>() {
        Ok(seconds) if seconds > 0.0 && seconds <= MAX_COMMIT_SECONDS => {
            Ok(Duration::from_secs_f64(seconds))
        }
        _ => Err(format!("give a number of seconds above 0 and at most {MAX_COMMIT_SECONDS}")),
    }
}
