# shellcheck shell=bash
# What worked with release 0.1 still does. tests/release/README.md says where its files come from.

# shellcheck source=/dev/null
source "$PROJECT/tests/release/observe.sh"

KEPT=$PROJECT/tests/release/0.1

test_every_command_and_flag_is_still_accepted() {
    cut -f 3 "$KEPT/flags.txt" | try_lines | diff "$KEPT/flags.txt" -
}

test_every_json_key_still_comes_with_its_type() {
    json_keys | sort >today
    equal "$(sort "$KEPT/keys.txt" | comm -23 - today)" ''
}

test_exit_codes_hold() {
    exit_codes | diff "$KEPT/exits.txt" -
}

# layered_write IMAGE: stores `file` through the layer of the release's example.
layered_write() {
    release_custom_layer "$1" mnt >counted &
    eventually stratafs sync mnt 2>/dev/null
    head -c 1M /dev/urandom | tee file >mnt/file
    stratafs unmount mnt
    wait $!
    between 256 "$(cut -d' ' -f1 counted)" 2048
}

test_its_examples_work_with_the_library_of_today() {
    small_volume
    mkfs-stratafs --compress --from source compressed
    stratafs fork compressed fork
    for image in img fork compressed; do
        layered_write "$image"
        release_read_file "$image" file | cmp - file
        release_read_file "$image" dir/numbers | cmp - source/dir/numbers
        fsck-stratafs "$image"
    done
}

# Sets $RELEASE to the directory that tests/release/build made.
find_release() {
    RELEASE=${STRATAFS_RELEASE-}
    [[ -d $RELEASE/bin ]] || fail "release 0.1 is not built: tests/release/build does that, from the git history"
    equal "$(old stratafs --version)" 'stratafs 0.1.0'
}

# old COMMAND...: runs it with the programs of the release.
old() {
    PATH=$RELEASE/bin:$PATH "$@"
}

# new COMMAND...
new() {
    "$@"
}

long_test_the_kept_files_are_those_of_the_release() {
    find_release
    "$PROJECT/tests/release/take" "$RELEASE" taken
    diff -r "$KEPT" taken
}

long_test_its_own_shell_tests_pass_with_the_programs_of_today() {
    find_release
    cp -r "$RELEASE/source" source
    (cd source/tests/shell && bash "$PROJECT/tests/release/exceptions.sh")
    mkdir examples
    for example in read_file custom_layer; do
        ln -s "$(command -v "release_$example")" "examples/$example"
    done
    PATH=$PWD/examples:$PATH STRATAFS_LONG='' source/tests/run-shell "$(dirname "$(command -v stratafs)")" >log ||
        fail "$(grep -v ^ok log)"
}

# old_writers_refuse IMAGE
old_writers_refuse() {
    local why='uses (unknown )?features.*upgrade stratafs' flag
    old refused "$why" stratafs mount "$1" mnt
    old refused "$why" stratafs run --create 16M "$1" mnt -- true
    old refused "$why" stratafs snapshot create "$1" two
    old refused "$why" stratafs snapshot delete "$1" one
    old refused "$why" stratafs snapshot rollback "$1" one
    old refused "$why" stratafs resize "$1" 2T
    old refused "$why" stratafs add-member --size 4M "$1" second
    for flag in -n --quick --repair; do
        old refused "$why" fsck-stratafs "$flag" "$1"
        old exits 8 fsck-stratafs "$flag" "$1"
    done
    old refused 'already holds a stratafs' mkfs-stratafs --size 16M "$1"
    old exits 1 stratafs disktest "$1"
}

# old_programs_refuse IMAGE
old_programs_refuse() {
    local why='uses unknown features \(0x[0-9a-f]+\); upgrade stratafs'
    old refused "$why" stratafs mount --read-only "$1" mnt
    old refused "$why" stratafs mount --snapshot one "$1" mnt
    old refused "$why" stratafs info "$1"
    old refused "$why" stratafs ls "$1"
    old refused "$why" stratafs cat "$1" file
    old refused "$why" stratafs extract "$1" copy
    old refused "$why" stratafs snapshot list "$1"
    old_writers_refuse "$1"
}

