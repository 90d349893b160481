# shellcheck shell=bash disable=SC2317 # checks are called through `now_and_remounted`
# Extended attributes, ACLs, owners and privileges.
# Also with -o writeback_cache

xattr() {
    getfattr -h --only-values -n "$1" "$2"
}

acl() {
    getfacl --omit-header --numeric --no-effective "$@" | xargs
}

test_xattrs_of_each_namespace_are_set_listed_and_removed() {
    new_mount
    touch mnt/file
    mkdir mnt/directory
    ln -s file mnt/link
    setfattr -h -n trusted.a -v link mnt/link
    for name in user.a trusted.a security.a user.gone; do
        setfattr -n "$name" -v "is $name" mnt/file mnt/directory
    done
    setfattr -n user.empty mnt/file mnt/directory
    setfattr -x user.gone mnt/file mnt/directory
    check() {
        for file in mnt/file mnt/directory; do
            equal "$(getfattr -d -m - "$file" | tail -n +2 | xargs)" \
                'security.a=is security.a trusted.a=is trusted.a user.a=is user.a user.empty='
        done
        equal "$(xattr trusted.a mnt/link)" link
        refused 'No such attribute' xattr user.gone mnt/file
        refused 'No such attribute' setfattr -x user.gone mnt/file
        refused 'not supported' setfattr -n other.a -v 1 mnt/file
        refused 'not permitted' setfattr -h -n user.a -v 1 mnt/link
    }
    now_and_remounted check
}

test_xattr_flags_and_size_probes_are_obeyed() {
    new_mount
    touch mnt/file
    refused 'No data' probe setxattr REPLACE mnt/file user.a one
    probe setxattr CREATE mnt/file user.a one
    refused 'File exists' probe setxattr CREATE mnt/file user.a two
    probe setxattr REPLACE mnt/file user.a three
    equal "$(probe getxattr mnt/file user.a 0) $(probe getxattr mnt/file user.a 5)" '5 5'
    equal "$(probe listxattr mnt/file 0) $(probe listxattr mnt/file 7)" '7 7'
    refused 'out of range' probe getxattr mnt/file user.a 4
    refused 'out of range' probe listxattr mnt/file 6
}

test_xattr_values_reach_64_kib_and_a_file_holds_1_mib() {
    local value free
    value=$(head -c 48k /dev/urandom | base64 -w 0 | sed 's/^./a/')
    new_mount
    free=$(free_blocks)
    touch mnt/file
    for number in {1..15}; do setfattr -n "user.$number" -v "$value" mnt/file; done
    refused 'No space left' setfattr -n user.16 -v "$value" mnt/file
    refused 'too long' setfattr -n user.1 -v "$value." mnt/file
    check() { for number in 1 15; do equal "$(xattr "user.$number" mnt/file)" "$value"; done; }
    now_and_remounted check
    rm mnt/file
    eventually has_free_blocks $((free - 4))
}

test_small_xattrs_cost_no_block() {
    local free
    new_mount
    touch mnt/{1..200}
    remount
    free=$(free_blocks)
    setfattr -n user.small -v 'a few bytes' mnt/{1..200}
    remount
    between -4 $((free - $(free_blocks))) 4
}

test_trusted_xattrs_are_hidden_from_users() {
    new_mount -o allow_other
    touch mnt/file
    setfattr -n trusted.a -v 1 mnt/file
    setfattr -n user.a -v 1 mnt/file
    equal "$(as_nobody getfattr -m - mnt/file | tail -n +2)" user.a
    refused 'Permission denied' as_nobody setfattr -n user.a -v 2 mnt/file
}

test_access_acl_is_enforced_and_follows_the_mode_both_ways() {
    new_mount -o allow_other
    install -m 600 /dev/null mnt/file
    refused 'Permission denied' as_nobody cat mnt/file
    setfacl -m u:65534:rw mnt/file
    equal "$(stat -c %a mnt/file)" 660
    as_nobody sh -c 'echo hello >mnt/file'
    chmod 740 mnt/file
    check() {
        equal "$(acl mnt/file)" 'user::rwx user:65534:rw- group::--- mask::r-- other::---'
        equal "$(as_nobody cat mnt/file)" hello
        refused 'Permission denied' as_nobody truncate -s 0 mnt/file
    }
    now_and_remounted check -o allow_other
    setfacl --set u::r,g::w,o::x mnt/file
    equal "$(stat -c %a mnt/file) $(getfattr -m - mnt/file)" '421 '
}

