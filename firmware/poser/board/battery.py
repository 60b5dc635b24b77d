"""The energy account of a real node: metered from on-times, corrected by the cell's voltage."""

from machine import ADC, Pin
from micropython import const

from .. import energy
from . import storage
from .clock import sleep_ms, ticks_diff, ticks_ms

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ..config import Config
    from .options import BoardOptions

NOMINAL_V = 3.7
_REST_MV = (3100, 3300, 3420, 3530, 3630, 3720, 3800, 3890, 3990, 4050, 4190)  # Li-ion, by tenths.
_NO_CELL_MV = const(2500)
_CHECK_MS = const(60000)
_CHECKS_PER_SAVE = const(10)
_SAVE_SHARE = 0.005  # About 200 writes a discharge; a power cut forgets at most this much.
_NEW_CELL_SHARE = 0.3  # No error of metering, load or cold is as large as this.
_REJOIN_SHARE = 0.05


def share_at(millivolts: int) -> float:
    """The charge left in a Li-ion cell that rests at this voltage."""
    for tenth in range(10):
        low, high = _REST_MV[tenth], _REST_MV[tenth + 1]
        if millivolts < high:
            return max(tenth + (millivolts - low) / (high - low), 0) / 10
    return 1.0


class Battery(energy.EnergyAccount):
    millivolts = 0  # 0: no cell is seen, as on USB power.
    flat = False
    storage_failed = False
    uptime_s = 0

    def __init__(self, config: "Config", options: "BoardOptions", pins: dict[str, int]) -> None:
        super().__init__(config)
        self._options = options
        self._sense_pin, self._enable_pin = pins.get("battery"), pins.get("battery_enable")
        self._draw = 0.0, 0.0, 0.0
        self._metered_ms = self._checked_ms = ticks_ms()
        self._unsaved_checks = self._spare_ms = 0
        try:
            self.restore([int(joules) for joules in storage.load("energy") or self.save()])
        except (OSError, ValueError, TypeError):
            self.storage_failed = True  # The voltage will set a new account.
        self._saved_share = self.remaining
        self._correct()
        if self.flat and not self.millivolts:
            # With no voltage to go by, a start on an empty account means a new cell.
            self.correct(1.0)
            self.flat = False

    def draw(self, cpu_ma: float, radio_ma: float, head_mw: float) -> None:
        """Pay for the time since the last call, and set what is drawn from now on."""
        now_ms = ticks_ms()
        span_ms = ticks_diff(now_ms, self._metered_ms)
        for device, milliwatts in zip((energy.DPU, energy.RX, energy.HPS), self._draw):
            self.spend(device, round(milliwatts * span_ms))
        self._metered_ms = now_ms
        self._draw = cpu_ma * NOMINAL_V, radio_ma * NOMINAL_V, head_mw
        span_ms += self._spare_ms
        self.uptime_s += span_ms // 1000
        self._spare_ms = span_ms % 1000

    def transmit(self, airtime_us: int) -> None:
        self.spend(energy.TX, airtime_us // 8 * 3)  # 375 mW: either radio adds about 100 mA.

    def tend(self) -> None:
        """Read the voltage once a minute, and save the account when it has moved."""
        if ticks_diff(ticks_ms(), self._checked_ms) < _CHECK_MS:
            return
        self._checked_ms = ticks_ms()
        self._correct()
        self._unsaved_checks += 1
        moved = abs(self.remaining - self._saved_share) >= _SAVE_SHARE
        if moved and self._unsaved_checks >= _CHECKS_PER_SAVE:
            self.store()

    def store(self) -> None:
        self._unsaved_checks = 0
        try:
            storage.save("energy", self.save())
            self._saved_share, self.storage_failed = self.remaining, False
        except OSError:
            self.storage_failed = True

    def measure(self) -> int:
        """Return the cell's voltage in mV, or 0 if no cell is seen."""
        if self._sense_pin is None:
            return 0
        adc = ADC(Pin(self._sense_pin), atten=ADC.ATTN_11DB)
        # Heltec's V3.2 turned its switch from active low to active high.
        for level in (0, 1):
            if self._enable_pin is not None:
                Pin(self._enable_pin, Pin.OUT, value=level)
                sleep_ms(2)
            samples = sorted([adc.read_uv() for _ in range(5)])
            millivolts = round(samples[2] * self._options.battery_divider / 1000)
            if self._enable_pin is not None:
                Pin(self._enable_pin, Pin.IN)
            if _NO_CELL_MV < millivolts < 4500:
                return millivolts
        return 0

    def _correct(self) -> None:
        self.millivolts = self.measure()
        if self.millivolts:
            error = share_at(self.millivolts) - self.remaining
            # The voltage is noisy and sags under load, so it steers the account slowly.
            gain = 1 if abs(error) > _NEW_CELL_SHARE or not self.uptime_s else 1 / 16
            self.correct(self.remaining + gain * error)
        limit = self._options.withdraw_below + (_REJOIN_SHARE if self.flat else 0)
        self.flat = self.remaining < limit
