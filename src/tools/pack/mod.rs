//! Making a filesystem that holds a directory tree or a tar archive. `import` adds them to one.
//!
//! One thread reads the source into a bounded feed, and the caller's builds the filesystem from it.
//! What the builder does depends only on the feed's contents, never on timing, so that the same
//! source can give the same bytes. Until all is durable, there is no filesystem to be seen.

mod attributes;
mod builder;
mod compress;
mod directory;
mod draft;
mod feed;
mod import;
mod layer;
mod progress;
mod room;
mod source;
mod tar;
#[cfg(test)]
mod tests;
mod walk;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, SystemTime};

use self::builder::{Builder, Stamp};
use self::compress::FramedData;
use self::draft::Unfinished;
use self::feed::{ItemBatch, Message};
pub(crate) use self::import::import;
use self::progress::PackProgress;
use self::room::Grower;
use self::source::Source;
use crate::error::refusal;
use crate::format::frames::Compression;
use crate::format::layout::AMPLE_VOLUME_BLOCKS;
use crate::fs::{Atime, Fs};
use crate::layers::cache::WriteMode;
use crate::layers::crypt;
use crate::layers::passthrough::Passthrough;
use crate::store::Keys;
use crate::store::Store;
use crate::tools::assemble::NewDisk;
use crate::tools::make::staging::{FileId, NewImages};
use crate::tools::make::{MakeOptions, Stop};
use crate::volume::device::Images;
use crate::volume::stack;
use crate::{Error, Result};

const CACHE_SIZE: u64 = 48 << 20;
/// How long a source that sends nothing can delay an interruption.
const PATIENCE: Duration = Duration::from_millis(100);

/// What a source is read for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    NewImage,
    Import,
    /// An import that obeys OCI whiteouts.
    Layer,
}

/// What to pack, and how.
#[derive(Clone, Debug)]
pub(crate) struct PackOptions {
    /// A directory, an archive, or `-` for an archive on standard input.
    pub from: PathBuf,
    /// Without a size, one that fits is found. An owner gets every file. A time of making stands
    /// for `SOURCE_DATE_EPOCH`: no time in the image is later.
    pub make: MakeOptions,
    pub compression: Option<Compression>,
}

/// Makes a durable filesystem with the source's files. It gives up soon after `stop` says so.
pub(crate) fn pack(images: &Images, options: &PackOptions, stop: Stop<'_>) -> Result<()> {
    let source = open_source(options.from.clone(), Purpose::NewImage, stop)?;
    let target = NewImages::prepare(images, &options.make, None)?;
    let keys = options.make.keys(images)?;
    let job = Packing::start(source, &target.name, target.identities.clone(), &options.make, stop)?;
    // A source that is no archive at all is refused before a device loses what it held.
    let built = job.receive().and_then(|first| {
        let Some(compression) = options.compression else {
            let can_grow = target.can_grow && options.make.size.is_none();
            return job.build(target.format(&job.making, keys)?.store, can_grow, first);
        };
        let scratch = job.new_scratch(keys.as_ref())?;
        let (device, disk) = target.begin(&job.making, AMPLE_VOLUME_BLOCKS, true, keys)?;
        job.build_compressed(&disk, compression, scratch, first)?;
        device.store.release()
    });
    job.progress.finish(built.is_ok());
    built.map_err(|error| target.by_final_names(error))?;
    target.publish()
}

/// Opening a FIFO waits for its writer, so another thread does it while this one heeds `stop`.
fn open_source(path: PathBuf, purpose: Purpose, stop: Stop<'_>) -> Result<Source> {
    let name = crate::text::escape_path(&path);
    let (sender, opened) = std::sync::mpsc::channel();
    let thread =
        std::thread::Builder::new().spawn(move || _ = sender.send(Source::open(&path, purpose)));
    thread.map_err(|cause| Error::io("starting a thread", cause))?;
    wait_for(&opened, "opening", || go_on(&name, purpose, stop))?
}

/// The next message of the thread that is `doing` something to the source, unless `allow` fails.
fn wait_for<T>(thread: &Receiver<T>, doing: &str, allow: impl Fn() -> Result<()>) -> Result<T> {
    loop {
        match thread.recv_timeout(PATIENCE) {
            Ok(message) => return Ok(message),
            Err(RecvTimeoutError::Timeout) => allow()?,
            Err(RecvTimeoutError::Disconnected) => {
                return Err(Error::Bug(format!("{doing} the source panicked")));
            }
        }
    }
}

