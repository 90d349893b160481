# shellcheck shell=bash
# Forks, their bases, and the holds that keep those.

HELD='is held as the base of a fork.*--force'

# has_source [OPTION...] IMAGE: it is clean, and has just the files of `source`.
has_source() {
    fsck-stratafs "$@"
    rm -rf out
    stratafs extract "$@" out
    diff -r source out
}

# put IMAGE TEXT: that becomes its `file`.
put() {
    stratafs run "$1" mnt -- sh -c "echo $2 >mnt/file"
}

# about FIELD [OPTION...] IMAGE|MOUNTPOINT
about() {
    stratafs info --json "${@:2}" | jq -r ".$1"
}

test_a_fork_is_small_and_goes_its_own_way() {
    small_volume
    stratafs resize img 1G
    stratafs run img mnt -- sh -c 'head -c 8M /dev/urandom >mnt/large'
    stratafs cat img large >source/large
    equal "$(stratafs fork img new 2>&1)" ''
    between 1 "$(stat -c %s new)" $((2 << 20))
    stratafs run img mnt -- sh -c 'rm -r mnt/*; echo base >mnt/file'
    has_source new
    cp img before
    stratafs run new mnt -- sh -c 'echo fork >mnt/file; rm mnt/large; stratafs snapshot create mnt own'
    put new later
    stratafs snapshot rollback new own
    equal "$(stratafs cat new file) $(stratafs cat img file)" 'fork base'
    fsck-stratafs new
    cmp img before
    not equal "$(about uuid new)" "$(about uuid img)" 2>/dev/null
}

test_a_size_bounds_what_a_fork_adds() {
    small_volume
    stratafs fork --size 16M img new
    stratafs mount new mnt
    refused 'No space' dd if=/dev/zero of=mnt/large bs=1M count=20 status=none
    stratafs resize mnt 64M
    dd if=/dev/zero of=mnt/large bs=1M count=20 status=none
    stratafs unmount mnt
    fsck-stratafs new
}

test_a_mount_and_its_snapshots_are_forked_while_it_is_written() {
    small_volume
    mkdir view
    stratafs mount -o writeback_cache img mnt
    stratafs snapshot create mnt first
    echo unsynced >data
    write_and_hold data mnt/open
    eventually test -s mnt/open
    stratafs fork mnt of-mount
    equal "$(stratafs cat of-mount open)" unsynced
    echo newer >mnt/file
    stratafs fork img of-image
    equal "$(stratafs cat of-image file)" newer
    stratafs mount --snapshot first img view
    equal "$(stratafs fork view of-view 2>&1)" ''
    stratafs fork --snapshot first mnt of-snapshot
    has_source of-view
    has_source of-snapshot
    equal "$(about 'holds|length' mnt)" 3
}

test_the_writer_is_found_among_other_mounts_of_its_image() {
    small_volume
    mkdir view
    stratafs snapshot create img first
    stratafs mount --throwaway --snapshot first img view
    stratafs mount img mnt
    echo newer >mnt/file
    stratafs fork img new
    equal "$(stratafs cat new file)" newer
}

test_a_mount_whose_image_was_replaced_is_not_taken_for_the_new_one() {
    small_volume
    stratafs mount --read-only img mnt
    mv img moved
    mkfs-stratafs --size 16M img
    refused 'mnt: its image .* was moved or replaced' stratafs fork mnt new
}

test_a_chain_has_up_to_16_forks_over_a_compressed_image() {
    small_volume --compress
    mv img 0
    local depth
    for depth in {1..16}; do
        stratafs fork $((depth - 1)) "$depth"
        stratafs run "$depth" mnt -- sh -c "echo $depth | tee -a mnt/file >mnt/$depth"
        echo "$depth" | tee -a source/file >"source/$depth"
    done
    has_source 16
    refused '16: ends a chain of 16 forks.*compact' stratafs fork 16 17
    refused 'ends a chain' stratafs run --throwaway 16 mnt -- true
    stratafs compact 16
    rm {0..15}
    stratafs fork 16 17
    has_source 17
}

test_a_span_is_forked_and_can_move() {
    mkdir old
    small_volume second
    mv img second old
    stratafs fork --member old/second old/img old/new
    mv old moved
    has_source moved/new
    mv moved/{img,second} .
    refused 'incomplete' stratafs ls --base img moved/new
    has_source --base second --base img moved/new
}

test_an_export_is_forked() {
    small_volume
    local uri="nbd+unix:///?socket=$PWD/sock"
    nbdkit --foreground --pidfile pid --unix sock file img &
    eventually test -s pid
    stratafs fork "$uri" new
    put "$uri" base
    has_source new
    put new fork
    refused 'is the image to be forked' stratafs fork --force "$uri" img
    refused 'is the image to be forked' stratafs fork --force img "$uri"
    refused 'a base of new' stratafs compact --force new img
    kill $!
    wait $!
    refused 'new: its base: nbd' stratafs ls new
    equal "$(stratafs cat --base img new file)" fork
}

