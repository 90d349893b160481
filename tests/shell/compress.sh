# shellcheck shell=bash
# mkfs-stratafs --compress, and images that grow as they are written to.

# shellcheck source=/dev/null
source "$PROJECT/tests/packing.sh"
# shellcheck source=/dev/null
source "$PROJECT/tests/trees.sh"

# compressed_image [ARGUMENT...]: `img` with the files of a new `src`.
compressed_image() {
    text_tree
    mkfs-stratafs --compress --from src "$@" img
}

# both COMMAND: runs it in `src` and in `mnt`.
both() {
    (cd src && eval "$1")
    (cd mnt && eval "$1")
}

same_files() {
    diff -r src mnt
}

# like_a_plain_pack SOURCE: `mnt` shows it compressed, and `plain` shows the same.
like_a_plain_pack() {
    ! is_mounted plain || stratafs unmount plain
    mkdir -p plain
    mkfs-stratafs --force --from "$1" plain.img
    stratafs mount --read-only plain.img plain
    pack --compress --from "$1"
    identical_trees plain mnt
    diff -a <(find plain -printf '%P %i %b\n' | sort) <(find mnt -printf '%P %i %b\n' | sort)
}

# log_blocks IMAGE: prints the length of the intent log that its newer root names.
log_blocks() {
    local root=$((3 * 4096))
    (($(word "$1" $((root + 32))) > $(word "$1" $((root + 4096 + 32))))) || root=$((root + 4096))
    echo $(($(word "$1" $((root + 64))) - $(word "$1" $((root + 56)))))
}

test_every_compression_gives_the_files_back() {
    local flag name most
    text_tree
    while read -r flag name most; do
        pack "$flag" --from src
        same_tree src mnt
        equal "$(fact compression img)" "$name"
        between 128 "$(length img)" "$most"
    done <<'END'
--compress zstd:9 400
--compress=zstd zstd:9 400
--compress=zstd:1 zstd:1 600
--compress=zstd:22 zstd:22 400
--compress=lz4 lz4 900
END
    stratafs unmount mnt
    # The flag never takes the next word for its value.
    mkfs-stratafs --from src --compress lz4
    equal "$(fact compression lz4)" zstd:9
    mkdir nothing
    pack --compress --from nothing
    same_tree nothing mnt
}

test_a_bad_compression_is_refused() {
    local value
    mkdir src
    for value in '' gzip ZSTD zstd: zstd:0 zstd:23 zstd:-1 zstd:256 zstd:1:2 lz4:1 none; do
        not_packed 'give zstd, zstd:LEVEL with a level from 1 to 22, or lz4' "--compress=$value" --from src
    done
    not_packed 'required.*--from' --compress --size 16M
}

test_every_source_gives_the_tree_of_a_plain_pack() {
    mkdir src
    (cd src && make_varied_tree)
    like_a_plain_pack src
    identical_trees src mnt
    tar -C src -H pax --xattrs --xattrs-include='*' --acls -S -cf a.tar .
    like_a_plain_pack a.tar
    gzip -1 <a.tar | pack --compress=lz4 --from -
    identical_trees src mnt
}

test_replaced_members_and_odd_sizes_pack_as_they_do_plainly() {
    export SOURCE_DATE_EPOCH=1700000000
    craft a.tar '
big = lambda text: text * 9000
add("twice", big(b"first")); add("other", type=LNKTYPE, linkname="twice"); add("twice", big(b"2"))
add("to-tiny", big(b"a")); add("to-tiny", b"tiny")
add("to-empty", big(b"b")); add("to-empty")
add("to-big", b"tiny"); add("to-big", big(b"c"))
add("to-dir", big(b"d")); add("to-dir/below", big(b"e"))
add("to-link", big(b"f")); add("to-link", type=SYMTYPE, linkname="x" * 900)
add("to-hole", big(b"g")); add("to-hole", pax_headers={"GNU.sparse.size": "90000", "GNU.sparse.map": "90000,0"})
add("was-dir/deep/er", big(b"h")); add("was-dir", big(b"i"))
add("pieces", b"abcd", pax_headers={"GNU.sparse.size": "20000", "GNU.sparse.map": "5,1,9,1,8191,2"})
add("zeros", bytes(20000)); add("ends-in-zeros", b"j" + bytes(9000))
add("noted", big(b"k"), pax_headers={"SCHILY.xattr.user.a": "v" * 3000})
for size in (1, 63, 64, 65, 127, 128, 129, 4095, 4096, 4097, 128 << 12, (128 << 12) + 1):
    add(f"size-{size}", b"z" * size)'
    like_a_plain_pack a.tar
    equal "$(head -c 5 mnt/other)$(head -c 1 mnt/twice)$(cat mnt/to-tiny mnt/to-empty)" first2tiny
}

