"""Learns the range of the nearest fixed thing in each direction.

Something nearer replaces it once it has been seen again and again at one range; walkers never
are. Looking through it again and again, with never a hit, replaces it by what lies behind. So a
person who stood in view at boot, or a car that has left, is forgotten.
"""

from ulab import numpy as np

_FAR = 32000  # mm; stands for no return. Twice this still fits 16 bits.


class Background:
    def __init__(self, count: int, margin_mm: int, spread: int = 1) -> None:
        """With a `spread` of 1, a point must also stand before the two neighbouring bins."""
        self.margin_mm, self.spread = margin_mm, spread
        # By bin: the range, a nearer rival to it, the rival's score, the score against the range,
        # the scans of silence, and how often the rival has come back from one.
        self.state = [np.zeros(count, dtype=np.uint16 if n < 4 else np.uint8) for n in range(6)]
        self.state[0] += _FAR

    def update(
        self, first: int, bins: "np.ndarray", ranges: "np.ndarray", absorb: int, forget: int
    ) -> "np.ndarray":
        """Learn from a sweep, and return its ranges with all but the foreground set to 0.

        `bins` are the points' directions, counted from bin `first` and never falling. A rival
        wins after `absorb` more sightings. A range is dropped after `forget` scans with no
        return, or a quarter as many with a return from behind it.
        """
        walls = self.state[0]
        ranges = np.minimum(ranges - 1, _FAR - 1) + 1  # No return is 0, which wraps round.

        # ulab indexes by masks alone at any speed, so points and bins are matched by two masks.
        before = np.roll(bins, 1)
        before[0] = _FAR
        opens = bins != before
        seen = np.zeros(len(walls), dtype=np.uint8)
        seen[bins[0] : bins[-1] + 1] = 1
        for at in np.nonzero(bins > before + 1)[0].tolist():
            seen[before[at] + 1 : bins[at]] = 0
        seen = seen > 0

        # Bearings jitter, and a spot on an edge reads between two things: heed the neighbours.
        shift = len(walls) - first  # Rolled left by its whole length, an array overruns the heap.
        nearest = np.minimum(
            np.roll(walls, shift - self.spread), np.roll(walls, shift + self.spread)
        )
        limits = np.zeros(len(bins), dtype=np.uint16)
        limits[opens] = np.minimum(nearest, np.roll(walls, shift))[seen]
        lowest = ranges.copy()
        for shift in range(1, len(bins)):
            same = bins[shift:] == bins[:-shift]
            if not np.any(same):
                break
            limits[shift:] = np.maximum(limits[shift:], limits[:-shift] * same)
            lowest[:-shift] = np.minimum(lowest[:-shift], ranges[shift:] + (same == 0) * _FAR)

        grid = np.zeros(len(walls), dtype=np.uint16)
        grid[seen] = lowest[opens]
        self._learn(np.roll(grid, first), absorb, forget)
        return ranges * (ranges + self.margin_mm < limits)

    def _learn(self, grid: "np.ndarray", absorb: int, forget: int) -> None:
        """`grid` holds each bin's nearest return, or 0 where the sweep did not look."""
        walls, rivals, scores, doubts, quiet, blinks = self.state
        margin = self.margin_mm
        seen, lit = grid > 0, grid < _FAR
        hidden = grid + margin < walls
        nearer = hidden & seen
        beyond = grid > walls + margin
        apart = np.maximum(grid, rivals) - np.minimum(grid, rivals)
        again = nearer & (apart < margin)
        # Four up and one down: whatever shows in over a fifth of the scans gains ground.
        scores = np.maximum(scores + again * 5, seen) - seen
        doubts = (doubts + beyond + (beyond & lit) * 3) * (beyond | hidden)

        # A dark or glancing surface blinks: it is back at the very same range after a short
        # silence. The neighbours must be silent too, since the edges of a person blink as well.
        blinks = np.minimum(blinks + ((apart < 60) & seen & (quiet > 0)), 6)
        blinks = blinks * ((nearer == 0) | (again & (quiet < 10)))
        quiet = np.minimum(quiet + 1, 10) * ((np.roll(lit, 1) + np.roll(lit, -1) + lit) == 0)

        fresh = nearer & (scores == 0) & (blinks == 0)
        if np.any(fresh):
            rivals[fresh] = grid[fresh]
        changed = again & ((scores >= 4 * absorb) | (blinks > 1))
        changed = changed | (beyond & (doubts // (blinks * 2 + 1) >= forget))
        if np.any(changed):
            walls[changed] = grid[changed]
            scores[changed] = doubts[changed] = 0
        self.state = [walls, rivals, scores, doubts, quiet, blinks]
