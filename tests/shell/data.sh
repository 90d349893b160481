# shellcheck shell=bash disable=SC2317 # checks are called through `now_and_remounted`
# Ways to read and write a file, and its times.
# Also with -o writeback_cache

test_user_writes_and_truncates_through_a_new_file_of_mode_0444() {
    new_mount -o allow_other
    chmod 777 mnt
    as_nobody xfs_io -f -m 0444 -c 'pwrite -q -S 0x61 0 10000' -c 'truncate 3' mnt/file
    check() { equal "$(stat -c '%a %u' mnt/file) $(cat mnt/file)" '444 65534 aaa'; }
    now_and_remounted check
}

test_o_trunc_leaves_only_the_new_bytes() {
    new_mount
    head -c 1M /dev/urandom >mnt/committed
    remount
    head -c 1M /dev/urandom >mnt/dirty
    echo short | tee mnt/committed mnt/dirty
    check() { cmp <(cat mnt/committed mnt/dirty) <(printf 'short\nshort\n'); }
    now_and_remounted check
}

test_mtime_set_through_a_descriptor_outlasts_its_writes() {
    new_mount
    io mnt/file 'pwrite -q 0 100000' 'utimes 5 6 1000000000 123456789'
    check() { equal "$(stat -c '%s %.9Y' mnt/file)" '100000 1000000000.123456789'; }
    now_and_remounted check
}

test_atime_and_mtime_are_set_apart() {
    new_mount
    echo hello >mnt/file
    touch -m -d @1000.000000001 mnt/file
    touch -a -d @2000.000000002 mnt/file
    check() { equal "$(stat -c '%.9Y %.9X' mnt/file)" '1000.000000001 2000.000000002'; }
    now_and_remounted check
}

test_relatime_renews_only_an_atime_that_is_behind() {
    local start=$((EPOCHSECONDS - 1)) first
    new_mount
    mkdir mnt/directory
    echo hello >mnt/file
    touch -a -d @1000 mnt/file mnt/directory
    remount -o noatime
    cat mnt/file
    remount
    equal "$(stat -c %X mnt/file)" 1000
    # The kernel's clock for timestamps is coarse.
    sleep 0.05
    cat mnt/file
    ls mnt/directory
    between "$start" "$(stat -c %X mnt/file)" "$EPOCHSECONDS"
    between "$start" "$(stat -c %X mnt/directory)" "$EPOCHSECONDS"
    first=$(stat -c %x mnt/file)
    remount
    cat mnt/file
    equal "$(stat -c %x mnt/file)" "$first"
}

test_birth_time_never_changes() {
    local start=$((EPOCHSECONDS - 1)) born
    new_mount
    touch mnt/file
    between "$start" "$(stat -c %W mnt/file)" "$EPOCHSECONDS"
    born=$(stat -c %w mnt/file)
    echo hello >mnt/file
    touch -d @1000 mnt/file
    mv mnt/file mnt/moved
    check() { equal "$(stat -c %w mnt/moved)" "$born"; }
    now_and_remounted check
}

test_shared_mapping_agrees_with_read_and_write() {
    new_mount
    for file in expected mnt/file; do
        io "$file" 'truncate 100001' 'mmap -rw 0 100001' 'mwrite -S 0x61 10 90000' \
            'pwrite -q -S 0x62 5000 5000' 'mread -v 4990 20' 'msync -s 0 100001' \
            'mwrite -S 0x63 9000 91001' 'pread -qv 8990 20' >"${file##*/}.seen"
    done
    cmp expected.seen file.seen
    check() { cmp expected mnt/file; }
    now_and_remounted check
}

test_appends_from_several_processes_are_all_whole() {
    local writers=()
    new_mount
    for name in a b c d; do
        for ((line = 0; line < 1000; line++)); do echo "$name $line"; done >>mnt/log &
        writers+=($!)
    done
    for writer in "${writers[@]}"; do wait "$writer"; done
    check() { cmp <(sort -s -k1,1 mnt/log) <(printf '%s\n' {a..d}\ {0..999}); }
    now_and_remounted check
}

