"""Builds and installs what a run needs, as the caller, before the run becomes root."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import environment
import latency
from settings import BENCH
from subjects import SUBJECTS

ROOT = BENCH.parent
TARGET = ROOT / "target"
PACKAGES = {
    "rand-read": "fio",
    "rand-write": "fio",
    "sqlite": "sqlite3",
    "build": "make",
    "pack": "e2fsprogs",
}
NBD_PACKAGES = "nbdkit", "libnbd-bin", "fuse2fs", "e2fsprogs"
LATENCY_PACKAGES = "nbdkit", "nbdkit-plugin-dev", "fio"


def search_path(programs: Path | None) -> str:
    ours = programs.resolve() if programs else TARGET / "release"
    first = [ours, TARGET / "ceiling/release", TARGET / "tools/bin"]
    return ":".join([*map(str, first), os.environ["PATH"], "/usr/sbin", "/sbin"])


def succeeds(*command: str | Path, cwd: Path = ROOT) -> bool:
    if not shutil.which(command[0]):
        print(f"{command[0]} is not installed", file=sys.stderr)
        return False
    return subprocess.run(command, cwd=cwd, stdout=sys.stderr).returncode == 0


def prepare(programs: Path | None, subjects: list[str], work: list[str]) -> None:
    """Only stratafs is vital: a peer that cannot be had is named and left out later."""
    packages = {"fuse3", "time", "gcc", "libc6-dev"} | {PACKAGES[w] for w in work if w in PACKAGES}
    packages.update(package for name in subjects for package in SUBJECTS[name].packages.split())
    packages.update(NBD_PACKAGES if {"nbd", *environment.ROWS} & set(work) else ())
    packages.update(LATENCY_PACKAGES if set(latency.CASES) & set(work) else ())
    succeeds(ROOT / "tests/install-packages", *sorted(packages))
    build = ("cargo", "build", "--release", "--locked", "--target-dir")
    if not programs and not succeeds(*build, TARGET):
        sys.exit("bench: cannot build stratafs; name programs that are built with --programs")
    if "ceiling" in subjects:
        succeeds(*build, TARGET / "ceiling", cwd=BENCH / "ceiling")
    if "redoxfs" in subjects and not shutil.which("redoxfs"):
        succeeds(ROOT / "tests/install-packages", "pkg-config", "libfuse3-dev")
        succeeds("cargo", "install", "redoxfs@0.9.1", "--root", TARGET / "tools")


def fetch_environment(folder: Path) -> None:
    for part, packages in environment.CONDA_PACKAGES.items():
        prefix = folder / part
        create = (
            "micromamba",
            "create",
            "--yes",
            "--quiet",
            "--override-channels",
            "-c",
            "conda-forge",
        )
        if not prefix.exists() and not succeeds(*create, "--prefix", prefix, *packages.split()):
            # A later run must not take half an environment for a whole one.
            shutil.rmtree(prefix, ignore_errors=True)
            return


def installed(subjects: list[str]) -> list[str]:
    present = [name for name in subjects if shutil.which(SUBJECTS[name].program)]
    for name in sorted(set(subjects) - set(present)):
        print(f"{name} is left out: install {SUBJECTS[name].program}", file=sys.stderr)
    return present
