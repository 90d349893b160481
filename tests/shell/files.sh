# shellcheck shell=bash
# Files, as programs see them through a mount.

test_real_tree_survives_a_remount() {
    mkfs-stratafs --size 1G img
    stratafs mount img mnt
    cp -a "$(real_tree)" mnt/tree
    remount
    same_tree "$(real_tree)" mnt/tree
}

test_file_larger_than_the_cache_survives_a_remount() {
    local size=50M options=(--cache-size 8M)
    if is_long; then size=600M options=(); fi
    head -c "$size" /dev/urandom >data
    stratafs mount --create 1G "${options[@]}" img mnt
    cp data mnt
    remount "${options[@]}"
    cmp data mnt/data
}

test_every_kind_of_file_keeps_its_attributes() {
    mkdir -p tree/directory
    echo hello >tree/file
    ln tree/file tree/directory/link
    ln -s "$(printf 'x%.0s' {1..4000})" tree/long
    touch tree/$'\xff\n' "tree/$(printf 'n%.0s' {1..255})"
    mkfifo tree/fifo
    mknod tree/device b 259 70000
    chown -h 12:34 tree/long tree/file
    chmod 6751 tree/file
    touch -d '1969-07-20 20:17:40.123456789' tree/file
    new_mount
    cp -a tree mnt
    remount
    diff -a <(describe_tree tree) <(describe_tree mnt/tree)
    equal "$(stat -c '%h %i' mnt/tree/directory/link)" "2 $(stat -c %i mnt/tree/file)"
    equal "$(stat -c %t:%T mnt/tree/device)" "$(stat -c %t:%T tree/device)"
    refused 'File name too long' touch "mnt/$(printf 'n%.0s' {1..256})"
}

test_renaming_and_truncating_survive_a_remount() {
    new_mount
    mkdir mnt/{a,b}
    echo 'a long line' >mnt/a/file
    echo short >mnt/a/file
    echo other >mnt/other
    mv -n mnt/other mnt/a/file || true
    mv mnt/a mnt/b
    refused 'not empty' rmdir mnt/b
    remount
    equal "$(cat mnt/b/a/file mnt/other)" $'short\nother'
    equal "$(stat -c %h mnt mnt/b)" $'3\n3'
}

test_file_reaches_16_tib() {
    new_mount
    echo end | dd of=mnt/file bs=1 seek=$((16 << 40)) status=none
    remount
    equal "$(tail -c 4 mnt/file)" end
    cmp -n 1M mnt/file /dev/zero
}

test_unlinked_file_lives_until_closed_and_then_returns_its_space() {
    head -c 20M /dev/urandom >data
    new_mount
    local free
    free=$(stat -f -c %f mnt)
    cp data mnt
    remount
    # A listing makes the kernel count the file once more.
    ls -l mnt
    exec 7<mnt/data
    rm mnt/data
    stratafs sync mnt
    equal "$(ls -A mnt)" ""
    cmp data - <&7
    exec 7<&-
    eventually has_free_blocks $((free - 16))
}

test_large_directory_lists_each_name_once_and_frees_every_file() {
    new_mount
    mkdir mnt/many
    seq -f 'mnt/many/%05g' 5000 | xargs touch
    remount
    diff <(find mnt/many -type f | sort) <(seq -f 'mnt/many/%05g' 5000)
    rm -r mnt/many
    eventually sh -c 'stratafs info --json mnt | jq -e ".files == 1"'
}

test_file_with_a_damaged_inode_is_listed_and_gives_eio() {
    new_mount
    # A tiny file lies in its inode, and this one far from those of the root and of `first`.
    echo fine >mnt/first
    touch mnt/{1..100}
    echo 'a needle in the table' >mnt/victim
    stratafs unmount mnt
    grep -abo 'a needle in the table' img >places
    while IFS=: read -r offset _; do
        printf X | dd of=img bs=1 seek="$offset" conv=notrunc status=none
    done <places
    stratafs mount --read-only img mnt
    equal "$(printf '%s\n' mnt/* | wc -l)" 102
    refused 'Input/output error' stat mnt/victim
    equal "$(cat mnt/first)" fine
}
