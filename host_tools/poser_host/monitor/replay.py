"""The state of a site at any time in a recording, in bounded memory."""

import pickle
import threading
from bisect import bisect_right
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

from .recording import Recording
from .state import SiteState

MAX_BOOKMARKS = 256
_CHART_BARS = 1000


class _Bookmark(NamedTuple):
    time_s: float
    offset: int
    state: bytes  # Pickled here, never read from a file.


class Replay:
    """Reads the recording once, leaving bookmarks; a seek then replays from the one before it."""

    def __init__(
        self, recording: Recording, progress: Callable[[int], object] | None = None
    ) -> None:
        """`progress` is told how many bytes have been read."""
        self._recording = recording
        self._lock = threading.Lock()
        self._state = SiteState(recording.site, recording.start_s)
        self._offset = recording.first_offset
        self._bookmarks = [self._bookmark()]
        self._bar_s = max(1.0, recording.site["step_s"])
        self._bars: Counter[int] = Counter()
        self._survey(progress)
        self.note = recording.damage_note()
        self.start_s, self.end_s = recording.start_s, self._state.now_s

    def activity(self) -> list[tuple[float, float, int]]:
        """(time, seconds, most tracks at once) for each stretch that had a track."""
        return [(self.start_s + i * self._bar_s, self._bar_s, n) for i, n in self._bars.items()]

    def view(self, time_s: float) -> dict[str, Any]:
        time_s = min(max(time_s, self.start_s), self.end_s)
        with self._lock:
            mark = self._bookmarks[bisect_right(self._bookmarks, time_s, key=lambda b: b[0]) - 1]
            if time_s < self._state.now_s or mark.offset > self._offset:
                self._state, self._offset = pickle.loads(mark.state), mark.offset
            for record, offset in self._recording.read_from(self._offset):
                if record["at"] > time_s:
                    break
                self._state.apply(record)
                self._offset = offset
            self._state.advance(time_s)
            return self._state.view()

    def _survey(self, progress: Callable[[int], object] | None) -> None:
        spacing = 1 << 15
        for record, offset in self._recording.read_from(self._offset):
            self._offset = offset
            self._state.apply(record)
            if record["kind"] == "track":
                self._chart()
            if self._offset - self._bookmarks[-1].offset >= spacing:
                self._bookmarks.append(self._bookmark())
                if len(self._bookmarks) > MAX_BOOKMARKS:
                    self._bookmarks, spacing = self._bookmarks[::2], 2 * spacing
                if progress:
                    progress(self._offset)

    def _chart(self) -> None:
        elapsed_s = self._state.now_s - self._recording.start_s
        while elapsed_s > _CHART_BARS * self._bar_s:
            halved: Counter[int] = Counter()
            for index, count in self._bars.items():
                halved[index // 2] = max(halved[index // 2], count)
            self._bars, self._bar_s = halved, 2 * self._bar_s
        index = int(elapsed_s / self._bar_s)
        self._bars[index] = max(self._bars[index], len(self._state.tracks))

    def _bookmark(self) -> _Bookmark:
        return _Bookmark(self._state.now_s, self._offset, pickle.dumps(self._state))
