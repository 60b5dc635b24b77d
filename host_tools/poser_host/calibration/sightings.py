"""Sightings and poses as arrays. A point in the plane is a complex number, x + iy."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Sightings:
    """Sorted by time. `nodes` holds positions in the list of nodes, not ids."""

    times_s: np.ndarray
    nodes: np.ndarray
    ranges_m: np.ndarray
    bearings_rad: np.ndarray  # Counter-clockwise from the head's zero.

    @classmethod
    def from_rows(cls, rows: Iterable[tuple[float, int, float, float]]) -> "Sightings":
        """Take (t, node, range, bearing) in any order. A repeated row is not new evidence."""
        table = np.unique(np.array(list(rows), float).reshape(-1, 4), axis=0)
        table = table[np.isfinite(table).all(axis=1) & (table[:, 2] > 0)]
        times_s, nodes, ranges_m, bearings_rad = table.T
        return cls(times_s - times_s[:1], nodes.astype(int), ranges_m, bearings_rad)

    def __len__(self) -> int:
        return len(self.times_s)

    def only(self, chosen: np.ndarray) -> "Sightings":
        return Sightings(
            self.times_s[chosen],
            self.nodes[chosen],
            self.ranges_m[chosen],
            self.bearings_rad[chosen],
        )

    @property
    def local(self) -> np.ndarray:
        """Where the walker was in each node's own frame."""
        return self.ranges_m * np.exp(1j * self.bearings_rad)


@dataclass
class Poses:
    positions: np.ndarray
    angles_rad: np.ndarray  # Of each head's zero, counter-clockwise from +x.

    def copy(self) -> "Poses":
        return Poses(self.positions.copy(), self.angles_rad.copy())

    def on_site(self, sightings: Sightings) -> np.ndarray:
        turns = np.exp(1j * self.angles_rad[sightings.nodes])
        return self.positions[sightings.nodes] + turns * sightings.local


def wrapped(angles_rad: np.ndarray) -> np.ndarray:
    return (angles_rad + np.pi) % (2 * np.pi) - np.pi


def rigid_fit(
    source: np.ndarray, target: np.ndarray, weights: np.ndarray | None = None
) -> tuple[complex, complex]:
    """Return the (turn, shift) for which turn * source + shift is nearest to target."""
    weights = np.ones(len(source)) if weights is None else weights
    source_mean, target_mean = (np.average(side, weights=weights) for side in (source, target))
    overlap = np.sum(weights * (target - target_mean) * np.conj(source - source_mean))
    turn = np.exp(1j * np.angle(overlap))
    return turn, target_mean - turn * source_mean
