//! What `mount` and `run` are told, as flags or in the style of mount(8).

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::fs::Atime;
use crate::fuse::{self, Mount};
use crate::make::{MakeOptions, make};
use crate::text::{escape, escape_path, parse_size};
use crate::{Error, Result};

const MAX_COMMIT_SECONDS: f64 = 86_400.0;

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Arguments {
    /// Stay attached, and exit once unmounted and committed; SIGINT and SIGTERM unmount
    #[arg(short, long)]
    foreground: bool,
    /// Make the image, and the mount point, if missing. SIZE is like 4G or 1.5TiB, in powers of 1024
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    create: Option<u64>,
    /// Never write the image; any number of readers may share it
    #[arg(short, long)]
    read_only: bool,
    /// Memory for pages and blocks together, in powers of 1024 [default: 256M]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    cache_size: Option<u64>,
    /// The longest that a change stays uncommitted [default: 5]
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    commit: Option<Duration>,
    /// Any of the above, as in commit=1, and ro, rw, allow_other, [no]dev, [no]suid, [no]exec,
    /// noatime, relatime, strictatime, sync, async. The last word wins
    #[arg(short = 'o', value_name = "OPTION,...", value_delimiter = ',')]
    options: Vec<String>,
    /// The image, and then the directory to mount it on
    #[arg(value_names = ["IMAGE", "MOUNTPOINT"], required = true, num_args = 2..)]
    paths: Vec<PathBuf>,
}

/// A mount that is to be made.
#[derive(Default)]
pub(super) struct Plan {
    pub foreground: bool,
    create: Option<u64>,
    options: fuse::Options,
    images: Vec<PathBuf>,
    point: PathBuf,
}

impl Arguments {
    pub fn into_plan(self) -> Result<Plan> {
        let mut images = self.paths;
        let point = images.pop().unwrap_or_default();
        let Arguments { foreground, create, .. } = self;
        let mut plan = Plan { foreground, create, images, point, ..Plan::default() };
        let stack = &mut plan.options.stack;
        stack.cache_size = self.cache_size.unwrap_or(stack.cache_size);
        stack.commit_interval = self.commit.unwrap_or(stack.commit_interval);
        for option in &self.options {
            let refuse = |why| Error::Unusable(format!("-o {}: {why}", escape(option.as_bytes())));
            plan.apply(option).map_err(refuse)?;
        }
        // A promise not to write outweighs an `rw` that a script adds by habit.
        plan.options.stack.read_only |= self.read_only;
        Ok(plan)
    }
}

impl Plan {
    fn apply(&mut self, option: &str) -> Result<(), String> {
        let (name, value) =
            option.split_once('=').map_or((option, None), |(name, value)| (name, Some(value)));
        let size = |text| parse_size(text).map_err(|error| error.to_string());
        let options = &mut self.options;
        match (name.replace('-', "_").as_str(), value) {
            ("" | "defaults" | "default_permissions", None) => {}
            ("foreground", None) => self.foreground = true,
            ("create", Some(text)) => self.create = Some(size(text)?),
            ("cache_size", Some(text)) => options.stack.cache_size = size(text)?,
            ("commit", Some(text)) => options.stack.commit_interval = parse_seconds(text)?,
            ("create" | "cache_size" | "commit", None) => {
                return Err("needs a value after `=`".into());
            }
            ("ro" | "read_only" | "rw", None) => options.stack.read_only = name != "rw",
            ("noatime", None) => options.stack.atime = Atime::Never,
            ("atime" | "relatime", None) => options.stack.atime = Atime::Relative,
            ("strictatime", None) => options.stack.atime = Atime::Always,
            ("allow_other", None) => options.allow_other = true,
            ("dev" | "nodev", None) => options.dev = name == "dev",
            ("suid" | "nosuid", None) => options.suid = name == "suid",
            ("exec" | "noexec", None) => options.noexec = name == "noexec",
            ("sync" | "async", None) => options.sync = name == "sync",
            _ => return Err("unknown option; `stratafs mount --help` lists them".into()),
        }
        Ok(())
    }

    /// Makes what is missing, if that was asked for, and mounts.
    pub fn mount(&self) -> Result<Mount> {
        if let Some(size) = self.create {
            if self.images.iter().all(|image| is_missing(image)) {
                make(&self.images, &MakeOptions { size: Some(size), ..Default::default() })?;
            }
            if is_missing(&self.point) {
                let failed = |cause| {
                    Error::io(format!("{}: cannot create", escape_path(&self.point)), cause)
                };
                std::fs::create_dir_all(&self.point).map_err(failed)?;
            }
        }
        Mount::new(&self.images, &self.point, &self.options)
    }
}

fn is_missing(path: &Path) -> bool {
    path.symlink_metadata().is_err_and(|cause| cause.kind() == ErrorKind::NotFound)
}

fn parse_seconds(text: &str) -> Result<Duration, String> {
    match text.parse::<f64>() {
        Ok(seconds) if seconds > 0.0 && seconds <= MAX_COMMIT_SECONDS => {
            Ok(Duration::from_secs_f64(seconds))
        }
        _ => Err(format!("give a number of seconds above 0 and at most {MAX_COMMIT_SECONDS}")),
    }
}
