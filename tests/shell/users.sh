# shellcheck shell=bash
# Users other than root, as those who mount and as those who visit.

test_a_user_mounts_through_fusermount() {
    local image=$'an, image\\\xff'
    let_nobody_mount
    as_nobody stratafs mount --create 16M "$image" mnt
    as_nobody sh -c 'echo hello >mnt/file'
    equal "$(findmnt -no FSTYPE mnt)" fuse.stratafs
    refused "in use.*$PWD/mnt" as_nobody stratafs info "$image"
    refused 'mnt: busy' as_nobody sh -c 'cd mnt && stratafs unmount .'
    as_nobody stratafs sync mnt
    as_nobody stratafs unmount mnt
    not is_mounted
    as_nobody fsck-stratafs "$image"
    chmod 444 "$image"
    equal "$(as_nobody stratafs run --read-only "$image" mnt -- stat -c '%u %s' mnt/file)" '65534 6'
}

test_a_users_daemon_takes_signals_and_its_dead_mount_is_removed() {
    let_nobody_mount
    for signal in KILL TERM; do
        setpriv --reuid 65534 --regid 65534 --clear-groups stratafs mount -f --create 16M img mnt &
        eventually as_nobody stratafs sync mnt
        as_nobody mkdir "mnt/$signal"
        as_nobody stratafs sync mnt
        kill "-$signal" $!
        wait $! || equal "$signal" KILL
    done
    not is_mounted
    equal "$(as_nobody stratafs run img mnt -- ls mnt)" $'KILL\nTERM'
}

test_only_the_owner_and_root_control_a_mount() {
    let_nobody_mount
    as_nobody stratafs mount --create 16M img mnt
    refused 'mounted by user 65534' setpriv --reuid 1 --regid 1 --clear-groups stratafs sync mnt
    refused 'mounted by user 65534' setpriv --reuid 1 --regid 1 --clear-groups stratafs unmount mnt
    stratafs sync mnt
    stratafs unmount mnt
    not is_mounted
}

test_daemon_itself_answers_no_other_user() {
    new_mount -o allow_other
    local name ask
    name=$(grep -ao "stratafs/$(mountpoint -d mnt)/.*" /proc/net/unix | sort -u)
    ask=(socat -t 30 - "ABSTRACT-CONNECT:${name//:/\\:}")
    equal "$("${ask[@]}" <<<'"sync"')" $'null\n{"Ok":null}'
    contains "$("${ask[@]}" <<<'"dance"')" 'does not know this request'
    equal "$(as_nobody "${ask[@]}" <<<'"sync"' || true)" ""
    stratafs unmount mnt
}

test_missing_fuse_device_is_explained() {
    mkfs-stratafs --size 16M img
    mount -t tmpfs empty /dev
    mknod -m 666 /dev/null c 1 3
    refused '/dev/fuse.*modprobe fuse.*--device' stratafs mount img mnt
}

test_forbidden_fuse_device_is_explained() {
    let_nobody_mount 600
    refused '/dev/fuse.*Permission denied.*chmod' as_nobody stratafs mount --create 16M img mnt
}

test_missing_or_powerless_fusermount_is_explained() {
    let_nobody_mount
    mkdir bin
    local mount=(as_nobody env "PATH=$PWD/bin" "$(command -v stratafs)" mount --create 16M img mnt)
    refused 'fusermount3.*install.*fuse3' "${mount[@]}"
    install -m 644 "$(command -v fusermount3)" bin
    refused 'cannot run fusermount3.*4755' "${mount[@]}"
    chmod 755 bin/fusermount3
    refused 'fusermount3.*setuid root' "${mount[@]}"
}

test_others_are_kept_out_by_default() {
    new_mount
    refused 'Permission denied' as_nobody ls mnt
}

test_permissions_are_enforced() {
    new_mount -o allow_other
    echo secret >mnt/private
    chmod 600 mnt/private
    echo open >mnt/public
    mkdir -m 700 mnt/closed
    mkdir -m 1777 mnt/shared
    touch mnt/shared/roots
    as_nobody sh -c 'umask 027; echo mine >mnt/shared/own'
    for _ in fresh remounted; do
        equal "$(as_nobody cat mnt/public)" open
        equal "$(stat -c '%u:%g %a' mnt/shared/own)" '65534:65534 640'
        refused 'Permission denied' as_nobody cat mnt/private
        refused 'Permission denied' as_nobody truncate -s 0 mnt/public
        refused 'Permission denied' as_nobody touch mnt/new
        refused 'Permission denied' as_nobody ls mnt/closed
        refused 'not permitted' as_nobody chmod 666 mnt/public
        refused 'not permitted' as_nobody chown 0 mnt/shared/own
        refused 'not permitted' as_nobody rm -f mnt/shared/roots
        remount -o allow_other
    done
}

test_devices_and_setuid_work_only_when_asked_for() {
    new_mount -o allow_other
    mknod mnt/zero c 1 5
    install -m 4755 "$(command -v id)" mnt/id
    refused 'Permission denied' head -c 1 mnt/zero
    equal "$(as_nobody mnt/id -u)" 65534
    remount -o allow_other,dev,suid
    cmp -n 100 mnt/zero /dev/zero
    equal "$(as_nobody mnt/id -u)" 0
}
