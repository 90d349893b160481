"""A real Python environment, packed by each subject and used from local and from slow storage.

Every row starts on a fresh, read-only mount, which is part of its time. Subjects take turns.
"""

import os
import random
import shlex
import sys
import tempfile
import time
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median

from nbd import BRIDGED, bridged, delaying, reach_by, serving
from results import Figure
from settings import MIB, Settings
from subjects import Subject, stratafs
from volume import peak_mib, scratch, script, under_time

CONDA_PACKAGES = {
    "env": "python=3.12 numpy scipy pandas scikit-learn matplotlib-base",
    "tools": "squashfuse squashfs-tools",
}


def squashfs(flags: str) -> Subject:
    pack = f"$TOOLS/mksquashfs $TREE $IMG -quiet -no-progress {flags}"
    return Subject("squashfuse_ll", pack, "exec $TOOLS/squashfuse_ll -f $IMG $MNT")


SUBJECTS = {
    "stratafs": Subject(
        "stratafs", "mkfs-stratafs --from $TREE $IMG", stratafs(flags="--read-only").mount
    ),
    "compressed": Subject(
        "stratafs",
        "mkfs-stratafs --compress --from $TREE $IMG",
        stratafs(flags="--read-only").mount,
    ),
    "squashfuse": squashfs("-comp gzip"),
    "squash-zstd": squashfs("-comp zstd -Xcompression-level 9"),
    "fuse2fs": Subject(
        "fuse2fs",
        "mke2fs -q -t ext4 -d $TREE $IMG 1G",
        "exec fuse2fs $IMG $MNT -f -o ro,attr_timeout=3600,entry_timeout=3600",
    ),
}
OURS = [name for name, subject in SUBJECTS.items() if subject.program == "stratafs"]
RIVALS = {"stratafs": ["squashfuse"], "compressed": ["squashfuse", "squash-zstd"]}
MODULES = "numpy, scipy.stats, pandas, sklearn.linear_model, matplotlib.figure"
USES = {
    "import": f"$MNT/bin/python -B -c 'import {MODULES}'",
    "walk": "find $MNT -printf '%s %m\\n' >/dev/null",
    "read-all": "tar -cf /dev/zero -C $MNT .",
    "loader": "cd $MNT && xargs --null --max-procs=16 --max-args=100 cat <$SAMPLE >/dev/null",
}
PACK = "env-pack"
LOCAL = [f"local-{use}" for use in USES]
SLOW = [f"slow-{use}" for use in USES]
TENFOLD = "env-tenfold"
ROWS = [PACK, *LOCAL, *SLOW, TENFOLD]
AT_MOST = (
    {("stratafs", row, "time"): 2.0 if row == "slow-walk" else 1.0 for row in SLOW}
    | {("compressed", row, "time"): 1.0 for row in LOCAL + SLOW}
    | {("compressed", PACK, "size"): 1.0, ("compressed", PACK, "time"): 1.25}
)
"""The targets for a subject's figure in a row, over that of the best of its RIVALS."""


def is_present(folder: Path) -> bool:
    return all((folder / part).is_dir() for part in CONDA_PACKAGES)


