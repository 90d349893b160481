//! The `IMAGE|MOUNTPOINT` of the commands that work on either.

use std::path::PathBuf;

use super::images::MemberArgs;
use crate::Result;
use crate::error::path_refusal;
use crate::fs::Fs;
use crate::fuse::control::{ChangeRequest, Client};
use crate::fuse::is_mount_point;
use crate::store::Access;
use crate::volume::device::{Device, Images};
use crate::volume::stack;

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct VolumeArgs {
    /// An image, or the place where one is mounted
    #[arg(value_name = "IMAGE|MOUNTPOINT")]
    pub path: PathBuf,
    #[command(flatten)]
    members: MemberArgs,
}

impl VolumeArgs {
    pub fn images(&self) -> Result<Images> {
        self.members.images(&self.path)
    }

    /// The daemon, if this is a mount point.
    pub fn daemon(&self) -> Result<Option<Client>> {
        if !is_mount_point(&self.path) && !self.path.is_dir() {
            return Ok(None);
        }
        let client = Client::connect(&self.path)?;
        if !self.members.members.is_empty() {
            return Err(path_refusal(&self.path, "a mount knows its images; leave out --member"));
        }
        Ok(Some(client))
    }

    /// Opens this as an image for `work`, which must close it.
    pub fn with_image<T>(&self, access: Access, work: impl FnOnce(Fs) -> Result<T>) -> Result<T> {
        let device = Device::open(&self.images()?, access)?;
        let read_only = access == Access::Read;
        let fs = device.open_fs(&stack::Options { read_only, ..Default::default() })?;
        work(fs).map_err(|error| error.of_image(&device.name))
    }

    /// Success means that the change is durable.
    pub fn change(&self, change: ChangeRequest) -> Result<()> {
        match self.daemon()? {
            Some(mut daemon) => daemon.change(change),
            None => self.with_image(Access::Write, |fs| change.apply(&fs).and(fs.close())),
        }
    }
}
