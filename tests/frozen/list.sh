# shellcheck shell=bash
# Lists a tree, one fact to a line. tests/format/listing.rs prints the same lines from an image.

xxh3() {
    xxhsum -H3 | grep -Eo '[0-9a-f]{16}'
}

list_inodes() {
    local common='%p\t%y %m %U:%G %n %T@'
    find . -type f -printf "$common %s bytes\n" -o -type l -printf "$common to %l\n" \
        -o -type b,c -printf "$common" -exec stat -c ' 0x%t,0x%T' {} \; -o -printf "$common\n" |
        sed -E 's/(\.[0-9]{9})0/\1/'
}

# A file of over 16 MiB is listed block by block, without its holes.
list_contents() {
    local file sum offset end
    find . -type f -size +0 -size -17M | while IFS= read -r file; do
        sum=$(dd if="$file" bs=1M status=none 2>/dev/null | xxh3) || sum=unreadable
        printf '%s\txxh3 %s\n' "$file" "$sum"
    done
    find . -type f -size +16M | while IFS= read -r file; do
        xfs_io -r -c 'seek -a -r 0' "$file" | sed -n '/^DATA/{N;p}' | paste - - |
            while read -r _ offset _ end; do
                for (( ; offset < end; offset += 4096)); do
                    sum=$(dd if="$file" bs=4096 skip=$((offset / 4096)) count=1 status=none | xxh3)
                    printf '%s\txxh3 %s at %s\n' "$file" "$sum" "$offset"
                done
            done
    done
}

list_attributes() {
    local line file value
    getfattr -RPh -m - --absolute-names "$PWD" | while IFS= read -r line; do
        if [[ $line == '# file: '* ]]; then
            file=.${line#"# file: $PWD"}
        elif [[ $line ]]; then
            value=(getfattr -h --only-values -n "$line" "$file")
            printf '%s\txattr %s %s bytes, xxh3 %s\n' "$file" "$line" "$("${value[@]}" | wc -c)" \
                "$("${value[@]}" | xxh3)"
        fi
    done
}

# list_tree DIRECTORY NAME: its paths begin with NAME.
list_tree() {
    (cd "$1" && list_inodes && list_contents && list_attributes) | sed "s/^\./$2/" | cat -v | sort
}

# Lists the snapshots and the live files of `mnt`.
list_volume() {
    local name
    find mnt/.snapshots -mindepth 1 -maxdepth 1 -printf '%f\n' | while IFS= read -r name; do
        list_tree "mnt/.snapshots/$name" "@$name"
    done | sort
    list_tree mnt live
}
