"""The charge that a board really draws, and the cell that gives it."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from .scheduler import Event, Scheduler

CELL_V = 3.7
CONVERTER_EFFICIENCY = 0.85  # Of the step-up converter that feeds 5 V parts.
_MAX_CURRENT_MA = 2000.0
_INTERNAL_OHM = 0.1
# A lithium-ion cell at rest, from empty to full in tenths.
_RESTING_V = (3.10, 3.30, 3.42, 3.53, 3.63, 3.72, 3.80, 3.89, 3.99, 4.05, 4.19)


def _from_cell_ma(ma: float, volts: float | None) -> float:
    return ma if volts is None else ma * volts / (CELL_V * CONVERTER_EFFICIENCY)


class Meter:
    """Integrates each consumer's current at the cell. The firmware cannot see it."""

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._steady: dict[str, tuple[float, float]] = {}  # consumer: mA, since when
        self._charge_mas: dict[str, float] = defaultdict(float)
        self._connected = False

    def draw(self, consumer: str, ma: float, volts: float | None = None) -> None:
        """Set a steady current, taken from the cell or through a converter to `volts`."""
        now = self._scheduler.now
        before_ma, since_s = self._steady.get(consumer, (0.0, now))
        if self._connected:
            self._charge_mas[consumer] += before_ma * (now - since_s)
        self._steady[consumer] = (_from_cell_ma(ma, volts), now)

    def burst(self, consumer: str, ma: float, seconds: float, volts: float | None = None) -> None:
        """Add a short current on top of the steady one."""
        if self._connected:
            self._charge_mas[consumer] += _from_cell_ma(ma, volts) * seconds

    def connect(self, connected: bool) -> None:
        self._settle()
        self._connected = connected

    @property
    def current_ma(self) -> float:
        return sum(ma for ma, _ in self._steady.values()) if self._connected else 0.0

    def mah(self) -> dict[str, float]:
        """The charge drawn so far, by consumer."""
        self._settle()
        return {consumer: mas / 3600 for consumer, mas in self._charge_mas.items()}

    @property
    def total_mah(self) -> float:
        self._settle()
        return sum(self._charge_mas.values()) / 3600

    @property
    def joules(self) -> float:
        return self.total_mah * 3.6 * CELL_V

    def _settle(self) -> None:
        for consumer, (ma, _) in self._steady.items():
            self.draw(consumer, ma)


class Battery:
    """One cell. Its voltage follows its charge and its load; when empty it cuts the board off."""

    def __init__(
        self, scheduler: Scheduler, meter: Meter, capacity_mah: float, on_empty: Callable[[], None]
    ) -> None:
        self.capacity_mah = capacity_mah
        self._scheduler = scheduler
        self._meter = meter
        self._on_empty = on_empty
        self._empty_at_mah = capacity_mah
        self._check: Event | None = None
        self._watch()

    @property
    def remaining(self) -> float:
        """The share of the capacity that is left. Set it to fit another cell."""
        return max(0.0, (self._empty_at_mah - self._meter.total_mah) / self.capacity_mah)

    @remaining.setter
    def remaining(self, share: float) -> None:
        self._empty_at_mah = self._meter.total_mah + share * self.capacity_mah
        self._watch()

    @property
    def volts(self) -> float:
        resting_v = float(np.interp(self.remaining * 10, range(11), _RESTING_V))
        return resting_v - self._meter.current_ma / 1000 * _INTERNAL_OHM

    def _watch(self) -> None:
        if self._check:
            self._check.cancel()
        left_mas = self.remaining * self.capacity_mah * 3600
        if left_mas <= 0:
            self._on_empty()
        else:
            # No load can empty it sooner, so a full cell costs one event in hours.
            self._check = self._scheduler.after(max(left_mas / _MAX_CURRENT_MA, 0.1), self._watch)
