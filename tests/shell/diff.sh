# shellcheck shell=bash
# stratafs diff.

# shellcheck source=/dev/null
source "$PROJECT/tests/trees.sh"

# changes ARGUMENT...: the list, on one line.
changes() {
    stratafs diff "$@" | tr -s ' ' | paste -sd ,
}

# `img` at `mnt`, with a few files in the snapshot `one`.
first_version() {
    SIZE=32M new_mount
    mkdir -p mnt/dir/sub mnt/old
    echo one | tee mnt/dir/file mnt/old/file mnt/kept >/dev/null
    ln mnt/dir/file mnt/dir/sub/link
    stratafs snapshot create mnt one
}

edit() {
    echo two >>"$1/dir/file"
    mv "$1/old" "$1/new"
    cat "$1/kept" >/dev/null
    chmod 644 "$1/kept"
}
EDITED='modified /,modified /dir/file,modified /dir/sub/link,added /new,added /new/file,removed /old,removed /old/file'

test_a_mount_and_its_image_list_the_same_changes() {
    first_version
    equal "$(changes mnt)" ""
    equal "$(stratafs diff --json mnt | jq -c .)" '{"changes":[]}'
    edit mnt
    equal "$(changes mnt)" "$EDITED"
    equal "$(stratafs diff --json mnt one | jq -r '[.changes[] | "\(.change) \(.path)"] | join(",")')" "$EDITED"
    stratafs diff --tar mnt >layer
    stratafs unmount mnt
    equal "$(changes img)" "$EDITED"
    stratafs diff --tar img | cmp - layer
    equal "$(tar -tf layer | xargs)" "./ ./.wh.old ./dir/ ./dir/file ./dir/sub/ ./dir/sub/link ./new/ ./new/file"
    stratafs mount --read-only img mnt
    equal "$(changes mnt)" "$EDITED"
}

test_writes_that_the_kernel_still_holds_are_seen() {
    VARIANT=writeback_cache first_version
    echo two >data
    write_and_hold data mnt/kept
    eventually test -s mnt/kept
    eventually cmp -s data mnt/kept
    equal "$(stratafs diff --tar mnt | tar -xOf - ./kept)" two
}

test_snapshots_are_compared_beside_a_writer() {
    first_version
    edit mnt
    stratafs snapshot create mnt two
    touch mnt/dir/$'a\nb'
    equal "$(changes mnt)" 'modified /dir,added /dir/a\nb'
    stratafs snapshot create mnt three
    equal "$(changes mnt one two)" "$EDITED"
    equal "$(changes img one two)" "$EDITED"
    equal "$(changes img three two)" 'modified /dir,removed /dir/a\nb'
    refused 'name its mount point or two of its snapshots' stratafs diff img one
    mkdir past
    stratafs mount --snapshot two img past
    equal "$(changes past)" "$EDITED"
    equal "$(changes past three)" 'modified /dir,removed /dir/a\nb'
}

test_a_fork_and_a_throwaway_mount_start_at_their_base() {
    first_version
    touch mnt/before-the-fork
    stratafs unmount mnt
    stratafs compact --compress img >/dev/null
    stratafs fork img fork
    stratafs mount fork mnt
    edit mnt
    stratafs snapshot create mnt later
    equal "$(changes mnt)" "$EDITED"
    stratafs unmount mnt
    equal "$(changes fork)" "$EDITED"
    equal "$(changes fork later)" ""
    stratafs mount --throwaway img mnt
    equal "$(changes mnt)" ""
    edit mnt
    equal "$(changes mnt)" "$EDITED"
}

test_what_a_crash_left_in_the_log_belongs_to_the_live_files() {
    start_daemon
    seq 5000 >mnt/file
    stratafs snapshot create mnt one
    io mnt/file 'pwrite -q 0 10' fsync
    equal "$(counter tree.logged_syncs)" 1
    kill_daemon
    umount -l mnt
    equal "$(changes img)" "modified /file"
    stratafs mount --throwaway img mnt
    equal "$(changes mnt)" ""
}

test_mistakes_are_refused() {
    SIZE=32M new_mount
    refused 'mnt: there is no earlier snapshot' stratafs diff mnt
    stratafs snapshot create mnt one
    refused "no snapshot 'other'" stratafs diff mnt other
    refused "img: there is no snapshot 'other'" stratafs diff img other one
    refused "img: there is no snapshot 'other'" stratafs diff img one other
    refused 'cannot be used with' stratafs diff --json --tar mnt
    contains "$(script -qc 'stratafs diff --tar mnt' /dev/null || true)" 'is a terminal'
    touch mnt/.wh.file
    refused '/.wh.file: a layer cannot hold' stratafs diff --tar mnt
}

# Starts a diff whose reader takes one byte, and the rest only once `gate` is written.
stall_a_diff() {
    mkfifo gate
    { stratafs diff --tar mnt 2>said || echo $? >status; } |
        { dd bs=1 count=1 status=none && cat gate -; } >layer &
    eventually test -s layer
}

assert_cut_off() {
    : >gate
    wait $!
    equal "$(<status)" 1
    contains "$(<said)" 'the diff was cut off'
    not tar -tf layer &>/dev/null
}

test_a_stalled_diff_does_not_hold_up_an_unmount() {
    first_version
    head -c 4M /dev/urandom >mnt/large
    stall_a_diff
    echo more >>mnt/large
    stratafs unmount mnt
    fsck-stratafs img
    assert_cut_off
}

test_a_stalled_diff_does_not_keep_space_from_a_writer() {
    first_version
    head -c 18M /dev/urandom >mnt/large
    stall_a_diff
    rm mnt/large
    head -c 18M /dev/urandom >mnt/other
    assert_cut_off
}

# Puts the diff of `mnt` on the image in `oci` and on `follower`, and expects its files in both.
add_layer() {
    stratafs diff --tar mnt >layer
    umoci raw add-layer --image oci:latest layer
    rm -rf rootfs followed
    umoci raw unpack --image oci:latest rootfs
    identical_trees mnt rootfs
    stratafs diff --tar mnt | stratafs import --layer follower -
    stratafs extract follower followed
    identical_trees mnt followed
}

test_umoci_and_import_follow_a_mount_by_its_layers() {
    SIZE=64M new_mount
    mkfs-stratafs --size 64M follower >/dev/null
    umoci init --layout oci
    umoci new --image oci:latest
    stratafs snapshot create mnt empty
    (cd mnt && make_varied_tree)
    # umoci drops attributes with no value, and cannot set a time so late.
    setfattr -x user.empty mnt mnt/dir
    touch mnt/café
    rm mnt/sparse/{hole,middle,start,long*}
    add_layer
    stratafs snapshot create mnt full

    (
        cd mnt || exit
        echo more >>dir/second
        ln setuid dir/setuid
        cp -a to-long copy && mv copy to-long
        rm -r fifo sparse "$(printf %099d 0)"
        echo 'was a directory' >sparse
        mkdir fifo && touch fifo/inside
        mv dir/empty moved
        setfattr -x user.binary dir/tiny
        setfacl -m u:99:r shared/no-acl
    )
    add_layer
}
