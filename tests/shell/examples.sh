# shellcheck shell=bash
# The programs in examples/.

test_read_file_copies_a_file_out_of_an_image() {
    mkdir -p tree/dir
    head -c 3M /dev/urandom >tree/dir/file
    mkfs-stratafs --from tree img
    read_file img dir/file | cmp - tree/dir/file
    refused Refused read_file img missing
}

test_custom_layer_sees_the_writes_of_a_real_mount() {
    mkfs-stratafs --size 64M img
    custom_layer img mnt >counted &
    eventually stratafs sync mnt 2>/dev/null
    head -c 4M /dev/urandom | tee file >mnt/file
    stratafs unmount mnt
    wait $!
    between 1024 "$(cut -d" " -f1 counted)" 2048
    stratafs cat img file | cmp - file
    fsck-stratafs img
}

test_a_mount_through_the_library_leaves_no_descriptor_open() {
    own_mount
}
