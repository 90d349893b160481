//! The headers of one member of a pax archive.
//!
//! Where POSIX is silent this writes what GNU tar does, which libarchive reads too.

use std::time::SystemTime;

use tar::{EntryType, Header};

use super::{TreeMember, device_numbers};
use crate::format::inode::Time;
use crate::format::xattr::Name;
use crate::fs::acl::{Acl, AclEntry, GROUP, MASK, OWNER, OWNING_GROUP, USER};

pub(super) const BLOCK: usize = 512;
/// The bytes that a ustar header has for a name.
const NAME_FIELD: usize = 100;
/// The greatest values of its fields of 8 and of 12 bytes.
const MAX_SHORT: u64 = 0o7777777;
const MAX_LONG: u64 = 0o77777777777;

/// Whom an archive is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Dialect {
    Gnu,
    /// Container tools, which may know neither sparse files nor ACLs as text.
    Oci,
}

/// What follows the headers.
#[derive(Clone, Copy)]
pub(super) enum Body<'a> {
    /// Nothing: the member is a directory, a device or a FIFO.
    None(EntryType),
    /// Nothing: the member is a hard or symbolic link to this name.
    Link(EntryType, &'a [u8]),
    /// All the bytes of a file.
    Dense,
    /// A map and the runs that it names, this many bytes in all: GNU's sparse format 1.0.
    Sparse(u64),
}

/// The records of an extended header.
#[derive(Default)]
struct Records(Vec<u8>);

impl Records {
    fn add(&mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) {
        let (key, value) = (key.as_ref(), value.as_ref());
        // The length counts its own digits.
        let digits = |number: usize| number.ilog10() as usize + 1;
        let rest = key.len() + value.len() + " =\n".len();
        let length = (rest + digits(rest + digits(rest))).to_string();
        for part in [length.as_bytes(), b" ", key, b"=", value, b"\n"] {
            self.0.extend_from_slice(part);
        }
    }

    /// Returns what the ustar header should say, and adds a record if that is not the number.
    fn number(&mut self, key: &str, number: u64, most: u64) -> u64 {
        if number > most {
            self.add(key, number.to_string());
        }
        number.min(most)
    }
}

/// The extended header and the ustar header of a member that is called `name` in the archive.
pub(super) fn headers(
    member: &TreeMember<'_>,
    name: &[u8],
    body: Body<'_>,
    dialect: Dialect,
) -> Vec<u8> {
    let (attr, mut records) = (&member.attr, Records::default());
    let (kind, link, size) = match body {
        Body::None(kind) => (kind, &[][..], 0),
        Body::Link(kind, link) => (kind, link, 0),
        Body::Dense => (EntryType::Regular, &[][..], attr.size),
        Body::Sparse(stored) => (EntryType::Regular, &[][..], stored),
    };
    let is_sparse = matches!(body, Body::Sparse(_));
    let long_names = [
        (is_sparse || name.len() > NAME_FIELD)
            .then_some((if is_sparse { "GNU.sparse.name" } else { "path" }, name)),
        (link.len() > NAME_FIELD).then_some(("linkpath", link)),
    ];
    if long_names.iter().flatten().any(|(_, name)| str::from_utf8(name).is_err()) {
        records.add("hdrcharset", "BINARY");
    }
    if is_sparse {
        records.add("GNU.sparse.major", "1");
        records.add("GNU.sparse.minor", "0");
        records.add("GNU.sparse.realsize", attr.size.to_string());
    }
    long_names.into_iter().flatten().for_each(|(key, name)| records.add(key, name));
    records.add("mtime", time_text(attr.mtime));
    // Reading a file must not change the digest of a layer.
    if dialect == Dialect::Gnu {
        records.add("atime", time_text(attr.atime));
    }
    // Container tools give a file the attributes of each of its names in turn.
    if kind != EntryType::Link || dialect == Dialect::Oci {
        add_xattrs(member, dialect, &mut records);
    }

    // A reader that knows no sparse files must not take the map for the file's contents.
    let decoy = is_sparse.then(|| [b"./GNUSparseFile.0/", member.name].concat());
    let mut header = ustar(kind, decoy.as_deref().unwrap_or(name), link);
    header.set_mode(attr.permissions.into());
    header.set_uid(records.number("uid", attr.uid.into(), MAX_SHORT));
    header.set_gid(records.number("gid", attr.gid.into(), MAX_SHORT));
    header.set_size(records.number("size", size, MAX_LONG));
    header.set_mtime(Time::from(attr.mtime).seconds.clamp(0, MAX_LONG as i64) as u64);
    if let Some(fields) = header.as_ustar_mut() {
        let (major, minor) = device_numbers(attr);
        fields.set_device_major(major);
        fields.set_device_minor(minor);
    }
    header.set_cksum();

    let mut extended = ustar(EntryType::XHeader, b"./PaxHeader", b"");
    extended.set_size(records.0.len() as u64);
    extended.set_cksum();
    records.0.resize(records.0.len().next_multiple_of(BLOCK), 0);
    [extended.as_bytes(), &records.0[..], header.as_bytes()].concat()
}

