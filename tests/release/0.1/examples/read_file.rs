//! Copies one file out of an image to standard output, with no mount.
//!
//! ```text
//! cargo run --example read_file IMAGE PATH
//! ```

use std::error::Error;
use std::{env, io};

use stratafs::{Images, Volume, stack};

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = env::args_os().skip(1).collect();
    let [image, path] = &arguments[..] else { return Err("usage: read_file IMAGE PATH".into()) };

    let mut options = stack::Options::default();
    options.read_only = true;
    let volume = Volume::open(&Images::new([image]), &options)?;
    io::copy(&mut volume.open_file(path)?, &mut io::stdout())?;
    Ok(volume.close()?)
}
