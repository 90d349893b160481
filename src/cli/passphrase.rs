//! `stratafs passphrase`, and how every command gets one: from a file or from the terminal.
//!
//! A process that has had a passphrase dumps no core, and other processes of its user cannot read
//! its memory. A command that it runs starts afresh in both.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::sys::prctl;
use nix::sys::stat::fstat;
use nix::unistd::{close, dup2_stdin, getpgrp, tcgetpgrp};
use zeroize::Zeroizing;

use super::images::MemberArgs;
use crate::error::{path_refusal, refusal};
use crate::fuse::is_mount_point;
use crate::keys::slots::Passphrase;
use crate::layers::nbd::is_uri;
use crate::text::escape_path;
use crate::tools::passphrase::{PassphraseChange, change_passphrase};
use crate::volume::device::{Device, Images, Keyring};
use crate::{Error, Result};

const MAX_BYTES: usize = 4096;
/// Some editors begin a file with this, and nobody would type it.
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

#[derive(clap::Subcommand)]
pub(super) enum PassphraseCommand {
    /// Add a passphrase, given one that the image has
    Add(NewPassphraseArgs),
    /// Replace a passphrase by a new one
    Change(NewPassphraseArgs),
    /// Remove the passphrase that is given, unless it is the last
    Remove(ImageArgs),
}

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct ImageArgs {
    #[command(flatten)]
    members: MemberArgs,
    /// An encrypted image that is not mounted
    image: PathBuf,
}

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct NewPassphraseArgs {
    #[command(flatten)]
    old: ImageArgs,
    /// Take the new passphrase from the first line of this file [default: ask twice]
    #[arg(long, value_name = "FILE")]
    new_passphrase_file: Option<PathBuf>,
}

pub(super) fn execute(command: PassphraseCommand) -> Result<()> {
    let (change, ImageArgs { members, image }, new_file) = match command {
        PassphraseCommand::Add(it) => (PassphraseChange::Add, it.old, it.new_passphrase_file),
        PassphraseCommand::Change(it) => {
            (PassphraseChange::Replace, it.old, it.new_passphrase_file)
        }
        PassphraseCommand::Remove(old) => (PassphraseChange::Remove, old, None),
    };
    if is_mount_point(&image) {
        return Err(path_refusal(&image, "is a mount point; unmount it, and name its image"));
    }
    let images = members.images(&image)?;
    change_passphrase(&images, change, &new_keyring(new_file.as_deref())?)
}

/// One with the passphrase in `file`, which is read now, or else one that asks when it must.
pub(super) fn keyring(file: Option<&Path>) -> Result<Keyring> {
    let asking = || Keyring::asking(|name, is_new| ask_with(name, is_new, "--passphrase-file"));
    file.map_or_else(|| Ok(asking()), |file| read_file(file).map(Keyring::with))
}

/// As [`keyring`], for the new passphrase of a command that may need an old one too.
pub(super) fn new_keyring(file: Option<&Path>) -> Result<Keyring> {
    let asking = || Keyring::asking(|name, _| ask_with(name, true, "--new-passphrase-file"));
    file.map_or_else(|| Ok(asking()), |file| read_file(file).map(Keyring::with))
}

/// Unlocks local images now, for a process that is about to block its signals or leave its terminal.
pub(super) fn unlock_early(images: &Images) -> Result<()> {
    let can_unlock = images.keyring.is_expected() || has_terminal();
    if can_unlock && !images.paths.iter().any(|path| is_uri(path)) {
        // Whatever else is wrong with them shows when they are opened.
        let volume = Device::peek(images).ok().filter(|device| device.is_encrypted().is_some());
        volume.map(|device| device.unlocked(images)).transpose()?;
    }
    Ok(())
}

fn read_file(path: &Path) -> Result<Passphrase> {
    keep_memory_private();
    let failed = |cause| Error::io(format!("the passphrase file {}", escape_path(path)), cause);
    let line = File::open(path).and_then(first_line).map_err(failed)?;
    // No child is to get a descriptor through which the passphrase came.
    let number = ["/dev/fd", "/proc/self/fd"].iter().find_map(|it| path.strip_prefix(it).ok());
    if let Some(fd @ 3..) = number.and_then(|number| number.to_str()?.parse::<i32>().ok()) {
        let _ = close(fd);
    } else if is_file_on_stdin(path) {
        File::open("/dev/null").and_then(|null| Ok(dup2_stdin(null)?)).map_err(failed)?;
    }
    match line.len() {
        0 => Err(path_refusal(path, "its first line is empty; put the passphrase there")),
        1..=MAX_BYTES => Ok(Passphrase(line)),
        _ => Err(path_refusal(path, format!("a passphrase has at most {MAX_BYTES} bytes"))),
    }
}

/// Such a file, unlike a pipe, would give its first line again.
fn is_file_on_stdin(path: &Path) -> bool {
    let (Ok(file), Ok(stdin)) = (path.metadata(), fstat(io::stdin())) else { return false };
    file.is_file() && (file.dev(), file.ino()) == (stdin.st_dev, stdin.st_ino)
}

/// Reads byte by byte, so that no buffer keeps a copy and the rest stays in a pipe.
fn first_line(mut file: File) -> io::Result<Zeroizing<Vec<u8>>> {
    let (mut line, mut length) = (Zeroizing::new(vec![0; MAX_BYTES + 2]), 0);
    while length < line.len() && file.read(&mut line[length..=length])? == 1 {
        if line[length] == b'\n' {
            length -= usize::from(line[..length].ends_with(b"\r"));
            break;
        }
        length = if line[..=length] == *BYTE_ORDER_MARK { 0 } else { length + 1 };
    }
    line.truncate(length);
    Ok(line)
}

/// A job in the background would be stopped by reading from its terminal.
fn has_terminal() -> bool {
    File::open("/dev/tty").is_ok_and(|terminal| tcgetpgrp(terminal) == Ok(getpgrp()))
}

fn ask_with(name: &str, is_new: bool, flag: &str) -> Result<Passphrase> {
    if !has_terminal() {
        let why = format!("needs a passphrase, and there is no terminal to ask; give {flag}");
        return Err(refusal(name, &why));
    }
    keep_memory_private();
    let ask = |prompt: &str| {
        let typed =
            rpassword::prompt_password(prompt).map(|text| Zeroizing::new(text.into_bytes()));
        typed.map_err(|cause| Error::io(format!("{name}: asking for the passphrase"), cause))
    };
    let typed =
        ask(&format!("{} for {name}: ", if is_new { "New passphrase" } else { "Passphrase" }))?;
    if is_new && ask("The same again: ")? != typed {
        return Err(refusal(name, "the two passphrases differ; nothing was changed"));
    }
    Ok(Passphrase(typed))
}

fn keep_memory_private() {
    // This fails only for a value other than 0 or 1.
    let _ = prctl::set_dumpable(false);
}
