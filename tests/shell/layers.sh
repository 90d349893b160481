# shellcheck shell=bash
# The flags of the layers, as the counters of a real mount show them.

# holds EXPRESSION, in arithmetic
holds() {
    (($1)) || fail "false: $1"
}

# A mount whose `file` has 32 MiB that no cache holds. Arguments are options.
cold_file() {
    [[ -e img ]] || stratafs run --create 256M img mnt -- sh -c 'head -c 32M /dev/urandom >mnt/file'
    if is_mounted; then stratafs unmount mnt; fi
    stratafs mount -o noatime "$@" img mnt
}

# Changes a directory often enough that the mount is never idle, until the file `stop` exists.
keep_creating() {
    local count=0
    until [[ -e stop ]]; do
        echo "$count" >"mnt/other$count"
        count=$((count + 1))
        sleep 0.01
    done
}

# counter_is LAYER.NAME COMPARISON
counter_is() {
    [[ $(counter "$1 $2") == true ]]
}

test_bad_layer_options_are_named_before_an_image_is_made() {
    local bad
    for bad in cache=arc cache-size=1M cache-size=lots queue=deadline dirty-ratio=101 \
        dirty-ratio=-1 read-ahead=far; do
        refused "'--${bad%=*} " stratafs mount --create 16M "--$bad" img mnt
        refused "^stratafs: -o $bad: " stratafs run --create 16M -o "$bad" img mnt -- true
        refused "${bad%=*}: needs a value" stratafs mount --create 16M -o "${bad%=*}" img mnt
    done
    not test -e img
}

test_cache_none_leaves_the_layer_out() {
    local option
    for option in --cache=none -ocache=none; do
        cold_file "$option"
        cat mnt/file >/dev/null
        equal "$(counter 'cache | add')" 0
    done
    for option in --cache=clock -ocache=lru; do
        cold_file "$option"
        cat mnt/file >/dev/null
        holds "$(counter cache.read_misses) > 0"
    done
}

# Past the kernel's cache, so that the daemon sees it.
read_again() {
    dd if=mnt/file of=/dev/null bs=1M iflag=direct status=none
}

test_a_long_file_stays_in_memory_once_it_is_read_again() {
    local before
    cold_file
    cat mnt/file >/dev/null
    holds "$(counter pages.cached) <= 4096"
    read_again
    before=$(counter device.bytes_read)
    read_again
    equal "$(counter device.bytes_read)" "$before"
}

test_cache_size_bounds_the_pages() {
    local option
    cold_file
    for _ in 1 2; do read_again; done
    holds "$(counter pages.cached) >= 8192"
    for option in --cache-size=4M -ocache_size=4M; do
        cold_file "$option"
        for _ in 1 2; do read_again; done
        holds "$(counter pages.cached) <= 1024"
    done
}

test_read_ahead_can_be_turned_off() {
    local option
    cold_file
    cat mnt/file >/dev/null
    holds "$(counter pages.read_ahead) > 0"
    for option in --read-ahead=0 -oread_ahead=0; do
        cold_file "$option"
        cat mnt/file >/dev/null
        equal "$(counter pages.read_ahead)" 0
    done
}

test_dirty_ratio_says_when_write_back_starts() {
    local option commits
    for option in --dirty-ratio=50 -odirty_ratio=50 --dirty-ratio=1; do
        rm -f img stop
        new_mount --commit 1000 "$option"
        commits=$(counter tree.commits)
        keep_creating &
        head -c 40M /dev/urandom >mnt/file
        if [[ $option == *=50 ]]; then
            holds "$(counter pages.dirty) >= 10240"
        else
            eventually counter_is pages.dirty '<= 655'
        fi
        equal "$(counter tree.commits)" "$commits"
        touch stop
        wait $!
        stratafs unmount mnt
    done
}

