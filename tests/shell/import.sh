# shellcheck shell=bash
# `stratafs import`: what it adds, what a layer removes, and what is left when it fails.

# shellcheck source=/dev/null
source "$PROJECT/tests/packing.sh"
# shellcheck source=/dev/null
source "$PROJECT/tests/trees.sh"

# paths IMAGE: prints all of them on one line.
paths() {
    stratafs extract "$1" - | tar -t | sed -E 's,^\./,,; s,/$,,; /^\.?$/d' | sort | xargs
}

# shows IMAGE: it is sound, and mounted read-only.
shows() {
    ! is_mounted || stratafs unmount mnt
    fsck-stratafs "$1"
    stratafs mount --read-only "$1" mnt
}

# layer STATEMENTS: applies to `img` the archive that `craft` makes of them.
layer() {
    [[ -e img ]] || mkfs-stratafs --size 32M img
    craft layer.tar "$1"
    stratafs import --layer img layer.tar
    fsck-stratafs img
}

# Prints what a failed import must leave of `img`.
state() {
    fsck-stratafs img >/dev/null
    stratafs info --json img | jq -c '[.commit, .files, .size]'
    stratafs extract img - | cksum
}

# takes_more IMAGE [FLAG...]: it has the files of `src`, and gets those of `more` in one commit.
takes_more() {
    local commit
    commit=$(fact commit "$@")
    equal "$(stratafs import "$@" more 2>&1)" ''
    equal "$(fact commit "$@")" $((commit + 1))
    rm -rf out
    stratafs extract "$@" out
    diff -r both out
}

two_trees() {
    text_tree
    mkdir -p more/dir
    noise more/large 9M
    echo new >more/dir/new
    cp -a src both
    cp -a more/. both
}

test_a_directory_and_an_archive_keep_everything() {
    local source
    mkdir -p src/tree
    (cd src/tree && make_varied_tree)
    tar -C src --format=pax --sparse --xattrs --xattrs-include='*' --acls -czf src.tgz tree
    mkfs-stratafs --size 64M img
    for source in src src.tgz -; do
        stratafs import img "$source" < <(zcat src.tgz)
        shows img
        identical_trees src/tree mnt/tree
        stratafs unmount mnt
    done
}

test_every_kind_of_volume_takes_an_import() {
    local image
    two_trees
    mkfs-stratafs --from src --size 32M plain
    mkfs-stratafs --from src --compress compressed
    mkfs-stratafs growing
    stratafs import growing src
    stratafs fork compressed fork
    stratafs snapshot create plain before
    cp plain served
    for image in plain compressed growing fork; do
        takes_more "$image"
        fsck-stratafs "$image"
    done
    stratafs run --snapshot before plain mnt -- diff -r src mnt
    mkfs-stratafs --from src --size 8M a b c
    takes_more a --member b --member c
    fsck-stratafs a b c
    serve_file served
    takes_more 'nbd+unix:///?socket=served.sock'
    fsck-stratafs 'nbd+unix:///?socket=served.sock'
}

test_what_a_crashed_mount_had_synced_is_kept() {
    text_tree
    start_daemon --commit 600
    echo old >mnt/synced
    stratafs sync mnt
    io mnt/synced 'pwrite -q -S 0x61 0 3' fdatasync
    equal "$(counter tree.logged_syncs)" 1
    kill_daemon
    umount mnt
    stratafs import img src
    shows img
    equal "$(cat mnt/synced)" aaa
    cmp src/large mnt/large
}

test_it_replaces_names_and_leaves_the_rest() {
    mkdir -p src/{listed,unlisted}
    echo old | tee src/{listed,unlisted}/old src/first >/dev/null
    ln src/first src/second
    setfattr -n user.old src/{listed,unlisted}
    chmod 751 src src/{listed,unlisted}
    touch -d @1000 src src/{listed,unlisted}
    mkfs-stratafs --from src img
    craft more.tar '
add(".", type=DIRTYPE, mode=0o700); add("listed", type=DIRTYPE, mode=0o700, mtime=5)
add("unlisted/.wh.old"); add("first", b"new"); add("third", type=LNKTYPE, linkname="second")'
    stratafs import img more.tar
    equal "$(paths img)" 'first listed listed/old second third unlisted unlisted/.wh.old unlisted/old'
    shows img
    equal "$(stat -c '%a %Y' mnt mnt/{unlisted,listed} | xargs)" '751 1000 751 1000 700 5'
    equal "$(getfattr -d mnt/{listed,unlisted} | xargs)" '# file: mnt/unlisted user.old='
    equal "$(cat mnt/{first,second,third} | xargs)" 'newold old'
    equal "$(stat -c %h mnt/{first,second} | xargs)" '1 2'
}

test_a_failure_leaves_the_image_as_it_was() {
    local before stored
    text_tree
    mkfs-stratafs --from src --size 32M img
    before=$(state) stored=$(du -k img | cut -f1)
    noise src/large 30M
    refused 'large: does not fit in .* of img; .*stratafs resize' stratafs import img src
    between 0 "$(du -k img | cut -f1)" $((stored + 64))
    craft cut.tar 'add("tiny", b"new"); add("later", bytes(2000))'
    refused 'cut off' stratafs import img - < <(head -c 2000 cut.tar)
    refused 'no end marker' stratafs import img - < <(head -c 1024 cut.tar)
    refused 'cut off' stratafs import img - < <(true)
    craft bad.tar 'add(".wh.tiny"); add("dir/.wh...")'
    refused 'names no file' stratafs import --layer img bad.tar
    refused 'no such file; give import' stratafs import img missing
    refused 'is the image too' stratafs import img img
    equal "$(state)" "$before"
    stratafs resize img 64M
    stratafs import img src
    stratafs mount img mnt
    diff -r src mnt
    refused 'in use|mounted' stratafs import img src
    refused 'is a mount point' stratafs import mnt src
}

