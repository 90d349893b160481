//! From the images that a user names to the one disk at the bottom of the stack.

mod member;

use std::path::PathBuf;

use member::Member;

use crate::fs::Fs;

use crate::passthrough::Access;
use crate::store::Store;
use crate::text::escape_path;
use crate::{Error, Result, stack};

/// Where a volume lies, and how to reach it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Images {
    /// Files, block devices or NBD URIs, in any order.
    pub paths: Vec<PathBuf>,
}

impl Images {
    /// The volume on these images, reached with the default options.
    pub fn new(paths: impl IntoIterator<Item = impl Into<PathBuf>>) -> Images {
        Images { paths: paths.into_iter().map(Into::into).collect() }
    }
}

/// An open, locked disk. The lock lasts until this and every clone of `store` are dropped.
#[derive(Clone)]
pub(crate) struct Device {
    pub store: Store,
    /// For messages, with control characters escaped.
    pub name: String,
    member: Member,
}

impl Device {
    pub fn open(images: &Images, access: Access) -> Result<Device> {
        let member = Member::open(only_image(images)?, images, access)?;
        Ok(Device { store: member.store.clone(), name: member.name.clone(), member })
    }

    /// Opens the filesystem on this disk. An error names the disk.
    pub fn open_fs(&self, options: &stack::Options) -> Result<Fs> {
        stack::open(self.store.clone(), options).map_err(|error| error.of_image(&self.name))
    }

    /// From now on, a program that wants the disk waits for it instead of being refused.
    pub fn finishing(&self) {
        self.member.finishing();
    }
}

pub(crate) fn only_image(images: &Images) -> Result<&PathBuf> {
    match &images.paths[..] {
        [image] => Ok(image),
        [] => Err(Error::Unusable("no image was given; name one".into())),
        [_, second, ..] => Err(Error::Unusable(format!(
            "{}: a volume cannot span several images; name only one",
            escape_path(second)
        ))),
    }
}