test_write_through_keeps_nothing_back_from_the_device() {
    local option name commits before
    for option in --cache=clock --write-through -owrite_through; do
        rm -f img stop
        new_mount --commit 1000 --dirty-ratio 0 "$option"
        commits=$(counter tree.commits)
        before=$(counter device.bytes_written)
        until [[ -e stop ]]; do touch mnt/never-idle && sleep 0.01; done &
        # Only 30 pages, because a long run passes through in either mode.
        for name in {1..3}; do
            printf '%40960s' "$name" >"mnt/$name"
        done
        eventually counter_is pages.dirty '<= 5'
        if [[ $option == *through ]]; then
            holds "$(counter device.bytes_written) - $before >= 25 * 4096"
        else
            holds "$(counter device.bytes_written) - $before < 25 * 4096"
        fi
        equal "$(counter tree.commits)" "$commits"
        touch stop
        wait $!
        stratafs unmount mnt
    done
}

# Which order is better shows only on a slow disk, which `disktest` has.
test_each_queue_order_carries_the_requests() {
    local option
    for option in --queue=elevator --queue=fifo -oqueue=fifo; do
        cold_file "$option"
        cat mnt/file >/dev/null
        holds "$(counter queue.requests) >= $(counter device.reads)"
        holds "$(counter queue.head_travel) > 0"
    done
}

test_small_changes_cost_one_write_and_one_flush_and_survive_a_kill() {
    start_daemon --commit 1000
    head -c 64M /dev/urandom >expected
    cp expected mnt/file
    stratafs sync mnt
    keep_creating 2>/dev/null &
    head -c 4M /dev/urandom >mnt/dirty
    local file offset before after
    for file in expected mnt/file; do
        for offset in 100 20000000 40000000 67000000; do
            printf hello | dd of="$file" bs=5 seek="$offset" oflag=seek_bytes conv=notrunc status=none
        done
    done
    before=$(stratafs stats --json mnt)
    sync --data mnt/file
    after=$(stratafs stats --json mnt)
    kill_daemon
    touch stop
    wait $! || true

    grew() { jq -n "$after.$1 - $before.$1"; }
    equal "$(grew device.writes) $(grew device.flushes)" '1 1'
    equal "$(grew tree.logged_syncs) $(grew tree.commits)" '1 0'
    holds "$(grew device.bytes_written) <= 8192"
    holds "$(jq .pages.dirty <<<"$after") >= 1024"
    fsck-stratafs img
    stratafs run --read-only img mnt -- cmp expected mnt/file
    stratafs run img mnt -- cmp expected mnt/file
    fsck-stratafs img
}

test_commit_bounds_the_age_of_changes_under_constant_writing() {
    local commits
    start_daemon --commit 1000
    commits=$(counter tree.commits)
    keep_creating &
    eventually test -e mnt/other100
    equal "$(counter tree.commits)" "$commits"
    touch stop
    wait $!
    stratafs unmount mnt
    wait "$DAEMON"

    # The same writing now has several commits, where the default of 5 seconds would give it none.
    rm img stop
    start_daemon --commit 0.1
    commits=$(counter tree.commits)
    keep_creating 2>/dev/null &
    eventually test -e mnt/other150
    holds "$(counter tree.commits) >= $commits + 3"
    kill_daemon
    equal "$(stratafs run img mnt -- cat mnt/other20)" 20
}

test_the_least_cache_keeps_a_tree_under_each_policy() {
    local options tree
    tree=$(real_tree)
    is_long || tree+=/email
    head -c 8M /dev/urandom >big
    for options in cache={clock,lru}{,\,write_through\,queue=fifo} cache=none; do
        rm -f img
        new_mount --cache-size 2M -o "$options"
        cp -a "$tree" mnt/tree
        cp big mnt
        [[ $options == cache=none ]] || holds "$(counter cache.evictions) > 0"
        remount --cache-size 2M -o "$options"
        same_tree "$tree" mnt/tree
        cmp big mnt/big
        stratafs unmount mnt
    done
}
