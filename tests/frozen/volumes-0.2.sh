# shellcheck shell=bash
# The volumes that release 0.2 added, made as those of volumes.sh are. A fork's bases are `base*`.

# shellcheck source=/dev/null
source "$PROJECT/tests/frozen/volumes.sh"
# For set_cost and $KEY.
# shellcheck source=/dev/null
source "$PROJECT/tests/shell/encrypt.sh"

# The directory `tree`. It is small, since an encrypted block takes its full size in an archive.
small_tree() {
    mkdir -p tree/directory
    echo tiny >tree/tiny
    blocks kept 2 >tree/directory/kept
    blocks changed 3 >tree/changed
}

# change_files WORD: overwrites a block of a file in `mnt`, and adds a file.
change_files() {
    echo "$1" | put mnt/changed $((4096 + $(stat -c %s mnt/tiny)))
    echo "$1" >>mnt/tiny
    blocks "$1" 1 >"mnt/$1"
}

# change_image WORD ARGUMENT...: the same in a mount of its own.
change_image() {
    stratafs mount "${@:2}" mnt
    change_files "$1"
    stratafs unmount mnt
}

# list_image ARGUMENT...: for a volume that was last written with no mount.
list_image() {
    stratafs mount --read-only "$@" mnt
    list_volume >list
    stratafs unmount mnt
}

list_and_unmount() {
    list_volume >list
    stratafs unmount mnt
}

# crash_with_log: needs a daemon that makes no commit of its own.
crash_with_log() {
    stratafs sync mnt
    io mnt/directory/kept 'pwrite -q -S 0x61 5000 10' fdatasync 'pwrite -q -S 0x62 8000 5000' fsync
    equal "$(counter tree.logged_syncs)" 2
    list_volume >list
    kill_daemon
}

# It was never mounted for writing, so its log lies past its end.
make_zstd() {
    mkfs-stratafs --size 16M source
    mkdir tree
    stratafs mount source tree
    (cd tree && kinds && attributes)
    blocks long 130 >tree/long
    blocks long 2 >tree/equal
    echo and a tail >>tree/equal
    blocks far 1 | put tree/sparse $((2 ** 40))
    mkfs-stratafs --compress=zstd --from tree img
    list_tree tree live >list
    stratafs unmount tree
}

make_lz4() {
    small_tree
    cp tree/changed tree/equal
    mkfs-stratafs --compress=lz4 --from tree img
    start_daemon --commit 86400 -o noatime
    stratafs snapshot create mnt packed
    change_files first
    stratafs snapshot create mnt deleted
    rm mnt/equal
    change_files second
    stratafs snapshot create mnt written
    stratafs snapshot delete mnt deleted
    change_files third
    crash_with_log
}

# More frames than one block of the index holds.
make_frames() {
    mkdir tree
    blocks many $((256 * 32)) | split -b 128K -d -a 3 - tree/
    mkfs-stratafs --compress=zstd:1 --from tree img
    list_image img
}

make_incompressible() {
    mkdir tree
    head -c 6000 /dev/urandom >tree/noise
    mkfs-stratafs --compress --from tree img
    list_image img
}

make_compacted() {
    small_tree
    mkfs-stratafs --size 16M --from tree img
    stratafs mount img mnt
    fallocate -l 32K mnt/reserved
    stratafs snapshot create mnt first
    change_files first
    stratafs snapshot create mnt second
    cp mnt/.snapshots/first/changed mnt/again
    change_files second
    list_and_unmount
    stratafs compact --compress img
}

# It was compacted with a snapshot, and then gained a member, which is the one that grows.
make_growing() {
    small_tree
    mkfs-stratafs img
    stratafs run img mnt -- cp -a tree/. mnt
    stratafs snapshot create img before
    change_image first img
    stratafs compact img
    stratafs add-member --size 1M img img1
    stratafs mount img img1 mnt
    change_files second
    list_and_unmount
}

# Growth past the first group gives it a spare, and moves its log.
make_held() {
    small_tree
    mkfs-stratafs --size 16M --from tree img
    stratafs snapshot create img held
    stratafs fork --snapshot held img fork
    stratafs resize img 160M
    stratafs mount img mnt
    change_files later
    list_and_unmount
}

# A fork of a fork of a span. Each base went on changing.
make_fork() {
    small_tree
    mkfs-stratafs --size 9M --from tree base1 base1b
    stratafs fork --member base1b base1 base2
    change_image unseen base1 base1b
    change_image first base2
    stratafs snapshot create base2 forked
    stratafs fork --snapshot forked base2 img
    change_image unseen base2
    stratafs mount img mnt
    stratafs snapshot create mnt untouched
    change_files second
    stratafs snapshot create mnt own
    change_files third
    list_and_unmount
}

make_fork_of_compressed() {
    small_tree
    cp tree/changed tree/equal
    mkfs-stratafs --compress --from tree base
    change_image first base
    stratafs fork base img
    start_daemon --commit 86400 -o noatime
    stratafs snapshot create mnt untouched
    change_files second
    crash_with_log
}

# Its base had crashed and could not be written, and so has no snapshot for it.
make_fork_of_live() {
    small_tree
    mkfs-stratafs --size 16M --from tree img
    start_daemon --commit 86400 -o noatime
    fallocate -l 32K mnt/reserved
    crash_with_log
    mv img base
    mount --bind -o ro base base
    stratafs fork base img
}

# Slow reads make the unmount give up on freeing a large file.
make_freeing() {
    SIZE=1G new_mount
    blocks kept 1 >mnt/kept
    fallocate -l 512M mnt/large
    blocks first 1 | put mnt/large 0
    blocks last 1 | put mnt/large $((511 << 20))
    stratafs unmount mnt
    nbdkit --unix sock --filter delay file img rdelay=1500ms
    stratafs mount --heartbeat off 'nbd+unix:///?socket=sock' mnt
    rm mnt/large
    list_and_unmount
}

# Its writer had writes on their way when it died.
make_busy() {
    hostname elsewhere
    small_tree
    mkfs-stratafs --size 16M --from tree img
    start_daemon --heartbeat on --commit 86400 -o noatime
    list_volume >list
    blocks unsynced 2000 >mnt/unsynced
    eventually not is_idle img
    kill_daemon
}

# encrypt IMAGE OPTION...: holds `tree`, and its passphrase takes no time to try.
encrypt() {
    small_tree
    cp "$PROJECT/tests/frozen/passphrase" key
    mkfs-stratafs --encrypt "${KEY[@]}" --from tree "$@"
    set_cost "$1" 8
}

# The second passphrase has the cost that the programs give it.
make_encrypted() {
    encrypt img --size 160M
    stratafs passphrase add "${KEY[@]}" --new-passphrase-file "$PROJECT/tests/frozen/second-passphrase" img
    start_daemon "${KEY[@]}" --commit 86400 -o noatime
    crash_with_log
}

# The first member is so small that the files and the spare lie in the second.
make_encrypted_span() {
    truncate -s 1M img
    truncate -s 160M img1
    encrypt img img1
    list_image "${KEY[@]}" img img1
}

make_encrypted_fork() {
    encrypt base --compress
    stratafs fork "${KEY[@]}" base img
    stratafs mount "${KEY[@]}" img mnt
    change_files first
    list_and_unmount
}
