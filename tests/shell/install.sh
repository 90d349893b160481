# shellcheck shell=bash
# The ways to install: from git, from the crate, and as a Debian package.

# Commits the project's files, as they are now, to a new repository `repo`.
new_repository() {
    git init -q repo
    git -C "$PROJECT" --git-dir "$PWD/repo/.git" --work-tree . add --all
    git -C repo -c user.name=test -c user.email=test@example.invalid commit -qm 'All files'
    git -C repo reset -q --hard
}

# cargo_install ARGUMENT...: installs into `root`. There is no network here, so the crates are those
# that the checkout has fetched, and so is their compiled code.
cargo_install() {
    scratch_copy "$CARGO_TARGET_DIR"
    CARGO_PROFILE_DEV_OPT_LEVEL=0 CARGO_INCREMENTAL=0 cargo install --locked --offline --root root --debug "$@"
}

# Hides the checkout and the programs under test, so that only what was installed can work.
forget_the_checkout() {
    mount -t tmpfs hidden "$(dirname "$(command -v stratafs)")"
    [[ $PWD/ == "$PROJECT"/* ]] || mount -t tmpfs hidden "$PROJECT"
    rm -rf repo
    hash -r
}

does_the_main_job() {
    mkfs-stratafs --size 16M img
    stratafs mount img mnt
    echo hello >mnt/file
    remount
    equal "$(cat mnt/file)" hello
    stratafs unmount mnt
}

the_system_finds_the_helpers() {
    mkfs -t stratafs --size 16M other
    mount -t stratafs other mnt
    echo hello >mnt/file
    umount mnt
    contains "$(fsck -t stratafs "$PWD/other")" clean
    equal "$(stratafs cat other file)" hello
}

cargo_installed_all() {
    equal "$(echo root/bin/*)" 'root/bin/fsck-stratafs root/bin/mkfs-stratafs root/bin/stratafs'
    forget_the_checkout
    PATH=$PWD/root/bin:$PATH does_the_main_job
}

test_cargo_installs_the_three_programs_from_git() {
    scratch_copy "$CARGO_HOME"
    new_repository
    # Cargo will not clone offline. This has it clone, and stop before it needs the registry.
    exits 101 cargo install --git "file://$PWD/repo" no-such-package
    cargo_install --git "file://$PWD/repo" stratafs
    cargo_installed_all
}

test_cargo_installs_the_three_programs_from_the_crate() {
    scratch_copy "$CARGO_HOME"
    new_repository
    (cd repo && cargo package --locked --offline --no-verify --target-dir ../packed)
    # The registry takes no more.
    between 1 "$(stat -c %s packed/package/stratafs-*.crate)" 10000000
    tar -xf packed/package/stratafs-*.crate
    ls stratafs-*/LICENSE-{MIT,APACHE}
    cargo_install --path stratafs-*
    rm -r stratafs-*
    cargo_installed_all
}

test_one_command_installs_the_helpers_and_lists_what_to_remove() {
    scratch_copy /usr /etc
    cp /etc/magic magic
    [[ -L /sbin ]] || scratch_copy /sbin
    refused '/usr/local/bin/stratafs: Permission denied.*as root' as_nobody stratafs install
    (umask 077 && stratafs install >listed)
    forget_the_checkout
    # A second time it replaces the program that is running.
    diff listed <(/usr/local/bin/stratafs install)
    the_system_finds_the_helpers
    contains "$(as_nobody cat /usr/local/share/man/man8/fsck.stratafs.8)" 'repair'
    contains "$(file other)" 'stratafs image'
    diff listed <(/usr/local/bin/stratafs install --remove)
    cmp magic /etc/magic
    equal "$(find /usr/local/{bin,share} /sbin/ -name '*stratafs*')" ""
}

test_install_writes_nothing_if_it_refuses() {
    refused 'absolute path' stratafs install --destdir root --prefix local
    refused 'absolute path' stratafs install --destdir root/below --prefix /../local
    cp "$(command -v stratafs)" .
    refused 'mkfs-stratafs: No such file.*one directory' ./stratafs install --destdir root
    not test -e root
}

test_install_for_a_package_writes_only_what_it_lists() {
    scratch_copy /etc
    cp /etc/magic magic
    stratafs install --destdir root | xargs rm
    equal "$(find root ! -type d)" ""
    cmp magic /etc/magic
}

# Prints the commands that the help of this one lists.
commands_of() {
    "$@" --help | sed -n '/^Commands:/,/^$/s/^  \([a-z-]\+\) .*/\1/p' | grep -vx help
}

# Prints each link, in the pages at or below these paths, whose file or heading is missing.
dead_links() {
    local page link file
    find "$@" -name '*.md' -exec grep -Ho '](\([^):]*\))' {} + | while IFS=: read -r page link; do
        link=${link:2:-1} file=$page
        [[ $link == \#* ]] || file=${page%/*}/${link%\#*}
        if [[ ! -e $file ]] || { [[ $link == *\#* ]] && ! anchors "$file" | grep -Fx -- "${link#*\#}" >/dev/null; }; then
            echo "$page: $link"
        fi
    done
}

anchors() {
    sed -En '/^#+ /{ s/^#+ //; s/[^[:alnum:] _-]//g; s/ /-/g; s/.*/\L&/p }' "$1"
}

test_every_link_in_the_docs_leads_somewhere() {
    printf '%s\n' '# A head, and more' '[a](#a-head-and-more) [b](page.md#other) [c](gone.md)' >page.md
    equal "$(dead_links .)" $'./page.md: page.md#other\n./page.md: gone.md'
    equal "$(dead_links "$PROJECT"/{*.md,docs,tests,{bench,fuzz}/README.md})" ""
}

test_the_debian_package_installs_works_and_is_removed() {
    local package pages
    scratch_copy "$CARGO_HOME" /usr /etc /var/lib /var/log /var/cache
    package=$(STRATAFS_BIN=$(dirname "$(command -v stratafs)") "$PROJECT/packaging/deb" out)
    contains "$(dpkg-deb --field "$package" Depends)" '^libc6 \(>= .*, fuse3, mount$'
    forget_the_checkout
    cp /etc/magic magic
    # Images for containers are often set to leave out manuals.
    dpkg --no-triggers --path-include '*' --install "$package"
    equal "$(dpkg --verify stratafs)" ""
    does_the_main_job
    the_system_finds_the_helpers
    contains "$(file img)" 'stratafs image'

    mapfile -t pages < <(
        commands_of stratafs | sed 's/^/stratafs-/'
        commands_of stratafs snapshot | sed 's/^/stratafs-snapshot-/'
        dpkg --listfiles stratafs | sed -n 's|^/usr/s\?bin/||p'
    )
    contains "${pages[*]}" 'stratafs-mount .*stratafs-snapshot-create .*mount.fuse.stratafs'
    for page in "${pages[@]}"; do
        contains "$(zcat /usr/share/man/man[18]/"$page".[18].gz)" '^\.SH SYNOPSIS'
    done
    contains "$(zcat /usr/share/man/man1/stratafs-mount.1.gz)" 'cache\\-size'

    # shellcheck disable=SC2016 # the inner shell expands them
    equal "$(bash -c '. /usr/share/bash-completion/completions/stratafs.bash
        COMP_WORDS=(stratafs sna) COMP_CWORD=1; _stratafs stratafs sna stratafs; echo "${COMPREPLY[*]}"')" snapshot
    grep -q -- --quick /usr/share/zsh/vendor-completions/_fsck-stratafs
    grep -q -- '-l from' /usr/share/fish/vendor_completions.d/mkfs-stratafs.fish
    grep -q 'Permission is hereby granted' /usr/share/doc/stratafs/copyright
    contains "$(zcat /usr/share/doc/stratafs/crate-licenses.gz)" '^==== fuser .*: MIT'
    equal "$(dead_links /usr/share/doc/stratafs)" ""

    dpkg --no-triggers --purge stratafs
    equal "$(find /usr/{bin,sbin,share/{man,doc,misc}} -name '*stratafs*')" ""
    cmp magic /etc/magic
}

long_test_the_debian_package_teaches_a_file_that_is_installed_later() {
    scratch_copy "$CARGO_HOME" /usr /etc /var/lib /var/log /var/cache
    small_volume
    mkdir -p later/{DEBIAN,etc}
    mv /etc/magic later/etc
    echo /etc/magic >later/DEBIAN/conffiles
    printf '%s\n' 'Package: later' 'Version: 1' 'Architecture: all' 'Replaces: libmagic1, libmagic1t64' >later/DEBIAN/control
    dpkg-deb --build later
    dpkg --install "$(STRATAFS_BIN=$(dirname "$(command -v stratafs)") "$PROJECT/packaging/deb" out)"
    not test -e /etc/magic
    dpkg --force-confmiss --install later.deb
    contains "$(file img)" 'stratafs image'
}

long_test_lintian_finds_nothing_in_the_debian_package() {
    local package
    scratch_copy "$CARGO_HOME"
    export DEBEMAIL=packager@example.org
    package=$(STRATAFS_BIN=$(dirname "$(command -v stratafs)") "$PROJECT/packaging/deb" out)
    LC_ALL=C.UTF-8 lintian --allow-root --fail-on error,warning "$package"
}
