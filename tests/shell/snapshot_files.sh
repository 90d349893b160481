# shellcheck shell=bash disable=SC2317 # checks are called through `now_and_remounted`
# What snapshots hold, and `.snapshots` as programs see it through the kernel.
# Also with -o writeback_cache

S=mnt/.snapshots

test_a_snapshot_keeps_a_tree_as_it_was() {
    cp -a "$(real_tree)/email" tree
    ln -s nowhere tree/link
    new_mount
    cp -a tree mnt/tree
    setfattr -n user.note -v kept mnt/tree/utils.py
    stratafs snapshot create mnt one
    echo changed >mnt/tree/utils.py
    rm -r mnt/tree
    check() {
        same_tree tree "$S/one/tree"
        equal "$(getfattr --only-values -n user.note "$S/one/tree/utils.py")" kept
        equal "$(cd "$S/one/tree" && env -u PWD pwd -P)" "$PWD/$S/one/tree"
    }
    now_and_remounted check
    cp -a $S/one/tree mnt
    same_tree tree mnt/tree
}

test_a_snapshot_has_the_writes_to_files_that_are_still_open() {
    head -c 30000001 /dev/urandom >data
    let_nobody_mount
    as_nobody stratafs mount --create 256M ${VARIANT:+-o "$VARIANT"} img mnt
    write_and_hold data mnt/first as_nobody
    as_nobody stratafs snapshot create mnt owners
    write_and_hold data mnt/second as_nobody
    # Root cannot even open this mount, so it cannot sync it.
    stratafs snapshot create mnt roots
    as_nobody cmp data $S/owners/first
    as_nobody cmp data $S/roots/second
    equal "$(as_nobody stat -c %y $S/owners/first)" "$(as_nobody stat -c %y mnt/first)"
}