class Bench:
    """The images of one run. Those of peers, which are slow to make, are kept for later runs."""

    def __init__(self, folder: Path, data: Path, settings: Settings) -> None:
        self.folder, self.data, self.settings = folder, data, settings
        self.env = {
            "TREE": str(folder / "env"),
            "TOOLS": str(folder / "tools/bin"),
            "SAMPLE": str(data / "sample"),
        }

    def choose_sample(self) -> None:
        tree = self.folder / "env"
        files = (path for path in tree.rglob("*") if path.is_file() and not path.is_symlink())
        small = sorted(path.relative_to(tree) for path in files if path.stat().st_size < MIB)
        chosen = random.Random(1).sample(small, min(len(small), self.settings.scaled(6400)))
        (self.data / "sample").write_bytes(b"\0".join(map(os.fsencode, chosen)))

    def image(self, name: str) -> Path:
        if name in OURS:
            return self.data / name
        recipe = f"{SUBJECTS[name].mkfs} {(self.folder / 'env').stat().st_mtime_ns}"
        return self.folder / f"{name}-{zlib.crc32(recipe.encode()):08x}.image"

    def pack(self, name: str) -> float:
        unfinished = self.data / f"{name}.new"
        with scratch(SUBJECTS[name], self.settings) as volume:
            volume.env |= self.env | {"IMG": str(unfinished)}
            volume.run("tar -cf /dev/zero -C $TREE .")  # Nobody pays for a cold cache.
            seconds = volume.seconds(volume.subject.mkfs)
        unfinished.replace(self.image(name))
        return seconds

    def tenfold(self) -> list[Figure]:
        """What should not grow with the input: the memory for packing, and the cost of a fork."""
        with scratch(SUBJECTS["compressed"], self.settings, on_disk=True) as volume:
            volume.env |= self.env
            report = volume.folder / "pack-peak"
            pack = shlex.join(under_time("exec mkfs-stratafs --compress --from - $IMG", report))
            volume.run(f"{script('tenfold.py')} $TREE | {pack}")
            forks = [volume.seconds(f"stratafs fork $IMG $IMG.{n}") for n in range(5)]
            return [
                Figure("size", volume.host_mib(), "MiB"),
                Figure("peak memory of mkfs-stratafs", peak_mib(report), "MiB"),
                Figure("time of a fork", median(forks) * 1000, "ms", at_most=100),
                Figure("size of a fork", int(volume.run("du -k $IMG.0").split()[0]), "KiB"),
            ]

    def use(self, row: str, name: str) -> float:
        if not self.image(name).exists():
            self.pack(name)
        with scratch(SUBJECTS[name], self.settings) as volume, ExitStack() as stack:
            volume.env |= self.env
            volume.image.symlink_to(self.image(name))
            volume.run("cat $IMG >/dev/null")
            if row in SLOW:
                stack.enter_context(serving(delaying(1, 1, "--readonly"), volume))
                stack.enter_context(bridged(volume))
                reach_by(BRIDGED, volume)
            start = time.perf_counter()
            volume.mount()
            volume.run(USES[row.partition("-")[2]])
            seconds = time.perf_counter() - start
            volume.finish()
            return seconds


def medians(sample: Callable[[str], float], subjects: list[str], runs: int) -> dict[str, float]:
    """A subject that fails is named and left out."""
    samples: dict[str, list[float]] = {name: [] for name in subjects}
    for name in subjects * runs:
        try:
            if name in samples:
                samples[name].append(sample(name))
        except (RuntimeError, OSError) as error:
            print(f"{name}: {error}", file=sys.stderr)
            del samples[name]
    return {name: median(values) for name, values in samples.items()}


def compared(row: str, what: str, values: dict[str, float], unit: str) -> list[Figure]:
    figures = [Figure(f"{what}, {name}", value, unit) for name, value in values.items()]
    for name in OURS:
        # A compressed image is packed as squash-zstd is, so that is its only rival there.
        named = RIVALS[name][-1:] if row == PACK else RIVALS[name]
        rivals = [rival for rival in named if rival in values]
        if name in values and rivals:
            best = min(rivals, key=values.__getitem__)
            ratio, bound = values[name] / values[best], AT_MOST.get((name, row, what))
            figures.append(Figure(f"{what}, {name} over {best}", ratio, "×", at_most=bound))
    return figures


def measure(
    folder: Path, rows: list[str], subjects: list[str], runs: int | None, settings: Settings
) -> tuple[dict[str, list[Figure]], list[str]]:
    """The figures of each row, and the rows in which stratafs failed."""
    figures, failed = {}, []
    with tempfile.TemporaryDirectory(prefix="stratafs-bench-", dir=folder) as data:
        bench = Bench(folder, Path(data), settings)
        bench.choose_sample()
        for row in sorted(rows, key=ROWS.index):
            print(f"{row} ...", file=sys.stderr)
            if row == TENFOLD:
                figures[row] = bench.tenfold()
                continue
            if row == PACK:
                times = medians(bench.pack, subjects, runs or 1)
                sizes = {name: bench.image(name).stat().st_size / MIB for name in times}
                figures[row] = compared(row, "size", sizes, "MiB")
            else:
                times = medians(partial(bench.use, row), subjects, runs or 3)
                figures[row] = []
            figures[row] += compared(row, "time", times, "s")
            if any(name in OURS and name not in times for name in subjects):
                failed.append(row)
    reading = [figure for row in LOCAL + SLOW for figure in figures.get(row, [])]
    ratios = [figure.value for figure in reading if "compressed over" in figure.name]
    if len(ratios) == len(LOCAL + SLOW):
        name = "speed of compressed over the better squashfuse, geometric mean"
        figures["env-reading"] = [Figure(name, 1 / geometric_mean(ratios), "×", at_least=1.5)]
    return figures, failed
