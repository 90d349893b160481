# shellcheck shell=bash
# The snapshot commands, on images and on mounts.

# names IMAGE|MOUNTPOINT
names() {
    stratafs snapshot list --json "$1" | jq -r 'map(.name) | join(" ")'
}

# unique_bytes IMAGE|MOUNTPOINT NAME
unique_bytes() {
    stratafs snapshot list --json "$1" | jq --arg name "$2" '.[] | select(.name == $name).unique_bytes'
}

# save TEXT...: makes a snapshot of each name, in which `file` holds that name.
save() {
    local name
    for name; do
        echo "$name" >mnt/file
        stratafs snapshot create mnt "$name"
    done
}

test_commands_work_on_an_image_and_on_a_mount() {
    local began target
    began=$(date +%s)
    mkfs-stratafs --size 16M img
    for target in img mnt; do
        [[ $target == img ]] || stratafs mount img mnt
        equal "$(stratafs snapshot list --json $target)" '[]'
        stratafs snapshot create $target zeta
        stratafs snapshot create $target 'al pha'
        equal "$(names $target)" 'zeta al pha'
        between "$began" "$(stratafs snapshot list --json $target | jq '.[1].created')" "$(date +%s)"
        contains "$(stratafs snapshot list $target)" '^[0-9-]{10}T[0-9:]{8}Z +[0-9.]+ (B|KiB)  al pha$'
        refused "$target: snapshot 'zeta': it exists already" stratafs snapshot create $target zeta
        stratafs snapshot delete $target zeta
        refused "$target: there is no snapshot 'zeta'" stratafs snapshot delete $target zeta
        stratafs snapshot delete $target 'al pha'
    done
    remount
    equal "$(names mnt)" ''
}

test_a_name_is_any_that_a_file_could_have() {
    local odd=$'-a\n\xff,\e' long bad
    long=$(printf 'n%.0s' {1..255})
    new_mount
    echo kept >mnt/file
    stratafs snapshot create mnt -- "$odd"
    stratafs snapshot create mnt "$long"
    for bad in '' . .. a/b "${long}n" "$long$long$long$long$long"; do
        refused 'a name has 1 to 255 bytes' stratafs snapshot create mnt "$bad"
        refused 'there is no snapshot' stratafs snapshot delete mnt "$bad"
    done
    equal "$(names mnt)" '-a\n\xff,\x1b '"$long"
    equal "$(cat "mnt/.snapshots/$odd/file" "mnt/.snapshots/$long/file")" $'kept\nkept'
    stratafs unmount mnt
    equal "$(stratafs run "--snapshot=$odd" img mnt -- cat mnt/file)" kept
    stratafs snapshot delete img -- "$odd"
}

test_a_wrong_target_is_explained() {
    refused 'mnt: not a stratafs mount point' stratafs snapshot list mnt
    refused 'missing: no such file' stratafs snapshot create missing one
    new_mount -o ro
    refused 'mnt: it is read-only; mount it writable' stratafs snapshot create mnt one
    refused "img: in use, mounted at $PWD/mnt" stratafs snapshot create img one
    refused 'leave out --member' stratafs snapshot list --member img mnt
    equal "$(names mnt)$(names img)" ''
}

test_creating_costs_one_commit_and_outlives_a_kill() {
    local commits written
    start_daemon
    head -c 20M /dev/urandom >mnt/large
    stratafs sync mnt
    commits=$(counter tree.commits) written=$(counter device.bytes_written)
    stratafs snapshot create mnt first
    equal "$(counter tree.commits)" $((commits + 1))
    between 1 $(($(counter device.bytes_written) - written)) $((64 << 10))
    save second
    kill_daemon
    fsck-stratafs img
    equal "$(stratafs run --snapshot second img mnt -- cat mnt/file)" second
}

test_a_snapshot_mounts_read_only_beside_other_readers() {
    new_mount
    save one two
    stratafs unmount mnt
    cp img before
    mkdir other
    stratafs mount --snapshot one -o rw img mnt
    stratafs mount -o snapshot=two img other
    equal "$(cat mnt/file other/file | xargs)" 'one two'
    contains "$(findmnt -no OPTIONS mnt)" '^ro,'
    refused 'Read-only' touch mnt/new
    stratafs unmount mnt
    stratafs unmount other
    cmp img before
    refused "img: there is no snapshot 'three'" stratafs mount --snapshot three img mnt
    refused 'needs a value' stratafs mount -o snapshot img mnt
    refused 'not both' stratafs mount --create 16M --snapshot one new mnt
    not test -e new
}

