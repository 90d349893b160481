# shellcheck shell=bash disable=SC2016 # inner shells expand what is in single quotes
# Encrypted images: every command, the ways in which a passphrase comes, and where it must not go.

# shellcheck source=/dev/null
source "$PROJECT/tests/packing.sh"

PASSPHRASE='correct horse'
KEY=(--passphrase-file key)
# It is in every name and every file, and must be found in no image.
MARK=TOPSECRET
NOBODY=(setpriv --reuid 65534 --regid 65534 --clear-groups)

# The file `key`, and the tree `src`. Compression would leave the mark in its noise as it is.
key_and_tree() {
    echo "$PASSPHRASE" >key
    mkdir -p "src/$MARK-dir"
    echo "$MARK" >src/tiny
    for _ in {1..20}; do
        head -c 9000 /dev/urandom
        echo "$MARK"
    done >"src/$MARK-dir/large"
    ln -s "$MARK-target" src/link
}

reader() {
    "${STRATAFS_PYTHON:?is set by tests/run}" -B "$PROJECT/tests/format/decrypt.py" "$@"
}

# set_cost IMAGE KIB [SLOTS]: wraps its master key anew under `key`, for an Argon2id of that much memory.
# With a cost that the format forbids, the slot is only claimed to have it.
set_cost() {
    PYTHONPATH=$PROJECT/tests/format "${STRATAFS_PYTHON:?is set by tests/run}" -B -c '
from decrypt import *
image, memory, phrase = open(sys.argv[1], "r+b"), int(sys.argv[2]), open("key", "rb").read()[:-1]
record = image.read(7 * BLOCK)[-BLOCK:]
key = Argon2id(salt=bytes(16), length=32, iterations=1, lanes=1, memory_cost=8).derive(phrase)
master, count = unlock(record, phrase), int(sys.argv[3])
slots = count * (struct.pack("<3I16x", memory, 1, 1) + AESGCMSIV(key).encrypt(bytes(12), master, None))
check = derive(master, record[16:48] + slots, "check", 16)
body = (record[16:48] + check + struct.pack("<I", count) + slots).ljust(BLOCK - 16, b"\0")
for address in 6, 22:
    image.seek(address * BLOCK)
    image.write(b"STRAKEYS" + struct.pack("<Q", xxhash.xxh3_64_intdigest(body)) + body)' "$1" "$2" "${3:-1}"
}

# secret_image [OPTION...]: `img` holds `src`, and takes no time to unlock.
secret_image() {
    key_and_tree
    mkfs-stratafs --encrypt "${KEY[@]}" --size 16M --from src "$@" img
    set_cost img 8
}

is_hidden() {
    exits 1 grep -aqF -e "$MARK" -e "$PASSPHRASE" "$@"
}

# holds_tree IMAGE [OPTION...]: it is encrypted, clean, and has the files of `src`.
holds_tree() {
    equal "$(fact encrypted "$@")" true
    is_hidden "$1"
    fsck-stratafs "${KEY[@]}" "$@"
    stratafs cat "${KEY[@]}" "$1" "$MARK-dir/large" | cmp - "src/$MARK-dir/large"
}

opens() {
    equal "$(stratafs cat --passphrase-file "$1" img tiny)" "$MARK"
}

does_not_open() {
    refused 'wrong passphrase' stratafs cat --passphrase-file "$1" img tiny
}

# every_command_refuses PATTERN OPTION...: with no terminal, and nothing changes.
every_command_refuses() {
    local before command
    before=$(xxhsum -q img && ls)
    for command in 'mount img mnt' 'mount -r img mnt' 'mount --throwaway img mnt' 'ls img' \
        'cat img tiny' 'extract img out' 'snapshot create img new' 'snapshot list img' \
        'resize img 32M' 'compact img' 'fork img new' 'diff img' 'import img src' \
        'add-member --size 4M img new'; do
        # shellcheck disable=SC2086 # its words
        refused "$1" setsid -w stratafs $command "${@:2}"
    done
    refused "$1" setsid -w stratafs run "${@:2}" img mnt -- touch ran
    refused "$1" setsid -w fsck-stratafs "${@:2}" img
    refused "$1" setsid -w fsck-stratafs --repair "${@:2}" img
    exits 8 setsid -w fsck-stratafs --repair "${@:2}" img
    equal "$(xxhsum -q img && ls)" "$before"
    not is_mounted
}