# changing_nothing COMMAND...
changing_nothing() {
    local before
    before=$(xxhsum -q ./*img && ls -A)
    "$@"
    equal "$(xxhsum -q ./*img && ls -A)" "$before"
    not is_mounted
}

# shows_source IMAGE
shows_source() {
    stratafs run --read-only "$1" mnt -- diff -r --no-dereference source mnt
}

# old_programs_use IMAGE
old_programs_use() {
    old shows_source "$1"
    old stratafs run "$1" mnt -- touch mnt/more
    old fsck-stratafs "$1"
    fsck-stratafs "$1"
}

# This test and the next two are the table in CHANGELOG.md.
long_test_it_refuses_new_kinds_of_image_until_they_are_compacted() {
    find_release
    small_volume
    mkfs-stratafs --compress --from source zstd.img
    mkfs-stratafs --compress=lz4 --from source lz4.img
    mkfs-stratafs growing.img
    stratafs import growing.img source
    stratafs compact img compacted.img
    stratafs fork img fork.img
    for image in *.img; do
        stratafs snapshot create "$image" one
        changing_nothing old_programs_refuse "$image"
        stratafs compact --no-compress --size 32M "$image" plain
        old_programs_use plain
        contains "$(old stratafs snapshot list plain)" ' one$'
        rm plain
    done
}

long_test_it_refuses_an_encrypted_image_but_uses_a_copy_of_the_files() {
    find_release
    (umask 077 && echo 'some words of a test' >key)
    small_volume --encrypt --passphrase-file key
    changing_nothing old_programs_refuse img
    stratafs extract --passphrase-file key img - | mkfs-stratafs --from - plain
    old_programs_use plain
}

long_test_it_only_reads_the_base_of_a_fork_until_that_is_compacted() {
    find_release
    small_volume
    stratafs snapshot create img one
    stratafs fork --snapshot one img fork.img
    changing_nothing old shows_source img
    changing_nothing old_writers_refuse img
    stratafs compact --no-compress --size 32M img plain
    old_programs_use plain

    stratafs snapshot delete --force img one
    changing_nothing old_writers_refuse img
}

# takes_turns MAKER OTHER: each release in turn reads, changes and checks what the other has left.
takes_turns() {
    local release round=0
    mkdir -p source/dir
    seq 30000 >source/dir/numbers
    ln -s dir/numbers source/link
    # Large enough to have a spare.
    "$1" mkfs-stratafs --size 200M --from source img
    for release in "$2" "$1" "$2" "$1"; do
        round=$((round + 1))
        "$release" fsck-stratafs img
        "$release" shows_source img
        cp -a source "was-$round"
        head -c 1M /dev/urandom >"source/file-$round"
        echo "$round" >>source/dir/numbers
        rm -f "source/file-$((round - 2))"

        "$release" stratafs mount img mnt
        "$release" stratafs snapshot create mnt "was-$round"
        rsync -a --inplace --delete source/ mnt
        setfattr -n "user.round-$round" -v "$release" mnt/dir
        equal "$(getfattr -d mnt/dir | grep -c round)" "$round"
        for saved in was-*; do
            diff -r --no-dereference "$saved" "mnt/.snapshots/$saved"
        done
        "$release" stratafs resize mnt "$((200 + 100 * round))M"
        "$release" stratafs unmount mnt
    done
    "$2" fsck-stratafs img
    "$2" shows_source img
}

long_test_it_shares_a_plain_image_that_was_made_today() {
    find_release
    takes_turns new old
}

long_test_it_shares_an_image_of_its_own() {
    find_release
    takes_turns old new
}

long_test_each_release_replays_the_log_of_the_other() {
    find_release
    for pair in new:old old:new; do
        "${pair%:*}" start_daemon --commit 3600
        touch mnt/log
        stratafs sync mnt
        for line in 1 2 3; do
            echo "$pair $line" | tee -a log | dd of=mnt/log oflag=append conv=notrunc,fsync status=none
        done
        between 1 "$(counter tree.logged_syncs)" 3
        kill_daemon
        "${pair#*:}" stratafs run img mnt -- cmp log mnt/log
        "${pair#*:}" fsck-stratafs img
    done
}

long_test_the_commands_of_each_release_reach_the_daemon_of_the_other() {
    find_release
    for pair in new:old old:new; do
        rm -f img
        "${pair%:*}" new_mount
        asker=${pair#*:}
        echo hello >mnt/file
        "$asker" stratafs sync mnt
        "$asker" stratafs snapshot create mnt one
        contains "$("$asker" stratafs snapshot list mnt)" ' one$'
        "$asker" stratafs resize mnt 300M
        equal "$("$asker" stratafs info --json mnt | jq .size)" $((300 << 20))
        between 1 "$("$asker" counter tree.commits)" 20
        "$asker" stratafs unmount mnt
        equal "$(stratafs cat --snapshot one img file)" hello
    done
}

# A server takes no lock, so only the heartbeat can keep its client off.
long_test_it_honours_the_heartbeat_of_today() {
    find_release
    new_mount --heartbeat on
    nbdkit --unix sock file img
    mkdir second
    old refused 'in use' stratafs mount 'nbd+unix:///?socket=sock' second
    echo hello >mnt/file
    remount
}
