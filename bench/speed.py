"""Times the everyday workloads on each subject.

A write is timed until the daemon has unmounted and gone; a read starts on a fresh mount.
Subjects take turns, so that a drift in the machine's speed falls on all of them.
"""

import os
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from results import FAILED, TIMED_OUT, Cell, Rows
from settings import Settings
from subjects import SUBJECTS, Subject
from volume import mounted
from workloads import WORKLOADS, Workload, make_inputs

Sample = tuple[float, float, float]


def sample(subject: Subject, work: Workload, inputs: dict[str, str], settings: Settings) -> Sample:
    """Seconds, the daemon's CPU seconds in that time, and its peak MiB."""
    with mounted(subject, settings, work.on_disk) as volume:
        volume.env |= inputs
        if work.setup:
            volume.run(work.setup)
            volume.forget_cached_data()
        if work.on_disk:
            os.sync()
        cpu_before, start = volume.cpu_seconds(), time.perf_counter()
        volume.run(work.timed)
        if work.writes:
            volume.unmount()
        seconds = time.perf_counter() - start
        if work.writes:
            volume.finish()
        return seconds, volume.cpu_seconds() - cpu_before, volume.finish()


def row(
    work: str, subjects: list[str], runs: int, inputs: dict[str, str], settings: Settings
) -> dict[str, Cell]:
    samples: dict[str, list[Sample]] = {name: [] for name in subjects}
    cells: dict[str, Cell] = {}
    for name in subjects * runs:
        if name in cells:
            continue
        try:
            samples[name].append(sample(SUBJECTS[name], WORKLOADS[work], inputs, settings))
        except (RuntimeError, OSError) as error:
            cells[name] = Cell(error=TIMED_OUT if isinstance(error, TimeoutError) else FAILED)
            print(f"{name}, {work}: {error}", file=sys.stderr)
    for name in set(subjects) - set(cells):
        seconds, cpu, peak = (median(column) for column in zip(*samples[name], strict=True))
        cells[name] = Cell(seconds, cpu, peak) if SUBJECTS[name].daemon else Cell(seconds)
    return {name: cells[name] for name in subjects}


def measure(workloads: list[str], subjects: list[str], runs: int, settings: Settings) -> Rows:
    rows: Rows = {}
    with tempfile.TemporaryDirectory(prefix="stratafs-bench-", dir=settings.memory) as data:
        inputs = make_inputs(Path(data), settings)
        for work in workloads:
            rows[work] = row(work, subjects, runs, inputs, settings)
            cells = (f"{name} {c.error or f'{c.seconds:.3f}'}" for name, c in rows[work].items())
            print(f"{work}: {', '.join(cells)}", file=sys.stderr)
    return rows
