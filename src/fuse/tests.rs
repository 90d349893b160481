//! What no real mount can be made to show. The rest is in `tests/shell`.

use std::cell::Cell;
use std::sync::Arc;

use fuser::Errno;

use super::image::MountedImage;
use super::replies::Reply;
use super::serving::Requests;
use super::workers::Workers;
use crate::Result;
use crate::fs::{Fs, ROOT};
use crate::os::limits::RequestThreads;
use crate::store::Access;
use crate::tools::make::{MakeOptions, make};
use crate::volume::device::{Device, Images};

impl Reply for &Cell<Option<Result<(), i32>>> {
    type Value = ();

    fn send(self, result: Result<(), Errno>) {
        self.set(Some(result.map_err(i32::from)));
    }
}

fn requests() -> Requests {
    let directory = tempfile::tempdir().unwrap();
    let images = Images::new([directory.path().join("image")]);
    make(&images, &MakeOptions { size: Some(16 << 20), ..Default::default() }).unwrap();
    let (device, options) = (Device::open(&images, Access::Write).unwrap(), Default::default());
    let fs = device.open_fs(&options).unwrap();
    let image = MountedImage::new(device, fs, Some(&images), None, &options);
    let connection = Arc::new(std::fs::File::open("/dev/null").unwrap().into());
    let threads = RequestThreads { listeners: 1, helpers: 0, has_spare_cores: false };
    Requests::new(image, Workers::new(connection, threads, false), None, None, &Default::default())
        .unwrap()
}

fn answer(requests: &Requests, work: impl FnOnce(&Fs) -> Result<()>) -> Option<Result<(), i32>> {
    let answer = Cell::new(None);
    requests.answer(&answer, |fs, _| work(fs));
    answer.get()
}

#[test]
fn a_request_that_panics_gets_eio_and_the_next_is_served() {
    let requests = requests();
    assert_eq!(answer(&requests, |_| panic!("on purpose")), Some(Err(libc::EIO)));
    assert_eq!(answer(&requests, |fs| fs.getattr(ROOT).map(drop)), Some(Ok(())));
}

#[test]
fn no_request_is_acknowledged_once_the_last_commit_has_begun() {
    let requests = requests();
    requests.remounts.image.close().unwrap();
    assert_eq!(answer(&requests, |_| Ok(())), Some(Err(libc::ENOTCONN)));
}
