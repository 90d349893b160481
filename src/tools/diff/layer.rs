//! Writes differences as a layer of an OCI image: a tar of what is new, and whiteouts for what is gone.
//!
//! A layer must serve whoever unpacks it into an empty directory, as for overlayfs. So it also has
//! the directories above each member, and every name of a file that has several.

use std::collections::BTreeMap;
use std::io::Write;

use rustc_hash::FxHashMap;

use super::compare::{Compare, Difference};
use super::names::Names;
use super::side::Side;
use crate::fs::{Attr, Kind, ROOT};
use crate::store::Ino;
use crate::text::escape;
use crate::tools::unpack::{Layer, WHITEOUT};
use crate::{Error, Result};

/// By the names in their paths, which puts each directory before what is in it.
#[derive(Default)]
struct Members(BTreeMap<Vec<Vec<u8>>, Whiteouts>);

/// The names that have gone from a directory.
type Whiteouts = Vec<Vec<u8>>;

fn split(path: &[u8]) -> Result<Vec<Vec<u8>>> {
    let names: Vec<Vec<u8>> = path.split(|&byte| byte == b'/').skip(1).map(Vec::from).collect();
    if names.iter().any(|name| name.starts_with(WHITEOUT)) {
        let why = "a layer cannot hold a name that begins with .wh.; rename it in both versions";
        return Err(Error::Unusable(format!("{}: {why}", escape(path))));
    }
    Ok(names)
}

impl Members {
    fn add(&mut self, names: &[Vec<u8>]) -> &mut Whiteouts {
        for above in (0..names.len()).rev().map(|length| &names[..length]) {
            if self.0.contains_key(above) {
                break;
            }
            self.0.insert(above.into(), Vec::new());
        }
        self.0.entry(names.into()).or_default()
    }

    fn of(sides: &[Side; 2]) -> Result<Members> {
        let mut members = Members::default();
        let mut names_to_come: FxHashMap<Ino, u32> = FxHashMap::default();
        // What was below this path goes with it, and needs no whiteout.
        let mut gone: Option<Vec<u8>> = None;
        for Difference { path, attrs: [old, new], .. } in Compare::new(sides).run()? {
            if gone.as_ref().is_some_and(|gone| path.starts_with(gone)) {
                continue;
            }
            let is_directory = new.is_some_and(|new| new.kind == Kind::Directory);
            gone = (!is_directory).then(|| [&path[..], b"/"].concat());
            let mut names = split(&path)?;
            // A tar cannot hold a socket.
            if let Some(new) = new.filter(|new| new.kind != Kind::Socket) {
                members.add(&names);
                if !is_directory && new.links > 1 {
                    let to_come = names_to_come.entry(new.ino).or_insert(new.links);
                    *to_come = to_come.saturating_sub(1);
                }
            } else if let Some(name) = names.pop().filter(|_| old.is_some()) {
                members.add(&names).push(name);
            }
        }
        names_to_come.retain(|_, to_come| *to_come > 0);
        let others = Names::of(sides, names_to_come.keys().copied())?;
        for &ino in names_to_come.keys() {
            for path in others.paths(ino)? {
                members.add(&split(&path)?);
            }
        }
        Ok(members)
    }
}

pub(super) fn write(sides: &[Side; 2], out: &mut dyn Write) -> Result<()> {
    let (members, fs) = (Members::of(sides)?, &sides[1].fs);
    let mut layer = Layer::new(fs, out);
    // The last member, and the directories above it.
    let mut trail: Vec<Attr> = Vec::new();
    for (names, whiteouts) in members.0 {
        trail.truncate(names.len());
        let attr = match trail.last().zip(names.last()) {
            Some((dir, name)) => fs.lookup(dir.ino, name)?,
            None => fs.getattr(ROOT)?,
        };
        trail.push(attr);
        let path: Vec<u8> =
            names.iter().flat_map(|name| b"/".iter().chain(name)).copied().collect();
        layer.add(&path, attr)?;
        whiteouts.iter().try_for_each(|name| layer.white_out(&path, attr, name))?;
    }
    layer.finish()
}
