"""Usage: decrypt.py IMAGE PASSPHRASE_FILE PATH

Prints a file of an encrypted image, and verifies the root's MAC and every tag on the way.
It is written from docs/internals/format.md alone, and shares no code or library with stratafs.
It reads the live files of one image, with the intent log: no span, fork or frames.
"""

import hmac
import struct
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import xxhash
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCMSIV
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.argon2 import Argon2id
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

BLOCK = 4096
ZEROS = bytes(BLOCK)
GROWS, ENCRYPTED = 0x100, 0x800
HOLE, STORED, RESERVED = 0, 1, 2
WORD = (1 << 64) - 1


class UnreadableError(Exception):
    """The image does not give the file."""


def number(data: bytes, offset: int, size: int) -> int:
    return int.from_bytes(data[offset : offset + size], "little")


def is_sealed(block: bytes, magic: bytes) -> bool:
    return block[:8] == magic and number(block, 8, 8) == xxhash.xxh3_64_intdigest(block[16:])


def siphash13(key: bytes, message: bytes) -> int:
    k0, k1 = number(key, 0, 8), number(key, 8, 8)
    start = struct.unpack(">4Q", b"somepseudorandomlygeneratedbytes")
    v: list[int] = [start[0] ^ k0, start[1] ^ k1, start[2] ^ k0, start[3] ^ k1]

    def rotate(word: int, bits: int) -> int:
        return (word << bits | word >> 64 - bits) & WORD

    def mix() -> None:
        for a, b, bits, turn in (0, 1, 13, 32), (2, 3, 16, 0), (0, 3, 21, 0), (2, 1, 17, 32):
            v[a] = v[a] + v[b] & WORD
            v[b] = rotate(v[b], bits) ^ v[a]
            v[a] = rotate(v[a], turn)

    padded = message + bytes(7 - len(message) % 8) + bytes([len(message) % 256])
    for (word,) in struct.iter_unpack("<Q", padded):
        v[3] ^= word
        mix()
        v[0] ^= word
    v[2] ^= 0xFF
    for _ in range(3):
        mix()
    return v[0] ^ v[1] ^ v[2] ^ v[3]


def derive(master: bytes, salt: bytes | None, purpose: str, size: int) -> bytes:
    return HKDF(SHA256(), size, salt, f"stratafs {purpose}".encode()).derive(master)


def unlock(record: bytes, passphrase: bytes) -> bytes:
    """Gives the master key of a key record."""
    for index in range(min(number(record, 64, 4), 8)):
        slot = record[68 + 76 * index :][:76]
        memory, passes, lanes = struct.unpack_from("<3I", slot)
        if not (1 <= lanes <= 16 and 8 * lanes <= memory <= 1 << 18):
            raise UnreadableError("a slot's memory is out of range")
        if not (1 <= passes <= 16 and passes * memory <= 1 << 20):
            raise UnreadableError("a slot's passes are out of range")
        stretch = Argon2id(
            salt=slot[12:28], length=32, iterations=passes, lanes=lanes, memory_cost=memory
        )
        try:
            master = AESGCMSIV(stretch.derive(passphrase)).decrypt(bytes(12), slot[28:], None)
        except InvalidTag:
            continue
        slots = record[68:][: 76 * number(record, 64, 4)]
        if derive(master, record[16:48] + slots, "check", 16) != record[48:64]:
            raise UnreadableError("the check value is wrong")
        return master
    raise UnreadableError("wrong passphrase")


