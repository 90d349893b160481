"""Usage: tenfold.py DIRECTORY >TAR

Writes a tar of ten copies of a directory's files. Each copy adds its number to every byte, so it
compresses about as well as the original, and no copy shares a file or a block with another.
"""

import io
import sys
import tarfile
from pathlib import Path

COPIES = 10


def write_copies(tree: Path, tar: tarfile.TarFile) -> None:
    files = sorted(path for path in tree.rglob("*") if path.is_file() and not path.is_symlink())
    for copy in range(COPIES):
        shifted = bytes((byte + copy) % 256 for byte in range(256))
        for path in files:
            data = path.read_bytes().translate(shifted)
            entry = tarfile.TarInfo(f"{copy}/{path.relative_to(tree)}")
            entry.size = len(data)
            tar.addfile(entry, io.BytesIO(data))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tarfile.open(fileobj=sys.stdout.buffer, mode="w|", bufsize=1 << 20) as output:
        write_copies(Path(sys.argv[1]), output)