test_an_independent_reader_and_a_mount_see_what_the_image_hides() {
    key_and_tree
    mkfs-stratafs --encrypt "${KEY[@]}" --label shown img
    equal "$(word img $((6 * 4096 + 68)))" $((3 << 32 | 65536))
    equal "$(setsid -w stratafs info --json img | jq -c keys)" '["created","encrypted","format","label","uuid"]'
    contains "$(setsid -w stratafs info img)" '^label +shown'
    refused 'no such name' reader img key tiny
    set_cost img 8

    start_daemon "${KEY[@]}" --commit 1000
    cp -a src/. mnt
    touch "mnt/$MARK-dir/$MARK-"{1..400}
    setfattr -n "user.$MARK" -v "$MARK" mnt/tiny
    stratafs snapshot create mnt "$MARK"
    io "mnt/$MARK-dir/large" 'pwrite -q 5000 9000' fsync
    echo "$MARK" | tee -a "src/$MARK-dir/large" >>"mnt/$MARK-dir/large"
    sync "mnt/$MARK-dir/large"
    equal "$(counter tree.logged_syncs)" 2
    cp "mnt/$MARK-dir/large" "src/$MARK-dir/large"
    kill_daemon
    holds_tree img
    not grep -aq 'STRAROOT\|STRALOG1' img
    equal "$(stratafs info --json "${KEY[@]}" img | jq .files)" 405
    equal "$(reader img key tiny)" "$MARK"
    reader img key "$MARK-dir/large" | cmp - "src/$MARK-dir/large"
    refused 'wrong passphrase' reader img src/tiny tiny
}

test_damage_is_an_error_to_both_readers_and_is_repaired() {
    secret_image
    cp img sound
    flip img $((22 * 4096 + 100))
    flip img $((3 * 4096))
    exits 4 fsck-stratafs "${KEY[@]}" img
    exits 1 fsck-stratafs --repair "${KEY[@]}" img
    holds_tree img

    # The large file has most of the blocks in use.
    cp sound img
    local block=32
    until flip img $((block * 4096)) && ! stratafs cat "${KEY[@]}" img "$MARK-dir/large" &>/dev/null; do
        cp sound img
        block=$((block + 7))
        between 32 "$block" 400
    done
    refused 'wrong tag' reader img key "$MARK-dir/large"
    exits 1 fsck-stratafs --repair "${KEY[@]}" img
    fsck-stratafs "${KEY[@]}" img
    opens key
    is_hidden img

    set_cost img $((1 << 31))
    refused 'too much time or memory' stratafs ls "${KEY[@]}" img
}

test_every_command_works_and_every_copy_is_encrypted() {
    secret_image
    stratafs snapshot create "${KEY[@]}" img before
    mkdir more
    echo "$MARK" >"more/$MARK-new"
    stratafs import "${KEY[@]}" img more
    contains "$(stratafs diff "${KEY[@]}" img before)" "$MARK-new"
    stratafs run "${KEY[@]}" img mnt -- sh -c 'cat mnt/*-new && stratafs diff mnt before' >said
    contains "$(cat said)" "^$MARK\$"
    contains "$(cat said)" "$MARK-new"
    stratafs snapshot rollback "${KEY[@]}" img before
    stratafs resize "${KEY[@]}" img 32M
    stratafs extract "${KEY[@]}" img out
    diff -r --no-dereference src out
    holds_tree img

    stratafs compact "${KEY[@]}" img copy
    stratafs compact "${KEY[@]}" --compress img small
    stratafs fork "${KEY[@]}" small forked
    stratafs run "${KEY[@]}" forked mnt -- cp -r src "mnt/$MARK"
    stratafs compact "${KEY[@]}" img
    for image in img copy small forked; do
        holds_tree "$image"
    done
    not grep -aqF "$PWD/small" forked
    # Each has a salt of its own.
    equal "$(for image in img copy small forked; do word $image $((6 * 4096 + 16)); done | sort -u | wc -l)" 4
}

