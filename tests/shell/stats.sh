# shellcheck shell=bash
# `stats`, and who may ask for them.

test_stats_json_has_every_counter_as_a_whole_number() {
    new_mount
    stratafs stats --json mnt >stats.json
    local key
    for key in pages.{cached,dirty,read_ahead} tree.{commits,logged_syncs} \
        cache.{{read,write}_{hits,misses},read_ahead,evictions} queue.{requests,merged,head_travel} \
        device.{reads,writes,flushes,bytes_read,bytes_written}; do
        contains "$key $(jq ".$key" stats.json)" ' [0-9]+$'
    done
}

test_stats_table_shows_each_layer_and_the_hit_ratios() {
    new_mount
    echo hello >mnt/file
    stratafs sync mnt
    local table
    table=$(stratafs stats mnt)
    equal "$(grep -o '^[a-z]\+' <<<"$table" | xargs)" 'pages tree cache queue device'
    contains "$table" "^tree +commits +$(counter tree.commits)$"
    contains "$table" 'read hit ratio +[0-9]+\.[0-9]%$'
}

test_stats_watch_shows_rates_and_ends_with_the_mount() {
    new_mount
    stratafs stats --watch mnt >seen &
    eventually grep -q TOTAL seen
    head -c 8M /dev/urandom >mnt/file
    eventually grep -Eq 'bytes written .* [0-9.]+ [KM]iB/s$' seen
    stratafs unmount mnt
    wait $!
}

test_stats_refuses_what_it_cannot_show() {
    refused 'mnt: not a stratafs mount point' stratafs stats mnt
    start_daemon
    refused 'json.*watch' stratafs stats --json --watch mnt
    kill_daemon
    refused 'mnt: its daemon has died' stratafs stats mnt
}

test_stats_are_for_the_user_who_mounted_and_root() {
    chown 65534:65534 . mnt
    own_fuse_device 666
    as_nobody stratafs mount --create 16M img mnt
    contains "$(as_nobody stratafs stats mnt)" commits
    contains "$(stratafs stats mnt)" commits
    local other=(setpriv --reuid 1 --regid 1 --clear-groups) name ask
    refused 'mounted by user 65534' "${other[@]}" stratafs stats mnt

    # The daemon keeps the rule too, whatever the client.
    name=$(grep -ao 'stratafs/.*' /proc/net/unix | sort -u)
    ask=(socat -t 30 - "ABSTRACT-CONNECT:${name//:/\\:}")
    contains "$(as_nobody "${ask[@]}" <<<'"stats"')" logged_syncs
    equal "$("${other[@]}" "${ask[@]}" <<<'"stats"' || true)" ""
}

test_fsck_counts_inodes_as_info_does() {
    mkfs-stratafs --size 16M img
    contains "$(fsck-stratafs img)" 'clean: 1 inode,'
    stratafs run img mnt -- touch mnt/{a,b}
    equal "$(fsck-stratafs --json img | jq .inodes)" "$(stratafs info --json img | jq .files)"
}