test_equal_files_and_blocks_are_stored_once_and_change_apart() {
    local once
    mkdir src
    noise src/a 1M
    pack --compress --from src
    once=$(length img)
    cp src/a src/b
    { tail -c 512K src/a && head -c 256K src/a && echo end; } >src/c
    pack --compress --from src
    between "$once" "$(length img)" $((once + 16))
    remount
    both 'echo changed | dd of=b bs=1 seek=5000 conv=notrunc status=none; rm a'
    now_and_remounted same_files
}

test_files_that_do_not_compress_grow_by_under_4_percent() {
    mkdir src
    head -c $((160 * 50000)) /dev/urandom | split -b 50000 - src/
    pack --compress --from src
    between 8000000 "$(stat -c %s img)" 8320000
    same_files
}

test_the_same_input_gives_the_same_bytes_on_any_number_of_cores() {
    local flag pack=(mkfs-stratafs --force --uuid 0e5f6a52-8d1c-4c8e-9a55-3f2b7c9d1e04 --from src) core
    core=$(taskset -cp $$ | grep -o '[0-9]*$')
    text_tree
    noise src/noise 3M
    for flag in --compress --compress=lz4; do
        SOURCE_DATE_EPOCH=1700000000 "${pack[@]}" $flag first
        SOURCE_DATE_EPOCH=1700000000 "${pack[@]}" $flag --heartbeat on second
        SOURCE_DATE_EPOCH=1700000000 taskset -c "$core" "${pack[@]}" $flag third
        cmp first second
        cmp first third
    done
}

