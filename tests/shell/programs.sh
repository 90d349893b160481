# shellcheck shell=bash
# Real programs that ask much of a filesystem.
# Also with -o writeback_cache

load_sqlite() {
    echo '.timeout 60000'
    for _ in {1..30}; do
        echo "BEGIN IMMEDIATE;
            INSERT INTO t SELECT $1, value, randomblob(500) FROM generate_series(1, 100);
            DELETE FROM t WHERE writer = $1 AND number % 2 = 0;
            COMMIT;"
    done
}

test_sqlite_is_whole_after_two_writers_in_each_journal_mode() {
    new_mount
    for mode in delete wal; do
        equal "$(sqlite3 "mnt/$mode" "PRAGMA journal_mode = $mode")" "$mode"
        sqlite3 "mnt/$mode" 'CREATE TABLE t (writer, number, bytes); CREATE INDEX i ON t (bytes)'
        load_sqlite 1 | sqlite3 -bail "mnt/$mode" &
        load_sqlite 2 | sqlite3 -bail "mnt/$mode"
        wait $!
        sqlite3 "mnt/$mode" VACUUM
        remount
        equal "$(sqlite3 "mnt/$mode" 'PRAGMA integrity_check; SELECT count(*) FROM t')" $'ok\n3000'
    done
}

test_git_gc_keeps_every_commit() {
    export GIT_CONFIG_GLOBAL=/dev/null GIT_CONFIG_NOSYSTEM=1
    local git=(git -C mnt/repository -c user.name=test -c user.email=test@example.invalid)
    new_mount
    git init -q mnt/repository
    cp -r "$PROJECT/src" mnt/repository
    for number in {1..5}; do
        echo "// $number" | tee -a mnt/repository/src/*.rs
        "${git[@]}" add .
        "${git[@]}" commit -qm "Change $number"
    done
    "${git[@]}" gc -q --prune=now
    remount
    "${git[@]}" fsck --strict
    contains "$("${git[@]}" count-objects)" '^0 objects'
    equal "$("${git[@]}" rev-list --count HEAD) $("${git[@]}" status --porcelain)" '5 '
}

describe_fully() (
    describe_tree "$1"
    cd "$1" || exit
    find . ! -type d -printf '%p %n\n' | sort
    find . -print0 | sort -z | xargs -0 getfattr -h -d -m - -e hex
)

test_rsync_copies_a_tree_in_and_out_unchanged() {
    mkdir tree
    cp -r "$PROJECT/src" tree
    ln tree/src/lib.rs tree/link
    ln -s src/lib.rs tree/symlink
    mkfifo tree/fifo
    mknod tree/device c 1 5
    install -m 6755 -o 7 -g 8 /bin/true tree/program
    setcap cap_net_raw+p tree/program
    setfacl -m u:7:rw,g:8:r tree/link
    setfacl -d -m u:7:rwx tree/src
    setfattr -n user.large -v "$(printf 'x%.0s' {1..2000})" tree/src/main.rs
    setfattr -n trusted.small -v 1 tree/src tree/link
    # Of a time in the current second rsync would not copy the fraction.
    find tree -exec touch -h -d @1000000000.123456789 {} +
    new_mount
    rsync -aHAX tree mnt
    remount
    rsync -aHAX mnt/tree/ back
    for copy in mnt/tree back; do
        diff <(describe_fully tree) <(describe_fully "$copy")
        equal "$(rsync -aHAX --checksum --dry-run --itemize-changes tree/ "$copy")" ""
    done
}
