# shellcheck shell=bash
# stratafs ls, cat and extract.

# shellcheck source=/dev/null
source "$PROJECT/tests/trees.sh"

# image_of COMMAND...: makes `img`, with what the command does in its root.
image_of() {
    SIZE=64M new_mount
    (cd mnt && "$@")
    stratafs unmount mnt
}

# `img` with one of everything, mounted read-only at `mnt`.
varied_image() {
    image_of make_varied_tree
    stratafs mount --read-only img mnt
}

few_files() {
    mkdir -p dir/sub
    echo hello >dir/file
    seq 400000 >large
    ln -s /dir absolute
    ln -s loop loop
    mknod -m 640 device b 259 70000
    touch .hidden $'two\nlines'
    chmod 7654 dir/file
    chown -h 12:34 absolute
    touch -h -d @1000000000.5 absolute device dir/file
}

test_ls_lists_names_in_order() {
    image_of few_files
    equal "$(stratafs ls img | paste -sd ' ')" '.hidden absolute device dir large loop two\nlines'
    equal "$(stratafs ls -R img | grep dir | xargs)" "dir dir/file dir/sub"
    equal "$(stratafs ls img absolute/ | xargs)" "file sub"
    equal "$(stratafs ls img /dir/sub/../file)" /dir/sub/../file
    equal "$(stratafs ls img dir/sub)" ""
}

test_ls_shows_attributes() {
    image_of few_files
    long() { stratafs ls -l img "$1" | tr -s ' '; }
    equal "$(long dir/file)" "-rwSr-sr-T 1 0 0 6 2001-09-09T01:46:40Z dir/file"
    equal "$(long absolute)" "lrwxrwxrwx 1 12 34 4 2001-09-09T01:46:40Z absolute -> /dir"
    equal "$(long / | grep device)" "brw-r----- 1 0 0 259,70000 2001-09-09T01:46:40Z device"
}

test_cat_prints_a_file_and_follows_links_within_the_image() {
    image_of few_files
    equal "$(stratafs cat img ../absolute/file)" hello
    stratafs cat img large | cmp - <(seq 400000)
    equal "$(stratafs cat img large 2>said | head -n 1)$(cat said)" 1
}

test_mistakes_get_one_line() {
    image_of few_files
    refused 'img: nothing: No such file' stratafs ls img nothing
    refused 'img: large/: Not a directory' stratafs cat img large/
    refused 'img: dir: Is a directory' stratafs cat img dir
    refused 'img: loop: Too many levels' stratafs cat img loop
    refused 'img: device: is not a regular file' stratafs cat img device
    refused 'img: .*never' stratafs ls --snapshot never img
    refused 'missing: no such file' stratafs extract missing out
    not test -e out
    refused 'img: cannot extract there: Not a directory' stratafs extract img img
    refused 'mnt: cannot extract there: Permission denied' as_nobody stratafs extract img mnt
    refused 'a value is required' stratafs extract img ''
    refused 'standard output: No space' sh -c 'stratafs extract img - >/dev/full'
    refused 'standard output: No space' sh -c 'stratafs ls img >/dev/full'
    exits 1 script -qec 'stratafs extract img -' said
    contains "$(cat said)" 'standard output is a terminal'
}

test_extract_keeps_everything() {
    varied_image
    stratafs extract img new/out
    identical_trees mnt new/out
    between 1 "$(du -sk new/out/sparse | cut -f1)" 2000
    stratafs extract img new/out
    touch -r mnt new/out
    identical_trees mnt new/out
}

test_gnu_tar_restores_the_stream() {
    varied_image
    stratafs extract img - | gnu_untar out
    identical_trees mnt out
    between 1 "$(du -sk out/sparse | cut -f1)" 2000
}

test_bsdtar_restores_the_stream() {
    varied_image
    # It gives no time to a directory that is there already, so it must make `out` itself.
    stratafs extract img - | LC_ALL=C.UTF-8 bsdtar -s '/^\./out/S' -xpf -
    identical_trees mnt out
    between 1 "$(du -sk out/sparse | cut -f1)" 2000
}

# What bsdtar reads in its own way, a file too large to compare, and what no tar can hold.
oddities() {
    touch -d @-1000.25 old
    setfattr -n 'user.a=b%3D%' -v value old
    printf end | dd of=huge bs=1 seek=1T status=none
    socat UNIX-LISTEN:socket,unlink-close=0,accept-timeout=0.01 /dev/null || test -S socket
}

test_oddities_come_out_too() {
    image_of oddities
    stratafs extract img direct
    stratafs extract img - 2>said | gnu_untar untarred
    equal "$(cat said)" "stratafs: img: /socket: warning: left out, as a tar cannot hold a socket"
    test -S direct/socket
    for out in direct untarred; do
        equal "$(date -r $out/old -u +%FT%T.%N)" 1969-12-31T23:43:19.750000000
        equal "$(getfattr --only-values -n 'user.a=b%3D%' $out/old)" value
        equal "$(stat -c %s $out/huge) $(tail -c 3 $out/huge)" "$((2 ** 40 + 3)) end"
    done
}

closed_directories() {
    mkdir -p closed/inner read-only
    echo first | tee closed/inner/first read-only/file setuid own >/dev/null
    ln closed/inner/first read-only/second
    setfattr -n user.note -v kept read-only/file
    setfacl -m u:7:r read-only/file
    chown 65534:65534 own
    chmod 6755 setuid own
    setcap cap_net_raw=ep setuid
    chmod 444 read-only/file
    chmod 0 closed closed/inner
    chmod 555 read-only
}

