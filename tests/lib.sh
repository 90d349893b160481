# shellcheck shell=bash
# Runs one shell test, and holds what all of them share. Arguments: FILE FUNCTION DIRECTORY [OPTION].
#
# A test runs as root, in a directory that holds only an empty `mnt`, with the programs on its PATH.
# It fails at the first command that fails. Its mounts and processes end with it.
set -Eeuo pipefail
shopt -s inherit_errexit

PROJECT=$(realpath "$(dirname "$0")/..")
# The mount option that `new_mount` and `remount` add in this run of the test, if any.
VARIANT=${4-}

fail() {
    echo "$*" >&2
    return 1
}

# equal ACTUAL EXPECTED
equal() {
    [[ $1 == "$2" ]] || fail "got '$1', expected '$2'"
}

# contains TEXT PATTERN, an extended regular expression
contains() {
    grep -aEq -- "$2" <<<"$1" || fail "'$1' does not match '$2'"
}

# exits STATUS COMMAND...
exits() {
    local status=0
    "${@:2}" || status=$?
    equal "$status" "$1"
}

# refused PATTERN COMMAND...: it fails with one line of error, which matches.
refused() {
    local said status=0
    said=$("${@:2}" 2>&1 >/dev/null) || status=$?
    ((status != 0 && status < 100)) || fail "'${*:2}' exited with $status: $said"
    [[ $said != *$'\n'* ]] || fail "more than one line: $said"
    contains "$said" "$1"
}

# eventually COMMAND...
eventually() {
    local deadline=$((SECONDS + 30))
    until "$@"; do
        ((SECONDS < deadline)) || fail "never true: $*"
        sleep 0.02
    done
}

# Whether stratafs, live or dead, is mounted on the directory of this name.
is_mounted() {
    grep -qF " $PWD/${1:-mnt} " <(grep -aF ' - fuse.stratafs ' /proc/self/mountinfo)
}

not() {
    ! "$@" || fail "should be false: $*"
}

# new_mount [OPTION...]: a new image `img` at `mnt`, of $SIZE or else 256 MiB.
new_mount() {
    mkfs-stratafs --size "${SIZE:-256M}" img >/dev/null
    stratafs mount ${VARIANT:+-o "$VARIANT"} "$@" img mnt
}

# start_daemon [OPTION...]: `img` at `mnt`, served by the child $DAEMON.
start_daemon() {
    [[ -e img ]] || mkfs-stratafs --size 256M img >/dev/null
    stratafs mount --foreground "$@" img mnt &
    DAEMON=$!
    eventually stratafs sync mnt 2>/dev/null
}

kill_daemon() {
    kill -KILL "$DAEMON"
    exits 137 wait "$DAEMON"
}

# remount [OPTION...]: unmounts `mnt`, checks `img` and mounts it again.
remount() {
    stratafs unmount mnt
    fsck-stratafs img
    stratafs mount ${VARIANT:+-o "$VARIANT"} "$@" img mnt
}

# now_and_remounted CHECK [OPTION...]: the second time, no cache of the kernel's can answer.
now_and_remounted() {
    "$1"
    remount "${@:2}"
    "$1"
}

# is_idle IMAGE: its heartbeat says that no write is on its way.
is_idle() {
    cmp -s -n 1 -i $((8192 + 320)):0 "$1" /dev/zero
}

# small_volume [OPTION...]: `img`, with the files that it makes in the directory `source`.
small_volume() {
    mkdir -p source/dir
    echo hello >source/file
    seq 30000 >source/dir/numbers
    ln -s dir/numbers source/link
    mkfs-stratafs --size 16M --from source "$@" img >/dev/null
}

free_blocks() {
    stat -f -c %f mnt
}

# shellcheck disable=SC2317 # called through `eventually`
has_free_blocks() {
    stratafs sync mnt
    (($(free_blocks) >= $1))
}

# between LOW ACTUAL HIGH
between() {
    (($1 <= $2 && $2 <= $3)) || fail "got $2, expected $1 to $3"
}

