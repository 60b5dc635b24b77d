"""Learns the range of the nearest fixed thing in each direction.

Something nearer replaces it once it has been seen again and again at one range; walkers never
are. Looking through it again and again, with never a hit, replaces it by what lies behind. So a
person who stood in view at boot, or a car that has left, is forgotten.
"""

from ulab import numpy as np

FAR = 32000  # mm; stands for no return. Twice this still fits 16 bits.


class Background:
    def __init__(self, count: int, margin_mm: int) -> None:
        self.margin_mm = margin_mm
        # The range, a nearer rival to it, the rival's score, and the score against the range.
        self.state = [np.zeros(count, dtype=np.uint16) for _ in range(4)]
        self.state[0] += FAR

    def update(
        self, first: int, bins: "np.ndarray", ranges: "np.ndarray", absorb: int, forget: int
    ) -> "np.ndarray":
        """Learn from a sweep, and return its ranges with all but the foreground set to 0.

        `bins` are the points' directions, counted from bin `first` and never falling. A rival
        wins after `absorb` more sightings. A range is dropped after `forget` scans with no
        return, or a quarter as many with a return from behind it.
        """
        walls = self.state[0]
        ranges = np.minimum(ranges, FAR) + (ranges == 0) * FAR

        # ulab indexes by masks alone at any speed, so points and bins are matched by two masks.
        before = np.roll(bins, 1)
        before[0] = FAR
        opens = bins != before
        seen = np.zeros(len(walls), dtype=np.uint8)
        seen[bins[0] : bins[-1] + 1] = 1
        for at in np.nonzero(bins > before + 1)[0].tolist():
            seen[before[at] + 1 : bins[at]] = 0
        seen = seen > 0

        # Bearings jitter, and a spot on an edge reads between two things: heed the neighbours.
        nearest = np.minimum(np.roll(walls, -first - 1), np.roll(walls, -first + 1))
        limits = np.zeros(len(bins), dtype=np.uint16)
        limits[opens] = np.minimum(nearest, np.roll(walls, -first))[seen]
        lowest = ranges.copy()
        for shift in range(1, len(bins)):
            same = bins[shift:] == bins[:-shift]
            if not np.any(same):
                break
            limits[shift:] = np.maximum(limits[shift:], limits[:-shift] * same)
            lowest[:-shift] = np.minimum(lowest[:-shift], ranges[shift:] + (same == 0) * FAR)

        grid = np.zeros(len(walls), dtype=np.uint16)
        grid[seen] = lowest[opens]
        self._learn(np.roll(grid, first), absorb, forget)
        return ranges * (ranges + self.margin_mm < limits)

    def _learn(self, grid: "np.ndarray", absorb: int, forget: int) -> None:
        """`grid` holds each bin's nearest return, or 0 where the sweep did not look."""
        walls, rivals, scores, doubts = self.state
        margin = self.margin_mm
        seen = grid > 0
        hidden = grid + margin < walls
        again = hidden & (grid + margin > rivals) & (grid < rivals + margin) & seen
        # Four up and one down: whatever shows in over a fifth of the scans gains ground.
        scores = np.maximum(scores + again * 5, seen) - seen
        beyond = grid > walls + margin
        doubts = (doubts + beyond + (beyond & (grid < FAR)) * 3) * (beyond | hidden)
        fresh = hidden & seen & (scores == 0)
        if np.any(fresh):
            rivals[fresh] = grid[fresh]
        changed = (again & (scores >= 4 * absorb)) | (beyond & (doubts >= forget))
        if np.any(changed):
            walls[changed] = grid[changed]
            scores[changed] = doubts[changed] = 0
        self.state = [walls, rivals, scores, doubts]
