# shellcheck shell=bash
# Today's programs on images of the past, which tests/frozen keeps, and on images of the future.

# shellcheck source=/dev/null
source "$PROJECT/tests/frozen/list.sh"

FROZEN=$PROJECT/tests/frozen
# All but `abandoned` and `busy`, whose heartbeats make each program wait, and `frames`, which is large.
VOLUMES=(files grown span crashed repaired zstd lz4 incompressible compacted growing held freeing
    fork fork_of_compressed fork_of_live encrypted encrypted_span encrypted_fork)

# Sets $IMAGES to `img` and the rest of its span, and $MEMBERS to the options that name the rest.
find_images() {
    local image
    IMAGES=(img*) MEMBERS=()
    for image in "${IMAGES[@]:1}"; do
        MEMBERS+=(--member "$image")
    done
}

# Unpacks a volume of any set. Sets $LIST to the list of its contents, and $KEY to the options that open it.
thaw() {
    echo "volume $1"
    LIST=$(compgen -G "$FROZEN/*/$1.txt") KEY=()
    [[ $1 != encrypted* ]] || KEY=(--passphrase-file "$FROZEN/passphrase")
    rm -f img* base*
    tar --zstd -xf "${LIST%.txt}.tar.zst"
    find_images
}

test_frozen_volumes_are_clean_and_show_their_contents_in_a_mount() {
    for volume in "${VOLUMES[@]}"; do
        thaw "$volume"
        fsck-stratafs "${KEY[@]}" "${IMAGES[@]}"
        stratafs mount --read-only "${KEY[@]}" "${IMAGES[@]}" mnt
        list_volume | diff "$LIST" -
        stratafs unmount mnt
    done
}

# The copies go to a new volume, since the host's filesystem may not hold a file of 1 EiB.
test_frozen_volumes_give_up_their_contents_without_a_mount() {
    stratafs mount --create 256M copies mnt
    for volume in "${VOLUMES[@]}"; do
        thaw "$volume"
        mkdir "mnt/$volume"
        stratafs extract "${KEY[@]}" "${MEMBERS[@]}" img "mnt/$volume/live"
        stratafs ls "${KEY[@]}" "${MEMBERS[@]}" img .snapshots | while read -r escaped; do
            name=$(printf %b "$escaped")
            exits "$(grep -c unreadable "$LIST")" \
                stratafs extract --snapshot "$name" "${KEY[@]}" "${MEMBERS[@]}" img "mnt/$volume/@$name"
        done
        for tree in "mnt/$volume"/*; do
            list_tree "$tree" "${tree##*/}"
        done | sort | diff <(grep -v '^@before/rotten' "$LIST") -
    done
}

bases_checksum() {
    find . -maxdepth 1 -name 'base*' -exec xxhsum -q {} + | sort
}

test_frozen_volumes_can_be_changed() {
    for volume in "${VOLUMES[@]}"; do
        thaw "$volume"
        bases=$(bases_checksum)
        stratafs mount "${KEY[@]}" "${IMAGES[@]}" mnt
        list_volume | diff "$LIST" -
        # The holes that this read ahead would count as data for the rest of the mount.
        stratafs unmount mnt
        stratafs mount "${KEY[@]}" "${IMAGES[@]}" mnt
        stratafs snapshot create mnt thawed
        find mnt -type f -size -17M -exec sh -c 'for file; do echo more >>"$file"; done' - {} +
        list_tree mnt live >changed
        stratafs unmount mnt
        fsck-stratafs "${KEY[@]}" "${IMAGES[@]}"

        stratafs mount "${KEY[@]}" "${IMAGES[@]}" mnt
        list_tree mnt live | diff changed -
        list_tree mnt/.snapshots/thawed live | diff <(grep ^live "$LIST") -
        rm -r mnt/*
        for snapshot in mnt/.snapshots/*; do
            if [[ $snapshot == */held ]]; then
                refused 'fork.*--force' stratafs snapshot delete mnt held
                stratafs snapshot delete --force mnt held
            else
                stratafs snapshot delete mnt "${snapshot##*/}"
            fi
        done
        stratafs unmount mnt
        contains "$(fsck-stratafs "${KEY[@]}" "${IMAGES[@]}")" 'clean: 1 inode,'
        equal "$(bases_checksum)" "$bases"
    done
}

test_a_frozen_index_of_several_blocks_leads_to_every_frame() {
    thaw frames
    fsck-stratafs img
    stratafs cat img 255 | xxh3 | grep -Ff - "$LIST" | grep ^live/255
}

test_a_frozen_spare_replaces_the_header_and_the_roots() {
    thaw held
    for block in 0 3 4 16 19 20; do
        head -c 4096 /dev/zero | put_at img $block 0
    done
    refused spare stratafs mount img mnt
    exits 1 fsck-stratafs --repair img
    stratafs mount img mnt
    list_volume | diff "$LIST" -
}