test_a_signal_leaves_the_image_as_it_was() {
    local before signal importer
    text_tree
    mkfs-stratafs --from src --compress img
    before=$(state)
    noise src/large 40M
    tar -C src -cf src.tar large
    mkfifo pipe
    for signal in TERM KILL; do
        stratafs import img pipe 2>said &
        importer=$!
        exec 3>pipe
        head -c 39M src.tar >&3
        between 4096 "$(du -k img | cut -f1)" 65536
        kill -"$signal" "$importer"
        exits $((128 + $(kill -l "$signal"))) wait "$importer"
        exec 3>&-
        [[ $signal == KILL ]] || contains "$(cat said)" 'interrupted; nothing was imported'
        equal "$(state)" "$before"
    done
}

long_test_very_many_files_take_one_commit_and_bounded_memory() {
    local commit
    mkfs-stratafs --size 192M img
    commit=$(fact commit img)
    python3 -c '
import resource, subprocess, tarfile
with subprocess.Popen("stratafs import --layer img -".split(), stdin=subprocess.PIPE) as child:
    for n in range(300000):
        child.stdin.write(tarfile.TarInfo(f"flat/{n}").tobuf())
    child.stdin.write(bytes(1024))
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
exit(child.returncode)' >peak
    between 0 "$(cat peak)" $((128 << 10))
    equal "$(fact commit img)" $((commit + 1))
    equal "$(stratafs ls img flat | wc -l)" 300000
    fsck-stratafs img
}

test_whiteouts_hide_only_lower_layers() {
    layer 'for name in "a/b/c/bar a/x gone/deep/f kept/f kept/g same linked".split(): add(name, b"old")'
    layer '
add("a/b/c/foo"); add("a/link", type=LNKTYPE, linkname="linked"); add("a/.wh..wh..opq")
add(".wh.gone", b"data"); add(".wh.linked", type=LNKTYPE, linkname=".wh.gone")
add("kept", type=DIRTYPE); add("kept/.wh.f"); add("same", b"new"); add(".wh.same")
add("missing/.wh.f"); add(".wh.missing"); add(".wh..snapshots"); add(".wh..wh.plnk/1", b"data")'
    equal "$(paths img)" 'a a/b a/b/c a/b/c/foo a/link kept kept/g same'
    equal "$(stratafs cat img same) $(stratafs cat img a/link)" 'new old'
    layer 'add("only"); add(".wh..wh..opq")'
    equal "$(paths img)" only
}

test_a_layer_follows_symbolic_links_inside_the_image() {
    layer '
for name in "usr/lib/gone usr/lib/kept dir/kept".split(): add(name)
links = {"usr/abs": "/usr/lib", "up": "../../usr", "dangling": "/made/here", "was": "usr", "loop": "loop"}
for name, target in links.items(): add(name, type=SYMTYPE, linkname=target)'
    layer '
add("usr/abs/one"); add("up/two"); add("dangling/three"); add("up/abs/.wh.gone")
add("hard", type=LNKTYPE, linkname="usr/abs/kept")
add("was/.wh..wh..opq"); add("was", type=DIRTYPE)
add("dir", type=SYMTYPE, linkname="usr/lib"); add("dir/.wh.kept")'
    equal "$(paths img)" "dangling dir hard loop made made/here made/here/three up usr usr/abs usr/lib \
usr/lib/kept usr/lib/one usr/two was"
    craft loop.tar 'add("loop/file")'
    refused 'symbolic link loop' stratafs import --layer img loop.tar
}

test_the_layers_of_a_container_give_what_umoci_unpacks() {
    local manifest digest
    # change COMMANDS: adds a layer with what they do to the root filesystem.
    change() {
        umoci unpack --image oci:tag bundle
        (cd bundle/rootfs && eval "$1" && find . -newermt @1600000000 -exec touch -h -d @1500000000 {} +)
        umoci repack --image oci:tag bundle
        rm -rf bundle
    }
    umoci init --layout oci
    umoci new --image oci:tag
    change 'mkdir -p usr/{bin,lib/deep} etc opt/old to-file; seq 50000 >usr/bin/tool
        ln usr/bin/tool usr/bin/alias; ln -s /usr/lib lib; mknod null c 1 3; mkfifo fifo
        touch etc/{a,b} usr/lib/deep/f opt/old/f to-file/f to-dir; setfattr -n user.a -v 1 etc etc/a
        chown 12:34 etc/b; setcap cap_net_raw=ep usr/bin/tool'
    change 'rm -r usr/lib/deep etc/a to-file to-dir usr/bin/tool; echo new >usr/bin/tool; chmod 4711 usr/bin/tool
        echo file >to-file; mkdir to-dir; touch to-dir/f; setfattr -x user.a etc; chmod 750 etc .'
    mkdir extra
    echo extra >extra/file
    umoci insert --image oci:tag --opaque extra /opt
    umoci insert --image oci:tag extra/file /lib/through
    umoci insert --image oci:tag --whiteout /fifo
    umoci unpack --image oci:tag bundle

    mkfs-stratafs img
    manifest=$(jq -r '.manifests[0].digest' oci/index.json)
    for digest in $(jq -r '.layers[].digest' "oci/blobs/${manifest/://}"); do
        stratafs import --layer img "oci/blobs/${digest/://}"
    done
    shows img
    equal "$(cat mnt/usr/lib/through) $(ls mnt/opt)" 'extra file'
    identical_trees bundle/rootfs mnt
}
