"""The energy that each device has spent (section 3.2).

Counted in whole joules and microjoules: in float32 a step's cost would vanish beside a battery's.
"""

from . import pfsa

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .config import Config

CLOCK, DPU, LPS, RX, TX, HPS = 0, 1, 2, 3, 4, 5
_DEVICES = 6
_MICRO = 1000000


class EnergyAccount:
    def __init__(self, config: "Config") -> None:
        self._config = config
        self._joules = [0] * _DEVICES
        self._microjoules = [0] * _DEVICES
        self._correction_j = 0
        self._step_costs = [
            round(watts * config.step_s * _MICRO)
            for watts in (config.clock_w, config.dpu_w, config.lps_w, config.rx_w, config.tx_w)
        ]

    def spend(self, device: int, microjoules: int) -> None:
        microjoules += self._microjoules[device]
        self._joules[device] += microjoules // _MICRO
        self._microjoules[device] = microjoules % _MICRO

    def charge_step(self, state: int, level: int, frames: int) -> None:
        """Charge one step in `state` by the paper's model."""
        config, costs = self._config, self._step_costs
        self.spend(CLOCK, costs[CLOCK])
        self.spend(DPU, costs[DPU])
        if state == pfsa.LPS or config.pir_wakes:
            self.spend(LPS, costs[LPS])
        if state != pfsa.SLEEP:
            self.spend(RX, costs[RX])
        if state == pfsa.HPS:
            watts = config.hps_w + config.hps_w_per_m * config.ranges_m[level]
            self.spend(HPS, round(watts * config.step_s * _MICRO))
        if frames:
            self.spend(TX, frames * costs[TX])

    def device_j(self, device: int) -> float:
        return self._joules[device] + self._microjoules[device] / _MICRO

    @property
    def spent_j(self) -> float:
        return sum(self._joules) + sum(self._microjoules) / _MICRO

    @property
    def remaining(self) -> float:
        """The share of a full battery that is left, from 0 to 1."""
        used = (self.spent_j + self._correction_j) / self._config.battery_j
        return 0.0 if used > 1 else 1.0 if used < 0 else 1 - used

    def correct(self, remaining: float) -> None:
        """Set the share that is left, to the nearest joule, without touching the devices' sums."""
        self._correction_j = round((1 - remaining) * self._config.battery_j - self.spent_j)

    def save(self) -> list[int]:
        """Return each device's whole joules, then the correction."""
        return self._joules + [self._correction_j]

    def restore(self, saved: list[int]) -> None:
        if len(saved) != _DEVICES + 1:
            raise ValueError("not an energy account")
        self._joules = list(saved[:_DEVICES])
        self._microjoules = [0] * _DEVICES
        self._correction_j = saved[_DEVICES]
