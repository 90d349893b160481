# shellcheck shell=bash
# `stratafs compact`: what it keeps, what it frees, and what is left when it fails.

# shellcheck source=/dev/null
source "$PROJECT/tests/packing.sh"
# shellcheck source=/dev/null
source "$PROJECT/tests/trees.sh"

# used_image [ARGUMENT...]: `img` was packed and then written to, and has the files of `src`.
used_image() {
    text_tree
    noise src/deleted 1M
    mkfs-stratafs --from src "$@" img
    rm src/deleted
    seq 3 3 300000 >src/written
    stratafs run img mnt -- sh -c 'rm mnt/deleted && cp src/written mnt/'
}

# is_whole IMAGE...: it is sound, and has the files of `src`.
is_whole() {
    fsck-stratafs "$@"
    stratafs run --read-only "$@" mnt -- diff -r src mnt
}

# changes_nothing PATTERN ARGUMENT...: compacting is refused, and leaves `img` and no other file.
changes_nothing() {
    local before
    before=$(ls -Ai && cksum img)
    refused "$1" stratafs compact "${@:2}"
    equal "$(ls -Ai && cksum img)" "$before"
}

# names_in DIRECTORY: prints them on one line, the hidden ones too.
names_in() {
    find "$1" -mindepth 1 -maxdepth 1 -printf '%P\n' | sort | xargs
}

