# shellcheck shell=bash
# Rolling a mount back while programs use it.
# Also with -o writeback_cache
# shellcheck disable=SC2016 # inner shells expand these

STALE='Stale file handle'

save() {
    stratafs snapshot create mnt "${1:-saved}"
}

rewind() {
    stratafs snapshot rollback "${@:2}" mnt "${1:-saved}"
}

# in_python: runs its input in `mnt`, with a few helpers.
in_python() {
    python3 -c 'import errno, mmap, os, subprocess, sys, threading
point, gathers = os.path.abspath("mnt"), sys.argv[1] == "writeback_cache"
def run(*words): subprocess.run(["stratafs", *words], check=True, cwd="/")
def save(): run("snapshot", "create", point, "saved")
def rewind(): run("snapshot", "rollback", point, "saved")
def get(name):
    with open(name, "rb") as file: return file.read()
def put(name, data):
    with open(name, "wb") as file: file.write(data)
def is_stale(call, *arguments):
    try: call(*arguments)
    except OSError as error:
        if error.errno != errno.ESTALE: raise
        return True
os.chdir(point)
exec(sys.stdin.read())' "$VARIANT"
}

# Prints all that the kernel shows below `mnt`, and so makes it cache all that.
everything() {
    (
        cd mnt || exit
        find . -printf '%p %y %i %n %m %U:%G %s %T@ %C@ %l\n' | sort
        find . -type f -exec sha1sum {} + | sort
        getfattr -hRPd -m - . | sort
        for name in new dir/new gone dir/gone moved dir/deep link fifo; do
            stat -c '%n %i' "$name" 2>&1 || true
        done
    )
}

plant() {
    mkdir -p mnt/{dir/deep,empty,a/b}
    for name in same grown cut patched gone dir/gone mode acl swapped dir/deep/file replaced; do
        seq 5000 | sed "s|^|$name|" >"mnt/$name"
    done
    echo small >mnt/inline
    ln mnt/patched mnt/dir/twin
    ln -s same mnt/link
    mkfifo mnt/fifo
    setfattr -n user.note -v old mnt/mode
    setfacl -m u:1:r mnt/acl
}

disturb() {
    (
        cd mnt || exit
        seq 9000 >>grown
        truncate -s 10 cut
        echo PATCH | dd of=dir/twin bs=1 seek=5000 conv=notrunc status=none
        echo SMALL >inline
        rm gone dir/gone fifo
        echo new | tee new dir/new >other
        mv other replaced
        ln -sfn grown link
        chmod 600 mode
        setfattr -n user.note -v new mode
        setfacl -m u:1:rw,u:2:r acl
        mv dir/deep moved
        rmdir empty
        mv swapped empty
        mv a/b b
        mv a b/a
        ln same alias
    )
}

shows_the_snapshot_after_each_rollback() {
    plant
    save
    everything >before
    for _ in $(seq "${ROUNDS:-3}"); do
        disturb
        everything >after
        not cmp -s before after
        rewind
        everything | diff before -
    done
}

test_every_name_attribute_and_byte_is_the_snapshots() {
    new_mount
    shows_the_snapshot_after_each_rollback
    remount
    everything | diff before -
}

guest_test_an_old_kernel_shows_the_snapshot_too() {
    ROUNDS=1 test_every_name_attribute_and_byte_is_the_snapshots
}

test_fakeroot_shows_the_snapshot_and_appends_at_its_end() {
    new_mount -o fakeroot
    shows_the_snapshot_after_each_rollback
    echo later >>mnt/inline
    rewind
    echo again >>mnt/inline
    equal "$(xargs <mnt/inline)" 'small again'
}

test_a_fork_rolls_back_and_leaves_its_base() {
    new_mount
    echo base >mnt/base
    stratafs unmount mnt
    stratafs fork img fork
    stratafs mount ${VARIANT:+-o "$VARIANT"} fork mnt
    shows_the_snapshot_after_each_rollback
    rm mnt/base
    rewind
    equal "$(cat mnt/base)" base
    stratafs unmount mnt
    fsck-stratafs fork
    fsck-stratafs img
}

test_a_throwaway_mount_rolls_back() {
    mkfs-stratafs --size 64M img >/dev/null
    cp img untouched
    stratafs mount --throwaway ${VARIANT:+-o "$VARIANT"} img mnt
    shows_the_snapshot_after_each_rollback
    stratafs unmount mnt
    cmp img untouched
}

mount_a_descriptor() {
    exec 7<>/dev/fuse
    mount -i -t fuse -o fd=7,rootmode=40000,user_id=0,group_id=0 fuse mnt
    stratafs mount --create 64M img /dev/fd/7
    exec 7>&-
}

