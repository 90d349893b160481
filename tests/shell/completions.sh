# shellcheck shell=bash
# The completions, in the shells that they are for.

# completes_all SHELL_FUNCTION: it prints a line as the Tab key would leave it.
completes_all() {
    stratafs install --destdir root >/dev/null
    touch work.img
    export HOME=$PWD
    equal "$("$1" 'stratafs sna')" 'stratafs snapshot'
    equal "$("$1" 'stratafs snapshot cr')" 'stratafs snapshot create'
    contains "$("$1" 'stratafs mount --foreg')" '^stratafs mount --foreground$'
    equal "$("$1" 'stratafs mount wor')" 'stratafs mount work.img'
    equal "$("$1" 'mkfs-stratafs --compr')" 'mkfs-stratafs --compress'
    equal "$("$1" 'fsck-stratafs --qui')" 'fsck-stratafs --quick'
}

# zsh completes only at a terminal. Here Ctrl-T writes the line to a file, and ends the shell.
tab_in_zsh() {
    cat >.zshrc <<'END'
fpath=(~/root/usr/local/share/zsh/site-functions $fpath)
autoload compinit && compinit -u
report() { print -r -- ${BUFFER%[ =]} >~/line; exit }
zle -N report && bindkey '^T' report
PS1=ready
END
    rm -f line
    # shellcheck disable=SC2016 # zsh expands it
    TERM=xterm timeout 60 zsh -fc 'zmodload zsh/zpty; zpty shell zsh -di; zpty -r shell _ "*ready*"
        zpty -wn shell "$1"; zpty -r shell >/dev/null' zsh "$1"$'\t\cT'
    cat line
}

tab_in_fish() {
    # shellcheck disable=SC2016 # fish expands it
    echo "${1% *} $(XDG_DATA_DIRS=$PWD/root/usr/local/share fish -c 'complete -C $argv[1]' "$1" | cut -f1)"
}

test_zsh_completes_commands_flags_and_files() {
    completes_all tab_in_zsh
}

test_fish_completes_commands_flags_and_files() {
    completes_all tab_in_fish
}
