//! The life of one mount.
//!
//! However it ends, the order is the same: requests stop, the image is marked as finishing, the
//! last commit is made, the image is unlocked, and only then does anybody hear the result.

use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::{io, thread};

use fuser::{Config, Session};

use super::control::{Client, Server, find, mount_at};
use super::dispatcher::Dispatcher;
use super::image::MountedImage;
use super::kernel::{self, IfBusy};
use super::kernel_cache::{KernelCache, most_in_hand};
use super::notifier::Notifier;
use super::outsider::OwnMount;
use super::point::vacate;
use super::remount::Remounts;
use super::rollback::Rollbacks;
use super::serving::Requests;
use super::workers::Workers;
use super::{Audience, Options, handed};
use crate::error::path_refusal;
use crate::os::limits::{self, JobLimits, RequestThreads};
use crate::os::sys;
use crate::store::Store;
use crate::text::escape_path;
use crate::tools::fork::throwaway;
use crate::volume::device::{Device, Images};
use crate::{Error, Result};

/// A mounted filesystem, served by threads of this process. It must be ended with [`Mount::wait`].
#[must_use = "only `wait` makes the last commit"]
pub struct Mount {
    remounts: Arc<Remounts>,
    /// The mount point, or `/dev/fd/N`.
    point: PathBuf,
    /// Missing if another program attached it. Then it is not ours to detach.
    own: Option<OwnMount>,
    connection: Arc<OwnedFd>,
    cache: Arc<KernelCache>,
    control: Server,
    ends: (Sender<End>, Receiver<End>),
}

/// Ends a [`Mount`] from another thread.
#[derive(Clone)]
pub struct Unmounter(Sender<End>);

/// Why a mount is ending.
enum End {
    Asked,
    SessionOver(io::Result<()>),
}

impl Unmounter {
    /// Makes [`Mount::wait`] unmount and return. Programs that still use the mount lose it, but
    /// nothing that they have written.
    pub fn unmount(&self) {
        // It may have ended already.
        let _ = self.0.send(End::Asked);
    }
}

impl Mount {
    /// Mounts the volume in `images` at the directory `point`, and returns once it is usable.
    ///
    /// A `point` of the form `/dev/fd/N` names a descriptor of `/dev/fuse` that is mounted already.
    pub fn new(images: &Images, point: &Path, options: &Options) -> Result<Mount> {
        Mount::with_layer(images, point, options, |disk| disk)
    }

    /// As [`Mount::new`], with one more layer. `layer` is given the disk that the images make, and
    /// returns the one that the queue is to use.
    pub fn with_layer(
        images: &Images,
        point: &Path,
        options: &Options,
        layer: impl FnOnce(Store) -> Store,
    ) -> Result<Mount> {
        let threads = JobLimits::now().request_threads(options.stack.cache_size, most_in_hand())?;
        options.check()?;
        let notifier = Notifier::start()?;
        let outsider = notifier.outsider.clone();
        sys::prepare_allocator();
        let handed = handed::connection(point)?;
        if let Some(connection) = handed.as_ref().filter(|_| options.fakeroot) {
            handed::check_for_fakeroot(connection, point)?;
        }
        let is_attached = handed.is_some();
        let vacant = if is_attached { None } else { Some(vacate(point, options.audience)?) };
        let point = vacant.as_ref().map_or(point, |(canonical, _lock)| canonical).to_owned();
        let mut options = options.clone();
        let mut device = match options.throwaway {
            true => throwaway(images, options.stack.snapshot.take().as_deref())?,
            false => Device::open_for(images, &options.stack)?,
        };
        let plain = device.store();
        device.store = layer(device.store);
        let is_plain = Arc::ptr_eq(&plain, &device.store);
        let fuse = handed.map_or_else(kernel::open_device, Ok)?;
        let fs = device.open_fs(&options.stack)?;
        options.stack.read_only |= fs.is_read_only();
        if is_attached && std::mem::take(&mut options.writeback_cache) {
            // Only through the mount could we get the writes that the kernel has gathered.
            log::warn!("{}: writeback_cache has no effect on a descriptor", escape_path(&point));
        }
        let stays = match options.audience {
            Audience::Ranks => Some("it is shared by commands that asked for a read-only mount"),
            _ => (!is_plain).then_some("its disk has a custom layer"),
        };
        let named = (!options.throwaway).then_some(images);
        let image = MountedImage::new(device, fs, named, stays, &options.stack);

        if is_attached {
            return Mount::serve(image, fuse, &point, None, notifier, threads, &options);
        }
        let first = images.paths.first().cloned().unwrap_or_default();
        let source = first.canonicalize().unwrap_or(first);
        let connection = kernel::attach(fuse, &source, &point, &options)?;
        find(&point)
            .map(|entry| Some(OwnMount { entry, outsider }))
            .and_then(|own| {
                Mount::serve(image, connection, &point, own, notifier, threads, &options)
            })
            .inspect_err(|_| drop(kernel::detach(&point, IfBusy::Detach)))
    }

