//! POSIX ACLs as archives spell them, turned into the extended attributes that Linux uses.
//!
//! An entry is `TAG:NAME:PERMISSIONS`, to which star and bsdtar add `:ID`. Entries come in any
//! order, with commas or newlines between them. Only a name without an ID is looked up on the host.

use std::io;

use bytes::BufMut;
use nix::unistd::{Group, User};

use super::pax::Extended;
use super::{damaged, unsupported};
use crate::format::xattr::Name;
use crate::fs::Imported;
use crate::fs::acl::{GROUP, MASK, OTHERS, OWNER, OWNING_GROUP, USER, VERSION};
use crate::text::escape;

const NO_ID: u32 = u32::MAX;

/// A tag, an ID and permissions, which is the order that entries sort in.
type Entry = (u16, u32, u16);

/// Adds the ACLs that are not among the extended attributes already, where they have exact IDs.
pub(super) fn add_text_acls(inode: &mut Imported, extended: &Extended) -> io::Result<()> {
    let (access, default) = (&extended.access_acl, &extended.default_acl);
    for (name, text) in [(Name::ACCESS_ACL, access), (Name::DEFAULT_ACL, default)] {
        if let Some(text) = text.as_ref().filter(|_| !inode.xattrs.contains_key(&name)) {
            inode.xattrs.insert(name, to_binary(&String::from_utf8_lossy(text))?);
        }
    }
    Ok(())
}

fn to_binary(text: &str) -> io::Result<Vec<u8>> {
    let uncommented = text.lines().filter_map(|line| line.split('#').next());
    let entries = uncommented.flat_map(|line| line.split(',')).map(str::trim);
    let mut entries =
        entries.filter(|entry| !entry.is_empty()).map(parse).collect::<io::Result<Vec<_>>>()?;
    let has = |tag| entries.iter().any(|entry| entry.0 == tag);
    if (has(USER) || has(GROUP)) && !has(MASK) {
        let masked = entries.iter().filter(|entry| !matches!(entry.0, OWNER | OTHERS));
        entries.push((MASK, NO_ID, masked.fold(0, |all, entry| all | entry.2)));
    }
    entries.sort_unstable();
    let mut binary = VERSION.to_le_bytes().to_vec();
    for (tag, id, permissions) in entries {
        binary.put_u16_le(tag);
        binary.put_u16_le(permissions);
        binary.put_u32_le(id);
    }
    Ok(binary)
}

fn parse(entry: &str) -> io::Result<Entry> {
    let malformed = || damaged("an ACL is malformed");
    let fields: Vec<_> = entry.strip_prefix("default:").unwrap_or(entry).splitn(5, ':').collect();
    let (tag, name, letters, id) = match fields[..] {
        [tag, letters] => (tag, "", letters, ""),
        [tag, name, letters] => (tag, name, letters, name),
        [tag, name, letters, id] => (tag, name, letters, id),
        _ => return Err(malformed()),
    };
    let (tag, id) = match (tag, name) {
        ("user" | "u", "") => (OWNER, NO_ID),
        ("group" | "g", "") => (OWNING_GROUP, NO_ID),
        ("mask" | "m", "") => (MASK, NO_ID),
        ("other" | "o", "") => (OTHERS, NO_ID),
        ("user" | "u", _) => (USER, id.parse().or_else(|_| look_up(USER, name))?),
        ("group" | "g", _) => (GROUP, id.parse().or_else(|_| look_up(GROUP, name))?),
        _ => return Err(malformed()),
    };
    let permissions = letters.chars().try_fold(0, |all, letter| match letter {
        '-' => Some(all),
        _ => Some(all | 1 << "xwr".find(letter)?),
    });
    Ok((tag, id, permissions.ok_or_else(malformed)?))
}

fn look_up(tag: u16, name: &str) -> io::Result<u32> {
    let id = match tag {
        USER => User::from_name(name).ok().flatten().map(|user| user.uid.as_raw()),
        _ => Group::from_name(name).ok().flatten().map(|group| group.gid.as_raw()),
    };
    id.ok_or_else(|| {
        unsupported(format!(
            "its ACL names '{}', whom this machine does not know; archive with --xattrs too",
            escape(name.as_bytes())
        ))
    })
}