test_a_crashed_image_is_forked_with_its_last_syncs() {
    small_volume
    let_nobody_mount
    start_daemon
    io mnt/dir/numbers 'pwrite -q 100 5000' fsync
    io source/dir/numbers 'pwrite -q 100 5000'
    equal "$(counter tree.logged_syncs)" 1
    kill_daemon
    umount mnt
    as_nobody stratafs fork img unheld
    has_source unheld
    stratafs run --throwaway img mnt -- diff -r source mnt
    stratafs fork img held
    has_source held
}

test_an_older_hold_does_not_stand_for_a_crashed_image_that_opens_read_only() {
    mkdir source
    seq 30000 >source/numbers
    mkfs-stratafs --compress --from source img
    stratafs fork img older
    start_daemon
    io mnt/numbers 'pwrite -q 100 5000' fsync
    io source/numbers 'pwrite -q 100 5000'
    equal "$(counter tree.logged_syncs)" 1
    kill_daemon
    umount mnt
    (ulimit -f $(($(stat -c %s img) / 1024 + 512)) && stratafs fork img newer 2>said)
    has_source newer
    contains "$(cat said)" 'so the volume is read-only'
    contains "$(cat said)" 'nothing holds its base'
}

test_a_base_that_cannot_be_written_is_forked_with_a_warning_unless_it_is_held() {
    small_volume
    let_nobody_mount
    stratafs snapshot create img first
    contains "$(as_nobody stratafs fork --snapshot first img saved 2>&1)" 'nothing holds its base.*snapshot is deleted'
    stratafs fork --snapshot first img roots
    equal "$(as_nobody stratafs fork --snapshot first img quiet 2>&1)" ''
    put img second
    contains "$(as_nobody stratafs fork img live 2>&1)" 'nothing holds its base.*base is written'
    as_nobody stratafs run live mnt -- cat mnt/file
    contains "$(stratafs info live)" 'base .*img, its live files'
    put img third
    refused 'live: its base: .*img: has changed' stratafs ls live
    has_source saved
}

# many_forks COUNT
many_forks() {
    small_volume
    stratafs resize img 256M
    stratafs mount img mnt
    (until [[ -e stop ]]; do head -c 64K /dev/urandom >mnt/churn && stratafs sync mnt; done) &
    local writer=$! number waits=()
    for ((number = 0; number < $1; number++)); do
        mkdir "at$number"
        (stratafs fork mnt "fork$number" && stratafs mount "fork$number" "at$number" && echo "$number" >"at$number/file") &
        waits+=($!)
    done
    for number in "${waits[@]}"; do wait "$number"; done
    rm -r mnt/dir
    for ((number = 0; number < $1; number++)); do
        cmp "at$number/link" source/link
        stratafs unmount "at$number"
        equal "$(stratafs cat "fork$number" file)" "$number"
    done
    touch stop
    wait "$writer"
    remount
}

test_20_forks_are_made_and_mounted_at_once_while_their_base_changes() {
    many_forks 20
}

long_test_100_forks_are_made_and_mounted_at_once_while_their_base_changes() {
    many_forks 100
}

test_forks_of_an_unmounted_image_at_once_share_one_hold() {
    small_volume
    local heartbeat
    for heartbeat in off on; do
        equal "$(seq 8 | xargs -P 8 -I @ stratafs fork --heartbeat $heartbeat img $heartbeat@ 2>&1)" ''
        has_source --heartbeat $heartbeat ${heartbeat}8
    done
    equal "$(about 'holds|length' img)" 1
}

test_a_base_is_found_after_a_move() {
    small_volume
    mkdir -p old/{bases,forks}
    mv img old/bases
    stratafs fork old/bases/img old/forks/new
    mv old moved
    has_source moved/forks/new
    ln -s moved/forks/new linked
    has_source linked
    mv moved old
    mv old/forks/new alone
    has_source alone

    stratafs fork alone child
    mv old/bases/img img
    refused 'alone: its base .*old/bases/img is missing.*--base' stratafs mount alone mnt
    refused 'child: its base: .*alone: its base .*img is missing' stratafs ls child
    has_source --base img child
    stratafs mount -o base=img alone mnt
    stratafs fork mnt sibling
    has_source --base img sibling
}

