# shellcheck shell=bash
# For the tests that copy whole trees: one that has everything, and a comparison that sees it all.

# Fills the current directory.
make_varied_tree() {
    local long
    long=$(printf 'long-%0200d' 0)
    mkdir -p dir/empty shared/plain sparse "$long/$long"
    seq 300000 >dir/large
    echo tiny | tee dir/tiny café $'bytes-\xff\n' setuid shared/no-acl >/dev/null
    echo far | tee "$long/é" "$long/"$'\xfe' >/dev/null
    touch empty "$(printf %098d 0)" "$(printf %099d 0)"
    ln dir/large dir/second
    ln dir/large third
    ln "$long/é" to-long
    ln -s ../nowhere dir/dangling
    ln -s "/$long/$long" far
    ln -P far far-again
    mkfifo fifo
    mknod character c 1 3
    mknod block b 259 70000

    truncate -s 9M sparse/{hole,middle,"$long"}
    echo data | dd of=sparse/middle bs=1 seek=5000000 conv=notrunc status=none
    echo data | dd of=sparse/end bs=1 seek=5000000 status=none
    echo data >sparse/start
    truncate -s 9M sparse/start
    for block in {1..70}; do
        echo "$block" | dd of=sparse/many bs=32K seek="$block" status=none
    done

    chown 3000000:4000000000 dir/tiny
    chown -h 12:34 far fifo setuid shared
    chmod 6751 setuid
    chmod 3775 shared
    chmod 500 dir/empty
    setcap cap_net_raw=ep setuid
    setfattr -n user.binary -v 0x000aff3d00 dir/tiny
    setfattr -n user.empty dir .
    setfattr -n 'user.100% large' -v "$(printf %03000d 0)" dir/large
    setfattr -h -n trusted.note -v root dir/dangling fifo
    setfacl -m u:1234:rw,g:77:r dir/tiny fifo shared
    setfacl -d -m u:1234:rx shared
    touch -d @-86400 empty
    touch -d @10000000000.000000001 café
    touch -h -d @1234567890.123456789 far dir .
}

# Prints the hard links, device numbers, extended attributes, ACLs and contents in a tree.
describe_details() (
    cd "$1" || return
    each() { find . "${@:2}" -print0 | sort -z | xargs -0r sh -c "$1"' "$@"' -; }
    each 'stat -c "%n %h %t:%T"' ! -type d
    each 'stat -c "%i %n"' ! -type d -links +1 | awk '!($1 in set) { set[$1] = NR } { $1 = set[$1] } 1'
    each 'getfattr -h -d -m - -e hex'
    each 'xxhsum -q' -type f
)

identical_trees() {
    diff -a <(describe_tree "$1") <(describe_tree "$2")
    describe_details "$1" >expected-details
    describe_details "$2" | diff -a expected-details -
}

# gnu_untar DIRECTORY: restores all that is in the tar on standard input.
gnu_untar() {
    mkdir "$1"
    tar -C "$1" --numeric-owner --xattrs --xattrs-include='*' --acls -xpf -
}