test_compact_encrypts_a_plain_image_and_changes_the_master_key() {
    key_and_tree
    mkfs-stratafs --from src img
    grep -aq "$MARK" img
    every_command_refuses 'is not encrypted' "${KEY[@]}"
    refused 'is not encrypted' stratafs passphrase remove "${KEY[@]}" img
    refused encrypt mkfs-stratafs "${KEY[@]}" new
    stratafs compact --encrypt --new-passphrase-file key img
    set_cost img 8
    holds_tree img
    echo other >other
    stratafs compact --encrypt "${KEY[@]}" --new-passphrase-file other img
    opens other
    does_not_open key
    is_hidden img
}

test_spans_and_exports_are_encrypted() {
    key_and_tree
    mkfs-stratafs --encrypt "${KEY[@]}" --size 9M img second
    set_cost img 8
    stratafs add-member "${KEY[@]}" --size 4M --member second img third
    stratafs run "${KEY[@]}" third img second mnt -- sh -c "yes $MARK | head -c 17M >mnt/large"
    fsck-stratafs "${KEY[@]}" img second third
    is_hidden img second third
    stratafs cat "${KEY[@]}" --member second --member third img large | cmp - <(yes $MARK | head -c 17M)

    truncate -s 16M export
    nbdkit --unix sock file export
    stratafs compact "${KEY[@]}" --compress --size 16M --member second --member third img 'nbd+unix:///?socket=sock'
    stratafs run "${KEY[@]}" 'nbd+unix:///?socket=sock' mnt -- cp -a src/. mnt
    refused 'wrong passphrase' stratafs mount --passphrase-file src/tiny 'nbd+unix:///?socket=sock' mnt
    stratafs run -r "${KEY[@]}" 'nbd+unix:///?socket=sock' mnt -- sh -c \
        '! stratafs run -r --passphrase-file src/tiny "nbd+unix:///?socket=sock" mnt -- true'
    holds_tree export
}

test_a_user_runs_privately_and_shares_a_mount() {
    secret_image --owner 65534:65534
    let_nobody_mount
    chown 65534 img
    as_nobody stratafs run --private "${KEY[@]}" img mnt -- cp mnt/tiny mnt/copy
    as_nobody stratafs run -r "${KEY[@]}" img mnt -- sh -c 'touch ready; until [ -e go ]; do sleep 0.05; done' &
    eventually test -e ready
    equal "$(as_nobody stratafs run -r "${KEY[@]}" img mnt -- cat mnt/copy)" "$MARK"
    refused 'wrong passphrase' as_nobody stratafs run -r --passphrase-file src/tiny img mnt -- true
    touch go
    wait $!
    eventually not is_mounted
    as_nobody stratafs mount "${KEY[@]}" img mnt
    as_nobody stratafs sync mnt
    as_nobody stratafs unmount mnt
    holds_tree img
}

test_fstab_gives_the_passphrase_file_to_mount_and_fsck() {
    secret_image
    install_helpers
    echo "$PWD/img $PWD/mnt fuse.stratafs passphrase_file=$PWD/key 0 2" >/etc/fstab
    contains "$(setsid -w fsck -A -a)" "^$PWD/img: .*clean"
    setsid -w mount -a
    equal "$(cat mnt/tiny)" "$MARK"
    umount mnt
    stratafs run --create 16M -o passphrase_file=key new mnt -- cp src/tiny mnt
    equal "$(fact encrypted new)" true
    is_hidden new
}

# Sets $NAMELESS to a descriptor of ours for the nameless file of this process.
open_nameless() {
    local path
    path=$(find "/proc/$1/fd" -lname "$PWD/tmp/* (deleted)" | head -n 1)
    [[ $path ]] && exec {NAMELESS}<"$path"
}

assert_nameless_is_used_and_hidden() {
    between "$1" "$(tr -d '\0' <"/dev/fd/$NAMELESS" | wc -c)" $((1 << 30))
    is_hidden "/dev/fd/$NAMELESS"
}

