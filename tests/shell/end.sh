# shellcheck shell=bash
# How a mount ends.

test_unmount_leaves_the_image_complete_and_free() {
    head -c 40M /dev/urandom >data
    new_mount
    cp data mnt
    stratafs unmount mnt
    flock --nonblock img cp img copy
    fsck-stratafs copy
    stratafs run copy mnt -- cmp data mnt/data
}

test_unmount_fails_if_changes_are_not_durable() {
    mkdir host
    mount -t tmpfs -o size=8M host host
    stratafs mount --create 64M host/img mnt
    echo kept >mnt/old
    stratafs sync mnt
    refused 'No space' sh -c 'cat /dev/zero >host/filler'
    head -c 1M /dev/urandom | dd of=mnt/new bs=1M iflag=fullblock status=none
    refused 'mnt.*No space' stratafs sync mnt
    refused 'mnt.*not durable.*No space' stratafs unmount mnt
    rm host/filler
    fsck-stratafs host/img
    equal "$(stratafs run host/img mnt -- cat mnt/old)" kept
}

test_busy_mount_stays_mounted() {
    new_mount
    exec 7>mnt/file
    refused 'mnt: busy' stratafs unmount mnt
    echo alive >&7
    exec 7>&-
    remount
    equal "$(cat mnt/file)" alive
}

test_unmount_of_one_of_two_mount_points_syncs_and_says_so() {
    start_daemon
    mkdir other
    mount --bind mnt other
    echo kept >mnt/file
    contains "$(stratafs unmount mnt 2>&1)" 'still mounted elsewhere'
    kill_daemon
    equal "$(stratafs run img mnt -- cat mnt/file)" kept
}

test_plain_umount_then_fsck_is_clean() {
    head -c 60M /dev/urandom >data
    start_daemon
    cp data mnt
    umount mnt
    fsck-stratafs img
    wait "$DAEMON"
    stratafs run img mnt -- cmp data mnt/data
}

test_a_slow_last_commit_is_waited_for() {
    # The inner image lies in a filesystem that can be held still.
    start_daemon
    stratafs mount --create 32M mnt/inner inner
    exec 7<mnt/inner
    stratafs sync inner
    stat mnt/inner
    kill -STOP "$DAEMON"
    mkdir inner/kept
    stratafs unmount inner &
    local unmount=$!
    eventually not is_mounted inner
    fsck-stratafs mnt/inner &
    local fsck=$!
    # Longer than a program waits for a holder that is not finishing.
    sleep 3
    kill -0 "$unmount"
    kill -CONT "$DAEMON"
    wait "$unmount"
    wait "$fsck"
    stratafs run mnt/inner inner -- test -d inner/kept
}

test_signals_unmount_and_keep_all_data() {
    head -c 5M /dev/urandom >data
    for signal in INT TERM; do
        start_daemon
        cp data "mnt/$signal"
        kill "-$signal" "$DAEMON"
        wait "$DAEMON"
        not is_mounted
        fsck-stratafs img
        stratafs run img mnt -- cmp data "mnt/$signal"
    done
}

test_signal_ends_a_busy_mount_and_keeps_all_data() {
    start_daemon
    exec 7>mnt/file 8>mnt/unlinked
    rm mnt/unlinked
    echo kept >&7
    kill -TERM "$DAEMON"
    wait "$DAEMON"
    not is_mounted
    not echo lost >&7
    fsck-stratafs img
    equal "$(stratafs run img mnt -- cat mnt/file)" kept
}

test_daemon_that_is_killed_while_it_waits_for_its_own_mount_dies() {
    start_daemon
    echo >mnt/file
    exec 7<mnt/file
    # This makes the kernel ask for the root's attributes when the daemon opens it.
    touch mnt/other
    strace -f -p "$DAEMON" -o replies -e trace=writev -e inject=writev:delay_enter=600s 2>said &
    local tracer=$!
    eventually grep -q attached said
    kill -TERM "$DAEMON"
    eventually grep -q writev replies
    # Forcing frees a daemon that is stuck, which would otherwise outlive the test.
    trap 'umount --force --no-canonicalize "$PWD/mnt" || true' EXIT
    kill -KILL "$DAEMON"
    kill -KILL "$tracer"
    eventually test ! -e "/proc/$DAEMON"
    fsck-stratafs img
}

test_signal_keeps_the_writes_that_the_kernel_has_gathered() {
    head -c 30M /dev/urandom >data
    start_daemon -o writeback_cache
    write_and_hold data mnt/file
    kill -TERM "$DAEMON"
    wait "$DAEMON"
    stratafs run img mnt -- cmp data mnt/file
}

test_signal_after_a_lazy_unmount_spares_the_next_mount() {
    start_daemon
    exec 7>mnt/file
    umount --lazy mnt
    stratafs mount --create 16M next mnt
    kill -TERM "$DAEMON"
    wait "$DAEMON"
    is_mounted
}

test_killed_mount_mounts_again_at_once_with_what_was_synced() {
    start_daemon
    echo one >mnt/by_command
    stratafs sync mnt
    echo two | dd of=mnt/by_fsync conv=fsync status=none
    mkdir mnt/by_fsyncdir
    sync mnt
    kill -KILL "$DAEMON"
    contains "$(stratafs mount img mnt 2>&1)" 'removed the mount of a daemon that had died'
    equal "$(cat mnt/by_command mnt/by_fsync)" $'one\ntwo'
    test -d mnt/by_fsyncdir
    stratafs unmount mnt
    not is_mounted
    fsck-stratafs img
}

test_dead_mount_is_explained_and_removed() {
    start_daemon
    kill_daemon
    refused 'mnt.*daemon has died' stratafs sync mnt
    refused 'mnt.*daemon has died' stratafs info mnt
    refused 'mnt.*unmounted.*daemon had died' stratafs unmount mnt/
    not is_mounted
}

# shellcheck disable=SC2317 # called through `eventually`
has_committed_since() {
    (($(stratafs info --json mnt | jq .commit) > $1))
}

test_changes_are_committed_without_being_asked() {
    start_daemon --commit 0.5
    local before
    before=$(stratafs info --json mnt | jq .commit)
    mkdir mnt/kept
    eventually has_committed_since "$before"
    kill_daemon
    stratafs run img mnt -- test -d mnt/kept
}

test_kills_during_untar_leave_clean_images() {
    local tree rounds=4 name
    tree=$(real_tree)
    if is_long; then rounds=20; fi
    seed_random
    tar -C "$tree" -cf tree.tar .
    for ((; rounds > 0; rounds--)); do
        start_daemon --commit 0.05 --cache-size 16M
        # Going round and round, so that the kill always meets work.
        (while rm -rf mnt/tree && mkdir mnt/tree && tar -C mnt/tree -xf tree.tar; do :; done) 2>/dev/null &
        sleep "0.$((RANDOM % 900 + 100))"
        kill_daemon
        wait $!
        umount mnt
        fsck-stratafs img

        # Each file holds the start of its original, and so all of it unless the kill cut it short.
        stratafs mount --read-only img mnt
        find mnt -type f -exec cat {} + >/dev/null
        while read -r name; do
            contains "$(cmp "mnt/tree/$name" "$tree/$name" 2>&1)" 'EOF on mnt/'
        done < <(diff -rq --no-dereference mnt/tree "$tree" | sed -n 's|^Files mnt/tree/\(.*\) and .*|\1|p')
        stratafs unmount mnt
    done
}