test_a_user_owns_what_comes_out_and_can_fill_closed_directories() {
    image_of closed_directories
    install -d -o 65534 out
    for _ in first again; do
        as_nobody stratafs extract img out 2>said
        equal "$(cat said)" \
            "stratafs: img: /setuid: warning: only root can set its attribute security.capability"
        equal "$(find out ! -uid 65534)" ""
        equal "$(cd out && stat -c %a closed closed/inner read-only read-only/file setuid own | xargs)" \
            "0 0 555 444 755 6755"
        equal "$(stat -c %h:%i out/closed/inner/first)" "2:$(stat -c %i out/read-only/second)"
        equal "$(getfattr --only-values -n user.note out/read-only/file)" kept
        contains "$(getfacl -n out/read-only/file)" user:7:r--
    done
}

test_a_user_is_told_of_the_devices_that_are_missing() {
    image_of few_files
    install -d -o 65534 out
    refused 'img: /device: cannot make out/device: Operation not permitted.*extract as root' \
        as_nobody stratafs extract img out
    equal "$(cat out/dir/file)" hello
}

deep_tree() {
    local top=$PWD name
    name=$(printf %0200d 0)
    for _ in {1..60}; do
        mkdir "$name"
        cd "$name" || return
    done
    echo bottom >file
    ln file "$top/top"
}

test_depth_is_limited_by_neither_paths_nor_descriptors() {
    image_of deep_tree
    (ulimit -n 20 && stratafs extract img out)
    equal "$(find out -name file -links 2 -printf '%d ' -execdir cat {} +)" "61 bottom"
    equal "$(stratafs extract img - | tar -t | grep '/file$' | wc -c)" $((2 + 60 * 201 + 5))
    equal "$(stratafs cat img "$(stratafs ls -R img | grep '/file$')")" bottom
}

test_what_is_in_the_target_leads_nowhere_else() {
    image_of few_files
    mkdir -p out/loop outside
    echo precious >outside/file
    ln -s ../outside out/dir
    ln -s ../outside/file out/device
    ln -s ../outside/new out/.hidden
    ln outside/file out/large
    mkfifo out/absolute
    echo mine >out/other
    chmod 1777 out
    setfacl -d -m u:7:rwx out
    describe_tree outside >before
    stratafs extract img out
    diff before <(describe_tree outside)
    equal "$(cat outside/file out/other | xargs) $(stat -c %a out)" "precious mine 1777"
    equal "$(getfacl -RPs out/*)" ""
    rm out/other
    stratafs extract img fresh
    diff <(describe_tree fresh | sed 1d) <(describe_tree out | sed 1d)
}

test_extract_replaces_neither_a_full_directory_nor_the_image() {
    image_of touch img mnt other
    touch mnt/precious
    exits 1 stratafs extract img . 2>said
    contains "$(cat said)" 'img: /img: would replace the image itself'
    contains "$(cat said)" 'img: /mnt: cannot replace ./mnt: Directory not empty'
    equal "$(find . | sort | xargs)" ". ./img ./mnt ./mnt/precious ./other ./said"
    fsck-stratafs img
}

test_a_full_target_stops_the_work_and_keeps_no_half_file() {
    image_of few_files
    mount -t tmpfs -o size=1M small mnt
    refused 'cannot write mnt/large: No space left' stratafs extract img mnt
    not test -e mnt/large
}

damageable_files() {
    mkdir lost
    touch lost/a-name-to-find
    { head -c 2M /dev/zero && echo bytes-to-find; } >rotten
    echo sound >sound
}

test_damage_is_named_and_the_rest_comes_out() {
    image_of damageable_files
    for text in a-name-to-find bytes-to-find; do
        printf '?' | dd of=img bs=1 seek="$(grep -abo $text img | cut -d: -f1)" conv=notrunc status=none
    done
    exits 1 stratafs extract img direct 2>said
    equal "$(cut -d: -f2-4 said | xargs)" "img: /lost: damage img: /rotten: damage"
    exits 1 stratafs extract img - 2>said-again >out.tar
    cmp said said-again
    gnu_untar untarred <out.tar
    identical_trees direct untarred
    equal "$(cd direct && echo * && cat sound)" $'lost sound\nsound'
    refused 'img: rotten: damage.*run fsck-stratafs' stratafs cat img rotten
    refused 'img: /lost: damage' stratafs ls -R img
}

test_what_was_synced_before_a_kill_comes_out_and_the_image_is_not_written() {
    start_daemon --commit 1000
    echo old >mnt/file
    stratafs sync mnt
    io mnt/file 'pwrite -q -S 0x61 0 3' fsync
    kill_daemon
    xxhsum img >sum
    equal "$(stratafs cat img file)" aaa
    stratafs extract img out
    equal "$(cat out/file)" aaa
    xxhsum -c sum
}

test_a_snapshot_is_read_by_its_name_or_its_path() {
    image_of few_files
    stratafs extract img before
    stratafs snapshot create img monday
    stratafs run img mnt -- sh -c 'rm mnt/large && echo changed >mnt/dir/file'
    equal "$(stratafs cat img absolute/file)" changed
    equal "$(stratafs cat --snapshot monday img absolute/file)" hello
    equal "$(stratafs cat img .snapshots/monday/absolute/file)" hello
    equal "$(stratafs ls img .snapshots)" monday
    equal "$(stratafs ls -lR img .snapshots/monday)" "$(stratafs ls -lR --snapshot monday img)"
    not grep -q 'large\|snapshots' <(stratafs ls -R img)
    stratafs extract --snapshot monday img out
    identical_trees before out
}
