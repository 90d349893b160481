//! The extended attributes of one inode, as one run of entries sorted by name.
//!
//! A name is stored as a code for its prefix, and the rest of it.

use std::collections::BTreeMap;

use bytes::BufMut;

use crate::error::{ensure, refuse_if};
use crate::{Error, Result};

const MAX_NAME: usize = 255;
pub(crate) const MAX_VALUE: usize = 1 << 16;

/// The prefixes, from code 1 on. One that ends in a dot is a namespace; the others are whole names.
const PREFIXES: [&[u8]; 7] = [
    b"security.capability",
    b"system.posix_acl_access",
    b"system.posix_acl_default",
    b"security.selinux",
    b"security.",
    b"trusted.",
    b"user.",
];

/// The name of an attribute.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Name {
    code: u8,
    rest: Vec<u8>,
}

impl Name {
    pub const CAPABILITY: Name = Name { code: 1, rest: Vec::new() };
    pub const ACCESS_ACL: Name = Name { code: 2, rest: Vec::new() };
    pub const DEFAULT_ACL: Name = Name { code: 3, rest: Vec::new() };

    pub fn parse(name: &[u8]) -> Result<Name> {
        refuse_if(name.is_empty() || name.len() > MAX_NAME, libc::ERANGE)?;
        refuse_if(name.contains(&0), libc::EINVAL)?;
        for (code, prefix) in (1..).zip(PREFIXES) {
            let is_namespace = prefix.ends_with(b".");
            if let Some(rest) = name.strip_prefix(prefix)
                && (is_namespace || rest.is_empty())
            {
                refuse_if(is_namespace && rest.is_empty(), libc::EINVAL)?;
                return Ok(Name { code, rest: rest.to_vec() });
            }
        }
        Err(Error::Refused(libc::EOPNOTSUPP))
    }

    pub fn is_acl(&self) -> bool {
        *self == Name::ACCESS_ACL || *self == Name::DEFAULT_ACL
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        [PREFIXES[usize::from(self.code) - 1], &self.rest].concat()
    }

    /// Accepts only the one spelling that [`Name::parse`] gives.
    fn decode(code: u8, rest: &[u8]) -> Option<Name> {
        let prefix = PREFIXES.get(usize::from(code).checked_sub(1)?)?;
        Name::parse(&[prefix, rest].concat()).ok().filter(|name| name.code == code)
    }
}

pub(crate) type Xattrs = BTreeMap<Name, Vec<u8>>;

pub(crate) fn encode(xattrs: &Xattrs) -> Vec<u8> {
    let mut out = Vec::new();
    for (name, value) in xattrs {
        out.put_u8(name.code);
        out.put_u8(name.rest.len() as u8);
        out.put_uint_le(value.len() as u64, 3);
        out.put_slice(&name.rest);
        out.put_slice(value);
    }
    out
}

pub(crate) fn decode(mut bytes: &[u8]) -> Result<Xattrs> {
    let cut_short = || Error::damaged("an extended attribute is cut short");
    let mut xattrs = Xattrs::new();
    while !bytes.is_empty() {
        let (&[code, name_length, low, middle, high], body) =
            bytes.split_first_chunk().ok_or_else(cut_short)?;
        let value_length = u32::from_le_bytes([low, middle, high, 0]) as usize;
        ensure(value_length <= MAX_VALUE, "an extended attribute is too long")?;
        let (rest, body) = body.split_at_checked(name_length.into()).ok_or_else(cut_short)?;
        let (value, body) = body.split_at_checked(value_length).ok_or_else(cut_short)?;
        let name = Name::decode(code, rest)
            .ok_or_else(|| Error::damaged("an extended attribute has an impossible name"))?;
        let in_order = xattrs.last_key_value().is_none_or(|(last, _)| *last < name);
        ensure(in_order, "extended attributes are out of order")?;
        xattrs.insert(name, value.to_vec());
        bytes = body;
    }
    Ok(xattrs)
}

/// File capabilities sort first, so that each write need only look at one byte for them.
pub(crate) fn has_capability(start: &[u8]) -> bool {
    start.first() == Some(&Name::CAPABILITY.code)
}
