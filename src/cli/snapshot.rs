//! `stratafs snapshot`.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use indicatif::ProgressBar;
use serde::Serialize;

use super::info::date;
use super::volume::VolumeArgs;
use super::{print, print_json};
use crate::fuse::control::{self, ChangeRequest, Listed};
use crate::store::Access;
use crate::text::{escape, escape_path, human_size};
use crate::{Error, Result};

#[derive(clap::Subcommand)]
pub(super) enum SnapshotCommand {
    /// Save the files as they are now; a mount shows them at .snapshots/NAME
    Create(NamedSnapshot),
    /// Delete a snapshot, and free the space that it alone holds
    Delete {
        #[command(flatten)]
        snapshot: NamedSnapshot,
        /// Even if it is held as the base of a fork, which is then unusable
        #[arg(short, long)]
        force: bool,
    },
    /// Make the files what they were in a snapshot, which stays; programs may go on running
    Rollback {
        #[command(flatten)]
        snapshot: NamedSnapshot,
        /// Delete the snapshots that were made after this one, instead of refusing
        #[arg(long)]
        delete_later: bool,
        /// Even if one of those is held as the base of a fork, which is then unusable
        #[arg(short, long)]
        force: bool,
    },
    /// Show each snapshot's time and the space that deleting it would free, oldest first
    List {
        /// Print one JSON array, with sizes in bytes
        #[arg(long)]
        json: bool,
        #[command(flatten)]
        volume: VolumeArgs,
    },
}

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct NamedSnapshot {
    #[command(flatten)]
    volume: VolumeArgs,
    /// The snapshot's name: any that a file could have
    name: OsString,
}

/// The field names are the keys of `--json`.
#[derive(Serialize)]
struct SnapshotRow {
    name: String,
    created: u64,
    commit: u64,
    /// `None` if it cannot be worked out.
    unique_bytes: Option<u64>,
    held: bool,
}

pub(super) fn execute(command: SnapshotCommand) -> Result<()> {
    match command {
        SnapshotCommand::Create(NamedSnapshot { volume, name }) => {
            volume.change(ChangeRequest::CreateSnapshot(name.into_vec()))
        }
        SnapshotCommand::Delete { snapshot: NamedSnapshot { volume, name }, force } => {
            let delete = if force {
                ChangeRequest::DeleteHeldSnapshot
            } else {
                ChangeRequest::DeleteSnapshot
            };
            volume.change(delete(name.into_vec()))
        }
        SnapshotCommand::Rollback { snapshot, delete_later, force } => {
            roll_back(&snapshot, delete_later, force)
        }
        SnapshotCommand::List { json, volume } => list(&volume, json),
    }
}

fn roll_back(
    NamedSnapshot { volume, name }: &NamedSnapshot,
    delete_later: bool,
    force: bool,
) -> Result<()> {
    if let Some(mut daemon) = volume.daemon()? {
        let name = name.as_bytes().into();
        return daemon.change(ChangeRequest::RollBack { name, delete_later, force });
    }
    volume.with_image(Access::Write, |fs| {
        let _excluded = match delete_later.then(|| fs.guard_later(name.as_bytes(), force)) {
            Some(Err(error)) => return fs.close().and(Err(error)),
            excluded => excluded,
        };
        fs.roll_back(name.as_bytes(), delete_later).map_err(control::explain)
    })
}

fn list(volume: &VolumeArgs, json: bool) -> Result<()> {
    let ((rows, measured), about) = match volume.daemon()? {
        Some(mut daemon) => {
            (measure(daemon.snapshots()?, |name| daemon.snapshot_size(name)), daemon.info()?)
        }
        None => volume.with_image(Access::Read, |fs| {
            let named = |error: Error| error.of_image(&escape_path(&volume.path));
            let size = |name: &[u8]| control::snapshot_size(&fs, name).map_err(named);
            let listing = measure(control::list_snapshots(&fs), size);
            let about = fs.info()?.into();
            fs.close().map(|()| (listing, about))
        })?,
    };
    let base = super::info::base(&about).map(|base| format!("\nIts base is {base}\n"));
    let printed =
        if json { print_json(rows) } else { print(&(table(&rows) + &base.unwrap_or_default())) };
    printed.and(measured)
}

/// Adds each snapshot's size. Damage in one hides no other: the first error comes with the rows.
fn measure(
    snapshots: Vec<Listed>,
    mut size: impl FnMut(&[u8]) -> Result<Option<u64>>,
) -> (Vec<SnapshotRow>, Result<()>) {
    let (mut rows, mut measured) = (Vec::new(), Ok(()));
    let progress = ProgressBar::new(snapshots.len() as u64);
    for Listed { name, created, commit, is_held } in snapshots {
        progress.inc(1);
        let Some(bytes) = size(&name).transpose() else { continue };
        let unique_bytes = bytes.as_ref().ok().copied();
        rows.push(SnapshotRow {
            name: escape(&name),
            created,
            commit,
            unique_bytes,
            held: is_held,
        });
        measured = measured.and(bytes.map(drop));
    }
    progress.finish_and_clear();
    (rows, measured)
}

/// The name comes last, since it may be long or have spaces. Holds get a column only if there are any.
fn table(rows: &[SnapshotRow]) -> String {
    let width = if rows.iter().any(|row| row.held) { 6 } else { 0 };
    let line = |created: &str, size: &str, held: &str, name: &str| {
        format!("{created:<20}  {size:>10}  {held:<width$.width$}{name}\n")
    };
    let lines = rows.iter().map(|row| {
        let size = row.unique_bytes.map_or("unknown".into(), human_size);
        line(&date(row.created), &size, if row.held { "yes" } else { "no" }, &row.name)
    });
    line("CREATED", "UNIQUE", "HELD", "NAME") + &lines.collect::<String>()
}