/// A header with as much of these names as fits.
fn ustar(kind: EntryType, name: &[u8], link: &[u8]) -> Header {
    let mut header = Header::new_ustar();
    header.set_entry_type(kind);
    header.set_mode(0o644);
    header.set_uid(0);
    header.set_gid(0);
    let fields = header.as_old_mut();
    for (field, text) in [(&mut fields.name, name), (&mut fields.linkname, link)] {
        field.iter_mut().zip(text).for_each(|(slot, &byte)| *slot = byte);
    }
    // A file whose name is cut after a slash would pass for a directory.
    if kind != EntryType::Directory && fields.name[NAME_FIELD - 1] == b'/' {
        fields.name[NAME_FIELD - 1] = b'_';
    }
    header
}

/// Seconds since 1970, as a signed decimal fraction.
fn time_text(time: SystemTime) -> String {
    let (sign, span) = match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => ("", after),
        Err(before) => ("-", before.duration()),
    };
    format!("{sign}{}.{:09}", span.as_secs(), span.subsec_nanos())
}

fn add_xattrs(member: &TreeMember<'_>, dialect: Dialect, records: &mut Records) {
    for (name, value) in &member.xattrs {
        if *name == Name::ACCESS_ACL {
            records.add("SCHILY.acl.access", acl_text(value));
        } else if *name == Name::DEFAULT_ACL {
            records.add("SCHILY.acl.default", acl_text(value));
        }
        if !name.is_acl() || dialect == Dialect::Oci {
            records.add(xattr_key(&name.to_bytes()), value);
        }
    }
}

/// GNU tar decodes `%3D` and `%25` and libarchive does not, so only what must be is encoded.
fn xattr_key(name: &[u8]) -> Vec<u8> {
    let mut key = b"SCHILY.xattr.".to_vec();
    for (at, &byte) in name.iter().enumerate() {
        match name[at..] {
            [b'=', ..] => key.extend(b"%3D"),
            [b'%', b'3', b'D', ..] | [b'%', b'2', b'5', ..] => key.extend(b"%25"),
            _ => key.push(byte),
        }
    }
    key
}

/// From the form in which Linux passes a valid ACL to that of acl(5), with numbers for names.
fn acl_text(acl: &[u8]) -> String {
    let entries = Acl::parse(acl).into_iter().flat_map(|acl| acl.0);
    let entries = entries.map(|AclEntry { tag, permissions, id }| {
        let whom = match tag {
            OWNER => "user:".into(),
            USER => format!("user:{id}"),
            OWNING_GROUP => "group:".into(),
            GROUP => format!("group:{id}"),
            MASK => "mask:".into(),
            _ => "other:".into(),
        };
        let may = |bit, letter| if permissions & bit != 0 { letter } else { '-' };
        format!("{whom}:{}{}{}", may(4, 'r'), may(2, 'w'), may(1, 'x'))
    });
    entries.collect::<Vec<_>>().join(",")
}
