# shellcheck shell=bash
# Each function make_NAME runs as a shell test does, and leaves the images `img*` and their `list`.
# The list comes from the mount that wrote the files, so it does not depend on reading the image.

# shellcheck source=/dev/null
source "$PROJECT/tests/frozen/list.sh"

# blocks NAME COUNT: prints blocks that all differ, and compress well.
blocks() {
    local n
    for ((n = 1; n <= $2; n++)); do
        printf '%s\n%*s' "$1 $n" $((4094 - ${#1} - ${#n})) ''
    done
}

# put FILE OFFSET: writes standard input there.
put() {
    dd of="$1" bs=1M seek="$2" oflag=seek_bytes conv=notrunc status=none
}

contents() {
    local height
    touch empty
    echo tiny >tiny
    printf '%0152d' 1 >longest-inline
    printf '%0153d' 2 >shortest-stored
    echo zeros follow >inline-then-zeros
    truncate -s 100000 inline-then-zeros
    blocks one-block 1 | put one-block 0
    blocks long 130 | put long 0
    echo and a tail >>long
    truncate -s 1M all-hole
    blocks sparse 2 | put sparse 10000
    echo island | put sparse 3000000
    truncate -s 5M sparse
    fallocate -l 1M reserved
    echo written | put reserved 20000
    blocks short 1 >reserved-past-the-end
    fallocate --keep-size -l 64K reserved-past-the-end
    for height in {1..7}; do
        blocks first 1 >"height-$height"
        blocks "$height" 1 | put "height-$height" $((4096 * 128 ** (height - 1)))
    done
    printf '!' | put longest $((2 ** 60 - 1))
}

kinds() {
    mkdir -p a/b/c empty
    mkfifo fifo
    mknod character c 1 3
    mknod block b 4095 1048574
    socat UNIX-LISTEN:socket,unlink-close=0,accept-timeout=0.01 /dev/null || test -S socket
    ln -s a/b/c link
    ln -s "$(printf 'far/%.0s' {1..100})away" long-link
    echo three names >first
    ln first second
    ln first a/b/third
    echo latin >$'caf\xe9 \xff\x01'
    echo unicode >'café'
    touch "$(printf '%0255d' 255)" setuid
    chown 4000000000:65534 setuid
    chmod 6751 setuid
    chmod 1777 empty
    touch -d @-86400 first
    touch -d @9000000000.123456789 setuid
}

attributes() {
    mkdir inherits
    touch small large program acl
    echo beside its attributes >small
    setfattr -n user.colour -v blue small
    setfattr -n user.empty small
    setfattr -n $'user.\xff' -v 0x00ff00 small
    setfattr -n user.longest -v "$(blocks value 16 | tr '\n' .)" large
    setfattr -n trusted.note -v root large
    setfattr -n security.note -v label large
    setfattr -n security.selinux -v system_u:object_r:etc_t:s0 large
    setcap cap_net_raw+ep program
    ln -s small link
    setfattr -h -n trusted.note -v 'on a link' link
    setfacl -m u:1000:rw,g:2000:r acl
    setfacl -m d:u:1000:rwx inherits
    touch inherits/child
}

large() {
    touch {1..1100}
    rm ./*7
}

make_files() {
    local part
    mkfs-stratafs --size 16M --label 'every kind of file' img
    stratafs mount img mnt
    for part in contents kinds attributes large; do
        mkdir "mnt/$part"
        (cd "mnt/$part" && "$part")
    done
    list_volume >list
    stratafs unmount mnt
}

make_grown() {
    local n
    SIZE=16M new_mount
    blocks kept 3 >mnt/kept
    blocks changed 12 >mnt/changed
    fallocate -l 32K mnt/reserved
    setfattr -n user.held -v "$(printf '%0300d' 1)" mnt/kept
    # Ten need a second block of the list.
    for n in {1..10}; do
        echo "before snapshot $n" | put mnt/changed $((n * 4096))
        stratafs snapshot create mnt "s$n"
    done
    stratafs snapshot delete mnt s3

    stratafs resize mnt 160M
    head -c 128M /dev/zero | tr '\0' x >mnt/filler
    stratafs sync mnt
    blocks second-group 5 >mnt/second-group
    stratafs sync mnt
    rm mnt/filler mnt/reserved
    stratafs snapshot create mnt $'grown \xff'
    stratafs resize mnt 33G
    mv mnt/kept mnt/renamed
    list_volume >list
    stratafs unmount mnt
}

# The daemon is killed, so that the records keep their counts of flushes.
make_span() {
    truncate -s 1M img img1
    truncate -s 15M img2
    mkfs-stratafs img img1 img2
    stratafs run img img1 img2 mnt -- sh -c 'echo three members >mnt/before'
    stratafs add-member --size 1M --member img1 --member img2 img img3
    start_daemon img1 img2 img3
    blocks across 520 >mnt/across
    stratafs sync mnt
    list_volume >list
    kill_daemon
}

make_crashed() {
    mkfs-stratafs --size 16M img
    start_daemon --commit 86400 -o noatime
    blocks overwritten 4 >mnt/overwritten
    blocks appended 1 >mnt/appended
    echo tiny >mnt/tiny
    fallocate -l 32K mnt/reserved
    mkdir mnt/directory
    printf 'orphan\n%.0s' {1..1000} >mnt/orphan
    exec 3<mnt/orphan 4<mnt/directory
    rm -r mnt/orphan mnt/directory
    stratafs snapshot create mnt before

    io mnt/overwritten 'pwrite -q -S 0x61 5000 10' fdatasync 'pwrite -q -S 0x62 5005 4000' fsync
    io mnt/appended 'pwrite -q -S 0x63 4096 10000' fsync 'pwrite -q -S 0x64 1000000 10' fsync
    io mnt/tiny 'pwrite -q -S 0x65 4 20' fsync
    io mnt/reserved 'pwrite -q -S 0x66 9000 100' fsync
    equal "$(counter tree.logged_syncs)" 6
    list_volume >list
    kill_daemon
}

# Only a repair makes lost pointers, so this list has to come from a later mount.
make_repaired() {
    SIZE=16M new_mount
    blocks rotten 3 >mnt/rotten
    blocks sound 2 >mnt/sound
    stratafs snapshot create mnt before
    stratafs unmount mnt
    echo rot | put img "$(grep -abo 'rotten 2' img | cut -d: -f1)"
    exits 1 fsck-stratafs --repair img
    stratafs mount --read-only img mnt
    list_volume >list
    stratafs unmount mnt
}

make_abandoned() {
    hostname elsewhere
    mkfs-stratafs --size 16M img
    nbdkit --unix sock file img
    stratafs mount --foreground 'nbd+unix:///?socket=sock' mnt &
    # shellcheck disable=SC2034 # for kill_daemon
    DAEMON=$!
    eventually stratafs sync mnt 2>/dev/null
    blocks remote 2 >mnt/remote
    stratafs sync mnt
    list_volume >list
    kill_daemon
}