test_no_plain_byte_reaches_a_temporary_file() {
    key_and_tree
    mkdir tmp
    export TMPDIR=$PWD/tmp
    # The file is made once a first batch of the archive has come.
    head -c 3M <(yes "$MARK") >src/filler
    tar -cf src.tar -C src .
    rm src/filler
    { head -c -20000 src.tar && eventually test -e go && tail -c 20000 src.tar; } |
        mkfs-stratafs --encrypt "${KEY[@]}" --compress --from - img &
    eventually open_nameless $!
    touch go
    wait $!
    assert_nameless_is_used_and_hidden 20000
    set_cost img 8
    holds_tree img

    cp img before
    start_daemon "${KEY[@]}" --throwaway
    open_nameless "$DAEMON"
    cp -r src "mnt/$MARK"
    stratafs sync mnt
    assert_nameless_is_used_and_hidden 180000
    stratafs unmount mnt
    cmp img before
}

is_asking() {
    (($(grep -Eo 'assphrase for|same again' screen | wc -l) == $1)) &&
        stty -F "$(cat terminal)" | grep -qE -- '-echo( |$)'
}

# typing COMMAND LINE...: runs it at a terminal that shows in `screen`, and answers each prompt.
typing() {
    local line keys asked=0
    rm -f keys
    mkfifo keys
    : >screen
    script -qfec "tty >terminal; $1" /dev/null <keys >screen &
    exec {keys}>keys
    for line in "${@:2}"; do
        eventually is_asking $((++asked))
        echo "$line" >&"$keys"
    done
    wait $!
}

test_the_terminal_is_asked_twice_for_a_new_passphrase_and_shows_none() {
    key_and_tree
    exits 1 typing 'mkfs-stratafs --encrypt img' "$PASSPHRASE" other
    contains "$(cat screen)" 'passphrases differ'
    exits 1 typing 'mkfs-stratafs --encrypt --size 16M img' '' ''
    contains "$(cat screen)" empty
    not test -e img
    typing 'mkfs-stratafs --encrypt --from src img' "$PASSPHRASE" "$PASSPHRASE"
    is_hidden screen
    set_cost img 8
    typing 'stratafs mount img mnt' "$PASSPHRASE"
    equal "$(cat mnt/tiny)" "$MARK"
    stratafs unmount mnt
    typing 'stratafs run -r img mnt -- cat mnt/tiny' "$PASSPHRASE"
    contains "$(cat screen)" "$MARK"
    exits 1 typing 'stratafs ls img' wrong
    contains "$(cat screen)" 'wrong passphrase'
    exits 1 typing 'bash -mc "stratafs ls img & wait \$!"'
    contains "$(cat screen)" 'no terminal'
    typing 'stratafs passphrase change img' "$PASSPHRASE" 'née' 'née'
    opens <(echo 'née')
}

test_the_passphrase_is_the_first_line_of_a_file_or_a_descriptor() {
    secret_image
    for ending in '\n' '\r\n' '' '\nmore\n'; do
        printf "%s$ending" "$PASSPHRASE" >line
        opens line
    done
    opens <(printf '\357\273\277%s\r\n' "$PASSPHRASE")
    for ending in ' \n' '\0\n' '\r\r\n'; do
        printf "%s$ending" "$PASSPHRASE" >line
        does_not_open line
    done
    refused 'first line is empty' stratafs ls --passphrase-file /dev/null img
    refused 'first line is empty' stratafs ls --passphrase-file <(echo && cat key) img
    refused 'at most 4096 bytes' stratafs ls --passphrase-file /dev/zero img
    does_not_open <(printf '%4096s\r\n' x)
    refused 'passphrase file missing' stratafs ls --passphrase-file missing img
    opens <(cat key)
    equal "$(cat key src/tiny | stratafs run --passphrase-file /dev/stdin img mnt -- cat)" "$MARK"
    equal "$(stratafs run --passphrase-file /dev/stdin img mnt -- cat <key)" ''
    for options in '' --private -r; do
        stratafs run $options --passphrase-file /dev/fd/7 img mnt -- \
            sh -c '[ -e mnt/tiny ] && [ ! -e /dev/fd/7 ] && [ -e /dev/fd/8 ]' 7<key 8<src/tiny
        eventually not is_mounted
    done
}

test_a_missing_or_wrong_passphrase_changes_nothing() {
    secret_image
    # This is work for a repair.
    flip img $((16 * 4096 + 50))
    every_command_refuses 'no terminal to ask; give --passphrase-file'
    every_command_refuses 'wrong passphrase' --passphrase-file src/tiny
    refused 'wrong passphrase' stratafs info --passphrase-file src/tiny img
    refused 'no terminal' setsid -w mkfs-stratafs --encrypt new
    not test -e new
    cp img before
    refused 'no terminal' setsid -w mkfs-stratafs --encrypt --force img
    cmp img before
}

