//! Finds what differs between two versions of a volume's files, by path.
//!
//! The result is what a plain comparison of the two trees would give, but the cost follows the change:
//!
//! 1. The two file tables, walked in step, give the inodes that may differ.
//! 2. `names` finds the entries that lead from the root to those that do.
//! 3. `compare` goes down both trees, along those entries and the ones in directory blocks that differ.
//!
//! An inode's number proves nothing, since it is used again. Only what it holds is compared.

mod compare;
mod layer;
mod names;
mod open;
mod side;
#[cfg(test)]
mod tests;

use std::ffi::OsString;
use std::io::Write;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use self::compare::{Compare, Difference};
pub(crate) use self::open::with_image;
use self::side::Side;
use super::unpack::output_error;
use crate::Result;
use crate::layers::tree::interface::Lease;
use crate::text::escape_path;

/// One path that differs.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// It begins with `/`, which is the volume's root.
    pub path: PathBuf,
    /// What became of it.
    pub kind: ChangeKind,
}

/// What became of a path.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ChangeKind {
    /// Only the second version has it.
    Added,
    /// Only the first version has it.
    Removed,
    /// It differs in kind, contents, mode, owner, modification time or extended attributes.
    Modified,
}

impl ChangeKind {
    fn word(self) -> &'static str {
        match self {
            ChangeKind::Added => "added",
            ChangeKind::Removed => "removed",
            ChangeKind::Modified => "modified",
        }
    }
}

/// The snapshots to compare.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Versions {
    /// By default a fork's base, or else the newest snapshot.
    pub from: Option<Vec<u8>>,
    /// By default the live files.
    pub to: Option<Vec<u8>>,
}

/// How differences are written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum DiffFormat {
    List,
    Json,
    Layer,
}

/// Two versions of the files. It can read them until the volume is closed, or needs the space.
pub(crate) struct Comparison {
    pub lease: Arc<Lease>,
    /// The old one and the new.
    sides: [Side; 2],
}

impl Comparison {
    /// Each directory comes before what is in it, and that is in the order of names.
    pub fn changes(&self) -> Result<Vec<Change>> {
        let change = |difference: Difference| {
            let path = if difference.path.is_empty() { b"/".into() } else { difference.path };
            Some(Change { path: OsString::from_vec(path).into(), kind: difference.kind? })
        };
        let found = self.explained(Compare::new(&self.sides).run())?;
        Ok(found.into_iter().filter_map(change).collect())
    }

    pub fn write(&self, format: DiffFormat, out: &mut dyn Write) -> Result<()> {
        let written = match format {
            DiffFormat::Layer => return self.explained(layer::write(&self.sides, out)),
            DiffFormat::List => self.changes()?.iter().try_for_each(|Change { path, kind }| {
                writeln!(out, "{:<8} {}", kind.word(), escape_path(path))
            }),
            DiffFormat::Json => write_json(&self.changes()?, out),
        };
        written.map_err(output_error)
    }

    /// The layers above a lease that has ended may take that for damage.
    fn explained<T>(&self, result: Result<T>) -> Result<T> {
        result.or_else(|error| self.lease.check().and(Err(error)))
    }
}

/// One object, with a line for each change.
fn write_json(changes: &[Change], out: &mut dyn Write) -> std::io::Result<()> {
    write!(out, r#"{{"changes": ["#)?;
    for (at, Change { path, kind }) in changes.iter().enumerate() {
        let (comma, path) = (if at == 0 { "" } else { "," }, serde_json::json!(escape_path(path)));
        write!(out, "{comma}\n  {{\"path\": {path}, \"change\": \"{}\"}}", kind.word())?;
    }
    writeln!(out, "{}]}}", if changes.is_empty() { "" } else { "\n" })
}
