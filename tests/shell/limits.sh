# shellcheck shell=bash
# Under any limit of a job, a mount works or is refused, and leaves no dead mount.

# under 'ULIMIT FLAGS' COMMAND...
under() {
    # shellcheck disable=SC2086 # each flag is a word
    (ulimit -c 0 $1 && exec "${@:2}")
}

# Fills the cache with data and with inodes, from several callers at once.
work_hard() {
    local caller callers=()
    for caller in 1 2 3 4 5 6; do
        dd if=/dev/zero of=mnt/$caller bs=1M count="${1:-60}" conv=fsync status=none &
        callers+=($!)
    done
    mkdir mnt/many
    seq -f mnt/many/%g 3000 | xargs touch
    for caller in "${callers[@]}"; do
        wait "$caller"
    done
    for caller in 1 2 3 4 5 6 1 2 3 4 5 6; do
        dd if=mnt/$caller iflag=direct of=/dev/null bs=1M status=none
    done
    rm -r mnt/*
}

# works_or_is_refused PATTERN: judges the mount whose errors are in `said`.
works_or_is_refused() {
    if [[ -s said ]]; then
        contains "$(cat said)" "$1"
    else
        work_hard 1
        stratafs unmount mnt
    fi
    not is_mounted
}

test_a_mount_works_in_a_small_address_space() {
    local limit
    mkfs-stratafs --size 1G img
    for limit in '-v 524288' '-v 230000' '-d 200000'; do
        under "$limit" stratafs mount img mnt
        work_hard
        stratafs unmount mnt
    done
    fsck-stratafs img
    refused 'address space.*left; raise .ulimit -v' under '-v 100000' stratafs mount img mnt
    refused 'lower --cache-size' under '-v 524288' stratafs mount --cache-size 400M img mnt
    not is_mounted
}

test_an_idle_daemon_maps_little() {
    start_daemon
    between 1 "$(awk '/^VmSize/ { print $2 }' "/proc/$DAEMON/status")" 400000
}

test_the_buffers_of_idle_listeners_take_no_memory() {
    # Which heap a thread gets is a matter of chance.
    for _ in {1..20}; do
        start_daemon
        touch mnt/file
        # Each buffer has 16 MiB. Whether a few used bytes take a huge page is up to the machine.
        between 1 "$(awk '/^Anonymous/ { kib += $2 } /^AnonHugePages/ { kib -= $2 } END { print kib }' \
            "/proc/$DAEMON/smaps")" 12000
        stratafs unmount mnt
        rm img
    done
}

test_a_mount_with_few_descriptors_works_or_is_refused() {
    local limit
    mkfs-stratafs --size 64M img
    for limit in 5 6 7 8 9 10 11 12 13 14 15 16 17 18 20 32; do
        under "-n $limit" stratafs mount img mnt 2>said || [[ -s said ]]
        works_or_is_refused 'Too many open files|ulimit -n'
    done
    [[ ! -s said ]]
}

test_a_mount_with_few_threads_works_or_is_refused() {
    local limit
    let_nobody_mount
    as_nobody mkfs-stratafs --size 64M img
    for limit in 1 2 3 4 8 19 20 21 22 23 24 40; do
        # In a namespace of its own, the user's other processes do not count.
        # shellcheck disable=SC2016 # the inner shell expands it
        as_nobody unshare --map-current-user --keep-caps --mount bash -c '
            prlimit --nproc="$0" stratafs mount img mnt || exit 0
            head -c 20M /dev/zero >mnt/file && stratafs unmount mnt' $limit 2>said
        [[ ! -s said ]] || contains "$(cat said)" 'threads? *.*(ulimit -u|temporarily)|cannot start'
    done
    [[ ! -s said ]]
}

test_an_image_beyond_the_limit_on_file_size_is_only_read() {
    mkfs-stratafs --size 64M img
    refused 'has 64 MiB.*ulimit -f' under '-f 32768' stratafs mount img mnt
    under '-f 32768' stratafs run --read-only img mnt -- true
    under '-f 65536' stratafs mount img mnt
    refused 'File too large' stratafs resize mnt 128M
    work_hard 5
    stratafs unmount mnt
}

test_a_daemon_commits_and_unmounts_before_its_processor_time_ends() {
    mkfs-stratafs --size 256M img
    prlimit --cpu=1:3 stratafs mount --foreground --commit 1000 img mnt 2>said &
    eventually stratafs sync mnt 2>/dev/null
    local round=0 server=$!
    # Without this directory, a write just after the unmount would succeed on the host.
    mkdir mnt/dir
    while echo $((round + 1)) 2>/dev/null >>mnt/dir/rounds; do
        ((++round))
        dd if=/dev/zero of=mnt/dir/busy bs=4k count=2000 conv=notrunc status=none 2>/dev/null || break
    done
    exits 1 wait $server
    contains "$(cat said)" 'processor time is used up'
    not is_mounted
    equal "$(stratafs cat img dir/rounds | sed -n "1,${round}p")" "$(seq "$round")"
}

test_the_cache_follows_the_memory_of_the_cgroup() {
    mount -t tmpfs cgroup /sys/fs/cgroup
    mkdir /sys/fs/cgroup/memory
    echo $((64 << 20)) | tee /sys/fs/cgroup/memory.max >/sys/fs/cgroup/memory/memory.limit_in_bytes
    new_mount --dirty-ratio 100
    seq -f mnt/%g 400 | xargs -n 50 sh -c 'head -c 64K /dev/zero | tee "$@" >/dev/null' sh
    between 1 "$(counter pages.cached)" 2048
    stratafs unmount mnt
    refused "job's 64 MiB of memory; lower --cache-size" stratafs mount --cache-size 64M img mnt
}

guest_test_a_job_with_little_memory_is_not_killed() {
    mount -t cgroup2 cgroup /sys/fs/cgroup
    echo +memory >/sys/fs/cgroup/cgroup.subtree_control
    mkdir /sys/fs/cgroup/job
    echo 96M >/sys/fs/cgroup/job/memory.max
    echo $$ >/sys/fs/cgroup/job/cgroup.procs
    mkfs-stratafs --size 200M /nfs/img
    stratafs mount /nfs/img mnt
    work_hard 25
    stratafs unmount mnt
    fsck-stratafs /nfs/img
    grep -qx 'oom_kill 0' /sys/fs/cgroup/job/memory.events
}
