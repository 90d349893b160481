"""One run of the benchmark: prepare, measure, and write the results.

It exits 1 if a measurement of stratafs failed. A missed target is a result, not a failure.
"""

import json
import os
import platform
import re
import shlex
import signal
import sys
from argparse import Namespace
from dataclasses import asdict, replace
from pathlib import Path
from statistics import median

import chart
import environment
import environment_chart
import latency
import nbd
import options
import polling
import prepare
import report
import scale
import snapshots
import speed
import targets
from results import Figure, Rows
from settings import Settings
from subjects import SUBJECTS
from workloads import WORKLOADS

CASES = scale.CASES | polling.CASES | snapshots.CASES | nbd.CASES | latency.CASES


def machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    gib = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / (1 << 30)
    cores = f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}"
    return f"{cores}, {gib:.0f} GiB, Linux {platform.release()}"


def measure_case(name: str, runs: int | None, settings: Settings) -> list[Figure]:
    runs = runs or (1 if name in scale.CASES else 3)
    samples = [CASES[name](settings) for _ in range(runs)]
    return [
        replace(same[0], value=median(figure.value for figure in same))
        for same in zip(*samples, strict=True)
    ]


def measure_environment(
    args: Namespace, settings: Settings
) -> tuple[dict[str, list[Figure]], list[str]]:
    rows = [name for name in args.workloads if name in environment.ROWS]
    subjects = [name for name in args.subjects if name in environment.SUBJECTS]
    if not rows or not subjects:
        return {}, []
    if not environment.is_present(args.environment):
        reason = f"{args.environment} lacks env or tools, which micromamba fetches"
        print(f"{', '.join(rows)}: left out, as {reason}", file=sys.stderr)
        return {}, []
    return environment.measure(args.environment, rows, subjects, args.runs, settings)


def write_results(
    output: Path, run: dict[str, str], rows: Rows, figures: dict[str, list[Figure]]
) -> None:
    data = {
        "run": run,
        "speed": {work: {s: asdict(cell) for s, cell in row.items()} for work, row in rows.items()},
        "figures": {
            title: [asdict(figure) | {"holds": figure.holds()} for figure in group]
            for title, group in figures.items()
        },
    }
    (output / "results.json").write_text(json.dumps(data, indent=1) + "\n")
    parts = ["".join(f"- {key}: {value}\n" for key, value in run.items() if value)]
    parts += report.speed_tables(rows) if rows else []
    parts += [report.figure_table(title, group) for title, group in figures.items() if group]
    (output / "results.md").write_text("\n".join(parts))
    for name, draw in ("chart.svg", chart.draw), ("environment.svg", environment_chart.draw):
        (output / name).unlink(missing_ok=True)
        if svg := draw(output / "results.json"):
            (output / name).write_text(svg)
    print("\n".join(parts))
    print(f"The results are in {output}", file=sys.stderr)


def measure(args: Namespace, subjects: list[str], output: Path) -> bool:
    """Returns whether every measurement of stratafs could be made."""
    settings = Settings(args.size, args.limit or 60, args.memory, args.disk)
    rows: Rows = {}
    if subjects:
        everyday = [name for name in args.workloads if name in WORKLOADS]
        rows = speed.measure(everyday, subjects, args.runs or 3, settings)
    figures = {"Speed targets": targets.judge(rows)}
    failed = [work for work, row in rows.items() if "stratafs" in row and row["stratafs"].error]
    patient = replace(settings, limit=args.limit or 600)
    for name in filter(CASES.__contains__, args.workloads):
        print(f"{name} ...", file=sys.stderr)
        try:
            figures[name] = measure_case(name, args.runs, patient)
        except (RuntimeError, OSError) as error:
            print(f"{name}: {error}", file=sys.stderr)
            failed.append(name)
    environment_figures, environment_failed = measure_environment(args, patient)
    figures |= environment_figures
    failed += environment_failed
    run = {
        "command": shlex.join(["bench/run", *sys.argv[1:]]),
        "machine": machine(),
        "mount flags": os.environ.get("STRATAFS_FLAGS", ""),
        "failed": ", ".join(failed),
    }
    write_results(output, run, rows, figures)
    return not failed


def main() -> None:
    args = options.parse()
    os.environ["PATH"] = prepare.search_path(args.programs)
    everyday = set(args.workloads) & set(WORKLOADS)
    subjects = [name for name in args.subjects if everyday and name in SUBJECTS]
    args.environment = args.environment or prepare.TARGET / "environment"
    output = args.output or prepare.TARGET / "bench"
    output.mkdir(parents=True, exist_ok=True)
    if not args.no_prepare:
        prepare.prepare(args.programs, subjects, args.workloads)
        if set(args.workloads) & set(environment.ROWS):
            prepare.fetch_environment(args.environment)
    if os.geteuid():
        kept = [f"{name}={os.environ.get(name, '')}" for name in ("PATH", "STRATAFS_FLAGS")]
        os.execvp("sudo", ["sudo", "env", *kept, sys.executable, "-B", *sys.argv, "--no-prepare"])
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.exit(0 if measure(args, prepare.installed(subjects), output) else 1)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
    except OSError as error:
        sys.exit(f"bench: {error}")