test_default_acl_is_inherited_in_place_of_the_umask() {
    local default='user::rwx user:7:rwx group::r-x mask::rwx other::r-x'
    new_mount
    mkdir mnt/parent
    setfacl -d -m u:7:rwx mnt/parent
    umask 077
    touch mnt/parent/file mnt/plain
    mkdir mnt/parent/directory
    mkfifo mnt/parent/fifo
    check() {
        equal "$(stat -c %a mnt/parent/{file,fifo,directory} mnt/plain | xargs)" '664 664 775 600'
        equal "$(acl mnt/parent/file)" 'user::rw- user:7:rwx group::r-x mask::rw- other::r--'
        equal "$(acl -a mnt/parent/directory), $(acl -d mnt/parent/directory)" "$default, $default"
    }
    now_and_remounted check
    setfacl -k mnt/parent
    touch mnt/parent/later
    equal "$(stat -c %a mnt/parent/later)" 600
}

test_setgid_and_sticky_directories_rule_their_entries() {
    new_mount -o allow_other
    install -d -m 3777 -g 7 mnt/shared
    touch mnt/shared/roots
    as_nobody mkdir mnt/shared/directory
    as_nobody xfs_io -f -m 02755 -c quit mnt/shared/file
    check() {
        equal "$(stat -c '%g %a' mnt/shared/{directory,file} | xargs)" '7 2755 7 755'
        refused 'not permitted' as_nobody mv mnt/shared/roots mnt/shared/taken
    }
    now_and_remounted check -o allow_other
}

# change_privileged NAME MODE COMMAND...: runs COMMAND on a new file that has MODE and a capability.
change_privileged() {
    echo hello >"mnt/$1"
    chmod "$2" "mnt/$1"
    setcap cap_net_raw+p "mnt/$1"
    "${@:3}" "mnt/$1"
}

# The expected modes in the next tests are those that ext4 gives.
test_a_users_change_clears_setuid_setgid_and_capabilities() {
    new_mount -o allow_other,suid
    change_privileged write 6777 as_nobody xfs_io -c 'pwrite -q 0 1'
    change_privileged direct 6777 as_nobody xfs_io -d -c 'pwrite -q 0 4k'
    change_privileged truncate 6777 as_nobody truncate -s 1
    change_privileged o_trunc 6777 as_nobody xfs_io -t -c quit
    change_privileged fallocate 6777 as_nobody fallocate -l 8k
    change_privileged punch 6777 as_nobody fallocate -p -l 2
    change_privileged copy 6777 as_nobody xfs_io -c 'copy_range -l 2 mnt/write'
    check() {
        for file in mnt/*; do equal "$file $(stat -c %a "$file")$(getcap "$file")" "$file 777"; done
    }
    now_and_remounted check
}

test_root_keeps_setuid_except_through_chown() {
    new_mount -o suid
    install -m 6777 /dev/null mnt/write
    echo hello >>mnt/write
    change_privileged truncate 6777 truncate -s 1
    change_privileged chown 6777 chown 7
    change_privileged unexecutable 6666 chown 7
    install -d -m 6777 mnt/directory
    chown 7 mnt/directory
    check() {
        equal "$(stat -c %a mnt/{write,truncate,chown,unexecutable,directory} | xargs)" '6777 6777 777 2666 6777'
        equal "$(getcap mnt/*)" ""
    }
    now_and_remounted check
}

test_roots_write_keeps_setuid() {
    new_mount -o suid
    install -m 6777 /dev/null mnt/file
    echo hello >>mnt/file
    check() { equal "$(stat -c %a mnt/file)" 6777; }
    now_and_remounted check
}

# ext4 keeps the two bits here; docs/internals/mounts.md says why a FUSE daemon cannot.
test_roots_write_clears_a_capability_and_setuid_with_it() {
    new_mount -o suid
    change_privileged file 6777 xfs_io -c 'pwrite -q 0 1'
    check() { equal "$(stat -c %a mnt/file)$(getcap mnt/file)" 777; }
    now_and_remounted check
}

test_an_outsiders_acl_or_write_clears_setgid() {
    new_mount -o allow_other,suid
    install -m 2755 -o 65534 -g 7 /dev/null mnt/acl
    install -m 2666 -g 7 /dev/null mnt/written
    as_nobody setfacl -m u:1:r mnt/acl
    as_nobody sh -c 'echo hello >>mnt/written'
    check() { equal "$(stat -c %a mnt/acl mnt/written | xargs)" '755 666'; }
    now_and_remounted check
}

test_uid_and_gid_show_anothers_image_as_ones_own() {
    new_mount
    install -d -m 700 -o 7 -g 8 mnt/private
    install -m 600 -o 7 -g 8 /dev/null mnt/private/file
    remount -o allow_other,uid=65534,gid=65534
    equal "$(stat -c %u:%g mnt mnt/private mnt/private/file | sort -u)" 65534:65534
    as_nobody sh -c 'echo hello >mnt/private/file && touch mnt/private/new'
    equal "$(stat -c %u:%g mnt/private/new)" 65534:65534
    remount
    equal "$(stat -c %u:%g mnt/private/file) $(cat mnt/private/file)" '7:8 hello'
}
