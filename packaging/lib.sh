# shellcheck shell=bash
# shellcheck disable=SC2034 # the scripts that source this use its variables
# What packaging/deb and packaging/tarball share. It reads their command line, and sets:
#
#   output   the directory that was given, or nothing
#   bin      $STRATAFS_BIN, or nothing
#   target   cargo's directory
#   work     a directory that is removed at the end
set -euo pipefail
shopt -s inherit_errexit
umask 022

die() {
    echo "$0: $*" >&2
    exit 1
}

# need PACKAGE PROGRAM...
need() {
    local program
    for program in "${@:2}"; do
        command -v "$program" >/dev/null || die "$program is missing; install $1"
    done
}

# add_programs PREFIX ROOT: all that `stratafs install` writes. It also sets `version`.
add_programs() {
    "$bin/stratafs" install --prefix "$1" --destdir "$2" >/dev/null
    strip --remove-section .comment "$2$1"/bin/*
    version=$("$bin/stratafs" --version)
    version=${version#* }
}

# add_documents DIRECTORY
add_documents() {
    install -D -m 644 -t "$1" README.md CHANGELOG.md
    cp -r --no-preserve=mode docs "$1"
    # A link to what is not shipped would lead nowhere, so it becomes a path in the source.
    find "$1" -name '*.md' -exec sed -Ei \
        's#\[([^]]*)\]\((\.\./)*((bench|examples|tests)[^)]*)\)#\1 (\x60\3\x60 in the source)#g' {} +
    jq -r '.packages[] | select(.source) | [.name, .version, .license, .manifest_path] | @tsv' <<<"$metadata" |
        while IFS=$'\t' read -r name release license manifest; do
            printf '\n==== %s %s: %s\n\n' "$name" "$release" "$license"
            find "${manifest%/*}" -maxdepth 2 -type f -iregex '.*/\(licen[cs]e\|copying\|notice\)[^/]*' -print0 |
                sort -z | xargs -0r cat
        done | cat - <(standard_library_license) | gzip -9n >"$1/crate-licenses.gz"
}

standard_library_license() {
    printf '\n==== The standard library of %s: MIT OR Apache-2.0\n\n' "$(rustc --version)"
    echo 'Copyright (c) The Rust Project Contributors'
    sed -n '/^Permission/,$p' LICENSE-MIT
}

if [[ ${1-} == -* ]] || (($# > 1)); then
    sed -n '2,/^[^#]/s/^# \?//p' "$0" | grep -v ^shellcheck
    [[ $1 == -h || $1 == --help ]]
    exit
fi
need Rust cargo rustc
need 'the package jq' jq
need 'the package binutils' strip readelf
output=${1:+$(realpath -m "$1")}
bin=${STRATAFS_BIN:+$(realpath "$STRATAFS_BIN")}
cd "$(dirname "${BASH_SOURCE[0]}")/.."

metadata=$(cargo metadata --locked --format-version 1 --filter-platform host-tuple)
target=$(jq -r .target_directory <<<"$metadata")
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
