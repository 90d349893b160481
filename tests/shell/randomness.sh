# shellcheck shell=bash
# Where random numbers come from, and what happens where there are none.

# denied_from N COMMAND...: each thread's getrandom calls fail from the Nth on, as on a very old kernel.
denied_from() {
    strace -f -o trace -e trace=getrandom -e "inject=getrandom:error=ENOSYS:when=$1+" "${@:2}"
}

hide_random_devices() {
    mount -t tmpfs devices /dev
    mknod -m 666 /dev/null c 1 3
    ln -s /proc/self/fd /dev/fd
    mknod /dev/fuse c 10 229
}

test_with_no_randomness_a_command_fails_and_says_why() {
    local command
    small_volume
    echo secret >passphrase
    hide_random_devices
    while read -ra command; do
        refused 'no source of random numbers: getrandom: .*/dev/urandom: ' denied_from 1 "${command[@]}"
        not test -e new
    done <<'END'
mkfs-stratafs --size 16M new
mkfs-stratafs --size 16M --encrypt --passphrase-file passphrase new
mkfs-stratafs --compress --from source new
fsck-stratafs img
stratafs ls img
stratafs extract img new
stratafs fork img new
stratafs compact img
stratafs mount --foreground img mnt
END
}

test_mkfs_fails_cleanly_wherever_randomness_gives_out() {
    local calls=1
    hide_random_devices
    until denied_from "$calls" mkfs-stratafs --size 16M img 2>said; do
        contains "$(cat said)" '^mkfs-stratafs: .*no source of random numbers'
        equal "$(find . -name img -o -name '.stratafs-*')" ""
        between 1 $((++calls)) 20
    done
    between 2 "$calls" 20
}

test_a_kernel_without_getrandom_has_its_device_read() {
    for image in one two; do
        denied_from 1 mkfs-stratafs --size 16M "$image"
        grep -q INJECTED trace
    done
    not cmp -s -i 48 -n 16 one two
    # The daemon goes into the background with the device open. strace stays for as long.
    denied_from 1 stratafs mount one mnt &
    eventually stratafs sync mnt 2>/dev/null
    echo hello | dd of=mnt/file conv=fsync status=none
    stratafs unmount mnt
    wait $!
    equal "$(stratafs cat one file)" hello
}