# Whether the writable memory of a process has this text.
has_in_memory() {
    python3 -c '
import sys
memory, found = open(f"/proc/{sys.argv[1]}/mem", "rb", 0), False
for line in open(f"/proc/{sys.argv[1]}/maps"):
    start, end = (int(word, 16) for word in line.split()[0].split("-"))
    if line.split()[1].startswith("rw"):
        memory.seek(start)
        if sys.argv[2].encode() in memory.read(end - start):
            found = print(line) or True
sys.exit(0 if found else 3)' "$@"
}

test_the_passphrase_reaches_no_log_no_child_and_no_core_dump() {
    secret_image --owner 65534:65534
    let_nobody_mount
    chown 65534 img
    stratafs -vvv run "${KEY[@]}" img mnt -- sh -c 'env; cat /proc/$$/cmdline; ls mnt' &>log
    fsck-stratafs -vvv "${KEY[@]}" img &>>log
    # sudo sets the hard limit to 0, which a container's root cannot raise. Who owns /proc/PID tells even then.
    ulimit -c unlimited || ulimit -Sc hard
    "${NOBODY[@]}" stratafs -vvv mount -f -o auto_unmount --passphrase-file /dev/fd/7 img mnt 7<key 2>>log &
    local server=$! child process
    eventually as_nobody stratafs sync mnt 2>/dev/null
    child=$(grep -hs '^[0-9]* (auto_unmount)' /proc/[0-9]*/stat | cut -d ' ' -f 1)
    for process in "$server" "$child"; do
        exits 1 grep -aF "$PASSPHRASE" log "/proc/$process/"{cmdline,environ}
        equal "$(find "/proc/$process/fd" -lname "$PWD/key")" ''
        has_in_memory "$process" passphrase-file
        exits 3 has_in_memory "$process" "$PASSPHRASE"
        # So the kernel shows a process that dumps no core.
        equal "$(stat -c %u "/proc/$process/environ")" 0
    done
    kill -ABRT "$server"
    exits 134 wait "$server"
    not compgen -G 'core*'
    eventually not is_mounted
}

test_passphrases_are_added_changed_and_removed_and_no_data_is_rewritten() {
    secret_image
    cp img before
    echo second >second
    echo third >third
    refused 'last passphrase' stratafs passphrase remove "${KEY[@]}" img
    refused 'wrong passphrase' stratafs passphrase add --passphrase-file third --new-passphrase-file second img
    refused 'already has' stratafs passphrase add "${KEY[@]}" --new-passphrase-file key img
    refused 'give --new-passphrase-file' setsid -w stratafs passphrase change "${KEY[@]}" img
    stratafs mount "${KEY[@]}" -r img mnt
    refused 'mount point' stratafs passphrase remove "${KEY[@]}" mnt
    stratafs unmount mnt
    cmp img before
    cp img full
    set_cost full 8 8
    refused 'has 8 passphrases' stratafs passphrase add "${KEY[@]}" --new-passphrase-file second full

    stratafs passphrase add "${KEY[@]}" --new-passphrase-file second img
    opens key
    stratafs passphrase change --passphrase-file second --new-passphrase-file third img
    does_not_open second
    stratafs passphrase remove "${KEY[@]}" img
    does_not_open key
    opens third
    equal "$(cmp -l img before | awk '{ print int(($1 - 1) / 4096) }' | uniq | xargs)" '6 22'
    cmp -n 4096 -i $((6 * 4096)):$((22 * 4096)) img img
}

long_test_eight_passphrases_work_and_a_ninth_is_refused() {
    secret_image
    for number in {2..8}; do
        stratafs passphrase add "${KEY[@]}" --new-passphrase-file <(echo "$number") img
    done
    refused 'has 8 passphrases' stratafs passphrase add "${KEY[@]}" --new-passphrase-file <(echo 9) img
    stratafs passphrase change "${KEY[@]}" --new-passphrase-file <(echo 9) img
    opens <(echo 8)
    opens <(echo 9)
}
