"""What a simulation is given: nodes, targets, walls, failures and settings."""

import math
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field

from .settings import Settings

MAX_NODE_ID = 65534
Wall = tuple[float, float, float, float]  # x1, y1, x2, y2
_TIME_SLACK_S = 1e-6


@dataclass(frozen=True)
class Placement:
    """Where a node stands. `heading_deg` is the compass direction of its head's zero."""

    id: int
    x: float
    y: float
    heading_deg: float = 0.0
    label: str = ""
    role: str = "node"
    mac: str = ""

    @property
    def heading_rad(self) -> float:
        """The head's zero, counter-clockwise from +x."""
        return math.radians(90.0 - self.heading_deg)


@dataclass(frozen=True)
class Walk:
    """One target's path. It exists from its first sample to its last, in straight pieces."""

    id: str
    times_s: Sequence[float]
    xs: Sequence[float]
    ys: Sequence[float]

    def position(self, t_s: float) -> tuple[float, float] | None:
        times = self.times_s
        if not times[0] - _TIME_SLACK_S <= t_s <= times[-1] + _TIME_SLACK_S:
            return None
        if len(times) == 1:
            return self.xs[0], self.ys[0]
        after = min(max(bisect_right(times, t_s), 1), len(times) - 1)
        before = after - 1
        share = (t_s - times[before]) / (times[after] - times[before])
        return (
            self.xs[before] + share * (self.xs[after] - self.xs[before]),
            self.ys[before] + share * (self.ys[after] - self.ys[before]),
        )


@dataclass(frozen=True)
class Gap:
    """A disc whose nodes are dead from the start."""

    x: float
    y: float
    radius_m: float

    def holds(self, x: float, y: float) -> bool:
        return math.hypot(x - self.x, y - self.y) <= self.radius_m


@dataclass(frozen=True)
class Scenario:
    settings: Settings
    nodes: Sequence[Placement]
    walks: Sequence[Walk]
    start_s: float
    end_s: float
    seed: int = 0
    walls: Sequence[Wall] = ()
    gap: Gap | None = None
    deaths_s: dict[int, float] = field(default_factory=dict)  # node id: when it dies

    def step_times(self) -> list[float]:
        """Every multiple of the step from start to end, on the targets' clock."""
        step_s = self.settings["tracking.step_s"]
        first = math.ceil(self.start_s / step_s - _TIME_SLACK_S)
        last = math.floor(self.end_s / step_s + _TIME_SLACK_S)
        return [round(step * step_s, 6) for step in range(first, last + 1)]

    def death_s(self, node: Placement) -> float:
        """When a node fails: -inf inside the gap, inf if it never does."""
        if self.gap and self.gap.holds(node.x, node.y):
            return -math.inf
        return self.deaths_s.get(node.id, math.inf)
