"""The polling cases: whether waiting awake for requests costs others their CPU."""

import os
import time
from pathlib import Path

from results import Figure
from settings import Settings
from subjects import stratafs
from volume import mounted


def idle(settings: Settings) -> list[Figure]:
    seconds = max(0.5, 6 * settings.size)  # At full size, longer than the commit interval.
    with mounted(stratafs(), settings) as volume:
        volume.run("cd $MNT && seq 100 | xargs touch && stratafs sync $MNT")
        time.sleep(0.1)
        before = volume.cpu_seconds()
        time.sleep(seconds)
        share = 100 * (volume.cpu_seconds() - before) / seconds
        volume.finish()
    return [Figure("daemon's CPU use when idle", share, "% of a core", at_most=0.1)]


def write_project(folder: Path, count: int) -> None:
    folder.mkdir()
    (folder / "shared.h").write_text("#include <stdio.h>\n")
    for n in range(count):
        source = f'#include "shared.h"\nvoid f{n}(int x) {{ while (x--) printf("%d", x * {n}); }}\n'
        (folder / f"f{n}.c").write_text(source)
    objects = " ".join(f"f{n}.o" for n in range(count))
    (folder / "Makefile").write_text(f"CFLAGS = -O2\nall.a: {objects}\n\tar rc $@ $^\n")


def timed_build(flags: str, settings: Settings) -> tuple[float, float]:
    """Seconds, and the daemon's CPU seconds, for a build that keeps every core busy."""
    with mounted(stratafs(flags=flags), settings) as volume:
        write_project(volume.folder / "project", settings.scaled(400))
        volume.run(f"cp -r {volume.folder}/project $MNT")
        volume.forget_cached_data()
        before = volume.cpu_seconds()
        jobs = 2 * len(os.sched_getaffinity(0))
        seconds = volume.seconds(f"TMPDIR=$MNT make -s -j{jobs} -C $MNT/project")
        cpu = volume.cpu_seconds() - before
        volume.finish()
    return seconds, cpu


def build(settings: Settings) -> list[Figure]:
    polling, polling_cpu = timed_build("", settings)
    sleeping, sleeping_cpu = timed_build("--no-poll", settings)
    return [
        Figure("with polling", polling, "s"),
        Figure("with --no-poll", sleeping, "s"),
        Figure("daemon's CPU time with polling", polling_cpu, "s"),
        Figure("daemon's CPU time with --no-poll", sleeping_cpu, "s"),
        Figure("time, polling over --no-poll", polling / sleeping, "×", at_most=1),
    ]


CASES = {"idle": idle, "build": build}
