"""Lays results out as Markdown that also reads well on a terminal."""

from results import Cell, Figure, Rows

MEASURES = (
    ("Seconds", "seconds", ".3f"),
    ("The daemon's CPU seconds", "cpu_seconds", ".3f"),
    ("The daemon's peak memory in MiB", "peak_mib", ".0f"),
)


def table(title: str, lines: list[list[str]]) -> str:
    widths = [max(4, *map(len, column)) for column in zip(*lines, strict=True)]
    rule = ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])]
    text = f"## {title}\n\n"
    for first, *rest in [lines[0], rule, *lines[1:]]:
        cells = [first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]
        text += f"| {' | '.join(cells)} |\n"
    return text


def cell_text(cell: Cell, field: str, style: str) -> str:
    value = getattr(cell, field)
    return cell.error or ("-" if value is None else format(value, style))


def speed_tables(rows: Rows) -> list[str]:
    tables = []
    for title, field, style in MEASURES:
        lines = [["Workload", *next(iter(rows.values()))]]
        for work, cells in rows.items():
            lines.append([work, *(cell_text(cell, field, style) for cell in cells.values())])
        tables.append(table(title, lines))
    return tables


def amount(value: float, unit: str) -> str:
    return f"{value:,.0f} {unit}" if value >= 1000 else f"{value:.3g} {unit}"


def figure_table(title: str, figures: list[Figure]) -> str:
    lines = [["Figure", "Measured", "Target", "Holds"]]
    for figure in figures:
        bounds = ("≤", figure.at_most), ("≥", figure.at_least)
        target = "".join(f"{sign} {amount(n, figure.unit)}" for sign, n in bounds if n is not None)
        verdict = {True: "yes", False: "NO", None: ""}[figure.holds()]
        lines.append([figure.name, amount(figure.value, figure.unit), target, verdict])
    return table(title, lines)