test_a_mounted_descriptor_rolls_back() {
    mount_a_descriptor
    shows_the_snapshot_after_each_rollback
    VARIANT='' stores_never_land
}

open_files_and_directories_know_their_place() {
    VARIANT='' in_python <<'END'
old, RWF_NOAPPEND = b"0123456789" * 2000, 0x20
for name in "cut", "grown": put(name, old)
os.makedirs("p/c")
save()
cut, grown = os.open("cut", os.O_RDWR), os.open("grown", os.O_RDWR | os.O_APPEND)
os.ftruncate(cut, 10)
os.write(grown, b"later")
os.rename("p", "q")
os.chdir("q/c")
rewind()
assert os.getcwd() == point + "/p/c"
os.pwritev(cut, [b"end"], 0, os.RWF_APPEND)
assert get("../../cut") == old + b"end"
try:
    os.pwritev(grown, [b"XX"], 0, RWF_NOAPPEND)
    assert get("../../grown") == b"XX" + old[2:]
except OSError as error:
    # Before Linux 6.9.
    assert error.errno == errno.EOPNOTSUPP
END
}

test_a_write_lands_where_its_flags_say() {
    VARIANT='' new_mount
    open_files_and_directories_know_their_place
}

test_a_mounted_descriptor_learns_sizes_and_paths_too() {
    mount_a_descriptor
    open_files_and_directories_know_their_place
}

test_a_directory_finds_its_parent_whose_number_was_used_again() {
    new_mount
    in_python <<'END'
os.makedirs("p/c")
number = os.stat("p").st_ino
save()
os.rename("p/c", "c")
os.rmdir("p")
# The number is free only once the kernel has forgotten it.
for attempt in range(500):
    run("sync", point)
    os.mkdir("q")
    if os.stat("q").st_ino == number: break
    os.rmdir("q")
assert os.stat("q").st_ino == number
os.rename("c", "q/c")
os.chdir("q/c")
rewind()
assert os.getcwd() == point + "/p/c" and os.listdir("..") == ["c"]
END
}

test_a_user_rolls_back_and_an_old_acl_holds_again() {
    scratch_copy /etc
    echo user_allow_other >/etc/fuse.conf
    let_nobody_mount
    as_nobody stratafs mount --create 16M -o "allow_other${VARIANT:+,$VARIANT}" img mnt
    as_nobody sh -ec 'echo old >mnt/file; setfacl -m u:1:-,u:2:r,o::- mnt/file
        stratafs snapshot create mnt saved
        echo newer >mnt/file; setfacl -m u:1:r mnt/file; touch mnt/new'
    equal "$(setpriv --reuid 1 cat mnt/file)" newer
    as_nobody stratafs snapshot rollback mnt saved
    refused 'Permission denied' setpriv --reuid 1 cat mnt/file
    equal "$(as_nobody grep -r . mnt) $(ls mnt)" 'mnt/file:old file'
}

test_a_shell_goes_on_in_a_directory_that_still_exists() {
    local top=$PWD
    new_mount
    mkdir -p mnt/a/{stays,moves/inner}
    touch mnt/a/{stays,moves/inner}/old
    save
    for place in stays moves/inner; do
        cd "$top/mnt/a/$place" || return
        mkdir "$top/mnt/later"
        mv "$top/mnt/a/moves" "$top/mnt/later/elsewhere"
        mv old new
        equal "$(ls)" new
        stratafs snapshot rollback "$top/mnt" saved
        equal "$(env pwd -P) $(ls)" "$top/mnt/a/$place old"
        echo works >made
        equal "$(cat "$top/mnt/a/$place/made")" works
    done
}

test_a_directory_that_is_gone_is_stale_and_one_that_is_back_works() {
    new_mount
    mkdir mnt/back
    save
    mkdir mnt/later
    exec 5<mnt/back 6<mnt/later
    rmdir mnt/back
    rewind
    touch mnt/back/file
    mkdir mnt/heir
    refused "$STALE" touch /dev/fd/6/file
    equal "$(find mnt -type f)" mnt/back/file
}

test_an_open_file_that_is_gone_never_reaches_the_heir_of_its_number() {
    new_mount
    save
    in_python <<'END'
held, numbers = [], set()
for round in range(4):
    data = b"round %d" % round * 2000
    put("file", data)
    number = os.stat("file").st_ino
    numbers.add(number)
    assert [entry.inode() for entry in os.scandir()] == [number]
    for fd in held:
        assert is_stale(os.pread, fd, 9, 0) and is_stale(os.pwrite, fd, b"bad", 0)
        assert is_stale(os.fstat, fd) and is_stale(os.ftruncate, fd, 0)
        assert is_stale(os.fchmod, fd, 0) and is_stale(os.setxattr, fd, "user.a", b"")
    held.append(os.open("file", os.O_RDWR))
    assert os.read(held[-1], 1 << 20) == data and os.fstat(held[-1]).st_ino == number
    rewind()
assert len(numbers) == 1
# Closing the stale ones must not end the life of an heir that has no name.
heir = os.open("file", os.O_RDWR | os.O_CREAT)
os.write(heir, b"heir")
os.unlink("file")
for fd in held: is_stale(os.close, fd)
os.fsync(heir)
run("snapshot", "list", point)
os.posix_fadvise(heir, 0, 0, os.POSIX_FADV_DONTNEED)
assert os.pread(heir, 9, 0) == b"heir"
END
    remount
}