# decrypt.py has its ciphers from another library than the programs and the Rust reader have.
test_either_passphrase_opens_a_frozen_volume() {
    local sum file
    thaw encrypted
    sum=$(sed -n 's|^live/directory/kept\txxh3 ||p' "$LIST")
    for file in "$FROZEN"/{,second-}passphrase; do
        equal "$(stratafs cat --passphrase-file "$file" img directory/kept | xxh3)" "$sum"
        equal "$("${STRATAFS_PYTHON:?is set by tests/run}" -B "$PROJECT/tests/format/decrypt.py" \
            img "$file" directory/kept | xxh3)" "$sum"
    done
}

long_test_a_frozen_busy_heartbeat_is_taken_over_only_after_two_minutes() {
    thaw busy
    fsck-stratafs img
    SECONDS=0
    stratafs mount img mnt
    between 120 "$SECONDS" 600
    list_volume | diff "$LIST" -
    remount
    not grep -q STRABEAT img
}

test_a_frozen_heartbeat_is_taken_over() {
    thaw abandoned
    fsck-stratafs img
    equal "$(bytes_at img 2 0 8)" STRABEAT
    stratafs mount img mnt
    list_volume | diff "$LIST" -
    echo more >>mnt/remote
    remount
    not grep -q STRABEAT img
}

