# shellcheck shell=bash
# Growing a volume, and giving freed space back to the host.

# size_of IMAGE|MOUNTPOINT, in MiB
size_of() {
    stratafs info --json "$1" | jq '.size / 1048576'
}

# host_holds_under MIB
host_holds_under() {
    (($(stat -c %b img) < $1 * 2048))
}

test_a_full_mount_grows_and_df_follows() {
    head -c 20M /dev/urandom >data
    mkfs-stratafs --size 16M img
    start_daemon
    refused 'No space left' cp data mnt/first
    stratafs resize mnt '200 MiB'
    between 190 "$(df -BM --output=size mnt | tail -n 1 | tr -dc 0-9)" 200
    cp data mnt/second
    stratafs resize mnt 1T
    between 1000 "$(df -BG --output=avail mnt | tail -n 1 | tr -dc 0-9)" 1024
    kill_daemon
    fsck-stratafs img
    equal "$(size_of img) $(stat -c %s img)" "$((1 << 20)) $((1 << 40))"
    stratafs run img mnt -- cmp data mnt/second
}

test_an_image_grows_by_any_factor_and_stays_sparse() {
    local mib
    SIZE=16M new_mount
    echo kept >mnt/file
    stratafs snapshot create mnt small
    stratafs unmount mnt
    for mib in 16 17 129 $((4 << 20)); do
        stratafs resize img ${mib}M
        equal "$(size_of img)" $mib
        fsck-stratafs img
    done
    host_holds_under 8
    stratafs snapshot rollback img small
    equal "$(size_of img) $(stratafs run img mnt -- cat mnt/file)" "$((4 << 20)) kept"
}

test_shrinking_and_impossible_sizes_are_refused() {
    local target
    SIZE=64M new_mount
    for target in mnt img; do
        [[ $target == mnt ]] || stratafs unmount mnt
        refused "$target: it has 64 MiB and cannot shrink.*compact --size" stratafs resize $target 63M
        refused 'cannot shrink' stratafs resize $target 0
        refused 'at most 2 PiB' stratafs resize $target 15E
        refused 'not a size' stratafs resize $target +1G
        equal "$(size_of $target) $(stat -c %s img)" "64 $((64 << 20))"
    done
    stratafs mount -r img mnt
    refused 'mnt: it is read-only' stratafs resize mnt 1G
}

test_an_image_longer_than_its_volume_is_never_cut() {
    SIZE=16M new_mount
    truncate -s 100M img
    printf end >>img
    stratafs resize mnt 32M
    stratafs unmount mnt
    stratafs resize img 48M
    equal "$(size_of img) $(stat -c %s img) $(tail -c 3 img)" "48 $(((100 << 20) + 3)) end"
    fsck-stratafs img
}

test_a_volume_grows_as_far_as_its_block_device() {
    local device
    mkfs-stratafs --size 16M img
    truncate -s 32M img
    device=$(losetup --find --show img)
    # While it is open, this only marks it to go when the test ends.
    exec 7<"$device"
    losetup --detach "$device"
    refused 'keeps its size of 32 MiB; resize the device itself' stratafs resize "$device" 33M
    stratafs resize "$device" 32M
    stratafs mount "$device" mnt
    refused 'keeps its size of 32 MiB' stratafs resize mnt 64M
    truncate -s 64M img
    losetup --set-capacity "$device"
    stratafs resize mnt 64M
    head -c 40M /dev/zero >mnt/file
    stratafs unmount mnt
    fsck-stratafs "$device"
}

test_a_span_grows_at_its_last_member() {
    mkfs-stratafs --size 16M first last
    stratafs snapshot create last --member first small
    stratafs resize first --member last 48M
    stratafs mount first last mnt
    stratafs resize mnt 80M
    head -c 60M /dev/zero >mnt/file
    stratafs unmount mnt
    equal "$(stat -c %s first)" $((16 << 20))
    between $((64 << 20)) "$(stat -c %s last)" $((65 << 20))
    stratafs snapshot rollback --member last first small
    equal "$(stratafs run first last mnt -- ls mnt)" ''
    fsck-stratafs first last
}

test_deleted_data_leaves_the_host_by_the_unmount() {
    SIZE=1G new_mount
    dd if=/dev/zero of=mnt/file bs=1M count=500 conv=fsync status=none
    not host_holds_under 500
    rm mnt/file
    stratafs unmount mnt
    host_holds_under 48
    fsck-stratafs img
}

test_a_deleted_snapshot_leaves_the_host_while_mounted() {
    new_mount
    head -c 30M /dev/urandom >mnt/file
    stratafs snapshot create mnt holder
    rm mnt/file
    remount
    not host_holds_under 30
    stratafs snapshot delete mnt holder
    eventually host_holds_under 8
}

test_what_df_offers_can_be_allocated_as_one_file() {
    SIZE=20G new_mount
    fallocate -l "$(df -B1 --output=avail mnt | tail -n 1 | tr -dc 0-9)" mnt/file
    stratafs sync mnt
    refused 'No space left' fallocate -l 512K mnt/more
}