test_rollback_refuses_a_mounted_image_and_later_snapshots() {
    new_mount
    save one two three
    echo live | tee mnt/file mnt/new
    refused "mnt: snapshot 'two' is later.*--delete-later" stratafs snapshot rollback mnt one
    refused "img: in use, mounted at $PWD/mnt; unmount" stratafs snapshot rollback img three
    stratafs unmount mnt
    refused "img: snapshot 'two' is later.*--delete-later" stratafs snapshot rollback img one
    refused "img: there is no snapshot 'four'" stratafs snapshot rollback --delete-later img four
    equal "$(stratafs run img mnt -- cat mnt/file)" live
    stratafs snapshot rollback img three
    equal "$(stratafs run img mnt -- grep -r . mnt) $(names img)" 'mnt/file:three one two three'
    stratafs snapshot rollback --delete-later img one
    equal "$(stratafs run img mnt -- cat mnt/file) $(names img)" 'one one'
    fsck-stratafs img
}

test_deleting_returns_exactly_the_listed_space() {
    local name free listed
    new_mount
    # The list's own blocks come and go with the first of each eight snapshots.
    stratafs snapshot create mnt empty
    head -c 3M /dev/urandom >mnt/shared
    head -c 2M /dev/urandom >mnt/own
    stratafs snapshot create mnt first
    rm mnt/own
    stratafs snapshot create mnt second
    rm mnt/shared
    between $((2 << 20)) "$(unique_bytes mnt first)" $((2200 << 10))
    between 0 "$(unique_bytes mnt second)" $((200 << 10))
    for name in first second; do
        remount
        free=$(free_blocks) listed=$(unique_bytes mnt $name)
        stratafs snapshot delete mnt $name
        equal $((($(free_blocks) - free) * 4096)) "$listed"
    done
    between $((3 << 20)) "$listed" $((3200 << 10))
    remount
}

test_deleting_works_on_a_full_image() {
    local target
    for target in mnt img; do
        SIZE=16M new_mount
        head -c 6M /dev/urandom >mnt/old
        stratafs snapshot create mnt holder
        rm mnt/old
        refused 'No space left' dd if=/dev/urandom of=mnt/filler bs=64K status=none
        # Snapshots and the removals under them use up the reserve too.
        for ((n = 0; n < 2000; n++)); do
            { stratafs snapshot create mnt "more$n" && truncate -s -4K mnt/filler; } 2>said || break
        done
        contains "$(cat said)" '[Nn]o space left'
        [[ $target == mnt ]] || stratafs unmount mnt
        stratafs snapshot delete $target holder
        [[ $target == mnt ]] || stratafs mount img mnt
        head -c 2M /dev/urandom >mnt/new
        stratafs unmount mnt
        fsck-stratafs img
        rm img
    done
}

test_many_snapshots_add_nothing_to_the_cost_of_a_write() {
    local count=100 few
    ! is_long || count=1000
    cost() {
        remount -o noatime
        dd if=/dev/zero of=mnt/data bs=1M count=4 conv=notrunc status=none
        stratafs sync mnt
        echo $(($(counter device.bytes_written) / 4096))
    }
    new_mount
    head -c 4M /dev/zero >mnt/data
    few=$(cost | tail -n 1)
    # shellcheck disable=SC2046 # one name for each number
    save $(seq $count)
    between 1024 "$(cost | tail -n 1)" $((few + few / 10))
    equal "$(names mnt)" "$(seq -s ' ' $count)"
    equal "$(cat mnt/.snapshots/*/file | sort -n)" "$(seq $count)"
    seq $count | shuf --random-source="$(command -v stratafs)" | xargs -P 4 -n 1 stratafs snapshot delete mnt
    equal "$(ls mnt/.snapshots)" ''
    remount
}

test_a_user_does_it_all_and_a_stranger_nothing() {
    local stranger=(setpriv --reuid 1 --regid 1 --clear-groups stratafs)
    let_nobody_mount
    as_nobody stratafs mount --create 16M img mnt
    as_nobody sh -c 'echo good >mnt/file'
    as_nobody stratafs snapshot create mnt mine
    stratafs snapshot create mnt roots
    refused 'mounted by user 65534' "${stranger[@]}" snapshot create mnt theirs
    refused 'mounted by user 65534' "${stranger[@]}" snapshot delete mnt mine
    refused 'mounted by user 65534' "${stranger[@]}" resize mnt 1G
    as_nobody rm mnt/file
    as_nobody stratafs snapshot delete mnt roots
    as_nobody stratafs resize mnt 32M
    equal "$(as_nobody cat mnt/.snapshots/mine/file)" good
    as_nobody stratafs unmount mnt
    refused 'img: cannot be written' "${stranger[@]}" snapshot delete img mine
    contains "$("${stranger[@]}" snapshot list img)" ' mine$'
    as_nobody stratafs snapshot rollback img mine
    equal "$(as_nobody stratafs run img mnt -- cat mnt/file)" good
    equal "$(as_nobody stratafs run --snapshot mine img mnt -- cat mnt/file)" good
}
