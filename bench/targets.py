"""Judges the everyday workloads against the speed targets.

A figure that lacks a row or a peer says so in its name. A peer that timed out has lost its row.
"""

from statistics import geometric_mean

from results import TIMED_OUT, Figure, Rows
from subjects import PEERS
from workloads import WORKLOADS

IN_MEMORY = [name for name, work in WORKLOADS.items() if not work.on_disk]
ON_DISK = [name for name, work in WORKLOADS.items() if work.on_disk]


def slowdowns(
    rows: Rows, workloads: list[str], others: tuple[str, ...], ours: str = "stratafs"
) -> dict[str, float]:
    """The time of `ours` over the best of `others`, in each row that has both."""
    ratios = {}
    for work in workloads:
        times = {name: cell.seconds for name, cell in rows.get(work, {}).items() if cell.seconds}
        theirs = [times[name] for name in others if name in times]
        if theirs and ours in times:
            ratios[work] = times[ours] / min(theirs)
    return ratios


def gaps(rows: Rows, ratios: dict[str, float], others: tuple[str, ...]) -> str:
    notes = [f"{len(ratios)} of {len(IN_MEMORY)} rows"] if len(ratios) < len(IN_MEMORY) else []
    for name in others:
        cells = [rows[work].get(name) for work in ratios]
        if not all(cell and cell.error in (None, TIMED_OUT) for cell in cells):
            notes.append(f"lacks {name}")
    return f" (partial: {', '.join(notes)})" if notes else ""


def judge(rows: Rows) -> list[Figure]:
    figures = []
    if ratios := slowdowns(rows, IN_MEMORY, PEERS):
        for work, ratio in ratios.items():
            name = f"{work}: speed over the best peer"
            figures.append(Figure(name, 1 / ratio, "×", at_least=1))
        note = gaps(rows, ratios, PEERS)
        ahead = sum(ratio < 1 for ratio in ratios.values())
        figures.append(Figure(f"ahead of every peer{note}", ahead, "rows", at_least=len(ratios)))
        name = f"speed over the best peer, geometric mean{note}"
        figures.append(Figure(name, 1 / geometric_mean(ratios.values()), "×", at_least=2))
    for other, bound in ("ceiling", 1.1), ("ext4", None):
        if ratios := slowdowns(rows, IN_MEMORY, (other,)):
            name = f"time over {other}, geometric mean{gaps(rows, ratios, (other,))}"
            figures.append(Figure(name, geometric_mean(ratios.values()), "×", at_most=bound))
    for work, ratio in slowdowns(rows, ON_DISK, ("ext4",)).items():
        figures.append(Figure(f"{work}: time over ext4", ratio, "×", at_most=1.1))
    if ratios := slowdowns(rows, list(WORKLOADS), ("gocryptfs",), "encrypted"):
        name = f"speed of encrypted over gocryptfs in {len(ratios)} rows"
        mean, worst = geometric_mean(ratios.values()), max(ratios.values())
        figures.append(Figure(f"{name}, geometric mean", 1 / mean, "×", at_least=1.6))
        figures.append(Figure(f"{name}, at worst", 1 / worst, "×", at_least=0.9))
    return figures
