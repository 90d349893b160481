# shellcheck shell=bash
# The archive of static programs.
#
# STRATAFS_STATIC_BIN=DIR names static programs that are already built, by an absolute path.
# Otherwise these tests share one build, which is not optimised.

# Makes the archive, and unpacks it. $TOP is its top folder.
unpack_archive() {
    local archive
    archive=$(STRATAFS_BIN=${STRATAFS_STATIC_BIN-} CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$PROJECT/target}/static \
        CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_LTO=off CARGO_PROFILE_RELEASE_CODEGEN_UNITS=16 \
        "$PROJECT/packaging/tarball" out)
    equal "$archive" "$PWD/out/$(stratafs --version | tr ' ' -)-$(uname -m)-linux.tar.gz"
    equal "$(echo "$PWD"/out/*)" "$archive"
    mkdir unpacked
    tar -xf "$archive" -C unpacked
    TOP=$PWD/unpacked/$(basename "$archive" .tar.gz)
    equal "$(echo "$PWD"/unpacked/*)" "$TOP"
}

long_test_the_archive_works_from_the_path_without_root() {
    unpack_archive
    let_nobody_mount
    equal "$(cd "$TOP" && echo ./* bin/*)" './bin ./share bin/fsck-stratafs bin/mkfs-stratafs bin/stratafs'
    as_nobody env -i "PATH=$TOP/bin:/usr/bin:/bin" "HOME=$PWD" "TOP=$TOP" bash -euxo pipefail <<'END'
[[ $(command -v stratafs) == "$TOP/bin/stratafs" ]]
stratafs mount --create 16M img mnt
echo hello >mnt/file
stratafs unmount mnt
fsck-stratafs img
stratafs run img mnt -- grep -x hello mnt/file
[[ $(man -w stratafs-mount) == "$TOP/share/man/man1/stratafs-mount.1" ]]
man mkfs-stratafs | grep -e --compress
file -m "$TOP/share/misc/stratafs.magic" img | grep 'stratafs image'
stratafs install --magic-only
file img | grep 'stratafs image'
END
    cd "$TOP/share" || return
    ls bash-completion/completions/stratafs.bash zsh/site-functions/_stratafs fish/vendor_completions.d/stratafs.fish
    ls doc/stratafs/{README.md,CHANGELOG.md,LICENSE-MIT,LICENSE-APACHE,docs/manual}
    contains "$(zcat doc/stratafs/crate-licenses.gz)" '^==== fuser .*: MIT'
    grep -q 'GNU LESSER GENERAL PUBLIC LICENSE' doc/stratafs/glibc-license
}

long_test_programs_that_are_not_static_are_refused() {
    mkdir dynamic
    cp "$(command -v stratafs)" dynamic
    cp /bin/true dynamic/mkfs-stratafs
    cp /bin/true dynamic/fsck-stratafs
    STRATAFS_BIN=dynamic refused 'fsck-stratafs is not linked statically' "$PROJECT/packaging/tarball" out
    not test -e out
}

# in_jail PROGRAM ARGUMENT...: runs it with `jail` as its root, and the passphrase that is there.
in_jail() {
    TMPDIR=/ chroot jail "/bin/$1" "${@:2}" --passphrase-file /passphrase
}

long_test_the_programs_work_in_an_empty_chroot() {
    unpack_archive
    small_volume
    mkdir jail
    cp -a "$TOP/bin" source jail
    echo secret >jail/passphrase
    in_jail mkfs-stratafs --from /source --compress --encrypt /img
    in_jail fsck-stratafs /img
    equal "$(in_jail stratafs ls /img | xargs)" 'dir file link'
    equal "$(in_jail stratafs cat /img file)" hello
    in_jail stratafs extract /img /copy
    same_tree source jail/copy

    mkdir jail/{dev,proc,mnt}
    mknod jail/dev/fuse c 10 229
    mount -t proc proc jail/proc
    in_jail stratafs mount --foreground /img /mnt &
    eventually is_mounted jail/mnt
    echo more >>jail/mnt/file
    chroot jail /bin/stratafs unmount /mnt
    wait $!
    equal "$(in_jail stratafs cat /img file)" $'hello\nmore'
}

long_test_the_programs_work_under_the_old_kernel() {
    unpack_archive
    mkdir guest
    PATH=$TOP/bin:$PATH "$PROJECT/tests/guest/run" "$STRATAFS_GUEST_DIR" "$PROJECT/tests/shell/old_kernel.sh" \
        guest_test_a_real_tree_on_nfs_comes_back_the_same "$PWD/guest"
    cmp "$TOP/bin/stratafs" guest/stage/bin/stratafs
}

# Puts a source that crashes a static program first in nsswitch.conf.
use_foreign_names() {
    unpack_archive
    PATH=$TOP/bin:$PATH
    scratch_copy /usr /etc
    gcc -shared -fPIC -o /usr/lib/libnss_foreign.so.2 "$PROJECT/tests/probe/nss_foreign.c"
    rm -f /etc/{nsswitch.conf,hosts,resolv.conf}
    printf '%s: foreign files\n' passwd group hosts >/etc/nsswitch.conf
    echo '127.0.0.1 nearhost' >/etc/hosts
    echo 'nameserver 127.0.0.1' >/etc/resolv.conf
}

# Packs `names.tar`, and prints the named entries of the last file's ACL.
packed_acl() {
    "$@" "$TOP/bin/mkfs-stratafs" --force --from names.tar img >/dev/null 2>said
    stratafs run img mnt -- getfacl -cn mnt/50 | grep '^[a-z]*:[0-9]' | xargs
}

long_test_users_and_groups_resolve_with_a_foreign_nsswitch() {
    use_foreign_names
    python3 - <<'END'
import tarfile
with tarfile.open("names.tar", "w") as archive:
    for number in range(51):
        entry = tarfile.TarInfo(str(number))
        names = "user:faruser:r--,user:root:r--,user:unknown:r--,user:--help:r--,group:fargroup:r--"
        entry.pax_headers = {"SCHILY.acl.access": "user::rw-,group::r--,other::---," + names}
        archive.addfile(entry)
END
    equal "$(packed_acl strace -f -o trace -e trace=execve -e status=successful)" 'user:0:r-- user:4242:r-- group:4343:r--'
    grep -q "user:unknown.*nobody that this machine knows" said
    equal "$(grep -c 'execve.*"getent"' trace)" 4
    equal "$(packed_acl env --ignore-signal=CHLD)" 'user:0:r-- user:4242:r-- group:4343:r--'
    equal "$(packed_acl env PATH=/nowhere)" 'user:0:r--'
    grep -q "user:faruser.*nobody that this machine knows" said
}

long_test_hosts_resolve_with_a_foreign_nsswitch() {
    use_foreign_names
    small_volume
    nbdkit --ipaddr 127.0.0.1 file img
    for host in farhost nearhost 127.0.0.1; do
        equal "$(stratafs cat "nbd://$host" file)" hello
    done
    refused 'nbd://unknown.*failed to lookup' stratafs ls nbd://unknown
    local without_getent=(env PATH=/nowhere "$TOP/bin/stratafs")
    equal "$("${without_getent[@]}" cat nbd://nearhost file)" hello
    refused 'nbd://farhost.*only /etc/hosts and DNS were asked' "${without_getent[@]}" ls nbd://farhost
}
