//! `stratafs install`: puts the programs, their manuals and their helpers where the system looks.
//!
//! The programs are copied, not linked to: root must not run, at boot, a file in a user's home.

use std::fs;
use std::io;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use clap::{Command, CommandFactory};
use clap_complete::{Generator, Shell};
use nix::sys::stat::{Mode, umask};
use nix::unistd::geteuid;

use super::{fsck, helpers, magic, mkfs, print};
use crate::error::path_refusal;
use crate::os::replace::{replace, write_new};
use crate::text::escape_path;
use crate::{Error, Result};

/// mount(8) looks nowhere else.
const HELPER_DIRECTORY: &str = "/sbin";

/// Each helper, the program that it is, and the manual that describes it.
const HELPERS: [(&str, &str, &str); 6] = [
    ("mkfs.stratafs", "mkfs-stratafs", "mkfs-stratafs"),
    ("fsck.stratafs", "fsck-stratafs", "fsck-stratafs"),
    ("fsck.fuse.stratafs", "fsck-stratafs", "fsck-stratafs"),
    (helpers::MOUNT, "stratafs", helpers::MOUNT),
    (helpers::MOUNT_ALIAS, "stratafs", helpers::MOUNT),
    (helpers::UMOUNT, "stratafs", helpers::UMOUNT),
];

const COMPLETIONS: [(Shell, &str); 3] = [
    (Shell::Bash, "share/bash-completion/completions"),
    (Shell::Zsh, "share/zsh/site-functions"),
    (Shell::Fish, "share/fish/vendor_completions.d"),
];

#[derive(clap::Args)]
pub(super) struct InstallArgs {
    /// Where bin/ and share/ go. The helpers are links in /sbin, which only root gets
    #[arg(long, value_name = "DIR", default_value = "/usr/local")]
    prefix: PathBuf,
    /// Write everything below this directory, to make a package of it
    #[arg(long, value_name = "DIR", default_value = "/")]
    destdir: PathBuf,
    /// Only teach file(1) to recognise images, in /etc/magic for root, or else in ~/.magic
    #[arg(long, conflicts_with_all = ["prefix", "destdir"])]
    magic_only: bool,
    /// Remove what the same command would install
    #[arg(long)]
    remove: bool,
}

enum Installed {
    Program(Vec<u8>),
    Text(Vec<u8>),
    Link(PathBuf),
}

/// What to write, by paths that are relative to the prefix, or absolute.
type Manifest = Vec<(PathBuf, Installed)>;

/// `main` is the command line of `stratafs`, of which this command is a part.
pub(super) fn execute(arguments: &InstallArgs, main: Command) -> Result<()> {
    let change_magic = if arguments.remove { magic::remove } else { magic::add };
    if arguments.magic_only {
        return change_magic();
    }
    let prefix = &arguments.prefix;
    // The links must lead to it from anywhere, and it must stay below --destdir.
    if prefix.is_relative() || prefix.iter().any(|name| name == "..") {
        let prefix = escape_path(prefix);
        return Err(Error::Unusable(format!(
            "--prefix {prefix}: give an absolute path with no `..`"
        )));
    }
    let is_for_package = arguments.destdir != Path::new("/");
    let mut files = gather(main)?;
    if is_for_package || geteuid().is_root() {
        add_helpers(&mut files, prefix)?;
    }
    umask(Mode::S_IWGRP | Mode::S_IWOTH);
    let mut listing = String::new();
    for (path, content) in files {
        let path = arguments.destdir.join(prefix.join(path).iter().skip(1).collect::<PathBuf>());
        match if arguments.remove { fs::remove_file(&path) } else { write(&path, &content) } {
            Ok(()) => listing += &format!("{}\n", escape_path(&path)),
            Err(cause) if arguments.remove && cause.kind() == io::ErrorKind::NotFound => {}
            Err(cause) if cause.kind() == io::ErrorKind::PermissionDenied => {
                let advice = "run this as root, or give a --prefix of your own";
                return Err(path_refusal(&path, format!("{cause}; {advice}")));
            }
            Err(cause) => return Err(Error::io(escape_path(&path), cause)),
        }
    }
    // That file is shared, so it stays out of the listing, which a script may give to `rm`.
    if !is_for_package && let Err(error) = change_magic() {
        log::warn!("leaving the rules of file(1) as they are: {error}");
    }
    // Only now, so that a closed pipe cannot leave the work half done.
    print(&listing)
}

fn gather(main: Command) -> Result<Manifest> {
    let this = std::env::current_exe().map_err(|cause| Error::io("/proc/self/exe", cause))?;
    let mut files = Manifest::new();
    let programs =
        [(main, "1"), (mkfs::MkfsArgs::command(), "8"), (fsck::FsckArgs::command(), "8")];
    for (mut command, section) in programs {
        let name = command.get_name().to_owned();
        let source = this.with_file_name(&name);
        let program = fs::read(&source).map_err(|cause| {
            path_refusal(&source, format!("{cause}; keep the three programs in one directory"))
        })?;
        files.push((Path::new("bin").join(&name), Installed::Program(program)));
        add_manuals(&mut files, command.clone(), section)?;
        for (shell, directory) in COMPLETIONS {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command, &name, &mut script);
            files
                .push((Path::new(directory).join(shell.file_name(&name)), Installed::Text(script)));
        }
    }
    files.push(("share/misc/stratafs.magic".into(), Installed::Text(magic::RULES.into())));
    Ok(files)
}

fn add_helpers(files: &mut Manifest, prefix: &Path) -> Result<()> {
    add_manuals(files, helpers::MountHelperArgs::command(), "8")?;
    add_manuals(files, helpers::UmountHelperArgs::command(), "8")?;
    for (helper, program, manual) in HELPERS {
        let program = Installed::Link(prefix.join("bin").join(program));
        files.push((Path::new(HELPER_DIRECTORY).join(helper), program));
        if helper != manual {
            let manual = Installed::Link(format!("{manual}.8").into());
            files.push((format!("share/man/man8/{helper}.8").into(), manual));
        }
    }
    Ok(())
}

/// Adds a page for `command`, and one for each command below it.
fn add_manuals(files: &mut Manifest, command: Command, section: &str) -> Result<()> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let mut waiting = vec![command];
    while let Some(command) = waiting.pop() {
        waiting.extend(command.get_subcommands().cloned());
        let source = concat!("stratafs ", env!("CARGO_PKG_VERSION"));
        let manual = clap_mangen::Man::new(command).section(section).source(source);
        let mut page = Vec::new();
        manual.render(&mut page).map_err(|cause| Error::io(manual.get_filename(), cause))?;
        let path = format!("share/man/man{section}/{}", manual.get_filename());
        files.push((path.into(), Installed::Text(page)));
    }
    Ok(())
}

fn write(path: &Path, content: &Installed) -> io::Result<()> {
    fs::create_dir_all(path.parent().unwrap_or(path))?;
    replace(path, |draft| match content {
        Installed::Program(bytes) => write_new(draft, bytes, 0o755),
        Installed::Text(bytes) => write_new(draft, bytes, 0o644),
        Installed::Link(target) => symlink(target, draft),
    })
}
