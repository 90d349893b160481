# shellcheck shell=bash
# Prints what a script can rely on in the programs on the PATH: flags, JSON keys and exit codes.
# `take` runs this on a release, and tests/shell/release.sh on today's programs.

# A path that can be neither opened nor made, so a command that is given it changes nothing.
NOWHERE=/dev/null/x

# The values to try for a placeholder of the help.
values_for() {
    case $1 in
    SIZE) echo 16M ;;
    N | SECONDS | MICROSECONDS | PERCENT) echo 1 ;;
    NAME | TEXT | COMMAND | PATH) echo word ;;
    UUID) echo 0e5f6a52-8d1c-4c8e-9a55-3f2b7c9d1e04 ;;
    UID:GID) echo 0:0 ;;
    MOUNTPOINT) echo mnt ;;
    [a-z]*\|*) echo "${1//|/ }" ;;
    OPTION,...)
        echo ro rw allow_other {,no}{dev,suid,exec,poll} noatime relatime strictatime sync async \
            uid=1 gid=1 writeback_cache member=other nofail x-any create=16M snapshot=word \
            cache=lru cache_size=16M write_through queue=fifo nbd_timeout=1 allow_no_flush \
            dirty_ratio=1 read_ahead=16M commit=1 foreground
        ;;
    *) echo $NOWHERE ;;
    esac
}

# flags_in HELP: lines such as `-s, --size;SIZE`.
flags_in() {
    sed -En '/^ {2,6}-/s/^ +((-[a-zA-Z],? )?(--[a-z-]+)?)(\.\.\.)? *(<([^>]*)>)?.*/\1;\6/p' <<<"$1"
    sed -n 's/.*\[aliases: \(.*\)\].*/\1;/p' <<<"$1"
}

