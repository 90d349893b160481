# shellcheck shell=bash
# What file(1) says of an image, and how `stratafs install` teaches it.

OTHERS_RULE=$'0\tstring\tOTHER\tanother format'

test_file_describes_each_kind_of_image() {
    scratch_copy /etc
    small_volume --label 'my data'
    equal "$(file -b img)" data
    stratafs install --magic-only
    mkfs-stratafs --from source --compress packed
    mkfs-stratafs --size 16M --encrypt --passphrase-file <(echo secret) locked
    mkfs-stratafs --size 16M first second third
    stratafs fork packed forked
    echo 'STRATAFS is a word in this line' >text
    diff - <(file -N img packed locked forked first third text 2>&1) <<'END'
img: stratafs image, version 1, label "my data"
packed: stratafs image, version 1, compressed
locked: stratafs image, version 1, encrypted
forked: stratafs image, version 1, compressed, fork
first: stratafs image, version 1, first of 3 members
third: stratafs image, later member of a span of 3
text: ASCII text
END
    equal "$(file -b --mime-type img)" application/x-stratafs
    # In another version, the other fields may mean something else.
    printf '\2' | dd of=forked bs=1 seek=16 conv=notrunc status=none
    equal "$(file -b forked)" 'stratafs image, version 2'
}

test_the_rules_of_others_are_kept() {
    scratch_copy /etc
    small_volume
    echo OTHER >other
    printf '%s' "$OTHERS_RULE" >/etc/magic
    chmod 664 /etc/magic
    stratafs install --magic-only
    echo '# a later line' >>/etc/magic
    sed -i 's/stratafs image/outdated/' /etc/magic
    stratafs install --magic-only
    equal "$(grep -c 'BEGIN\|outdated' /etc/magic) $(stat -c %a /etc/magic)" '1 664'
    equal "$(file -b img other)" $'stratafs image, version 1\nanother format'
    stratafs install --magic-only --remove
    equal "$(cat /etc/magic)" "$OTHERS_RULE"$'\n# a later line'

    printf '# BEGIN stratafs\n%s\n' "$OTHERS_RULE" | tee before >/etc/magic
    refused '/etc/magic: has .* with no .# END' stratafs install --magic-only
    cmp before /etc/magic
    rm /etc/magic
    refused '/etc/magic: is missing' stratafs install --magic-only
    not test -e /etc/magic
}

test_a_user_installs_at_home_and_removes_it_all() {
    small_volume
    install -d -o 65534 home
    export HOME=$PWD/home
    as_nobody stratafs install --prefix "$HOME/.local" >listed
    not grep -v "^$HOME/.local/" listed
    equal "$(as_nobody file -b img /etc/passwd 2>&1)" $'stratafs image, version 1\nASCII text'
    diff listed <(as_nobody home/.local/bin/stratafs install --prefix "$HOME/.local" --remove)
    equal "$(find home ! -type d)" ""

    # A link into the user's own collection stays a link.
    echo "$OTHERS_RULE" >home/rules
    ln -s rules home/.magic
    as_nobody stratafs install --magic-only
    equal "$(readlink home/.magic) $(grep -c 'BEGIN\|OTHER' home/rules)" 'rules 2'
    contains "$(MAGIC=other as_nobody stratafs install --magic-only 2>&1)" 'MAGIC is set'
    touch home/.magic.mgc
    refused '.magic.mgc: hides' as_nobody stratafs install --magic-only
    contains "$(as_nobody stratafs install --prefix "$HOME/.local" 2>&1)" 'warning: leaving the rules'
}
