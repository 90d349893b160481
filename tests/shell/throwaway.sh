# shellcheck shell=bash
# Writable mounts whose changes go to a nameless file.

# `img`, a copy of it called `before`, and an empty TMPDIR.
shared_image() {
    small_volume "$@"
    stratafs snapshot create img first
    cp img before
    mkdir scratch
    mount -t tmpfs -o size=8M scratch scratch
    export TMPDIR=$PWD/scratch
}

nothing_is_left() {
    cmp img before
    equal "$(ls -A scratch)" ''
    eventually is_scratch_empty
}

is_scratch_empty() {
    [[ $(stat -f -c %b scratch) == "$(stat -f -c %f scratch)" ]]
}

test_many_at_once_each_see_only_their_own_changes() {
    shared_image --compress
    local job
    for job in 1 2 3 4; do
        mkdir "at$job"
        stratafs mount --throwaway --heartbeat on img "at$job"
        echo $job >>"at$job/file"
        rm -r "at$job/dir"
    done
    equal "$(stratafs cat img file)" hello
    for job in 1 2 3 4; do
        equal "$(xargs <"at$job/file")" "hello $job"
        stratafs unmount "at$job"
    done
    stratafs run -o throwaway img mnt -- diff -r source mnt
    nothing_is_left
}

test_a_kill_leaves_nothing() {
    shared_image
    start_daemon --throwaway
    head -c 2M /dev/urandom >mnt/large
    stratafs snapshot create mnt own
    not is_scratch_empty
    kill_daemon
    nothing_is_left
}

test_a_user_needs_no_right_to_write_the_image() {
    shared_image
    let_nobody_mount
    equal "$(as_nobody stratafs run --throwaway -o fakeroot img mnt -- sh -c 'echo mine >mnt/file; cat mnt/file' 2>&1)" mine
    refused 'set TMPDIR' as_nobody env "TMPDIR=$PWD/source" stratafs run --throwaway img mnt -- true
    nothing_is_left
}

test_one_of_a_snapshot_runs_beside_a_writer_and_pins_it() {
    shared_image
    mkdir view
    stratafs mount --throwaway --snapshot first img view
    stratafs mount img mnt
    rm -r mnt/*
    refused 'in use by a reader' stratafs snapshot delete mnt first
    diff -r source view
    echo mine >view/file
    stratafs unmount view
    stratafs snapshot delete mnt first
}

test_one_of_the_live_files_keeps_writers_off() {
    shared_image
    stratafs mount --throwaway img mnt
    refused 'in use' stratafs snapshot create img second
    refused 'changes are thrown away' stratafs fork mnt new
    stratafs unmount mnt
    refused 'not both' stratafs mount --throwaway --read-only img mnt
    nothing_is_left
}

test_one_of_a_fork_on_shared_storage_writes_neither_image() {
    shared_image
    stratafs fork img new
    cp img before
    cp new fork-before
    mkdir view
    bindfs . view
    stratafs run --throwaway view/new mnt -- sh -c 'diff -r source mnt && rm -r mnt/* && stratafs sync mnt'
    cmp new fork-before
    nothing_is_left
}

test_a_full_tmpdir_is_reported_and_leaves_nothing() {
    shared_image
    start_daemon --throwaway
    refused 'No space' dd if=/dev/urandom of=mnt/large bs=1M count=12 conv=fsync status=none
    cmp mnt/link source/link
    kill_daemon
    nothing_is_left
}
