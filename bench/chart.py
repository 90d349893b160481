"""Usage: chart.py RESULTS.json >CHART.svg

Draws each subject's time as a multiple of that of stratafs: a line a workload, on a log scale.
"""

import json
import math
import sys
from pathlib import Path

COLOURS = {
    "stratafs": "#000000",
    "fuse2fs": "#d55e00",
    "ntfs-3g": "#e69f00",
    "redoxfs": "#cc79a7",
    "ceiling": "#0072b2",
    "ext4": "#009e73",
    "host": "#999999",
}
WIDTH, LEFT, RIGHT, TOP, LINE = 760, 110, 730, 70, 26


def page(height: int, parts: list[str]) -> str:
    top = [
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}"'
        ' font-family="sans-serif" font-size="13">',
        '<rect width="100%" height="100%" fill="white"/>',
    ]
    return "\n".join([*top, *parts, "</svg>\n"])


def text(x: float, y: float, words: str, anchor: str = "start") -> str:
    return f'<text x="{x:.1f}" y="{y + 4}" text-anchor="{anchor}">{words}</text>'


def dot(x: float, y: float, subject: str) -> str:
    return f'<circle cx="{x:.1f}" cy="{y}" r="5" fill="{COLOURS[subject]}" opacity="0.85"/>'


def doublings(results: Path) -> dict[str, dict[str, float]]:
    rows = {}
    for work, cells in json.loads(results.read_text())["speed"].items():
        times = {
            n: cell["seconds"] for n, cell in cells.items() if n in COLOURS and cell["seconds"]
        }
        if ours := times.get("stratafs"):
            rows[work] = {name: math.log2(seconds / ours) for name, seconds in times.items()}
    return rows


def draw(results: Path) -> str | None:
    """The SVG, unless the results have no time for stratafs."""
    rows = doublings(results)
    if not rows:
        return None
    values = [value for row in rows.values() for value in row.values()]
    low, high = math.floor(min(-1, *values)), math.ceil(max(1, *values))
    bottom = TOP + LINE * len(rows)

    def x(value: float) -> float:
        return LEFT + (RIGHT - LEFT) * (value - low) / (high - low)

    parts = [text(LEFT, 18, "Time as a multiple of that of stratafs: further right is slower")]
    shown = [name for name in COLOURS if any(name in row for row in rows.values())]
    for n, name in enumerate(shown):
        parts += [dot(LEFT + 5 + 90 * n, 46, name), text(LEFT + 15 + 90 * n, 46, name)]
    for tick in range(low, high + 1):
        stroke = "#ddd" if tick else "#000"
        parts.append(f'<path d="M{x(tick):.1f} {TOP}V{bottom}" stroke="{stroke}"/>')
        label = f"{2**tick}×" if tick >= 0 else f"1/{2**-tick}"
        parts.append(text(x(tick), bottom + 14, label, "middle"))
    for n, (work, row) in enumerate(rows.items()):
        y = TOP + LINE * (n + 0.5)
        parts.append(f'<path d="M{LEFT} {y}H{RIGHT}" stroke="#eee"/>')
        parts.append(text(LEFT - 14, y, work, "end"))
        parts += [dot(x(value), y, name) for name, value in row.items()]
    return page(bottom + 30, parts)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    sys.stdout.write(draw(Path(sys.argv[1])) or sys.exit(f"{sys.argv[1]}: no times for stratafs"))
