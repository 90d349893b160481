# shellcheck shell=bash disable=SC2016 # inner shells expand what is in single quotes
# Under a scheduler: signals, many ranks on one mount point, `run --private` and `auto_unmount`.

# An image `img` that holds `file`, and is nobody's.
small_image() {
    mkdir -p tree
    echo hello >tree/file
    mkfs-stratafs --size 16M --owner 65534:65534 --from tree img >/dev/null
    chown 65534:65534 img
}

# Unlike `as_nobody`, this leaves the program's own process in $!.
NOBODY=(setpriv --reuid 65534 --regid 65534 --clear-groups)

# start_listener WORD...: runs a command behind these words, as the process $RUN in a session of its
# own. It adds each signal's number to `heard`, with a word from the mount, and ends at SIGTERM.
start_listener() {
    rm -f ready heard
    touch heard
    setsid "$@" python3 -c '
import os, signal
every = signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP}
signal.pthread_sigmask(signal.SIG_BLOCK, every)
print(os.getpid(), file=open("ready", "w"), flush=True)
number = None
while number != signal.SIGTERM:
    number = signal.sigwaitinfo(every).si_signo
    os.statvfs("mnt")
    print(number, open("mnt/file").read().strip(), file=open("heard", "a"), flush=True)' &
    RUN=$!
    eventually test -s ready
    eventually has_witness
}

has_witness() {
    grep -qs "^[0-9]* (cat) S $RUN " /proc/[0-9]*/stat
}

has_heard() {
    (($(wc -l <heard) >= $1))
}

# is_in_state PROCESS LETTER
is_in_state() {
    grep -q "^State:.$2" "/proc/$1/status"
}

mounts() {
    grep -c " $PWD/mnt " /proc/self/mountinfo || true
}

is_unmounted() {
    ! is_mounted
}

# Prints the processes that are called stratafs, and are alive.
stratafs_processes() {
    grep -hs '^[0-9]* (stratafs) [^Z]' /proc/[0-9]*/stat | cut -d ' ' -f 1 || true
}

# start_rank NAME WORD...: runs a command behind these words that stays until the file NAME.go exists.
start_rank() {
    "${@:2}" sh -c 'touch $0.ready; until [ -e $0.go ]; do sleep 0.05; done; cat mnt/file >$0.read' "$1" &
}

test_run_passes_every_signal_on() {
    small_image
    local name number expected
    for options in rw ro; do
        start_listener stratafs run -o "$options" img mnt --
        expected=()
        for name in HUP INT QUIT ABRT USR1 USR2 PIPE ALRM TSTP TTIN TTOU CONT URG XCPU XFSZ VTALRM PROF \
            WINCH IO PWR SYS RTMIN RTMIN+3 RTMAX TERM; do
            number=$(kill -l "$name")
            expected+=("$number hello")
            kill "-$number" "$RUN"
            eventually has_heard "${#expected[@]}"
        done
        wait "$RUN"
        equal "$(cat heard)" "$(printf '%s\n' "${expected[@]}")"
        not is_mounted
    done
}

test_a_signal_to_the_group_or_to_every_process_arrives_once() {
    small_image
    for options in rw ro,auto_unmount; do
        start_listener stratafs run -o "$options" img mnt --
        # Real-time signals are queued, so that none is merged with its twin. The last is a marker.
        kill -40 -- "-$RUN"
        kill -41 "$RUN"
        eventually has_heard 2
        kill -42 -1
        kill -43 "$RUN"
        eventually has_heard 4
        kill -40 "$RUN"
        eventually has_heard 5
        # shellcheck disable=SC2046 # one word for each
        kill -TERM $(stratafs_processes)
        wait "$RUN"
        equal "$(xargs <heard)" '40 hello 41 hello 42 hello 43 hello 40 hello 15 hello'
        not is_mounted
    done
}

test_a_command_that_has_left_the_group_still_gets_its_signals() {
    small_image
    start_listener stratafs run img mnt -- setsid
    kill -TERM -- "-$RUN"
    wait "$RUN"
    equal "$(cat heard)" '15 hello'
}

