"""Means over seeds, with 95 % confidence intervals."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import fields, replace
from pathlib import Path
from statistics import fmean, stdev
from typing import NamedTuple

from scipy.special import stdtrit

from ..files import write_csv
from .experiments import Study
from .trials import Point, Result, Trial


class Estimate(NamedTuple):
    point: Point
    metric: str
    t: float | None  # Set only for a timeline.
    mean: float
    margin: float | None  # Half the interval's width; None for a single run.
    runs: int


def estimates(study: Study, trials: Sequence[Trial], results: Sequence[Result]) -> list[Estimate]:
    by_trial = {(t.point, t.seed): result for t, result in zip(trials, results, strict=True)}
    samples: dict[tuple[Point, str, float | None], list[float]] = defaultdict(list)
    for (point, seed), result in by_trial.items():
        published = by_trial.get((replace(point, policy="published", range_m=None), seed), {})
        for metric, t, value in _values(study, result, published):
            samples[point, metric, t].append(value)
    return [
        Estimate(*key, fmean(values), _margin(values), len(values))
        for key, values in samples.items()
    ]


def _values(
    study: Study, result: Result, published: Result
) -> Iterator[tuple[str, float | None, float]]:
    for metric in study.metrics:
        value = result.get(metric)
        if isinstance(value, list):
            yield from ((metric, t, each) for t, each in value)
        elif value is not None:
            yield metric, None, value
            if metric in study.against_published and published.get(metric):
                yield f"{metric}_over_published", None, value / published[metric]


def _margin(values: list[float]) -> float | None:
    if len(values) < 2:
        return None
    return float(stdtrit(len(values) - 1, 0.975)) * stdev(values) / math.sqrt(len(values))


def varied_fields(points: Sequence[Point]) -> list[str]:
    """Return the names of the fields in which the points differ."""
    names = [field.name for field in fields(Point)]
    return [name for name in names if len({getattr(point, name) for point in points}) > 1]


def write_table(path: Path, rows: Sequence[Estimate]) -> None:
    names = varied_fields([row.point for row in rows])
    timed = ["t"] if any(row.t is not None for row in rows) else []

    def cells(row: Estimate) -> list[object]:
        ends = (
            [None, None] if row.margin is None else [row.mean - row.margin, row.mean + row.margin]
        )
        numbers = [None if n is None else float(f"{n:.6g}") for n in (row.mean, *ends)]
        where = [getattr(row.point, name) for name in names] + [row.t] * len(timed)
        return [*where, row.metric, *numbers, row.runs]

    header = [*names, *timed, "metric", "mean", "ci95_low", "ci95_high", "runs"]
    write_csv(path, header, map(cells, rows))
