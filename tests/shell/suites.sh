# shellcheck shell=bash
# pjdfstest, fsx, and random load from several processes.

# new_volume [OPTION...]: as `new_mount`, but on the files of a directory `base` if there is one.
new_volume() {
    if [[ -d base ]]; then
        mkfs-stratafs --compress --from base img
        stratafs mount "$@" img mnt
    else
        new_mount "$@"
    fi
}

# pjdfstest_passes SUMMARY ALLOW_REMOUNT [PATTERN]
pjdfstest_passes() {
    local status=0
    cat >pjdfstest.toml <<END
# Every feature that Linux has.
[features]
posix_fallocate = {}
rename_ctime = {}
utime_now = {}
utimensat = {}

[settings]
naptime = 0.02
allow_remount = $2

[dummy_auth]
entries = [["daemon", "daemon"], ["bin", "bin"]]
END
    PATH=$PWD/bin:$PATH NO_COLOR=1 pjdfstest -c pjdfstest.toml -p "$PWD/mnt" -s "$PWD/other" "${@:3}" \
        &>said || status=$?
    grep -Ev ' ok$|^ +([0-9]+:|at) |^$' said
    equal "$status" 0
    contains "$(tail -n 1 said)" "$1"
}

run_pjdfstest() {
    mkdir bin other
    mount -t tmpfs other other
    # Without -i, mount(8) hands a remount to mount.fuse3, which would start another daemon.
    printf '#!/bin/sh\nexec %s -i "$@"\n' "$(command -v mount)" >bin/mount
    chmod +x bin/mount
    new_volume -o allow_other,dev,suid "$@"
    # The cases that remount need a process of their own: after the others the mount is busy, on
    # ext4 too. One case is never run, because the C library knows no LINK_MAX for FUSE.
    pjdfstest_passes ' 0 failed, 0 skipped, 13 passed' true erofs
    pjdfstest_passes ' 0 failed, 14 skipped, 384 passed' false
    remount
}

test_pjdfstest() {
    run_pjdfstest
}

test_pjdfstest_with_writeback_cache() {
    run_pjdfstest -o writeback_cache
}

test_pjdfstest_on_a_compressed_volume() {
    mkdir base
    seq 30000 >base/file
    run_pjdfstest
    cmp base/file mnt/file
}

# run_fsx FILE_SIZE [OPTION...]
run_fsx() {
    local round rounds=1
    # fsx never unmaps what it has read, so one long run would crawl and then run out of mappings.
    if is_long; then rounds=100; fi
    seed_random
    {
        # fsx would otherwise call fallocate with no length, which every Linux filesystem refuses.
        printf 'flen = %s\n[opsize]\nmin = 1\n[weights]\n' "$1"
        printf '%s = 10\n' read write mapread mapwrite
        printf '%s = 1\n' close_open invalidate truncate fsync fdatasync posix_fallocate punch_hole \
            sendfile posix_fadvise copy_file_range
    } >fsx.toml
    new_volume "${@:2}"
    for ((round = 0; round < rounds; round++)); do
        fsx -f fsx.toml -N 10000 -S $((STRATAFS_SEED + round)) -P . mnt/file
    done
    cp mnt/file expected
    remount
    cmp expected mnt/file
}

test_fsx() {
    run_fsx $((256 << 10))
}

# The file must be larger than the cache, or nothing would be evicted.
test_fsx_with_a_small_clock_cache() {
    run_fsx $((8 << 20)) --cache clock --cache-size 2M
}

test_fsx_with_a_small_lru_cache() {
    run_fsx $((8 << 20)) --cache lru --cache-size 2M
}

test_fsx_with_writeback_cache() {
    run_fsx $((256 << 10)) -o writeback_cache
}

# fsx begins by emptying its file, whose blocks the other one shares.
test_fsx_on_a_compressed_volume() {
    mkdir base
    seq 30000 | tee base/file >base/twin
    run_fsx $((256 << 10))
    cmp base/twin mnt/twin
}

run_processes() {
    local seconds=3 free workers=()
    if is_long; then seconds=600; fi
    seed_random
    SIZE=1G new_mount --cache-size 8M --commit 0.2 "$@"
    free=$(free_blocks)
    for _ in 1 2 3 4; do
        local seed=$RANDOM
        timeout $((seconds + 30)) probe churn mnt "$seed" "$seconds" >>counts &
        workers+=($!)
    done
    for worker in "${workers[@]}"; do wait "$worker"; done
    equal "$(grep -c '^[1-9][0-9]* done' counts)" 4
    remount
    find mnt -mindepth 1 -delete
    remount
    equal "$(stratafs info --json mnt | jq .files)" 1
    between $((free - 8)) "$(free_blocks)" "$free"
}

test_processes_at_random_leak_nothing() {
    run_processes
}

test_processes_at_random_leak_nothing_with_writeback_cache() {
    run_processes -o writeback_cache
}
