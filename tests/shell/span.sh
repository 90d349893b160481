# shellcheck shell=bash
# Volumes that span several images.

# Makes `a`, `b` and `c`, with a copy of `data` that reaches all three.
filled_span() {
    mkfs-stratafs --size 8M a b c
    head -c 18M /dev/urandom >data
    stratafs run a b c mnt -- cp data mnt/
}

# set_refused PATTERN IMAGE...: nothing takes these images, and none of them changes.
set_refused() {
    local before
    before=$(cksum "${@:2}")
    refused "$1" stratafs mount "${@:2}" mnt
    refused "$1" stratafs info "${@:2}"
    refused "$1" fsck-stratafs --repair "${@:2}"
    exits 8 fsck-stratafs "${@:2}"
    equal "$(cksum "${@:2}")" "$before"
}

volume_size() {
    stratafs info --json "$@" | jq .size
}

test_a_file_larger_than_any_member_reads_back_in_another_order() {
    mkfs-stratafs --size 64M a b c
    head -c 150M /dev/urandom >data
    stratafs mount a b c mnt
    cp data mnt/
    stratafs sync mnt
    between $((150 << 20)) "$(counter device.bytes_written)" $((160 << 20))
    stratafs unmount mnt
    fsck-stratafs b c a
    stratafs run c a b mnt -- cmp data mnt/data
    equal "$(stat -c %s a b c | uniq)" $((64 << 20))
}

test_images_of_any_sizes_keep_them() {
    truncate -s 1M a
    truncate -s 20000001 b
    truncate -s 3M c
    mkfs-stratafs a b c
    equal "$(stat -c %s a b c | xargs)" "1048576 20000001 3145728"
    equal "$(volume_size c b a)" $(((256 + 4882 - 32 + 768 - 32) * 4096))
    head -c 16M /dev/urandom >data
    stratafs run b a c mnt -- cp data mnt/
    truncate -s +5M a b
    stratafs run --read-only a b c mnt -- cmp data mnt/data
    truncate -s 19M b
    set_refused ' b: the image is cut off' a b c
}

test_a_block_device_can_be_a_member() {
    local device
    truncate -s 12M backing a
    device=$(losetup --find --show backing)
    # While it is open, this only marks it to go when the test ends.
    exec 7<"$device"
    losetup --detach "$device"
    mkfs-stratafs a "$device"
    head -c 16M /dev/urandom >data
    stratafs run "$device" a mnt -- cp data mnt/
    stratafs add-member --size 2M --member "$device" a c
    stratafs run c "$device" a mnt -- cmp data mnt/data
}

test_a_packed_span_is_reproducible_and_mixes_with_no_other() {
    mkdir files
    head -c 12M /dev/urandom >files/data
    pack_into() {
        SOURCE_DATE_EPOCH=1 mkfs-stratafs --uuid 01234567-89ab-cdef-0123-456789abcdef \
            --size 16M --from files "$@"
    }
    pack_into a b
    pack_into x y
    cmp a x
    cmp b y
    stratafs cat --member a y /data | cmp - files/data
    touch files/more
    pack_into --force x y
    set_refused ' y: is from another copy' a y
}

test_a_refused_mkfs_leaves_every_image_as_it_was() {
    echo precious >used
    refused 'used: already holds data; use --force' mkfs-stratafs --size 16M a used b
    refused 'a: is given twice' mkfs-stratafs --size 16M a b ./a
    refused 'nowhere/c: its directory does not exist' mkfs-stratafs --size 16M a b nowhere/c
    refused 'at least 1 MiB' mkfs-stratafs --size 1023K a b
    refused 'from 16 MiB to 2 PiB' mkfs-stratafs --size 8M a b
    refused 'm33: a volume has at most 32 images' mkfs-stratafs --size 1M m{1..33}
    refused 'label' mkfs-stratafs --force --size 16M --label "$(printf %0256d 0)" a used
    equal "$(echo *) $(cat used)" "mnt used precious"
}

test_the_most_members_work() {
    mkfs-stratafs --size 1M m{1..32}
    head -c 20M /dev/urandom >data
    stratafs run m{1..32} mnt -- cp data mnt/
    stratafs run m{32..1} mnt -- cmp data mnt/data
}

test_a_new_mkfs_needs_force_and_leaves_no_old_record() {
    filled_span
    refused 'b: already holds a member of a stratafs filesystem' mkfs-stratafs --size 16M b
    mkfs-stratafs --force --size 16M b
    fsck-stratafs b
    mkfs-stratafs --force c b
    fsck-stratafs b c
    set_refused ' a: belongs to another volume' a b c
    mkfs-stratafs --force --size 16M a
    fsck-stratafs a
}

test_create_makes_every_image() {
    stratafs run --create 10M a b new -- touch new/file
    stratafs run --create 10M b a new -- test -e new/file
    refused 'c: no such file' stratafs mount --create 10M a b c new
}

test_a_missing_a_foreign_and_a_repeated_member_are_refused() {
    filled_span
    set_refused 'member 2 of 3 is missing' c a
    set_refused ' a: .*members 2 and 3 of 3 are missing' a
    set_refused ' c: .*members 1 and 2 of 3 are missing' c
    mkfs-stratafs --size 16M x y z
    mkfs-stratafs --size 16M single
    set_refused ' y: belongs to another volume' y a c
    set_refused ' single: holds another volume' a b c single
    set_refused ' data: is not a member' a data c
    ln b hard
    ln -s b soft
    cp b copy
    for again in b hard soft copy; do
        set_refused " $again: .*given twice, also as b" a b c "$again"
    done
}

