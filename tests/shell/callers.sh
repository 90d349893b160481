# shellcheck shell=bash disable=SC2317 # checks are called through `eventually`
# Callers that wait for the device do not hold up others, however many they are.

CALLERS=64

# mount_pausable [PREFIX...]: `img` at `mnt`, through a server that `device` can pause.
mount_pausable() {
    nbdkit --foreground --pidfile pid --unix sock --threads 128 --filter=log --filter=pause \
        file img logfile=served pause-control="$PWD/pause" &
    eventually test -s pid
    "$@" stratafs mount --read-ahead 0 'nbd+unix:///?socket=sock' mnt
}

# device p|r: pauses or resumes the server.
device() {
    equal "$(printf %s "$1" | socat -t 10 - UNIX-CONNECT:pause)" "${1^}"
}

# all_wait PID...: each has sent its request, or waits for a page that was asked for.
all_wait() {
    local caller
    for caller; do
        grep -Eq 'request_wait_answer|fuse_|folio_wait|wait_on_page' "/proc/$caller/wchan" || return
    done
}

# others_are_answered PID...: requests are read in order, so these callers' are all inside by then.
others_are_answered() {
    local caller
    eventually all_wait "$@"
    refused 'No such file' timeout -s KILL 20 stat mnt/missing
    all_wait "$@"
    device r
    for caller; do
        wait "$caller"
    done
}

# fsyncs_hold_up_nobody COUNT [PREFIX...]
fsyncs_hold_up_nobody() {
    local n callers=()
    mkfs-stratafs --size 64M img
    mount_pausable "${@:2}"
    for n in $(seq "$1"); do
        echo "$n" >"mnt/$n"
    done
    device p
    for n in $(seq "$1"); do
        echo more >>"mnt/$n"
    done
    for n in $(seq "$1"); do
        sync "mnt/$n" &
        callers+=($!)
    done
    others_are_answered "${callers[@]}"
    stratafs unmount mnt
    equal "$(stratafs cat 'nbd+unix:///?socket=sock' "$1" | xargs)" "$1 more"
}

test_a_request_is_answered_while_many_fsyncs_wait() {
    fsyncs_hold_up_nobody $CALLERS
}

test_many_fsyncs_can_wait_in_a_small_address_space() {
    fsyncs_hold_up_nobody 16 prlimit --as=$((512 << 20))
}

has_begun_reads() {
    (($(grep -c ' Read id=.* offset=' served) >= $1))
}

test_many_cold_reads_are_at_the_device_at_once() {
    local n before callers=()
    mkdir tree
    head -c $(((CALLERS + 1) << 19)) /dev/urandom >tree/file
    mkfs-stratafs --size 128M --from tree img
    mount_pausable
    dd if=mnt/file of=/dev/null bs=4k count=1 iflag=direct status=none
    device p
    before=$(grep -c ' Read id=.* offset=' served)
    for n in $(seq $CALLERS); do
        dd if=mnt/file of="got.$n" bs=4k skip=$((n * 128 + 7)) count=1 status=none &
        callers+=($!)
    done
    # The queue's depth leaves the rest to the heartbeat.
    eventually has_begun_reads $((before + CALLERS - 4))
    others_are_answered "${callers[@]}"
    for n in $(seq $CALLERS); do
        cmp -n 4096 -i $(((n * 128 + 7) * 4096)):0 tree/file "got.$n"
    done
}

has_no_helpers() {
    not grep -qx helper /proc/"$1"/task/*/comm 2>/dev/null
}

switches_of_request_threads() {
    grep -El '^Name:.(fuser-|helper)' /proc/"$1"/task/*/status | xargs grep -h ctxt_switches
}

test_the_request_threads_of_an_idle_mount_do_not_run() {
    local before
    start_daemon
    seq -f mnt/%g 200 | xargs -P 32 -n 4 sh -c 'echo data | tee "$@" >/dev/null && sync "$@"' sh
    eventually has_no_helpers "$DAEMON"
    is_still() {
        before=$(switches_of_request_threads "$DAEMON")
        sleep 0.3
        [[ $(switches_of_request_threads "$DAEMON") == "$before" ]]
    }
    eventually is_still
}
