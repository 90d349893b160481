"""Making an image from many small files, beside `mke2fs -d`."""

import random
import time
from pathlib import Path

from results import Figure
from settings import MIB, Settings
from subjects import stratafs
from volume import Volume, scratch

PER_DIRECTORY = 100
LARGEST_FILE = 4096


def write_tree(top: Path, count: int) -> None:
    seeded = random.Random(1)
    for n in range(count):
        folder = top / f"dir-{n // PER_DIRECTORY}"
        if n % PER_DIRECTORY == 0:
            folder.mkdir(parents=True)
        (folder / f"file-{n}").write_bytes(seeded.randbytes(seeded.randint(1, LARGEST_FILE)))


def cost(volume: Volume, command: str) -> tuple[float, float]:
    """The seconds and the peak MiB that making a new image takes."""
    volume.image.unlink(missing_ok=True)
    start = time.perf_counter()
    peak = volume.peak_mib_of(command)
    return time.perf_counter() - start, peak


def pack(settings: Settings) -> list[Figure]:
    count = settings.scaled(100_000)
    with scratch(stratafs(), settings) as volume:
        tree = volume.folder / "tree"
        write_tree(tree, count)
        ext4_mib = 64 + count * LARGEST_FILE * 3 // 2 // MIB
        mke2fs = f"mke2fs -q -t ext4 -b 4096 -N {2 * count} -d {tree} $IMG {ext4_mib}M"
        theirs, their_peak = cost(volume, mke2fs)
        ours, our_peak = cost(volume, f"mkfs-stratafs --from {tree} $IMG")
        volume.run("fsck-stratafs $IMG")
        return [
            Figure(f"mkfs-stratafs --from, {count:,} files", ours, "s"),
            Figure(f"mke2fs -d, {count:,} files", theirs, "s"),
            Figure("time, mkfs-stratafs over mke2fs", ours / theirs, "×", at_most=1),
            Figure("peak memory of mkfs-stratafs", our_peak, "MiB", at_most=128),
            Figure("peak memory of mke2fs", their_peak, "MiB"),
            Figure("size that mkfs-stratafs chose", volume.image.stat().st_size / MIB, "MiB"),
        ]
