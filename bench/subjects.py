"""The filesystems that are compared, as shell commands over $IMG and $MNT."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Subject:
    program: str
    mkfs: str
    mount: str
    packages: str = ""
    daemon: bool = True
    keeps_data: bool = True


def stratafs(size: int = 4 << 30, flags: str = "") -> Subject:
    mount = f"exec stratafs mount --foreground $STRATAFS_FLAGS {flags} $IMG $MNT"
    return Subject("stratafs", f"mkfs-stratafs --size {size} $IMG", mount)


SIZED = "truncate -s 4G $IMG && "
EXT4 = SIZED + "mkfs.ext4 -q -F -E lazy_itable_init=1,lazy_journal_init=1 $IMG"
NEW_PASSPHRASE = "(umask 77 && echo benchmark >$IMG.key) &&"
PEERS = ("fuse2fs", "ntfs-3g", "redoxfs")
SUBJECTS = {
    "stratafs": stratafs(),
    "fuse2fs": Subject(
        "fuse2fs",
        EXT4,
        "exec fuse2fs $IMG $MNT -f -o attr_timeout=3600,entry_timeout=3600",
        "fuse2fs e2fsprogs",
    ),
    "ntfs-3g": Subject(
        "ntfs-3g",
        SIZED + "mkntfs -q -F -f $IMG",
        "exec ntfs-3g -o no_detach,big_writes $IMG $MNT",
        "ntfs-3g",
    ),
    "redoxfs": Subject(
        "redoxfs", SIZED + "redoxfs-mkfs $IMG", "exec redoxfs --no-daemon $IMG $MNT"
    ),
    "encrypted": Subject(
        "stratafs",
        f"{NEW_PASSPHRASE} mkfs-stratafs --size 4G --encrypt --passphrase-file $IMG.key $IMG",
        stratafs(flags="--passphrase-file $IMG.key").mount,
    ),
    "gocryptfs": Subject(
        "gocryptfs",
        f"{NEW_PASSPHRASE} mkdir $IMG && gocryptfs -init -q -scryptn 10 -passfile $IMG.key $IMG",
        "exec gocryptfs -fg -q -passfile $IMG.key $IMG $MNT",
        "gocryptfs",
    ),
    "ceiling": Subject(
        "fuse-ceiling",
        "true",
        "exec fuse-ceiling $MNT noopen plus killpriv linger",
        keeps_data=False,
    ),
    "ext4": Subject(
        "mkfs.ext4", EXT4, "mount -o loop,noinit_itable $IMG $MNT", "e2fsprogs", daemon=False
    ),
    "host": Subject("mount", "mkdir $IMG", "mount --bind $IMG $MNT", daemon=False),
}
