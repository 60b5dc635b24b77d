"""Each study's grid of points, and what to plot from them."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from .trials import Point

BATTERY_SCALE = 0.002
_ADAPTIVE = ("poser", "published")
_BASELINES = ("ans", "lps-hps", "random")
_PREDECESSORS = ("pose", "pose3c")


@dataclass(frozen=True)
class Panel:
    """`metrics` against the field `x` of the points that match `where`."""

    title: str
    metrics: tuple[str, ...]
    x: str
    where: dict[str, Any] = field(default_factory=dict)
    log: bool = False


@dataclass(frozen=True)
class Study:
    summary: str
    points: Callable[[bool], list[Point]]  # Given whether the paper's full grid is wanted.
    panels: tuple[Panel, ...]
    also: tuple[str, ...] = ()  # Metrics for the table alone.
    against_published: tuple[str, ...] = ()  # Metrics to give as a ratio too, seed by seed.

    @property
    def metrics(self) -> list[str]:
        plotted = [metric for panel in self.panels for metric in panel.metrics]
        return list(dict.fromkeys([*plotted, *self.also]))


def _grid(kind: str, **axes: Sequence[Any]) -> list[Point]:
    return [
        Point(kind, **dict(zip(axes, values, strict=True)))
        for values in itertools.product(*axes.values())
    ]


def _against(
    kind: str, baselines: Sequence[str], ranges_m: Sequence[float], **axes: Sequence[Any]
) -> list[Point]:
    """Both adaptive policies, and each baseline at each fixed range."""
    adaptive = _grid(kind, policy=_ADAPTIVE, **axes)
    return adaptive + _grid(kind, policy=baselines, range_m=ranges_m, **axes)


def _densities(full: bool) -> Sequence[float]:
    return [tenths / 1e4 for tenths in range(6, 15)] if full else (0.6e-3, 1.4e-3)


def _ranges(full: bool) -> Sequence[float]:
    return (30.0, 36.0, 42.0, 48.0, 54.0, 60.0) if full else (30.0, 60.0)


def _missed(full: bool) -> list[Point]:
    p_sleep = (0.0, 0.25, 0.5, 0.75) if full else (0.0, 0.5, 0.75)
    return _grid("field", policy=_ADAPTIVE, p_sleep=p_sleep, density=_densities(full))


def _comparison(full: bool, baselines: Sequence[str], densities: Sequence[float]) -> list[Point]:
    duration_s = (100.0,) if full else (40.0,)
    return _against("field", baselines, _ranges(full), density=densities, duration_s=duration_s)


def _lifetime(full: bool) -> list[Point]:
    scale, counts = (BATTERY_SCALE,), range(5)
    p_sleep = (0.0, 0.25, 0.5, 0.75) if full else (0.5,)
    baselines = _BASELINES + _PREDECESSORS
    return [
        *_against(
            "lifetime",
            baselines,
            _ranges(full),
            battery_scale=scale,
            targets=counts if full else (1,),
        ),
        *_grid("lifetime", policy=_ADAPTIVE, battery_scale=scale, targets=counts, p_sleep=p_sleep),
        # What p_sleep is worth, and the check that scaling the battery changes no ratio.
        *_grid("lifetime", policy=_ADAPTIVE, battery_scale=scale, targets=(0, 4), p_sleep=(0.75,)),
        *_grid("lifetime", policy=_ADAPTIVE, battery_scale=(3 * BATTERY_SCALE,), targets=(0, 1)),
    ]


def _gap(full: bool) -> list[Point]:
    ranges_m = (30.0, 42.0, 54.0, 60.0) if full else (30.0,)
    return _against("gap", _BASELINES, ranges_m, gap_m=(30.0, 40.0, 50.0))


def _loss(full: bool) -> list[Point]:
    losses = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5) if full else (0.0, 0.1, 0.3, 0.5)
    return _grid("field", policy=_ADAPTIVE, loss=losses)


_MISSED = Panel("Missed rate", ("missed_rate",), "density", log=True)
_SENSING = Panel("HPS nodes within R_L", ("hps_near",), "density")
_NEAR = Panel("Power of a node within R_L (W)", ("near_power_w",), "density")
_SMALL = {"battery_scale": BATTERY_SCALE, "p_sleep": 0.5}

STUDIES = {
    "missed": Study(
        "missed rate and HPS count against density and p_sleep",
        _missed,
        (_MISSED, _SENSING),
        ("floor", "energy_j", "far_power_w", "acquisition_delay_s", "rmse_m"),
        ("energy_j",),
    ),
    "energy": Study(
        "power near and far from the target, against the baselines",
        lambda full: _comparison(full, _BASELINES, _densities(full)),
        (_NEAR, Panel("Power of a node beyond R_L (W)", ("far_power_w",), "density"), _MISSED),
        ("floor",),
    ),
    "lifetime": Study(
        "lifetime in the tube for 0 to 4 targets",
        _lifetime,
        (
            Panel("Until the tube is flat (h)", ("life_h",), "targets", _SMALL),
            Panel("Until it has half its energy (h)", ("half_life_h",), "targets", _SMALL),
        ),
        ("missed_rate",),
        ("life_h", "half_life_h"),
    ),
    "gap": Study(
        "detection through gaps of 30, 40 and 50 m",
        _gap,
        tuple(
            Panel(f"Measured, {gap_m:g} m gap", ("timeline",), "t", {"gap_m": gap_m})
            for gap_m in (30.0, 40.0, 50.0)
        ),
        ("gap_measured", "tracked"),
    ),
    "rmse": Study(
        "position and velocity error, against the baselines",
        lambda full: _comparison(full, _BASELINES, (1.4e-3,)),
        (
            Panel("Position RMSE (m)", ("rmse_m",), "range_m"),
            Panel("Velocity RMSE (m/s)", ("velocity_rmse_m_s",), "range_m"),
        ),
        ("tracked",),
    ),
    "egdop": Study(
        "EGDOP against GDOP and maximum energy",
        lambda full: _grid("egdop", least_charge=(0.5, 0.6, 0.7, 0.8, 0.9, 1.0)),
        (
            Panel("Energy saved over GDOP (%)", ("savings_percent",), "least_charge"),
            Panel("Energy efficiency", ("efficiency_egdop", "efficiency_gdop"), "least_charge"),
            Panel(
                "Divergence from GDOP",
                ("divergence_egdop", "divergence_max_energy"),
                "least_charge",
            ),
        ),
    ),
    "game": Study(
        "the game for 3 to 7 players against exhaustive search",
        lambda full: _grid("game", players=range(3, 8)),
        (
            Panel(
                "Share of the best potential",
                ("efficiency_poser", "efficiency_published"),
                "players",
            ),
            Panel(
                "Chance of exactly N_sel", ("exact_cover_poser", "exact_cover_published"), "players"
            ),
            Panel("Time (ms)", ("poser_ms", "published_ms", "exhaustive_ms"), "players", log=True),
        ),
    ),
    "pose": Study(
        "POSE.R against POSE and POSE.3C",
        lambda full: _comparison(full, _PREDECESSORS, _densities(full)),
        (_MISSED, _NEAR, _SENSING),
    ),
    "loss": Study(
        "frame loss from 0 to 50 %",
        _loss,
        (
            Panel("Tracked", ("tracked",), "loss"),
            Panel("Missed rate", ("missed_rate",), "loss", log=True),
            Panel("HPS nodes within R_L", ("hps_near",), "loss"),
        ),
        ("energy_j", "id_changes"),
    ),
}