test_run_stops_only_once_its_command_has() {
    small_image
    set -m
    stratafs run img mnt -- python3 -c '
import os, signal, time
def suspend(*_):
    time.sleep(0.2)
    open("mnt/saved", "w").close()
    os.kill(os.getpid(), signal.SIGSTOP)
    open("mnt/resumed", "w").close()
signal.signal(signal.SIGTSTP, suspend)
print(os.getpid(), file=open("ready", "w"), flush=True)
while not os.path.exists("go"): time.sleep(0.02)' &
    RUN=$!
    set +m
    eventually test -s ready
    eventually has_witness
    # A command that is stopped alone may be continued alone.
    kill -STOP "$(cat ready)"
    eventually is_in_state "$(cat ready)" T
    timeout 20 touch mnt/served
    kill -CONT "$(cat ready)"
    kill -TSTP -- "-$RUN"
    eventually is_in_state "$RUN" T
    is_in_state "$(cat ready)" T
    kill -CONT "$RUN"
    eventually test -e mnt/resumed
    touch go
    eventually is_unmounted
    equal "$(stratafs ls img | xargs)" 'file resumed saved served'
}

test_a_command_ignores_what_run_was_told_to_ignore() {
    small_image
    local ignoring=(env '--ignore-signal=HUP,USR1,CHLD') show=(grep '^Sig[IB]' /proc/self/status)
    let_nobody_mount
    for options in rw ro; do
        equal "$(as_nobody "${ignoring[@]}" stratafs run -o "$options" img mnt -- "${show[@]}")" \
            "$(as_nobody "${ignoring[@]}" "${show[@]}")"
    done
}

