"""Turns a sweep's foreground into targets: runs of points into pieces, and pieces into bodies."""

from math import atan2, cos, sin, sqrt

from ulab import numpy as np

_MAX_PIECES = 16  # Of more, the nearest count.


def targets(
    angles: "np.ndarray", ranges: "np.ndarray", gate_m: float, spot_deg: float = 0.0
) -> list[tuple[float, float, float]]:
    """Return each body's centre as (metres, radians, mean index of its points).

    `angles` rise, in 0.01 degree. `ranges` are mm, and 0 for background. A wide spot makes
    things look wider by that much.
    """
    before = np.roll(ranges, 1)
    before[0] = 0
    low = np.minimum(ranges, before)
    # Neighbours on one surface. A lone point is sunlight, or a spot that fell on an edge.
    linked = (low > 0) & (low + 120 > np.maximum(ranges, before)) & (low < round(1000 * gate_m))
    edges = np.nonzero(linked != np.roll(linked, -1))[0].tolist()
    pieces = []
    for at in range(0, len(edges), 2):
        first, last = edges[at], edges[at + 1]
        count = last - first + 1
        start, end = angles[first] * 1.745329e-4, angles[last] * 1.745329e-4
        range_m = np.mean(ranges[first : last + 1]) / 1000
        width_m = range_m * (end - start) * count / (count - 1)
        if width_m > (0.1 if count == 2 else 0.04):
            # The points lie on the near side of something round: on average pi/4 radii short.
            range_m += min(0.39 * max(width_m - range_m * spot_deg / 57.3, 0.1), 0.2)
            pieces.append((range_m, (start + end) / 2, width_m, (first + last) / 2))
    bodies = []
    for range_m, angle, width_m, index in sorted(pieces)[:_MAX_PIECES]:
        bodies.append([range_m * cos(angle), range_m * sin(angle), index, width_m, width_m < 0.26])
    _merge(bodies)
    found = []
    for x, y, index, width_m, _ in bodies:
        range_m = sqrt(x * x + y * y)
        if width_m and range_m <= gate_m:
            found.append((range_m, atan2(y, x), index))
    return found


def _merge(bodies: "list[list[float]]") -> None:
    """Join pieces, closest first. Each is [x, y, index, width, whether it could be one leg]."""
    pairs = []
    for i, a in enumerate(bodies):
        for j in range(i):
            squared = (a[0] - bodies[j][0]) ** 2 + (a[1] - bodies[j][1]) ** 2
            if squared < 0.4:
                pairs.append((squared, i, j))
    for _, i, j in sorted(pairs):
        a, b = bodies[i], bodies[j]
        # Two legs may be a stride apart. Anything else must overlap one body.
        reach_m = 0.62 if a[4] and b[4] else 0.4
        if a[3] and b[3] and (a[0] - b[0]) ** 2 + (a[1] - b[1]) ** 2 < reach_m * reach_m:
            share = a[3] / (a[3] + b[3])
            for k in range(3):
                b[k] += share * (a[k] - b[k])
            b[3] += a[3]
            b[4] = b[3] < 0.14  # Halves of one leg.
            a[3] = 0
