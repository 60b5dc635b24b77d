"""A study's picture: one panel for each figure, with its confidence intervals."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from poser_sim.policies import POLICIES

from ..files import atomic_write
from .experiments import Panel, Study
from .table import Estimate, varied_fields

# Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_VARIANTS = (("-", "o"), ("--", "s"), (":", "^"), ("-.", "D"), ("-", "v"), ("--", "P"))
_AXES = {
    "density": "nodes per 1000 m²",
    "targets": "targets in the tube",
    "t": "time (s); the gap's centre is at 50",
    "range_m": "fixed range (m)",
    "least_charge": "least initial charge",
    "players": "players",
    "loss": "frame loss",
}
_LINEAR_BELOW = 1e-3  # A rate of zero has no place on a log axis.


def write_plot(path: Path, study: Study, rows: Sequence[Estimate], runs: int) -> None:
    figure = Figure(figsize=(4.4 * len(study.panels) + 1.6, 4.4), layout="constrained")
    figure.suptitle(f"Simulated: {study.summary} ({runs} runs a point, 95 % intervals)")
    all_axes = figure.subplots(1, len(study.panels), squeeze=False)[0]
    for axes, panel in zip(all_axes, study.panels, strict=True):
        _draw(axes, panel, rows)
    if all(len(panel.metrics) == 1 for panel in study.panels):
        figure.legend(*all_axes[0].get_legend_handles_labels(), loc="outside right center")
    with atomic_write(path, binary=True) as file:
        figure.savefig(file, format="png", dpi=110)


def _draw(axes: Axes, panel: Panel, rows: Sequence[Estimate]) -> None:
    rows = [
        row
        for row in rows
        if row.metric in panel.metrics
        and all(getattr(row.point, name) == value for name, value in panel.where.items())
    ]
    names = [name for name in varied_fields([row.point for row in rows]) if name != panel.x]
    lines: dict[tuple[int, str], list[Estimate]] = defaultdict(list)
    for row in rows:
        if len(panel.metrics) > 1:
            lines[panel.metrics.index(row.metric), row.metric.replace("_", " ")].append(row)
        else:
            words = [_word(name, getattr(row.point, name)) for name in names]
            lines[POLICIES.index(row.point.policy), " ".join(filter(None, words))].append(row)
    drawn: dict[int, int] = defaultdict(int)
    for (colour, label), line in lines.items():
        dashes, marker = _VARIANTS[drawn[colour] % len(_VARIANTS)]
        drawn[colour] += 1
        style = {"color": _COLOURS[colour], "linestyle": dashes, "label": label}
        _draw_line(axes, panel, line, marker, style)
    if panel.log:
        axes.set_yscale("symlog", linthresh=_LINEAR_BELOW)
        if panel.metrics == ("missed_rate",):
            axes.set_ylim(bottom=0)
    if panel.x in ("targets", "players"):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(panel.metrics) > 1 and lines:
        axes.legend()
    axes.set(title=panel.title, xlabel=_AXES[panel.x])
    axes.grid(alpha=0.3)


def _draw_line(
    axes: Axes, panel: Panel, line: list[Estimate], marker: str, style: dict[str, Any]
) -> None:
    def place(row: Estimate) -> Any:
        value = row.t if panel.x == "t" else getattr(row.point, panel.x)
        return value * 1000 if panel.x == "density" and value else value

    if place(line[0]) is None:  # An adaptive policy has no fixed range: it is a level line.
        mean, margin = line[0].mean, line[0].margin or 0.0
        axes.axhline(mean, **style)
        axes.axhspan(mean - margin, mean + margin, color=style["color"], alpha=0.15, linewidth=0)
        return
    line = sorted(line, key=place)
    xs, means = [place(row) for row in line], [row.mean for row in line]
    margins = [row.margin or 0.0 for row in line]
    if panel.x == "t":
        axes.plot(xs, means, **style)
        lows = [max(mean - margin, 0) for mean, margin in zip(means, margins, strict=True)]
        highs = [min(mean + margin, 1) for mean, margin in zip(means, margins, strict=True)]
        axes.fill_between(xs, lows, highs, color=style["color"], alpha=0.15, linewidth=0)
    else:
        axes.errorbar(xs, means, margins, marker=marker, markersize=4, capsize=2, **style)


def _word(name: str, value: Any) -> str:
    if name == "policy":
        return value
    if value is None:
        return ""
    return f"{value:g} m" if name == "range_m" else f"{name} {value:g}"
