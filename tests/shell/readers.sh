# shellcheck shell=bash
# Programs that read a snapshot while another writes the image.

PINNED="snapshot 'first' is in use by a reader"

# `img` has the files of `source` in its snapshot `first`. `view` is another mount point.
snapshotted() {
    small_volume
    stratafs snapshot create img first
    mkdir view
}

# every_reader_works [OPTION...] IMAGE
every_reader_works() {
    equal "$(stratafs ls --snapshot first "$@" | xargs)" 'dir file link'
    stratafs cat --snapshot first "$@" dir/numbers | cmp - source/dir/numbers
    stratafs extract --snapshot first "$@" out
    diff -r source out
    rm -r out
    stratafs run --snapshot first "$@" view -- diff -r source view
    stratafs mount --snapshot first "$@" view
    diff -r source view
    stratafs unmount view
}

# Replaces the files at `mnt`, and writes every free block of 16 MiB.
churn() {
    rm -rf mnt/*
    for _ in 1 2 3; do
        head -c 6M /dev/urandom >mnt/churn
        stratafs sync mnt
    done
}

test_every_command_reads_beside_a_writer_that_comes_and_goes() {
    snapshotted
    mkdir steady
    stratafs mount --snapshot first img steady
    start_daemon
    churn
    every_reader_works img
    kill_daemon
    every_reader_works img
    umount mnt
    stratafs resize img 32M
    stratafs run img mnt -- sh -c 'echo later >mnt/file'
    diff -r source steady
    refused 'Read-only' touch steady/new
    fsck-stratafs img
}

test_a_user_who_cannot_write_the_image_reads_and_pins() {
    snapshotted
    let_nobody_mount
    chown 65534 view
    stratafs mount img mnt
    equal "$(as_nobody stratafs cat --snapshot first img file)" hello
    as_nobody stratafs mount --snapshot first img view
    refused "$PINNED" stratafs snapshot delete mnt first
    churn
    as_nobody diff -r source view
    as_nobody stratafs unmount view
    stratafs snapshot delete mnt first
}

test_the_refusal_of_live_files_names_the_way() {
    snapshotted
    stratafs mount img mnt
    local line waits=()
    for line in 'ls img' 'cat img file' 'extract img out' 'mount -r img view' 'run --throwaway img source -- true'; do
        # shellcheck disable=SC2086 # several words
        refused 'in use.*--snapshot' stratafs $line &
        waits+=($!)
    done
    for line in "${waits[@]}"; do wait "$line"; done
    refused "no snapshot 'other'" stratafs ls --snapshot other img
}

test_nothing_takes_a_pinned_snapshot_away() {
    small_volume
    stratafs snapshot create img earlier
    stratafs run img mnt -- cp source/dir/numbers mnt/more
    stratafs snapshot create img first
    mkdir view
    stratafs mount --foreground --snapshot first img view &
    local reader=$!
    eventually is_mounted view
    refused "$PINNED" stratafs snapshot delete img first
    refused "$PINNED" stratafs snapshot delete --force img first
    refused "$PINNED" stratafs snapshot rollback --delete-later --force img earlier
    refused "$PINNED" stratafs run img mnt -- stratafs snapshot delete --force mnt first
    refused 'in use by the reader' stratafs compact --force img
    refused 'in use by the reader' mkfs-stratafs --force img
    refused 'in use by the reader' mkfs-stratafs --force --from source img
    mkfs-stratafs --size 16M other
    refused 'in use by the reader' stratafs compact --force other img
    refused 'in use by the reader' stratafs fork --force other img

    # What leaves it alone goes on.
    stratafs compact img copy
    stratafs snapshot rollback img first
    stratafs snapshot delete img earlier
    cmp view/more source/dir/numbers

    printf X | dd of=img bs=1 seek="$(grep -abom 1 '^29999$' img | cut -d: -f1)" conv=notrunc status=none
    refused "not repaired, since $PINNED" fsck-stratafs --repair --force img
    kill -KILL "$reader"
    exits 137 wait "$reader"
    exits 1 fsck-stratafs --repair img
    stratafs snapshot delete img first
}

# Saves the numbers from 1, 2 and so on as `now`, for as long as the daemon lives.
keep_saving() {
    local round=0
    while ((round += 1)) && [[ ! -e stop ]]; do
        seq "$round" 20000 >mnt/numbers || return 0
        stratafs snapshot delete mnt now || true
        stratafs snapshot create mnt now || true
        head -c 300K /dev/urandom >mnt/churn || return 0
    done
}

# keep_reading [OPTION...]: a snapshot is whole, or is said to be gone.
keep_reading() {
    until [[ -e stop ]]; do
        stratafs cat "$@" --snapshot first img dir/numbers | cmp - source/dir/numbers
        if stratafs cat "$@" --snapshot now img numbers >got 2>said; then
            seq "$(head -n 1 got)" 20000 | cmp - got
            echo >>reads
        else
            contains "$(cat said)" "no snapshot 'now'|'now' is being deleted"
        fi
    done
}

# race [MEMBER]
race() {
    seed_random
    stratafs snapshot create ${1:+--member "$1"} img first
    keep_reading ${1:+--member "$1"} &
    local reader=$! rounds=4 saver
    ! is_long || rounds=200
    touch reads
    until ((rounds-- <= 0)) && [[ -s reads ]]; do
        start_daemon "$@"
        keep_saving 2>/dev/null &
        saver=$!
        sleep "0.$((RANDOM % 3 + 1))$((RANDOM % 10))"
        kill_daemon
        wait "$saver"
        umount mnt
        kill -0 "$reader"
    done
    touch stop
    wait "$reader"
    fsck-stratafs img "$@"
}

test_a_reader_races_a_writer_of_a_growing_image_that_deletes_snapshots_and_is_killed() {
    small_volume --compress
    race
}

test_a_reader_races_such_a_writer_of_a_span() {
    small_volume second
    race second
}

test_a_reader_on_another_host_needs_no_claim_and_never_gets_wrong_bytes() {
    snapshotted
    mkdir server a b
    mv img server
    bindfs server a
    bindfs -o kernel_cache,attr_timeout=1000 server b
    stratafs mount a/img mnt
    every_reader_works b/img
    echo newer >mnt/file
    stratafs snapshot create mnt second
    equal "$(stratafs cat --snapshot second b/img file)" newer

    # Its pin does not reach the writer.
    stratafs mount --snapshot first b/img view
    stratafs snapshot delete mnt first
    stratafs snapshot delete mnt second
    churn
    dd if=b/img iflag=nocache count=0 status=none
    refused 'Input/output error' cat view/dir/numbers
}

test_a_pin_does_not_let_a_writer_past_a_plain_flock() {
    snapshotted
    mkdir server a
    mv img server
    bindfs server a
    stratafs mount --snapshot first a/img view
    refused 'in use' flock --shared a/img stratafs snapshot create a/img second
    stratafs mount --heartbeat on a/img mnt
    not flock --nonblock a/img true
    refused "$PINNED" stratafs snapshot delete mnt first
}

guest_test_pins_reach_a_writer_on_nfs() {
    snapshotted
    mkdir a b second
    # Both mounts are one client to the server, which would let it keep the locks of `b` to itself.
    echo 0 >/proc/sys/fs/leases-enable
    mount -i -t nfs4 -o "$NFS_OPTIONS,nosharecache" 127.0.0.1:/ a
    mount -i -t nfs4 -o "$NFS_OPTIONS,nosharecache" 127.0.0.1:/ b
    cp img a/img

    # The writer comes first.
    stratafs mount --heartbeat off a/img mnt
    not flock --nonblock --shared b/img true
    # After a restart of the server, the client would ask for a flock again, over the pins.
    not grep FLOCK /proc/locks
    stratafs mount --foreground --snapshot first b/img view 2>reader.log &
    eventually is_mounted view
    refused "$PINNED" stratafs snapshot delete mnt first
    echo newer >mnt/file
    stratafs snapshot create mnt second
    equal "$(stratafs cat --snapshot second b/img file 2>&1)" newer
    stratafs snapshot delete mnt second
    stratafs unmount mnt

    # The reader comes first.
    refused 'in use by another program' flock --shared b/img stratafs mount a/img mnt
    refused 'in use by the reader' stratafs compact a/img
    stratafs mount a/img mnt
    refused 'b/img: in use' stratafs mount --heartbeat off b/img second
    not flock --nonblock --shared b/img true
    refused "$PINNED" stratafs snapshot delete mnt first
    diff -r source view
    stratafs unmount view
    equal "$(cat reader.log)" ''
    stratafs snapshot delete mnt first
    stratafs unmount mnt
    fsck-stratafs b/img
}