test_o_direct_agrees_with_cached_reads_and_writes() {
    head -c 3M /dev/urandom >expected
    new_mount
    dd if=expected of=mnt/file bs=1M oflag=direct status=none
    cmp expected mnt/file
    for file in expected mnt/file; do io "$file" 'pwrite -q -S 0x61 100 10000'; done
    io expected 'pwrite -q -S 0x62 8k 8k'
    io mnt/file 'pwrite -q -S 0x62 8k 8k' -- -d
    check() {
        cmp expected mnt/file
        dd if=mnt/file bs=64k iflag=direct status=none | cmp expected -
    }
    now_and_remounted check
}

test_o_sync_o_dsync_and_msync_survive_a_kill() {
    head -c 100000 /dev/zero | tr '\0' a >expected
    for way in sync dsync msync; do
        start_daemon ${VARIANT:+-o "$VARIANT"} --commit 1000
        case $way in
        msync) io "mnt/$way" 'truncate 100000' 'mmap -rw 0 100000' 'mwrite -S 0x61 0 100000' 'msync -s 0 100000' ;;
        *) dd if=expected of="mnt/$way" bs=7000 oflag="$way" status=none ;;
        esac
        kill_daemon
        stratafs run img mnt -- cmp expected "mnt/$way"
    done
    fsck-stratafs img
}

test_locks_exclude_others_until_released() {
    new_mount
    touch mnt/file
    ln mnt/file mnt/link
    exits 1 flock mnt/file flock -n mnt/link true
    flock -s mnt/file flock -sn mnt/link true
    refused 'temporarily unavailable' probe lock mnt/file probe lock mnt/link true
    flock -n mnt/file probe lock mnt/file true
}

test_statfs_counts_data_that_has_no_blocks_yet() {
    local free
    new_mount --commit 1000 --dirty-ratio 100
    equal "$(stat -f -c '%S %l' mnt)" '4096 255'
    between 60000 "$(stat -f -c %b mnt)" 65536
    free=$(free_blocks)
    head -c 20M /dev/urandom >mnt/file
    check() {
        between 5120 $((free - $(free_blocks))) 5500
        between 40960 "$(stat -c %b mnt/file)" 41500
    }
    now_and_remounted check
}

# bytes_kept SOURCE COPY: counts those in equal blocks. Where the copy differs, it must have zeros.
bytes_kept() {
    python3 -c 'import sys
source, copy = (open(name, "rb") for name in sys.argv[1:])
kept = 0
while got := copy.read(4096):
    wanted = source.read(4096)
    assert wanted.startswith(got.rstrip(b"\0")), f"wrong bytes before {copy.tell()}"
    kept += len(got) * (got == wanted)
print(kept)' "$@"
}

test_full_image_keeps_what_it_accepted_and_gives_all_back() {
    local free accepted
    head -c 64M /dev/urandom >data
    SIZE=64M new_mount
    free=$(free_blocks)
    exec 7>mnt/file
    exits 1 dd if=data bs=100000 >&7 2>said
    contains "$(cat said)" 'No space left'
    if [[ $VARIANT == writeback_cache ]]; then
        # The kernel accepts what it likes, and reports the loss at `close` or `fsync`. Its writes
        # are served side by side, so an early one may be among those that find no room.
        exec 7>&-
        remount
        accepted=$(bytes_kept data mnt/file)
    else
        contains "$(cat said)" 'error writing'
        sync mnt/file
        exec 7>&-
        accepted=$(sed -n 's/ bytes .*//p' said)
        equal "$(stat -c %s mnt/file)" "$accepted"
        remount
        cmp -n "$accepted" data mnt/file
    fi
    between $((free * 4096 * 95 / 100)) "$accepted" $((free * 4096))
    rm mnt/file
    eventually has_free_blocks $((free - 4))
    remount
}

test_a_last_write_that_only_partly_fits_is_an_error() {
    SIZE=16M new_mount
    # The file's pointers leave no room for the last few blocks.
    refused 'No space left' dd if=/dev/zero of=mnt/file bs=$(($(free_blocks) * 4096)) count=1 conv=fsync status=none
}
