"""Keeps the airtime of every hour-long window under a limit, through reboots too."""

from time import ticks_add, ticks_diff, ticks_ms  # type: ignore[attr-defined]

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .ports import Store

# Airtime is forgotten 12 whole buckets after its own. That is 61 minutes, which still covers an
# hour on a fast clock and with a long frame across the window's edge.
_BUCKET_MS = 305000
_BUCKETS = 13
_SAVES_PER_BUDGET = 32


class DutyLimiter:
    """A board cannot tell how long it was off, so it stores a bound on the last hour's airtime
    before it sends, and after a reboot takes all of that as just sent."""

    def __init__(self, percent: float, store: "Store") -> None:
        self.budget_ms = int(percent * 36000)
        self._store = store
        self._stored_ms = store.load("airtime")
        self._spent_ms = [0] * (_BUCKETS - 1) + [self._stored_ms]
        self._opened_ms = ticks_ms()

    def left_ms(self) -> int:
        """Return the airtime that may be spent now. Call it every few minutes, even when idle."""
        elapsed_ms = ticks_diff(ticks_ms(), self._opened_ms)
        if elapsed_ms < 0:  # The ticks wrapped, so days have passed.
            elapsed_ms += 1 << 30
        for _ in range(min(elapsed_ms // _BUCKET_MS, _BUCKETS)):
            self._spent_ms = self._spent_ms[1:] + [0]
        self._opened_ms = ticks_add(ticks_ms(), -(elapsed_ms % _BUCKET_MS))
        spent_ms = sum(self._spent_ms)
        if self._stored_ms > spent_ms + 4 * self.budget_ms // _SAVES_PER_BUDGET:
            self._save(spent_ms)  # Or the next reboot would charge for an hour long past.
        return self.budget_ms - spent_ms

    def take(self, airtime_us: int) -> bool:
        """Book a frame's airtime, or return False if it may not be sent."""
        airtime_ms = (airtime_us + 999) // 1000
        left_ms = self.left_ms() - airtime_ms
        spent_ms = self.budget_ms - left_ms
        if left_ms < 0 or (spent_ms > self._stored_ms and not self._save(spent_ms)):
            return False
        self._spent_ms[-1] += airtime_ms
        return True

    def _save(self, spent_ms: int) -> bool:
        bound_ms = min(spent_ms + self.budget_ms // _SAVES_PER_BUDGET, self.budget_ms)
        try:
            self._store.save("airtime", bound_ms)
        except OSError:
            # It may hold either value now, so count on the lower.
            self._stored_ms = min(self._stored_ms, bound_ms)
            return False
        self._stored_ms = bound_ms
        return True