# command_lines COMMAND...: a line for each flag in its help, and in that of each subcommand.
command_lines() {
    local help word operands='' names flags placeholder flag value values
    help=$("$@" --help)
    if [[ $help == *$'\nCommands:\n'* ]]; then
        mapfile -t names < <(sed -n '/^Commands:/,/^$/s/^  \([a-z-]*\) .*/\1/p' <<<"$help" | grep -vx help)
        for word in "${names[@]}"; do
            command_lines "$@" "$word"
        done
        operands=' help'
    else
        read -ra names <<<"$(sed -n "s/^Usage: $* \(\[OPTIONS\]\)\?//p" <<<"$help" | tr -d '<>[].')"
        for word in "${names[@]}"; do
            [[ $word == -- ]] || word=$(values_for "$word")
            operands+=" ${word%% *}"
        done
    fi
    # Its `--prefix` alone would let it write to /sbin.
    [[ $* != *install ]] || operands=" --destdir $NOWHERE"

    echo "$*$operands"
    flags_in "$help" | while IFS=';' read -r flags placeholder; do
        values=('')
        [[ -z $placeholder ]] || read -ra values <<<"$(values_for "$placeholder")"
        for flag in ${flags//,/}; do
            for value in "${values[@]}"; do
                [[ $flag == --destdir ]] || echo "$* $flag${value:+ $value}$operands"
            done
        done
    done
}

# Runs each line of its input. Prints its exit status, whether its error is about its files, and the line.
# A flag that is not accepted gives an error about itself instead.
try_lines() {
    local words said status about
    while read -ra words; do
        status=0 about=-
        said=$("${words[@]}" 2>&1 </dev/null) || status=$?
        [[ $status == 0 || $said != *@($NOWHERE|mnt)* ]] || about=files
        printf '%s\t%s\t%s\n' "$status" "$about" "${words[*]}"
    done
}

# keys_of LABEL COMMAND...: each key of its output with its type, or with its value if it names a kind.
keys_of() {
    { "${@:2}" || true; } | jq -er --arg what "$1" '
        paths as $path | getpath($path) as $value
        | ($path | map(if type == "number" then "[]" else ".\(.)" end) | add) as $key
        | if $key | test("[.](subject|problem|action)$") then $value | tojson else $value | type end
        | "\($what)\t\($key)\t\(.)"' | sort -u
}

# `img`, with a snapshot, and `damaged`, a copy with a bad header and a bad block in a file and in the snapshot.
two_images() {
    local word at
    mkdir tree
    for word in saved live; do
        seq -f "$word %g" 3000 >"tree/$word"
    done
    mkfs-stratafs --size 16M --label label img >/dev/null
    stratafs run img mnt -- sh -c 'cp tree/saved mnt && stratafs snapshot create mnt one && cp tree/live mnt'
    cp img damaged
    for at in 100 $(grep -abo -e 'saved 1000' -e 'live 1000' damaged | cut -d: -f1); do
        echo rot | dd of=damaged bs=1 seek="$at" conv=notrunc status=none
    done
}

json_keys() {
    local target
    two_images
    keys_of 'fsck, clean' fsck-stratafs --json img
    keys_of 'fsck, damaged' fsck-stratafs --json damaged
    keys_of 'fsck --repair, clean' fsck-stratafs --json --repair img
    keys_of 'fsck --repair, damaged' fsck-stratafs --json --repair damaged
    keys_of disktest stratafs disktest --json --init 1M --count 10 scratch
    for target in img mnt; do
        [[ $target == img ]] || stratafs mount img mnt
        keys_of "info $target" stratafs info --json "$target"
        keys_of "snapshot list $target" stratafs snapshot list --json "$target"
    done
    keys_of stats stratafs stats --json mnt
    stratafs unmount mnt
    rm -r tree img damaged scratch
}

exit_codes() {
    two_images
    echo 'exit 7' >exits_with_7
    echo 'kill -TERM $$' >is_terminated
    try_lines <<'END' | cut -f 1,3
mkfs-stratafs --size 16M new
mkfs-stratafs --size 16M new
mkfs-stratafs --size 16M --force new
mkfs-stratafs --size 1M small
mkfs-stratafs --from tree packed
mkfs-stratafs --from missing other
mkfs-stratafs --no-such-flag new
mkfs-stratafs
fsck-stratafs img
fsck-stratafs --repair img
fsck-stratafs damaged
stratafs cat damaged live
stratafs extract damaged partial
fsck-stratafs --repair damaged
fsck-stratafs damaged
fsck-stratafs missing
fsck-stratafs tree/live
fsck-stratafs --no-such-flag img
fsck-stratafs
stratafs
stratafs --no-such-flag
stratafs no-such-command
stratafs info img
stratafs info tree/live
stratafs ls -lR img
stratafs ls img missing
stratafs cat img live
stratafs cat img missing
stratafs extract img copy
stratafs snapshot create img two
stratafs snapshot create img two
stratafs snapshot rollback img one
stratafs snapshot rollback --delete-later img one
stratafs snapshot delete img two
stratafs resize img 32M
stratafs resize img 16M
stratafs add-member --size 4M new second
stratafs info new
stratafs info second new
stratafs disktest --init 1M --count 10 scratch
stratafs disktest img
stratafs install --destdir root
stratafs run img mnt -- true
stratafs run img mnt -- sh exits_with_7
stratafs run img mnt -- sh is_terminated
stratafs run img mnt -- tree/live
stratafs run img mnt -- missing
stratafs run missing mnt -- true
stratafs mount -o no_such_option img mnt
stratafs mount img mnt
stratafs mount img tree
fsck-stratafs img
mkfs-stratafs --force img
stratafs sync mnt
stratafs stats mnt
stratafs stats --json --watch mnt
stratafs snapshot delete mnt one
stratafs unmount mnt
stratafs unmount mnt
stratafs sync mnt
stratafs mount --read-only img mnt
stratafs umount mnt
END
}

observe_all() {
    local program
    for program in stratafs mkfs-stratafs fsck-stratafs; do
        command_lines "$program"
    done | try_lines >flags.txt
    json_keys >keys.txt
    exit_codes >exits.txt
}
