//! What a rollback would change, for those who have cached the live files.

use std::collections::BTreeSet;

use super::diff::Diff;
use super::interface::FileStore;
use super::walk;
use crate::Result;
use crate::format::inode::INODE_TABLE;
use crate::format::pointer::FileEntry;
use crate::format::snapshot::Snapshot;
use crate::store::Ino;

impl FileStore {
    /// The live files whose blocks or inodes are not those of `snapshot`.
    pub fn files_changed_since(&self, snapshot: &Snapshot) -> Result<BTreeSet<Ino>> {
        let mut diff = Diff::new(&self.0.disk);
        self.0.with_table(INODE_TABLE, |live| diff.changed_files([&snapshot.table, live]))
    }

    /// Whether a live file has just the blocks that it has in `snapshot`.
    pub fn has_blocks_of(&self, snapshot: &Snapshot, file: Ino) -> Result<bool> {
        self.with_versions(snapshot, file, |[saved, live]| Ok(saved == live))
    }

    /// The blocks of a live file that are not those of `snapshot`.
    pub fn blocks_changed_since(&self, snapshot: &Snapshot, file: Ino) -> Result<Vec<u64>> {
        let mut blocks = Vec::new();
        self.with_versions(snapshot, file, |versions| {
            Diff::new(&self.0.disk).leaves(versions, &mut |index, _| {
                blocks.push(index);
                Ok(())
            })
        })?;
        Ok(blocks)
    }

    fn with_versions<T>(
        &self,
        snapshot: &Snapshot,
        file: Ino,
        read: impl FnOnce([&FileEntry; 2]) -> Result<T>,
    ) -> Result<T> {
        let saved = walk::entry(&self.0.disk, &snapshot.table, file)?;
        self.0.with_file(file, |live| read([&saved, live]))
    }
}
