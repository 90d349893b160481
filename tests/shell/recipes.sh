# shellcheck shell=bash
# Runs the very commands of the README and of docs/manual/recipes.md, as a user who is not root.

# follow HEADING [PAGE]: runs the blocks of commands under that heading in one shell.
follow() {
    awk -v heading="## $1" '
        /^## / { here = $0 == heading }
        /^```/ { inside = $0 == "```sh"; next }
        here && inside' "$PROJECT/${2:-docs/manual/recipes.md}" >recipe
    test -s recipe
    let_nobody_mount
    as_nobody bash -euo pipefail recipe
}

test_the_tour_in_the_readme() {
    HOME=$PWD follow 'A tour' README.md >said
    contains "$(cat said)" '/greeting$'
    contains "$(cat said)" '^hello$'
    contains "$(cat said)" "^pip .* from $PWD/env/"
    contains "$(tail -n 1 said)" '/bin/activate$'
    equal "$(stratafs cat mine.img bin/activate)" "$(stratafs cat env.img bin/activate)"$'\nexport DEBUG=1'
    fsck-stratafs mine.img
}

test_the_recipes_work_one_after_another_in_one_directory() {
    local heading headings
    mapfile -t headings < <(sed -n '/Apptainer/d; s/^## //p' "$PROJECT/docs/manual/recipes.md")
    for heading in "${headings[@]}"; do follow "$heading"; done
    not grep -F " $PWD/" <(grep fuse.stratafs /proc/mounts)
    equal "$(stratafs cat system.img etc/motd)" Welcome
    for image in *.img; do fsck-stratafs "$image"; done
}

test_many_small_files_as_one() {
    cp -r "$(real_tree)/encodings" dataset
    chown -R 65534:65534 dataset
    follow 'Many small files as one' >said
    equal "$(sort said)" "$(ls -A dataset)"
    same_tree dataset unpacked
    fsck-stratafs dataset.img
}

test_a_batch_job_that_saves_its_state_when_warned() {
    follow 'A batch job that saves its state when warned' >said
    contains "$(cat said)" '^[0-9]+$'
    fsck-stratafs results.img
}

test_one_dataset_for_every_rank_of_a_job() {
    follow 'Sample files'
    follow 'Many small files as one'
    follow 'One dataset for every rank of a job' >said
    equal "$(sort said | xargs)" '0 1 2 3'
    not is_mounted data
}

test_a_job_array_on_one_shared_environment() {
    follow 'Sample files'
    follow 'A job array on one shared environment' >said
    equal "$(sort said)" "$(printf 'version 1 %s\n' 1 2 3 4)"
    equal "$(stratafs ls env.img)" bin
}

test_updating_an_environment_while_jobs_run() {
    follow 'Sample files'
    follow 'A job array on one shared environment'
    follow 'Updating an environment while jobs run' >said
    equal "$(cat said)" $'version 2\nversion 1'
    equal "$(stratafs ls env.img .snapshots)" v2
    fsck-stratafs env.img
}

test_a_sandbox_that_tries_reviews_and_rewinds() {
    follow 'Sample files'
    follow 'A sandbox that tries, reviews and rewinds' >said
    contains "$(cat said)" /notes
    equal "$(stratafs cat project.img notes)" $'to do\ndone'
    fsck-stratafs project.img
    fsck-stratafs sandbox.img
}

test_a_workspace_that_can_be_rolled_back() {
    follow 'A workspace that can be rolled back'
    as_nobody stratafs mount work.img work
    equal "$(as_nobody find work -type f | sort | xargs)" 'work/Makefile work/src/main.c'
    contains "$(as_nobody cat work/src/main.c)" '^int main'
    as_nobody diff -r work work/.snapshots/good
    stratafs unmount work
    fsck-stratafs work.img
}

test_a_writable_overlay_over_a_read_only_tree() {
    follow 'Sample files'
    mount --bind -o ro base base
    follow 'A writable overlay over a read-only tree' >said
    equal "$(cat said)" $'level = 1\ndebug = true'
    equal "$(cat base/{settings,obsolete})" $'level = 1\nlevel = 1'
    equal "$(stratafs run changes.img mnt -- stat -c %F mnt/upper/obsolete)" 'character special file'
    fsck-stratafs changes.img
}

test_changing_a_packed_system() {
    follow 'Sample files'
    follow 'Changing a packed system'
    equal "$(stratafs cat system.img etc/motd)" Welcome
    contains "$(stratafs ls -l system.img etc)" ' 0 +0 .*motd$'
}

# Makes the directory `container` from this machine's programs, and `rootfs.tar` of it, all root's.
make_system() {
    mkdir -p container/{bin,dev,etc,proc,sys,tmp,var/tmp}
    touch container/etc/{passwd,group,hosts,localtime,resolv.conf}
    for program in sh cat stratafs; do
        cp "$(type -P $program)" container/bin
        ldd "$(type -P $program)" | grep -o '/[^ ]*' | xargs cp --parents -t container
    done
    tar -C container -cf rootfs.tar .
}

# Other users may have no way into the checkout, so they get Apptainer here.
provide_apptainer() {
    mkdir apptainer
    mount --bind "${STRATAFS_APPTAINER:?is set by tests/run}" apptainer
    export PATH=$PATH:$PWD/apptainer/bin HOME=$PWD
    make_system
    chown -R 65534:65534 container
}

long_test_a_directory_in_an_apptainer_container() {
    provide_apptainer
    follow 'A directory in an Apptainer container'
    equal "$(stratafs cat --snapshot first data.img result)" 42
    # The daemon may also run inside, and the container may have its own process numbers.
    for daemon in "host:$(command -v stratafs) mount $PWD" 'container:stratafs mount /outside'; do
        # shellcheck disable=SC2016 # the inner shell expands it
        as_nobody apptainer exec --containall --bind "$PWD:/outside" --fusemount "$daemon/data.img /data" \
            container sh -ec 'echo "$0" >/data/synced
                stratafs sync /data
                stratafs stats --json /data
                stratafs snapshot create /data "$0"
                echo "$0" >/data/last' "${daemon%%:*}" >said
        jq -e '.tree.commits > 0' said
        equal "$(stratafs cat --snapshot "${daemon%%:*}" data.img synced)" "${daemon%%:*}"
        # Apptainer is sure to wait only for a daemon on the host.
        [[ $daemon != host:* ]] || equal "$(stratafs cat data.img last)" host
    done
    mkfs-stratafs --size 1G --from rootfs.tar system.img
    chown 65534 system.img
    as_nobody apptainer exec --fusemount "host:$(command -v stratafs) mount -o fakeroot $PWD/system.img /data" \
        container sh -ec 'echo new >/data/file; echo more >>/data/etc/hosts'
    equal "$(stratafs cat system.img etc/hosts)" more
    fsck-stratafs data.img
}

long_test_an_overlay_for_an_apptainer_container() {
    provide_apptainer
    follow 'An overlay for an Apptainer container' >said
    equal "$(cat said)" 'debug = true'
    test ! -e container/etc/settings
    equal "$(stratafs cat overlay.img upper/etc/settings)" 'debug = true'
    fsck-stratafs overlay.img
}

long_test_an_image_as_an_apptainer_container() {
    provide_apptainer
    follow 'An image as an Apptainer container' >said
    equal "$(cat said)" Welcome
    fsck-stratafs root.img
}
