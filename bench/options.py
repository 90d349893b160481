"""The command line."""

import argparse
import math
import re
from collections.abc import Callable
from pathlib import Path

import environment
import latency
import nbd
import polling
import scale
import snapshots
from subjects import SUBJECTS
from workloads import WORKLOADS

GROUPS = {"speed": list(WORKLOADS), "scale": list(scale.CASES), "polling": list(polling.CASES)}
GROUPS["snapshots"] = list(snapshots.CASES)
GROUPS["nbd"] = list(nbd.CASES)
GROUPS["latency"] = list(latency.CASES)
GROUPS["environment"] = environment.ROWS
WORK = [name for group in GROUPS.values() for name in group]
GROUPS |= {"env-local": environment.LOCAL, "env-slow": environment.SLOW}
ALL_SUBJECTS = list(SUBJECTS | environment.SUBJECTS)


def names_from(known: list[str], groups: dict[str, list[str]]) -> Callable[[str], list[str]]:
    def parse(text: str) -> list[str]:
        names = [name for word in text.split(",") for name in groups.get(word, [word])]
        if unknown := set(names) - set(known):
            choices = ", ".join([*groups, *known])
            raise argparse.ArgumentTypeError(f"{', '.join(unknown)}: choose from {choices}")
        return list(dict.fromkeys(names))

    return parse


def count(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text}: must be at least 1")
    return int(text)


def factor(text: str) -> float:
    if not (math.isfinite(float(text)) and 0 < float(text) <= 2):
        raise argparse.ArgumentTypeError(f"{text}: must be above 0 and at most 2")
    return float(text)


def folder(text: str) -> Path:
    path = Path(text).resolve()
    if not path.is_dir() or not re.fullmatch(r"[\w/.+-]+", str(path)):
        raise argparse.ArgumentTypeError(f"{path}: must be a directory that needs no shell quoting")
    return path


def programs(text: str) -> Path:
    for name in "stratafs", "mkfs-stratafs", "fsck-stratafs":
        if not (Path(text) / name).is_file():
            raise argparse.ArgumentTypeError(f"{text}: has no {name}")
    return Path(text)


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="bench/run",
        description="Measures stratafs and its peers side by side. See bench/README.md.",
        epilog=" ".join(f"{group}: {', '.join(names)}." for group, names in GROUPS.items()),
    )
    add = parser.add_argument
    add(
        "-w",
        "--workloads",
        type=names_from(WORK, GROUPS),
        default=WORK,
        help="names or groups from below, with commas (default: all)",
    )
    add(
        "-s",
        "--subjects",
        type=names_from(ALL_SUBJECTS, {}),
        default=ALL_SUBJECTS,
        help=f"for speed: {','.join(SUBJECTS)}; for environment: {','.join(environment.SUBJECTS)}"
        " (default: all)",
    )
    add(
        "-r",
        "--runs",
        type=count,
        help="runs to take the median of (default: 3; scale, env-pack: 1)",
    )
    add("-p", "--programs", type=programs, help="use the programs here instead of building them")
    add("-o", "--output", type=Path, help="a directory for the results (default: target/bench)")
    add("--size", type=factor, default=1.0, help="a factor on all sizes; 0.01 for a smoke test")
    add("--limit", type=count, help="seconds for one step (default: 600; speed: 60)")
    add("--memory", type=folder, default="/dev/shm", help="a directory in memory (%(default)s)")
    add("--disk", type=folder, default="/var/tmp", help="a directory on a real disk (%(default)s)")
    add(
        "--environment",
        type=folder,
        help="a directory for `env`, `tools` and images (default: target/environment)",
    )
    add("--no-prepare", action="store_true", help="build and install nothing")
    return parser.parse_args()