test_signals_while_run_mounts_leave_no_mount() {
    small_image
    # The signal is pending from the start.
    local early=(env --block-signal python3 -c '
import os, subprocess, sys
subprocess.run(["bash", "-c", f"kill -{sys.argv[1]} {os.getpid()}"], check=True)
os.execvp(sys.argv[2], sys.argv[2:])')
    exits 143 "${early[@]}" TERM stratafs run img mnt -- touch ran
    exits 143 "${early[@]}" TERM stratafs run -r img mnt -- touch ran
    not test -e ran
    exits "$((128 + $(kill -l USR1)))" "${early[@]}" USR1 stratafs run img mnt -- sleep 100
    not is_mounted
}

test_signals_do_not_cut_the_last_commit_short() {
    start_daemon
    stratafs run --create 32M mnt/inner inner -- sh -c "mkdir inner/kept; kill -STOP $DAEMON" &
    local run=$!
    eventually is_in_state "$DAEMON" T
    eventually not is_mounted inner 2>/dev/null
    for signal in TERM USR1 INT RTMIN; do kill -s "$signal" "$run"; done
    kill -CONT "$DAEMON"
    wait "$run"
    equal "$(stratafs ls mnt/inner)" kept
}

test_run_is_refused_where_nothing_can_be_started() {
    small_image
    let_nobody_mount
    chmod 666 img
    # No other process counts against this user's limit.
    local user=(setpriv --reuid 61234 --regid 61234 --clear-groups)
    for option in -orw -r --private -oauto_unmount; do
        refused 'cannot start' "${user[@]}" prlimit --nproc=1 stratafs run "$option" img mnt -- true
    done
    not is_mounted
}

test_a_daemon_outlives_a_schedulers_warnings() {
    start_daemon
    stratafs mount --create 16M other.img other
    for signal in USR1 USR2 ALRM XCPU XFSZ PIPE VTALRM PROF IO PWR RTMIN RTMAX; do
        kill -s "$signal" -- -1
    done
    mkdir mnt/kept other/kept
    stratafs unmount other
    stratafs unmount mnt
    wait "$DAEMON"
}

test_many_ranks_share_one_mount() {
    small_image
    stratafs snapshot create img first
    let_nobody_mount
    mkdir medium
    mount -t tmpfs medium medium
    mkdir medium/mnt
    cp img medium
    mount -o remount,ro medium
    local ranks rank
    for line in 'stratafs run -r medium/img medium/mnt' "${NOBODY[*]} stratafs run -r medium/img mnt" \
        "${NOBODY[*]} stratafs run --snapshot first img mnt"; do
        ranks=()
        for rank in {1..16}; do
            $line -- sh -c "sleep 0.0$((rank % 4 * 3)); cat ${line##* }/file" >"said.$rank" &
            ranks+=($!)
        done
        for rank in "${ranks[@]}"; do wait "$rank"; done
        equal "$(cat said.* | grep -cx hello)" 16
        not is_mounted "${line##* }"
        flock --nonblock img true
    done
}

test_a_rank_keeps_its_files_when_the_others_end_or_are_killed() {
    small_image
    let_nobody_mount
    local run=("${NOBODY[@]}" stratafs run -r img mnt --) first second
    start_rank first setsid "${run[@]}"
    first=$!
    eventually test -e first.ready
    start_rank second "${run[@]}"
    second=$!
    eventually test -e second.ready
    equal "$("${NOBODY[@]}" stratafs run -o ro "$PWD/img" ./mnt/ -- cat mnt/file)" hello
    kill -KILL -- "-$first"
    exits 137 wait "$first"
    equal "$(mounts)" 1
    touch second.go
    wait "$second"
    equal "$(cat second.read)" hello
    not is_mounted

    start_rank last setsid "${run[@]}"
    eventually test -e last.ready
    kill -KILL -- "-$!"
    eventually is_unmounted
}

test_the_first_ranks_output_ends_with_it() {
    small_image
    (eventually test -e first.ready && start_rank second stratafs run -r img mnt -- &&
        eventually test -e second.ready && touch first.go && wait $!) &
    local second=$!
    equal "$(start_rank first stratafs run -r img mnt -- 2>&1 3>&1)" ''
    is_mounted
    touch second.go
    wait "$second"
    not is_mounted
}

test_ranks_share_only_the_same_image_with_the_same_options() {
    small_image
    stratafs snapshot create img first
    cp img other
    start_rank first stratafs run -r img mnt --
    eventually test -e first.ready
    for line in '-r other' '-r -o uid=7 img' '--snapshot first img' other; do
        # shellcheck disable=SC2086 # several words
        refused 'mnt: already in use' stratafs run $line mnt -- true
    done
    refused 'mnt: already in use' stratafs mount -r img mnt
    mv other img
    refused 'mnt: already in use' stratafs run -r img mnt -- true
    touch first.go
    wait $!
    refused absent stratafs run -r absent mnt -- true
}

test_a_rank_does_not_take_another_mount_for_one_that_was_detached() {
    small_image
    start_rank one stratafs run --read-only img mnt --
    eventually test -e one.ready
    exec 7<mnt/file
    umount --lazy mnt
    stratafs mount --create 16M other mnt
    refused 'already in use: .*other' stratafs run --read-only img mnt -- true
}

test_a_private_mount_may_cover_another() {
    small_image
    let_nobody_mount
    for user in env "${NOBODY[*]}"; do
        $user stratafs mount --create 16M "other.${#user}" mnt
        equal "$($user stratafs run --private img mnt -- cat mnt/file)" hello
        equal "$($user ls mnt)" ''
        $user stratafs unmount mnt
    done
}

test_a_rank_removes_the_mount_of_a_daemon_that_died() {
    small_image
    start_rank only stratafs run -r img mnt -- 2>said
    eventually test -e only.ready
    # The daemon is older than the rank's witness, which has the same name until its exec.
    kill -KILL "$(stratafs_processes | grep -vx $! | sort -n | sed -n 1p)"
    touch only.go
    wait $! || true
    contains "$(cat said)" 'daemon that had died'
    not is_mounted
}

test_mounts_in_the_same_instant_do_not_stack_up() {
    small_image
    let_nobody_mount
    for user in env "${NOBODY[*]}"; do
        for _ in {1..5}; do
            for _ in {1..4}; do $user stratafs mount -r img mnt 2>>said & done
            wait
            equal "$(mounts)" 1
            stratafs unmount mnt
        done
    done
    equal "$(grep -c 'already in use' said)" 30
}

test_a_private_mount_is_seen_only_by_its_command() {
    small_image
    let_nobody_mount
    mount --make-rshared /
    mount --bind /dev/null "$(command -v fusermount3)"
    for user in env "${NOBODY[*]}"; do
        rm -f one.*
        # shellcheck disable=SC2086 # several words
        start_rank one $user stratafs run --private img mnt --
        RUN=$!
        eventually test -e one.ready
        not is_mounted
        touch one.go
        wait "$RUN"
        equal "$(cat one.read)" hello
    done
    local who='id -u; id -g; pwd; grep ^Cap /proc/self/status'
    equal "$(as_nobody stratafs run --private img mnt -- sh -c "$who")" "$(as_nobody sh -c "$who")"
    as_nobody stratafs run --private img mnt -- sh -ec '
        echo new >mnt/new
        stratafs sync mnt
        stratafs snapshot create mnt first
        stratafs stats mnt
        cmp mnt/new mnt/.snapshots/first/new'
    contains "$(stratafs ls -l img)" ' 65534 +65534 .*new$'
    chmod 444 img
    refused 'img.*(denied|read-only)' as_nobody stratafs run --private img mnt -- true
}

test_a_killed_private_mount_leaves_nothing() {
    small_image
    let_nobody_mount
    start_rank one "${NOBODY[@]}" stratafs run --private img mnt --
    eventually test -e one.ready
    kill -KILL $!
    exits 137 wait $!
    not is_mounted
    equal "$(as_nobody stratafs run --private img mnt -- cat mnt/file)" hello
}

test_a_private_mount_gives_the_permissions_of_any_other() {
    mkdir tree
    for name in public secret group acl_user acl_group acl_other own; do echo "$name" >"tree/$name"; done
    chmod 640 tree/{secret,group,acl_user,acl_group}
    chgrp 77 tree/group
    chown 1000:55 tree/own
    setfacl -m u:1000:r,u:5:r tree/acl_user
    setfacl -m g:77:r,g:5:r tree/acl_group
    setfacl -m u:5:rw tree/acl_other
    mkfs-stratafs --size 16M --from tree img
    let_nobody_mount
    # The image is the user's through a supplementary group.
    chgrp 77 img
    chmod 660 img
    local run=(setpriv --reuid 1000 --regid 1000 --groups 77 stratafs run --private img mnt)
    for name in public group acl_user acl_group acl_other own; do
        equal "$("${run[@]}" -- cat "mnt/$name")" "$name"
    done
    refused 'Permission denied' "${run[@]}" -- cat mnt/secret
    refused 'Permission denied' "${run[@]}" -- truncate -s 0 mnt/public
    "${run[@]}" -- sh -c 'echo more >>mnt/own'
    "${run[@]}" -o fakeroot -- sh -ec 'echo more >>mnt/secret; rm mnt/public; mkdir mnt/new'
    contains "$(stratafs ls -l img)" ' 1000 +55 .*own$'
    contains "$(stratafs ls -l img)" ' 0 +0 .*secret$'
    equal "$(stratafs cat img secret)" $'secret\nmore'
}

test_forbidden_namespaces_are_explained() {
    small_image
    let_nobody_mount
    refused 'namespace.*forbidden.*max_user_namespaces' as_nobody unshare -Ur sh -c '
        echo 0 >/proc/sys/user/max_user_namespaces
        exec setpriv --bounding-set -all stratafs run --private img mnt -- true'
    mkdir jail
    mount --rbind / jail
    refused 'namespace.*forbidden.*chroot' chroot --userspec 65534:65534 jail \
        stratafs run --private "$PWD/img" "$PWD/mnt" -- true
}

test_auto_unmount_removes_the_mount_of_a_killed_daemon() {
    small_image
    let_nobody_mount
    for user in env "${NOBODY[*]}"; do
        for line in 'mount img mnt' 'mount -f img mnt' 'run img mnt -- sleep 100' 'run -r img mnt -- sleep 100'; do
            # shellcheck disable=SC2086 # several words
            $user stratafs ${line%% *} -o auto_unmount ${line#* } &
            eventually stratafs sync mnt 2>/dev/null
            # shellcheck disable=SC2046 # one word for each
            kill -KILL $(stratafs_processes) || true
            eventually is_unmounted
        done
    done
}

test_auto_unmount_spares_the_next_mount() {
    start_daemon -o auto_unmount
    exec 7>mnt/file
    umount --lazy mnt
    stratafs mount --create 16M other mnt 7>&-
    grep -qs '(auto_unmount) S' /proc/[0-9]*/stat
    kill_daemon
    eventually not grep -qs '(auto_unmount) [^Z]' /proc/[0-9]*/stat 2>/dev/null
    stratafs unmount mnt
}
