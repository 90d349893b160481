//! POSIX ACLs as archives spell them, turned into the extended attributes that Linux uses.
//!
//! An entry is `TAG:NAME:PERMISSIONS`, to which star and bsdtar add `:ID`. Entries come in any
//! order, with commas or newlines between them. Only a name without an ID is looked up on the host,
//! and its entry is left out if the host does not know it.

use super::pax::Extended;
use crate::format::xattr::Name;
use crate::fs::Imported;
use crate::fs::acl::{Acl, AclEntry, GROUP, MASK, OTHERS, OWNER, OWNING_GROUP, USER};
use crate::os::names::{group_id, user_id};
use crate::text::escape;
use crate::tools::pack::attributes::NO_ID;

/// Adds the ACLs that are not among the extended attributes already, where they have exact IDs.
pub(super) fn add_text_acls(inode: &mut Imported, extended: &Extended, warn: &dyn Fn(&str)) {
    let (access, default) = (&extended.access_acl, &extended.default_acl);
    for (name, text) in [(Name::ACCESS_ACL, access), (Name::DEFAULT_ACL, default)] {
        if let Some(text) = text.as_ref().filter(|_| !inode.xattrs.contains_key(&name)) {
            match to_binary(&String::from_utf8_lossy(text), warn) {
                Some(binary) => drop(inode.xattrs.insert(name, binary)),
                None => warn("leaving out an ACL that is malformed"),
            }
        }
    }
}

fn to_binary(text: &str, warn: &dyn Fn(&str)) -> Option<Vec<u8>> {
    let uncommented = text.lines().filter_map(|line| line.split('#').next());
    let texts = uncommented.flat_map(|line| line.split(',')).map(str::trim);
    let mut entries = Vec::new();
    for text in texts.filter(|text| !text.is_empty()) {
        match parse(text)? {
            AclEntry { tag: USER | GROUP, id: NO_ID, .. } => warn(&format!(
                "leaving out the ACL entry '{}', which names nobody that this machine knows",
                escape(text.as_bytes())
            )),
            entry => entries.push(entry),
        }
    }
    let has = |tag| entries.iter().any(|entry| entry.tag == tag);
    if (has(USER) || has(GROUP)) && !has(MASK) {
        let masked = entries.iter().filter(|entry| !matches!(entry.tag, OWNER | OTHERS));
        let permissions = masked.fold(0, |all, entry| all | entry.permissions);
        entries.push(AclEntry { tag: MASK, id: NO_ID, permissions });
    }
    entries.sort_unstable_by_key(|entry| (entry.tag, entry.id, entry.permissions));
    Some(Acl(entries).encode())
}

fn parse(entry: &str) -> Option<AclEntry> {
    let fields: Vec<_> = entry.strip_prefix("default:").unwrap_or(entry).splitn(5, ':').collect();
    let (tag, name, letters, id) = match fields[..] {
        [tag, letters] => (tag, "", letters, ""),
        [tag, name, letters] => (tag, name, letters, name),
        [tag, name, letters, id] => (tag, name, letters, id),
        _ => return None,
    };
    let id_by = |look_up: fn(&str) -> Option<u32>| {
        id.parse().ok().or_else(|| look_up(&unquote(name))).unwrap_or(NO_ID)
    };
    let (tag, id) = match (tag, name) {
        ("user" | "u", "") => (OWNER, NO_ID),
        ("group" | "g", "") => (OWNING_GROUP, NO_ID),
        ("mask" | "m", "") => (MASK, NO_ID),
        ("other" | "o", "") => (OTHERS, NO_ID),
        ("user" | "u", _) => (USER, id_by(user_id)),
        ("group" | "g", _) => (GROUP, id_by(group_id)),
        _ => return None,
    };
    let permissions = letters.chars().try_fold(0, |all, letter| match letter {
        '-' => Some(all),
        _ => Some(all | 1 << "xwr".find(letter)?),
    });
    Some(AclEntry { tag, id, permissions: permissions? })
}

/// libacl doubles a backslash, and writes a blank or a separator as one and three octal digits.
fn unquote(mut name: &str) -> String {
    let mut plain = String::new();
    while let Some((before, after)) = name.split_once('\\') {
        plain.push_str(before);
        let code = after.get(..3).and_then(|digits| u8::from_str_radix(digits, 8).ok());
        plain.push(code.map_or('\\', char::from));
        name = if code.is_some() { &after[3..] } else { after.strip_prefix('\\').unwrap_or(after) };
    }
    plain + name
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_lose_the_quoting_of_libacl() {
        assert_eq!(super::unquote(r"LAB\\domain\040users"), r"LAB\domain users");
        assert_eq!(super::unquote(r"LAB\ann"), r"LAB\ann");
    }
}
