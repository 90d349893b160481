//! What has changed in a volume.

use super::Volume;
use crate::Result;
use crate::tools::diff::{Change, Comparison, Versions};

impl Volume {
    /// The paths that differ between the snapshots `from` and `to`, each directory before what is in it.
    ///
    /// With no `from`, it starts at a fork's base, or else at the newest snapshot. With no `to`, it
    /// commits, and ends at the live files. The cost follows the change. Other threads may write
    /// meanwhile, but the call fails if they need the space that it keeps in use.
    ///
    /// A volume that was opened at a snapshot has that as its live files, and knows no others.
    ///
    /// ```
    /// use stratafs::{ChangeKind, Images, MakeOptions, Volume};
    ///
    /// let dir = tempfile::tempdir()?;
    /// let (base, fork) = (Images::new([dir.path().join("base")]), dir.path().join("fork"));
    /// let mut options = MakeOptions::default();
    /// options.size = Some(16 << 20);
    /// stratafs::make(&base, &options)?;
    /// stratafs::fork(&base, &fork, &Default::default())?;
    ///
    /// let volume = Volume::open(&Images::new([fork]), &Default::default())?;
    /// volume.write("new", b"hello")?;
    /// let changes = volume.diff(None, None)?;
    /// assert!(changes.iter().any(|it| it.path.ends_with("new") && it.kind == ChangeKind::Added));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn diff(&self, from: Option<&[u8]>, to: Option<&[u8]>) -> Result<Vec<Change>> {
        let versions = Versions { from: from.map(Vec::from), to: to.map(Vec::from) };
        Comparison::of(&self.fs, &versions)?.changes()
    }
}
