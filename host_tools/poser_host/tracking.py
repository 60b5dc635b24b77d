"""Runs the firmware's tracker over recorded readings."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from statistics import median
from typing import NamedTuple

from poser.config import Config
from poser.ekf import Track
from poser.tracker import Tracker

from .files import Reading

DEFAULT_STEP_S = 0.5
_SAME_TIME_S = 1e-4


class Estimate(NamedTuple):
    t: float
    track: int
    x: float
    y: float
    vx: float
    vy: float


def scan_interval(readings: Sequence[Reading]) -> float | None:
    """Return the interval of which the gaps between scans are all nearly multiples, if any."""
    gaps = [b.t - a.t for a, b in pairwise(readings) if b.t - a.t > _SAME_TIME_S]
    if not gaps:
        return None
    interval = median(gap for gap in gaps if gap < 1.5 * min(gaps))
    short = [gap / interval for gap in gaps if gap < 4.5 * interval]
    regular = sum(abs(ratio - round(ratio)) < 0.1 for ratio in short) >= 0.9 * len(short)
    # Millisecond stamps are multiples of something too, but that is no scan rate.
    usual = sum(ratio < 1.5 for ratio in short) >= 0.3 * len(gaps)
    return round(interval, 6) if regular and usual and 0.01 <= interval <= 60 else None


class _Comebacks:
    """Learns whether a track that is missed has more likely been overlooked, or has left."""

    def __init__(self) -> None:
        self._missing: set[int] = set()
        self._back = self._gone = 0

    @property
    def likely(self) -> bool:
        """Two in three, since a prediction is also less exact than a measured place."""
        return self._back >= 2 * self._gone

    def note(self, tracks: Sequence[Track]) -> None:
        misses = {track.id: track.misses for track in tracks if track.confirmed}
        self._back += sum(misses.get(track_id) == 0 for track_id in self._missing)
        self._gone += len(self._missing - misses.keys())
        self._missing = {track_id for track_id, count in misses.items() if count}


def track_readings(
    readings: Sequence[Reading], config: Config, coast_steps: int | None = None
) -> Iterator[Estimate]:
    """Yield the confirmed tracks at each step, up to `coast_steps` after their last reading.

    By default that is one step, for as long as most missed tracks have come back.
    Readings are in order of time. Each scan is applied at its own time, and hits and misses are
    counted once a step. The first step is at the first reading.
    """
    if not readings:
        return
    # The tracker works in float32, so it is given places relative to the first sensor.
    east, north = readings[0].sensor_x, readings[0].sensor_y
    range_m = max(max(reading.range for reading in readings), 1.0)
    step_s = config.step_s
    tracker, comebacks = Tracker(config), _Comebacks()
    scans = [(t, list(rows)) for t, rows in groupby(readings, key=lambda reading: reading.t)]
    scans.reverse()
    names: dict[int, int] = {}
    count = 0
    now_s = end_s = readings[0].t
    while scans:
        if not tracker.tracks:
            # Skip a silence, keeping to the same grid of steps if the next scan is on it.
            end_s += max(math.ceil((scans[-1][0] - end_s) / step_s - 0.1), 0) * step_s
        # A step that a scan all but meets takes that scan's time, so jitter cannot add up.
        due = []
        while scans and scans[-1][0] <= end_s + 0.1 * step_s:
            due.append(scans.pop())
        if due and abs(due[-1][0] - end_s) <= 0.1 * step_s:
            end_s = due[-1][0]
        tracker.begin_step()
        for t, rows in due:
            tracker.predict(t - now_s)
            now_s = t
            for (x, y), seen in groupby(sorted(rows), key=lambda row: (row.sensor_x, row.sensor_y)):
                polar = [(abs(row.range), row.bearing) for row in seen]
                tracker.scan(x - east, y - north, range_m, polar)
        if end_s > now_s:
            tracker.predict(end_s - now_s)
            now_s = end_s
        tracker.end_step()
        tracker.drop_lost()
        comebacks.note(tracker.tracks)
        most_misses = int(comebacks.likely) if coast_steps is None else coast_steps
        names = {track.id: names[track.id] for track in tracker.tracks if track.id in names}
        for track in tracker.tracks:
            if track.confirmed and track.misses <= most_misses:
                if track.id not in names:
                    count = names[track.id] = count + 1
                place = track.x + east, track.y + north
                yield Estimate(round(end_s, 6), names[track.id], *place, track.vx, track.vy)
        end_s += step_s
