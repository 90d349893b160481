# shellcheck shell=bash
# What the tests of mkfs-stratafs --from share.

unset SOURCE_DATE_EPOCH

# pack ARGUMENT...: a new `img`, checked and mounted.
pack() {
    ! is_mounted || stratafs unmount mnt
    rm -f img
    mkfs-stratafs "$@" img
    fsck-stratafs img
    stratafs mount --read-only img mnt
}

# not_packed PATTERN ARGUMENT...: it is refused, and leaves no file.
not_packed() {
    mkdir -p out
    refused "$1" mkfs-stratafs "${@:2}" out/img
    equal "$(ls -A out)" ''
}

# craft ARCHIVE STATEMENTS: Python that calls add(NAME, DATA, FIELD=VALUE...) for each member.
# raw(NAME, {OFFSET: BYTES}, FIELD=VALUE...) writes a header with these bytes in it, and write(BYTES)
# anything else.
craft() {
    python3 -c '
import io, sys, tarfile
def add(name, data=b"", **fields):
    member = tarfile.TarInfo(name)
    member.size = len(data)
    for field, value in fields.items():
        setattr(member, field, value)
    archive.addfile(member, io.BytesIO(data) if data else None)
def write(data):
    archive.fileobj.write(data + bytes(-len(data) % 512))
def raw(name, changes={}, **fields):
    member = tarfile.TarInfo(name)
    for field, value in fields.items():
        setattr(member, field, value)
    header = bytearray(member.tobuf(tarfile.USTAR_FORMAT))
    for offset, data in (changes | {148: b" " * 8}).items():
        header[offset:offset + len(data)] = data
    header[148:155] = b"%06o\0" % sum(header)
    write(header)
with tarfile.open(sys.argv[1], "w") as archive:
    exec(sys.argv[2], vars(tarfile) | globals())' "$@"
}

# flip FILE OFFSET
flip() {
    local byte
    byte=$(od -An -tu1 -j "$2" -N1 "$1")
    printf %b "\\0$(printf %o $((byte ^ 4)))" | dd of="$1" bs=1 seek="$2" conv=notrunc status=none
}

# noise FILE SIZE: bytes that do not compress.
noise() {
    head -c "$2" /dev/urandom >"$1"
}

# Makes `src`, with about 1 MiB of text.
text_tree() {
    mkdir -p src/dir
    seq 150000 >src/large
    seq 7 7 70000 | split -l 1000 - src/dir/
    echo tiny >src/tiny
}

# length FILE, in KiB
length() {
    echo $(($(stat -c %s "$1") >> 10))
}

# fact KEY IMAGE...|MOUNTPOINT: prints it from `stratafs info`.
fact() {
    stratafs info --json "${@:2}" | jq -r ".$1"
}

# word FILE OFFSET: prints the 64-bit number there.
word() {
    od -An -tu8 -j "$2" -N8 "$1" | tr -d ' '
}

# required_features IMAGE: prints those bits of its header. 256 is "grows" and 512 "compressed".
required_features() {
    word "$1" 40
}

# offsets FILE TEXT: prints where it lies.
offsets() {
    grep -aboF -- "$2" "$1" | cut -d: -f1
}

# serve_file FILE: an NBD server for it, at nbd+unix:///?socket=FILE.sock.
serve_file() {
    nbdkit --foreground --pidfile "$1.pid" --unix "$1.sock" file "$1" &
    eventually test -s "$1.pid"
}

# loop_device FILE: sets $DEVICE to a block device for it, until the test ends.
loop_device() {
    DEVICE=$(losetup --find --show "$1")
    # While it is open, this only marks it to go when the test ends.
    exec 7<"$DEVICE"
    losetup --detach "$DEVICE"
}