# Prints all that must be kept of `img`.
everything() {
    local tree
    stratafs info --json img | jq '[.label, .uuid, .created, .size, .files]'
    stratafs snapshot list --json img | jq '[.. | objects | {name, created}]'
    stratafs mount --read-only img mnt
    for tree in mnt mnt/.snapshots/*; do
        describe_tree "$tree"
        describe_details "$tree"
        find "$tree" -exec stat -c '%n %i %b %.9X %.9Z %.9W' {} + | sort
    done
    stratafs unmount mnt
}

test_it_compresses_what_was_written_and_drops_what_was_deleted() {
    local before promised
    used_image --compress
    before=$(length img)
    promised=$(($(fact reclaimable_bytes img) >> 10))
    equal "$(stratafs compact img 2>&1)" ''
    is_whole img
    mkfs-stratafs --compress --from src fresh
    between 128 "$(length img)" $(($(length fresh) + 16))
    between $((promised - 1024)) $((before - $(length img))) $((promised + 1024))
    equal "$(fact reclaimable_bytes img)" 0
    equal "$(names_in .)" 'fresh img mnt src'
    echo more >>src/large
    stratafs run img mnt -- sh -c 'echo more >>mnt/large'
    is_whole img
}

test_the_flags_choose_the_compression_and_the_default_keeps_it() {
    local flag name features
    used_image --size 64M
    while read -r name features flag; do
        stratafs compact ${flag:+"$flag"} img
        equal "$(fact compression img) $(required_features img)" "$name $features"
        equal "$(fact size img)" $((64 << 20))
        is_whole img
    done <<'END'
null 256
lz4 768 --compress=lz4
lz4 768
zstd:2 768 --compress=zstd:2
zstd:2 768
zstd:9 768 --compress
null 256 --no-compress
END
    changes_nothing 'cannot be used with' --compress --no-compress img
    changes_nothing 'give zstd' --compress=xz img
}

test_a_plain_image_with_a_size_is_one_that_the_first_release_reads() {
    used_image --compress
    stratafs compact --no-compress --size 32M img
    equal "$(fact format img) $(required_features img) $(fact size img) $(length img)" "1 0 $((32 << 20)) 32768"
    is_whole img
    stratafs compact --compress --size 16M img
    equal "$(fact size img)" $((16 << 20))
    between 128 "$(length img)" 800
    is_whole img
}

test_a_size_that_is_too_small_is_refused() {
    mkdir src
    head -c 17M /dev/zero >src/zeros
    mkfs-stratafs --compress --from src img
    changes_nothing 'img: .*at least 16 MiB' --size 1M img
    changes_nothing 'img: the files do not fit in its 16 MiB' --no-compress --size 16M img
    # With no size given, the volume gets the room that its files need.
    stratafs compact --size 16M img
    stratafs compact --no-compress img
    is_whole img
    stratafs run img mnt -- cp src/zeros mnt/more
}

test_a_large_image_that_holds_little_becomes_short() {
    used_image --size 20G
    between $((20470 << 20)) "$(fact reclaimable_bytes img)" $((20 << 30))
    stratafs compact img
    between 1500 "$(length img)" 2000
    equal "$(fact size img) $(fact reclaimable_bytes img)" "$((20 << 30)) 0"
    noise src/more 8M
    stratafs run img mnt -- cp src/more mnt/
    is_whole img
}

test_a_new_image_is_written_beside_the_old_and_overwrites_only_by_force() {
    used_image --compress
    cp img before
    stratafs compact img new
    is_whole new
    changes_nothing 'new: already holds .*--force' img new
    echo precious >other
    changes_nothing 'other: already holds .*--force' img other
    changes_nothing 'absent/new: .*(No such file|does not exist)' img absent/new
    changes_nothing 'absent: .*[Nn]o such file' absent new
    changes_nothing 'other: .*(not a|no) stratafs' other
    changes_nothing 'src: .*directory' img src
    stratafs compact --force img other
    is_whole other
    cmp before img
    stratafs compact img ./img
    between 128 "$(length img)" 800
}

test_the_file_keeps_its_owner_its_mode_and_a_link_to_it() {
    used_image
    chown 65534:65534 . img
    chmod 640 img
    ln -s img link
    stratafs compact link
    equal "$(stat -c '%u:%g %a' img) $(readlink link)" '65534:65534 640 img'
    between 1500 "$(length img)" 2000
    as_nobody stratafs compact --compress img
    chmod 440 img
    refused 'img: .*([Pp]ermission denied|read-only)' as_nobody stratafs compact img
    as_nobody stratafs compact img new
    is_whole new
}

test_it_keeps_the_snapshots_the_label_owners_inode_numbers_and_times() {
    local flag
    mkdir src
    (cd src && make_varied_tree)
    mkfs-stratafs --compress=lz4 --label 'my disk' --from src img
    stratafs mount img mnt
    stratafs snapshot create mnt first
    rm -r mnt/sparse/many mnt/shared mnt/third
    echo changed | dd of=mnt/dir/large bs=1 seek=9000 conv=notrunc status=none
    stratafs snapshot create mnt gone
    seq 5000 >mnt/new
    stratafs snapshot create mnt second
    stratafs snapshot delete mnt gone
    chown 5:6 mnt/new
    stratafs unmount mnt
    everything >before
    for flag in --no-compress --compress; do
        stratafs compact $flag img
        fsck-stratafs img
        everything | diff -a before -
    done
    stratafs snapshot delete img second
    stratafs snapshot rollback img first
    fsck-stratafs img
    stratafs mount img mnt
    identical_trees src mnt
}

test_what_snapshots_share_is_stored_once_and_freed_with_the_last() {
    local name flag
    mkdir src
    noise src/file 2M
    mkfs-stratafs --from src img
    stratafs mount img mnt
    for name in 1 2 3 4; do
        stratafs snapshot create mnt $name
        echo $name | dd of=mnt/file bs=4K seek=$name conv=notrunc status=none
    done
    rm mnt/file
    stratafs unmount mnt
    for flag in --compress --no-compress; do
        stratafs compact $flag img
        between 2048 "$(length img)" 2600
    done
    stratafs run img mnt -- cmp src/file mnt/.snapshots/1/file
    for name in 2 1 4 3; do
        between $((2 << 20)) "$(fact plain_bytes img)" $((3 << 20))
        stratafs snapshot delete img $name
        fsck-stratafs img
    done
    stratafs compact img
    between 128 "$(length img)" 256
}

test_a_crashed_image_keeps_what_its_log_has_and_loses_its_orphans() {
    used_image --compress
    start_daemon --commit 600
    noise mnt/orphan 2M
    exec 5<mnt/orphan
    rm mnt/orphan
    stratafs sync mnt
    for tree in src mnt; do
        echo logged | dd of=$tree/large bs=1 seek=5000 conv=notrunc,fsync status=none
    done
    equal "$(counter tree.logged_syncs)" 1
    kill_daemon
    exec 5<&-
    cp img before
    stratafs compact img new
    cmp before img
    stratafs compact img
    for image in img new; do
        is_whole $image
        between 128 "$(length $image)" 800
    done
}

test_a_damaged_image_is_refused_until_it_is_repaired() {
    local text
    text_tree
    echo the-data-to-find >>src/large
    touch src/dir/the-name-to-find
    for text in the-data-to-find the-name-to-find; do
        mkfs-stratafs --force --from src img
        flip img "$(offsets img $text)"
        changes_nothing 'img: .*damage.*run fsck-stratafs --repair first' img
        changes_nothing 'img: .*damage.*run fsck-stratafs --repair first' --compress img new
        exits 1 fsck-stratafs --repair img
        stratafs compact --compress img
        fsck-stratafs img
        equal "$(stratafs cat img tiny)" tiny
    done
}

test_a_mounted_image_is_refused_unless_both_only_read_it() {
    local arguments one waiting=()
    used_image
    cp img read
    mkdir reader
    stratafs mount img mnt
    stratafs mount --read-only read reader
    stratafs compact read new
    changes_nothing 'mnt: is a mount point; unmount it' mnt
    # Each waits a little for the image.
    for arguments in img 'img other' read '--force new read'; do
        # shellcheck disable=SC2086 # several words
        changes_nothing '(img|read): .*in use' $arguments &
        waiting+=($!)
    done
    for one in "${waiting[@]}"; do wait "$one"; done
    stratafs unmount mnt
    is_whole new
}

test_spans_exports_and_devices_are_read_and_written_but_not_replaced() {
    local uri='nbd+unix:///?socket=export.sock'
    used_image
    stratafs add-member --size 4M img more
    changes_nothing 'only one image file can be compacted in place; name a NEW' --member more img
    truncate -s 20M export disk
    serve_file export
    stratafs compact --compress --member more img "$uri"
    refused 'only one image file' stratafs compact "$uri"
    refused 'only one image file' stratafs compact --force "$uri" "$uri"
    loop_device disk
    stratafs compact --no-compress "$uri" "$DEVICE"
    refused 'only one image file' stratafs compact "$DEVICE"
    stratafs compact --heartbeat on "$DEVICE" new
    stratafs compact --heartbeat on new
    is_idle new
    for image in "$uri" "$DEVICE" new; do is_whole "$image"; done
}

test_an_export_or_a_device_is_overwritten_unless_it_is_the_image_itself() {
    local uri='nbd+unix:///?socket=img.sock'
    used_image
    serve_file img
    changes_nothing 'is img itself, or an exact copy' --force img "$uri"
    loop_device img
    changes_nothing 'is img itself, or an exact copy' --force img "$DEVICE"
    changes_nothing 'itself, or an exact copy' --force "$uri" "$DEVICE"
    is_whole img
    stratafs compact img new
    refused 'already holds .*--force' stratafs compact new "$uri"
    stratafs compact --force new "$uri"
    stratafs compact --force new "$uri"
    is_whole "$uri"
}

test_a_full_host_leaves_the_old_image() {
    used_image --compress
    mkdir host
    mount -t tmpfs -o size=8M host host
    cp img host/
    not dd if=/dev/zero of=host/filler bs=64K status=none
    for room in 0 200K; do
        truncate -s -$room host/filler
        refused 'host/img: .*No space left' stratafs compact host/img
        equal "$(names_in host)" 'filler img'
        cmp img host/img
    done
    (ulimit -f 200 && changes_nothing 'new: .*do not fit in .*200 KiB' img new)
    (ulimit -f 1024 && stratafs compact img new)
    is_whole new
}

# compact_with INJECTION: compacts `img` while strace does this to a system call.
compact_with() {
    strace -f -o trace -e "trace=${1%%:*}" -e "inject=$1" stratafs compact img
}

test_a_signal_or_a_failed_call_leaves_the_old_image_and_no_other_file() {
    local signal compactor
    used_image --compress
    cp img before
    for signal in INT TERM HUP; do
        # It waits in its first flush until the tracer is gone.
        rm -f trace
        strace -D -o trace -e trace=fdatasync -e inject=fdatasync:delay_enter=600s stratafs compact img 2>said &
        compactor=$!
        eventually grep -qs fdatasync trace
        kill -$signal $compactor
        eventually grep -q '^ShdPnd:\s0*$' /proc/$compactor/status
        kill -KILL "$(awk '/^TracerPid/ { print $2 }' /proc/$compactor/status)"
        exits $((128 + $(kill -l $signal))) wait $compactor
        contains "$(cat said)" 'img: interrupted; it is as it was'
    done
    refused 'img: .*Input/output error' compact_with fdatasync:error=EIO:when=2+
    refused 'img: .*Input/output error' compact_with pwritev:error=EIO:when=3+
    refused 'img: renaming: .*Input/output error' compact_with renameat2,renameat:error=EIO
    cmp before img
    equal "$(names_in .)" 'before img mnt said src trace'
}

test_a_copy_that_does_not_read_back_replaces_nothing() {
    local write
    used_image --compress
    cp img before
    strace -o trace -e trace=pwritev stratafs compact img new
    # The longest write has the frames. The host claims to have made it.
    write=$(awk '/^pwritev/ { n++; if ($NF > most) { most = $NF; at = n } } END { print "retval=" most ":when=" at }' trace)
    exits 1 compact_with "pwritev:$write" 2>said
    contains "$(cat said)" 'img: the copy does not read back as it was written'
    cmp before img
}

test_a_kill_at_any_write_or_flush_leaves_a_whole_image() {
    local call nth kills=0
    mkdir src
    seq 9000 >src/file
    mkfs-stratafs --compress --from src img
    stratafs snapshot create img kept
    cp img before
    for call in pwritev ftruncate fdatasync renameat2,renameat; do
        for ((nth = 1; ; nth++)); do
            cp before img
            compact_with "$call:signal=KILL:when=$nth" && break
            cmp before img
            kills=$((kills + 1))
        done
    done
    between 12 $kills 200
    # The last flush is that of the directory, after the rename.
    cp before img
    exits 137 strace -f -o trace -P "$PWD" -e trace=fsync -e inject=fsync:signal=KILL stratafs compact img
    not cmp -s before img
    is_whole img
}

test_a_terminal_shows_progress() {
    used_image
    contains "$(TERM=xterm script -qec 'stratafs compact img' /dev/null)" '%, .* left'
}
