# shellcheck shell=bash
# Runs the very commands of the README and of docs/recipes.md, as a user who is not root.

# follow HEADING [PAGE]: runs the blocks of commands under that heading in one shell.
follow() {
    awk -v heading="## $1" '
        /^## / { here = $0 == heading }
        /^```/ { inside = $0 == "```sh"; next }
        here && inside' "$PROJECT/${2:-docs/recipes.md}" >recipe
    test -s recipe
    let_nobody_mount
    as_nobody bash -euo pipefail recipe
}

test_everyday_use_in_the_readme() {
    cp -r "$(real_tree)/json" project
    chown -R 65534:65534 project
    follow 'Everyday use' README.md >said
    contains "$(cat said)" decoder.py
    same_tree project copy
    stratafs cat --snapshot before work.img project/tool.py | cmp - project/tool.py
}

test_many_small_files_as_one() {
    cp -r "$(real_tree)/encodings" dataset
    chown -R 65534:65534 dataset
    follow 'Many small files as one' >said
    equal "$(sort said)" "$(ls -A dataset)"
    same_tree dataset unpacked
    fsck-stratafs dataset.img
}

test_a_workspace_that_can_be_rolled_back() {
    follow 'A workspace that can be rolled back'
    equal "$(as_nobody find work -type f | sort | xargs)" 'work/Makefile work/src/main.c'
    contains "$(as_nobody cat work/src/main.c)" '^int main'
    as_nobody diff -r work work/.snapshots/good
    stratafs unmount work
    fsck-stratafs work.img
}

test_a_writable_overlay_over_a_read_only_tree() {
    mkdir base
    echo 'level = 1' | tee base/{settings,obsolete}
    chown -R 65534:65534 base
    mount --bind -o ro base base
    follow 'A writable overlay over a read-only tree' >said
    equal "$(cat said)" $'level = 1\ndebug = true'
    equal "$(cat base/{settings,obsolete})" $'level = 1\nlevel = 1'
    equal "$(stratafs run changes.img mnt -- stat -c %F mnt/upper/obsolete)" 'character special file'
    fsck-stratafs changes.img
}
