"""The paper's energy model (section 3.2). A board meters its parts instead, and never loads it."""

from . import pfsa
from .energy import CLOCK, DPU, HPS, LPS, MICRO, RX, TX, EnergyAccount

TYPE_CHECKING = False
if TYPE_CHECKING:
    from .config import Config


class ModelledAccount(EnergyAccount):
    def __init__(self, config: "Config") -> None:
        super().__init__(config)
        self._step_costs = [
            round(watts * config.step_s * MICRO)
            for watts in (config.clock_w, config.dpu_w, config.lps_w, config.rx_w, config.tx_w)
        ]

    def charge_step(self, state: int, level: int, frames: int) -> None:
        config, costs = self._config, self._step_costs
        self.spend(CLOCK, costs[CLOCK])
        self.spend(DPU, costs[DPU])
        if state == pfsa.LPS or config.pir_wakes:
            self.spend(LPS, costs[LPS])
        if state != pfsa.SLEEP:
            self.spend(RX, costs[RX])
        if state == pfsa.HPS:
            watts = config.hps_w + config.hps_w_per_m * config.ranges_m[level]
            self.spend(HPS, round(watts * config.step_s * MICRO))
        if frames:
            self.spend(TX, frames * costs[TX])

    def device_j(self, device: int) -> float:
        return self._joules[device] + self._microjoules[device] / MICRO