fn go_on(name: &str, purpose: Purpose, stop: Stop<'_>) -> Result<()> {
    match purpose {
        _ if !stop() => Ok(()),
        Purpose::NewImage => Err(refusal(name, "interrupted; no image was made")),
        _ => Err(refusal(name, "interrupted; nothing was imported")),
    }
}

/// A source that is being read.
struct Packing<'a> {
    /// This and `image` are for messages.
    source: String,
    image: &'a str,
    purpose: Purpose,
    feed: Receiver<Message>,
    /// How to make the empty filesystem.
    making: MakeOptions,
    stamp: Stamp,
    progress: PackProgress,
    stop: Stop<'a>,
}

impl<'a> Packing<'a> {
    fn start(
        source: Source,
        image: &'a str,
        image_files: Vec<FileId>,
        asked: &MakeOptions,
        stop: Stop<'a>,
    ) -> Result<Packing<'a>> {
        crate::os::require_randomness()?;
        let now = asked.created.unwrap_or_else(SystemTime::now);
        // Who runs the program must not show in an image that is meant to be reproducible.
        let neutral = (asked.created.is_some() && asked.uuid.is_some()).then_some((0, 0));
        let making =
            MakeOptions { created: Some(now), owner: asked.owner.or(neutral), ..asked.clone() };
        let root = making.volume();
        let stamp = Stamp {
            now: now.into(),
            clamp: asked.created.is_some(),
            owner: asked.owner,
            unlisted_owner: (root.uid, root.gid),
        };
        let (name, purpose, progress) = (source.name.clone(), source.purpose, PackProgress::new());
        let feed = source.start(image_files, &progress)?;
        Ok(Packing { source: name, image, purpose, feed, making, stamp, progress, stop })
    }

    /// Fills the empty filesystem on `disk` with `batch` and all that follow it.
    fn build(&self, disk: Store, can_grow: bool, batch: Option<ItemBatch>) -> Result<()> {
        let draft = Arc::new(Unfinished::begin(disk)?);
        let fs = stack::open(draft.clone(), &stack_options());
        let fs = fs.map_err(|error| error.of_image(self.image))?;
        draft.hide()?;
        self.fill(&fs, can_grow, None, batch)?;
        draft.finish(|| self.go_on())
    }

    /// An empty volume in a temporary file, which is never flushed.
    fn new_scratch(&self, keys: Option<&Keys>) -> Result<Store> {
        let keys = keys.map(Keys::for_another_image).transpose()?;
        let file = crypt::over(Arc::new(Passthrough::temporary()?), keys);
        let made = stack::format_growing(file.clone(), &self.making.volume());
        made.map_err(|error| error.of_image(self.image))?;
        Ok(Arc::new(Unfinished::begin(file)?))
    }

    /// As `build`, for a compressed volume.
    fn build_compressed(
        &self,
        disk: &NewDisk,
        compression: Compression,
        scratch: Store,
        batch: Option<ItemBatch>,
    ) -> Result<()> {
        let mut data = FramedData::new(disk, disk.frame_writer(compression));
        self.fill(&stack::open(scratch.clone(), &stack_options())?, false, Some(&mut data), batch)?;
        data.finish(scratch, &|| self.go_on())
    }

    /// Adds `batch` and all that follow it to `fs`, and closes that.
    fn fill(
        &self,
        fs: &Fs,
        can_grow: bool,
        data: Option<&mut FramedData<'_>>,
        batch: Option<ItemBatch>,
    ) -> Result<()> {
        let room = Grower::new(fs, self.image, self.purpose, can_grow);
        self.add_all(&room, data, batch)?;
        room.finish()?;
        fs.close()
    }

    fn add_all(
        &self,
        room: &Grower<'_>,
        data: Option<&mut FramedData<'_>>,
        mut batch: Option<ItemBatch>,
    ) -> Result<()> {
        let mut builder = Builder::new(room, data, self.stamp, &self.source, &self.progress);
        while let Some(next) = batch {
            room.keep_headroom()?;
            builder.add(next)?;
            batch = self.receive()?;
        }
        builder.finish()
    }

    fn go_on(&self) -> Result<()> {
        go_on(self.image, self.purpose, self.stop)
    }

    fn receive(&self) -> Message {
        let allow = || self.go_on();
        let received = wait_for(&self.feed, "reading", allow);
        allow().and(received)?
    }
}

/// No random value in a root, and no thread of the stack's own: even one that only writes early
/// would decide what is left in freed blocks.
fn stack_options() -> stack::Options {
    stack::Options {
        cache_size: CACHE_SIZE,
        write_mode: WriteMode::Through,
        dirty_ratio: 20,
        read_ahead: 0,
        atime: Atime::Never,
        background: false,
        logging: false,
        ..stack::Options::default()
    }
}
