//! Extended attributes, ACLs, privileges and files born without a name.

use std::collections::BTreeMap;

use super::model::noise;
use super::space::fill;
use super::*;
use crate::fs::XattrMode::{Any, Create, Replace};
use crate::fs::{Caller, SetAttr};

const ACCESS: &[u8] = b"system.posix_acl_access";
const DEFAULT: &[u8] = b"system.posix_acl_default";
const CAPABILITY: &[u8] = b"security.capability";

fn encode_acl(entries: &[(u8, u8)]) -> Vec<u8> {
    let entries = entries.iter().flat_map(|&(tag, bits)| [tag, 0, bits, 0, 9, 0, 0, 0]);
    [2, 0, 0, 0].into_iter().chain(entries).collect()
}

/// An ACL that names one user.
fn acl(owner: u8, mask: u8, others: u8) -> Vec<u8> {
    encode_acl(&[(1, owner), (2, 7), (4, 5), (16, mask), (32, others)])
}

fn mode(fs: &Fs, ino: Ino) -> u16 {
    fs.getattr(ino).unwrap().permissions
}

fn chmod(fs: &Fs, ino: Ino, bits: u16) {
    fs.setattr(ino, &SetAttr { permissions: Some(bits), ..SetAttr::default() }).unwrap();
}

#[test]
fn bad_names_values_and_modes_are_refused() {
    let fs = open(formatted(16));
    let set = |name: &[u8], length, mode| fs.set_xattr(ROOT, name, &vec![1; length], mode);
    assert_eq!(errno(set(b"user.a", 1, Replace)), libc::ENODATA);
    set(b"user.a", 0, Create).unwrap();
    assert_eq!(errno(set(b"user.a", 1, Create)), libc::EEXIST);
    assert_eq!(errno(set(b"user.a", 65_537, Any)), libc::E2BIG);
    assert_eq!(errno(set(b"user.", 1, Any)), libc::EINVAL);
    assert_eq!(errno(set(b"other.a", 1, Any)), libc::EOPNOTSUPP);
    assert_eq!(errno(set(&[b"user.", &[b'n'; 251][..]].concat(), 1, Any)), libc::ERANGE);
    assert_eq!(errno(fs.remove_xattr(ROOT, b"user.b")), libc::ENODATA);
    assert_eq!(fs.get_xattr(ROOT, b"user.a").unwrap(), b"");
    let big = |n: u8| set(format!("user.{n}").as_bytes(), 65_536, Any);
    (0..15).for_each(|n| big(n).unwrap());
    assert_eq!(errno(big(15)), libc::ENOSPC);
}

#[test]
fn attributes_of_any_size_survive_a_crash_and_leave_no_space_behind() {
    let mut rng = crate::testing::rng();
    let ram = formatted(16);
    let fs = open(ram.clone());
    let empty = fs.usage().unwrap().free_blocks;
    let ino = new_file(&fs, "file", b"tiny");
    let mut model = BTreeMap::new();
    for step in 0..600 {
        let name = rng.choice(["user.a", "trusted.b", "security.selinux"]).unwrap().as_bytes();
        if rng.bool() {
            assert_eq!(fs.remove_xattr(ino, name).is_ok(), model.remove(name).is_some());
        } else {
            let most = rng.choice([60, 160, 9000, 65_536]).unwrap();
            let value = noise(rng.usize(..=most), step);
            fs.set_xattr(ino, name, &value, Any).unwrap();
            model.insert(name, value);
        }
        if step % 7 == 0 {
            fs.fsync(ino, true).unwrap();
            let fs = after_crash(&ram);
            assert_eq!(fs.list_xattrs(ino).unwrap().len(), model.len());
            assert!(model.iter().all(|(name, value)| fs.get_xattr(ino, name).unwrap() == *value));
            assert_eq!(contents(&fs, ino), b"tiny");
        }
    }
    fs.unlink(ROOT, b"file").unwrap();
    fs.commit().unwrap();
    assert_eq!(fs.usage().unwrap().free_blocks, empty);
}

#[test]
fn small_attributes_cost_no_block_beside_inline_data() {
    let fs = open(formatted(16));
    let ino = new_file(&fs, "file", &[7; 150]);
    fs.commit().unwrap();
    let before = fs.usage().unwrap().free_blocks;
    fs.set_xattr(ino, ACCESS, &acl(6, 4, 4), Any).unwrap();
    fs.set_xattr(ino, b"security.selinux", &[b'x'; 40], Any).unwrap();
    fs.commit().unwrap();
    assert_eq!(fs.usage().unwrap().free_blocks, before);
}

#[test]
fn attributes_shrink_and_go_on_a_full_image() {
    let ram = formatted(16);
    let fs = open(ram.clone());
    fs.set_xattr(ROOT, b"user.a", &[1; 60_000], Any).unwrap();
    fs.set_xattr(ROOT, b"user.b", &[2; 60_000], Any).unwrap();
    fill(&fs, new_file(&fs, "big", b""));
    assert_eq!(errno(fs.set_xattr(ROOT, b"user.c", &[3; 60_000], Any)), libc::ENOSPC);
    fs.set_xattr(ROOT, b"user.a", &[4; 59_000], Any).unwrap();
    fs.remove_xattr(ROOT, b"user.b").unwrap();
    fs.close().unwrap();
    assert_eq!(after_crash(&ram).get_xattr(ROOT, b"user.a").unwrap(), [4; 59_000]);
}