test_images_can_still_be_frozen_but_never_twice() {
    local programs
    programs=$(dirname "$(command -v stratafs)")
    mkdir old
    refused 'old: exists' "$FROZEN/make" "$programs" old
    is_long || return 0
    "$FROZEN/make" "$programs" first
    diff <(cut -f1 "$FROZEN"/1/*.txt) <(cut -f1 first/*.txt)
    "$FROZEN/make" "$programs" second "$FROZEN/volumes-0.2.sh"
    diff <(cut -f1 "$FROZEN"/1-release-0.2/*.txt) <(cut -f1 second/*.txt)
}

# Offsets in the header, and in a member record.
VERSION=16 TO_IGNORE=24 TO_WRITE=32 TO_READ=40 OF_SPAN=32

# bytes_at IMAGE BLOCK OFFSET COUNT
bytes_at() {
    dd if="$1" iflag=skip_bytes,count_bytes skip=$(($2 * 4096 + $3)) count="$4" status=none
}

# put_at IMAGE BLOCK OFFSET: writes standard input there.
put_at() {
    dd of="$1" oflag=seek_bytes seek=$(($2 * 4096 + $3)) conv=notrunc status=none
}

# set_byte IMAGE OFFSET HEX BLOCK...: changes sealed blocks, and seals them again.
set_byte() {
    local block
    for block in "${@:4}"; do
        printf %b "\\x$3" | put_at "$1" "$block" "$2"
        bytes_at "$1" "$block" 16 4080 | xxh3 | fold -w2 | tac | tr a-f A-F |
            basenc --base16 --decode | put_at "$1" "$block" 8
    done
}

# untouched COMMAND...: it changes no image, and leaves no file or mount behind.
untouched() {
    local before
    before=$(xxhsum -q img* && ls)
    "$@"
    equal "$(xxhsum -q img* && ls)" "$before"
    not is_mounted
}

# readers_refuse PATTERN
readers_refuse() {
    refused "$1" stratafs mount --read-only "${IMAGES[@]}" mnt
    refused "$1" stratafs mount --snapshot before "${IMAGES[@]}" mnt
    refused "$1" stratafs info "${IMAGES[@]}"
    refused "$1" stratafs ls "${MEMBERS[@]}" "${IMAGES[0]}"
    refused "$1" stratafs cat "${MEMBERS[@]}" "${IMAGES[0]}" tiny
    refused "$1" stratafs extract "${MEMBERS[@]}" "${IMAGES[0]}" out
    refused "$1" stratafs snapshot list "${MEMBERS[@]}" "${IMAGES[0]}"
}

# writers_refuse PATTERN: the checker too, to which a feature's blocks would look leaked.
writers_refuse() {
    local flag
    refused "$1" stratafs mount "${IMAGES[@]}" mnt
    refused "$1" stratafs mount --create 16M "${IMAGES[@]}" mnt
    refused "$1" stratafs run "${IMAGES[@]}" mnt -- true
    refused "$1" stratafs snapshot create "${MEMBERS[@]}" "${IMAGES[0]}" new
    refused "$1" stratafs snapshot delete "${MEMBERS[@]}" "${IMAGES[0]}" before
    refused "$1" stratafs snapshot rollback "${MEMBERS[@]}" "${IMAGES[0]}" before
    refused "$1" stratafs resize "${MEMBERS[@]}" "${IMAGES[0]}" 64M
    refused "$1" stratafs add-member --size 4M "${MEMBERS[@]}" "${IMAGES[0]}" new
    for flag in -n --quick --repair; do
        refused "$1" fsck-stratafs "$flag" "${IMAGES[@]}"
        exits 8 fsck-stratafs "$flag" "${IMAGES[@]}"
    done
    refused 'force' mkfs-stratafs "${IMAGES[@]}"
    refused 'force' mkfs-stratafs --from mnt "${IMAGES[@]}"
    exits 1 stratafs disktest "${IMAGES[0]}"
}

all_refuse() {
    untouched readers_refuse "$1.*upgrade stratafs"
    untouched writers_refuse "$1.*upgrade stratafs"
}

# The log and the orphans of `crashed` are work that a writer would start at once.
test_a_newer_version_is_refused() {
    thaw crashed
    set_byte img $VERSION 02 0 16
    all_refuse 'format 2 is newer'
    # Nothing else in its header or its roots need make sense to this build.
    set_byte img 21 ff 0 16
    set_byte img 47 ff 3 4 19 20
    all_refuse 'format 2 is newer'
}

test_a_feature_that_readers_must_know_is_refused_and_never_taken_for_damage() {
    thaw crashed
    set_byte img $((TO_READ + 7)) 80 0 16
    all_refuse 'unknown features \(0x8000000000000000\)'
    # The compression byte of the file table's pointer.
    set_byte img 111 01 3 4 19 20
    all_refuse 'unknown features'
}

shows_the_crashed_volume() {
    stratafs mount --read-only img mnt
    list_volume | diff "$LIST" -
    stratafs unmount mnt
    stratafs info img
    contains "$(stratafs snapshot list img)" before
    contains "$(stratafs ls img)" appended
    equal "$(stratafs cat --snapshot before img tiny)" tiny
    contains "$(stratafs extract img - | tar -t)" appended
}

test_a_feature_that_writers_must_know_leaves_the_volume_readable() {
    thaw crashed
    set_byte img $TO_WRITE 04 0 16
    untouched writers_refuse 'features.*upgrade stratafs'
    untouched shows_the_crashed_volume
}

test_a_feature_or_version_in_one_copy_of_the_header_counts() {
    for block in 0 16; do
        for field in $VERSION $TO_WRITE $TO_READ; do
            thaw crashed
            set_byte img "$field" 02 $block
            untouched refused 'upgrade stratafs' stratafs mount img mnt
            untouched refused 'upgrade stratafs' fsck-stratafs --repair img
            echo rot | put_at img $((16 - block)) 100
            untouched refused 'upgrade stratafs' fsck-stratafs --repair img
        done
    done
}

test_a_feature_that_is_safe_to_ignore_is_ignored_and_kept() {
    thaw crashed
    set_byte img $((TO_IGNORE + 3)) a5 0 16
    bytes_at img 0 0 4096 >header
    set_byte img 511 01 3 4 19 20
    for block in 5 6 7 21 22 23; do
        echo -n kept | put_at img $block 0
    done
    untouched shows_the_crashed_volume
    untouched fsck-stratafs img
    untouched refused force mkfs-stratafs img
    stratafs run img mnt -- touch mnt/new
    stratafs snapshot create img later
    stratafs snapshot delete img later
    stratafs snapshot rollback img before
    stratafs resize img 32M
    stratafs add-member --size 4M img img1
    for block in 0 16; do
        bytes_at img $block 0 4096 | cmp header -
        echo rot | put_at img $block 24
        exits 1 fsck-stratafs --repair img img1
        bytes_at img $block 0 4096 | cmp header -
    done
    for block in 5 6 7 21 22 23; do
        equal "$(bytes_at img $block 0 4)" kept
    done
}

test_a_span_is_refused_for_its_header_before_any_record_is_written() {
    for field in $VERSION $TO_READ $TO_WRITE; do
        thaw span
        set_byte img "$field" 02 0 16
        untouched writers_refuse 'upgrade stratafs'
        echo rot | put_at img2 17 100
        untouched exits 8 fsck-stratafs --repair "${IMAGES[@]}"
        untouched exits 1 stratafs mount "${IMAGES[@]}" mnt
    done
}

test_a_feature_in_any_member_record_is_refused() {
    thaw span
    set_byte img2 $OF_SPAN 01 17
    all_refuse 'img2: its span uses unknown features \(0x1\)'

    # A mirror of the first member would look like a whole volume, but for its record.
    thaw crashed
    stratafs add-member --size 4M img other
    set_byte img $OF_SPAN 01 1 17
    set_byte img 44 01 1 17
    all_refuse 'img: its span uses unknown features'
}

test_a_refused_export_is_left_as_it_was() {
    thaw crashed
    set_byte img $TO_READ 01 0 16
    nbdkit --unix sock file img
    IMAGES=('nbd+unix:///?socket=sock')
    all_refuse 'unknown features'
}
