# shellcheck shell=bash
# What mkfs-stratafs --from packs comes out the same: by extract, as a tar, and through a mount.

# shellcheck source=/dev/null
source "$PROJECT/tests/trees.sh"

# comes_out_as TREE: checks each way out of `img`.
comes_out_as() {
    fsck-stratafs img
    stratafs extract img extracted
    identical_trees "$1" extracted
    stratafs extract img - | gnu_untar untarred
    identical_trees "$1" untarred
    stratafs mount --read-only img mnt
    identical_trees "$1" mnt
    stratafs unmount mnt
}

test_a_real_tree_comes_out_the_same() {
    mkfs-stratafs --from "$(real_tree)" img
    comes_out_as "$(real_tree)"
}

test_a_tree_with_everything_comes_out_the_same() {
    mkdir tree
    (cd tree && make_varied_tree)
    mkfs-stratafs --from tree img
    comes_out_as tree
    stratafs extract img - | mkfs-stratafs --from - again
    stratafs extract again twice
    identical_trees tree twice
}

# The long variant takes a Debian root filesystem.
test_a_tar_comes_out_the_same() {
    local archive=${STRATAFS_DEBIAN_TAR-}
    if ! is_long; then
        archive=varied.tar
        mkdir tree
        (cd tree && make_varied_tree)
        tar -C tree --format=pax --sparse --xattrs --acls -cf "$archive" .
    fi
    gnu_untar expected <"$archive"
    mkfs-stratafs --from "$archive" img
    comes_out_as expected
    ! is_long || equal "$(chroot extracted dpkg --verify bash coreutils && echo sound)" sound
}
