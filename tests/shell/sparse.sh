# shellcheck shell=bash disable=SC2317 # checks are called through `now_and_remounted`
# Holes, fallocate and copy_file_range.
# Also with -o writeback_cache

# has_layout FILE PATTERN: matches the offsets at which data and holes begin.
has_layout() {
    local pattern=$2
    # Pages that the kernel still holds must never pass for a hole, so then there are no holes.
    [[ $VARIANT != writeback_cache ]] || pattern="DATA 0 HOLE $(stat -c %s "$1")"
    contains "$(io "$1" 'seek -a -r 0' | tail -n +2 | xargs)" "^$pattern\$"
}

test_seek_finds_a_byte_that_was_just_written_in_a_hole() {
    local middle=$((128 << 20))
    new_mount --commit 1000
    io mnt/file 'truncate 256m' "pwrite -q $((middle + 77)) 1"
    check() {
        has_layout mnt/file "HOLE 0 DATA $middle HOLE $((middle + 4096))"
        between 8 "$(stat -c %b mnt/file)" 32
    }
    now_and_remounted check
}

test_a_sparse_copy_stays_sparse() {
    new_mount
    io mnt/file 'pwrite -q 0 4k' 'pwrite -q 16m 8k' 'truncate 32m'
    cp mnt/file mnt/copy
    check() {
        has_layout mnt/copy "DATA 0 HOLE 4096 DATA $((16 << 20)) HOLE $(((16 << 20) + 8192))"
        between 24 "$(stat -c %b mnt/copy)" 64
        cmp mnt/file mnt/copy
    }
    now_and_remounted check
}

test_fallocate_reserves_zeros_with_or_without_the_size() {
    local free
    new_mount
    free=$(free_blocks)
    io mnt/grown 'falloc 0 8m'
    io mnt/kept 'falloc -k 0 8m'
    check() {
        equal "$(stat -c %s mnt/grown mnt/kept | xargs)" "$((8 << 20)) 0"
        between 16384 "$(stat -c %b mnt/grown)" 16600
        between 16384 "$(stat -c %b mnt/kept)" 16600
        between 4096 $((free - $(free_blocks))) 4300
        cmp -n 8M mnt/grown /dev/zero
    }
    now_and_remounted check
    rm mnt/grown mnt/kept
    eventually has_free_blocks $((free - 4))
}

test_reserved_space_can_be_written_on_a_full_image() {
    head -c 8M /dev/urandom >data
    SIZE=64M new_mount
    fallocate -l 8M mnt/file
    refused 'No space left' fallocate -l 1G mnt/filler
    not dd if=/dev/zero of=mnt/filler bs=64k count=1024 conv=fsync
    dd if=data of=mnt/file bs=64k conv=notrunc,fsync
    remount
    cmp data mnt/file
}

test_punching_and_zeroing_change_only_their_range() {
    head -c 1M /dev/urandom >expected
    new_mount
    cp expected mnt/committed
    remount
    cp expected mnt/dirty
    io expected 'pwrite -q -S 0 1000 500000' 'pwrite -q -S 0 1000000 100000'
    for file in mnt/committed mnt/dirty; do
        io "$file" 'fpunch 1000 500000' 'fzero 1000000 100000' 'fzero -k 2m 4k' 'fpunch 3m 1m'
    done
    check() {
        for file in mnt/committed mnt/dirty; do
            has_layout "$file" 'DATA 0 HOLE 4096 DATA 499712 .*'
            between 1100 "$(stat -c %b "$file")" 1300
            cmp expected "$file"
        done
    }
    now_and_remounted check
}

test_collapsing_and_inserting_are_refused() {
    new_mount
    io mnt/file 'pwrite -q 0 16k'
    refused 'not supported' io mnt/file 'fcollapse 0 4k'
    refused 'not supported' io mnt/file 'finsert 0 4k'
}

# Prints the bytes that the daemon has received and read.
daemon_input() {
    sed -n 's/^rchar: //p' "/proc/$DAEMON/io"
}

test_copy_file_range_copies_inside_the_daemon() {
    local before
    head -c 8M /dev/urandom >data
    { head -c 77 /dev/zero && tail -c +1001 data; } >expected
    start_daemon ${VARIANT:+-o "$VARIANT"}
    cp data mnt
    before=$(daemon_input)
    io mnt/copy 'copy_range -s 1000 -d 77 -l 9m mnt/data'
    between 0 $(($(daemon_input) - before)) $((1 << 20))
    check() { cmp expected mnt/copy; }
    now_and_remounted check
}