test_the_directory_is_in_no_listing() {
    new_mount
    touch mnt/{file,.hidden}
    stratafs snapshot create mnt one
    test -e $S/one/file
    equal "$(find mnt | sort | xargs)" 'mnt mnt/.hidden mnt/file'
    equal "$(tar -C mnt -c . | tar -t | sort | xargs)" './ ./.hidden ./file'
    (shopt -s dotglob && rm -r mnt/*)
    equal "$(ls -A mnt)" ''
    equal "$(find $S | sort | xargs)" "$S $S/one $S/one/.hidden $S/one/file"
    equal "$(getfattr -d -m - $S)" ''
    refused 'File exists' mkdir $S
    mkdir -p mnt/deeper/.snapshots
    not mv -T mnt/deeper $S
    remount
}

test_nothing_in_it_can_be_changed() {
    local one=$S/one
    new_mount
    mkdir mnt/dir
    head -c 8192 /dev/urandom | tee data >mnt/file
    setfattr -n user.note -v kept mnt/file
    stratafs snapshot create mnt one
    refused Read-only mkdir $S/new
    refused Read-only rmdir $one
    refused Read-only mv $one $S/two
    refused Read-only chmod 777 $S
    refused Read-only touch $one/new
    refused Read-only touch $one/file
    refused Read-only rmdir $one/dir
    refused Read-only rm $one/file
    refused Read-only mv $one/file mnt/moved
    refused Read-only mv mnt/file $one/moved
    refused Read-only chmod 777 $one/file
    refused Read-only truncate -s 1 $one/file
    refused Read-only fallocate -p -l 4096 $one/file
    refused Read-only setfattr -n user.note -v other $one/file
    refused Read-only setfattr -x user.note $one/file
    refused cross-device ln $one/file mnt/link
    refused Read-only dd if=/dev/zero of=$one/file bs=4096 count=1 conv=notrunc status=none
    refused Read-only dd if=/dev/zero of=$one/file bs=1 count=1 conv=notrunc oflag=append status=none
    eventually cmp -s data $one/file
    not io $one/file 'mmap -w 0 4096' 'mwrite 0 4096' 'msync -s 0 4096'
    eventually cmp -s data $one/file
    remount
    cmp data $one/file
    equal "$(find mnt $S | sort | xargs)" "mnt $S $one $one/dir $one/file mnt/dir mnt/file"
}

test_refused_bytes_go_while_others_ask_for_the_attributes() {
    new_mount
    head -c 8192 /dev/urandom | tee data >mnt/file
    # The kernel may not cache the attributes of such a file.
    chmod u+s mnt/file
    stratafs snapshot create mnt one
    for _ in {1..4}; do
        python3 -c 'import os, sys
file = os.open(sys.argv[1], os.O_PATH)
while True: os.fstat(file)' $S/one/file &
    done
    for _ in {1..100}; do
        not io $S/one/file 'mmap -w 0 4096' 'mwrite 0 4096' 'msync -s 0 4096'
        eventually cmp -s data $S/one/file
    done
}

guest_test_an_old_kernel_drops_refused_bytes_too() {
    test_refused_bytes_go_while_others_ask_for_the_attributes
}

test_permissions_hold_as_they_were() {
    new_mount -o allow_other
    mkdir -m 700 mnt/closed
    echo text | tee mnt/{public,private,granted,closed/file}
    chmod 600 mnt/{private,granted}
    setfacl -m u:65534:r mnt/granted
    stratafs snapshot create mnt one
    chmod -R a+rX mnt
    equal "$(as_nobody ls $S)" one
    equal "$(as_nobody cat $S/one/{public,granted} | xargs)" 'text text'
    refused 'Permission denied' as_nobody cat $S/one/private
    refused 'Permission denied' as_nobody cat $S/one/closed/file
    chmod 700 mnt
    refused 'Permission denied' as_nobody ls $S
}

test_inode_numbers_are_distinct_and_stable() {
    new_mount
    mkdir mnt/dir
    touch mnt/dir/file
    ln mnt/dir/file mnt/link
    stratafs snapshot create mnt one
    stratafs snapshot create mnt two
    find mnt $S -printf '%i %p\n' >before
    # Three trees of three inodes and four names, and `.snapshots`.
    equal "$(wc -l <before) $(cut -d ' ' -f 1 before | sort -u | wc -l)" '13 10'
    test $S/one/link -ef $S/one/dir/file
    remount
    equal "$(find mnt $S -exec stat -c '%i %n' {} +)" "$(cat before)"
}

test_the_kernels_caches_follow_each_creation_and_deletion() {
    local text
    new_mount
    stratafs snapshot create mnt other
    for text in first 'the second' 3; do
        echo "$text" >mnt/file
        not test -e $S/name
        equal "$(ls $S) $(stat -c %h $S)" 'other 3'
        stratafs snapshot create mnt name
        equal "$(cat $S/name/file)" "$text"
        equal "$(stat -c %h $S) $(echo $S/*)" "4 $S/name $S/other"
        # An open file keeps the kernel's entries alive.
        exec 7<$S/name/file
        stratafs snapshot delete mnt name
        not test -e $S/name/file
    done
}

test_readers_of_a_deleted_snapshot_never_get_other_data() {
    new_mount
    head -c 4M /dev/urandom >mnt/file
    stratafs snapshot create mnt one
    rm mnt/file
    remount
    exec 7<$S/one/file
    stratafs snapshot delete mnt one
    head -c 8M /dev/urandom >mnt/file
    stratafs snapshot create mnt one
    refused 'Stale file handle' cat <&7
    exec 7<&-
    remount
}

test_listings_in_progress_leave_nothing_stale() {
    local round
    new_mount
    (while [[ ! -e stop ]]; do ls -l $S $S/name &>/dev/null || true; done) &
    for round in {1..30}; do
        echo "$round" >mnt/file
        stratafs snapshot create mnt name
        equal "$(ls $S) $(cat $S/name/file)" "name $round"
        stratafs snapshot delete mnt name
        equal "$(ls $S)" ''
        not test -e $S/name
    done
    touch stop
    wait $!
}
