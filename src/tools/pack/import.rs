//! Adding a directory tree or a tar archive to a filesystem that exists, in one commit.

use std::path::Path;

use super::feed::ItemBatch;
use super::room::Grower;
use super::{Packing, Purpose, open_source, stack_options};
use crate::Result;
use crate::error::refusal;
use crate::fs::Fs;
use crate::store::Access;
use crate::tools::make::staging::identity;
use crate::tools::make::{MakeOptions, Stop};
use crate::volume::device::{Device, Images};

/// Adds all of `from` to the volume, durably, or none of it. It gives up soon after `stop` says so.
pub(crate) fn import(images: &Images, from: &Path, is_layer: bool, stop: Stop<'_>) -> Result<()> {
    let purpose = if is_layer { Purpose::Layer } else { Purpose::Import };
    let source = open_source(from.into(), purpose, stop)?;
    let device = Device::open(images, Access::Write)?;
    let files = images.paths.iter().filter_map(|path| path.metadata().ok());
    let files = files.map(|metadata| identity(&metadata)).collect();
    let job = Packing::start(source, &device.name, files, &MakeOptions::default(), stop)?;
    let imported =
        job.receive().and_then(|first| job.import(device.open_fs(&stack_options())?, first));
    job.progress.finish(imported.is_ok());
    // The cause of the failure matters more than a failure to let go.
    imported.inspect_err(|_| _ = device.store.release())
}

impl Packing<'_> {
    /// Adds `batch` and all that follow it to `fs`, and closes that.
    pub(super) fn import(&self, fs: Fs, batch: Option<ItemBatch>) -> Result<()> {
        let of_image = |error: crate::Error| error.of_image(self.image);
        if fs.is_read_only() {
            let problem = "can only be read; run fsck-stratafs, or import into a fork of it";
            return Err(refusal(self.image, problem));
        }
        fs.begin_import().map_err(of_image)?;
        let added = self.add_all(&Grower::new(&fs, self.image, self.purpose, false), None, batch);
        match added.and_then(|()| fs.publish_import().map_err(of_image)) {
            Ok(()) => fs.close().map_err(of_image),
            // Whether or not the host takes them back, those blocks are free.
            Err(error) => {
                let _ = fs.abandon_import();
                Err(error)
            }
        }
    }
}
