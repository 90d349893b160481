//! Opening what is to be packed, and reading it on a thread of its own.

use std::fs::{File, Metadata};
use std::io::{self, ErrorKind, IsTerminal};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::mpsc::Receiver;

use super::feed::{Feed, Message};
use super::progress::PackProgress;
use super::{Purpose, directory, tar};
use crate::error::refusal;
use crate::text::escape_path;
use crate::tools::make::staging::{FileId, identity};
use crate::{Error, Result};

pub(super) struct Source {
    /// For messages.
    pub name: String,
    pub purpose: Purpose,
    path: PathBuf,
    file: File,
    /// From before an image that lies in this directory changed its times.
    metadata: Metadata,
}

impl Source {
    pub fn open(path: &Path, purpose: Purpose) -> Result<Source> {
        let taker = if purpose == Purpose::NewImage { "--from" } else { "import" };
        let (name, opened) = if path.as_os_str() == "-" {
            ("standard input".into(), io::stdin().as_fd().try_clone_to_owned().map(File::from))
        } else {
            (escape_path(path), File::open(path))
        };
        let refuse = |problem: &str| refusal(&name, problem);
        let file = opened.map_err(|cause| match cause.kind() {
            ErrorKind::NotFound => {
                refuse(&format!("no such file; give {taker} a directory or a tar archive"))
            }
            _ => Error::io(&name, cause),
        })?;
        if file.is_terminal() {
            return Err(refuse("is a terminal; pipe a tar archive in, or name one"));
        }
        let metadata = file.metadata().map_err(|cause| Error::io(&name, cause))?;
        if metadata.is_dir() && path.as_os_str() == "-" {
            return Err(refuse(&format!("is a directory; give {taker} its name")));
        }
        Ok(Source { name, purpose, path: path.to_owned(), file, metadata })
    }

    /// Starts to read, leaving out the files that are `images`. Nobody waits for the thread, which
    /// may be stuck in a pipe: it ends when it finds the receiver gone.
    pub fn start(self, images: Vec<FileId>, progress: &PackProgress) -> Result<Receiver<Message>> {
        let Source { name, purpose, path, file, metadata } = self;
        if images.contains(&identity(&metadata)) {
            return Err(refusal(&name, "is the image too; name another image"));
        } else if metadata.is_file() {
            progress.set_total(metadata.len());
        }
        let (mut feed, receiver) = Feed::new(progress.clone());
        let read = move || {
            let outcome = if metadata.is_dir() {
                directory::read(&path, file, &metadata, &images, &mut feed)
            } else {
                // The writer of a pipe may die between two members, and an import cannot be undone.
                let needs_end = purpose != Purpose::NewImage && !metadata.is_file();
                tar::read(&name, file, needs_end, &mut feed)
            };
            feed.end(outcome);
        };
        let thread = std::thread::Builder::new().name("source".into()).spawn(read);
        thread.map(|_| receiver).map_err(|cause| Error::io("starting a thread", cause))
    }
}