    fn serve(
        image: Arc<MountedImage>,
        connection: OwnedFd,
        point: &Path,
        own: Option<OwnMount>,
        notifier: Notifier,
        threads: RequestThreads,
        options: &Options,
    ) -> Result<Mount> {
        let failed = |cause| Error::io(format!("{}: cannot serve", escape_path(point)), cause);
        let mut config = Config::default();
        config.n_threads = Some(threads.listeners);
        let for_session = connection.try_clone().map_err(failed)?;
        let connection = Arc::new(connection);
        let number = own.as_ref().map(|own| own.entry.device.clone());
        let number = number.or_else(|| handed::device_number(&connection));
        let workers = Workers::new(connection.clone(), threads, !options.no_poll);
        let requests = Requests::new(image, workers, own.as_ref(), number.as_deref(), options)?;
        let (cache, remounts) = (requests.cache.clone(), requests.remounts.clone());
        let rollbacks = Rollbacks::new(&requests, notifier);
        let address = requests.address.clone();
        let admitted = requests.rights.admitted();
        let session = Session::from_fd(Dispatcher::new(requests), for_session, admitted, config)
            .map_err(failed)?;
        number.inspect(|number| kernel::widen_read_ahead(number));
        let control =
            Server::start(&address, remounts.clone(), cache.clone(), rollbacks, connection.clone())
                .map_err(failed)?;
        let ends = channel();
        let over = ends.0.clone();
        let run = move || drop(over.send(End::SessionOver(session.run())));
        thread::Builder::new().name("session".into()).spawn(run).map_err(failed)?;
        if let Some(own) = own.as_ref().filter(|_| options.fakeroot) {
            // This tells the kernel the root's owner, for which it would not ask by itself.
            own.with_root(|_| ());
        }
        log::info!("{} is mounted at {}", remounts.image.name, escape_path(point));
        Ok(Mount { remounts, point: point.into(), own, connection, cache, control, ends })
    }

    /// Its `major:minor`, unless another program attached it.
    pub(crate) fn device_number(&self) -> Option<&str> {
        self.own.as_ref().map(|own| &*own.entry.device)
    }

    /// A handle with which to end this mount.
    pub fn unmounter(&self) -> Unmounter {
        Unmounter(self.ends.0.clone())
    }

    /// Waits for the mount to be unmounted, by anybody. Success means that everything is durable.
    pub fn wait(self) -> Result<()> {
        let point = escape_path(&self.point);
        let ended = match limits::receive_in_time(&self.ends.1) {
            Some(End::SessionOver(Ok(()))) => Ok(()),
            Some(End::SessionOver(Err(cause))) => Err(Error::io(point, cause)),
            Some(End::Asked) => self.leave_the_tree(),
            None => self.leave_the_tree().and(Err(Error::Unusable(format!(
                "{point}: unmounted, since the daemon's processor time is used up; raise `ulimit -t`"
            )))),
        };
        let Mount { remounts, cache, control, .. } = self;
        remounts.stop();
        let closed = remounts.image.close();
        let closed = closed.and(cache.close().map_err(|it| it.of_image(&remounts.image.name)));
        control.finish(&closed);
        closed.and(ended)
    }

    fn leave_the_tree(&self) -> Result<()> {
        self.cache.prepare_unmount();
        let Mount { point, own: Some(OwnMount { entry, outsider }), .. } = self else {
            return Ok(());
        };
        if !kernel::is_connected(&self.connection) {
            return Ok(());
        }
        let collect = || self.cache.collect_writes().map_err(|it| it.of_image(&escape_path(point)));
        let ours = entry.clone();
        if !outsider.run(move || ours.is_in_place()) {
            return collect();
        }
        let detach = |if_busy| {
            let point = point.clone();
            outsider.run(move || kernel::detach(&point, if_busy))
        };
        // This comes first, because a copy of the mount elsewhere may be in use.
        let collected = collect();
        self.cache.prepare_unmount();
        let detached = detach(IfBusy::Fail).or_else(|_| {
            log::warn!("{}: still in use; unmounting all the same", escape_path(point));
            detach(IfBusy::Detach)
        });
        detached.and(collected)
    }
}

/// Unmounts the filesystem that any process serves at `point`. Success means that everything is
/// durable. The mount of a daemon that died is removed too, but that is an error.
pub fn unmount(point: &Path) -> Result<()> {
    let entry = find(point)?;
    let mut daemon = match Client::to(&entry) {
        Ok(daemon) => daemon,
        Err(_) if entry.is_dead() => {
            kernel::detach(&entry.point, IfBusy::Detach)?;
            let image = escape_path(&entry.image);
            let why = format!(
                "unmounted, but its daemon had died; {image} is whole and holds what was synced"
            );
            return Err(path_refusal(point, why));
        }
        Err(error) => return Err(error),
    };
    Client::prepare_unmount(&entry);
    kernel::detach(&entry.point, IfBusy::Fail)?;
    daemon.await_end()
}

/// Has `detach` unmount `point` and say whether it did, and then waits until everything is durable.
pub(crate) fn unmount_by(point: &Path, detach: impl FnOnce() -> Result<bool>) -> Result<bool> {
    let daemon = find(point)
        .and_then(|entry| Client::to(&entry).inspect(|_| Client::prepare_unmount(&entry)));
    if !detach()? {
        return Ok(false);
    }
    match daemon {
        Ok(mut daemon) => daemon.await_end()?,
        Err(_) => log::warn!(
            "{}: unmounted, but its daemon is dead or out of reach; only what was synced is sure to be durable",
            escape_path(point)
        ),
    }
    Ok(true)
}

/// Whether a stratafs filesystem, live or dead, is mounted at `path`.
pub(crate) fn is_mount_point(path: &Path) -> bool {
    matches!(mount_at(path), Ok(Some(_)))
}

/// Whether the mount at `path` is the one with this `major:minor`.
pub(crate) fn is_mounted_at(device: &str, path: &Path) -> bool {
    matches!(mount_at(path), Ok(Some(entry)) if entry.device == device)
}
