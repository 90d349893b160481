# shellcheck shell=bash
# `run`, `sync` and `info`, and slips of the hand in any command.

test_run_exits_as_its_command_did() {
    exits 7 stratafs run --create 16M img mnt -- sh -c 'echo kept >mnt/file; exit 7'
    exits 143 stratafs run img mnt -- sh -c 'kill -TERM $$'
    exits 127 stratafs run img mnt -- no-such-command
    exits 126 stratafs run img mnt -- mnt/file
    not is_mounted
    equal "$(echo input | stratafs run img mnt -- cat mnt/file -)" $'kept\ninput'
}

test_run_starts_no_command_without_a_mount() {
    refused absent stratafs run absent mnt -- touch ran
    not test -e ran
}

test_run_passes_signals_on_and_stays_mounted_for_the_last_words() {
    stratafs run --create 16M img mnt -- \
        sh -c 'trap "echo bye >mnt/file; exit 3" TERM; touch ready; while sleep 0.05; do :; done' &
    eventually test -e ready
    kill -TERM $!
    exits 3 wait $!
    equal "$(stratafs run img mnt -- cat mnt/file)" bye
}

test_run_unmounts_whatever_its_command_leaves_behind() {
    stratafs run --create 16M img mnt -- sh -c 'cd mnt; echo kept >file; sleep 1000 &'
    not is_mounted
    stratafs run img mnt -- stratafs unmount mnt
    equal "$(stratafs run img mnt -- cat mnt/file)" kept
}

test_info_is_the_same_for_an_image_and_its_mount() {
    local stable='[.label, .uuid, .format, .created, .size, .files]' mounted
    mkfs-stratafs --size 64M --label $'my\tdisk' img
    stratafs mount img mnt
    touch mnt/{a,b}
    mounted=$(stratafs info --json mnt | jq -c "$stable")
    stratafs unmount mnt
    equal "$(stratafs info --json img | jq -c "$stable")" "$mounted"
    equal "$(jq -c '[.[0, 2, 4, 5]]' <<<"$mounted")" '["my\tdisk",1,67108864,3]'
    contains "$(stratafs info img)" '^label +my\\.+disk$'
}

test_create_makes_no_image_for_a_mount_point_that_is_a_file() {
    touch file
    refused 'file: not a directory' stratafs mount --create 16M img file
    refused 'file/below: ' stratafs mount --create 16M img file/below
    not test -e img
}

test_info_takes_a_span_either_way() {
    mkfs-stratafs --size 16M a b c
    equal "$(stratafs info --member c a b)" "$(stratafs info a b c)"
}

test_help_shows_the_true_usage_and_reports_a_full_output() {
    contains "$(stratafs mount --help)" '<IMAGE>\.\.\. <MOUNTPOINT>$'
    contains "$(stratafs run --help)" '<IMAGE>\.\.\. <MOUNTPOINT> -- '
    for program in stratafs mkfs-stratafs fsck-stratafs; do
        refused 'standard output: No space' sh -c "$program --help >/dev/full"
    done
}

test_a_signal_ends_the_wait_for_a_fifos_writer() {
    mkfifo fifo
    mkfs-stratafs --from fifo img 2>said &
    local packer=$!
    eventually sh -c "grep -qx signals /proc/$packer/task/*/comm"
    kill -TERM "$packer"
    exits 143 wait "$packer"
    contains "$(cat said)" 'fifo: interrupted'
    not test -e img
}

test_a_file_and_its_export_are_not_two_members() {
    local uri='nbd+unix:///?socket=sock'
    truncate -s 32M img
    nbdkit --foreground --pidfile pid --unix sock file img &
    eventually test -s pid
    refused 'img: .*given twice' mkfs-stratafs --force "$uri" img
    refused 'img: .*given twice' mkfs-stratafs --force --from mnt img "$uri"
    mkfs-stratafs --force "$uri"
    refused '^stratafs: [^ ]*: an export keeps its size' stratafs resize "$uri" 1G
}

test_fsck_finds_the_members_in_any_fstab_that_mount_reads() {
    local line
    mkfs-stratafs --size 16M a b
    ln -s "$(command -v fsck-stratafs)" fsck.stratafs
    for line in '%s /m stratafs member=b' '%s /m stratafs member=b\r\n' \
        '# caf\xe9\n\n \t%s\t\t/m  fuse.stratafs  ro,,member="b" 0 2 # note \r\n'; do
        # shellcheck disable=SC2059 # the line is the format
        printf "$line" "$PWD/a" >fstab
        contains "$(findmnt --tab-file fstab -no OPTIONS /m)" member=
        FSTAB_FILE=fstab ./fsck.stratafs "$PWD/a"
    done
}

test_info_ends_quietly_on_a_closed_pipe() {
    mkfs-stratafs --size 16M img
    exec 7> >(true)
    wait $!
    exits 141 stratafs info img >&7 2>said
    equal "$(cat said)" ""
}

test_commands_reach_the_right_daemon_in_any_environment() {
    for name in one two; do
        mkfs-stratafs --size 16M --label "$name" "$name.img"
        TMPDIR=/nowhere XDG_RUNTIME_DIR=/nowhere stratafs mount --create 16M "$name.img" "$name"
    done
    ln -s two link
    equal "$(stratafs info --json one | jq -r .label)" one
    equal "$(env -i "$(command -v stratafs)" info --json link | jq -r .label)" two
}

test_commands_leave_other_filesystems_alone() {
    mount -t tmpfs other mnt
    refused 'mnt: not a stratafs mount point' stratafs unmount mnt
    refused 'mnt: not a stratafs mount point' stratafs sync mnt
    refused 'absent: No such file' stratafs unmount absent
    mountpoint -q mnt
}

test_try_script_creates_and_mounts_with_what_cargo_built() {
    # Building is left to a stand-in, which names the programs under test as its result.
    mkdir fake
    printf '#!/bin/sh\necho '\''{"executable":"%s"}'\''\n' "$(command -v stratafs)" >fake/cargo
    chmod +x fake/cargo
    PATH=$PWD/fake:$PATH "$PROJECT/try" img mnt
    echo hello >mnt/file
    remount
    equal "$(cat mnt/file)" hello
}
