"""Usage: environment_chart.py RESULTS.json >CHART.svg

Draws the Python environment's figures as bars: a panel for its size, and one for each time.
"""

import json
import sys
from pathlib import Path

from chart import page, text

SUBJECTS = {
    "compressed": ("stratafs --compress", "#000000"),
    "stratafs": ("stratafs, plain", "#999999"),
    "squash-zstd": ("SquashFS, zstd 9", "#0072b2"),
    "squashfuse": ("SquashFS, gzip", "#56b4e9"),
}
USES = {
    "import": "import five libraries",
    "walk": "find",
    "read-all": "read every file",
    "loader": "16 random readers",
}
PANELS = [
    ("env-pack", "size", "Size in MiB"),
    ("env-pack", "time", "Seconds to pack"),
    *(
        (f"{storage}-{use}", "time", f"Seconds, {storage} storage: {words}")
        for use, words in USES.items()
        for storage in ("local", "slow")
    ),
]
MARGIN, TOP, PANEL_WIDTH, PANEL_HEIGHT, LONGEST, BAR = 20, 50, 370, 100, 300, 16


def panel(x: int, y: int, title: str, values: dict[str, float]) -> list[str]:
    parts = [text(x, y, title)]
    for n, (name, value) in enumerate(values.items()):
        top, length = y + 12 + BAR * n, LONGEST * value / max(values.values())
        bar = f'x="{x}" y="{top}" width="{length:.1f}" height="{BAR - 3}"'
        parts.append(f'<rect {bar} fill="{SUBJECTS[name][1]}"/>')
        parts.append(text(x + length + 5, top + BAR // 2 - 1, f"{value:.3g}"))
    return parts


def draw(results: Path) -> str | None:
    """The SVG, unless the results have none of these figures."""
    rows = json.loads(results.read_text())["figures"]
    panels = {}
    for row, what, title in PANELS:
        found = {figure["name"]: figure["value"] for figure in rows.get(row, [])}
        if values := {s: found[f"{what}, {s}"] for s in SUBJECTS if f"{what}, {s}" in found}:
            panels[title] = values
    if not panels:
        return None
    parts = []
    for n, (label, colour) in enumerate(SUBJECTS.values()):
        x = MARGIN + PANEL_WIDTH // 2 * n
        parts += [f'<rect x="{x}" y="12" width="13" height="13" fill="{colour}"/>']
        parts += [text(x + 18, 19, label)]
    for n, (title, values) in enumerate(panels.items()):
        parts += panel(MARGIN + PANEL_WIDTH * (n % 2), TOP + PANEL_HEIGHT * (n // 2), title, values)
    return page(TOP + PANEL_HEIGHT * ((len(panels) + 1) // 2), parts)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    sys.stdout.write(draw(Path(sys.argv[1])) or sys.exit(f"{sys.argv[1]}: no such figures"))
