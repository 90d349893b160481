"""Usage: ageing.py MOUNTPOINT

Fills a filesystem to 90% with files of 4 KiB to 1 MiB. Then it writes twice the capacity at random:
half over parts of files, half as new files in place of deleted ones. Prints the percentage in use.
"""

import os
import random
import shutil
import subprocess
import sys
from pathlib import Path

BLOCK = 4096
FULL = 0.9
ROUNDS = 100


def main(mountpoint: Path) -> None:
    rng = random.Random(1)
    noise = memoryview(rng.randbytes(256 * BLOCK))
    capacity = shutil.disk_usage(mountpoint).total
    files: list[tuple[Path, int]] = []

    def committed_use() -> int:
        subprocess.run(["stratafs", "sync", mountpoint], check=True, stdout=subprocess.DEVNULL)
        return capacity - shutil.disk_usage(mountpoint).free

    def fill() -> None:
        room = FULL * capacity - committed_use()
        while room > 0:
            path, blocks = mountpoint / f"{rng.getrandbits(64):x}", round(2 ** rng.uniform(0, 8))
            room -= path.write_bytes(noise[: blocks * BLOCK])
            files.append((path, blocks))

    fill()
    for _ in range(ROUNDS):
        rewritten = deleted = 0
        while rewritten < capacity / ROUNDS:
            path, blocks = rng.choice(files)
            start = rng.randrange(blocks)
            length = min(rng.randint(1, 32), blocks - start)
            file = os.open(path, os.O_WRONLY)
            rewritten += os.pwrite(file, noise[: length * BLOCK], start * BLOCK)
            os.close(file)
        while deleted < capacity / ROUNDS:
            path, blocks = files.pop(rng.randrange(len(files)))
            path.unlink()
            deleted += blocks * BLOCK
        fill()
    print(100 * committed_use() / capacity)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