test_packing_needs_no_room_for_the_plain_data_and_leaves_nothing() {
    mkdir src small
    mount -t tmpfs -o size=2M small small
    seq -f %0999.0f 12000 >src/large
    TMPDIR=$PWD/small mkfs-stratafs --compress --from src small/img
    equal "$(ls -A small)" img
    stratafs cat small/img large | cmp - src/large
    tar -cf - src | head -c 1M >cut.tar || true
    TMPDIR=$PWD/small not_packed 'src/large: the archive is cut off' --compress --from cut.tar
    equal "$(ls -A small)" img

    TMPDIR=$PWD/absent not_packed 'absent.*No such file.*TMPDIR' --compress --from src
    not cp src/large small/filler
    TMPDIR=$PWD/small not_packed 'small.*No space left' --compress --from src
    rm small/*
    noise src/noise 3M
    refused 'small/img: .*No space left' mkfs-stratafs --compress --from src small/img
    equal "$(ls -A small)" ''
}

test_a_signal_leaves_no_compressed_image() {
    mkdir out
    head -c 12M /dev/zero >big
    tar -cf a.tar big
    mkfifo pipe
    mkfs-stratafs --compress --from pipe out/img &
    exec 3>pipe
    head -c 10M a.tar >&3
    kill -TERM $!
    exits 143 wait $!
    equal "$(ls -A out)" ''
}

test_a_terminal_shows_progress() {
    text_tree
    contains "$(TERM=xterm script -qec 'mkfs-stratafs --compress --from src img' /dev/null)" 'iB'
    equal "$(mkfs-stratafs --compress --from src quiet 2>&1)" ''
}

test_a_given_size_bounds_the_volume_until_it_is_resized() {
    compressed_image --size 16M
    equal "$(fact size img)" $((16 << 20))
    between 128 "$(length img)" 400
    noise data 17M
    stratafs mount img mnt
    refused 'No space left' cp data mnt/
    remount
    between 14000 "$(length img)" 16384
    stratafs resize mnt 64M
    cp data mnt/
    stratafs unmount mnt
    stratafs resize img 2T
    fsck-stratafs img
    equal "$(fact size img) $(log_blocks img)" "$((2 << 40)) 1024"
    between 17000 "$(length img)" 48000
    stratafs cat img data | cmp - data
    stratafs cat img large | cmp - src/large

    not_packed 'at least 16 MiB' --compress --size 1M --from src
    mv data src/
    not_packed 'out/img: the files do not fit in its 16 MiB' --compress=lz4 --size 16M --from src
}

test_the_files_of_the_base_can_be_changed_in_every_way() {
    local at
    seed_random
    compressed_image
    stratafs mount --cache-size 2M img mnt
    for _ in {1..20}; do
        at=$((RANDOM * 30))
        both "seq $((RANDOM % 3000)) | dd of=large oflag=seek_bytes seek=$at conv=notrunc status=none"
    done
    both 'fallocate -p -o 5000 -l 20000 large; truncate -s 1000 dir/aa; truncate -s 90000 dir/aa dir/ab
        echo more >>dir/ac; mv dir/ad dir/ae; ln dir/af link; rm dir/ag; mv dir moved; seq 9000 >>tiny'
    now_and_remounted same_files
    rm -r mnt/*
    remount
    equal "$(fact files mnt)" 1
}

test_the_log_is_replayed_after_a_kill() {
    compressed_image
    start_daemon --commit 600
    both 'echo one | dd of=large bs=1 seek=5000 conv=notrunc,fsync status=none'
    both 'echo two | dd of=large bs=1 seek=90000 conv=notrunc,fsync status=none'
    between 1 "$(counter tree.logged_syncs)" 2
    kill_daemon
    fsck-stratafs img
    stratafs cat img large | cmp - src/large
    stratafs mount img mnt
    now_and_remounted same_files
}

test_snapshots_keep_the_base_and_roll_back() {
    compressed_image
    stratafs snapshot create img packed
    stratafs mount img mnt
    rm -r mnt/dir
    echo changed | dd of=mnt/large conv=notrunc status=none
    stratafs snapshot create mnt later
    remount
    same_tree src mnt/.snapshots/packed
    stratafs snapshot delete mnt later
    stratafs unmount mnt
    stratafs snapshot rollback img packed
    stratafs snapshot delete img packed
    fsck-stratafs img
    stratafs mount img mnt
    same_tree src mnt
}

test_ls_cat_and_extract_read_it_with_no_mount() {
    compressed_image
    chmod 444 img
    equal "$(as_nobody stratafs ls img | xargs)" 'dir large tiny'
    as_nobody stratafs cat img large | cmp - src/large
    stratafs extract img out
    same_tree src out
    stratafs extract img - | gnu_untar untarred
    same_tree src untarred
}

test_the_frames_may_lie_across_a_span() {
    text_tree
    noise src/noise 3M
    truncate -s 1M a b
    mkfs-stratafs --compress --from src a b c
    equal "$(length a) $(length b)" '1024 1024'
    noise data 17M
    stratafs run c a b mnt -- cp data mnt/
    mv data src/
    fsck-stratafs b c a
    stratafs run b a c mnt -- diff -r src mnt
}

test_an_added_member_takes_the_growth_over() {
    local before
    compressed_image
    stratafs add-member --size 4M img more
    before=$(length img)
    noise src/data 6M
    stratafs run more img mnt -- cp src/data mnt/
    equal "$(length img)" "$before"
    between 6144 "$(length more)" 16384
    fsck-stratafs img more
    stratafs run img more mnt -- diff -r src mnt
}

# is_only_read IMAGE: it mounts read-only, and says why.
is_only_read() {
    stratafs mount "$1" mnt 2>said
    contains "$(cat said)" 'cannot grow here, so the volume is read-only'
    refused 'Read-only' touch mnt/new
    same_files
    stratafs unmount mnt
}

# fills_up IMAGE: it has under 12 MiB. A write that does not fit is refused, and the rest is kept.
fills_up() {
    noise data 12M
    stratafs mount "$1" mnt
    between 512 "$(stat -f -c %a mnt)" 3072
    refused 'No space left' cp data mnt/
    cp mnt/data kept
    stratafs unmount mnt
    fsck-stratafs "$1"
    between 2048 "$(length kept)" 12288
    stratafs cat "$1" data | cmp - kept
    stratafs run "$1" mnt -- sh -c 'rm mnt/data && echo room >mnt/new && cmp src/large mnt/large'
}

test_an_export_is_written_as_far_as_it_has_room() {
    compressed_image
    cp img larger
    truncate -s 12M larger
    serve_file img
    serve_file larger
    is_only_read 'nbd+unix:///?socket=img.sock'
    fills_up 'nbd+unix:///?socket=larger.sock'
    truncate -s 20M blank
    serve_file blank
    mkfs-stratafs --compress --from src 'nbd+unix:///?socket=blank.sock'
    stratafs run 'nbd+unix:///?socket=blank.sock' mnt -- cp -r mnt/dir mnt/copy
    stratafs run blank mnt -- diff -r src/dir mnt/copy
}

test_a_block_device_is_written_as_far_as_it_has_room() {
    compressed_image
    loop_device img
    is_only_read "$DEVICE"
    truncate -s 12M img
    losetup --set-capacity "$DEVICE"
    fills_up "$DEVICE"
    truncate -s 20M img
    losetup --set-capacity "$DEVICE"
    mkfs-stratafs --force --compress=lz4 --from src "$DEVICE"
    equal "$(fact size "$DEVICE")" $((20 << 20))
    stratafs run "$DEVICE" mnt -- diff -r src mnt
}

test_the_image_grows_no_further_than_ulimit_allows() {
    text_tree
    (ulimit -f 12288 && mkfs-stratafs --compress --from src img)
    (ulimit -f 1024 && mkfs-stratafs empty)
    (ulimit -f 1024 && is_only_read img)
    (ulimit -f 12288 && fills_up img)
    mv data src/
    (ulimit -f 12288 && not_packed 'out/img: .*do not fit in .*12 MiB' --compress --from src)
}

test_it_grows_under_a_heartbeat() {
    compressed_image --heartbeat on
    noise src/data 6M
    stratafs run --heartbeat on img mnt -- cp src/data mnt/
    is_idle img
    fsck-stratafs img
    stratafs run --heartbeat on img mnt -- diff -r src mnt
}

test_the_file_grows_with_what_is_in_use_and_not_with_churn() {
    compressed_image
    stratafs run -o noatime img mnt -- diff -r src mnt
    # A writer's log lies in a hole until it is needed.
    between 128 "$(du -k img | cut -f 1)" 400
    noise data 2M
    stratafs mount img mnt
    for _ in {1..20}; do
        cp data mnt/data
        stratafs sync mnt
    done
    remount
    # That is the log, two versions of the data, and some slack.
    between 2048 "$(length img)" 14000
    cmp data mnt/data
}

test_an_empty_image_with_no_size_grows() {
    mkfs-stratafs --label roomy img
    equal "$(fact size img) $(fact compression img) $(fact label img)" "$((1 << 40)) null roomy"
    between 128 "$(length img)" 256
    fsck-stratafs img
    refused 'already holds' mkfs-stratafs img
    noise data 20M
    start_daemon
    between 1000 "$(df -BG --output=avail mnt | tail -n 1 | tr -dc 0-9)" 1024
    cp data mnt/
    stratafs sync mnt
    kill_daemon
    between 20480 "$(length img)" 32768
    fsck-stratafs img
    stratafs cat img data | cmp - data
}

test_formatting_an_image_that_grows_again_needs_no_size() {
    mkfs-stratafs img
    mkfs-stratafs --force --label again img
    equal "$(fact size img) $(fact label img)" "$((1 << 40)) again"
    stratafs run img mnt -- touch mnt/file
    mkfs-stratafs --force img
    equal "$(fact size img) $(fact files img)" "$((1 << 40)) 1"
}

test_the_size_of_the_log_follows_that_of_the_volume() {
    local blocks
    mkfs-stratafs --size 16M img
    equal "$(log_blocks img)" 64
    stratafs resize img 128M
    equal "$(log_blocks img)" 256
    stratafs run img mnt -- stratafs resize mnt 1G
    equal "$(log_blocks img)" 1024
    fsck-stratafs img

    mkdir src
    head -c 48M /dev/zero >src/large
    mkfs-stratafs --from src grown
    blocks=$(($(fact size grown) / 4096))
    equal "$(log_blocks grown)" $((blocks / 128))
    fsck-stratafs grown
    mkfs-stratafs --compress --from mnt compressed
    equal "$(log_blocks compressed)" 1024
}

test_info_shows_the_stored_and_the_plain_size() {
    local sizes='{compression, stored_bytes, plain_bytes, reclaimable_bytes}'
    compressed_image
    equal "$(fact stored_bytes img) $(fact reclaimable_bytes img)" "$(stat -c %s img) 0"
    between $((960 << 10)) "$(fact plain_bytes img)" $((1100 << 10))
    contains "$(stratafs info img | xargs)" 'compress zstd:9 stored [0-9.]+ KiB plain [0-9.]+ .iB compact could free'
    equal "$(stratafs run -r img mnt -- stratafs info --json mnt | jq "$sizes")" \
        "$(stratafs info --json img | jq "$sizes")"
    stratafs run img mnt -- rm mnt/large
    between 0 "$(fact plain_bytes img)" $((200 << 10))
    equal "$(fact stored_bytes img)" "$(stat -c %s img)"
}

test_stats_count_frames_and_the_cache_size_bounds_them() {
    mkdir src
    seq -f %0999.0f 8000 >src/large
    mkfs-stratafs --compress --from src img
    stratafs mount --cache-size 4M img mnt
    same_files
    between 16 "$(counter compressed.misses)" 100
    between 1 "$(counter compressed.hits)" 10000
    between 0 "$(counter compressed.read_ahead)" "$(counter compressed.misses)"
    between 8000000 "$(counter compressed.plain_bytes)" 50000000
    between 1 "$(counter compressed.stored_bytes)" 500000
    between 1 "$(counter compressed.cached_bytes)" $((2 << 20))
    contains "$(stratafs stats mnt)" '^compressed +hits +[0-9]+$'
    # On a busy machine, the reader may get to every frame before the threads that load ahead.
    for _ in {1..20}; do
        remount
        same_files
        (($(counter compressed.read_ahead) == 0)) || break
    done
    between 1 "$(counter compressed.read_ahead)" "$(counter compressed.misses)"
}

test_a_damaged_frame_costs_only_the_files_in_it() {
    local offset
    text_tree
    # The first line of a frame is stored as it is, which shows where to spoil the frame.
    mv src/large large
    { echo the-first-line && cat large; } >src/large
    mkfs-stratafs --compress=lz4 --from src img
    offset=$(offsets img the-first-line)
    printf '\xff%.0s' {1..20000} | dd of=img oflag=seek_bytes seek="$offset" conv=notrunc status=none
    stratafs mount img mnt 2>/dev/null
    refused 'Input/output error' cat mnt/large
    diff -r -x large src mnt
    cmp -i 512K src/large mnt/large
    stratafs unmount mnt
    refused 'large: damage' stratafs cat img large
    exits 4 fsck-stratafs --json img >said
    equal "$(jq -r '.findings[].path' said | sort -u)" /large
    exits 1 fsck-stratafs --repair img >said
    contains "$(cat said)" 'repair: /large \(inode [0-9]+\): bytes 0 to 524287 are lost'
    fsck-stratafs img
    stratafs mount img mnt
    dd if=/dev/zero of=src/large bs=512K count=1 conv=notrunc status=none
    both 'echo more >>large'
    now_and_remounted same_files
}

test_one_copy_of_the_index_is_enough_and_is_mended() {
    local offset
    compressed_image
    mv img whole
    equal "$(offsets whole STRAINDX | wc -l)" 2
    for offset in $(offsets whole STRAINDX); do
        cp whole img
        flip img $((offset + 30))
        stratafs run -r img mnt -- diff -r src mnt
        exits 4 fsck-stratafs img >said
        contains "$(cat said)" index
        exits 1 fsck-stratafs --repair img
        fsck-stratafs img
        cmp -n 4096 -i "$offset" whole img
    done
    for offset in $(offsets whole STRAINDX); do flip img $((offset + 30)); done
    exits 1 stratafs mount img mnt 2>said
    contains "$(cat said)" '^stratafs: img: damage: .*index'
    exits 4 fsck-stratafs img
}

# One block of the index has 254 frames, and each file here fills one.
test_a_lost_block_of_the_index_costs_only_the_files_of_its_frames() {
    local offsets
    craft a.tar '
for n in range(520):
    add(f"f{n:03}", b"".join(b"%-4096d" % (n * 32 + i) for i in range(32)))'
    mkfs-stratafs --compress=lz4 --from a.tar img
    mapfile -t offsets < <(offsets img STRAINDX)
    equal ${#offsets[@]} 6
    flip img $((offsets[1] + 30))
    flip img $((offsets[4] + 30))
    stratafs mount -r img mnt 2>/dev/null
    refused 'Input/output error' cat mnt/f400
    equal "$(head -c 2 mnt/f001)" 32
    stratafs unmount mnt
    exits 4 fsck-stratafs --json img >said
    contains "$(jq -r '.findings[].path' said)" '^/f400$'
    exits 1 fsck-stratafs --repair img >/dev/null
    fsck-stratafs img
    stratafs cat img f001 | cmp - <(tar -xOf a.tar f001)
}

test_a_copy_that_was_cut_off_is_refused_as_such() {
    local size
    compressed_image
    cp img written
    stratafs run written mnt -- cp src/large mnt/new
    for size in img:-1 img:-4096 img:140K img:20K written:-4096 written:1M; do
        head -c "${size#*:}" "${size%:*}" >short
        cp short before
        refused 'short: .*cut off' stratafs mount short mnt
        refused 'short: .*cut off' stratafs cat short tiny
        refused 'short: .*cut off' stratafs compact short
        contains "$(fsck-stratafs short 2>&1)" 'cut off'
        cmp before short
    done
}

# The first release refuses an image that requires any feature.
test_the_header_requires_the_features_that_are_used() {
    compressed_image
    equal "$(required_features img)" 768
    mkfs-stratafs empty
    equal "$(required_features empty)" 256
    mkfs-stratafs --from src plain
    stratafs resize plain 1G
    equal "$(required_features plain)" 0
}