class Volume:
    def __init__(self, image: BinaryIO, passphrase: bytes) -> None:
        self.image = image
        header = self.first_sealed(0, b"STRATAFS")
        if number(header, 16, 4) != 1 or number(header, 40, 8) & ~GROWS != ENCRYPTED:
            raise UnreadableError("not encrypted, or of a kind that this does not read")
        record = self.first_sealed(6, b"STRAKEYS")
        master, salt = unlock(record, passphrase), record[16:48]
        self.cipher_key = derive(master, salt, "cipher", 64)
        self.tagger = AESGCMSIV(derive(master, None, "tag", 32))
        self.root = self.newest_root(header, derive(master, salt, "root", 32))
        self.patches = list(self.logged_patches())

    def stored(self, address: int) -> bytes:
        self.image.seek(address * BLOCK)
        return self.image.read(BLOCK).ljust(BLOCK, b"\0")

    def first_sealed(self, address: int, magic: bytes) -> bytes:
        for block in self.stored(address), self.stored(address + 16):
            if is_sealed(block, magic):
                return block
        raise UnreadableError(f"no valid {magic.decode()}")

    def plain(self, address: int) -> bytes:
        block = self.stored(address)
        if block == ZEROS:
            return block
        unit = modes.XTS(address.to_bytes(16, "little"))
        return Cipher(algorithms.AES(self.cipher_key), unit).decryptor().update(block)

    def tag(self, data: bytes, *, of_log: bool = False) -> bytes:
        return self.tagger.encrypt(bytes([of_log]) + bytes(11), b"", data)[:8]

    def newest_root(self, header: bytes, key: bytes) -> bytes:
        valid = [
            root
            for root in map(self.plain, (3, 19, 4, 20))
            if is_sealed(root, b"STRAROOT")
            and root[16:32] == header[48:64]
            and root[480:512] == hmac.digest(key, header + root[16:480], "sha256")
        ]
        if not valid:
            raise UnreadableError("no root has the right MAC")
        return max(valid, key=lambda root: number(root, 32, 8))

    def logged_patches(self) -> Iterator[tuple[int, int, int, bytes]]:
        """Gives the file, the block, the offset and the bytes of each."""
        address, end, nonce = struct.unpack_from("<3Q", self.root, 56)
        sequence = 1
        while nonce and address < end:
            first = self.plain(address)
            blocks = number(first, 40, 4)
            if first[:8] != b"STRALOG1" or not 1 <= blocks <= min(256, end - address):
                return
            record = b"".join(map(self.plain, range(address, address + blocks)))
            if record[8:16] != self.tag(record[16:], of_log=True):
                return
            if struct.unpack_from("<2Q", record, 16) != (nonce, sequence):
                return
            at = 48
            for _ in range(number(record, 44, 4)):
                file, index, offset, length = struct.unpack_from("<2Q2H", record, at)
                yield file, index, offset, record[at + 20 : at + 20 + length]
                at += 20 + length
            address += blocks
            sequence += 1

    def follow(self, pointer: bytes) -> bytes:
        if pointer[6] in (HOLE, RESERVED):
            return ZEROS
        if pointer[6] != STORED:
            raise UnreadableError("a block is lost")
        for address in filter(None, (number(pointer, 0, 6), number(pointer, 8, 6))):
            block = self.plain(address)
            if self.tag(block) == pointer[16:24]:
                return block
        raise UnreadableError(f"block {number(pointer, 0, 6)} has the wrong tag")

    def block_under(self, entry: bytes, index: int) -> bytes:
        height = entry[48]
        if index >= number(entry, 32, 8) or index >= 128**height:
            return ZEROS
        block = self.follow(entry[:32])
        for level in range(height, 0, -1):
            block = self.follow(block[(index >> 7 * (level - 1) & 127) * 32 :][:32])
        return block

    def block(self, file: int, index: int) -> bytes:
        entry = self.block_under(self.root[104:168], file // 64)[file % 64 * 64 :][:64]
        block = self.block_under(entry, index)
        for patched_file, patched_index, offset, data in self.patches:
            if (patched_file, patched_index) == (file, index):
                block = block[:offset] + data + block[offset + len(data) :]
        return block

    def inode(self, inode: int) -> bytes:
        return self.block(0, inode // 16)[inode % 16 * 256 :][:256]

    def look_up(self, directory: int, name: bytes) -> int:
        position = siphash13(self.inode(0)[:16], name) >> 2
        for depth in range(number(self.inode(directory), 20, 4), -1, -1):
            index = sum((position >> 61 - bit & 1) << bit for bit in range(depth))
            bucket = self.block(directory, index)
            if bucket == ZEROS:
                continue
            at = 4
            while at < 4 + number(bucket, 2, 2):
                end = at + 16 + bucket[at + 15]
                if bucket[at + 16 : end] == name:
                    return number(bucket, at + 8, 6)
                at = end
            break
        raise UnreadableError(f"no such name: {name!r}")

    def contents(self, path: str) -> bytes:
        inode = 1
        for name in filter(None, path.split("/")):
            inode = self.look_up(inode, name.encode())
        record = self.inode(inode)
        size = number(record, 24, 8)
        if record[2]:
            return record[68 : 68 + record[2]].ljust(size, b"\0")
        return b"".join(self.block(inode, index) for index in range(-(-size // BLOCK)))[:size]


def main() -> None:
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    image, passphrase_file, path = sys.argv[1:]
    passphrase = Path(passphrase_file).read_bytes().split(b"\n")[0].removesuffix(b"\r")
    try:
        with Path(image).open("rb") as disk:
            sys.stdout.buffer.write(Volume(disk, passphrase).contents(path))
    except UnreadableError as error:
        sys.exit(f"{image}: {error}")


if __name__ == "__main__":
    main()
