"""Results as Markdown, which also serves the terminal, and as charts."""

import itertools
import math
from pathlib import Path

from results import Row, Suite

OURS = ("adapt", "cache=", "file pool")


def figure(value: float) -> str:
    """Three significant digits, without an exponent."""
    decimals = max(0, 2 - math.floor(math.log10(abs(value)))) if value else 0
    return f"{value:,.{min(decimals, 4)}f}"


def table(lines: list[list[str]]) -> list[str]:
    widths = [max(len(line[column]) for line in lines) for column in range(len(lines[0]))]
    ruled = [lines[0], ["-" * width for width in widths], *lines[1:]]
    return ["| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in ruled] + [""]


def cell(row: Row, side: str) -> str:
    if side not in row.samples:
        return ""
    spread = f" ±{row.spread(side):.0%}" if len(row.samples[side]) > 1 else ""
    return figure(row.median(side)) + spread


def groups(suite: Suite) -> list[tuple[list[str], list[Row]]]:
    """Rows in a run whose sides are those of its first row, or some of them, share a table."""
    found: list[tuple[list[str], list[Row]]] = []
    for row in suite.rows.values():
        if not found or not set(row.samples) <= set(found[-1][0]):
            found.append(([side for side in suite.sides() if side in row.samples], []))
        found[-1][1].append(row)
    return found


def suite_text(suite: Suite) -> str:
    lines = [f"## {suite.name}", "", suite.method.strip(), ""]
    for sides, rows in groups(suite):
        body = [[row.title, row.unit, *(cell(row, side) for side in sides)] for row in rows]
        lines += table([["", "unit", *sides], *body])
    if suite.targets:
        body = [
            [t.title, "" if t.ratio is None else f"{t.ratio:.2f}x", f"{t.at_least:.3g}x", t.verdict]
            for t in suite.targets
        ]
        lines += table([["target", "measured", "at least", ""], *body])
    if suite.durability:
        promises: dict[str, list[str]] = {}
        for side, promise in suite.durability.items():
            promises.setdefault(promise, []).append(side)
        body = [[", ".join(sides), promise] for promise, sides in promises.items()]
        lines += table([["side", "durability"], *body])
    lines += [f"- {note}" for note in dict.fromkeys(suite.notes)]
    return "\n".join(lines).rstrip() + "\n"


def draw(suite: Suite, path: Path) -> bool:
    """A bar chart for each row that has several sides. False if there is none."""
    import matplotlib  # type: ignore[import]

    matplotlib.use("Agg")
    from matplotlib import pyplot

    rows = [row for row in suite.rows.values() if len(row.samples) > 1]
    if not rows:
        return False
    columns = min(3, len(rows))
    lines = math.ceil(len(rows) / columns)
    height = 0.9 + 0.2 * max(len(row.samples) for row in rows)
    pyplot.rcParams.update({"font.size": 8, "axes.spines.top": False, "axes.spines.right": False})
    page, grid = pyplot.subplots(
        lines, columns, figsize=(4 * columns, height * lines), squeeze=False
    )
    for axes, row in zip(grid.flat, rows):
        sides = sorted(row.samples, key=row.median, reverse=not row.higher_is_better)
        medians = [row.median(side) for side in sides]
        colours = ["#c8501e" if side.startswith(OURS) else "#9aa5ad" for side in sides]
        axes.bar_label(axes.barh(sides, medians, color=colours), map(figure, medians), padding=2)
        better = "higher" if row.higher_is_better else "lower"
        axes.set_title(f"{row.title}\n{row.unit}, {better} is better", loc="left", fontsize=8)
        axes.set_xticks([])
        axes.margins(x=0.2)
    for axes in itertools.islice(grid.flat, len(rows), None):
        axes.set_visible(False)
    page.tight_layout()
    page.savefig(path, dpi=80)
    pyplot.close(page)
    return True


def manual_page(machine: str, suites: list[Suite], charts: set[str]) -> str:
    targets = [target for suite in suites for target in suite.targets]
    met = sum(target.verdict == "met" for target in targets)
    parts = [
        f"""# Performance

`bench/run --publish` writes this page. The machine: {machine}.

**It has no persistent memory.** Pools on tmpfs emulate it: they run the same flushes and fences,
over DRAM, which is faster than persistent memory.

A figure is the median of interleaved rounds, and ± is half their range. Only ratios within one
suite mean anything, since its sides were measured together. A target's ratio says how many times
better the first side is. {met} of {len(targets)} targets are met; the others are marked.
"""
    ]
    for suite in suites:
        options = "--quick " * suite.quick + f"--rounds {suite.rounds} " * (suite.rounds > 0)
        command = f"bench/run {options}{suite.name}"
        parts += [suite_text(suite), f"Measured by `{command}` on {suite.taken}.\n"]
        if suite.name in charts:
            parts.append(f"![Chart of the {suite.name} suite](charts/{suite.name}.png)\n")
    return "\n".join(parts)
