//! The stratafs mounts in the kernel's table, whose format is that of proc_pid_mountinfo(5).

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

pub(crate) const PATH: &str = "/proc/self/mountinfo";
pub(crate) const TYPE: &str = "fuse.stratafs";
/// Any FUSE filesystem may have this type, and a container runtime may give it to ours.
pub(crate) const PLAIN_TYPE: &str = "fuse";

/// One stratafs mount.
pub(crate) struct MountRow<'a> {
    /// The `mnt_id` that `/proc/self/fdinfo` gives for a file on it.
    pub id: &'a str,
    /// `major:minor`.
    pub device: &'a str,
    pub point: PathBuf,
    pub image: PathBuf,
    /// Those of this mount, and those of its filesystem.
    mount_options: &'a str,
    options: &'a str,
}

/// The stratafs mounts in `table`, in its order. Other lines are skipped.
pub(crate) fn rows(table: &[u8]) -> impl DoubleEndedIterator<Item = MountRow<'_>> {
    rows_of_type(TYPE, table)
}

/// Likewise for the FUSE mounts of any one type.
pub(crate) fn rows_of_type<'a>(
    kind: &str,
    table: &'a [u8],
) -> impl DoubleEndedIterator<Item = MountRow<'a>> {
    table.split(|&byte| byte == b'\n').filter_map(move |line| MountRow::parse(line, kind))
}

/// The mounts of the filesystem with this `major:minor`, under either type.
pub(crate) fn rows_of_device<'a>(
    device: &str,
    table: &'a [u8],
) -> impl Iterator<Item = MountRow<'a>> {
    rows(table).chain(rows_of_type(PLAIN_TYPE, table)).filter(move |row| row.device == device)
}

/// Where `image` is mounted, as far as this namespace shows. A writer comes before a reader.
pub(crate) fn mounted_at(image: &Path) -> Option<PathBuf> {
    mount_point(&std::fs::read(PATH).ok()?, &image.canonicalize().ok()?)
}

fn mount_point(table: &[u8], image: &Path) -> Option<PathBuf> {
    let mounts = rows(table).filter(|row| row.image == image);
    mounts.max_by_key(|row| !row.is_read_only()).map(|row| row.point)
}

impl MountRow<'_> {
    fn parse<'a>(line: &'a [u8], wanted: &str) -> Option<MountRow<'a>> {
        let fields: Vec<&[u8]> = line.split(|&byte| byte == b' ').collect();
        let [id, _, device, _, point, mount_options, .., b"-", kind, source, options] = fields[..]
        else {
            return None;
        };
        (kind == wanted.as_bytes()).then_some(MountRow {
            id: str::from_utf8(id).ok()?,
            device: str::from_utf8(device).ok()?,
            point: unescape(point),
            image: unescape(source),
            mount_options: str::from_utf8(mount_options).ok()?,
            options: str::from_utf8(options).ok()?,
        })
    }

    pub fn has_option(&self, name: &str) -> bool {
        self.options.split(',').any(|option| option == name)
    }

    pub fn all_options(&self) -> impl Iterator<Item = &str> {
        self.mount_options.split(',').chain(self.options.split(','))
    }

    /// Whether the filesystem is, and not just this mount of it.
    pub fn is_read_only(&self) -> bool {
        self.options.split(',').next() == Some("ro")
    }

    /// The user who mounted it.
    pub fn owner(&self) -> Option<u32> {
        self.options.split(',').find_map(|option| option.strip_prefix("user_id="))?.parse().ok()
    }
}

/// Undoes the escapes of the kernel and of fstab, which are a backslash and three octal digits.
pub(crate) fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    loop {
        let (byte, rest) = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a & 7) << 6 | (b & 7) << 3 | c & 7, rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsStr::from_bytes(&bytes).into(),
        };
        bytes.push(byte);
        field = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mount_point_of_an_image_is_found_in_the_mount_table() {
        let table = b"30 1 0:40 / /other rw - ext4 /a\\040b.img rw\n\
        31 1 0:41 / /my\\040mount rw shared:5 - fuse.stratafs /a\\040b.img rw\n\
        32 1 0:42 / /snapshot ro - fuse.stratafs /a\\040b.img ro\n";
        assert_eq!(mount_point(table, Path::new("/a b.img")).unwrap(), Path::new("/my mount"));
        assert_eq!(mount_point(table, Path::new("/a")), None);
    }
}