test_an_old_copy_of_any_member_is_refused() {
    filled_span
    mkdir old
    cp a b c old/
    stratafs run a b c mnt -- touch mnt/new
    set_refused ' old/a: is an old copy' old/a b c
    set_refused ' old/b: is an old copy' a old/b c
    set_refused ' old/c: is an old copy' a b old/c
    stratafs run old/{a,b,c} mnt -- touch mnt/other
    set_refused ' old/b: is from another copy' a old/b c
}

test_a_copy_from_during_a_mount_that_was_killed_is_refused() {
    mkfs-stratafs --size 16M img b
    start_daemon b
    cp img early
    echo kept >mnt/file
    stratafs sync mnt
    kill_daemon
    umount mnt
    set_refused ' early: is an old copy' early b
    equal "$(stratafs run b img mnt -- cat mnt/file)" kept
}

test_a_rotten_record_is_reported_and_mended() {
    filled_span
    for block in 1 17; do
        printf rot | dd of=b bs=1 seek=$((block * 4096 + 50)) conv=notrunc status=none
        stratafs run --read-only a b c mnt -- cmp data mnt/data
        contains "$(exits 4 fsck-stratafs a b c)" "block $block .*member record of b"
        exits 1 fsck-stratafs --repair a b c
        fsck-stratafs a b c
    done
}

test_a_single_image_gains_members() {
    mkfs-stratafs --size 16M a
    head -c 8M /dev/urandom >data
    stratafs run a mnt -- cp data mnt/1
    cp a before
    stratafs add-member --size 16M a b
    truncate -s 10M c
    for _ in first again; do
        stratafs add-member --member a b c
        equal "$(volume_size a b c)" $(((42 << 20) - 2 * 32 * 4096))
    done
    stratafs run c b a mnt -- sh -c 'cp data mnt/2 && cp data mnt/3 && cp data mnt/4'
    stratafs run b a c mnt -- diff --from-file data mnt/{1..4}
    fsck-stratafs a b c
    set_refused 'member 3 of 3 is missing' a b
    set_refused ' before: is an old copy' before b c
}

test_a_refused_addition_changes_nothing() {
    mkfs-stratafs --size 16M a b
    cp a copy
    head -c 2M /dev/urandom >used
    before=$(cksum a b copy used)
    refused 'new: no such file; give --size' stratafs add-member --member b a new
    refused 'at least 1 MiB' stratafs add-member --size 4K --member b a new
    refused 'member 2 of 2 is missing' stratafs add-member --size 2M a new
    refused 'used: already holds data' stratafs add-member --member b a used
    refused 'b: is given twice' stratafs add-member --force --member b a b
    refused 'copy: already holds this volume' stratafs add-member --force --member b a copy
    stratafs mount --read-only a b mnt
    refused 'in use' stratafs add-member --size 2M --member b a new
    stratafs unmount mnt
    equal "$(cksum a b copy used)" "$before"
    not test -e new
    stratafs add-member --force --member b a used
    fsck-stratafs used a b
}

# add_with_kills IMAGE...: adds `new` to copies of these, killed at each write in turn, and then again.
add_with_kills() {
    local write size add=(stratafs add-member --size 4M "$1" new)
    (($# == 1)) || add+=(--member "$2")
    size=$(($(volume_size "$@") + (4 << 20) - 32 * 4096))
    cp "$@" saved/
    for ((write = 1; ; write++)); do
        cp saved/* .
        rm -f new
        strace -o /dev/null -e trace=pwritev -e "inject=pwritev:signal=KILL:when=$write" \
            "${add[@]}" && break
        fsck-stratafs "$@" || fsck-stratafs "$@" new
        "${add[@]}"
        equal "$(volume_size "$@" new)" "$size"
        fsck-stratafs "$@" new
    done
    ((write > 8))
    equal "$(stratafs run "$@" new mnt -- cat mnt/file)" kept
}

test_an_addition_that_is_killed_is_finished_by_another() {
    mkdir saved
    stratafs run --create 16M a mnt -- sh -c 'echo kept >mnt/file'
    add_with_kills a
    mv new b
    add_with_kills a b
}

test_exports_can_be_added_and_added_to() {
    local name first='nbd+unix:///?socket=a.sock' second='nbd+unix:///?socket=b.sock'
    mkfs-stratafs --size 16M a
    truncate -s 16M b
    for name in a b; do
        nbdkit --foreground --pidfile "$name.pid" --unix "$name.sock" file "$name" &
        eventually test -s "$name.pid"
    done
    refused 'holds only 16 MiB' stratafs add-member --size 17M "$first" "$second"
    refused 'already holds this volume' stratafs add-member --force a "$first"
    stratafs add-member "$first" "$second"
    stratafs add-member "$first" "$second"
    stratafs add-member --size 16M --member "$second" "$first" c
    head -c 36M /dev/urandom >data
    stratafs run c "$second" "$first" mnt -- cp data mnt/
    refused 'given twice' stratafs info a b c "$second"
    fsck-stratafs a b c
    stratafs run a b c mnt -- cmp data mnt/data
}