#[test]
fn the_mode_and_the_access_acl_follow_each_other() {
    let fs = open(formatted(16));
    let ino = new_file(&fs, "file", b"");
    chmod(&fs, ino, 0o2000);
    fs.set_xattr_as(Caller::Member, ino, ACCESS, &acl(7, 6, 1), Any).unwrap();
    assert_eq!(mode(&fs, ino), 0o2761);
    chmod(&fs, ino, 0o2420);
    assert_eq!(fs.get_xattr(ino, ACCESS).unwrap(), acl(4, 2, 0));
    let plain = encode_acl(&[(1, 6), (4, 4), (32, 0)]);
    fs.set_xattr_as(Caller::Outsider, ino, ACCESS, &plain, Any).unwrap();
    assert_eq!((mode(&fs, ino), errno(fs.get_xattr(ino, ACCESS))), (0o640, libc::ENODATA));
    assert_eq!(errno(fs.set_xattr(ino, DEFAULT, &plain, Any)), libc::EACCES);
    let maskless = encode_acl(&[(1, 6), (2, 6), (4, 4), (32, 0)]);
    for bad in [&maskless[..], &plain[..27], &acl(8, 0, 0), b"x"] {
        assert_eq!(errno(fs.set_xattr(ino, ACCESS, bad, Any)), libc::EINVAL);
    }
}

#[test]
fn a_default_acl_is_handed_down_in_place_of_the_umask() {
    let fs = open(formatted(16));
    let make = |name: &[u8], kind, bits| {
        let new = NewInode { umask: 0o077, target: b"t", ..NewInode::new(kind, bits) };
        fs.create(ROOT, name, &new).unwrap().ino
    };
    assert_eq!(mode(&fs, make(b"before", Kind::File, 0o666)), 0o600);
    fs.set_xattr(ROOT, DEFAULT, &acl(7, 7, 5), Any).unwrap();
    let (file, dir) = (make(b"file", Kind::File, 0o666), make(b"dir", Kind::Directory, 0o1777));
    assert_eq!((mode(&fs, file), mode(&fs, dir)), (0o664, 0o1775));
    assert_eq!(fs.list_xattrs(file).unwrap(), [ACCESS]);
    assert_eq!(fs.get_xattr(file, ACCESS).unwrap(), acl(6, 6, 4));
    assert_eq!(fs.get_xattr(dir, DEFAULT).unwrap(), acl(7, 7, 5));
    assert!(fs.list_xattrs(make(b"link", Kind::Symlink, 0o777)).unwrap().is_empty());
}

#[test]
fn writing_truncating_and_chown_take_privileges_away() {
    let ram = formatted(16);
    let fs = open(ram.clone());
    let ino = new_file(&fs, "file", b"");
    fs.set_xattr(ino, b"user.big", &[1; 5000], Any).unwrap();
    for (caller, before, after_write, after_chown) in [
        (Caller::Privileged, 0o6755, 0o6755, 0o755),
        (Caller::Privileged, 0o6744, 0o6744, 0o2744),
        (Caller::Member, 0o6755, 0o755, 0o755),
        (Caller::Member, 0o6744, 0o2744, 0o2744),
        (Caller::Outsider, 0o6744, 0o744, 0o744),
    ] {
        let expect = |after, change: &dyn Fn()| {
            chmod(&fs, ino, before);
            fs.set_xattr(ino, CAPABILITY, b"x", Any).unwrap();
            fs.commit().unwrap();
            change();
            fs.fsync(ino, true).unwrap();
            let fs = after_crash(&ram);
            assert_eq!(mode(&fs, ino), after, "{caller:?} {before:o}");
            assert_eq!(fs.list_xattrs(ino).unwrap(), [b"user.big"]);
        };
        let set = |set| _ = fs.setattr(ino, &SetAttr { caller, ..set }).unwrap();
        expect(after_write, &|| fs.drop_privileges(ino, |_| caller).unwrap());
        expect(after_write, &|| set(SetAttr { size: Some(1), ..SetAttr::default() }));
        expect(after_chown, &|| set(SetAttr { gid: Some(1), ..SetAttr::default() }));
    }
}

#[test]
fn an_unnamed_file_lasts_only_if_it_is_linked() {
    let ram = formatted(16);
    let fs = open(ram.clone());
    let make = || fs.create_unnamed(ROOT, &NewInode::new(Kind::File, 0o600)).unwrap();
    let (kept, lost) = (make().ino, make());
    assert_eq!(lost.links, 0);
    fs.write(kept, 0, b"kept").unwrap();
    assert_eq!(fs.link(kept, ROOT, b"name").unwrap().links, 1);
    fs.commit().unwrap();
    assert_eq!(errno(after_crash(&ram).getattr(lost.ino)), libc::ESTALE);
    fs.forget(kept, 1);
    fs.forget(lost.ino, 1);
    assert_eq!(errno(fs.getattr(lost.ino)), libc::ESTALE);
    assert_eq!(contents(&fs, kept), b"kept");
}
