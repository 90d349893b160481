//! The conventions of fstab(5): its lists of options, and its lines.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::os::mountinfo::unescape;

/// Words for mount(8) and systemd, and hints that a filesystem is free to pass over. One that
/// promises something, such as `dirsync` or `nosymfollow`, must not be here.
const WITHOUT_EFFECT: &str = "_netdev auto noauto nofail comment defaults default_permissions \
    user nouser users nousers owner noowner group nogroup helper uhelper silent loud \
    diratime nodiratime lazytime nolazytime norelatime nostrictatime iversion noiversion nomand";

/// Options of libfuse and fuse2fs that ask for what every mount does.
const ALWAYS_ON: &str = "nonempty big_writes async_read use_ino readdir_ino hard_remove noforget \
    kernel_cache auto_cache noauto_cache no_auto_inval_data no_rofd_flush acl user_xattr bsddf \
    no_remote_lock no_remote_flock no_remote_posix_lock no_splice_read no_splice_write \
    no_splice_move readdirplus=yes subtype=stratafs";

/// Options of libfuse that give the seconds for which what the kernel has cached may be out of
/// date, or an inode number must stay valid. Here the first never is, and the second always does.
const ANY_SECONDS: &str = "attr_timeout entry_timeout negative_timeout ac_attr_timeout remember";

/// One `name` or `name=value` of a list.
pub(super) struct MountOption<'a> {
    pub whole: &'a [u8],
    pub name: &'a [u8],
    pub value: Option<&'a [u8]>,
}

impl MountOption<'_> {
    pub fn has_no_effect(&self) -> bool {
        let is_in = |list: &str, word: &[u8]| list.split(' ').any(|it| it.as_bytes() == word);
        let seconds = self.value.and_then(|value| str::from_utf8(value).ok()?.parse::<f64>().ok());
        matches!(self.name, [] | [b'x' | b'X', b'-', ..])
            || is_in(WITHOUT_EFFECT, self.name)
            || is_in(ALWAYS_ON, self.whole)
            || (is_in(ANY_SECONDS, self.name) && seconds.is_some_and(|seconds| seconds >= 0.0))
    }

    /// Whether it has swallowed the rest of its list.
    pub fn has_open_quote(&self) -> bool {
        self.whole.iter().filter(|&&byte| byte == b'"').count() % 2 == 1
    }

    /// Its value, as a path.
    pub fn path(&self) -> Option<PathBuf> {
        self.value.map(|path| OsStr::from_bytes(path).into())
    }
}

/// Splits a list at its commas. A value in double quotes may hold some.
pub(super) fn options(list: &OsStr) -> impl Iterator<Item = MountOption<'_>> {
    let mut quoted = false;
    let ends_option = move |&byte: &u8| {
        quoted ^= byte == b'"';
        byte == b',' && !quoted
    };
    list.as_bytes().split(ends_option).map(|whole| {
        let mut halves = whole.splitn(2, |&byte| byte == b'=');
        let name = halves.next().unwrap_or_default();
        let value = halves.next().map(|value| match value {
            [b'"', inner @ .., b'"'] => inner,
            _ => value,
        });
        MountOption { whole, name, value }
    })
}

/// The paths that the options called `name` give, in the line that fstab has for `image`.
pub(super) fn paths_for(image: &Path, name: &str) -> Vec<PathBuf> {
    // fsck(8) honours this variable.
    let path = std::env::var_os("FSTAB_FILE").unwrap_or_else(|| "/etc/fstab".into());
    let table = std::fs::read(path).unwrap_or_default();
    let resolve = |path: &Path| path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let list = table.split(|&byte| byte == b'\n').find_map(|line| {
        let fields = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty());
        let [source, _, b"fuse.stratafs" | b"stratafs", list, ..] = fields.collect::<Vec<_>>()[..]
        else {
            return None;
        };
        (resolve(&unescape(source)) == resolve(image)).then(|| unescape(list))
    });
    let is_named =
        |it: &MountOption<'_>| String::from_utf8_lossy(it.name).replace('-', "_") == name;
    options(list.unwrap_or_default().as_os_str())
        .filter(is_named)
        .filter_map(|it| it.path())
        .collect()
}