# io FILE COMMAND... [-- FLAG...]: runs commands of xfs_io on one descriptor, making FILE if missing.
io() {
    local file=$1 flags=() errors
    shift
    while (($#)) && [[ $1 != -- ]]; do
        flags+=(-c "$1")
        shift
    done
    [[ -e $file ]] || flags+=(-f)
    # Some of its commands fail with a message and the status 0.
    { errors=$(xfs_io "${@:2}" "${flags[@]}" "$file" 2>&1 >&3) && [[ -z $errors ]]; } 3>&1 ||
        fail "$errors"
}

# counter LAYER.NAME: prints that counter of `mnt`.
counter() {
    stratafs stats --json mnt | jq ".$1"
}

as_nobody() {
    setpriv --reuid 65534 --regid 65534 --clear-groups "$@"
}

# own_fuse_device MODE: puts a node with this mode over /dev/fuse, for this test only.
own_fuse_device() {
    mkdir nodes
    mount -t tmpfs nodes nodes
    mknod -m "$1" nodes/fuse c 10 229
    mount --bind nodes/fuse /dev/fuse
}

# Gives this directory to nobody, and /dev/fuse the mode that desktops give it.
let_nobody_mount() {
    chown 65534:65534 . mnt
    [[ -d nodes ]] || own_fuse_device "${1:-666}"
}

# scratch_copy DIRECTORY...: from now on, changes to these are seen by this test only.
scratch_copy() {
    local directory layer
    for directory; do
        layer=$(mktemp -d "$PWD/layer.XXXXXX")
        # An overlay cannot keep its changes on every kind of filesystem.
        mount -t tmpfs layer "$layer"
        mkdir "$layer"/{upper,work}
        mount -t overlay -o "lowerdir=$directory,upperdir=$layer/upper,workdir=$layer/work" overlay "$directory"
    done
}

# Installs the helpers for this test only, with an empty fstab.
install_helpers() {
    scratch_copy "$(realpath /sbin)" /etc
    mount -t tmpfs run /run
    stratafs install --prefix "$PWD/prefix" >/dev/null
    : >/etc/fstab
}

has_options() {
    contains "$(findmnt -no OPTIONS mnt)" "$1"
}

# write_and_hold DATA FILE [PREFIX...]: writes FILE from a process that keeps it open to the end of
# the test. With writeback_cache, any `close` would send the data to the daemon.
write_and_hold() {
    local gate held
    gate=$(mktemp -u gate.XXXXXX)
    mkfifo -m 666 "$gate"
    # shellcheck disable=SC2016 # the inner shell expands them
    "${@:3}" sh -c 'exec cat "$0" "$1" >"$2"' "$1" "$gate" "$2" &
    # shellcheck disable=SC2034 # the descriptor only has to stay open
    exec {held}>"$gate"
}

# Prints the path of a tree of some thousands of real files.
real_tree() {
    dirname "$(realpath "$(compgen -G '/usr/lib*/python3*/os.py' | tail -n 1)")"
}

# Prints all that a copy must keep of a tree, except the bytes.
describe_tree() {
    find "$1" \( -type d -printf '%P %y %m %U:%G %T@\n' \) \
        -o -printf '%P %y %m %U:%G %T@ %s %l\n' | sort
}

same_tree() {
    diff <(describe_tree "$1") <(describe_tree "$2")
    diff -r --no-dereference "$1" "$2"
}

is_long() {
    [[ ${STRATAFS_LONG-} == 1 ]]
}

# Seeds $RANDOM from $STRATAFS_SEED, or else anew.
seed_random() {
    RANDOM=${STRATAFS_SEED:=$RANDOM}
    echo "STRATAFS_SEED=$STRATAFS_SEED"
}

trap 'echo "at ${BASH_SOURCE[0]##*/}:$LINENO ${FUNCNAME[0]-}, called from line ${BASH_LINENO[0]}: $BASH_COMMAND" >&2' ERR
cd -P "$3"

# This namespace's copies of the machine's own stratafs mounts would keep their daemons alive.
while read -r inherited; do
    [[ $PROJECT/ == "$inherited"/* || $PWD/ == "$inherited"/* ]] || umount -cl "$inherited" || true
done < <(findmnt --list --noheadings --types fuse.stratafs --output TARGET || true)

ip link set lo up
umask 022
mkdir mnt
# shellcheck source=/dev/null
source "$1"
"$2"