test_a_wrong_or_changed_base_is_refused_by_name() {
    small_volume
    cp img older
    stratafs fork img new
    mkfs-stratafs --size 16M --from source other
    refused 'other is not its base' stratafs ls --base other new
    mv img right
    refused 'is missing, and other is not that volume' stratafs ls --base other new
    cp other img
    refused 'new: its base: .*img: is another volume' stratafs mount new mnt
    cp older img
    refused 'new: its base: .*img: has changed' fsck-stratafs --repair new
    head -c 1M right >img
    refused 'img: the image is cut off' stratafs cat new file
    cp right img
    has_source new

    printf X | dd of=img bs=1 seek="$(grep -abom 1 '^29999$' img | cut -d: -f1)" conv=notrunc status=none
    cp img before
    stratafs mount new mnt
    refused 'Input/output error' cat mnt/link
    stratafs unmount mnt
    exits 4 fsck-stratafs new
    exits 1 fsck-stratafs --repair new
    fsck-stratafs new
    cmp img before
}

test_only_force_takes_a_held_snapshot_away() {
    small_volume
    stratafs snapshot create img earlier
    put img second
    stratafs snapshot create img first
    stratafs fork --snapshot first img new
    refused "$HELD" stratafs snapshot delete img first
    refused "$HELD" stratafs run img mnt -- stratafs snapshot delete mnt first
    refused "$HELD" stratafs snapshot rollback --delete-later img earlier
    refused "$HELD" stratafs compact img
    refused 'in use by a reader or a mounted fork' stratafs run new mnt -- stratafs snapshot delete --force img first
    stratafs snapshot rollback img first
    stratafs compact img copy
    equal "$(about 'holds|length' copy)" 0
    equal "$(stratafs cat new file)" second

    cp img whole
    local line
    for line in 'snapshot delete --force img first' 'snapshot rollback --delete-later --force img earlier' 'compact --force img'; do
        cp whole img
        # shellcheck disable=SC2086 # several words
        stratafs $line
        fsck-stratafs img
        refused "has changed: it no longer has snapshot 'first'" stratafs ls new
    done
}

test_info_and_the_list_show_holds_and_bases() {
    small_volume
    stratafs snapshot create img first
    stratafs snapshot create img free
    stratafs fork --snapshot first img new
    contains "$(stratafs info img)" '^held +snapshot first$'
    contains "$(stratafs snapshot list img)" ' yes +first$'
    contains "$(stratafs snapshot list img)" ' no +free$'
    equal "$(stratafs snapshot list --json img | jq -c 'map(.held)')" '[true,false]'
    equal "$(about base img)" null
    shows_base() {
        contains "$(stratafs info "$1")" "^base +$PWD/img, snapshot first$"
        contains "$(stratafs snapshot list "$1")" "^Its base is $PWD/img, snapshot first$"
        equal "$(about base "$1") $(about base_snapshot "$1")" "$PWD/img first"
    }
    shows_base new
    stratafs mount new mnt
    shows_base mnt
}

test_a_compacted_fork_stands_alone() {
    small_volume
    stratafs fork img new
    stratafs snapshot create new own
    put new fork
    stratafs compact new alone
    stratafs compact --compress new packed
    rm img new
    echo fork >source/file
    has_source alone
    has_source packed
    equal "$(stratafs cat --snapshot own alone file) $(about base alone)" 'hello null'
}

test_no_base_is_written_over_under_any_name() {
    small_volume
    stratafs fork img child
    mkdir view
    bindfs . view
    ln img hard
    ln -s img soft
    local name
    for name in img hard soft view/img; do
        refused 'is the image to be forked' stratafs fork --force img $name
        refused 'a base of child' stratafs fork --force child $name
        refused 'a base of child' stratafs compact --force child $name
    done
    has_source child
}

test_a_fork_that_is_refused_leaves_nothing() {
    small_volume
    echo precious >taken
    local deep before
    deep=$(printf '%0250d/' {1..9})
    mkdir -p "$deep"
    cp img before
    before=$(ls -A)
    refused 'taken: already holds data' stratafs fork img taken
    refused "no snapshot 'never'" stratafs fork --snapshot never img new
    refused 'too small' stratafs fork --size 1M img new
    refused 'nowhere/new' stratafs fork img nowhere/new
    refused 'not a stratafs image' stratafs fork taken new
    cmp img before
    mv img "$deep"
    refused 'too long to record' stratafs fork "${deep}img" new
    mv "${deep}img" .
    cmp img before
    equal "$(ls -A)" "$before"
    stratafs fork --force img taken
    has_source taken
}

test_a_fork_on_one_host_reads_a_base_that_another_writes() {
    small_volume
    mkdir server a b view
    mv img server
    bindfs server a
    bindfs server b
    stratafs mount a/img mnt
    stratafs fork mnt a/new
    stratafs mount b/new view
    rm -r mnt/*
    stratafs sync mnt
    diff -r source view
    echo fork >view/file
    stratafs unmount view
    refused "$HELD" stratafs snapshot delete mnt "$(about 'holds[0]' mnt)"
    equal "$(stratafs cat a/new file)" fork
}