guest_test_an_old_kernel_keeps_stale_files_apart_too() {
    test_an_open_file_that_is_gone_never_reaches_the_heir_of_its_number
}

test_a_file_that_comes_back_is_not_the_open_one_that_took_its_number() {
    new_mount
    echo first >mnt/file
    number=$(stat -c %i mnt/file)
    save
    rm mnt/file
    # shellcheck disable=SC2317 # called through `eventually`
    reuses() {
        rm -f mnt/file
        stratafs snapshot list mnt >/dev/null
        echo second >mnt/file
        [[ $(stat -c %i mnt/file) == "$number" ]]
    }
    eventually reuses
    handle() { python3 "$PROJECT/tests/probe/handle.py" "$@"; }
    second=$(handle of mnt/file)
    exec 5<>mnt/file
    rewind
    equal "$(cat mnt/file) $(stat -c %i mnt/file)" "first $number"
    refused "$STALE" cat <&5
    first=$(handle of mnt/file)
    contains "$(handle cat mnt "$second" 2>&1 || true)" "$STALE"
    exec 5>&-
    mount -i -o remount mnt
    refused "$STALE" handle cat mnt "$second"
    equal "$(handle cat mnt "$first")" first
}

test_open_files_that_still_exist_show_the_snapshot_and_deleted_ones_are_freed() {
    new_mount
    empty=$(free_blocks)
    in_python <<'END'
names = "same", "changed", "unlinked", "orphan"
for name in names: put(name, name.encode() * 300_000)
same, changed, unlinked, orphan = (os.open(name, os.O_RDWR) for name in names)
os.unlink("orphan")
save()
os.ftruncate(changed, 3)
os.unlink("unlinked")
rewind()
assert os.read(same, 4) == b"same" and is_stale(os.read, orphan, 1)
for fd, name in (changed, "changed"), (unlinked, "unlinked"):
    assert is_stale(os.read, fd, 1) if gathers else os.read(fd, 1 << 23) == name.encode() * 300_000
    is_stale(os.close, fd)
    assert get(name) == name.encode() * 300_000 and os.stat(name).st_nlink == 1
END
    stratafs snapshot delete mnt saved
    rm mnt/*
    eventually has_free_blocks $((empty - 16))
    remount
}

stores_never_land() {
    in_python <<'END'
old = os.urandom(1 << 20)
for name in "quiet", "busy", "cut": put(name, old)
run("snapshot", "create", point, "mapped")
def rewind(): run("snapshot", "rollback", point, "mapped")
maps = {name: mmap.mmap(os.open(name, os.O_RDWR), 0) for name in ("quiet", "busy", "cut")}
maps["quiet"][:] = b"x" * len(old)
maps["busy"][:] = b"y" * len(old)
os.truncate("cut", 10)
# Stores to the first byte of each page go on. They may land, but not the rest of their old pages.
def store():
    while is_running:
        for at in range(0, len(old), 4096): maps["busy"][at] = old[at]
is_running = not gathers
thread = threading.Thread(target=store)
thread.start()
try: rewind()
finally: is_running = False
thread.join()
if not gathers:
    assert maps["quiet"][:] == old and maps["busy"][:] == old
    maps["quiet"][:4] = b"kept"
    maps["quiet"].flush()
for name, mapping in maps.items():
    mapping.close()
    fd = os.open(name, os.O_RDONLY)
    os.fsync(fd)
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    assert get(name) == (b"kept" + old[4:] if name == "quiet" and not gathers else old), name
END
}

test_stores_to_a_mapping_never_land_on_the_file_that_is_rolled_back() {
    new_mount
    stores_never_land
    remount
}

guest_test_an_old_kernel_lands_no_stores_either() {
    test_stores_to_a_mapping_never_land_on_the_file_that_is_rolled_back
}

test_a_mapping_reaches_the_end_of_a_file_that_has_grown_back() {
    # With that option, such a file is stale.
    VARIANT='' new_mount
    in_python <<'END'
put("file", b"a" * 50_000)
save()
mapping = mmap.mmap(os.open("file", os.O_RDONLY), 0, prot=mmap.PROT_READ)
os.truncate("file", 1)
rewind()
assert mapping[:] == b"a" * 50_000
END
}

# Changes names and appends to `log` until the file `stop` is there.
churn() {
    python3 -c 'import os
log = None
while not os.path.exists("stop"):
    try:
        log = log or os.open("mnt/log", os.O_WRONLY | os.O_APPEND)
        os.write(log, b"later\n")
    except OSError: log = None
    for step in (lambda: os.rename("mnt/a", "mnt/b"), lambda: os.mkdir("mnt/new"),
                 lambda: os.close(os.open("mnt/new/file", os.O_CREAT)), lambda: os.listdir("mnt"),
                 lambda: os.rename("mnt/new/file", "mnt/a"), lambda: os.rmdir("mnt/new")):
        try: step()
        except OSError: pass'
}

test_the_kernel_and_the_image_agree_after_rollbacks_under_a_busy_writer() {
    new_mount
    echo first | tee mnt/log mnt/a >mnt/b
    save
    churn &
    for _ in {1..20}; do
        eventually grep -qs later mnt/log
        rewind
        equal "$(uniq mnt/log | head -n 3 | grep -avx later)" first
    done
    touch stop
    wait $!
    equal "$(grep -avx later mnt/log)" first
    everything >before
    remount
    everything | diff before -
}

test_it_is_one_durable_commit_and_leaves_the_rest_in_the_kernels_cache() {
    start_daemon -o "noatime${VARIANT:+,$VARIANT}"
    mkdir mnt/dir
    (cd mnt/dir && seq 3000 | xargs touch)
    head -c 4M /dev/urandom >mnt/large
    save
    # The kernel may evict any page that is not locked. Our notices would drop a locked one too.
    in_python <<'END' &
import signal
MAP_LOCKED = 0x2000
mapping = mmap.mmap(os.open("large", os.O_RDONLY), 0, mmap.MAP_SHARED | MAP_LOCKED, mmap.PROT_READ)
put(f"{point}/../locked", b"")
signal.pause()
END
    eventually test -e locked
    rm mnt/dir/7
    stratafs sync mnt
    commits=$(counter tree.commits)
    rewind
    equal "$(counter tree.commits)" $((commits + 1))
    equal "$(fincore -nbo RES mnt/large | xargs)" $((4 << 20))
    # A stopped daemon answers nothing, so this can only come from the kernel's cache.
    stat mnt/dir >/dev/null
    kill -STOP "$DAEMON"
    (sleep 20 && touch late && kill -CONT "$DAEMON") &
    stat -c %i mnt/dir/{8..3000} >/dev/null
    not test -e late
    kill_daemon
    equal "$(stratafs ls img dir | wc -l)" 3000
}

test_later_snapshots_go_only_if_asked_and_not_in_use() {
    new_mount
    save
    echo later >mnt/file
    save later
    refused "mnt: there is no snapshot 'other'" rewind other
    refused "mnt: snapshot 'later' is later.*--delete-later" rewind
    mkdir reader
    stratafs mount --snapshot later img reader
    refused "'later' is in use" rewind saved --delete-later --force
    stratafs unmount reader
    stratafs fork --snapshot later mnt fork
    refused "'later' is held.*--force" rewind saved --delete-later
    equal "$(cat mnt/file) $(cd mnt/.snapshots && echo *)" 'later later saved'
    rewind saved --delete-later --force
    equal "$(ls mnt)$(ls mnt/.snapshots)" saved
    remount --read-only
    refused 'mnt: it is read-only' rewind
}

has_ended() {
    [[ ! -e /proc/$1 ]]
}

# The notification for a file with dirty pages waits for one write after the other.
test_a_daemon_that_is_killed_during_a_rollback_ends() {
    for _ in $(seq "${ROUNDS:-3}"); do
        rm -f img
        start_daemon ${VARIANT:+-o "$VARIANT"}
        dd if=/dev/zero of=mnt/file bs=1M count=16 status=none
        save
        touch mnt/later
        python3 -c 'import mmap, os
mapping = mmap.mmap(os.open("mnt/file", os.O_RDWR), 0)
while True: mapping[::4096] = b"x" * 4096' &
        storer=$!
        eventually grep -q x mnt/file
        rewind 2>/dev/null &
        while [[ -e mnt/later ]]; do :; done
        kill -KILL "$DAEMON"
        eventually has_ended "$DAEMON"
        kill -KILL "$storer" 2>/dev/null || true
        wait
        umount -l mnt
        fsck-stratafs img
        equal "$(stratafs ls img)" file
    done
}

guest_test_a_killed_daemon_ends_on_an_old_kernel_too() {
    ROUNDS=1 test_a_daemon_that_is_killed_during_a_rollback_ends
}
