"""Virtual time: a queue of events, run in order."""

import math
from collections.abc import Callable
from heapq import heappop, heappush
from typing import Any


class Event:
    __slots__ = ("action", "args")

    def __init__(self, action: Callable[..., object], args: tuple[Any, ...]) -> None:
        self.action: Callable[..., object] | None = action
        self.args = args

    def cancel(self) -> None:
        self.action = None


class Scheduler:
    """Owns true time, in seconds. Events due at the same time run in the order they were added."""

    def __init__(self, start_s: float = 0.0) -> None:
        self.now = start_s
        # Nothing else happens before this time, so a running board may move `now` up to it.
        self.horizon_s = -math.inf
        self._queue: list[tuple[float, int, Event]] = []
        self._added = 0
        self._end_s = start_s

    def at(self, t_s: float, action: Callable[..., object], *args: Any) -> Event:
        """Call `action(*args)` at `t_s`, or at once if that has passed."""
        event = Event(action, args)
        if t_s < self.now:
            t_s = self.now
        self._added += 1
        heappush(self._queue, (t_s, self._added, event))
        if t_s < self.horizon_s:
            self.horizon_s = t_s
        return event

    def after(self, delay_s: float, action: Callable[..., object], *args: Any) -> Event:
        return self.at(self.now + delay_s, action, *args)

    @property
    def next_s(self) -> float:
        """No event comes before this time."""
        return self._queue[0][0] if self._queue else math.inf

    def run_until(self, end_s: float) -> None:
        queue = self._queue
        self._end_s = end_s
        while queue and queue[0][0] <= self._end_s:
            t_s, _, event = heappop(queue)
            if event.action is not None:
                self.now = t_s
                self.horizon_s = min(queue[0][0], end_s) if queue else end_s
                event.action(*event.args)
        self.now = max(self.now, self._end_s)
        self.horizon_s = -math.inf

    def run_for(self, duration_s: float) -> None:
        self.run_until(self.now + duration_s)

    def stop(self) -> None:
        """End the `run_until` in progress at the present time."""
        self._end_s = self.horizon_s = self.now
